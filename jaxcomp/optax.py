"""Penalties and line-search methods as optax transformations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcomp.core import control, inputs, stopping, tree
from jaxcomp.core.driver import Loop, Options
from jaxcomp.core.front_door import standard_promotion
from jaxcomp.core.method import Guided, Method
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.problem import Problem, shaped_like
from jaxcomp.core.solution import Status
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.panoc import Panoc
from jaxcomp.newton.near_minimum import NearMinimum
from jaxcomp.newton.supervisor import Supervisor
from jaxcomp.newton.verdict import default_tolerance
from jaxcomp.prox.common import in_range, require_penalty
from jaxcomp.staging import programs
from jaxcomp.staging.programs import Parts

__all__ = ["LineSearchState", "line_search", "proximal", "proximal_adam", "proximal_sgd"]

Rate = Scalar | Callable[[Array], Scalar]
Penalties = Penalty | Callable[[Array], Penalty]


class ProximalState(NamedTuple):
    """The number of updates so far, which schedules are given."""

    count: Array  # type: ignore[assignment]  # optax's name for it, which hides the tuple's method


def proximal(learning_rate: Rate, penalty: Penalties) -> optax.GradientTransformation:
    """The last link of a chain: params ← prox(params + updates, learning_rate).

    The chain's fixed points minimise f + Ψ if the links before make a steady gradient g into
    −learning_rate·g. Momentum and Adam do not: see `proximal_sgd` and `proximal_adam`.

    Args:
        learning_rate: the step of the prox, or a schedule of it. It does not scale the updates.
        penalty: Ψ, from `jaxcomp.prox`, or a function from the update count to it.

    >>> from jaxcomp.prox import l1
    >>> optimizer = optax.chain(optax.sgd(0.5), proximal(0.5, l1(1.0)))
    >>> params = jnp.array([3.0, 0.25])
    >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [2.0, 0.0]
    """
    _check(learning_rate, penalty)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        rate, psi = _at(state.count, learning_rate), _at(state.count, penalty)
        updates = _through_prox(psi, params, updates, rate)
        return updates, ProximalState(optax.safe_increment(state.count))

    return _ignoring_extras(lambda params: ProximalState(jnp.int32(0)), update)


def proximal_sgd(
    learning_rate: Rate, penalty: Penalties, momentum: Scalar | None = None, nesterov: bool = False
) -> optax.GradientTransformation:
    """`optax.sgd`, then the prox, with its step lengthened as much as momentum lengthens SGD's.

    It takes any penalty. The arguments are those of `proximal` and `optax.sgd`.
    """
    _check(learning_rate, penalty, momentum=momentum)

    def step(count: Array) -> Scalar:
        rate = _at(count, learning_rate)
        if momentum is None:
            return rate
        terms = count.astype(float) + 1 + bool(nesterov)
        return rate * (1 - momentum**terms) / (1 - momentum)

    return optax.chain(optax.sgd(learning_rate, momentum, nesterov), proximal(step, penalty))


def proximal_adam(
    learning_rate: Rate,
    penalty: Penalties,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
    eps_root: Scalar = 0.0,
    *,
    nesterov: bool = False,
) -> optax.GradientTransformation:
    """`optax.adam`, then the prox in Adam's metric: a step of learning_rate / (√v̂ᵢ + eps) each.

    Its fixed points are therefore the stationary points of f + Ψ. The penalty must accept a metric.
    The arguments are those of `proximal` and `optax.adam`.
    """
    _check(learning_rate, penalty, b1=b1, b2=b2)
    inputs.enforce(inputs.positive("eps", eps), inputs.finite_non_negative("eps_root", eps_root))
    adam = optax.scale_by_adam(b1, b2, eps, eps_root, nesterov=nesterov)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        rate, psi = _at(state.count, learning_rate), _at(state.count, penalty)
        direction, state = adam.update(updates, state)

        def step(nu: Array) -> Array:
            nu = jnp.real(nu).astype(jnp.promote_types(tree.real_dtype(nu), jnp.float32))
            nu = optax.tree.bias_correction(nu, b2, state.count)
            return (rate / (jnp.sqrt(nu + eps_root) + eps)).astype(nu.dtype)

        steps = jax.tree.map(step, state.nu)
        return _through_prox(psi, params, tree.scale(-rate, direction), steps), state

    return _ignoring_extras(adam.init, update)


class LineSearchState(NamedTuple):
    """The state of `line_search`.

    Attributes:
        done: whether further updates of the same objective would change nothing.
        status: a `Status`, which is `MAX_STEPS` until `done`.
        objective: f + Ψ at the new parameters.
        value: f there, for `optax.value_and_grad_from_state`; infinite if `grad` is not known.
        grad: its gradient, likewise.
        expected: the parameters, penalty and metric that `loop` is good for.
        loop: the method's own state, as bare arrays so that optax's searches by name skip it.
    """

    done: Array
    status: Array
    objective: Array
    value: Array
    grad: PyTree
    expected: list[Array]
    loop: list[Array]


def line_search(
    penalty: Penalty | None = None,
    *,
    method: Method | None = None,
    metric: PyTree = None,
    tol: Scalar | None = None,
    atol: Scalar = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """A method of `minimize`, one iteration to an update. The arguments are those of `minimize`.

    Call it as you would `optax.lbfgs`: `update(grad, state, params, value_fn=f, **kwargs)`, where
    `f(params, **kwargs)` is the smooth part alone. It differentiates f itself, so `grad`, and the
    keywords `value` and `grad`, are accepted but not read. If the objective or the parameters are
    not those that the last update left, the method starts afresh.

    >>> from jaxcomp.prox import l1
    >>> def f(x, target):
    ...     return jnp.sum((x - target) ** 2) / 2
    >>> optimizer, x, target = line_search(l1(1.0)), jnp.zeros(2), jnp.array([3.0, 0.5])
    >>> state = optimizer.init(x)
    >>> while not state.done:
    ...     updates, state = optimizer.update(None, state, x, value_fn=f, target=target)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(4).tolist()
    [2.0, 0.0]
    """
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be a method such as jaxcomp.Fista(), got {method!r}")
    inputs.require_scalars(tol=tol, atol=atol)
    inputs.enforce(*NearMinimum(0.0 if tol is None else tol, atol).requirements())
    outline = Problem(tree.norm, penalty, metric=metric)  # `init` has no f, and needs only shapes.
    terms = list(map(jnp.asarray, Parts((outline.penalty, outline.metric)).arrays))

    def driver_for(x: PyTree) -> Supervisor:
        chosen = method or Panoc()
        rule = NearMinimum(
            default_tolerance(x) if tol is None else tol, atol, isinstance(chosen, Guided)
        )
        endless = Options.of(2**31, history=False, progress=False)
        return inputs.with_float_scalars(Supervisor(None, chosen, rule, endless))

    @standard_promotion()
    def init(params: PyTree) -> LineSearchState:
        x = inputs.as_variable("params", params)
        shapes = jax.eval_shape(lambda: _begin(driver_for(x).replace(problem=outline), x))
        loop = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)]
        # Each leaf is an array of its own, so that the state can be donated.
        objective, value = (jnp.full((), jnp.inf, tree.real_dtype(x)) for _ in range(2))
        expected = tree.zeros_like(jax.tree.leaves(x) + terms)
        status = jnp.int32(Status.MAX_STEPS)
        grad = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), params)
        return LineSearchState(jnp.asarray(False), status, objective, value, grad, expected, loop)

    @standard_promotion()
    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        value: Any = None,
        grad: PyTree = None,
        **kwargs: Any,
    ) -> tuple[PyTree, Any]:
        _require_params(params)
        if not callable(value_fn):
            raise TypeError("line_search's update needs value_fn=f, the smooth function")
        problem = Problem(_call, penalty, args=(value_fn, kwargs), metric=metric)
        x = inputs.as_variable("params", params)
        return programs.run(_iterate, problem, x, params, driver_for(x), terms, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _ignoring_extras(init: Any, update: Any) -> optax.GradientTransformationExtraArgs:
    update = standard_promotion()(update)
    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


def _call(x: PyTree, value_fn: Callable[..., Any], kwargs: dict[str, Any]) -> Any:
    return value_fn(x, **kwargs)


def _begin(driver: Supervisor, x: PyTree) -> Loop:
    return driver.begin(x, driver.problem.is_valid() & driver.method.is_valid())


def _iterate(
    problem: Problem, x: PyTree, params: PyTree, driver: Supervisor, terms: list[Array], last: Any
) -> tuple[PyTree, LineSearchState]:
    problem = programs.with_traced_proxes(problem, x)
    driver = driver.replace(problem=problem)
    loop = jax.tree.structure(jax.eval_shape(_begin, driver, x)).unflatten(last.loop)
    unchanged = _equal(last.expected, jax.tree.leaves(x) + terms) & _same_f(problem, loop.state)
    has_begun = loop.state.counts.grad > 0
    start = control.when(~(has_begun & unchanged), lambda: _begin(driver, x), loop)

    def unfinished(loop: Loop) -> Array:
        running = (loop.status == stopping.RUNNING) & (loop.num_steps == start.num_steps)
        return running | (loop.status == stopping.UNDECIDED)

    def advance(loop: Loop) -> Loop:
        running = loop.status == stopping.RUNNING
        return driver.examine(control.when(running, lambda: driver.advance(loop), loop))

    loop = control.while_loop(unfinished, advance, start)
    found, done = loop.state, loop.status != stopping.RUNNING
    usable = (loop.status != Status.NON_FINITE) & (loop.status != Status.INVALID_INPUT)
    new = tree.where(usable, found.x, x)
    updates = jax.tree.map(_difference, params, new, new)
    landed = inputs.as_variable("params", optax.apply_updates(params, updates))
    known = _equal(found.oracle.x, found.x) & usable
    return updates, LineSearchState(
        done=done,
        status=jnp.where(done, driver.final_status(loop), jnp.int32(Status.MAX_STEPS)),
        objective=found.value,
        value=jnp.where(known, found.oracle.f, jnp.inf),
        grad=optax.tree.cast_like(jax.tree.map(jnp.conj, found.oracle.grad), last.grad),
        expected=jax.tree.leaves(landed) + list(map(jnp.copy, terms)),
        loop=jax.tree.leaves(loop),
    )


def _same_f(problem: Problem, state: Any) -> Array:
    """Whether f and ∇f are, but for rounding, what they were where the method last asked."""
    old, new = state.oracle, problem.evaluate(state.oracle.x)
    norm, eps = problem.metric.dual_norm, tree.epsilon(old.x)
    blur = 16 * (state.rounding + eps * norm(old.grad))
    same_value = abs(new.f - old.f) <= 64 * eps * abs(old.f) + blur * problem.metric.norm(old.x)
    return same_value & (norm(tree.sub(new.grad, old.grad)) <= blur)


def _equal(x: PyTree, y: PyTree) -> Array:
    return tree.all_true(jax.tree.map(jnp.equal, x, y))


def _check(learning_rate: Rate, penalty: Penalties, **decays: Scalar | None) -> None:
    if not callable(learning_rate):
        inputs.require_scalars(learning_rate=learning_rate)
        inputs.enforce(inputs.finite_non_negative("learning_rate", learning_rate))
    if not (isinstance(penalty, Penalty) or callable(penalty)):
        raise TypeError(
            f"penalty must come from jaxcomp.prox, got {type(penalty).__name__}; "
            "prox.per_leaf makes one from a pytree of penalties"
        )
    inputs.require_scalars(**decays)
    for name, decay in decays.items():
        inputs.enforce(inputs.Requirement(name, decay, lambda v: (v >= 0) & (v < 1), "in [0, 1)"))


def _require_params(params: PyTree) -> None:
    if params is None:
        raise ValueError("params is needed: call update(updates, state, params)")


def _at(count: Array, schedule: Any) -> Any:
    return schedule(count) if callable(schedule) and not isinstance(schedule, Penalty) else schedule


def _through_prox(penalty: Penalty, params: PyTree, updates: PyTree, step: PyTree) -> PyTree:
    """The updates that lead to prox(params + updates, step); NaN if a traced argument is bad."""
    _require_params(params)
    require_penalty("penalty", penalty)
    if not jax.tree.leaves(params):  # A mask has hidden them all.
        return updates
    x = inputs.as_variable("params", params)
    v = jax.tree.map(lambda leaf, update: leaf + jnp.asarray(update, leaf.dtype), x, updates)
    valid = penalty.is_valid() & inputs.satisfied([inputs.non_negative("step", step)])
    # A warm-up starts from a rate of zero, and a prox needs a positive step.
    step = jax.tree.map(lambda leaf: in_range(jnp.asarray(leaf, tree.real_dtype(x))), step)
    new = shaped_like(v, penalty.prox(v, step))
    return jax.tree.map(_difference, params, tree.scale(jnp.where(valid, 1, jnp.nan), new), v)


def _difference(old: Array, new: Array, pushed: Array) -> Array:
    """new − old, rounded so that adding it to `old` errs to the inside if `new` is on a bound.

    The outside is where a prox found the entry `pushed`, or if it left that alone, beyond
    `new`. Where `new` is zero the difference and the sum are both exact.
    """
    old = jnp.asarray(old)
    new, pushed = new.astype(old.dtype), pushed.astype(old.dtype)
    update = new - old
    if jnp.iscomplexobj(update):
        return update
    fixed = lax.stop_gradient(update)
    outward = lax.stop_gradient(jnp.where(pushed == new, fixed, pushed - new))
    is_outside = jnp.where(outward > 0, old + fixed > new, old + fixed < new)
    inward = jnp.nextafter(fixed, jnp.where(outward > 0, -jnp.inf, jnp.inf).astype(fixed.dtype))
    return update + jnp.where(is_outside, inward - fixed, 0)
