"""The reported oracle counts against calls that are really counted."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp.core.driver import Options
from jaxcomp.linear_model.fit import by_method
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.operators.dense import Dense
from tests.paper.instances import instance

calls = collections.Counter()


def tick(name):
    jax.debug.callback(lambda: calls.update([name]))


@jax.custom_vjp
def counted(x):
    tick("f")
    return x


def _backward(_, cotangent):
    tick("grad")
    return (cotangent,)


counted.defvjp(lambda x: (counted(x), None), _backward)


def f(x, A, b):
    return jnp.sum((A @ counted(x) - b) ** 2) / 2


def clip(v, step):
    tick("prox")
    return jnp.clip(v, -1, 1)


def indicator(x):
    return jnp.where(jnp.all(abs(x) <= 1), 0.0, jnp.inf)


@pytest.mark.parametrize(
    "method",
    [
        jc.PrimalGradient(),
        jc.DualGradient(),
        jc.Accelerated(),
        jc.Restarted(20),
        jc.Regularized(0.1),
        jc.AdaptiveConvexity(),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_counts_are_true(method):
    p = instance(0)
    calls.clear()
    box = jc.prox.custom(indicator, clip)
    sol = jc.minimize(f, p.x0, box, args=(p.A, p.b), method=method, tol=1e-4)
    assert sol.converged and sol.num_steps > 20
    jax.effects_barrier()
    # Without forward mode, a Hessian product is a backward pass.
    counts = jax.tree.map(int, sol.counts)
    assert calls == {"f": counts.f, "grad": counts.grad + counts.hessian, "prox": counts.prox}


class Counted(Dense):
    def forward(self, x):
        return super().forward(counted(x))

    def adjoint(self, r):
        tick("grad")
        return super().adjoint(r)


@pytest.mark.parametrize(
    ("method", "stop"), [(jc.Accelerated(), "infeasibility"), (jc.Fista(), "gap")], ids=["ρ", "gap"]
)
def test_the_lasso_counts_every_product(method, stop):
    p = instance(0)
    calls.clear()
    penalty = BlockPenalty(0.01, 0.0, False, None, None)
    lasso = Quadratic(Counted(p.A), np.linalg.norm(p.A, axis=0), penalty, p.b)
    recipe, options = (
        by_method.MethodOptions(method, stop, None, False),
        Options.of(30, False, False),
    )
    sol, _ = jax.jit(by_method.solve)(lasso, p.x0, recipe, 0.0, 0.0, options, True)
    assert sol.num_steps == 30
    jax.effects_barrier()
    assert calls == {"f": sol.counts.f, "grad": sol.counts.grad}
