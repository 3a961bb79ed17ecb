"""Random fits with a known minimiser, in units and about origins drawn at random."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcomp as jc


class Rescaled(NamedTuple):
    """Two independent fits, the second with a far larger loss, of z = x/units − shift.

    Each is Σ √(1 + r²) for r = A·z − b, with a weighted L1 penalty on z and a lower bound. The data
    is built around `z`, to meet the optimality conditions there.
    """

    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray  # of the two losses
    lam: np.ndarray
    lower: np.ndarray
    units: np.ndarray
    shift: np.ndarray
    z: np.ndarray

    @staticmethod
    def draw(seed: int, n: int, spread: float = 1e4, boost: float = 1e6) -> "Rescaled":
        """`n` variables in each fit, units of spread^±1, and a second loss up to `boost` larger."""
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(2, 3 * n, n)) + rng.choice([0, 3]) * rng.normal(size=(2, 1, n))
        kinds = rng.choice(["free", "shrunk", "zero", "bound"], (2, n))
        z = np.where(kinds == "zero", 0, rng.normal(size=(2, n)))
        r = rng.normal(size=(2, 3 * n))
        slopes = r / np.sqrt(1 + r**2)
        # Each column is tilted until its pull is what the penalty or the bound there balances.
        pulls = np.select(
            [kinds == "shrunk", kinds == "zero", kinds == "bound"], [-np.sign(z), 0.5, 1]
        )
        tilt = (pulls - np.einsum("ki,kij->kj", slopes, A)) / np.sum(slopes**2, 1, keepdims=True)
        A = A + slopes[:, :, None] * tilt[:, None]
        weights = np.array([1, boost ** rng.uniform()])
        return Rescaled(
            A=A,
            b=np.einsum("kij,kj->ki", A, z) - r,
            weights=weights,
            lam=np.isin(kinds, ["shrunk", "zero"]) * weights[:, None],
            lower=np.where(kinds == "bound", z, -np.inf),
            units=spread ** rng.uniform(-1, 1, (2, n)),
            shift=np.where(np.isin(kinds, ["free", "bound"]), 10 * rng.normal(size=(2, n)), 0),
            z=z,
        )

    def f(self, x: Any) -> Array:
        """The smooth part."""
        r = jnp.einsum("kij,kj->ki", self.A, x / self.units - self.shift) - self.b
        return self.weights @ jnp.sum(jnp.sqrt(1 + r**2), axis=1)

    @property
    def start(self) -> np.ndarray:
        """The x at which z is zero, or on its bound."""
        return (np.maximum(self.lower, 0) + self.shift) * self.units

    def solve(self, dtype: Any, **options: Any) -> jc.Solution:
        """`minimize` from `start`."""
        box = jc.prox.box((self.lower + self.shift) * self.units, np.inf)
        penalty = jc.prox.constrained(jc.prox.l1(self.lam / self.units), box)
        args = (Rescaled(*(part.astype(dtype) for part in self)),)
        return jc.minimize(_smooth, self.start.astype(dtype), penalty, args=args, **options)

    def missed(self, x: Any) -> float:
        """The larger of the two fits' errors, relative to its own minimum."""

        def values(z: np.ndarray) -> np.ndarray:
            r = np.einsum("kij,kj->ki", self.A, z) - self.b
            return self.weights * np.sqrt(1 + r**2).sum(axis=1) + np.sum(self.lam * abs(z), axis=1)

        return np.max(values(np.asarray(x, float) / self.units - self.shift) / values(self.z) - 1)


def _smooth(x: Array, problem: Rescaled) -> Array:
    return problem.f(x)
