"""Random composite problems with known constants, and their mathematics again in NumPy."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxcomp as jc

SEEDS = range(6)
N = 12
PASSES = 600


def smooth(x, A, b, C, ripple):
    """Least squares, a logistic term, and ripples that can make it nonconvex."""
    square = jnp.sum((A @ x - b) ** 2) / 2
    return square + jnp.sum(jax.nn.softplus(C @ x)) + ripple * jnp.sum(jnp.cos(3 * x))


@dataclasses.dataclass(frozen=True)
class Instance:
    """f = `smooth`, Ψ = l1·‖x‖₁ + (l2/2)·‖x‖² on the box |x| ≤ bound, and B = diag(d)."""

    A: np.ndarray
    b: np.ndarray
    C: np.ndarray
    ripple: float
    l1: float
    l2: float
    bound: float
    d: np.ndarray
    x0: np.ndarray

    @property
    def problem(self):
        net, box = jc.prox.elastic_net(self.l1, self.l2), jc.prox.box(-self.bound, self.bound)
        args = (self.A, self.b, self.C, self.ripple)
        return jc.Problem(smooth, jc.prox.constrained(net, box), args=args, metric=self.d)

    def _curvatures(self, hessian):
        return np.linalg.eigvalsh(hessian / np.sqrt(np.outer(self.d, self.d)))

    @functools.cached_property
    def L_f(self):
        hessian = self.A.T @ self.A + self.C.T @ self.C / 4 + 9 * self.ripple * np.eye(N)
        return self._curvatures(hessian)[-1]

    @property
    def mu_f(self):
        return self._curvatures(self.A.T @ self.A)[0]

    @property
    def mu_psi(self):
        return self.l2 / self.d.max()

    def f(self, x):
        square = np.sum((x @ self.A.T - self.b) ** 2, -1) / 2
        logistic = np.sum(np.logaddexp(0, x @ self.C.T), -1)
        return square + logistic + self.ripple * np.sum(np.cos(3 * x), -1)

    def grad(self, x):
        convex = (x @ self.A.T - self.b) @ self.A + expit(x @ self.C.T) @ self.C
        return convex - 3 * self.ripple * np.sin(3 * x)

    def psi(self, x):
        inside = np.all(abs(x) <= self.bound, -1)
        return np.where(inside, np.sum(self.l1 * abs(x) + self.l2 / 2 * x**2, -1), np.inf)

    def phi(self, x):
        return self.f(x) + self.psi(x)

    def norm(self, h):
        return np.sqrt(np.sum(self.d * h**2, -1))

    def dual_norm(self, s):
        return np.sqrt(np.sum(s**2 / self.d, -1))

    def descend(self, x, slope, length):
        """The minimiser of length·(⟨slope, ·⟩ + Ψ) + ½‖· − x‖²."""
        step = length / self.d
        v = x - step * slope
        shrunk = np.sign(v) * np.maximum(abs(v) - step * self.l1, 0) / (1 + step * self.l2)
        return np.clip(shrunk, -self.bound, self.bound)

    def steepest_slope(self, x, extra=0.0):
        """The least ‖s‖* over s in ∂φ(x) + extra, which is −min Dφ(x)[u] over unit u."""
        smooth_part = self.grad(x) + self.l2 * x + extra
        low = np.where(x <= -self.bound, -np.inf, np.where(x > 0, self.l1, -self.l1))
        high = np.where(x >= self.bound, np.inf, np.where(x < 0, -self.l1, self.l1))
        return self.dual_norm(np.clip(0, smooth_part + low, smooth_part + high))

    @functools.cached_property
    def solution(self):
        x = self.x0
        for _ in range(1000):
            for _ in range(100):
                x = self.descend(x, self.grad(x), 1.9 / self.L_f)
            if self.steepest_slope(x) < 1e-12:
                return x
        raise AssertionError("the reference solver did not converge")

    @property
    def minimum(self):
        return self.phi(self.solution)

    @property
    def radius(self):
        return self.norm(self.x0 - self.solution)


@functools.cache
def instance(seed, l2=0.0, ripple=0.0):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(N, N)))[0]
    A = np.geomspace(0.15, 3, N)[:, None] * rotation
    return Instance(
        A=A,
        b=A @ rng.normal(size=N),
        C=rng.normal(size=(2, N)) / 2,
        ripple=ripple,
        l1=rng.uniform(0.02, 0.1),
        l2=l2,
        bound=1.5,
        d=rng.uniform(0.5, 3, N),
        x0=rng.uniform(-1.5, 1.5, N),
    )


@functools.partial(jax.jit, static_argnames="passes")
def _unroll(method, problem, x0, passes):
    def advance(state, _):
        return method.step(problem, state), state

    return jax.lax.scan(advance, method.init(problem, x0), length=passes)[1]


def iterations(method, problem, x0, passes=PASSES):
    """The states after 0, 1, 2, … iterations, and the M_k that led from each to the next."""
    states = jax.tree.map(np.asarray, _unroll(method, problem, x0, passes))
    kept = np.flatnonzero(states.accepted)
    return jax.tree.map(lambda leaf: leaf[kept], states), states.L[kept[1:] - 1]


def first_run(states):
    """The number of iterations before the estimate function was first started afresh."""
    fresh = np.flatnonzero(states.estimate.A[1:] == 0)
    return fresh[0] if fresh.size else len(states.L) - 1


def assert_at_most(left, right, rounding=1e-12):
    assert np.size(left) > 0
    excess = np.max(left - right)
    assert excess <= rounding, f"exceeded by {excess}"
