"""Write what a user of a release might have stored, and a record of that release's signatures.

Check the release out elsewhere, and from this repository's root run

    PYTHONPATH=CHECKOUT:. python tests/released/write.py CHECKOUT tests/released/v3

with the oldest JAX that the release supports. The folder must be new: stored files stand for those
that users hold, so they are never written again. v1 is from commit 1ae862c (0.1.0), and v2
from 74a4aa6 (0.2.0). First give the names that the release added a program, and enter them here.
"""

import inspect
import json
import lzma
import pickle
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import scipy.sparse
import sklearn

import jaxcomp as jc
from tests.released import program, program_v2

SOLUTION = "x value status converged residual num_steps counts aux history info"
LASSO = f"{SOLUTION} dual gap averaged_dual infeasibility intercept"
GLM = f"{SOLUTION} intercept dual gap"
FIELDS = {
    "Solution": SOLUTION,
    "LassoSolution": LASSO,
    "LassoPath": f"{LASSO} lams",
    "GLMSolution": GLM,
    "GLMPath": f"{GLM} scales",
    "CrossValidation": "path deviance standard_error best simplest status folds scales converged",
    "SumSolution": f"{SOLUTION} multipliers",
    "Counts": "f grad prox hessian",
    "History": "value residual lipschitz counts",
    "State": "x value residual rounding oracle L accepted counts",
    "GradientMapping": "T g subgradient S",
    "SparseLeastSquares": "A b x value",
    "LineSearchState": "done status objective value grad",
    "LinearOperator": "size args",
}
MEMBERS = {
    jc.Method: "init step info",
    jc.prox.Penalty: "value prox is_valid",
    jc.Problem: "evaluate smooth psi prox descend",
    jc.Counts: "plus",
    jc.State: "replace",
    sklearn.base.RegressorMixin: "fit predict",
    sklearn.base.ClassifierMixin: "fit predict predict_proba predict_log_proba decision_function",
}


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


def interface():
    """Each public name, with its parameters as (name, kind, repr of the default) and its fields."""
    found = {}
    for prefix in ("", "prox.", "losses.", "problems.", "optax.", "sklearn.", "plot."):
        module = getattr(jc, prefix[:-1]) if prefix else jc
        for name in module.__all__:
            thing, entry = getattr(module, name), found.setdefault(prefix + name, {})
            # Python supplies the first two signatures, and the third has internal fields.
            if callable(thing) and name not in ("Status", "ConvergenceWarning", "LineSearchState"):
                entry["parameters"] = parameters(thing)
            if name in FIELDS:
                entry["fields"] = FIELDS[name].split()
            for base, members in MEMBERS.items():
                if inspect.isclass(thing) and issubclass(thing, base):
                    for member in members.split():
                        signature = parameters(getattr(thing, member))
                        found[f"{prefix}{name}.{member}"] = {"parameters": signature}
    return found


def describe(value):
    """A value as plain JSON, through its public attributes."""
    name = type(value).__name__
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        data = array.astype(object)
        if array.dtype.kind == "f":
            data = np.where(np.isfinite(array), data, array.astype(str).astype(object))
        return {
            "dtype": array.dtype.str,
            "jax": isinstance(value, jax.Array),
            "data": data.tolist(),
        }
    if isinstance(value, dict):
        return {"dict": {key: describe(item) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return {name: list(map(describe, value))}
    if name in FIELDS:
        fields = FIELDS[name].split()
    elif isinstance(value, jc.Method | jc.ConjugateGradient):
        fields = inspect.signature(type(value)).parameters
    elif isinstance(value, sklearn.base.BaseEstimator):
        fields = [field for field in vars(value) if not field.startswith("_")]
    else:
        return value
    return {"type": name, "fields": {field: describe(getattr(value, field)) for field in fields}}


def solves():
    """By name: a function that returns a solution, and its arguments."""
    A, b, short = program.A, program.b, {"history": True, "max_steps": 12}

    def minimize(A, b, lam):
        options = {"method": jc.Restarted(period=5), "history": True, "max_steps": 60}
        penalty = jc.prox.l1(lam)
        return jc.minimize(
            program.f_with_aux, program.ZERO, penalty, args=(A, b), has_aux=True, **options
        )

    def averaged(A, b, lam):
        return jc.lasso(A, b, lam, method=jc.Accelerated(), stop="infeasibility", tol=1e-5)

    def logistic(X, y, lam):
        return jc.glm(jc.losses.logistic, X, y, jc.prox.l1(lam), history=True, max_steps=60)

    def poisson(X, y, scales):
        return jc.glm_path(jc.losses.poisson, X, y, jc.prox.l1(), scales)

    def bounded(A, b, lam):
        return jc.minimize(program.f, program.ZERO, program_v2.bounded(lam), args=(A, b))

    def validated(X, y, scales):
        return jc.glm_cv(jc.losses.least_squares, X, y, jc.prox.l1(), scales, folds=2)

    single = np.float32(A), np.float32([b, -2 * b]), np.float32(1)
    return {
        "minimize": (minimize, (A, b, np.float64(1))),
        "lasso": (lambda *data: jc.lasso(*data, **short), (A, b, np.float64(1))),
        "averaged": (averaged, (A, b, np.float64(1))),
        "batch": (jax.vmap(jc.lasso, (None, 0, None)), single),
        "path": (lambda *data: jc.lasso_path(*data, **short), (A, b, np.array([2.0, 1.0]))),
        "intercept": (lambda *data: jc.lasso(*data, intercept=True), (A + 1, b, np.float64(1))),
        "glm": (logistic, (program_v2.PAIR, program_v2.LABELS, np.float64(0.25))),
        "glm_path": (poisson, (program_v2.PAIR, program_v2.COUNTS, np.array([1.0, 0.5]))),
        "glm_cv": (validated, (A, b, np.array([1.0, 0.5]))),
        "sum": (bounded, (A, b, np.float64(1))),
    }


def estimators():
    """Fitted estimators, by name."""
    A, b, models = program.A, program.b, jc.sklearn
    twice, halves = np.tile(A, (2, 1)), np.arange(8).reshape(2, 4).tolist()
    search = models.LassoCV(alphas=3, eps=0.25, cv=[halves, halves[::-1]])
    net = models.ElasticNet(1.0, l1_ratio=0.25, penalty_weights=np.array([1.0, 2.0, 0.0]))
    return {
        "Lasso": models.Lasso(0.25).fit(A, b),
        "Lasso-sparse": models.Lasso(0.25, positive=True).fit(scipy.sparse.csr_array(A), b),
        "ElasticNet": net.fit(A, np.c_[b, -b]),
        "LassoCV": search.fit(twice, np.tile(b, 2)),
        "logistic": models.SparseLogisticRegression(5.0).fit(A, ["yes", "no", "yes", "no"]),
        "multinomial": models.SparseLogisticRegression(5.0, l1_ratio=0.5).fit(A, [0, 1, 2, 1]),
    } | {name: model.fit(X, y) for name, (model, X, y, *_) in program_v2.estimators().items()}


def write_json(path, entries):
    lines = [f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(checkout, folder):
    if not Path(jc.__file__).resolve().is_relative_to(checkout.resolve()):
        raise SystemExit(f"jaxcomp comes from {jc.__file__}: put {checkout} on PYTHONPATH")
    jax.config.update("jax_enable_x64", True)
    # An export would otherwise hold the paths of the source files.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_hlo_source_file_canonicalization_regex", ".*/")
    folder.mkdir()

    def anonymous(data):
        for path in (checkout.resolve(), Path(__file__).resolve().parent, sys.prefix, Path.home()):
            assert str(path).encode() not in data, path
        return data

    objects, records = {}, {}
    for name, (function, arguments) in solves().items():
        exported = jax.export.export(jax.jit(function), platforms=["cpu"])(*arguments)
        (folder / f"{name}.export.xz").write_bytes(lzma.compress(anonymous(exported.serialize())))
        objects[f"solution/{name}"] = exported.call(*arguments)
        records[f"arguments/{name}"] = describe(arguments)
    methods = program.methods() | program_v2.methods() | {"InteriorPoint": jc.InteriorPoint()}
    objects |= {f"method/{name}": method for name, method in methods.items()}
    objects["method/Restarted-mu"] = jc.Restarted(mu=0.5)
    objects["other/solver"] = jc.ConjugateGradient(tol=1e-10, max_steps=20)
    objects["other/operator"] = jc.LinearOperator(program.matvec, 3, (jax.numpy.array(program.A),))
    key = jax.random.key(0)
    objects["other/problem"] = jc.problems.sparse_least_squares(key, n=6, m=4, support=2)
    for name, model in estimators().items():
        objects[f"estimator/{name}"] = model
        calls = [call for call in ("predict", "predict_proba") if hasattr(model, call)]
        X = program.A[:, : model.n_features_in_]
        records[f"predictions/{name}"] = {c: describe(getattr(model, c)(X)) for c in calls}
    records |= {name: describe(value) for name, value in objects.items()}
    # A penalty's fields are internal, so only its public properties are recorded.
    for name, ((penalty, *_), *_) in (program.penalties() | program_v2.penalties()).items():
        objects[f"penalty/{name}"] = penalty
        convexity = str(float(penalty.convexity))  # JSON has no number for −∞.
        records[f"penalty/{name}"] = {"convexity": convexity, "separable": bool(penalty.separable)}
    for name, (penalty, *_) in program_v2.compositions().items():
        objects[f"composed/{name}"] = penalty
        records[f"composed/{name}"] = {"convexity": float(penalty.convexity)}
    objects["sum/bounded"] = program_v2.bounded()
    objects["loss/pointwise"] = jc.losses.pointwise(program_v2.half_square_error)
    records["versions"] = {each.__name__: each.__version__ for each in (jax, np, sklearn)}

    with zipfile.ZipFile(folder / "pickles.zip", "w") as archive:
        for name, value in objects.items():
            data = anonymous(pickle.dumps(value, protocol=4))
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write_json(folder / "values.json", records)
    write_json(folder / "interface.json", interface())


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
