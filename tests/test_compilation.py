"""What is compiled, and when. Sizes of programs stand in for the time that they take."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.staging import lean, native, programs
from tests.common import least_squares, reference_lasso, regression

A, b = regression(50, 200)
SOLVES = {
    "lasso": lambda: jc.lasso(A, b, 0.1),
    "batch": lambda: jax.vmap(jc.lasso, (None, 0, None))(A, np.stack([b] * 20), 0.1),
    "gradient": lambda: jax.grad(lambda lam: jc.lasso(A, b, lam).x[0])(0.1),
    "glm": lambda: jc.glm(jc.losses.logistic, A, b > 0, jc.prox.l1(0.01)),
    "minimize": lambda: jc.minimize(least_squares, np.zeros(200), jc.prox.l1(0.1), args=(A, b)),
}


def operations(name):
    text = jax.jit(lambda: SOLVES[name]()).lower().as_text("hlo")
    return len(re.findall(r" = ", text))


@pytest.mark.parametrize(
    ("name", "most", "most_when_eager"),
    [
        ("lasso", 4450, 2950),
        ("batch", 4650, 3150),
        ("gradient", 5750, 4250),
        ("glm", 6900, 4400),
        ("minimize", 3750, 3750),
    ],
)
def test_programs_do_not_grow(name, most, most_when_eager, monkeypatch):
    assert operations(name) <= most
    monkeypatch.setattr(lean, "is_eager", lambda _: True)
    monkeypatch.setattr(lean, "_needed_all", set())
    monkeypatch.setattr(lean, "_is_incomplete", lambda _: False)
    assert operations(name) <= most_when_eager


def distinct_kernels(function, *args):
    """XLA compiles each of these for about 30 ms, however small it is."""
    text = re.sub(r", metadata=\{.*?\}", "", jax.jit(function).lower(*args).compile().as_text())
    bodies = dict(re.findall(r"(?ms)^%(\S+) \([^\n]*\{\n(.*?)^\}", text))

    def anonymous(body):
        names = {}
        return re.sub(r"%[\w.-]+", lambda name: str(names.setdefault(name[0], len(names))), body)

    return len(
        {anonymous(bodies[name]) for name in re.findall(r" fusion\(.*calls=%([\w.-]+)", text)}
    )


def by_minimize(A, b, penalty, **options):
    return jc.minimize(least_squares, jnp.zeros_like(A[0]), penalty, args=(A, b), **options)


def denoise(image, _):
    return jc.minimize(lambda x: jnp.sum((x - image) ** 2), image, jc.prox.image_variation(0.1))


# Each has a shape that reaches all of its stages, such as working sets, and its most kernels.
DOORS = {
    "lasso": (lambda A, b: jc.lasso(A, b, 0.1), (301, 5000), 250),
    "glm": (lambda A, b: jc.glm(jc.losses.logistic, A, b > 0, jc.prox.l1(0.1)), (301, 5000), 440),
    "minimize": (lambda A, b: by_minimize(A, b, jc.prox.l1(0.1)), (50, 200), 225),
    "few variables": (lambda A, b: by_minimize(A, b, jc.prox.l1(0.1)), (50, 20), 220),
    "programme": (lambda A, b: by_minimize(A, b, jc.prox.simplex()), (50, 20), 280),
    "image": (denoise, (64, 64), 305),
}


@pytest.mark.slow
@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="each release fuses in its way")
@pytest.mark.parametrize("name", DOORS)
def test_front_doors_compile_no_more_kernels(name):
    solve, shape, most = DOORS[name]
    assert 0 < distinct_kernels(solve, np.ones(shape, "f"), np.ones(shape[0], "f")) <= most


def test_no_call_is_eager_where_arrays_may_be_on_an_accelerator(monkeypatch):
    assert lean.is_eager(jnp.ones(3))
    monkeypatch.setattr(jax.extend.backend, "backends", lambda: {"cpu": None, "cuda": None})
    assert not lean.is_eager(jnp.ones(3))


def test_only_a_call_outside_jit_is_eager():
    seen = []

    def look(x):
        seen.append(lean.is_eager(x))
        return x

    for transformed in (
        look,
        jax.vmap(look),
        jax.jacrev(look),
        jax.jit(look),
        jax.checkpoint(look),
    ):
        transformed(jnp.ones(1))
    assert seen == [True, True, True, False, False]


@pytest.mark.parametrize("batched", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_hard_problem_starts_again_in_the_full_program(batched, rng, monkeypatch):
    easy, target = np.float32(rng.normal(size=(2, 30, 100))), np.float32(rng.normal(size=30))
    hard = np.stack([easy[0], easy[0, :, :1] + 0.01 * easy[1]])
    were_lean = []

    def spy(body, jit=programs.jit):
        return lambda *given: were_lean.append(given[0].settings.options.lean) or jit(body)(*given)

    def solve(matrices, lam):
        if batched:
            return jax.vmap(jc.lasso, (0, None, None))(matrices, target, lam)
        return jc.lasso(matrices[1], target, lam)

    monkeypatch.setattr(programs, "jit", spy)
    monkeypatch.setattr(lean, "_needed_all", set())
    assert solve(easy, 1.0).converged.all() and were_lean == [True]
    first = solve(hard, 0.003)
    assert first.converged.all() and were_lean == [True, True, False]
    assert_allclose(solve(hard, 0.003).x, first.x, rtol=0)
    assert were_lean == [True, True, False, False]


def test_the_attribute_makes_one_routine_and_is_safe_to_ignore(monkeypatch):
    def exported():
        jax.clear_caches()
        return jax.export.export(jax.jit(lambda A, b: jc.lasso(A, b, 0.1).x))(A, b)

    def routines(program):
        compiled = jax.jit(program.call).lower(A, b).compile()
        assert_allclose(compiled(A, b), reference_lasso(A, b, 0.1), atol=1e-8)
        return re.findall(r" call\(.*to_apply=%routine.*xla_cpu_small_call", compiled.as_text())

    assert len(routines(exported())) == 1
    # To this XLA, another name is what ours is to one that has dropped it.
    monkeypatch.setattr(native, "_ATTRIBUTES", {"unknown": "true", "inlineable": "false"})
    assert not routines(exported())
    jax.clear_caches()


@pytest.mark.slow
def test_a_second_process_finds_the_programs_in_the_persistent_cache(tmp_path):
    script = """if True:
        import jax
        from tests.test_compilation import SOLVES
        events = []
        jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
        for name in ("gradient", "glm", "minimize"):
            SOLVES[name]()
        print(*(events.count(f"/jax/compilation_cache/cache_{end}") for end in ("misses", "hits")))
    """
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | cache).split()
        for _ in range(2)
    )
    assert int(first[0]) >= 3 and second == [b"0", first[0]]
