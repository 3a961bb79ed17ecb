"""Fista's momentum, restart and growing step."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc


def quadratic(x, curvatures):
    return jnp.sum(curvatures * (x - 1) ** 2) / 2


@jax.jit
def unroll(method, problem):
    def trial(state, _):
        return (method.step(problem, state),) * 2

    return jax.lax.scan(trial, method.init(problem, np.zeros(8)), length=1000)[1]


def run(curvatures, lam, **options):
    problem = jc.Problem(quadratic, jc.prox.l1(lam), args=(curvatures,))
    return jax.device_get(unroll(jc.Fista(**options), problem))


def test_with_a_fixed_step_it_is_beck_and_teboulles_method():
    curvatures = np.geomspace(1e-3, 0.9, 8)
    states = run(curvatures, 1e-3, L0=1.0, gamma_d=1.0)
    x, y, t = np.zeros(8), np.zeros(8), (1 + 5**0.5) / 2
    for found in states.x[:12]:
        previous, x = x, np.maximum(y - curvatures * (y - 1) - 1e-3, 0)
        last, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
        y = x + (last - 1) / t * (x - previous)
        np.testing.assert_allclose(found, x, atol=1e-14)


def test_restart_gives_a_linear_rate_in_the_root_of_the_condition_number():
    states = run(np.geomspace(1e-3, 1, 8), 0.0, L0=1.0)
    assert (states.t[states.accepted] == 1).any()
    np.testing.assert_allclose(states.x[-1], 1, atol=1e-9)


def test_the_step_regrows_after_a_first_estimate_far_too_large():
    assert run(np.linspace(0.5, 1, 8), 0.0, L0=1e9).L[100] < 10


def test_momentum_that_leaves_the_domain_is_dropped_at_once():
    # The logarithm of a negative number is NaN while its derivative is not.
    problem = jc.Problem(lambda x: jnp.sum(x - jnp.log(x)), jc.prox.box(0.1, 2.0))
    method = jc.Fista(L0=0.1)
    state = jax.jit(method.init)(problem, np.array([0.5]))
    # This puts y near −0.2, from where the prox brings T back inside.
    state = jax.jit(method.step)(problem, state.replace(previous=np.array([1.2]), t=50.0))
    assert not state.accepted and state.t == 1
    np.testing.assert_array_equal(state.x, [0.5])


def test_counts_are_true():
    calls = []

    @jax.custom_vjp
    def watched(x):
        return x

    def forward(x):
        jax.debug.callback(lambda: calls.append("f"))
        return x, None

    def backward(_, cotangent):
        jax.debug.callback(lambda: calls.append("grad"))
        return (cotangent,)

    watched.defvjp(forward, backward)
    problem = jc.Problem(lambda x: quadratic(watched(x), np.geomspace(0.1, 1, 8)) + 1)
    counts = jax.device_get(unroll(jc.Fista(), problem).counts)
    jax.effects_barrier()
    assert (counts.f[-1], counts.grad[-1]) == (calls.count("f"), calls.count("grad"))
    # The second gradient of a trial is taken only once rounding hides the change in f.
    assert counts.grad[9] == 12 and counts.grad[-1] > 1002
