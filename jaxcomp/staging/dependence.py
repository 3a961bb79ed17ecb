"""What a function's trace proves about it: its degree as a polynomial, and its sparsity.

Both are bounds. An operation that is not listed here may depend on all of its inputs in any way.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxcomp.staging.jaxprs import inputs_of, unwrapped

_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}
_COPIES = {"copy", "convert_element_type", "reshard", "sharding_constraint", "pvary"}

# Linear in all operands together, unless an index or a predicate varies.
_LINEAR = _COPIES | {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "select_n"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "pad", "tile"),
    *("concatenate", "split", "stack", "unstack", "fft", "real", "imag", "conj", "psum_invariant"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"}

_ELEMENTWISE = _COPIES | {
    *("add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "pow", "square", "sqrt"),
    *("rsqrt", "exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "sinh", "cosh"),
    *("erf", "lgamma", "digamma", "abs", "sign", "max", "min", "select_n", "stop_gradient"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
}

Rule = Callable[[Any, list[Any]], list[Any]]


def degree(function: Callable[[Array], Array], like: Array) -> float:
    """A bound on the degree of `function` as a polynomial; ∞ if it may not be one."""
    return _walk(jax.make_jaxpr(function)(like), [1], _degrees, 0)[0]


def reach(function: Callable[[Array], Array], like: Array) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a vector function, the first and the last entry of x that it may read.

    A constant has its last before its first.
    """
    jaxpr, places = jax.make_jaxpr(function)(like), np.arange(like.size, dtype=np.int32)
    from_end, last = (
        np.broadcast_to(_walk(jaxpr, [labels], _labels, -1)[0], jaxpr.out_avals[0].shape)
        for labels in (places[::-1], places)
    )
    return like.size - 1 - from_end, last


def _walk(jaxpr: Any, given: list[Any], rule: Rule, constant: int) -> list[Any]:
    """Facts about the results, from those `given` about the arguments."""
    jaxpr = unwrapped(jaxpr)
    known = dict(zip(inputs_of(jaxpr)[::-1], given[::-1], strict=False))

    def read(atom: Any) -> Any:
        return constant if isinstance(atom, Literal) else known.get(atom, constant)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if all(np.all(each == constant) for each in operands):
            continue
        if equation.primitive.name in _CALLS:
            results = _walk(_body(equation), operands, rule, constant)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _body(equation: Any) -> Any:
    return unwrapped(equation.params.get("jaxpr", equation.params.get("call_jaxpr")))


def _degrees(equation: Any, operands: list[float]) -> list[float]:
    name, last = equation.primitive.name, equation.invars[-1]
    if name == "scan":
        return _degrees_of_scan(equation, operands)
    if name in _LINEAR or (name in ("div", "triangular_solve") and not operands[name == "div"]):
        result = max(operands)
    elif name in _PRODUCTS:
        result = sum(operands)
    elif name == "square":
        result = 2 * operands[0]
    elif name == "integer_pow" and equation.params["y"] > 0:
        result = equation.params["y"] * operands[0]
    elif name == "pow" and isinstance(last, Literal) and last.val == 2:
        result = 2 * operands[0]
    else:
        result = math.inf
    # Rounding to an integer, or to a shorter float, is not linear.
    return [result if _is_precise(each.aval.dtype) else math.inf for each in equation.outvars]


def _is_precise(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4


def _degrees_of_scan(equation: Any, operands: list[float]) -> list[float]:
    """Raise the carry's degrees until a step keeps them. Above 2 they count as infinite."""
    body = _body(equation)

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end = unstacked(equation.invars, body.invars)
    start = end - unstacked(equation.outvars, body.outvars)
    while True:
        results, carry = _walk(body, operands, _degrees, 0), operands[start:end]
        raised = [max(a, b if b <= 2 else math.inf) for a, b in zip(carry, results, strict=False)]
        if raised == carry:
            return carry + results[len(carry) :]
        operands = operands[:start] + raised + operands[end:]


def _labels(equation: Any, operands: list[Any]) -> list[Any]:
    """For each entry of each result, the greatest label among the entries that it reads."""
    name, options = equation.primitive.name, equation.params
    if name == "custom_jvp_call":
        return _walk(_body(equation), operands, _labels, -1)
    if name in _ELEMENTWISE:
        return [functools.reduce(np.maximum, operands)]
    pairs = zip(operands, equation.invars, strict=True)
    first, *_ = arrays = [np.broadcast_to(labels, atom.aval.shape) for labels, atom in pairs]
    shape = equation.outvars[0].aval.shape
    match name:
        case "slice":
            strides = options["strides"] or [1] * first.ndim
            ranges = map(slice, options["start_indices"], options["limit_indices"], strides)
            return [first[tuple(ranges)]]
        case "reshape" | "squeeze" if name == "squeeze" or options["dimensions"] is None:
            return [first.reshape(shape)]
        case "broadcast_in_dim":
            kept = options["broadcast_dimensions"]
            return [np.expand_dims(first, [a for a in range(len(shape)) if a not in kept])]
        case "transpose":
            return [first.transpose(options["permutation"])]
        case "rev":
            return [np.flip(first, options["dimensions"])]
        case "concatenate":
            return [np.concatenate(arrays, options["dimension"])]
        case "split":
            return np.split(first, np.cumsum(options["sizes"])[:-1], options["axis"])
        case "pad" if all(min(each[:2]) >= 0 == each[2] for each in options["padding_config"]):
            widths = [each[:2] for each in options["padding_config"]]
            return [np.pad(first, widths, constant_values=arrays[1])]
        case "reduce_sum":
            return [first.max(tuple(options["axes"]), initial=-1)]
    return [max(array.max(initial=-1) for array in arrays)] * len(equation.outvars)
