"""The README's commands in a new clone, and the check of the other targets' imports."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.test_manual import ROOT, python_blocks, run

FIRST_EXAMPLE = python_blocks(ROOT / "README.md")[0] + "\nprint(jc.__file__)"


def readme_commands():
    blocks = re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / "README.md").read_text())
    return [line.partition("#")[0].strip() for line in "".join(blocks).splitlines()]


@pytest.fixture
def clone(tmp_path):
    """The checkout without anything that git ignores."""
    ignored = [Path(line).name for line in (ROOT / ".gitignore").read_text().split()]
    patterns = shutil.ignore_patterns(".git", *ignored)
    return shutil.copytree(ROOT, tmp_path / "clone", ignore=patterns)


@pytest.mark.slow
def test_the_commands_of_the_readme_work_in_a_new_clone(clone, tmp_path):
    """The user has an empty environment. `.ci/run` runs `make test` and `make device` itself."""
    environment = tmp_path / "environment"
    run(sys.executable, "-m", "venv", environment)
    # An outer make passes on the variables of its command line.
    variables = {"PYTHONPATH": "", "MAKEFLAGS": "", "PYTHON": "python3", "VENV": ".venv", "JAX": ""}
    variables |= {"PIP_COMPILE": "0", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    variables["PATH"] = f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}"
    outputs = {
        command: run("sh", "-c", command, cwd=clone, **variables)
        for command in readme_commands()
        if command not in ("make test", "make device")
    }

    example = run("python", "-c", FIRST_EXAMPLE, cwd=tmp_path, **variables)
    assert "CONVERGED" in example and str(environment) in example
    assert any(environment.glob("lib/*/site-packages/jaxcomp/py.typed"))

    demo = outputs["make demo"]
    assert re.findall(r"status +(.*)", demo) == [f"{n} CONVERGED" for n in (4240, 4240, 1297, 1)]
    difference, same = re.search(r"agree +to (\S+), on the same atoms in (\S+)%", demo).groups()
    assert float(difference) < 1e-3 and float(same) > 99.5


@pytest.mark.slow
def test_an_installation_from_git_has_every_module(clone, tmp_path):
    """That is how a notebook installs it."""
    git, target = (
        ("git", "-c", "user.name=test", "-c", "user.email=test@example.org"),
        tmp_path / "t",
    )
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Test"]):
        run(*git, *arguments, cwd=clone)
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target", target
    run(*pip, f"git+{clone.as_uri()}")

    def files(root):
        return {file.relative_to(root) for file in root.glob("jaxcomp/**/*.*")}

    assert files(target) == files(clone)
    # Without `site`, the checkout's editable installation is out of reach.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    script = "import jaxcomp; print(jaxcomp.__file__)"
    assert str(target) in run(sys.executable, "-S", "-c", script, cwd=tmp_path, PYTHONPATH=path)


def test_ci_runs_every_target_or_checks_its_imports():
    makefile = (ROOT / "Makefile").read_text()
    with_recipe = set(re.findall(r"(?m)^([\w-]+):\n\t", makefile))
    in_ci = set(re.findall(r"\bmake ([\w-]+)", (ROOT / ".ci/run").read_text()))
    long = set(re.search(r"LONG := (.*)", makefile)[1].split())
    checks = {f"imports-{target}" for target in long}
    assert "imports" in in_ci and checks <= with_recipe
    assert with_recipe - in_ci - long - checks == {"demo"} and "make demo" in readme_commands()


NOTEBOOK = {"cells": [{"cell_type": "code", "source": ["if 1:\n", "  %pip a\n", "import absent"]}]}


@pytest.mark.parametrize(
    ("name", "text", "missing"),
    [
        ("a.py", "import json\nraise SystemExit('it ran')", None),
        ("a.py", "def f():\n    from absent import g", "absent"),
        ("a.py", "from json import absent", "absent"),
        ("a.py", "peer = timing.is_installed('absent')", "absent"),
        ("a.py", "load_sample_image('china.jpg')", "PIL"),
        ("a.md", "import prose\n```python\nimport absent\n```\n", "absent"),
        ("a.ipynb", json.dumps(NOTEBOOK), "absent"),
    ],
)
def test_the_check_of_imports_names_what_is_missing(name, text, missing, tmp_path):
    (tmp_path / name).write_text(text)
    command = sys.executable, "-I", "-S", ROOT / ".ci/imports.py", name  # Nothing is installed.
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode != 0) == bool(missing)
    assert re.findall(r"'(\w+)'", done.stderr)[:1] == ([missing] if missing else [])
