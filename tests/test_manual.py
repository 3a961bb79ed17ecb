"""The README, the docs and the notebooks, run as a user would run them."""

import os
import re
import subprocess
import sys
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
    """The blocks of a page share a namespace, and float32 is the default."""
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
