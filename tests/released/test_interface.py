"""A program written against a release keeps working."""

import dataclasses
import functools
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcomp as jc
from tests.released.write import parameters

HERE = Path(__file__).parent
RELEASED = {
    f"{file.parent.name}/{name}": entry
    for file in sorted(HERE.glob("v*/interface.json"))
    for name, entry in json.loads(file.read_text()).items()
}
EITHER = "POSITIONAL_OR_KEYWORD"


def breaks(old, new):
    """The parameters over which some call of `old` fails on `new`, or means something else."""
    names, broken = [name for name, _, _ in new], []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            kinds = [kind for _, kind, _ in new]
            kept = kind in (kinds if kind == "VAR_KEYWORD" else kinds[place : place + 1])
        elif kept := name in names:
            _, new_kind, new_default = new[names.index(name)]
            kept = new_kind in (kind, EITHER) and default in (None, new_default)
            kept &= kind == "KEYWORD_ONLY" or names.index(name) == place
        if not kept:
            broken.append(name)
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and "VAR_" not in kind]
    return broken + [name for name in required if name not in known]


@pytest.mark.parametrize("name", RELEASED)
def test_a_name_accepts_and_offers_what_it_did(name):
    *path, last = name.partition("/")[2].split(".")
    owner = functools.reduce(getattr, path, jc)
    thing, released = getattr(owner, last), RELEASED[name]
    if inspect.ismodule(owner):
        assert last in owner.__all__
    if "parameters" in released:
        assert not breaks(released["parameters"], parameters(thing))
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    assert set(released.get("fields", ())) <= {*dir(thing), *(field.name for field in fields)}


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, *, c=2: None, []),
        (lambda a=0, b=1, d=3, c=2, *, e=4, **more: None, []),
        (lambda z, b=1, *, c=2: None, ["a", "z"]),
        (lambda a, d=3, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, /, b=1, *, c=2: None, ["a"]),
        (lambda a, b, *, c=3: None, ["b", "c"]),
        (lambda a, b=1, *, d: None, ["c", "d"]),
    ],
)
def test_only_additions_are_allowed(new, broken):
    assert breaks(parameters(lambda a, b=1, *, c=2: None), parameters(new)) == broken


@pytest.mark.slow
@pytest.mark.parametrize("program", sorted(file.name for file in HERE.glob("program*.py")))
def test_the_program_runs(program, tmp_path):
    environment = os.environ | {
        "PYTHONPATH": str(Path(jc.__file__).parents[1]),
        "MPLBACKEND": "agg",
    }
    command = sys.executable, str(HERE / program)
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "All is as released." in result.stdout
