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
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton import on_face, verdict
from jaxcomp.newton.face import Face, forward_point
from jaxcomp.newton.hessian import Hessian, is_dense
from jaxcomp.newton.scales import Scales, measure_scales

_MARGIN = 0.9  # the share of L that the curvature along a step may reach
_MAX_SEARCH = 96  # proxes in a line search: enough to cross float64's exponents and its digits


class Request(Struct):
    """What a Newton step needs to know of the solve.

    Attributes:
        value: φ(x).
        fall: how far φ has fallen so far.
        tol: the tolerance of the solve.
        diagonal: the last estimate of the Hessian's diagonal.
        budgets: the products that the step is worth if it shows that x is no minimum, and if not.
        work: the gradients and products of the solve so far.
    """

    x: PyTree
    value: Array
    fall: Array
    tol: Array
    diagonal: PyTree
    budgets: tuple[Array | int, Array | int]
    work: Array

    @property
    def height(self) -> Array:
        """The size of φ's changes."""
        return abs(self.value) + self.fall


class Newton(Struct):
    """A Newton step, or as much of it as the budget allowed.

    Attributes:
        step: d.
        turn: ∇²f(x)·d.
        gain: the fall in φ that the model predicts, half the square of Newton's decrement.
        doubt: what φ may fall, over a distance of ‖x‖, where rounding hides its curvature.
        is_flat: whether it has next to no curvature in some direction.
        solved: whether d minimises the model.
        probing: whether the next pass looks for a way off a saddle.
        slope: a subgradient of φ next to x.
        L: f's curvature along the steps that were tried, relative to the measured metric.
        size: ‖x‖ in that metric.
        allowed: the gain at which x counts as a minimum.
        products, proxes: those of the passes.
    """

    step: PyTree
    turn: PyTree
    gain: Array
    doubt: Array
    is_flat: Array
    solved: Array
    probing: Array
    slope: PyTree
    L: Array
    scales: Scales
    size: Array
    allowed: Array
    products: Array
    proxes: Array

    @property
    def is_first(self) -> Array:
        """Whether no pass has been made yet."""
        return self.proxes == 0

    @property
    def counts(self) -> Counts:
        """All calls of the oracle."""
        return Counts(jnp.int32(1), jnp.int32(1), self.proxes, self.scales.products + self.products)

    def cost(self, problem: Problem) -> Array:
        """About the number of first-order trials that would take as long."""
        # Columns come in batches, which take about a quarter of the time.
        measuring = self.scales.products // (4 if is_dense(problem, self.step) else 1)
        return 2 + measuring + self.products + self.proxes // 4


def newton_step(problem: Problem, request: Request) -> Newton:
    """Measure the scales at `request.x`, and minimise the model there."""
    H = Hessian.at(problem, request.x)
    scales = measure_scales(H, request.diagonal, request.work)
    problem = problem.replace(metric=Measured.of(problem.penalty, scales.diagonal))
    zero, zeros = jnp.zeros_like(request.value), tree.zeros_like(request.x)
    no, none = jnp.asarray(False), jnp.int32(0)
    sizes = tree.multiply(request.x, jax.tree.map(jnp.sqrt, scales.diagonal))
    size = tree.norm(sizes)
    # Where the curvature vanishes at the minimum, the model predicts as little as half.
    allowed = verdict.allowed_error(request.tol, request.value, size, request.fall) / 2
    if H.matrix is None:
        allowed *= verdict.strictness(sizes)
    known = scales, size, allowed
    first = Newton(zeros, zeros, zero, zero, no, no, no, zeros, zero + 2, *known, none, none)

    def unfinished(now: Newton) -> Array:
        budget = jnp.where(now.gain > now.allowed, *request.budgets)
        may_go_on = (now.products < budget) | now.is_first
        return ((~now.solved & may_go_on) | now.probing) & jnp.isfinite(now.gain + now.L)

    return lax.stop_gradient(
        control.while_loop(unfinished, lambda now: _improve(problem, H, request, now), first)
    )


def _improve(problem: Problem, H: Hessian, request: Request, now: Newton) -> Newton:
    """One pass: a gradient step h on the model, a solve on its piece, and the line search."""
    x, metric, L = H.x, problem.metric, now.L
    steps = jax.tree.map(lambda b: 1 / (L * b), metric.entries(x))
    y, G = tree.add(x, now.step), tree.add(H.gradient, now.turn)
    v = forward_point(y, tree.scale(-1, tree.multiply(G, steps)))
    z, jacobian, shrinkage = _linearize_prox(problem, v, 1 / L)
    h = tree.sub(z, y)
    Hh, square = H.times(h), metric.squared_norm(h)
    slope = tree.where(now.is_first, tree.sub(Hh, tree.divide(h, steps)), now.slope)

    face = Face.of(jacobian, steps, now.scales.diagonal, x)
    push = jacobian(tree.multiply(tree.add(G, Hh), steps))
    task = _task(H, face, request, now, tree.scale(-1, tree.add(push, shrinkage)), shrinkage)
    curvature = tree.inner(h, Hh) / square
    limits = tree.scale(~(curvature > _MARGIN * L), _limits(request, now))
    found = on_face.solve(task, limits, now.probing)
    p = tree.add(h, face.move(found.u))
    Hp = H.times(p)

    # The envelope is convex along p, and below the model, only if L bounds the curvature.
    curvature = jnp.fmax(curvature, tree.inner(p, Hp) / metric.squared_norm(p))
    valid = ~(curvature > _MARGIN * L)

    def mapping(tau: Array) -> PyTree:
        """t times the model's gradient mapping at y + τ·p."""
        point, pull = tree.add_scaled(y, tau, p), tree.multiply(tree.add_scaled(G, tau, Hp), steps)
        v = tree.sub(point, pull)
        return _above_rounding(tree.add(pull, tree.sub(v, problem.prox(v, 1 / L))), v)

    gain = found.gain + L * square / 2
    tau, rest, proxes = _line_search(mapping, tree.sub(tree.divide(p, steps), Hp), 2 * gain, h)
    tau = jnp.where(valid, tau, 0)
    total = now.gain + tau * (2 - tau) * gain

    # At a minimum rounding alone can point off the piece, so a kink may cut what gains nothing.
    is_whole = (tau == 1) | (valid & (now.gain + gain <= now.allowed))
    # A prox may round more coarsely than `_is_level` allows. Another pass then finds nothing.
    is_idle = ~now.is_first & (64 * gain <= now.allowed)
    is_level = _is_level(task, found, rest, slope, total) | is_idle
    solved = (is_whole & (found.unbounded | (found.solved & is_level))) | (now.probing & valid)
    # Eigenvectors have shown any saddle already.
    may_be_saddle = solved & (total <= now.allowed) & (H.matrix is None)
    return now.replace(
        step=tree.add_scaled(now.step, tau, p),
        turn=tree.add_scaled(now.turn, tau, Hp),
        gain=total,
        doubt=jnp.maximum(now.doubt, jnp.where(tau == 1, found.flat_slope * task.radius, 0)),
        is_flat=now.is_flat | found.is_flat,
        solved=solved,
        probing=jnp.where(now.probing, ~valid, may_be_saddle),
        slope=slope,
        L=jnp.where(valid, L, 2 * curvature),
        products=now.products + 2 + found.products,
        proxes=now.proxes + 1 + proxes,
    )


def _limits(request: Request, now: Newton) -> tuple[Array, Array]:
    """What is left of the budgets."""
    gaining, proving = (budget - now.products for budget in request.budgets)
    # The harder the problem has been, the longer the search for a saddle.
    return tree.where(now.probing, (8 + request.work // 32,) * 2, (gaining, proving))


def _is_level(
    task: on_face.Task, found: on_face.Found, rest: PyTree, slope: PyTree, gain: Array
) -> Array:
    """Whether the model's gradient mapping `rest` shows no slope off the piece either."""
    first = tree.norm(tree.multiply(slope, task.face.units))
    small = jnp.maximum(task.enough(gain), 2 * found.residual + 8 * on_face.FORCING * first)
    return tree.norm(task.face.in_units(rest)) <= small + 2 * tree.epsilon(rest) * task.radius


def _task(
    H: Hessian, face: Face, request: Request, now: Newton, h: PyTree, shrinkage: PyTree
) -> on_face.Task:
    """The system for the gradient step `h` along `face`, of which `shrinkage` is Ψ's part."""
    eps, size, reach = tree.epsilon(H.x), face.norm(H.x), jnp.sqrt(request.height)
    # A gradient is a sum of terms of about this size, and their rounding has no direction.
    terms = jnp.sqrt(abs(request.value)) + tree.norm(face.in_units(shrinkage))
    terms = jnp.fmin(terms, request.height / size / eps**0.5)
    radius = _first_positive(size, reach)
    return on_face.Task(
        H=H,
        face=face,
        rhs=face.in_units(h),
        radius=radius,
        allowed=now.allowed,
        least=verdict.least_curvature(request.tol, request.work),
        noise=4 * eps * terms,
        concave=jnp.sqrt(jnp.maximum(request.tol, eps)),
        kick=_first_positive(jnp.minimum(radius, reach), radius) / 4,
    )


def _first_positive(first: Array, second: Array) -> Array:
    """The first that is positive, or else 1."""
    return jnp.where(first > 0, first, jnp.where(second > 0, second, 1))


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
