"""Problems and independent references that several test files share."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

import jaxcomp as jc

# The methods for strongly convex f need a bound on its parameter; `mu` says what is safe.
METHOD_NAMES = [
    "PrimalGradient",
    "DualGradient",
    "Accelerated",
    "StronglyConvex",
    "Restarted",
    "Regularized",
    "AdaptiveConvexity",
    "Fista",
    "Panoc",
    "ProxNewton",
]


def make_method(name, mu=0.1, **options):
    """A method for an f whose convexity parameter is at least `mu`."""
    if name == "Restarted":
        return jc.Restarted(period=30, **options)
    if name in ("StronglyConvex", "Regularized"):
        return getattr(jc, name)(mu, **options)
    return getattr(jc, name)(**options)


def by_precision(dtype, single, double):
    return single if np.finfo(dtype).bits == 32 else double


def status_of(solution):
    return jc.Status(int(solution.status))


def least_squares(x, A, b):
    return jnp.sum(abs(A @ x - b) ** 2) / 2


@functools.cache
def regression(m=30, n=12, seed=0):
    """Gaussian A with columns of norm about one, and b from a sparse x plus noise."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    x = np.where(rng.permutation(n) < max(min(m, n) // 4, 1), rng.normal(size=n) + 2, 0)
    return A, A @ (x * rng.choice([-1, 1], n)) + 0.05 * rng.normal(size=m)


def reference_lasso(A, b, lam, l2=0.0, positive=False):
    """scikit-learn's coordinate descent, run to the limit of float64."""
    A, b = np.asarray(A, float), np.asarray(b, float)
    model = ElasticNet(
        (lam + l2) / len(b),
        l1_ratio=lam / (lam + l2),
        fit_intercept=False,
        positive=positive,
        tol=1e-15,
        max_iter=200_000,
    )
    return model.fit(A, b).coef_


def _in_double(array):
    return np.asarray(array, complex if np.iscomplexobj(array) else float)


def objective(A, b, lam, x, l2=0.0):
    A, b, x = map(_in_double, (A, b, x))
    penalty = np.sum(np.where(x == 0, 0, lam) * abs(x)) + l2 / 2 * np.sum(abs(x) ** 2)
    return np.sum(abs(A @ x - b) ** 2) / 2 + penalty


def assert_certified(solution, A, b, lam, l2=0.0, positive=False, tol=None):
    """The solution converged, and NumPy confirms its value, its dual point and its gap."""
    assert status_of(solution) == jc.Status.CONVERGED
    eps = np.finfo(solution.value.dtype).eps
    tol = by_precision(solution.value.dtype, 1e-5, 1e-8) if tol is None else tol
    A, b, x, u = map(_in_double, (A, b, solution.x, solution.dual))
    scale, norms = np.sum(abs(b) ** 2) / 2, np.linalg.norm(A, axis=0)
    rounding = 16 * eps * (np.linalg.norm(b) + np.linalg.norm(norms * x))
    slack = rounding * (np.linalg.norm(b) + np.sum(norms * abs(x)))

    c = A.conj().T @ u
    excess = np.maximum((c if positive else abs(c)) - lam, 0)
    bound = np.vdot(b, u).real - np.vdot(u, u).real / 2
    if l2 > 0:
        bound -= np.sum(np.maximum(excess - rounding * norms, 0) ** 2) / (2 * l2)
    else:
        assert np.all(excess <= rounding * norms)
    assert not positive or np.all(x >= 0)
    value = objective(A, b, lam, x, l2)
    assert abs(float(solution.value) - value) <= slack
    assert abs(float(solution.gap) - (value - bound)) <= slack
    assert 0 <= solution.gap <= tol * scale * (1 + 8 * eps)


@contextlib.contextmanager
def counting_compilations():
    """Yields a list that gains an entry for each program that XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def hard_problem(seed, m, n):
    """float32 A, b and lam, drawn to be hard.

    Columns correlate by up to 0.9999, all with each other or with their neighbours. They may have
    means of 100 times their spread, and scales of 1e±3 each and together. b may be pure noise, and
    lam goes down to 1e-5·lam_max.
    """
    rng = np.random.default_rng(seed)
    correlation, with_all = rng.choice([0, 0.9, 0.99, 0.999, 0.9999]), rng.integers(2)
    A = rng.normal(size=(m, n))
    if with_all:
        A = np.sqrt(correlation) * rng.normal(size=(m, 1)) + np.sqrt(1 - correlation) * A
    else:
        for j in range(1, n):
            A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    A = A + rng.choice([0, 0, 3, 100]) * rng.normal(size=n)
    A = A * 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, n)) * 10 ** rng.uniform(-3, 3)
    b = A[:, rng.choice(n, 5)] @ rng.normal(size=5)
    if rng.random() < 0.7:
        b = b + rng.choice([0, 0.01, 1]) * b.std() * rng.normal(size=m)
    else:
        b = rng.normal(size=m)
    A, b = A.astype(np.float32), b.astype(np.float32)
    return A, b, np.float32(abs(b.astype(float) @ A).max() * 10 ** rng.uniform(-5, -0.5))


def on_platforms(*names, quick=("cpu",)):
    """Run a module's tests on these sides of the `platform` fixture, most as slow tests."""
    sides = [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]
    return [
        pytest.mark.usefixtures("platform"),
        pytest.mark.parametrize("platform", sides, indirect=True, scope="module"),
    ]
