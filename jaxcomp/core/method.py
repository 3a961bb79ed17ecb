"""What a method is: a state, and a function that advances it by one trial."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, line_search, tree
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.solution import Counts
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, Scalar


class State(Struct):
    """What every method carries from one trial to the next. Each method adds its own fields.

    Attributes:
        x: the answer so far, in the domain of Ψ.
        value: φ(x).
        residual: the norm of a subgradient of φ at x, or of the gradient mapping that led to x.
        rounding: ε·L‖x‖ for the L behind `residual`. A step shorter than ε‖x‖ is lost, so a
            residual below this says nothing.
        oracle: a point at or next to x, with f and ∇f there.
        L: the Lipschitz estimate that the next trial uses.
        accepted: whether the last trial was accepted, and so completed an iteration.
        counts: the oracle calls so far.
    """

    x: PyTree
    value: Array
    residual: Array
    rounding: Array
    oracle: Point
    L: Array
    accepted: Array
    counts: Counts


class Method(Checked):
    """A minimisation method: an immutable pytree of options, with `init` and `step`."""

    def init(self, problem: Any, x0: PyTree) -> Any:
        """The `State` before the first trial."""
        raise NotImplementedError

    def step(self, problem: Any, state: Any) -> Any:
        """The `State` after one line-search trial, accepted or not."""
        raise NotImplementedError

    def info(self, state: Any) -> dict[str, Array] | None:
        """What `Solution.info` reports about the last state."""
        return None


class Backtracking(Method):
    """A method that multiplies L by `gamma_u` after a rejection, and else divides by `gamma_d`.

    `L0` is the first estimate of f's Lipschitz constant; `None` measures it at the start.
    """

    L0: Scalar | None = None
    gamma_u: Scalar = 2.0
    gamma_d: Scalar = 2.0

    def __post_init__(self) -> None:
        inputs.require_scalars(L0=self.L0, gamma_u=self.gamma_u, gamma_d=self.gamma_d)
        super().__post_init__()

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.positive("L0", self.L0)
        yield Requirement("gamma_u", self.gamma_u, lambda v: (v > 1) & (v < jnp.inf), "above 1")
        yield Requirement("gamma_d", self.gamma_d, lambda v: (v >= 1) & (v < jnp.inf), "at least 1")

    def raised(self, L: Array) -> Array:
        """L after a rejected trial."""
        return L * jnp.asarray(self.gamma_u, L.dtype)

    def lowered(self, problem: Problem, y: Point, residual: Array, M: Array) -> Array:
        """L after a step from `y` that was accepted at `M`."""
        target = M / jnp.asarray(self.gamma_d, M.dtype)
        return line_search.lower_lipschitz(problem, y, residual, M, target)


class Guided(Backtracking):
    """A method that can use the Newton steps which `minimize` computes between its trials."""

    def prepare(self, problem: Problem, x0: PyTree) -> Any:
        """`init`, for a caller that begins with a Newton step, which measures L anyway."""
        raise NotImplementedError

    def trial(self, problem: Problem, state: Any) -> Any:
        """`step`, for a caller that supplies the Newton steps."""
        return self.step(problem, state)

    def wants_newton(self, state: Any) -> Array:
        """Whether the next trial should wait for one."""
        raise NotImplementedError

    def budget(self, problem: Problem, state: Any, work: Array) -> Array:
        """The Hessian products that it is worth, after `work` gradients and products."""
        return jnp.full_like(work, jnp.iinfo(work.dtype).max)

    def adopt(self, problem: Problem, state: Any, newton: Any, height: Array) -> Any:
        """The state whose next trial is the step `newton`. `height` is the size of φ's changes."""
        raise NotImplementedError


def arrive(problem: Problem, x0: PyTree) -> dict[str, Any]:
    """The fields of `State` at `x0`, which is first moved into the domain of Ψ if need be.

    L is not measured, and the residual is the largest number, or NaN if f has failed.
    """
    x0 = inputs.as_variable("x0", x0)
    outside = (problem.psi(x0) == jnp.inf) & tree.all_finite(x0)
    x = control.when(outside, lambda: problem.prox(x0, tree.epsilon(x0)), x0)
    point = problem.evaluate(x)
    zero = jnp.zeros_like(point.f)
    return {
        "x": x,
        "value": point.f + problem.psi(x),
        "residual": zero + jnp.where(tree.all_finite(point), jnp.finfo(zero.dtype).max, jnp.nan),
        "rounding": zero,
        "oracle": point,
        "L": zero + 1,
        "accepted": jnp.asarray(True),
        "counts": Counts.zero().plus(f=1, grad=1, prox=outside),
    }


def start(problem: Problem, x0: PyTree, L0: Scalar | None) -> dict[str, Any]:
    """The same with L and the residual."""
    fields = arrive(problem, x0)
    x, point = fields["x"], fields["oracle"]
    # The first residual uses the measured L: at an L0 far too small, any point looks optimal.
    L = line_search.estimate_lipschitz(problem, point)
    T = problem.descend(x, point.grad, 1 / L)
    residual = jnp.where(tree.all_finite(point), L * problem.metric.norm(tree.sub(x, T)), jnp.nan)
    probes = len(line_search.probe_distances(x))
    return {
        **fields,
        **fields_at(problem, x, point.f, residual, point, L),
        "L": L if L0 is None else jnp.asarray(L0).astype(L.dtype),
        "counts": fields["counts"].plus(f=probes, grad=probes, prox=1),
    }


def fields_at(
    problem: Problem, x: PyTree, f: Array, residual: Array, oracle: Point, L: Array
) -> dict[str, Any]:
    """The fields of `State` that describe a new answer `x`, reached by a step with constant `L`."""
    return {
        "x": x,
        "value": f + problem.psi(x),
        "residual": lax.stop_gradient(residual),
        "rounding": lax.stop_gradient(tree.epsilon(x) * L * problem.metric.norm(x)),
        "oracle": oracle,
    }


def settle(accepted: Array, success: Any, failure: Any, counts: Counts) -> Any:
    """The state `success` if the trial was accepted, else `failure`, with the calls it made."""
    return tree.where(accepted, success, failure).replace(accepted=accepted, counts=counts)
