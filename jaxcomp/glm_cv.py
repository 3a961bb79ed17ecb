"""The front door that chooses a linear model's penalty by cross-validation."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxcomp.core.driver import Options
from jaxcomp.core.front_door import front_door
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.solution import warn_if_unconverged
from jaxcomp.core.tree import Scalar
from jaxcomp.glm import as_request, path_points, require_path_penalty, solve_path, solve_paths
from jaxcomp.linear_model.fit.folds import Folds, summary
from jaxcomp.linear_model.solution import CrossValidation
from jaxcomp.staging import programs


@front_door
def glm_cv(
    loss: Any,
    X: Any,
    y: Any,
    penalty: Penalty | Sequence[Penalty],
    scales: Any = None,
    *,
    folds: Any = 5,
    key: Array | None = None,
    num: int = 100,
    ratio: float = 0.01,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    x0: Any = None,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    history: bool = False,
    batching: str | None = None,
) -> CrossValidation:
    """`glm_path` on all rows, with the held-out deviance of each of its scales.

    Each fold is standardised on its own training rows. On an accelerator all are one batch. The
    call can be jitted and vmapped, and `deviance` has the derivatives of the fits.

    Args:
        folds: their number, or an integer label for each row. With a number, the rows go to the
            folds in turn, so that each has an equal share of every class, of the events, or of
            the counts that are not zero.
        key: from `jax.random.key`, to shuffle the rows first.

    The other arguments are those of `glm_path`.

    >>> import jax
    >>> import jaxcomp as jc
    >>> X = jax.random.normal(jax.random.key(0), (100, 10))
    >>> y = 3 * X[:, 0] + jax.random.normal(jax.random.key(1), (100,))
    >>> cv = glm_cv(jc.losses.least_squares, X, y, jc.prox.l1(), num=20, ratio=0.1)
    >>> bool(cv.converged), cv.path.x[cv.simplest].nonzero()[0].tolist()
    (True, [0])
    """
    require_path_penalty(penalty)
    options = Options.of(max_steps, history, progress=False)
    flags = {"intercept": intercept, "standardize": standardize}
    request = as_request(
        loss, X, y, penalty, sample_weight, offset, x0, tol, options, batching, **flags
    )
    data, family = request.data, request.family
    points, folds = path_points(request, scales, num, ratio), Folds.of(folds, key, data, family)
    fits = solve_paths(request, folds.weights(data), *points)
    request.explain(fits.status[0])
    folds.explain(fits.status, data, family)
    # A user's own loss is a Python function, which cannot be an argument of a program.
    found = (programs.jit(summary) if family.has_gap else summary)(data, family, folds, fits)
    if history:
        found = found.replace(path=solve_path(request, found.scales, None))
    warn_if_unconverged("glm_cv", found.status)
    return found
