"""Bad parameters raise an error that names them, or fail `is_valid` when traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcomp import prox
from tests.prox.catalogue import INF, LABELS, POINT, Q, quick_jit

ONES = np.ones(6)
BALLS = prox.l1_ball, prox.l2_ball, prox.linf_ball, prox.spectral_ball
NORMS = prox.l1, prox.l2, prox.linf, prox.nuclear, lambda weight: prox.group_lasso(weight, LABELS)
BAD_PARAMETERS = [
    *[(make, -1.0, "radius") for make in BALLS],
    *[(make, np.nan, "weight") for make in NORMS],
    (prox.simplex, INF, "radius"),
    (prox.total_variation, -1.0, "weight"),
    (prox.fused_lasso, -1.0, "l1"),
    (lambda l1: prox.sparse_group_lasso(l1, axis=0), -1.0, "l1"),
    (lambda delta: prox.huber(1.0, delta), 0.0, "delta"),
    (prox.sorted_l1, np.array([1.0, 2.0]), "weight"),
    (prox.log_barrier, 0.0, "weight"),
    (lambda lower: prox.log_barrier(1.0, lower, 1.0), 1.0, "lower"),
    (lambda lower: prox.box(lower, 1.0), 2.0, "lower"),
    (lambda groups: prox.group_lasso([1.0, 1.0], groups), np.array([0, 2]), "groups"),
    (lambda groups: prox.group_lasso(1.0, groups), np.array([0, -1]), "groups"),
    (prox.hyperplane, np.zeros(2), "normal"),
    (lambda offset: prox.box_section(0.0, 1.0, ONES, offset), 6.1, "offset"),
    (lambda b: prox.affine_set(np.ones((2, 3)), b), np.array([1.0, 1.001]), "b"),
    (lambda factor: prox.scale(prox.l1(), factor), -1.0, "factor"),
    (lambda center: prox.translate(prox.l1(), center), np.nan, "center"),
    (lambda Q: prox.orthogonal(prox.l1(), Q), 2 * Q, "transform"),
    (lambda r: prox.per_leaf({"a": prox.conjugate(prox.l2_ball(r))}), -1.0, "radius"),
]


@pytest.mark.parametrize(("make", "bad", "argument"), BAD_PARAMETERS)
def test_bad_parameters_raise_or_are_flagged(make, bad, argument):
    with pytest.raises(ValueError, match=f"^{argument} must be"):
        make(bad)
    assert not quick_jit(lambda value: make(value).is_valid())(bad)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.l1(np.ones(5)), "weight has shape"),
        (lambda: prox.l2_ball(ONES), "radius must be a scalar"),
        (lambda: prox.total_variation(ONES), "weight must"),
        (lambda: prox.sorted_l1(np.ones(5)), "weight has shape"),
        (lambda: prox.group_lasso(1.0), "groups and axis"),
        (lambda: prox.group_lasso(1.0, [0, 1]), "groups has shape"),
        (lambda: prox.group_lasso(1.0, ONES), "groups must be integer"),
        (lambda: prox.group_lasso(ONES, axis=0), "weight must"),
        (lambda: prox.group_lasso(1.0, axis=1), "axis"),
        (lambda: prox.along_axis(prox.l2(), 1), "axis is 1"),
        (lambda: prox.nuclear(), "x must hold matrices"),
        (lambda: prox.hyperplane(np.ones(5)), "normal must"),
        (lambda: prox.affine_set(np.ones((1, 5)), [1.0]), "A has 5 columns"),
        (lambda: prox.affine_set(Q, [1.0]), "b must"),
        (lambda: prox.orthogonal(prox.l1(), np.eye(5)), "transform has shape"),
        (lambda: prox.orthogonal(prox.l1(), jnp.fft.fft), "transform must"),
        (lambda: prox.per_leaf((prox.l1(), None)), "penalties has structure"),
        (lambda: prox.per_leaf((prox.l1, None)), "penalties must"),
        (lambda: prox.scale(2.0, 2.0), "penalty must"),
        (lambda: prox.constrained(prox.l2(), prox.non_negative()), "penalty must be separable"),
        (lambda: prox.constrained(prox.l1(), prox.l2_ball()), "box must"),
        (lambda: prox.add_quadratic(prox.l2_ball(), ONES), "l2_ball refuses a metric"),
        (lambda: prox.conjugate(prox.huber()), "value must be given"),
        (lambda: prox.custom(jnp.sum, lambda v, step: v[1:]), "prox must return"),
    ],
)
def test_what_does_not_fit_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda penalty: penalty.prox(POINT, 1.0), make())
