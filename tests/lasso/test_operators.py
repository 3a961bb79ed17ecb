"""The same matrix in every form that `lasso` takes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxcomp as jc
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.sparse import _counting_sort
from tests.common import (
    assert_certified,
    counting_compilations,
    on_platforms,
    reference_lasso,
    regression,
)

pytestmark = on_platforms("cpu", "accelerator")

A, b = regression(30, 40)
A = np.where(abs(A) > 0.12, A, 0)


def multiply(x, A):
    return A @ x


FORMS = {
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "coo with duplicates": lambda A: _with_duplicates(scipy.sparse.coo_array(A / 2)),
    "padded bcoo": lambda A: sparse.BCOO.fromdense(A, nse=A.size),
    "bcsr": lambda A: sparse.BCSR.fromdense(A, nse=A.size),
    "operator": lambda A: jc.LinearOperator(multiply, A.shape[1], args=(A,)),
}


def _with_duplicates(coo):
    places = (np.tile(coo.row, 2), np.tile(coo.col, 2))
    return scipy.sparse.coo_array((np.tile(coo.data, 2), places), coo.shape)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answer(form):
    solution = jc.lasso(FORMS[form](A), b, 0.05)
    assert_certified(solution, A, b, 0.05)
    np.testing.assert_allclose(solution.x, reference_lasso(A, b, 0.05), atol=1e-6)


@pytest.mark.parametrize("form", ["csc", "operator"])
@pytest.mark.slow
def test_zero_free_and_badly_scaled_columns(form, rng):
    scales = np.r_[0, 10.0 ** rng.uniform(-4, 4, 39)]
    matrix, lam = (
        (A * scales).astype("float32"),
        (0.05 * scales * (np.arange(40) > 2)).astype("float32"),
    )
    solution = jc.lasso(FORMS[form](matrix), b.astype("float32"), lam)
    assert solution.x.dtype == np.float32
    assert_certified(solution, matrix, b.astype("float32"), lam)


@pytest.mark.parametrize("form", ["scipy", "shuffled bcoo"])
@pytest.mark.slow
def test_working_sets_with_very_uneven_lengths(form, rng):
    dense = rng.normal(size=(1500, 2000)) * (rng.random((1500, 2000)) < 0.01)
    dense[0], dense[:, :3] = rng.normal(size=2000), rng.normal(size=(1500, 3))
    signal = dense[:, :40] @ rng.normal(size=40) + 0.1 * rng.normal(size=1500)
    matrix = scipy.sparse.coo_array(dense)
    if form == "shuffled bcoo":
        order = rng.permutation(matrix.nnz)
        places = np.stack([matrix.row, matrix.col], axis=1)
        matrix = sparse.BCOO((matrix.data[order], places[order]), shape=dense.shape)
    for lam in (30.0, 3.0, 0.5):
        assert_certified(jc.lasso(matrix, signal, lam), dense, signal, lam)


def test_a_huge_sparse_matrix_is_never_dense():
    n = 10**6
    matrix = sparse.BCOO((jnp.ones(5), jnp.zeros((5, 2), "int32")), shape=(n, n))
    program = jax.jit(jc.lasso).lower(matrix, jax.ShapeDtypeStruct((n,), float), 0.1)
    assert f"{n}x{n}" not in program.as_text()


def test_a_function_with_new_data_does_not_recompile():
    jc.lasso(FORMS["operator"](A), b, 0.05)
    with counting_compilations() as compilations:
        solution = jc.lasso(FORMS["operator"](2 * A), b, 0.3)
    assert not compilations
    assert_certified(solution, 2 * A, b, 0.3)


def test_a_bare_complex_function_under_vmap():
    x = np.zeros((2, 16), complex)
    x[0, 3], x[1, 5] = 3 + 4j, -2
    transform = lambda x: jnp.fft.fft(x, norm="ortho")  # noqa: E731
    batch = jax.vmap(lambda b: jc.lasso(transform, b, 1.0, x0=np.zeros(16)))(transform(x))
    np.testing.assert_allclose(batch.x, x * np.array([[0.8], [0.5]]), atol=1e-6)


@pytest.mark.parametrize("function", [jnp.sin, lambda x: x * x, lambda x: x + 1])
def test_a_function_that_is_not_linear_is_refused(function):
    with pytest.raises(ValueError, match="A's function must be linear"):
        jc.lasso(jc.LinearOperator(function, 3), np.ones(3), 0.1)


def test_other_faults_are_named():
    with pytest.raises(TypeError, match="x0"):
        jc.lasso(jnp.cumsum, np.ones(3), 0.1)
    with pytest.raises(ValueError, match=r"\bb\b"):
        jc.lasso(jc.LinearOperator(jnp.cumsum, 4), np.ones(3), 0.1)
    with pytest.raises(ValueError, match=r"\bA\b.*finite"):
        jc.lasso(scipy.sparse.csc_array(np.where(A.max() == A, np.nan, A)), b, 0.05)


@pytest.mark.parametrize("rows", [8, 21])
def test_column_norms_of_a_wide_matrix(rows, dtype, rng):
    real, imaginary = rng.normal(size=(2, rows, 2050)).astype(dtype)
    for matrix in (real, real + 1j * imaginary):
        norms = jax.jit(Dense.squared_norms)(Dense(matrix))
        assert norms.dtype == dtype
        np.testing.assert_allclose(
            norms, np.linalg.norm(matrix, axis=0) ** 2, rtol=10 * np.finfo(dtype).eps
        )


@pytest.mark.slow
def test_a_sparse_blur_reaches_the_exact_solver(rng):
    places = np.arange(500)
    A = np.exp(-(((places[:, None] - places) / 6) ** 2) / 2) / (6 * np.sqrt(2 * np.pi))
    A[A < 1e-12] = 0
    spikes = np.zeros(500)
    spikes[rng.choice(500, 25, replace=False)] = 10 ** rng.uniform(1, 4, 25)
    b = rng.poisson(A @ spikes).astype(float)
    for lam in (0.01, 5.0):
        solution = jc.lasso(scipy.sparse.csc_array(A), b, lam, positive=True)
        assert_certified(solution, A, b, lam, positive=True)
        assert solution.num_steps < 2000


def test_sorting_entries_copies_no_array_for_each(rng):
    cols = rng.integers(0, 5000, 20_000).astype(np.int32)
    starts = np.cumsum([0, *np.bincount(cols, minlength=5000)]).astype(np.int32)
    compiled = jax.jit(_counting_sort).lower(cols, starts).compile()
    np.testing.assert_array_equal(compiled(cols, starts), np.argsort(cols, kind="stable"))
    name = re.search(r"body=(%\S+?),", compiled.as_text())[1]
    body = compiled.as_text().partition(f"\n{name} ")[2].partition("\n}")[0]
    assert body and not re.search(r"\[\d+\]\S* copy\(", body)


@pytest.mark.parametrize("form", ["dense", "sparse", "function"])
def test_real_unknowns_from_fourier_samples(form, rng):
    rows, signal = rng.choice(64, 12, replace=False), np.eye(64)[3] - 2 * np.eye(64)[40]
    F = np.fft.fft(np.eye(64))[rows]
    A = {
        "dense": F,
        "sparse": scipy.sparse.csr_array(F),
        "function": jc.LinearOperator(lambda x: jnp.fft.fft(x)[rows], 64),
    }[form]
    samples = F @ signal + 0.01j * rng.normal(size=12)
    found = jc.lasso(A, samples, 0.1, real=True, tol=1e-12)
    parts = (np.concatenate([z.real, z.imag]) for z in (F, samples))
    assert found.converged and found.x.dtype == np.float64
    np.testing.assert_allclose(found.x, reference_lasso(*parts, 0.1), atol=1e-6)
    np.testing.assert_allclose(found.dual, samples - F @ found.x, atol=1e-6)
    with pytest.raises(ValueError, match="real=True takes no intercept"):
        jc.lasso(A, samples, 0.1, real=True, intercept=True)
