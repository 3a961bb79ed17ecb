"""The benchmarks' method, their report, and the published tables."""

import dataclasses
import subprocess
import sys

import pytest

from benchmarks import report, results, tables, timing


def row(solver, runs, reached=True, workload="w"):
    return dataclasses.asdict(timing.Record(workload, solver, runs, 2.0, 1e-6, reached, {}))


def test_each_solver_gets_the_loosest_tolerance_that_passes(monkeypatch):
    monkeypatch.setattr(timing, "BUDGET", 0.0)
    ladder = [1e-1, 1e-2, 1e-3]
    entries = [
        timing.Entry("jaxcomp", lambda tol: tol, ladder),
        timing.Entry("peer", lambda tol: 10 * tol, ladder),
        timing.Entry("peer (float64)", lambda tol: 0.0, ladder, unless="peer"),
        timing.Entry("broken", lambda tol: float("nan"), ladder),
        timing.Entry("broken (float64)", lambda tol: 0.0, ladder, unless="broken"),
    ]
    records = timing.measure([timing.Contest("w", entries, abs, 0.02)], runs=3)
    assert [(r.solver, r.tolerance, r.reached, len(r.runs)) for r in records] == [
        ("jaxcomp", 1e-2, True, 3),
        ("peer", 1e-3, True, 3),
        ("broken", 1e-3, False, 1),
        ("broken (float64)", 1e-1, True, 3),
    ]


def test_the_ratio_is_to_the_fastest_accurate_peer_and_shows_a_loss():
    rows = [
        row("jaxcomp", [0.010, 0.020, 0.010]),
        row("jaxcomp (sharded)", [0.001] * 3),
        row("a", [0.030] * 3),
        row("a (Gram)", [0.008, 0.008, 0.009]),
        row("b", [0.002], reached=False),
    ]
    expected = "| w | 10 | 1.0 | 8.0 (Gram) | > 2.0 | **0.80** | 0.40–0.90 | 2.0 |"
    assert tables.comparison(rows).splitlines()[-1] == expected


def test_a_partial_run_keeps_other_workloads_of_the_same_machine_only(tmp_path, monkeypatch):
    file = tmp_path / "results.json"
    first, second, again = (
        row("jaxcomp", [t], workload=w) for t, w in zip((1, 2, 3), "aba", strict=True)
    )
    results.update(file, "glm", [first, second])
    results.update(file, "glm", [again], is_partial=True)
    assert results.read(file)["glm"]["rows"] == [again, second]
    elsewhere = results.environment() | {"device": "H100"}
    monkeypatch.setattr(results, "environment", lambda: elsewhere)
    results.update(file, "glm", [first], is_partial=True)
    assert results.read(file)["glm"]["rows"] == [first]
    assert "Measured on H100" in report.write(file).read_text()


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_published_tables_are_those_of_the_results(page):
    """If this fails, run `make tables`."""
    text = page.read_text()
    assert "<!-- table: " in text and report.regenerated(page) == text


@pytest.mark.slow
def test_the_command_reports_every_suite(tmp_path):
    options = ["--quick", "--runs", "1", "--peers", "scikit-learn", "--output", str(tmp_path)]
    subprocess.run([sys.executable, "-m", "benchmarks", *options], cwd=report.ROOT, check=True)
    found, text = results.read(tmp_path / "results.json"), (tmp_path / "report.md").read_text()
    assert found.keys() == tables.SUITES.keys() and (tmp_path / "speed.png").exists()
    for suite, part in found.items():
        assert part["environment"]["versions"]["jax"] and tables.SUITES[suite][0] in text
        timed = [each for each in part["rows"] if "reached" in each]
        assert all(each["reached"] for each in timed if each["solver"].startswith("jaxcomp"))
