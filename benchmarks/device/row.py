"""What a row of the report is, and what it is given to run with."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

# A row's findings, as JSON. A "failure" says why it did not pass.
Result = dict[str, Any]


class Program(NamedTuple):
    """A compiled function, after its first call.

    Attributes:
        first: the seconds to trace it, compile it and run it once.
        memory: the bytes that XLA plans for its arguments, results and temporaries.
    """

    call: Callable[..., Any]
    first: float
    memory: int


@dataclasses.dataclass(frozen=True)
class Bench:
    """A row's process.

    Attributes:
        wait_for_quiet: returns once no other row is compiling or running. That lasts until this
            row ends, so it does all else first.
    """

    compiler_options: dict[str, Any]
    wait_for_quiet: Callable[[], None]

    def compile(self, function: Callable[..., Any], *arguments: Any) -> Program:
        """`function` under `jit`, for arguments like these."""
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*arguments).compile(self.compiler_options or None)
        jax.block_until_ready(compiled(*arguments))
        first, plan = time.perf_counter() - start, compiled.memory_analysis()
        memory = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
        return Program(compiled, first, memory)


class Row(NamedTuple):
    """A piece of work for a process of its own, where x64 is on only if `dtype` is float64."""

    run: Callable[[Bench], Result]
    dtype: str = "float32"
