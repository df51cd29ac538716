"""CG as optax gradient transformations."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg._base import checks, vectors
from jaxcg._base.types import Count, Scalar, Tree, Vector
from jaxcg._core import iteration
from jaxcg._core.direction import Heading, turn
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Point
from jaxcg._core.region import Everywhere
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, blank
from jaxcg._input.options import Beta, Choices
from jaxcg._input.problem import Problem, bind, traced_preconditioner
from jaxcg._input.signatures import offers
from jaxcg.line_search.state import FAILED, no_bracket
from jaxcg.rules import Products

MINIBATCH_MAX_BETA = 0.9  # the usual momentum


class CGState(NamedTuple):
    """`optax.value_and_grad_from_state` reads `value` and `grad`, so no other field at any depth has those names."""

    count: Count  # type: ignore[assignment]
    value: Scalar
    grad: Vector
    solver: State  # at the end of its search: it turns at the next update, on the updates that the caller passes


class ScaleByCGState(NamedTuple):
    count: Count  # type: ignore[assignment]
    last_grad: Vector
    heading: Heading


@offers("beta", "line_search", "restart", "precondition", "max_step")
def cg(
    learning_rate: Any = None, *, memory: int | None = None, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """The CG optimiser. With no rule named it is HZ+.

    Without a `learning_rate` each update is one iteration of CG, and it is used exactly like `optax.lbfgs()`:
    `update(grad, state, params, value=value, grad=grad, value_fn=f)`. The direction comes from the first argument, so
    from any transformations before it, and the search follows `value_fn`.

    Args:
        learning_rate: A number or a schedule, in place of the search. Then `update(grad, state)` is enough. Beta is
            held between 0 and 0.9, so that noise from minibatches can do no more than heavy-ball momentum would.
        memory: Precondition with this many of the last steps. None means 0.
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
    choices = _choices(memory=0 if memory in (None, "auto") else memory, **options)
    if learning_rate is None:
        return _with_search(*choices.settings(), choices.precondition)
    if not callable(learning_rate):
        checks.require(
            "cg", "learning_rate >= 0", lambda learning_rate: learning_rate >= 0, learning_rate=learning_rate
        )
    if choices.line_search is not None or choices.memory or choices.max_step is not None:
        raise ValueError(
            "A learning_rate replaces the line search, so it cannot go with line_search, memory or max_step"
        )
    turning = _directions(choices, MINIBATCH_MAX_BETA, learning_rate)
    return optax.chain(turning, optax.scale_by_learning_rate(learning_rate))


@offers("restart", "precondition")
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


def _directions(choices: Choices, max_beta: Any, rate: Any) -> optax.GradientTransformationExtraArgs:
    method, options = choices.settings()

    def clipped(s: Products) -> Scalar:
        return jnp.clip(method.rule(s), 0, jnp.asarray(max_beta, s.gg.dtype))

    chosen = method if max_beta is None else method._replace(rule=clipped)

    def init(params: Vector) -> ScaleByCGState:
        zeros = _zeros_like(params)
        metric = Setup.of(zeros, chosen, options, Everywhere(), choices.precondition).metric
        return _unshared(ScaleByCGState(jnp.int32(0), zeros, Heading.blank(zeros, metric)))

    def update(updates: Vector, state: ScaleByCGState, params: Tree = None, **_: Any) -> tuple[Vector, ScaleByCGState]:
        if not jax.tree.leaves(state.last_grad):  # a mask has left nothing to update
            return updates, state
        grad = vectors.cast_like(updates, state.last_grad)
        with jax.debug_nans(False):
            setup = Setup.of(grad, chosen, options, Everywhere(), traced_preconditioner(choices.precondition, grad))
            nowhere, unknown = vectors.zeros_like(grad), jnp.full_like(state.heading.slope, jnp.nan)
            old, new = Point.at(nowhere, unknown, state.last_grad), Point.at(nowhere, unknown, grad)
            step = jnp.asarray(rate(jnp.maximum(state.count - 1, 0)) if callable(rate) else rate, unknown.dtype)
            heading = turn(setup.method, setup.metric, setup.region, state.heading, old, new, step, state.count == 0)
        later = ScaleByCGState(optax.safe_increment(state.count), grad, heading)
        return vectors.scale(-1 / heading.unit, heading.direction), _unshared(later)

    return optax.GradientTransformationExtraArgs(init, update)


def _with_search(method: Method, options: Options, precondition: Any) -> optax.GradientTransformationExtraArgs:
    def init(params: Vector) -> CGState:
        zeros = _zeros_like(params)
        with jax.debug_nans(False):
            solver = blank(Setup.of(zeros, method, options, Everywhere(), precondition), zeros)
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
                "value_fn=f). With cg(learning_rate=...), update(grad, state) is enough."
            )
        keywords = _accepted_by(value_fn, extra)
        x, grad, updates = (vectors.cast_like(each, state.grad) for each in (params, grad, updates))
        with jax.debug_nans(False):  # a trial outside the domain is no fault
            objective, inverse, x = bind(Problem(lambda x: value_fn(x, **keywords), precondition=precondition), x)
            setup = Setup.of(x, method, options, Everywhere(), inverse)
            here = Point.at(x, jnp.asarray(value, state.value.dtype), updates)
            solver = iteration.conclude(setup, state.solver._replace(nfev=jnp.int32(0)), here)  # there is no budget
            heading = solver.heading._replace(slope=vectors.dot(grad, solver.heading.direction))
            solver = iteration.with_search(setup, solver._replace(heading=heading), solver.search.first_guess)
            solver, point = iteration.finish_search(objective, setup, solver)
            solver = solver._replace(search=solver.search._replace(high=no_bracket(solver.fun)))  # it may hold NaN
        later = CGState(optax.safe_increment(state.count), point.fun, vectors.conj(point.jac), solver)
        return vectors.subtract(point.x, x), _unshared(later)

    return optax.GradientTransformationExtraArgs(init, update)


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
