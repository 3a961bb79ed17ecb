"""What users stored with a release opens whole. If a test fails, mend the library, not the file."""

import json
import lzma
import pickle
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

import jaxcomp as jc
from tests.released import program
from tests.released.program import ZERO, A, D, b, close, exact, optimum

# scikit-learn warns of every estimator that another of its versions pickled.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FOLDER = Path(__file__).parent / "v1"
RECORDS = json.loads((FOLDER / "values.json").read_text())


def names(*kinds):
    return [name for name in RECORDS if name.split("/")[0] in kinds]


@pytest.fixture
def load(monkeypatch):
    """Unpickles by name, with the user's own module under the name that it had."""
    monkeypatch.setitem(sys.modules, "program", program)
    with zipfile.ZipFile(FOLDER / "pickles.zip") as archive:
        yield lambda name: pickle.loads(archive.read(name))


@pytest.fixture(scope="module")
def penalties():
    return program.penalties()


def array(record):
    return np.array(record["data"], record["dtype"])


def assert_matches(value, record, compare=np.testing.assert_array_equal):
    """`value` has everything in `record`, with the same types. It may have gained fields."""
    if not isinstance(record, dict):
        assert type(value) is type(record) and value == record
    elif "dtype" in record:
        expected = array(record)
        assert isinstance(value, jax.Array) == record["jax"]
        assert (value.dtype, value.shape) == (expected.dtype, expected.shape)
        compare(value, expected)
    elif "tuple" in record:
        assert type(value) is tuple
        for item, expected in zip(value, record["tuple"], strict=True):
            assert_matches(item, expected, compare)
    elif "dict" in record:
        assert value.keys() == record["dict"].keys()
        for key, expected in record["dict"].items():
            assert_matches(value[key], expected, compare)
    else:
        homes = jc, jc.problems, jc.sklearn, program
        home = next(home for home in homes if hasattr(home, record["type"]))
        assert type(value) is getattr(home, record["type"])
        for field, expected in record["fields"].items():
            assert_matches(getattr(value, field), expected, compare)


@pytest.mark.parametrize("name", names("solution", "method", "other"))
def test_a_pickle_has_every_field_and_is_a_pytree(load, name):
    value = load(name)
    assert_matches(value, RECORDS[name])
    assert_matches(jax.tree.map(lambda leaf: leaf, value), RECORDS[name])
    assert_matches(pickle.loads(pickle.dumps(value)), RECORDS[name])
    assert type(value).__name__ in repr(value)


@pytest.mark.parametrize("name", names("penalty"))
def test_a_penalty_gives_the_right_prox_and_value(load, penalties, name):
    penalty, ((fresh, *_), *expected) = load(name), penalties[name.split("/")[1]]
    assert type(penalty) is type(fresh)
    assert {key: getattr(penalty, key) for key in RECORDS[name]} == RECORDS[name]
    program.check_penalty(penalty, *expected)
    # `jit` rebuilds its arguments, which could mend a record that unpickled with a part missing.
    assert vars(penalty).keys() >= vars(fresh).keys()


@pytest.mark.parametrize("name", names("method"))
def test_a_method_has_the_structure_of_a_new_one(load, name):
    """So it has any field that was added since, without the cost of compiling a solve."""
    method = load(name)
    fresh = type(method)(**RECORDS[name]["fields"])
    assert jax.tree.flatten(method) == jax.tree.flatten(fresh)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if "Fista" in n else pytest.mark.slow) for n in names("method")],
)
def test_a_method_solves(load, name):
    sol = jc.minimize(program.f, ZERO, jc.prox.l1(1.0), args=(A, b), method=load(name), tol=1e-4)
    assert sol.converged
    close(sol.x, exact(), 2e-3)


def test_an_operator_and_a_linear_solver_give_a_solution_and_its_derivative(load):
    operator, solver = load("other/operator"), load("other/solver")

    def solve(lam):
        return jc.lasso(operator, b, lam, tol=1e-12, linear_solver=solver).x

    x, slope = jax.jit(lambda lam: jax.jvp(solve, (lam,), (1.0,)))(1.0)
    close(x, exact(), 1e-5)
    close(slope, -np.sign(exact()) / D**2)


def test_a_generated_problem_holds_its_solution(load):
    program.check_generated(load("other/problem"))


@pytest.mark.parametrize("name", names("estimator"))
def test_an_estimator_has_every_field_and_predicts(load, name):
    model = load(name)
    assert_matches(model, RECORDS[name])
    assert repr(clone(model)) == repr(model)
    for call, record in RECORDS[name.replace("estimator", "predictions")].items():
        expected = array(record)
        compare = close if expected.dtype.kind == "f" else np.testing.assert_array_equal
        for X in (A, scipy.sparse.csr_array(A)):
            compare(getattr(model, call)(X), expected)


@pytest.mark.slow
def test_an_estimator_fits_again(load):
    model = load("estimator/Lasso")
    close(model.coef_, exact())
    close(model.fit(A, -2 * b).coef_, exact(b=-2 * b))


@pytest.mark.parametrize("name", names("solution"))
def test_an_export_runs(name):
    short = name.split("/")[1]
    data = lzma.decompress((FOLDER / f"{short}.export.xz").read_bytes())
    A, b, lam = map(array, RECORDS[f"arguments/{short}"]["tuple"])
    sol = jax.export.deserialize(bytearray(data)).call(A, b, lam)

    # Another compiler rounds differently, which may change the iterations but not the layout.
    def filled(value, expected):
        assert np.isfinite(value).any() == np.isfinite(expected).any()

    assert_matches(sol, RECORDS[name], filled)
    assert_matches(jax.tree.map(lambda leaf: leaf, sol), RECORDS[name], filled)
    assert np.all(sol.converged) and "CONVERGED" in repr(sol)

    lams, signals = np.broadcast_to(lam, sol.value.shape), np.broadcast_to(b, (*sol.value.shape, 4))
    for index in np.ndindex(sol.value.shape):
        one = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], sol)
        weight, signal = lams[index], signals[index]
        x, value = exact(weight, b=signal), optimum(weight, signal)
        close(one.x, x, 1e-3)
        close([one.value, one.residual], [value, 0], 1e-3)
        assert min(one.num_steps, one.counts.f, one.counts.grad) > 0
        if isinstance(one, jc.LassoSolution):
            close(one.dual, signal - A @ x, 1e-3)
            close(one.gap, 0, 1e-3)
        if one.history is not None:
            history, last = one.history, one.num_steps - 1
            close([history.value[last], history.residual[last]], [value, 0])
            assert np.isnan(history.value[last + 1 :]).all()
            assert 0 < history.counts.grad[last] <= one.counts.grad
    if short == "minimize":
        close(sol.aux["fitted"], A @ exact())
        assert sol.info["restarts"] == sol.num_steps // 5
    if short == "averaged":
        close(sol.averaged_dual, b - A @ exact(), 1e-3)
        close(sol.infeasibility, 0, 1e-3)
    if short == "path":
        close(sol.lams, lam)
