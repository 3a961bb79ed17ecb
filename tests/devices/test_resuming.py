import io

import jax
import numpy as np
import pytest

import jaxcomp as jc
from tests.common import METHOD_NAMES, least_squares, make_method, regression


@pytest.mark.slow
@pytest.mark.parametrize("name", METHOD_NAMES)
def test_a_saved_state_goes_on_to_the_same_iterates(name):
    A, b = (array.astype(np.float32) for array in regression())
    problem, method = jc.Problem(least_squares, jc.prox.l1(0.1), args=(A, b)), make_method(name)
    run = jax.jit(
        lambda state, count: jax.lax.fori_loop(
            0, count, lambda _, s: method.step(problem, s), state
        )
    )
    first = jax.jit(method.init)(problem, np.zeros(12, np.float32))

    halfway, file = run(first, 7), io.BytesIO()
    np.savez(file, *jax.tree.leaves(halfway), allow_pickle=False)
    file.seek(0)
    restored = jax.tree.unflatten(jax.tree.structure(first), list(np.load(file).values()))

    resumed, straight = run(restored, 8), run(first, 15)
    assert resumed.value < halfway.value or name == "ProxNewton"  # which has finished by then
    jax.tree.map(np.testing.assert_array_equal, resumed, straight)
