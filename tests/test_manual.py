"""The README, the docs, the notebooks and the commands, run as a user would run them."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxcomp as jc

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(*command, cwd=ROOT, **variables):
    environment = os.environ | {"MPLBACKEND": "agg"} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path):
    """The blocks of a page share a namespace, and JAX has its default settings."""
    (tmp_path / "page.py").write_text("\n".join(python_blocks(page)))
    run(sys.executable, "page.py", cwd=tmp_path, PYTHONPATH=str(ROOT))
    if page.parent.name == "jobs" or page.stem == "tutorial":
        picture = f"{page.stem}.png"
        assert (tmp_path / picture).exists() and f"pictures/{picture})" in page.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+\.\w+|[^)#\s]+/)(?:#[^)]*)?\)", page.read_text()
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_catalogue_lists_every_penalty():
    listed = set(re.findall(r"\w+", (ROOT / "docs/penalties.md").read_text()))
    assert set(jc.prox.__all__) - listed == set()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_at_a_small_size(path, monkeypatch):
    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("JAXCOMP_QUICK", "1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, as_version=4)
    committed = plots(notebook)
    nbclient.execute(notebook, cwd=path.parent, timeout=900)
    assert plots(notebook) == committed > 0


@pytest.mark.slow
def test_the_demo():
    output = run(sys.executable, "examples/demo.py")
    assert re.findall(r"status +(.*)", output) == [f"{n} CONVERGED" for n in (4240, 4240, 1297, 1)]
    difference, same = re.search(r"agree +to (\S+), on the same atoms in (\S+)%", output).groups()
    assert float(difference) < 1e-3 and float(same) > 99.5


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_first_example_runs_from_an_installation(source, tmp_path):
    project, target, pip = tmp_path / "project", tmp_path / "target", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "jaxcomp", project / "jaxcomp", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", str(tmp_path), str(project))
        requirement = str(next(tmp_path.glob("*.whl")))
    else:
        run("git", "init", cwd=project)
        run("git", "add", ".", cwd=project)
        run(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "commit",
            "-m",
            "Test",
            cwd=project,
        )
        requirement = f"git+{project.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", str(target), requirement)

    # Without `site`, the checkout's editable installation is out of reach.
    script = python_blocks(ROOT / "README.md")[0] + "\nprint(jc.__file__)"
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    output = run(sys.executable, "-S", "-c", script, cwd=tmp_path, PYTHONPATH=path)
    assert "CONVERGED" in output and str(target) in output
    assert (target / "jaxcomp/py.typed").exists()
