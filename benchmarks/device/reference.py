"""Solutions and their derivatives in NumPy and float64, which owe nothing to JAX or jaxcomp."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import expit, xlogy


class Family(NamedTuple):
    """A loss of scores z and targets y, whose slope is mean(z) − y.

    Attributes:
        terms: the loss of each score, less that of a perfect fit.
        variance: the derivative of `mean`.
        curvature: a bound on `variance` near a fit to y.
    """

    terms: Callable[[ndarray, ndarray], ndarray]
    mean: Callable[[ndarray], ndarray]
    variance: Callable[[ndarray], ndarray]
    curvature: Callable[[ndarray], float]


SQUARES = Family(lambda z, y: (z - y) ** 2 / 2, lambda z: z, np.ones_like, lambda y: 1.0)
LOGISTIC = Family(
    lambda z, y: np.logaddexp(0, z) - y * z, expit, lambda z: expit(z) * expit(-z), lambda y: 0.25
)
POISSON = Family(
    lambda z, y: np.exp(z) - y * z + xlogy(y, y) - y, np.exp, np.exp, lambda y: 2 * y.max()
)


@dataclasses.dataclass(frozen=True)
class Problems:
    """Minimise Σ terms(A·x, y) + Σ lamⱼ·|xⱼ|, for each row y of `Y` and row of `lam`.

    An intercept is a column of ones with a weight of zero.
    """

    family: Family
    A: ndarray
    Y: ndarray
    lam: ndarray

    def value(self, x: ndarray) -> ndarray:
        """Each objective, at its row of x."""
        return self.family.terms(x @ self.A.T, self.Y).sum(-1) + (self.lam * abs(x)).sum(-1)

    def null_value(self) -> ndarray:
        """The objectives with every penalised coefficient at zero, to which `tol` refers."""
        free = (self.lam == 0).all(axis=0)
        if not free.any():
            return self.value(np.zeros_like(self.lam))
        alone = dataclasses.replace(self, A=self.A[:, free], lam=self.lam[:, free])
        return alone.value(alone.solve())

    def solve(self, tol: float = 1e-12) -> ndarray:
        """By FISTA with restarts on unit columns, until a step is `tol` times x."""
        norms = np.linalg.norm(self.A, axis=0)
        norms[norms == 0] = 1
        A = self.A / norms
        L = self.family.curvature(self.Y) * np.linalg.norm(A, 2) ** 2
        threshold = self.lam / norms / L
        x = y = np.zeros_like(threshold)
        age = np.zeros((len(x), 1))
        for _ in range(200_000):
            v = y - (self.family.mean(y @ A.T) - self.Y) @ A / L
            new = v - np.clip(v, -threshold, threshold)
            # The floor is for a solution of zero, where the step is only rounding.
            if abs(new - y).max() <= tol * max(abs(new).max(), 1e-3 * abs(self.Y).max() / L):
                return new / norms
            uphill = ((y - new) * (new - x)).sum(axis=1, keepdims=True) > 0
            age = np.where(uphill, 0, age + 1)
            x, y = new, new + age / (age + 3) * (new - x)
        raise ArithmeticError("the reference did not converge")

    def score_change(self, x: ndarray, dA: ndarray, dY: ndarray, dlam: ndarray) -> ndarray:
        """The derivative of the scores A·x along a change of the data, on the support of x.

        Unlike that of x, it is unique where columns are dependent.
        """
        changes = x @ dA.T
        for k, (y, dy, row) in enumerate(zip(self.Y, dY, x, strict=True)):
            on = ((row != 0) | (self.lam[k] == 0)) & self.A.any(axis=0)
            norms, z = np.linalg.norm(self.A[:, on], axis=0), self.A @ row
            S, variance = self.A[:, on] / norms, self.family.variance(z)
            # The derivative of Aᵀ(mean(z) − y) + lam·sign(x) = 0, with x held.
            held = (self.family.mean(z) - y) @ dA[:, on] + dlam[k, on] * np.sign(row[on])
            held = held / norms + (variance * changes[k] - dy) @ S
            changes[k] -= S @ np.linalg.lstsq(S.T * variance @ S, held, rcond=1e-12)[0]
        return changes
