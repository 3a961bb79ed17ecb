"""Solve the workload in a folder by adelie, whenever a line of standard input asks.

A line is "naive TOL THREADS", "gram TOL THREADS" or "save". Each is answered with "ready".
"""

import sys
from pathlib import Path
from typing import Any

import adelie
import numpy as np
import scipy.sparse

FAMILIES = {
    ("least_squares", 1): adelie.glm.gaussian,
    ("least_squares", 2): adelie.glm.multigaussian,
    ("logistic", 1): adelie.glm.binomial,
    ("poisson", 1): adelie.glm.poisson,
    ("multinomial", 2): adelie.glm.multinomial,
}


def solve(work: dict[str, Any], method: str, tol: float, threads: int) -> list[Any]:
    """The coefficients of a path, or of each member of a batch, as sparse rows."""
    X, y = work["X"], work["y"]
    groups = np.arange(0, X.shape[1], work["group"])
    lams = work["lams"] / y[0].size  # Its loss is a mean over the outputs too.
    options = {"groups": groups, "penalty": np.ones(groups.size), "n_threads": threads}
    options |= {"tol": tol, "early_exit": False, "progress_bar": False}
    if method == "gram":
        gram, pull = (X.T @ X).T / len(y), X.T @ y / len(y)
        return [adelie.gaussian_cov(gram, pull, lmda_path=lams, **options).betas]
    if scipy.sparse.issparse(X):
        X = adelie.matrix.sparse(X, n_threads=threads)
    family = FAMILIES[str(work["loss"]), y.ndim]
    options |= {"irls_tol": tol, "intercept": False}
    if folds := int(work["folds"]):
        grid = {"min_ratio": lams[-1] / lams[0], "lmda_path_size": len(lams)}
        adelie.cv_grpnet(X, family(y), n_folds=folds, seed=0, **grid, **options)
    if "weights" not in work:
        return [adelie.grpnet(X, family(y), lmda_path=lams, **options).betas]
    return [
        adelie.grpnet(X, family(y, weights=row / row.sum()), lmda_path=lams[:1], **options).betas
        for row in work["weights"]
    ]


def main(folder: Path) -> None:
    work, fits = dict(np.load(folder / "workload.npz")), []
    if "X" not in work:
        work["X"] = scipy.sparse.load_npz(folder / "X.npz")
    print("ready", flush=True)
    for line in sys.stdin:
        match line.split():
            case ["save"]:
                table = np.full((len(work["lams"]), fits[0].shape[1]), np.nan)
                found = scipy.sparse.vstack(fits).toarray()
                table[: len(found)] = found  # It ends a path where it fails.
                np.save(folder / "fits.npy", table.reshape(len(table), -1, *work["y"].shape[1:]))
            case [method, tol, threads]:
                fits = solve(work, method, float(tol), int(threads))
        print("ready", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
