"""Compile the stages that few problems need only when one does.

Outside `jit`, a solve first runs a lean program, which ends with the status `INCOMPLETE` where it
would enter a stage that it lacks. The solve then starts again in the full program. Both take the
same steps.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.backend
import numpy as np

from jaxcomp.core import control, inputs
from jaxcomp.core.driver import Options
from jaxcomp.core.solution import Solution
from jaxcomp.core.tree import PyTree

T = TypeVar("T", bound=Solution)

INCOMPLETE = np.int32(100)
_needed_all: set[int] = set()  # hashes of the kinds of problem for which the full program exists


def first(solve: Callable[[Options], T], options: Options, given: PyTree) -> T:
    """`solve(options)`, by the lean program if that will do. `given` is what else it depends on."""
    if options.progress or not is_eager(given) or (_needed_all and _kind(given) in _needed_all):
        return solve(options)
    solution = solve(options.replace(lean=True))
    if not _is_incomplete(solution.status):
        return solution
    _needed_all.add(_kind(given))
    return solve(options)


def is_eager(given: PyTree) -> bool:
    """Whether results are computed at once, on one CPU. Plain `vmap` and `grad` allow that."""
    meshes = control.meshes(given)
    # Under `vmap` or `grad` an array does not show its device, which may not be the default one.
    on_one_cpu = _platforms() == {"cpu"} and all(mesh.empty for mesh in meshes)
    return on_one_cpu and not inputs.is_traced(jax.device_put(INCOMPLETE))


def _platforms() -> set[str]:
    return set(jax.extend.backend.backends())


def _is_incomplete(status: Any) -> bool:
    if inputs.is_readable(status):
        return bool(np.any(np.asarray(status) == INCOMPLETE))
    try:
        return bool(_any_incomplete(status))
    except jax.errors.ConcretizationTypeError:
        return True


@jax.jit
def _any_incomplete(status: jax.Array) -> jax.Array:
    return control.any_in_batch((status == INCOMPLETE).any())


def _kind(given: PyTree) -> int:
    leaves, structure = jax.tree.flatten(given)
    return hash((structure, *map(jax.typeof, leaves)))
