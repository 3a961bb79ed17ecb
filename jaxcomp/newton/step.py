"""The proximal Newton step: the d that minimises ⟨∇f(x), d⟩ + ½⟨∇²f(x)·d, d⟩ + Ψ(x + d).

This is the paper's model (2.7) with the Hessian for L·B. No prox is exact in that metric, so the
model is minimised through its forward-backward envelope (Patrinos, Stella and Bemporad): a gradient
step picks a smooth piece of Ψ, a linear solve finds the minimum on that piece, and a line search
stops at whichever kink comes in the way. The search takes proxes, but no Hessian product.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.metric import Measured
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, matmul
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton import hessian, krylov
from jaxcomp.newton.face import Face, forward_point
from jaxcomp.newton.hessian import Hessian, Scales

_FORCING = 3e-3  # the share of the model's residual that may remain
_MAX_SEARCH = 96  # proxes in a line search: enough to cross float64's exponents and its digits


class Request(Struct):
    """What a Newton step needs to know of the solve.

    Attributes:
        value: φ(x).
        fall: how far φ has fallen so far.
        tol: the tolerance of the solve.
        diagonal: the last estimate of the Hessian's diagonal.
        budget: the products after which to give up; 0 only measures the scales.
        work: the gradients and products of the solve so far.
    """

    x: PyTree
    value: Array
    fall: Array
    tol: Array
    diagonal: PyTree
    budget: Array
    work: Array

    @property
    def height(self) -> Array:
        """The size of φ's changes."""
        return abs(self.value) + self.fall

    @property
    def level(self) -> Array:
        """What `tol` is relative to."""
        return level_of(self.value, self.fall, self.tol)


class Newton(Struct):
    """A Newton step, or as much of it as the budget allowed.

    Attributes:
        step: d.
        turn: ∇²f(x)·d.
        gain: the fall in φ that the model predicts, half the square of Newton's decrement.
        doubt: what φ may fall, over a distance of ‖x‖, where rounding hides its curvature.
        solved: whether d minimises the model.
        cut: whether a kink cut the last pass short. The next then needs only a rough solve.
        probing: whether the next pass looks for a way off a saddle.
        slope: a subgradient of φ next to x.
        L: f's curvature along the steps that were tried, relative to the measured metric.
        cost: about the number of first-order trials that would take as long.
    """

    step: PyTree
    turn: PyTree
    gain: Array
    doubt: Array
    solved: Array
    cut: Array
    probing: Array
    slope: PyTree
    L: Array
    cost: Array
    scales: Scales
    counts: Counts


def level_of(value: Array, fall: Array, tol: Array) -> Array:
    """|φ|, except that a minimum of zero takes its size from the fall."""
    return jnp.maximum(abs(value), jnp.sqrt(tol) * fall)


def small_residual(tol: Array, ratio: Array) -> Array:
    """A residual, relative to ‖x‖, that can hide no gain of tol·φ, given `ratio` = φ/‖x‖².

    The norms are the measured ones. Where the ratio is small the entries of x cancel, and the
    condition number is taken to be up to 64 times its reciprocal.
    """
    return jnp.sqrt(tol) / 8 * jnp.fmin(ratio, 1)


def first_diagonal(problem: Problem, x: PyTree) -> PyTree:
    """The estimate of the diagonal before any is measured."""
    return problem.metric.entries(x)


def newton_step(problem: Problem, request: Request) -> Newton:
    """Measure the scales at `request.x`, and minimise the model there."""
    x = request.x
    H = Hessian.at(problem, x)
    scales = H.scales(request.diagonal, request.work)
    problem = problem.replace(metric=Measured.of(problem.penalty, scales.diagonal))
    zero, zeros = jnp.zeros_like(request.value), tree.zeros_like(x)
    counts = Counts.zero().plus(f=1, grad=1, hessian=scales.products)
    # Columns come in batches, which take about a quarter of the time.
    cost = 2 + scales.products // (1 if H.matrix is None else 4)
    no = jnp.asarray(False)
    first = Newton(
        step=zeros,
        turn=zeros,
        gain=zero,
        doubt=zero,
        solved=no,
        cut=no,
        probing=no,
        slope=H.gradient,
        L=zero + 2,
        cost=cost,
        scales=scales,
        counts=counts,
    )
    limit = counts.hessian + request.budget

    def unfinished(now: Newton) -> Array:
        return (~now.solved | now.probing) & (now.counts.hessian < limit) & jnp.isfinite(now.gain)

    def improve(now: Newton) -> Newton:
        new = _improve(problem, H, request, now, limit - now.counts.hessian)
        return new.replace(slope=tree.where(now.counts.prox == 0, new.slope, now.slope))

    return lax.stop_gradient(control.while_loop(unfinished, improve, first))


def _improve(problem: Problem, H: Hessian, request: Request, now: Newton, left: Array) -> Newton:
    """One pass: a gradient step on the model, a solve on its piece, and the line search."""
    x, metric, L = H.x, problem.metric, now.L
    steps = jax.tree.map(lambda b: 1 / (L * b), metric.entries(x))
    y, G = tree.add(x, now.step), tree.add(H.gradient, now.turn)
    v = forward_point(y, tree.scale(-1, tree.multiply(G, steps)))
    z, jacobian, shrinkage = _linearize_prox(problem, v, 1 / L)
    h = tree.sub(z, y)
    Hh = H.times(h)
    face = Face.of(jacobian, steps, now.scales.diagonal, x)
    push = jacobian(tree.multiply(tree.add(G, Hh), steps))
    rhs = tree.scale(-1, face.in_units(tree.add(push, shrinkage)))

    system = _system(H, face, request, now, tree.norm(face.in_units(shrinkage)))
    curvature = tree.inner(h, Hh) / metric.squared_norm(h)
    # Products never reach variables whose slope is exactly zero, as a symmetric start leaves some.
    # A last pass gives them a slight one, only to see whether φ curves downwards there.
    idle = jax.tree.map(lambda r, s: jnp.where(r == 0, s, 0), rhs, face.sample)
    rhs = tree.where(now.probing, tree.scale(tree.epsilon(x) * system.kick, idle), rhs)
    found = krylov.solve(system, rhs, jnp.where(curvature > 0.9 * L, 0, left))
    p, Hp = tree.add(h, found.move), tree.add(Hh, found.turn)

    # The envelope is convex along p, and below the model, only if L bounds the curvature.
    curvature = jnp.fmax(curvature, tree.inner(p, Hp) / metric.squared_norm(p))
    valid = ~(curvature > 0.9 * L)
    weights = tree.sub(tree.divide(p, steps), Hp)

    def mapping(tau: Array) -> PyTree:
        """t times the model's gradient mapping at y + τ·p."""
        point, pull = tree.add_scaled(y, tau, p), tree.multiply(tree.add_scaled(G, tau, Hp), steps)
        v = tree.sub(point, pull)
        return _above_rounding(tree.add(pull, tree.sub(v, problem.prox(v, 1 / L))), v)

    gain = found.gain + L * metric.squared_norm(h) / 2
    tau, rest, proxes = _line_search(mapping, weights, 2 * gain, h)
    tau = jnp.where(valid & (found.unbounded | ~now.probing), tau, 0)
    slope = tree.sub(Hh, tree.divide(h, steps))
    reference = tree.where(now.counts.prox == 0, slope, now.slope)
    remaining = tree.norm(face.in_units(rest))
    small = remaining <= jnp.maximum(
        system.enough, 4 * _FORCING * tree.norm(tree.multiply(reference, face.units))
    )
    done = (found.solved & (small | (remaining <= tree.norm(found.residual) * 2))) | found.unbounded
    # At a minimum, rounding alone can point off the piece. The search then stops short of a trifle.
    trifle = (tau > 0) & (remaining == 0) & (gain <= request.tol * request.level)
    solved, total = ((tau == 1) | trifle) & done & ~now.cut, now.gain + tau * (2 - tau) * gain
    probing = solved & (total <= request.tol * request.level) & (tree.max_abs(idle) > 0)
    probing &= ~now.probing & (H.matrix is None)
    return now.replace(
        step=tree.add_scaled(now.step, tau, p),
        turn=tree.add_scaled(now.turn, tau, Hp),
        gain=total,
        doubt=jnp.maximum(now.doubt, jnp.where(tau == 1, found.flat_slope * face.norm(x), 0)),
        solved=solved | now.probing,
        probing=probing,
        cut=(tau < 1) & valid & (H.matrix is None),
        slope=slope,
        L=jnp.where(valid, L, 2 * curvature),
        cost=now.cost + 1 + found.products + proxes // 4,
        counts=now.counts.plus(hessian=1 + found.products, prox=1 + proxes),
    )


def _system(H: Hessian, face: Face, request: Request, now: Newton, pull: Array) -> krylov.System:
    """The linear system on `face`, and how far to solve it. `pull` is the size of Ψ's slope."""
    x, eps, size = H.x, tree.epsilon(H.x), face.norm(H.x)
    # A gradient is a sum of terms of about this size, and their rounding has no direction.
    terms = jnp.fmin(jnp.sqrt(abs(request.value)) + pull, request.height / size / eps**0.5)
    spread = tree.norm(tree.multiply(x, jax.tree.map(jnp.sqrt, now.scales.bulk)))
    cancellation = jnp.fmin(1, jnp.minimum(jnp.sqrt(request.level), spread) / size)
    forcing = jnp.where(now.probing, _FORCING, jnp.where(now.cut, 0.3, _FORCING) * cancellation)
    return krylov.System(
        times=lambda u: face.times(H.times, u),
        matrix=None if H.matrix is None else _face_matrix(face, H.matrix, x),
        weights=face.inverse(now.scales.bulk),
        sizes=tree.divide(now.scales.sizes, face.units),
        share=jnp.sqrt(request.tol) / 16 * jnp.minimum(1, cancellation * tree.real_size(x) ** 0.5),
        noise=jnp.where(now.probing, jnp.inf, 4 * eps * terms),
        forcing=jnp.maximum(forcing, 100 * eps),
        enough=jnp.where(now.probing, 0, size * small_residual(request.tol, cancellation**2)),
        kick=_first_positive(jnp.minimum(size, jnp.sqrt(request.height)), size) / 16,
    )


def _linearize_prox(problem: Problem, v: PyTree, length: Array) -> tuple[PyTree, Product, PyTree]:
    """z = prox(v), products with its Jacobian J, and J·(v − z).

    The last is also how z changes with the length of the step. Taken that way it is free of v's
    rounding, which would drown a small gradient along nearly dependent columns.
    """

    def prox(pair: tuple[PyTree, Array]) -> PyTree:
        return problem.prox(pair[0], length * pair[1])

    one = control.vary_like(jnp.ones_like(length), v)
    if jacobians.has_forward_mode(prox, (v, one)):
        z, product = jax.linearize(prox, (v, one))
        return (
            z,
            lambda u: product((control.vary_like(u, v), 0 * one)),
            product((tree.zeros_like(v), -one)),
        )

    def jacobian(u: PyTree) -> PyTree:
        return jacobians.difference(lambda v: prox((v, one)), v, u)

    z = prox((v, one))
    return z, jacobian, jacobian(tree.sub(v, z))


def _face_matrix(face: Face, matrix: Array, x: PyTree) -> Array:
    """K from the dense Hessian."""
    restore = tree.ravel(x)[1]

    def times(v: PyTree) -> PyTree:
        return restore(matmul(matrix, tree.ravel(v)[0]))

    return hessian.as_matrix(lambda u: face.times(times, u)[0], x, len(matrix))


def _line_search(
    mapping: Callable[[Array], PyTree], weights: PyTree, steepness: Array, like: PyTree
) -> tuple[Array, PyTree, Array]:
    """τ ≤ 1 at which the envelope's slope ⟨mapping(τ), weights⟩ is about zero, by bisection.

    Returns τ, the mapping there, and the number of proxes. The slope starts at about −steepness.
    """

    def bisect(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _, _, _, count = carry
        wide = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 16)
        tau = jnp.where(count == 0, 1, jnp.where(high > 4 * low, wide, (low + high) / 2))
        rest = mapping(tau)
        slope = tree.inner(rest, weights)
        good = (slope <= steepness / 8) & ((count == 0) | (slope >= -steepness / 8))
        good |= (count > 0) & ((tau <= low) | (tau >= high))
        low, high = jnp.where(slope < 0, tau, low), jnp.where(slope < 0, high, tau)
        return low, high, tau, rest, good, count + 1

    zero = jnp.zeros_like(steepness)
    first: tuple[Array, ...] = (zero, zero + 1, zero, like, jnp.asarray(False), jnp.int32(0))
    _, _, tau, rest, _, count = control.while_loop(
        lambda now: ~now[4] & (now[5] < _MAX_SEARCH), bisect, first
    )
    return tau, rest, count


def _above_rounding(h: PyTree, x: PyTree) -> PyTree:
    """`h`, with zeros for the entries that the rounding of `x` could explain."""
    eps = tree.epsilon(x)
    return jax.tree.map(lambda h, x: jnp.where(abs(h) > 2 * eps * abs(x), h, 0), h, x)


def _first_positive(first: Array, second: Array) -> Array:
    """The first that is positive, or else 1."""
    return jnp.where(first > 0, first, jnp.where(second > 0, second, 1))
