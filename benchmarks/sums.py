"""Total variation and trend filtering against pyproximal, scikit-image and cvxpy, in float64.

Every answer must come within a share of φ at a far more accurate one, as NumPy computes it.
The peers that run for a given number of iterations get the least number that will do.
"""

import dataclasses
import functools
import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from sklearn.datasets import load_sample_image

import jaxcomp as jc
from benchmarks import timing

SIDE = 256
ITERATIONS = [round(32 * 2 ** (k / 4)) for k in range(44)]

Solver = Callable[[float], Any]


@dataclasses.dataclass(frozen=True)
class Workload:
    """½‖blur(x) − b‖² plus `weight` times isotropic total variation, or second differences.

    Attributes:
        spectrum: of a periodic blur, if there is one.
        accuracy: the relative error in φ to reach.
    """

    name: str
    b: np.ndarray
    weight: float
    accuracy: float
    spectrum: np.ndarray | None = None

    def blur(self, x: Any, fft: Any = scipy.fft) -> Any:
        """It is its own adjoint."""
        return x if self.spectrum is None else fft.irfft2(fft.rfft2(x) * self.spectrum)

    def value(self, x: Any) -> float:
        """φ(x)."""
        x = np.asarray(x).reshape(self.b.shape)
        if x.ndim == 1:
            jumps = abs(np.diff(x, 2))
        else:
            jumps = np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:]))
        return float(np.sum((self.blur(x) - self.b) ** 2) / 2 + self.weight * np.sum(jumps))


def workloads() -> Iterator[Workload]:
    """A photograph with noise, the same blurred by 1.5 pixels, and a series of 10,000 points."""
    rng = np.random.default_rng(0)
    photo = load_sample_image("china.jpg").mean(axis=2)[100 : 100 + SIDE, 100 : 100 + SIDE] / 255
    noisy = photo + 0.1 * rng.normal(size=photo.shape)
    frequencies = np.fft.fftfreq(SIDE)[:, None] ** 2 + np.fft.rfftfreq(SIDE) ** 2
    sharp = Workload("", photo, 0, 0, np.exp(-2 * (np.pi * 1.5) ** 2 * frequencies))
    blurred = sharp.blur(photo) + 0.02 * rng.normal(size=photo.shape)
    for digits in (4, 6):
        yield Workload(f"denoise, 1e-{digits}", noisy, 0.1, 10.0**-digits)
    for digits in (4, 6):
        yield Workload(f"deblur, 1e-{digits}", blurred, 0.003, 10.0**-digits, sharp.spectrum)
    t = np.linspace(0, 1, 10_000)
    series = np.interp(t, np.linspace(0, 1, 12), rng.normal(size=12)) + 0.3 * np.sin(20 * t)
    series += 0.2 * rng.normal(size=t.size)
    for weight in (50.0, 2000.0):
        yield Workload(f"trend, weight {weight:.0f}", series, weight, 1e-6)


def ours(work: Workload) -> Solver:
    """`minimize`, from the data."""
    penalty = (jc.prox.trend_filter if work.b.ndim == 1 else jc.prox.image_variation)(work.weight)

    def f(x: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum((work.blur(x, jnp.fft) - b) ** 2) / 2

    solve = jax.jit(lambda b, tol: jc.minimize(f, b, penalty, args=(b,), tol=tol).x)
    return lambda tol: solve(work.b, tol)


def _pyproximal(work: Workload) -> Iterator[tuple[str, Solver]]:
    """Its primal-dual methods with the steps of its tutorials, and its own prox for denoising."""
    pylops, proximal = map(importlib.import_module, ("pylops", "pyproximal"))
    methods, b, shape = proximal.optimization.primaldual, work.b.ravel(), work.b.shape
    gradient, step = pylops.Gradient(shape, edge=False, kind="forward"), 0.95 / 8**0.5
    norm = proximal.L21(ndim=2, sigma=work.weight)

    class Deconvolution(proximal.ProxOperator):
        """The data term with an exact prox. pyproximal's own takes inner iterations."""

        def __call__(self, x: np.ndarray) -> float:
            return 0.0

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            v = scipy.fft.rfft2(x.reshape(shape) + tau * pulled)
            return scipy.fft.irfft2(v / (1 + tau * work.spectrum**2)).ravel()

    pulled = work.blur(work.b)
    data = proximal.L2(b=b) if work.spectrum is None else Deconvolution()
    given = data, norm, gradient, b, step, step
    yield "pyproximal (fixed)", lambda count: methods.PrimalDual(*given, niter=count)
    yield "pyproximal (adaptive)", lambda count: methods.AdaptivePrimalDual(*given, niter=count)[0]
    if work.spectrum is None:
        prox = functools.partial(proximal.TV, shape, work.weight, rtol=0.0)
        yield "pyproximal (TV)", lambda count: prox(count).prox(b, 1.0)


def _cvxpy(work: Workload, tol: float) -> np.ndarray:
    cp = importlib.import_module("cvxpy")
    x = cp.Variable(work.b.size)
    objective = cp.sum_squares(x - work.b) / 2 + work.weight * cp.norm1(cp.diff(x, 2))
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_rel=tol, tol_feas=tol)
    return x.value


def peers(work: Workload) -> Iterator[tuple[str, Solver, Sequence[float]]]:
    """Each installed peer, with the settings to try in turn."""
    if work.b.ndim == 1:
        if timing.is_installed("cvxpy"):
            yield "cvxpy", functools.partial(_cvxpy, work), timing.LADDER[6:]
        return
    if timing.is_installed("pyproximal"):
        yield from ((name, solve, ITERATIONS) for name, solve in _pyproximal(work))
    if timing.is_installed("skimage") and work.spectrum is None:
        denoise = importlib.import_module("skimage.restoration").denoise_tv_chambolle
        yield "scikit-image", lambda count: denoise(work.b, work.weight, 0.0, count), ITERATIONS


def _contest(work: Workload, quick: bool) -> timing.Contest:
    solve = ours(work)
    exact = functools.cache(lambda: timing.time_once(lambda: solve(work.accuracy / 100)))

    def error(x: Any) -> float:
        excess = work.value(x) / work.value(exact()[1]) - 1
        if excess < -work.accuracy / 10:
            raise RuntimeError(f"a solver went below the reference for {work.name}")
        return excess

    patience = 3.0 if work.spectrum is None else 8.0

    def entries() -> Iterator[timing.Entry]:
        yield timing.Entry("jaxcomp", solve, patience=5.0, first=exact()[0])
        yield from (
            timing.Entry(*peer, patience=patience) for peer in (() if quick else peers(work))
        )

    return timing.Contest(work.name, entries(), error, work.accuracy)


def contests(data: Path | None, quick: bool, ndim: int) -> Iterator[timing.Contest]:
    """Every solver on every picture, or on every series."""
    chosen = (work for work in workloads() if work.b.ndim == ndim)
    return (_contest(work, quick) for work in itertools.islice(chosen, 1 if quick else None))
