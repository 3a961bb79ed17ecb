"""The composite gradient mapping of Section 2."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, Scalar


class GradientMapping(Struct):
    """The composite gradient mapping at a point y.

    Attributes:
        T: T_L(y), the minimiser of the model (2.7).
        g: g_L(y) = L·B(y − T), the analogue of a gradient (2.8).
        subgradient: φ'(T) = ∇f(T) + ξ, an element of ∂φ(T) (2.10).
        S: S_L(y) = ‖∇f(T) − ∇f(y)‖* / ‖T − y‖, at most f's Lipschitz constant; 0 if T = y.
    """

    T: PyTree
    g: PyTree
    subgradient: PyTree
    S: Array


def gradient_mapping(problem: Problem, y: PyTree, L: Scalar) -> GradientMapping:
    """T_L, g_L, the subgradient (2.10) and S_L at `y`. All are NaN if a traced `L` is invalid.

    >>> import jaxcomp as jc
    >>> problem = jc.Problem(lambda x: jnp.sum((x - 3) ** 2) / 2, jc.prox.l1(1.0))
    >>> jc.gradient_mapping(problem, jnp.zeros(1), L=2.0).T.tolist()
    [1.0]
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxcomp.Problem(f, penalty), got {problem!r}")
    if L is None:
        raise TypeError("L must be a real number, got None")
    inputs.require_scalars(L=L)
    inputs.enforce(inputs.positive("L", L))
    start = problem.evaluate(inputs.as_variable("y", y))
    valid = problem.is_valid() & inputs.satisfied([inputs.positive("L", L)])
    L = jnp.where(valid, L, jnp.nan).astype(start.f.dtype)
    end = problem.evaluate(problem.descend(start.x, start.grad, 1 / L))
    return GradientMapping(
        T=end.x,
        g=direction(problem, start.x, end.x, L),
        subgradient=subgradient(problem, start, end, L),
        S=secant(problem, start, end),
    )


def direction(problem: Problem, y: PyTree, T: PyTree, L: Array) -> PyTree:
    """g_L(y), (2.8)."""
    return tree.scale(L, problem.metric.apply(tree.sub(y, T)))


def subgradient(problem: Problem, y: Point, T: Point, L: Array) -> PyTree:
    """φ'(T) in the form (4.10), which cancels nothing on a coordinate that a bound holds still."""
    return tree.add(direction(problem, y.x, T.x, L), tree.sub(T.grad, y.grad))


def subgradient_norm(problem: Problem, y: Point, T: Point, L: Array) -> Array:
    """‖φ'(T)‖*, as a diagnostic that carries no derivative."""
    return jax.lax.stop_gradient(problem.metric.dual_norm(subgradient(problem, y, T, L), unit=L))


def secant(problem: Problem, y: Point, T: Point) -> Array:
    """S_L(y), the curvature of f between two points; 0 if they coincide."""
    distance = problem.metric.norm(tree.sub(T.x, y.x))
    change = problem.metric.dual_norm(tree.sub(T.grad, y.grad))
    return change / jnp.where(distance == 0, 1, distance)
