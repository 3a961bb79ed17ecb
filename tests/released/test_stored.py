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
from tests.released import program, program_v2
from tests.released.program import ZERO, A, D, b, close, exact, optimum

# scikit-learn warns of every estimator that another of its versions pickled.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

HERE = Path(__file__).parent
FORMATS = sorted(file.parent.name for file in HERE.glob("v*/values.json"))
# By names such as "v1/penalty/l1".
RECORDS = {
    f"{version}/{name}": record
    for version in FORMATS
    for name, record in json.loads((HERE / version / "values.json").read_text()).items()
}
every_format = pytest.mark.parametrize("version", FORMATS)


def names(*kinds):
    return [name for name in RECORDS if name.split("/")[1] in kinds]


def short(name):
    return name.split("/")[2]


@pytest.fixture
def load(monkeypatch):
    """Unpickles by name, with the user's own module under the name that it had."""
    monkeypatch.setitem(sys.modules, "program", program)

    def load(name):
        version, _, member = name.partition("/")
        with zipfile.ZipFile(HERE / version / "pickles.zip") as archive:
            return pickle.loads(archive.read(member))

    return load


@pytest.fixture(scope="module")
def penalties():
    return program.penalties() | program_v2.penalties()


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
    elif "tuple" in record or "list" in record:
        for item, expected in zip(value, record[type(value).__name__], strict=True):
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
    penalty, ((fresh, *_), *expected) = load(name), penalties[short(name)]
    assert type(penalty) is type(fresh)
    assert penalty.convexity == float(RECORDS[name]["convexity"])
    assert penalty.separable == RECORDS[name]["separable"]
    program.check_penalty(penalty, *expected)
    # `jit` rebuilds its arguments, which could mend a record that unpickled with a part missing.
    assert vars(penalty).keys() >= vars(fresh).keys()


@pytest.mark.parametrize("name", names("composed"))
def test_a_composed_penalty_gives_the_right_value(load, name):
    penalty, (fresh, x, value) = load(name), program_v2.compositions()[short(name)]
    assert type(penalty) is type(fresh) and vars(penalty).keys() >= vars(fresh).keys()
    assert penalty.convexity == RECORDS[name]["convexity"] and penalty.is_valid()
    close(penalty.value(x), value, 1e-12)


@pytest.mark.slow
def test_a_sum_solves_from_a_stored_solution(load):
    start, penalties = load("v2/solution/sum"), load("v2/sum/bounded")
    options = {"args": (A, b), "multipliers": start.multipliers}
    program_v2.check_bounded(jc.minimize(program.f, start.x, penalties, **options))


def test_a_loss_of_the_user_gives_the_right_value(load):
    close(load("v2/loss/pointwise")(exact(), A, b), np.mean((A @ exact() - b) ** 2) / 2)


@pytest.mark.parametrize("name", names("method"))
def test_a_method_has_the_structure_of_a_new_one(load, name):
    """So it has any field that was added since, without the cost of compiling a solve."""
    method = load(name)
    fresh = type(method)(**RECORDS[name]["fields"])
    assert jax.tree.flatten(method) == jax.tree.flatten(fresh)


@pytest.mark.parametrize(
    "name",
    # Both formats of a method share its compilation.
    [pytest.param(n, marks=() if "Fista" in n else pytest.mark.slow) for n in names("method")],
)
def test_a_method_solves(load, name):
    sol = jc.minimize(program.f, ZERO, jc.prox.l1(1.0), args=(A, b), method=load(name), tol=1e-4)
    assert sol.converged
    close(sol.x, exact(), 2e-3)


@jax.jit
def solution_and_slope(operator, solver):
    def solve(lam):
        return jc.lasso(operator, b, lam, tol=1e-12, linear_solver=solver).x

    return jax.jvp(solve, (1.0,), (1.0,))


@every_format
def test_an_operator_and_a_linear_solver_give_a_solution_and_its_derivative(load, version):
    x, slope = solution_and_slope(*(load(f"{version}/other/{n}") for n in ("operator", "solver")))
    close(x, exact(), 1e-5)
    close(slope, -np.sign(exact()) / D**2)


@every_format
def test_a_generated_problem_holds_its_solution(load, version):
    program.check_generated(load(f"{version}/other/problem"))


@pytest.mark.parametrize("name", names("estimator"))
def test_an_estimator_has_every_field_and_predicts(load, name):
    model = load(name)
    assert_matches(model, RECORDS[name])
    assert repr(clone(model)) == repr(model)
    for call, record in RECORDS[name.replace("estimator", "predictions")].items():
        expected = array(record)
        compare = close if expected.dtype.kind == "f" else np.testing.assert_array_equal
        for form in (np.asarray, scipy.sparse.csr_array):
            compare(getattr(model, call)(form(A[:, : model.n_features_in_])), expected)


@pytest.mark.parametrize("name", program_v2.estimators())
def test_an_estimator_holds_the_right_fit(load, name):
    program_v2.check_estimator(load(f"v2/estimator/{name}"), *program_v2.estimators()[name][3:])


@pytest.mark.slow
@every_format
def test_an_estimator_fits_again(load, version):
    model = load(f"{version}/estimator/Lasso")
    close(model.coef_, exact())
    close(model.fit(A, -2 * b).coef_, exact(b=-2 * b))


def run_export(name):
    """The solution, which has the recorded layout, and the arguments."""
    data = lzma.decompress((HERE / f"{name.replace('/solution', '')}.export.xz").read_bytes())
    arguments = [*map(array, RECORDS[name.replace("solution", "arguments")]["tuple"])]
    with jax.default_device(jax.devices("cpu")[0]):  # It was exported for no other.
        sol = jax.export.deserialize(bytearray(data)).call(*arguments)

    # Another compiler rounds differently, which may change the iterations but not the layout.
    def filled(value, expected):
        assert np.isfinite(value).any() == np.isfinite(expected).any()

    assert_matches(sol, RECORDS[name], filled)
    assert_matches(jax.tree.map(lambda leaf: leaf, sol), RECORDS[name], filled)
    assert np.all(sol.converged) and "CONVERGED" in repr(sol)
    return sol, arguments


def test_an_export_of_a_lasso_has_its_intercept():
    sol, _ = run_export("v2/solution/intercept")
    close(sol.x, exact(), 1e-3)
    close(sol.intercept, 0.25 - exact().sum(), 1e-3)  # Its columns are those of A, plus one.
    close([sol.value, sol.gap], [optimum(b=b - 0.25), 0], 1e-3)


def test_an_export_of_glm_runs():
    sol, _ = run_export("v2/solution/glm")
    value = np.log(4 / 3) + np.log(3) / 4
    close(sol.x, [np.log(3)], 1e-3)
    close(sol.dual, [-0.125, 0.125], 1e-3)
    close([sol.value, sol.history.value[sol.num_steps - 1]], [value, value])
    close([sol.intercept, sol.gap], [0, 0], 1e-3)


def test_an_export_of_a_glm_path_runs():
    sol, (*_, scales) = run_export("v2/solution/glm_path")
    slopes, intercepts = zip(*map(program_v2.poisson_fit, scales), strict=True)
    close(sol.x, slopes, 1e-3)
    close(sol.intercept, intercepts, 1e-3)
    close(sol.scales, scales)


def test_an_export_of_a_sum_has_its_multipliers():
    program_v2.check_bounded(run_export("v2/solution/sum")[0])


@every_format
@pytest.mark.parametrize("kind", ["minimize", "lasso", "averaged", "batch", "path"])
def test_an_export_of_least_squares_runs(version, kind):
    sol, (A, b, lam) = run_export(f"{version}/solution/{kind}")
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
    if kind == "minimize":
        close(sol.aux["fitted"], A @ exact())
        assert sol.info["restarts"] == sol.num_steps // 5
    if kind == "averaged":
        close(sol.averaged_dual, b - A @ exact(), 1e-3)
        close(sol.infeasibility, 0, 1e-3)
    if kind == "path":
        close(sol.lams, lam)
