"""Run on a CPU the program that an accelerator would get, and count the passes of its loops.

A function is traced, and its equations are evaluated one by one. Choices of platform take the
accelerator's side, products that do not ask for full precision have their inputs rounded as the
matrix units would, and each loop and branch gets a number that survives compilation in its name.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

MANTISSA_BITS = {"TPU v5e": 7, "H100": 10}  # bfloat16 and TF32
_CALLS = {"jit": "jaxpr", "custom_vmap_call": "call", "custom_jvp_call": "call_jaxpr"} | {
    "custom_vjp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
}
_MOST_BODIES = 1024

Counts = jax.Array | None
Step = tuple[Any, Counts]  # results, and the counts after them
Place = tuple[int, ...]  # the position of an equation in each jaxpr on the way down to it


class Replay:
    """`function`, as `device` would run it."""

    def __init__(self, function: Callable[..., Any], device: str) -> None:
        self._function, self._bits = jax.jit(function), MANTISSA_BITS[device]
        self._numbers: dict[Place, int] = {}
        self._counted = jax.jit(lambda *args: self._call(args, jnp.zeros(_MOST_BODIES, np.int32)))

    def run(self, *args: Any) -> tuple[Any, np.ndarray]:
        """The result, and how often each body ran. A branch has its first's number plus its own."""
        result, counts = self._counted(*args)
        return result, np.asarray(counts)

    def numbered(self, *args: Any) -> Any:
        """The function, to be compiled: its loops are named `body_<number>`, and nothing counts."""
        return self._call(args, None)[0]

    def _call(self, args: Any, counts: Counts) -> Step:
        closed, shapes = jax.make_jaxpr(self._function, return_shape=True)(*args)
        results, counts = self._evaluate(closed, jax.tree.leaves(args), counts, ())
        return jax.tree.structure(shapes).unflatten(results), counts

    def _evaluate(self, closed: Any, args: Any, counts: Counts, place: Place) -> Step:
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for index, equation in enumerate(jaxpr.eqns):
            inputs = [read(atom) for atom in equation.invars]
            results, counts = self._apply(equation, inputs, counts, (*place, index))
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars], counts

    def _apply(self, equation: Any, inputs: Any, counts: Counts, place: Place) -> Step:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            return self._evaluate(params[_CALLS[primitive.name]], inputs, counts, place)
        if primitive.name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            inputs = inputs[first : first + lengths.solve] + inputs[sum(lengths) :]
            return self._evaluate(params["jaxprs"].solve, inputs, counts, place)
        if primitive.name == "cond" and "branches_platforms" in params:
            default = params["branches"][params["branches_platforms"].index(None)]
            return self._evaluate(default, inputs[1:], counts, place)
        if primitive.name == "platform_index":
            return [np.int32(params["platforms"].index(None))], counts
        if primitive.name in ("while", "scan", "cond"):
            for branch in range(len(params.get("branches", [None]))):
                self._numbers.setdefault((*place, branch), len(self._numbers))
            number = self._numbers[(*place, 0)]
            with jax.named_scope(f"{equation.source_info.name_stack}/body_{number}"):
                return getattr(self, f"_{primitive.name}")(equation, inputs, counts, place)
        if primitive.name == "dot_general" and counts is not None:
            exact = params["precision"] == (lax.Precision.HIGHEST,) * 2
            if not exact and inputs[0].dtype == np.float32:
                inputs = [lax.reduce_precision(array, 8, self._bits) for array in inputs]
        results = primitive.bind(*inputs, **primitive.get_bind_params(params))
        return results if primitive.multiple_results else [results], counts

    def _body(self, closed: Any, args: Any, counts: Counts, place: Place) -> Step:
        counts = None if counts is None else counts.at[self._numbers[place]].add(1)
        return self._evaluate(closed, args, counts, place)

    def _cond(self, equation: Any, inputs: Any, counts: Counts, place: Place) -> Step:
        params = equation.params

        def branch(index: int, closed: Any) -> Callable[[], Any]:
            return lambda: self._body(closed, inputs[1:], counts, (*place, index))

        return lax.switch(inputs[0], [branch(*pair) for pair in enumerate(params["branches"])])

    def _while(self, equation: Any, inputs: Any, counts: Counts, place: Place) -> Step:
        params = equation.params
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def running(carry: Any) -> jax.Array:
            args = [*inputs[:tested], *carry]
            return self._evaluate(params["cond_jaxpr"], args, None, (*place, -1))[0][0]

        def advance(both: Any) -> Any:
            args = [*inputs[tested:fixed], *both[0]]
            carry, counts = self._body(params["body_jaxpr"], args, both[1], (*place, 0))
            if params["cond_jaxpr"].out_avals[0].ndim:  # Under vmap, finished members stay put.
                mask = running(both[0])
                carry = [
                    jnp.where(lax.broadcast_in_dim(mask, new.shape, range(mask.ndim)), new, old)
                    for new, old in zip(carry, both[0], strict=True)
                ]
            return carry, counts

        return lax.while_loop(
            lambda both: running(both[0]).any(), advance, (inputs[fixed:], counts)
        )

    def _scan(self, equation: Any, inputs: Any, counts: Counts, place: Place) -> Step:
        params = equation.params
        closed = params["jaxpr"]
        # Scanned values come last, and have an axis fewer inside.
        whole = sum(np.ndim(a) == b.ndim for a, b in zip(inputs, closed.in_avals, strict=True))
        pairs = zip(equation.outvars, closed.out_avals, strict=True)
        carried = sum(outside.aval.ndim == inside.ndim for outside, inside in pairs)

        def advance(both: Any, rows: Any) -> Any:
            args = [*inputs[: whole - carried], *both[0], *rows]
            results, counts = self._body(closed, args, both[1], (*place, 0))
            return (results[:carried], counts), results[carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        first = (inputs[whole - carried : whole], counts)
        (carry, counts), stacked = lax.scan(advance, first, inputs[whole:], **options)
        return [*carry, *stacked], counts
