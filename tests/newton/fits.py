"""Least squares in 96 variables, built around a minimiser that moves in a known way with b."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxcomp as jc

ROWS, SHAPE, SIZE = 130, (12, 8), 96
MATRICES = ["ill_conditioned", "uncentred", "rescaled", "all_three"]
PENALTIES = {
    "none": lambda _: None,
    "box": lambda bounds: jc.prox.box(*bounds),
    "simplex": jc.prox.simplex,
    "ball": jc.prox.l2_ball,
    "nuclear": jc.prox.nuclear,
}


def loss(x, A, b):
    return jnp.sum((A @ x.ravel() - b) ** 2) / 2


class Fit(NamedTuple):
    """`x` minimises ½‖A·x − b‖² + Ψ(x), and moves by `dx` as b moves by `db`."""

    kind: str
    parameter: Any
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    db: np.ndarray
    dx: np.ndarray

    def data(self, dtype):
        return jax.tree.map(lambda a: np.asarray(a, dtype), (self.parameter, self.A, self.b))

    def value(self, x, dtype):
        """φ in float64 for the rounded data, without the rounding of a constraint's bound."""
        _, A, b = self.data(dtype)
        x = np.asarray(x, float)
        pull = (b - A.astype(float) @ self.x.ravel()) @ A
        if self.kind == "nuclear":
            psi = self.parameter * np.linalg.norm(x, "nuc")
        elif self.kind == "simplex":
            psi = pull.max() * (x.sum() - self.parameter)
        elif self.kind == "ball":
            psi = np.linalg.norm(pull) * (np.linalg.norm(x) - self.parameter)
        else:
            psi = 0
        return np.sum((A @ x.ravel() - b) ** 2) / 2 + psi

    def excess(self, x, dtype):
        return self.value(x, dtype) / self.value(self.x, dtype) - 1


def matrix(rng, kind, condition, spread):
    """The matrix, and each column's unit."""
    A, units = rng.normal(size=(ROWS, SIZE)) / ROWS**0.5, np.ones(SIZE)
    if kind in ("ill_conditioned", "all_three"):
        left, _, right = np.linalg.svd(A, full_matrices=False)
        A = left * np.geomspace(1, 1 / condition, SIZE) @ right
    if kind in ("uncentred", "all_three"):
        A = A + A.std() * condition**0.5 * rng.normal(size=SIZE)
    if kind in ("rescaled", "all_three"):
        units = spread ** rng.uniform(-1, 1, SIZE)
    return A * units, units


def optimum(rng, kind, units):
    """x, a subgradient of Ψ there, changes that keep them such a pair, and Ψ's parameter."""
    x, dx, zero = (1 + rng.random(SIZE)) / units, rng.normal(size=SIZE) / units, np.zeros(SIZE)
    held, push = rng.random(SIZE) < 0.3, (0.1 + rng.random(SIZE)) * units
    if kind == "none":
        return x, zero, dx, zero, None
    if kind == "box":
        bounds = np.where(held, x, 0 * x), 3 / units
        return x, -push * held, dx * ~held, zero, bounds
    if kind == "simplex":
        x, dx = x * ~held, dx * ~held
        return x, units.min() - push * held, dx - x * dx.sum() / x.sum(), zero, x.sum()
    if kind == "ball":
        dx, weight = dx - x * (x @ dx) / (x @ x), units.min() ** 2
        return x, weight * x, dx, weight * dx, np.linalg.norm(x)
    left, _, right = np.linalg.svd(rng.normal(size=SHAPE), full_matrices=False)
    size, kept, weight = 3 / units.max(), np.arange(SHAPE[1]) < 3, units.min()
    x = left * (size * kept * (1 + rng.random(SHAPE[1]))) @ right
    normal = weight * left * np.where(kept, 1, 0.8 * rng.random(SHAPE[1])) @ right
    turn = np.triu(rng.normal(size=(SHAPE[0], SHAPE[0])), 1)
    turn -= turn.T
    return x.ravel(), normal.ravel(), (turn @ x).ravel(), (turn @ normal).ravel(), weight


def draw(seed, matrix_kind, kind, condition, spread):
    rng = np.random.default_rng(seed)
    A, units = matrix(rng, matrix_kind, condition, spread)
    x, normal, dx, d_normal, parameter = optimum(rng, kind, units)

    def residual(normal):
        """The shortest r with Aᵀr = normal."""
        return np.linalg.lstsq((A / units).T, normal / units)[0]

    # The data is fitted to between a tenth and a hundredth, half of that for the penalty's sake.
    misfit = np.linalg.norm(A @ x) * 10 ** rng.uniform(-2, -1)
    noise = linalg.null_space((A / units).T) @ rng.normal(size=ROWS - SIZE)
    strength = misfit / np.linalg.norm(residual(normal)) if normal.any() else 0
    b = A @ x + strength * residual(normal) + misfit * noise / np.linalg.norm(noise)
    db = A @ dx + strength * residual(d_normal)
    parameter = parameter * strength if kind == "nuclear" else parameter
    if kind == "box":
        parameter = tuple(bound.reshape(SHAPE) for bound in parameter)
    return Fit(kind, parameter, A, b, x.reshape(SHAPE), db, dx.reshape(SHAPE))
