"""What the plots draw, and that the optional modules load only on demand."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture(scope="module")
def batch():
    """An easy problem, one that runs out of steps, and one that starts at its solution."""

    def solve(curvature):
        def f(x):
            return jnp.sum(curvature * (x - 1) ** 2) - 5

        return jc.minimize(f, np.zeros(2), method=jc.PrimalGradient(), max_steps=60, history=True)

    return jax.tree.map(np.asarray, jax.vmap(solve)(np.array([[1, 2], [1, 1e3], [0, 0]])))


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def make_path(x, lams, status=0):
    fields = dict.fromkeys(jc.LassoPath.__dataclass_fields__)
    status = np.broadcast_to(status, len(x))
    return jc.LassoPath(**fields | {"x": np.array(x), "lams": np.array(lams), "status": status})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_are_the_histories(batch, ax):
    easy, hard = member(batch, 0), member(batch, 1)
    assert jc.plot.convergence({"easy": easy, "hard": hard}, ax=ax) is ax
    assert legend(ax) == ["easy", "hard (MAX_STEPS)"] and ax.get_yscale() == "log"
    assert [line.get_marker() for line in ax.lines] == [".", "x"]
    assert_array_equal(ax.lines[0].get_xdata(), np.arange(easy.num_steps) + 1)
    assert_array_equal(ax.lines[1].get_ydata(), hard.history.residual)


def test_a_batch_against_oracle_calls(batch, ax):
    jc.plot.convergence(batch, x="grad", y="value", optimal_value=np.full(3, -5.0), ax=ax)
    assert legend(ax) == ["(2 CONVERGED, 1 MAX_STEPS)"] and ax.get_yscale() == "log"
    assert [len(line.get_xdata()) for line in ax.lines] == [batch.num_steps[0], 60, 0]
    assert len({line.get_color() for line in ax.lines}) == 1
    assert_array_equal(ax.lines[1].get_xdata(), batch.history.counts.grad[1])
    assert_allclose(ax.lines[1].get_ydata(), batch.history.value[1] + 5)


def test_negative_values_stay_visible_on_a_new_figure(batch):
    ax = jc.plot.convergence(member(batch, 0), y="value")
    pyplot.close(ax.figure)
    assert ax.get_ylim()[0] < -5 and ax.get_legend() is None


def test_path(ax):
    x = [[0, 0, 0], [1, 0, -2], [2, 0, -3]]
    jc.plot.path(make_path(x, [4, 2, 1], [0, 0, jc.Status.STALLED]), names="abc", ax=ax)
    assert legend(ax) == ["c", "a", "not converged"]
    assert ax.get_xscale() == "log" and ax.xaxis_inverted()
    assert_array_equal(ax.lines[1].get_xydata(), [[1, -3], [2, -2], [4, 0]])
    assert_array_equal(ax.lines[-1].get_xdata(), [1, 1])


def test_path_to_zero_with_many_complex_coefficients(ax):
    jc.plot.path(make_path([np.zeros(30), 1j * np.arange(30)], [1, 0]), names=range(30), ax=ax)
    assert legend(ax) == list(map(str, range(29, 19, -1))) and len(ax.lines) == 1 + 29
    assert ax.get_xscale() == "symlog" and ax.lines[1].get_ydata()[0] == 29
    assert ax.get_xlim() == (1, 0)


def test_path_with_a_weight_for_each_column(ax):
    jc.plot.path(make_path([[0, 0], [1, 0]], [[2, np.inf], [1, np.inf]]), ax=ax)
    assert_array_equal(ax.lines[1].get_xydata(), [[0, 0], [1, 1]])


@pytest.mark.parametrize(
    "message, call",
    [
        ("history=True", lambda s: jc.plot.convergence(s.replace(history=None))),
        ("x must", lambda s: jc.plot.convergence(s, x="time")),
        ("y must", lambda s: jc.plot.convergence(s, y="gap")),
        ("optimal_value", lambda s: jc.plot.convergence(s, optimal_value=0.0)),
        ("optimal_value", lambda s: jc.plot.convergence(s, y="value", optimal_value=[0, 0])),
        ("solutions must", lambda s: jc.plot.convergence([s])),
        ("empty", lambda s: jc.plot.convergence({})),
        ("traced", jax.jit(jc.plot.convergence)),
        ("lasso_path", jc.plot.path),
        ("names", lambda s: jc.plot.path(make_path([[1, 2]], [1]), names=["a"])),
        ("batch", lambda s: jc.plot.path(make_path([[[1, 2]]], [[1]]))),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(message, call, batch):
    before = pyplot.get_fignums()
    with pytest.raises((ValueError, TypeError), match=message):
        call(batch)
    assert pyplot.get_fignums() == before


WITHOUT_EXTRAS = """
import sys
import jaxcomp as jc

assert not {"sklearn", "matplotlib", "tqdm"} & sys.modules.keys()
assert jc.losses.logistic and jc.optax.proximal and not hasattr(jc, "torch")
sys.modules.update(sklearn=None, matplotlib=None)
for name in ("sklearn", "plot"):
    try:
        getattr(jc, name)
    except ImportError as error:
        print(error)
"""


def test_optional_modules_load_on_demand():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_EXTRAS], text=True)
    assert "extra `sklearn`" in output and "extra `plot`" in output


def test_a_glm_path_is_drawn_against_its_scales(ax):
    fields = dict.fromkeys(jc.GLMPath.__dataclass_fields__)
    fields |= {"x": np.array([[0.0], [3.0]]), "scales": np.array([2, 1]), "status": np.zeros(2)}
    jc.plot.path(jc.GLMPath(**fields), ax=ax)
    assert ax.get_xlabel() == "scale" and ax.lines[-1].get_xydata().tolist() == [[1, 3], [2, 0]]


def test_cross_validation_marks_its_choices_and_its_failures(ax):
    fields = dict.fromkeys(jc.GLMPath.__dataclass_fields__)
    path = jc.GLMPath(**fields | {"x": np.tril(np.ones((3, 4))), "scales": np.array([4, 2, 1])})
    deviance, status = np.array([9.0, 5.0, 4.5]), np.array([1, 0, 0])
    jc.plot.cv(jc.CrossValidation(path, deviance, np.ones(3), 2, 1, status, None), ax=ax)
    curve, failed, best, simplest = (line.get_xydata().tolist() for line in ax.lines)
    assert curve == [[1, 4.5], [2, 5], [4, 9]] and failed == [[4, 9]]
    assert (best[0][0], simplest[0][0]) == (1, 2)
    assert legend(ax) == ["not converged", "best: 3 of 4 features", "simplest: 2 of 4 features"]
