"""An estimator's data, ready to be solved for one penalty, or along a path on each fold."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcomp import prox
from jaxcomp.core.driver import Options
from jaxcomp.core.front_door import front_door
from jaxcomp.core.penalty import Penalty
from jaxcomp.glm import as_request, glm, solve_paths
from jaxcomp.lasso import lasso
from jaxcomp.operators.base import Operator
from jaxcomp.prox.groups import LabelledGroups
from jaxcomp.sklearn import base
from jaxcomp.sklearn.design import Design, centred
from jaxcomp.staging import programs


class Fits(NamedTuple):
    """Solutions stacked on the first axes: by separate target, or by fold and point of a path."""

    coef: np.ndarray
    intercept: np.ndarray
    gap: np.ndarray
    num_steps: np.ndarray
    status: np.ndarray

    def at(self, *index: Any) -> "Fits":
        """Some of them."""
        return Fits(*(field[index].copy() for field in self))

    @staticmethod
    def stacked(parts: list["Fits"], axis: int) -> "Fits":
        """Several along a new axis."""
        return Fits(*(np.stack(fields, axis) for fields in zip(*parts, strict=True)))


class LeastSquares:
    """The weighted mean of ½(y − Xw − intercept)² as ½‖Aw − b‖², with one b for each target."""

    def __init__(self, model: Any, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        shares, centre = weights / weights.sum(), model.fit_intercept
        self.design, self.X = Design.of(X, shares, np.sqrt(shares), centre), X
        targets = y.reshape(len(y), -1).astype(np.float64)
        self.levels = centred(targets, shares, out=targets) if centre else np.zeros(1)
        self.b = self.design.by_row(targets.T * np.sqrt(shares), X.dtype)
        self.options = model._limits(X.dtype) | {"positive": bool(model.positive)}

    def solve(self, lam: np.ndarray, l2: float, start: np.ndarray) -> Fits:
        """For each target, from its row of `start`."""
        given = self.b, self._padded(lam, np.inf), float(l2), self._padded(start)
        with base.precision_of(self.X):
            x, *diagnostics = map(np.array, _lasso(self.design.A, *given, **self.options))
        coef = x[:, : self.X.shape[1]].copy()
        return Fits(coef, self.levels - coef @ self.design.means, *diagnostics)

    def correlations(self, coef: np.ndarray) -> np.ndarray:
        """Minus the gradient at `coef`, for the first target."""
        with base.precision_of(self.X):
            found = _correlations(self.design.A, self.b[0], self._padded(coef))
        return np.asarray(found, np.float64)[: coef.size]

    def _padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        return self.design.by_column(values, self.X.dtype, fill)


class Weights(NamedTuple):
    """A penalty: an elastic net, or else norms of groups.

    Attributes:
        l1: a weight for each feature, or for each group.
        l2: that of the ridge term, or `None` for norms of groups.
        labels: each feature's group, or `None` to group each feature's outputs.
    """

    l1: Any
    l2: Any = None
    labels: Any = None

    @staticmethod
    def elastic_net(model: Any, strength: float, ratio: float) -> "Weights":
        """With the share `ratio` in the L1 term, under the model's `penalty_weights`."""
        size = model.n_features_in_
        l1 = base.scaled_weights("penalty_weights", model.penalty_weights, size, strength * ratio)
        return Weights(l1, strength * (1 - ratio))


class Generalised:
    """A loss for `glm`, with a column of y for each output. Fits have a row of `coef` for each."""

    def __init__(self, model: Any, loss: Any, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        shares, self.X = weights / weights.sum(), X
        # Centring changes only the meaning of the intercept, and keeps the padding out of it.
        self.design = Design.of(X, shares, np.sign(shares), model.fit_intercept)
        y = y.reshape(len(y), -1).T
        self.y = self.design.by_row(y, X.dtype, y[:, [np.argmax(shares)]]).T
        self.options = model._limits(X.dtype) | {
            "loss": loss,
            "positive": bool(getattr(model, "positive", False)),
            "intercept": bool(model.fit_intercept),
            "sample_weight": self.design.by_row(shares, X.dtype),
        }

    def solve(self, weights: Weights, start: np.ndarray) -> Fits:
        """For the penalty, as a stack of one."""
        return self._run(_glm, weights, self.design.by_column(start, self.X.dtype).T)

    def paths(self, weights: Weights, rows: np.ndarray, scales: np.ndarray) -> Fits:
        """For each set of the `rows`' weights, at the penalty times each of its `scales`."""
        shares = self.design.by_row(rows / rows.sum(axis=1, keepdims=True), self.X.dtype)
        return self._run(_paths, weights, shares, scales)

    def _run(self, solve: Any, weights: Weights, *given: np.ndarray) -> Fits:
        pad, dtype, n = self.design.by_column, self.X.dtype, self.X.shape[1]
        l1, l2, labels = weights
        labels = None if labels is None else pad(labels, np.int32)
        weights = Weights(pad(l1, dtype, np.inf), None if l2 is None else float(l2), labels)
        with base.precision_of(self.X):
            found = solve(self.design.A, self.y, weights, *given, **self.options)
        x, intercept, *diagnostics = map(np.array, found)
        coef = x[..., :n, :].swapaxes(-1, -2).copy()
        return Fits(coef, (intercept - coef @ self.design.means).astype(dtype), *diagnostics)


# Under `jit` the solvers leave warnings to their caller, and compute no field that goes unused.
@functools.partial(programs.jit, static_argnames=("positive",))
def _lasso(A: Operator, b: Array, lam: Array, l2: Array, x0: Array, **options: Any) -> Any:
    def one(b: Array, x0: Array) -> tuple[Array, ...]:
        found = lasso(A, b, lam, l2=l2, x0=x0, **options)
        return found.x, found.gap, found.num_steps, found.status

    return jax.vmap(one)(b, x0) if len(b) > 1 else tuple(v[None] for v in one(b[0], x0[0]))


@jax.jit
def _correlations(A: Operator, b: Array, x: Array) -> Array:
    return A.adjoint(b - A.forward(x))


@functools.partial(programs.jit, static_argnames=("loss", "positive", "intercept"))
def _glm(A: Operator, y: Array, weights: Weights, x0: Array, *, loss: Any, **options: Any) -> Any:
    found = glm(loss, A, y, _penalty(weights, options.pop("positive")), x0=x0, **options)
    return [v[None] for v in (found.x, found.intercept, found.gap, found.num_steps, found.status)]


@front_door
def _paths(
    A: Operator, y: Array, weights: Weights, rows: Array, scales: Array, **given: Any
) -> Any:
    """The fits of `glm_cv`, for folds that may overlap or leave rows out."""
    request = as_request(
        X=A,
        y=y,
        penalty=_penalty(weights, given.pop("positive")),
        options=Options.of(given.pop("max_steps"), history=False, progress=False),
        offset=None,
        x0=None,
        batching=None,
        standardize=False,
        **given,
    )
    found = solve_paths(request, rows, scales, None)
    return found.x, found.intercept, found.gap, found.num_steps, found.status


def _penalty(weights: Weights, positive: bool) -> Penalty:
    if weights.l2 is not None:
        penalty = prox.elastic_net(weights.l1[:, None], weights.l2)
    elif weights.labels is None:
        penalty = prox.group_lasso(weights.l1, axis=1)
    else:
        penalty = LabelledGroups(weights.l1, weights.labels[:, None], len(weights.l1))
    return prox.constrained(penalty, prox.non_negative()) if positive else penalty
