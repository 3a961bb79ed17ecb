"""The command that checks and times a device: its reference, its judge, and its processes."""

import functools
import itertools
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxcomp as jc
from benchmarks.device import catalogue, checks, race, schedule, table
from benchmarks.device.__main__ import sharing
from benchmarks.device.reference import LOGISTIC, POISSON, SQUARES, Problems
from benchmarks.device.row import Row
from tests.test_manual import ROOT


def test_the_reference_agrees_with_scikit_learn(rng):
    A, b = rng.normal(size=(20, 30)), rng.normal(size=20) + 3
    fit = Lasso(2.0 / 20, tol=1e-14, max_iter=100_000).fit(A, b)
    problems = Problems(SQUARES, np.c_[A, np.ones(20)], b[None], np.array([[2.0] * 30 + [0]]))
    np.testing.assert_allclose(problems.solve()[0], [*fit.coef_, fit.intercept_], atol=1e-8)
    np.testing.assert_allclose(problems.null_value(), 10 * b.var())


@pytest.mark.parametrize("family", [SQUARES, LOGISTIC, POISSON], ids=["squares", "0/1", "counts"])
def test_the_reference_has_the_derivative_of_its_solution(family, rng):
    data = rng.normal(size=(30, 8)), rng.integers(2, size=(2, 30)) * 1.0, np.ones((2, 8))
    change = [rng.normal(size=each.shape) for each in data]

    def scores(h):
        moved = Problems(family, *(each + h * d for each, d in zip(data, change, strict=True)))
        return moved.solve(1e-14) @ moved.A.T

    problems = Problems(family, *data)
    x = problems.solve()
    assert 0 < np.count_nonzero(x) < x.size
    expected = (scores(1e-6) - scores(-1e-6)) / 2e-6
    np.testing.assert_allclose(problems.score_change(x, *change), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("fault", "broken"),
    [
        ({}, []),
        ({"x": 1.001}, ["objective", "gap"]),
        ({"x": 1 + 1e-6}, ["gap"]),
        ({"slope": 1.01}, ["gradient"]),
        ({"slope": np.nan}, ["gradient"]),
        ({"status": jc.Status.MAX_STEPS}, ["MAX_STEPS"]),
    ],
    ids=str,
)
def test_the_judge_names_each_broken_promise(fault, broken):
    """With A = I the solution is b shrunk by lam, and the scores are x."""
    data, w = [np.eye(2), np.array([3.0, 0.5]), np.array(1.0)], np.array([[2.0, 5.0]])
    x = np.array([[2.0, 0.0]]) * fault.get("x", 1)
    # The first score is ⟨a, b⟩/‖a‖² − lam/‖a‖² times a, the first column.
    by_A = np.array([[2.0, 0.0], [11.0, 0.0]])
    gradients = by_A, np.array([2.0, 0.0]), -2.0 * fault.get("slope", 1)
    output = gradients, (x, fault.get("status", jc.Status.CONVERGED), 0.0)
    found = checks.judge(checks.DOORS["lasso"], data, w, output, "float64")["broken"]
    # A wrong x has a wrong derivative as well.
    assert [each for each in found if each != "gradient" or "x" not in fault] == broken


@pytest.mark.parametrize("needed", [1, 2, 3, 100, 1000, 1025])
def test_plain_fista_gets_few_more_steps_than_it_needs(needed):
    steps = race.fewest_steps(lambda steps: steps, lambda steps: float(steps < needed), 1024)
    assert steps == 1024 if needed > 1024 else needed <= steps <= needed * 8 / 7


def test_the_quick_size_is_part_of_the_small_one_and_the_full_one_has_every_check():
    full, small, quick = (catalogue.rows(size).keys() for size in catalogue.SIZES)
    assert quick < small and checks.rows().keys() < full and "batch, 65,536 correlated" in full


def _timed(meeting, bench):
    """With a folder to meet in, it prepares until a second row has begun to."""
    start = time.monotonic()
    if meeting:
        (meeting / str(os.getpid())).touch()
    while meeting and len(os.listdir(meeting)) < 2:
        time.sleep(0.01)
    prepared = start, time.monotonic()
    bench.wait_for_quiet()
    start = time.monotonic()
    time.sleep(0.05)
    return {"prepared": prepared, "timed": (start, time.monotonic())}


def toy_rows(meeting=None):
    return {
        "raises": Row(lambda _: 1 / 0),
        "crashes": Row(lambda _: os._exit(3)),
        "crashes later": Row(lambda bench: (bench.wait_for_quiet(), os._exit(4))),
        "hangs": Row(lambda _: time.sleep(600)),
    } | {f"timed {k}": Row(functools.partial(_timed, meeting)) for k in range(5)}


def run_toys(names, workers=2, alive=4, seconds=120, patience=60, meeting=None):
    limits = schedule.Limits(workers, alive, time.monotonic() + seconds, patience)
    rows = functools.partial(toy_rows, meeting)
    return {each["name"]: each for each in schedule.run(rows, names, limits, {})}


def overlap(first, second):
    return max(first[0], second[0]) < min(first[1], second[1])


def test_rows_prepare_together_are_timed_alone_and_outlive_failures(tmp_path):
    found = run_toys([name for name in toy_rows() if name != "hangs"], meeting=tmp_path)
    assert found.pop("raises")["failure"].startswith("ZeroDivisionError")
    assert found.pop("crashes")["failure"].endswith("status 3")
    assert found.pop("crashes later")["failure"].endswith("status 4")
    pairs = list(itertools.permutations(found.values(), 2))
    assert len(found) == 5 and any(overlap(a["prepared"], b["prepared"]) for a, b in pairs)
    assert not any(overlap(a["timed"], b[part]) for a, b in pairs for part in ("prepared", "timed"))


def test_a_row_that_hangs_is_stopped_and_so_is_the_run_at_its_deadline():
    found = run_toys(["hangs", "timed 0"], workers=1, patience=10)
    assert found["hangs"]["failure"].startswith("stopped") and "timed" in found["timed 0"]
    found = run_toys(["hangs", "timed 0"], workers=1, seconds=1)
    assert found["hangs"]["failure"].startswith("stopped")
    assert found["timed 0"]["failure"] == "not started before the deadline"


@pytest.mark.parametrize(
    ("platform", "gibibytes", "expected"),
    [("gpu", 70, (16, 32)), ("gpu", 11, (5, 5)), ("gpu", 1, (1, 1)), ("tpu", 16, (1, 1))],
)
def test_no_more_processes_hold_a_device_than_it_can_bear(platform, gibibytes, expected):
    machine = {"platform": platform, "memory": gibibytes * 2**30, "cores": 64}
    assert sharing(machine, None) == expected


def test_the_table_marks_a_short_peer_and_lists_failures():
    run = {"device": "D", "versions": {"JAX": "1"}, "size": "full", "workers": 2, "cores": 2}
    run |= {"graphs": False, "cached": False, "rows": 3}
    ours = {"seconds": 0.002, "first": 12.3, "memory": 2**21, "steps": 40, "reached": True}
    plain = ours | {"seconds": 0.05, "steps": 4096, "reached": False}
    results = [{"name": "a", "jaxcomp": ours, "plain": plain}, {"name": "b", "failure": "why"}]
    text = table.report(run, results)
    assert "| a | 2 | > 50 | > 25× | 40 / 4,096 | 12 / 12 | 2 / 2 |" in text
    assert text.endswith("1 of 3 rows passed.\n\n- b: why\n")


@pytest.mark.slow
def test_the_exit_status_and_the_files_tell_of_a_failure(tmp_path):
    command = sys.executable, "-m", "benchmarks.device", "--deadline", "1", "--output", tmp_path
    done = subprocess.run([*command, "--size", "quick"], cwd=ROOT, capture_output=True, text=True)
    run, *results = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    assert done.returncode == 1 and run["rows"] == len(results) == len(catalogue.QUICK)
    assert done.stdout.strip() == (tmp_path / "table.md").read_text().strip()


@pytest.mark.slow
@pytest.mark.parametrize("option", [[], ["--device"]], ids=str)
def test_the_suite_leaves_the_cpu_only_when_told_to(option):
    """The default device is one that does not exist."""
    command = sys.executable, "-m", "pytest", "jaxcomp/losses.py", "-k", "poisson", *option
    variables = os.environ | {"JAX_PLATFORMS": "absent"}
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert done.returncode == len(option) and ("'absent'" in done.stdout) == bool(option)
