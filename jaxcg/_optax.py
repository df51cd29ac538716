"""CG as optax gradient transformations."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg._arrays import vectors, xp
from jaxcg._base import checks
from jaxcg._base.types import Count, Scalar, Tree, Vector
from jaxcg._core import iteration
from jaxcg._core.direction import Descent, conjugate
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Objective, Point
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, blank
from jaxcg._input import debugging, plan
from jaxcg._input.manifold import region
from jaxcg._input.options import Beta, Choices
from jaxcg._input.problem import Problem, bind
from jaxcg._input.signatures import offers
from jaxcg.line_search.state import FAILED
from jaxcg.rules.products import Direction, Products, as_direction

MINIBATCH_MAX_BETA = 0.9  # the usual momentum
_HINTS = {"fixed": "Put optax.freeze(mask) first in an optax.chain."} | dict.fromkeys(
    ("residuals", "loss", "f_scale", "absolute_sigma", "covariance", "constraints"),
    "Use jaxcg.least_squares or jaxcg.minimize.",
)


class CGState(NamedTuple):
    """`optax.value_and_grad_from_state` reads `value` and `grad`, so no other field at any depth has those names."""

    count: Count  # type: ignore[assignment]
    value: Scalar
    grad: Vector
    solver: State  # at the end of its search, since the direction depends on the next updates that the caller passes


class ScaleByCGState(NamedTuple):
    count: Count  # type: ignore[assignment]
    last_grad: Vector
    heading: Descent  # checkpoints hold it under this name


@offers("beta", "line_search", "restart", "precondition", "precondition_at", "max_step", "manifold", hints=_HINTS)
def cg(
    learning_rate: Any = None, *, memory: int | str | None = None, noise: float | None = None, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """The CG optimiser. With no rule named it is HZ+.

    Without a `learning_rate` each update is one iteration of CG, and it is used exactly like `optax.lbfgs()`:
    `update(grad, state, params, value=value, grad=grad, value_fn=f)`. The direction comes from the first argument, so
    from any transformations before it, and the search follows `value_fn`.

    Args:
        learning_rate: A number or a schedule, in place of the search. Then `update(grad, state)` is enough. Beta is
            held between 0 and 0.9, so that noise from minibatches can do no more than heavy-ball momentum would.
        memory: Precondition with this many of the last steps, or with a whole matrix if it is "full". None means 0.
        noise: The absolute error of `value_fn`, which the search then allows for. None means 0.
        **options

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> f = lambda x: jnp.sum(jnp.array([1.0, 10.0]) * (x - 1) ** 2)
        >>> opt, x = jaxcg.cg(), jnp.zeros(2)
        >>> state = opt.init(x)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        ...     updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=f)
        ...     x = optax.apply_updates(x, updates)
        >>> bool(f(x) < 1e-8)
        True
    """
    # These default to None, since `optax.inject_hyperparams` would trace a number and add it to the state.
    choices = _choices(memory=0 if memory in (None, "auto") else memory, noise=0 if noise is None else noise, **options)
    if learning_rate is None:
        return _with_search(choices)
    if not callable(learning_rate):
        checks.require(
            "cg", "learning_rate >= 0", lambda learning_rate: learning_rate >= 0, learning_rate=learning_rate
        )
    if choices.line_search is not None or choices.memory or choices.max_step is not None or noise is not None:
        raise ValueError(
            "A learning_rate replaces the line search, so it cannot go with line_search, memory, max_step or noise"
        )
    turning = _directions(choices, MINIBATCH_MAX_BETA, learning_rate)
    parts = turning, optax.scale_by_learning_rate(learning_rate)
    return optax.chain(*parts) if choices.manifold is None else _on_manifold(choices, *parts)


@offers(
    "restart", "precondition", "precondition_at", hints=_HINTS | {"manifold": "A step must be retracted: use jaxcg.cg."}
)
def scale_by_cg(
    beta: Beta | None = None, *, max_beta: float | None = None, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """Replace the gradient g by u = g + beta u_prev, which is minus the CG direction.

    Args:
        beta: As in `minimize`; None means HZ+. The step is chosen later in the chain, so rules see `step=1`.
        max_beta: If given, beta is held between 0 and this. Use 0.9 or so on minibatches.
        **options

    Examples:
        >>> import jaxcg, optax
        >>> opt = optax.chain(optax.clip_by_global_norm(1.0), jaxcg.scale_by_cg("PRP+"), optax.scale(-0.01))
    """
    if max_beta is not None:
        checks.require("scale_by_cg", "max_beta >= 0", lambda max_beta: max_beta >= 0, max_beta=max_beta)
    return _directions(_choices(beta=beta, memory=0, **options), max_beta, 1.0)


def _choices(**given: Any) -> Choices:
    return Choices(gtol=0.0, **given)  # the caller decides when to stop


def _blank_setup(choices: Choices, method: Method, options: Options, params: Vector) -> tuple[Setup, Vector]:
    """A setup that is good for the shape of the state, and zeros like `params`."""
    zeros = _zeros_like(params)
    if not jax.tree.leaves(zeros):  # a placeholder has no manifold
        choices = choices._replace(manifold=None)
    area = region(choices, zeros)
    if all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(params)):
        plan.check_starts(area, params)
    stand_in = None if choices.precondition is choices.precondition_at is None else lambda x, v: v
    return Setup.of(zeros, method, options, area, stand_in), zeros


def _bound(
    choices: Choices, method: Method, options: Options, fun: Callable, x: Vector
) -> tuple[Objective, Setup, Vector]:
    objective, inverse, x = bind(Problem.of(fun, (), choices), x)
    return objective, Setup.of(x, method, options, region(choices, x), inverse, objective.costs), x


def _on_manifold(choices: Choices, *parts: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """`parts`, with their step retracted. From parameters off the manifold, the first update only moves them on."""

    def retract(updates: Vector, params: Vector) -> Vector:
        return vectors.subtract(region(choices, params).moved(params, updates), params)

    chain = optax.chain(*parts, optax.stateless(retract))

    def moved_on(params: Vector, grad: Vector) -> tuple[Vector, Vector]:
        x, eps = region(choices, params).start(params), vectors.epsilon(params)
        stays = jax.tree.map(lambda x, given: jnp.max(abs(x - given)) <= eps**0.5 * jnp.max(abs(x)), x, params)
        was_on = ~vectors.any_of(jax.tree.map(jnp.logical_not, stays))
        return xp.select(was_on, (params, grad), (x, vectors.zeros_like(grad)))

    def update(updates: Vector, state: Any, params: Vector = None, **extra: Any) -> tuple[Vector, Any]:
        if params is None or not jax.tree.leaves(state[0].last_grad):
            return chain.update(updates, state, params, **extra)
        x, first = vectors.cast_like(params, state[0].last_grad), state[0].count == 0
        given = x, vectors.cast_like(updates, x)
        with debugging.off():
            if checks.is_traced(first):
                x, updates = jax.lax.cond(first, moved_on, lambda *given: given, *given)
            elif first:  # outside jit, a cond would compile at each update
                x, updates = moved_on(*given)
        updates, state = chain.update(updates, state, x, **extra)
        return vectors.add_scaled(updates, 1, vectors.subtract(x, given[0])), state

    return optax.GradientTransformationExtraArgs(chain.init, update)


def _directions(choices: Choices, max_beta: Any, rate: Any) -> optax.GradientTransformationExtraArgs:
    method, options = choices.settings()

    def clipped(s: Products) -> Scalar | Direction:
        answer, most = method.rule(s), jnp.asarray(max_beta, s.gg.dtype)
        if not isinstance(answer, Direction):
            return jnp.clip(answer, 0, most)
        held = jnp.clip(answer.beta, 0, most)  # the other terms were made for the beta that the rule gave
        return xp.select(held == answer.beta, answer, as_direction(held))

    chosen = method if max_beta is None else method._replace(rule=clipped)

    def init(params: Vector) -> ScaleByCGState:
        setup, zeros = _blank_setup(choices, chosen, options, params)
        return _unshared(ScaleByCGState(jnp.int32(0), zeros, Descent.blank(zeros, setup.metric)))

    def update(
        updates: Vector, state: ScaleByCGState, params: Tree = None, **extra: Any
    ) -> tuple[Vector, ScaleByCGState]:
        if not jax.tree.leaves(state.last_grad):  # a mask has left nothing to update
            return updates, state
        grad = vectors.cast_like(updates, state.last_grad)
        needs_x = choices.manifold is not None or choices.precondition_at is not None
        if needs_x and params is None:
            raise TypeError("With a manifold or precondition_at, pass the parameters: update(grad, state, params)")
        x = vectors.cast_like(params, grad) if needs_x else vectors.zeros_like(grad)
        with debugging.off():
            _, setup, x = _bound(choices, chosen, options, lambda _: 0.0, x)
            unknown = jnp.full_like(state.heading.slope, jnp.nan)
            old, new = Point.at(x, unknown, state.last_grad), setup.region.point(x, unknown, grad)
            step = jnp.asarray(rate(jnp.maximum(state.count - 1, 0)) if callable(rate) else rate, unknown.dtype)
            descent = conjugate(
                setup.method, setup.metric, setup.region, state.heading, old, new, step, state.count == 0, state.count
            )
        later = ScaleByCGState(optax.safe_increment(state.count), new.jac, descent)
        return vectors.scale(-1 / descent.unit, descent.direction), _unshared(later)

    return optax.GradientTransformationExtraArgs(init, update)


def _with_search(choices: Choices) -> optax.GradientTransformationExtraArgs:
    method, options = choices.settings()

    def init(params: Vector) -> CGState:
        with debugging.off():
            setup, zeros = _blank_setup(choices, method, options, params)
            solver = blank(setup, zeros)
            solver = solver._replace(point=solver.point._replace(x=zeros))  # which may be no point of a manifold
            solver = solver._replace(search=solver.search._replace(phase=jnp.int32(FAILED)))
            return _unshared(CGState(jnp.int32(0), jnp.full_like(solver.fun, jnp.inf), zeros, solver))

    def update(
        updates: Vector,
        state: CGState,
        params: Vector = None,
        *,
        value: Any = None,
        grad: Vector = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Vector, CGState]:
        if params is None or value is None or grad is None or value_fn is None:
            raise TypeError(
                "jaxcg.cg() searches along a line, so it needs update(grad, state, params, value=value, grad=grad, "
                "value_fn=f). If a library calls update for you and passes less, as NumPyro's SVI does, use "
                "cg(learning_rate=...), or give its loss to jaxcg.minimize."
            )
        keywords = _accepted_by(value_fn, extra)
        x, grad, updates = (vectors.cast_like(each, state.grad) for each in (params, grad, updates))
        with debugging.off():  # a trial outside the domain is no fault
            objective, setup, given = _bound(choices, method, options, lambda x: value_fn(x, **keywords), x)
            x, value = given, jnp.asarray(value, state.value.dtype)
            if setup.region.is_manifold:  # the first parameters may lie off the manifold
                known = x, value, grad, updates
                x, value, grad, updates = jax.lax.cond(
                    state.count == 0, lambda: _moved_on(objective, setup, given), lambda: known
                )
            here, grad = setup.region.point(x, value, updates), setup.region.point(x, value, grad).jac
            solver = state.solver._replace(nfev=jnp.int32(0))  # there is no budget
            solver, guess, sure, *_ = iteration.conclude(setup, solver, here)
            descent = solver.descent._replace(slope=vectors.dot(grad, solver.descent.direction))
            solver = iteration.with_search(setup, solver._replace(descent=descent), guess, sure)
            solver, point = iteration.finish_search(objective, setup, solver)
            finite = vectors.zeros_like(solver.search.high)  # for jax_debug_nans; nothing reads the bracket again
            solver = solver._replace(search=solver.search._replace(high=finite))
        later = CGState(optax.safe_increment(state.count), point.fun, point.gradient, solver)
        return vectors.subtract(point.x, given), _unshared(later)

    return optax.GradientTransformationExtraArgs(init, update)


def _moved_on(objective: Objective, setup: Setup, params: Vector) -> tuple:
    x = setup.region.start(params)
    value, grad, _ = objective.value_and_grad(x)
    return x, value, grad, grad


def _zeros_like(params: Tree) -> Vector:
    """`params` may be abstract, or the placeholder of `optax.tree.map_params`."""
    return vectors.as_arrays(vectors.zeros_like(params))


def _unshared(state: Any) -> Any:
    """A state that can be donated, since no two leaves share a buffer."""
    return jax.tree.map(jnp.copy, state)


def _accepted_by(function: Callable, keywords: dict[str, Any]) -> dict[str, Any]:
    """The rest may be meant for other transformations in a chain."""
    if not keywords:
        return keywords
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
