"""`minimize` with its defaults against jaxopt and liblinear: `python -m benchmarks.blackbox`.

All run in float64. A convex problem is solved to φ − φ* ≤ 1e-8·|φ(x₀)|. Solvers may find different
minima of a nonconvex one, so there the stationarity must fall to 1e-6 of its value at x₀.
"""

import argparse
import importlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import jaxcomp as jc
from benchmarks import timing
from benchmarks.blackbox_problems import Workload, workloads
from jaxcomp import losses

MAX_STEPS = 20_000
METHODS = {
    "Panoc": jc.Panoc(),
    "ProxNewton": jc.ProxNewton(),
    "Fista": jc.Fista(),
    "AdaptiveConvexity": jc.AdaptiveConvexity(),
    "Restarted": jc.Restarted(period=100),
    "Accelerated": jc.Accelerated(),
    "PrimalGradient": jc.PrimalGradient(),
    "DualGradient": jc.DualGradient(),
}


class Answer(NamedTuple):
    """A solver's x, and whatever it counted on the way."""

    x: Any
    counts: dict[str, Any]


Solver = Callable[[float], Answer]


def jaxcomp_solver(workload: Workload, method: jc.Method | None = None) -> Solver:
    """`minimize`, jitted as its peer is."""

    @jax.jit
    def solve(tol: float, x0: Any, penalty: Any, args: Any) -> Answer:
        sol = jc.minimize(
            workload.f, x0, penalty, args=args, method=method, tol=tol, max_steps=MAX_STEPS
        )
        return Answer(sol.x, {"steps": sol.num_steps, **vars(sol.counts)})

    data = jax.device_put((workload.x0, workload.regulariser.penalty, workload.args))
    return lambda tol: solve(tol, *data)


def jaxopt_solver(workload: Workload) -> Solver:
    """`jaxopt.ProximalGradient`, which is accelerated and has a line search, jitted whole."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        jaxopt = importlib.import_module("jaxopt")
    prox = workload.regulariser.jaxopt_prox(jaxopt)

    @jax.jit
    def solve(tol: float, x0: Any, parameter: Any, args: Any) -> Answer:
        solver = jaxopt.ProximalGradient(workload.f, prox, tol=tol, maxiter=MAX_STEPS)
        x, state = solver.run(x0, parameter, *args)
        return Answer(x, {"steps": state.iter_num})

    data = jax.device_put((workload.x0, workload.regulariser.parameter, workload.args))
    return lambda tol: solve(tol, *data)


def liblinear_solver(workload: Workload) -> Solver:
    """scikit-learn's liblinear, which solves only L1 logistic regression."""
    X, y = workload.args
    C = 1 / (len(y) * workload.regulariser.parameter)
    # scikit-learn 1.8 began to choose the penalty by `l1_ratio` alone.
    penalty = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1.0}

    def solve(tol: float) -> Answer:
        model = LogisticRegression(
            **penalty, C=C, solver="liblinear", fit_intercept=False, tol=tol, random_state=0
        )
        model.set_params(max_iter=MAX_STEPS).fit(X, y)
        return Answer(model.coef_[0], {"steps": model.n_iter_[0]})

    return solve


def accuracy(workload: Workload) -> tuple[Callable[[Answer], float], float]:
    """An answer's relative error, computed in NumPy, and the error to reach."""
    first = workload.stationarity(workload.x0)
    if not workload.convex:
        return lambda answer: workload.stationarity(np.asarray(answer.x)) / first, 1e-6
    # Whichever solver finds the reference, NumPy confirms that it is optimal.
    reference = np.asarray(jaxcomp_solver(workload)(1e-13).x)
    if not workload.stationarity(reference) <= 1e-9 * first:
        raise RuntimeError(f"no certified optimum for {workload.name}")
    best, scale = workload.value(reference), abs(workload.value(workload.x0))
    return lambda answer: (workload.value(np.asarray(answer.x)) - best) / scale, 1e-8


def solvers(workload: Workload, methods: Mapping[str, jc.Method]) -> Iterator[tuple[str, Solver]]:
    """The default, the named methods, and each peer that is installed and applies."""
    yield "jaxcomp", jaxcomp_solver(workload)
    for name, method in methods.items():
        if workload.convex or isinstance(
            method, jc.Panoc | jc.ProxNewton | jc.Fista | jc.PrimalGradient
        ):
            yield name, jaxcomp_solver(workload, method)
    if timing.is_installed("jaxopt"):
        yield "jaxopt", jaxopt_solver(workload)
    if workload.f is losses.logistic:
        yield "liblinear", liblinear_solver(workload)


def run(
    data: Path | None = None,
    quick: bool = False,
    *,
    methods: Mapping[str, jc.Method] | None = None,
    only: tuple[str, ...] = (),
    seed: int = 0,
) -> list[timing.Record]:
    """Time every solver on every workload.

    Args:
        data: a folder with colon.npz, for G2.
        quick: run G1 alone, with few repeats.
        methods: methods to time beside the default, by name.
        only: the workloads to run, such as ("G1", "G5"); empty for all.
        seed: the seed of the synthetic workloads.
    """
    only = only or (("G1",) if quick else ())
    records = []
    with jax.enable_x64(True):
        for workload in workloads(data, seed):
            if only and workload.name.split()[0] not in only:
                continue
            error, target = accuracy(workload)
            for name, solve in solvers(workload, methods or {}):
                jax.clear_caches()  # so that each first call compiles everything it needs
                record = timing.time_to_accuracy(
                    workload.name,
                    name,
                    solve,
                    error,
                    target,
                    budget=0.05 if quick else 0.5,
                    details=lambda answer: {key: int(n) for key, n in answer.counts.items()},
                )
                records.append(record)
    return records


def summary(records: list[timing.Record]) -> str:
    """How the default compares with jaxopt."""
    ratios = timing.speedups(records, "jaxcomp", "jaxopt")
    missed = [each.workload for each in records if each.solver == "jaxcomp" and not each.reached]
    lines = [f"jaxcomp missed the accuracy on {name}." for name in missed]
    if ratios:
        each = ", ".join(f"{name.split()[0]} {ratio:.1f}×" for name, ratio in ratios.items())
        mean = timing.geometric_mean(ratios.values())
        lines.append(f"Speed over jaxopt: {mean:.1f}× in geometric mean ({each}).")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time minimize against jaxopt and liblinear.")
    parser.add_argument("--data", type=Path, help="a folder with colon.npz, for G2")
    parser.add_argument("--quick", action="store_true", help="G1 alone, with few repeats")
    parser.add_argument("--methods", nargs="+", default=[], choices=METHODS, help="time these too")
    parser.add_argument("--only", nargs="+", default=[], metavar="G", help="such as G1 G5")
    parser.add_argument("--seed", type=int, default=0, help="of the synthetic workloads")
    parser.add_argument("--output", type=Path, help="write OUTPUT.json and OUTPUT.md")
    options = parser.parse_args()
    records = run(
        options.data,
        options.quick,
        methods={name: METHODS[name] for name in options.methods},
        only=tuple(options.only),
        seed=options.seed,
    )
    if not records:
        parser.error("no workload matches --only; G2 needs --data")
    print(timing.report(records), summary(records), sep="\n")
    if options.output:
        timing.write(records, options.output)


if __name__ == "__main__":
    main()
