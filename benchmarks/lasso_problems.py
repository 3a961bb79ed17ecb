"""The lasso workloads, and the duality gap in NumPy that every solver's answer is judged by."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.signal
import scipy.sparse
from sklearn.datasets import load_digits, load_sample_image

import jaxcomp as jc


@dataclasses.dataclass(frozen=True)
class Workload:
    """One problem, a batch of them (leading axes on `b`, and perhaps on `A`), or a path.

    Attributes:
        kind: "single", "batch", "path" or "sparse".
        lam: the weight, or for a path the weights in decreasing order.
        x0: a warm start for each member of a batch, if there is one.
    """

    kind: str
    A: Any
    b: np.ndarray
    lam: Any
    x0: np.ndarray | None = None

    def astype(self, dtype: str) -> "Workload":
        """The same workload with its data rounded to `dtype`."""
        return dataclasses.replace(self, A=self.A.astype(dtype), b=self.b.astype(dtype))

    def relative_gap(self, x: Any) -> float:
        """The worst gap over ½‖b‖², in float64, from the residual scaled to be feasible."""
        A, b, x = self.A.astype(float), self.b.astype(float), np.asarray(x, float)
        x = x[: len(b)] if self.kind == "batch" else x  # A sharded batch may be padded.
        if A.ndim == 3:
            r = b - np.einsum("kij,kj->ki", A, x)
            c = np.einsum("kij,ki->kj", A, r)
        else:
            r = b - (A @ x.T).T
            c = (A.T @ r.T).T
        u = r * (self.lam / np.maximum(abs(c).max(-1), self.lam))[..., None]
        primal = (r * r).sum(-1) / 2 + self.lam * abs(x).sum(-1)
        dual = (b * u).sum(-1) - (u * u).sum(-1) / 2
        scale = (b * b).sum(-1) / 2
        return float(np.max((primal - dual) / np.where(scale > 0, scale, 1)))


def paper(support: int, m: int = 1000, n: int = 4000) -> Workload:
    """The paper's Problem 1. Its columns are shuffled, since it lists the support first."""
    with jax.enable_x64():
        problem = jc.problems.sparse_least_squares(jax.random.key(0), n=n, m=m, support=support)
    order = np.random.default_rng(0).permutation(n)
    A = np.ascontiguousarray(np.asarray(problem.A)[:, order])
    return Workload("single", A, np.asarray(problem.b), 1.0)


def real_data(file: Path, fraction: float = 0.01) -> Workload:
    """The arrays X and y of an .npz file, centred."""
    with np.load(file) as data:
        X, y = data["X"], data["y"]
    return _at_fraction(np.ascontiguousarray(X - X.mean(0)), y - y.mean(), fraction)


def correlated(m: int, n: int, correlation: float, support: int) -> Workload:
    """Neighbouring columns correlate; the noise is a third of the signal; lam is lam_max/100."""
    rng = np.random.default_rng(0)
    innovation = [np.sqrt(1 - correlation**2)]
    A = scipy.signal.lfilter(innovation, [1, -correlation], rng.normal(size=(m, n)), axis=1)
    signal = A @ _codes(rng, 1, n, support)[0]
    return _at_fraction(A, signal + rng.normal(size=m) * signal.std() / 3, 0.01)


def sparse(m: int, n: int, density: float) -> Workload:
    """Gaussian entries in random places; 1% of the columns matter; lam is lam_max/100."""
    rng = np.random.default_rng(0)
    A = scipy.sparse.random(m, n, density, "csc", rng=rng, data_rvs=rng.standard_normal)
    signal = A @ _codes(rng, 1, n, n // 100)[0]
    b = signal + rng.normal(size=m) * signal.std() / 10
    return dataclasses.replace(_at_fraction(A, b, 0.01), kind="sparse")


def image(side: int, atoms: int) -> Workload:
    """A patch of one photograph from patches of another, at lam_max/50."""
    return _at_fraction(_patch_dictionary(side, atoms), _patches("china.jpg", side, 1)[0], 0.02)


def patches(count: int) -> Workload:
    """8×8 patches of one photograph, from 256 patches of another."""
    return Workload("batch", _patch_dictionary(8, 256), _patches("china.jpg", 8, count), 0.05)


def digits() -> Workload:
    """1,297 of scikit-learn's handwritten digits from the other 500, all of norm one."""
    images = load_digits().data
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    return Workload("batch", np.ascontiguousarray(images[:500].T), images[500:], 0.02)


def bumps(count: int) -> Workload:
    """Four spikes blurred by a Gaussian of width 0.03, sampled at 64 points of [0, 1]."""
    rng = np.random.default_rng(0)
    A = np.exp(
        -((np.subtract.outer(np.linspace(0, 1, 64), np.linspace(0, 1, 256)) / 0.03) ** 2) / 2
    )
    A /= np.linalg.norm(A, axis=0)
    signals = _codes(rng, count, 256, 4) @ A.T
    return Workload("batch", A, signals + 0.01 * rng.normal(size=(count, 64)), 0.05)


def gaussian_batch(m: int, n: int, count: int, atoms: int, shared: bool = True) -> Workload:
    """Unit Gaussian columns, Gaussian coefficients, noise 0.01 and lam = 0.05."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n) if shared else (count, m, n))
    A /= np.linalg.norm(A, axis=-2, keepdims=True)
    codes = _codes(rng, count, n, atoms)
    signals = codes @ A.T if shared else np.einsum("kij,kj->ki", A, codes)
    return Workload("batch", A, signals + 0.01 * rng.normal(size=(count, m)), 0.05)


def path(workload: Workload, points: int = 100) -> Workload:
    """The same data, from lam_max down to a hundredth of it."""
    lams = abs(workload.b @ workload.A).max() * np.geomspace(1, 0.01, points)
    return dataclasses.replace(workload, kind="path", lam=lams)


def after_a_step(batch: Workload, warm: bool) -> Workload:
    """As in training: the dictionary has moved by 0.1%. If `warm`, the old codes are the start."""
    noise = np.random.default_rng(1).normal(size=batch.A.shape)
    moved = batch.A + 1e-3 * noise * np.linalg.norm(batch.A) / np.linalg.norm(noise)
    if not warm:
        return dataclasses.replace(batch, A=moved)
    codes = jax.vmap(lambda b: jc.lasso(batch.A, b, batch.lam).x)(batch.b)
    return dataclasses.replace(batch, A=moved, x0=np.asarray(codes, np.float32))


def catalogue(data: Path | None, quick: bool = False) -> dict[str, Callable[[], Workload]]:
    """Every workload by name. Those on riboflavin need the folder `data`."""
    if quick:
        return {
            "S1 (small)": lambda: paper(10, 100, 400),
            "B2 (small)": lambda: gaussian_batch(64, 256, 64, 8),
        }
    workloads: dict[str, Callable[[], Workload]] = {
        "S1": lambda: paper(100),
        "S2": lambda: paper(500),
        "S3": lambda: real_data(riboflavin),
        "small": lambda: paper(10, 100, 400),
        "correlated": lambda: correlated(500, 5000, 0.9, 100),
        "tall": lambda: correlated(10_000, 500, 0.5, 50),
        "image": lambda: image(32, 4000),
        "B1": lambda: gaussian_batch(256, 1024, 512, 32),
        "B2": lambda: gaussian_batch(64, 256, 4096, 8),
        "B3": lambda: gaussian_batch(64, 128, 512, 10, shared=False),
        "patches": lambda: patches(4096),
        "digits": digits,
        "bumps": lambda: bumps(4096),
        "S1 path": lambda: path(paper(100)),
        "S3 path": lambda: path(real_data(riboflavin)),
        "sparse": lambda: sparse(20_000, 50_000, 0.001),
    }
    riboflavin = (data or Path()) / "riboflavin.npz"
    return {name: make for name, make in workloads.items() if data or not name.startswith("S3")}


def _at_fraction(A: Any, b: np.ndarray, fraction: float) -> Workload:
    return Workload("single", A, b, fraction * float(abs(A.T @ b).max()))


def _codes(rng: np.random.Generator, count: int, n: int, atoms: int) -> np.ndarray:
    codes = np.zeros((count, n))
    codes[:, :atoms] = rng.normal(size=(count, atoms))
    return rng.permuted(codes, axis=1)


def _patches(photograph: str, side: int, count: int) -> np.ndarray:
    """Random grey patches, one to a row, each less its mean."""
    grey = load_sample_image(photograph).mean(axis=2) / 255
    windows = np.lib.stride_tricks.sliding_window_view(grey, (side, side))
    rows, columns = np.random.default_rng(0).integers(windows.shape[:2], size=(count, 2)).T
    flat = windows[rows, columns].reshape(count, -1)
    return flat - flat.mean(axis=1, keepdims=True)


def _patch_dictionary(side: int, atoms: int) -> np.ndarray:
    columns = _patches("flower.jpg", side, atoms).T
    return np.ascontiguousarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-9))
