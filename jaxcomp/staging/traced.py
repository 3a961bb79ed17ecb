"""A user's function, split into its code and the arrays that it captured.

Two functions with equal code share a compiled program, whatever they captured.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxcomp.core.struct import Struct, static
from jaxcomp.staging.description import LEAKED, describe, describe_rules, hashed, tracers_in
from jaxcomp.staging.jaxprs import inputs_of, trace


class Code:
    """A jaxpr whose first inputs are what was captured, equal to any other that has its `key`."""

    def __init__(self, jaxpr: Any, output: Any, key: Hashable) -> None:
        self.jaxpr, self.output, self._key = jaxpr, output, hashed((key, output))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Traced(Struct):
    """A traced function, with the arrays that it closed over as leaves."""

    code: Code = static()
    captured: list[Any]

    @staticmethod
    def of(function: Callable[..., Any], *example: Any, compare: bool = True) -> "Traced":
        """Run `function` on the types of `example`. Unless `compare`, its code equals no other."""
        jaxpr, captured, output = trace(function, *example)
        traced = Traced(Code(jaxpr, output, object()), captured)
        if not compare:
            return traced
        rules = describe_rules(traced, example)
        # A caller's tracer is the same in a second trace. One of the function's own has expired.
        if tracers := tracers_in(rules):
            again = describe_rules(Traced.of(function, *example, compare=False), example)
            if tracers != tracers_in(again):
                raise TypeError(LEAKED)
        return traced.replace(code=Code(jaxpr, output, (describe(jaxpr).key, rules)))

    @property
    def first_input(self) -> Any:
        """The type of the function's first argument."""
        return inputs_of(self.code.jaxpr)[len(self.captured)].aval

    @property
    def first_output(self) -> Any:
        """The type of its first result."""
        return self.code.jaxpr.outvars[0].aval

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.captured, *jax.tree.leaves(args))
        return self.code.output.unflatten(results)
