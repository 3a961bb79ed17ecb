"""The 35 least-squares problems of Moré, Garbow and Hillstrom, with their starts and minima.

They are defined in *Testing unconstrained optimization software*, ACM TOMS 7 (1981). Each function
returns residuals, and φ is the sum of their squares.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxcomp as jc


@dataclasses.dataclass(frozen=True, eq=False)
class Classic:
    """A problem. `minima` holds φ at its known local minima, to six digits, the lowest first."""

    name: str
    residuals: Callable[[Array], Any]
    x0: np.ndarray
    minima: tuple[float, ...]

    def f(self, x: Array) -> Array:
        """φ(x), with every operation in the precision of x."""
        parts = self.residuals(x)
        return sum(jnp.sum(part**2) for part in (parts if isinstance(parts, tuple) else (parts,)))

    def solve(self, dtype: Any, units: Any = 1.0, box: Any = (-np.inf, np.inf)) -> jc.Solution:
        """`minimize` with its defaults, in the variables x·units."""
        x0, lower, upper, units = (
            np.broadcast_to(part * units, self.x0.shape).astype(dtype)
            for part in (self.x0, *box, 1)
        )
        return jc.minimize(self._in_units, x0, jc.prox.box(lower, upper), args=(units,))

    def _in_units(self, x: Array, units: Array) -> Array:
        return self.f(x / units)

    def box_around(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that hold the start and `x`, with room for the valley between them."""
        room = abs(x) + abs(self.x0)
        room = np.where(room > 1e-6, room, 2)
        return np.minimum(x, self.x0) - room, np.maximum(x, self.x0) + room

    def is_solved(self, x: np.ndarray, units: Any = 1.0, box: Any = (-np.inf, np.inf)) -> bool:
        """Whether φ is at a known minimum, to 1e-5 of it or 1e-10; in float32, 1e-3 or 1e-6.

        What it would cost to move each coordinate by one rounding is allowed on top. On the edge of
        `box`, the minimum that SciPy's `least_squares` reaches from x counts as known.
        """
        accuracy, eps = 1e-5 if x.dtype == np.float64 else 1e-3, float(np.finfo(x.dtype).eps)
        nudges = 1 + eps * np.eye(x.size + 1, x.size)
        x, minima = np.asarray(x, float) / units, self.minima
        *nearby, value = np.asarray(self._values(x * nudges))
        blur = np.sum(abs(np.array(nearby) - value))
        if np.isclose(x, box[0]).any() or np.isclose(x, box[1]).any():
            flat = jax.jit(lambda x: ravel_pytree(self.residuals(x))[0])
            options = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
            found = optimize.least_squares(flat, np.clip(x, *box), bounds=box, **options)
            minima = (*minima, 2 * found.cost)
        return any(
            abs(value - least) <= max(accuracy * least, accuracy**2) + blur for least in minima
        )

    @functools.cached_property
    def _values(self) -> Callable[[np.ndarray], Array]:
        return jax.jit(jax.vmap(self.f))


CLASSICS: list[Classic] = []


def _classic(x0: Any, *minima: float) -> Callable[[Any], None]:
    def register(residuals: Any) -> None:
        CLASSICS.append(Classic(residuals.__name__, residuals, np.array(x0, float), minima))

    return register


def _count(m: int, x: Array) -> Array:
    return jnp.arange(1, m + 1, dtype=x.dtype)


def _table(text: str, x: Array) -> Array:
    return jnp.array([float(word) for word in text.split()], x.dtype)


def _neighbours(x: Array) -> tuple[Array, Array]:
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def _rosenbrock(x: Array) -> Any:
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


def _powell(x: Array) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


_TENTHS = np.arange(1, 11) / 11


@_classic([-1.2, 1], 0)
def rosenbrock(x: Array) -> Any:
    return _rosenbrock(x)


@_classic([0.5, -2], 0, 48.9842)
def freudenstein_roth(x: Array) -> Any:
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


@_classic([0, 1], 0)
def powell_badly_scaled(x: Array) -> Any:
    return 1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001


@_classic([1, 1], 0)
def brown_badly_scaled(x: Array) -> Any:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@_classic([1, 1], 0)
def beale(x: Array) -> Any:
    return tuple(y - x[0] * (1 - x[1] ** i) for i, y in [(1, 1.5), (2, 2.25), (3, 2.625)])


@_classic([0.3, 0.4], 124.362)
def jennrich_sampson(x: Array) -> Any:
    i = _count(10, x)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@_classic([-1, 0, 0], 0)
def helical_valley(x: Array) -> Any:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0).astype(x.dtype) / 2
    return 10 * (x[2] - 10 * turns), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]


@_classic([1, 1, 1], 8.21487e-3)
def bard(x: Array) -> Any:
    y = _table(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39", x)
    u = _count(15, x)
    return y - x[0] - u / ((16 - u) * x[1] + jnp.minimum(u, 16 - u) * x[2])


@_classic([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Array) -> Any:
    half = _table(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989", x)
    t = (8 - _count(15, x)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - jnp.concatenate([half, half[-2::-1]])


@_classic([0.02, 4000, 250], 87.9458)
def meyer(x: Array) -> Any:
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return x[0] * jnp.exp(x[1] / (45 + 5 * _count(16, x) + x[2])) - _table(y, x)


@_classic([5, 2.5, 0.15], 0)
def gulf(x: Array) -> Any:
    t = _count(99, x) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return jnp.exp(-(abs(y - x[1]) ** x[2]) / x[0]) - t


@_classic([0, 10, 20], 0)
def box(x: Array) -> Any:
    t = _count(10, x) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


@_classic([3, -1, 0, 1], 0)
def powell_singular(x: Array) -> Any:
    return _powell(x)


@_classic([-3, -1, -3, -1], 0)
def wood(x: Array) -> Any:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


@_classic([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x: Array) -> Any:
    y = _table(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246", x)
    u = _table("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625", x)
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_classic([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Array) -> Any:
    t = _count(20, x) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


@_classic([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x: Array) -> Any:
    y = """.844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580
        .558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"""
    t = 10 * (_count(33, x) - 1)
    return _table(y, x) - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


# The paper also lists 5.65565e-3, which is a saddle point.
@_classic([1, 2, 1, 1, 1, 1], 0)
def biggs(x: Array) -> Any:
    t = _count(13, x) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


@_classic([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x: Array) -> Any:
    y = """1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606
        .602 .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375
        .372 .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559
        .597 .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054"""
    t = (_count(65, x) - 1) / 10
    bumps = x[1:4, None] * jnp.exp(-((t[None] - x[8:, None]) ** 2) * x[5:8, None])
    return _table(y, x) - x[0] * jnp.exp(-t * x[4]) - bumps.sum(axis=0)


@_classic(np.zeros(9), 1.39976e-6)
def watson(x: Array) -> Any:
    powers = jnp.vander(_count(29, x) / 29, x.size, increasing=True)
    slope = powers[:, :-1] @ (_count(x.size - 1, x) * x[1:])
    return slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@_classic([-1.2, 1] * 5, 0)
def extended_rosenbrock(x: Array) -> Any:
    return _rosenbrock(x)


@_classic([3, -1, 0, 1] * 3, 0)
def extended_powell(x: Array) -> Any:
    return _powell(x)


@_classic(np.arange(1, 11), 7.08765e-5)
def penalty_1(x: Array) -> Any:
    return 1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25


@_classic(np.full(10, 0.5), 2.93660e-4)
def penalty_2(x: Array) -> Any:
    i, grown = _count(x.size, x), jnp.exp(x / 10)
    excess = grown - jnp.exp(i / 10)
    small = jnp.concatenate([excess[1:] + excess[:-1], grown[1:] - float(np.exp(-0.1))])
    return x[0] - 0.2, 1e-5**0.5 * small, jnp.sum(i[::-1] * x**2) - 1


@_classic(1 - np.arange(1, 11) / 10, 0)
def variably_dimensioned(x: Array) -> Any:
    total = jnp.sum(_count(x.size, x) * (x - 1))
    return x - 1, total, total**2


# The second minimum is not in the paper, but is where most solvers end.
@_classic(np.full(10, 0.1), 0, 2.79506e-5)
def trigonometric(x: Array) -> Any:
    return x.size - jnp.sum(jnp.cos(x)) + _count(x.size, x) * (1 - jnp.cos(x)) - jnp.sin(x)


@_classic(np.full(10, 0.5), 0, 1)
def brown_almost_linear(x: Array) -> Any:
    return x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1


@_classic(_TENTHS * (_TENTHS - 1), 0)
def boundary_value(x: Array) -> Any:
    h, (left, right) = 1 / (x.size + 1), _neighbours(x)
    return 2 * x - left - right + h**2 * (x + h * _count(x.size, x) + 1) ** 3 / 2


@_classic(_TENTHS * (_TENTHS - 1), 0)
def integral_equation(x: Array) -> Any:
    t = _count(x.size, x) / (x.size + 1)
    kernel = jnp.minimum(t[:, None], t[None]) * (1 - jnp.maximum(t[:, None], t[None]))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (x.size + 1))


@_classic(np.full(10, -1), 0)
def broyden_tridiagonal(x: Array) -> Any:
    left, right = _neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


@_classic(np.full(10, -1), 0)
def broyden_banded(x: Array) -> Any:
    band = np.tri(x.size, k=1) - np.tri(x.size, k=-6) - np.eye(x.size)
    return x * (2 + 5 * x**2) + 1 - jnp.asarray(band, x.dtype) @ (x * (1 + x))


@_classic(np.ones(10), 10)
def linear_full_rank(x: Array) -> Any:
    return jnp.pad(x, (0, 20 - x.size)) - jnp.sum(x) / 10 - 1


@_classic(np.ones(10), 20 * 19 / (2 * 41))
def linear_rank_1(x: Array) -> Any:
    return _count(20, x) * jnp.sum(_count(x.size, x) * x) - 1


@_classic(np.ones(10), (20**2 + 3 * 20 - 6) / (2 * 37))
def linear_rank_1_padded(x: Array) -> Any:
    return jnp.pad(_count(18, x), 1) * jnp.sum((_count(x.size, x) * x)[1:-1]) - 1


@_classic(np.arange(1, 9) / 9, 3.51687e-3)
def chebyquad(x: Array) -> Any:
    before, now, found = jnp.ones_like(x), 2 * x - 1, []
    for degree in range(1, x.size + 1):
        found.append(jnp.mean(now) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        before, now = now, 2 * (2 * x - 1) * now - before
    return tuple(found)
