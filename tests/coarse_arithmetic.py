"""A TPU's float32 arithmetic on a CPU, put in where programs are lowered, so that none escapes."""

import dataclasses

import jax
import numpy as np
from jax import lax
from jax._src.interpreters import mlir
from jaxlib.mlir.dialects import stablehlo

# The bits of mantissa that a v5e's largest errors leave, by JAX's table of accuracies.
ELEMENTARY = {lax.exp_p: 15, lax.expm1_p: 11, lax.log_p: 10, lax.log1p_p: 10}
ACCURATE_ON_REQUEST = (lax.exp_p, lax.expm1_p)
BFLOAT16 = 7


def rounded(value, kind, bits):
    return stablehlo.reduce_precision(value, 8, bits) if kind.dtype == np.float32 else value


def product(plain):
    def rule(context, *operands, precision, **params):
        if precision in (None, (lax.Precision.DEFAULT,) * 2):
            pairs = zip(operands, context.avals_in, strict=True)
            operands = [rounded(value, kind, BFLOAT16) for value, kind in pairs]
        return plain(context, *operands, precision=precision, **params)

    return rule


def elementary(plain, primitive):
    def rule(context, x, accuracy):
        (result,) = plain(context, x, accuracy=accuracy)
        if accuracy == lax.AccuracyMode.HIGHEST and primitive in ACCURATE_ON_REQUEST:
            return [result]
        return [rounded(result, context.avals_out[0], ELEMENTARY[primitive])]

    return rule


def install(patch):
    """Until `patch` is undone. JAX's caches must be cleared before and after."""
    on_cpu = mlir._platform_specific_lowerings["cpu"]

    def wrap(primitive, wrapper, *more):
        entry = on_cpu.get(primitive) or mlir._lowerings[primitive]
        rule = wrapper(entry.rule, *more)
        patch.setitem(on_cpu, primitive, dataclasses.replace(entry, rule=rule))

    wrap(lax.dot_general_p, product)
    for primitive in ELEMENTARY:
        wrap(primitive, elementary, primitive)


def install_svd(patch):
    """JAX's own iteration for TPUs, in place of LAPACK's."""
    from jax._src.tpu.linalg import svd

    def iterated(matrix, full_matrices=True, compute_uv=True):
        return svd.svd(matrix, full_matrices, compute_uv)

    patch.setattr(jax.numpy.linalg, "svd", iterated)
