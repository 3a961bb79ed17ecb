"""A user's program for the names that 0.3.0 added, through its public names only.

It must run unchanged on every later release: if it fails, mend the library.
"""

import functools

import jax
import numpy as np

import jaxcomp as jc
from jaxcomp import losses, prox
from tests.released import program, program_v2
from tests.released.program import ZERO, A, b, close, exact
from tests.released.program_v2 import COUNTS, PAIR


def use_losses():
    w, y = np.array([0.5, -0.25, 1.0]), np.array([1.0, 2.0, 0.0, 3.0])
    mean, given = np.exp(A @ w), {"params": w, "X": A, "y": y, "sample_weight": None}
    terms = 2 * np.log1p(mean / 2) + y * np.log1p(2 / mean)
    close(losses.negative_binomial(**given, dispersion=0.5), terms.mean())
    close(losses.tweedie(**given, power=1.5), np.mean(2 * mean**0.5 + 2 * y / mean**0.5))
    found = losses.deviance(loss=losses.least_squares, **given, offset=1.0)
    close(found, np.mean((A @ w + 1 - y) ** 2))


def use_glm():
    # Two samples are fitted exactly.
    loss = functools.partial(losses.negative_binomial, dispersion=0.5)
    close(jc.glm(loss, PAIR, COUNTS, prox.box(0.0, 2.0), tol=1e-12).x, [np.log(5) / 2], 1e-5)
    # The first to die has e^(2x) times the other's hazard, for x in standard units.
    fit = jc.glm(losses.cox, -3 * PAIR, np.c_[COUNTS, [1, 0]], prox.l1(0.25), standardize=True)
    close(3 * fit.x, [np.log(3) / 2], 1e-3)


def use_cross_validation():
    # Each fold trains on a copy of what it holds out.
    X, y, folds = np.tile(A, (2, 1)), np.tile(b, 2), np.arange(8) // 4
    cv = jc.glm_cv(losses.least_squares, X, y, prox.l1(), scales=[2.0, 0.25], folds=folds, key=None)
    assert isinstance(cv, jc.CrossValidation) and isinstance(cv.path, jc.GLMPath) and cv.converged
    assert cv.best == cv.simplest == 1 and (cv.status == jc.Status.CONVERGED).all()
    close(cv.path.x, [ZERO, exact()], 1e-4)
    close(cv.deviance, [b.var(), np.var(b - A @ exact())], 1e-4)
    close([cv.scales, cv.standard_error], [[2, 0.25], [0, 0]], 1e-4)
    close(cv.folds, folds)
    assert jc.plot.cv(result=cv, ax=None).lines


def use_interior_point():
    options = {"args": (A, b), "method": jc.InteriorPoint()}
    program_v2.check_bounded(jc.minimize(program.f, ZERO, program_v2.bounded(), **options))


def main():
    jax.config.update("jax_enable_x64", True)
    use_losses()
    use_glm()
    use_cross_validation()
    use_interior_point()
    print("All is as released.")


if __name__ == "__main__":
    main()
