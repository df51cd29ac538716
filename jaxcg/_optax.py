"""CG as optax gradient transformations."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _checks, _iteration, _method, _objective, _tree
from jaxcg._direction import Heading, Point, turn
from jaxcg._iteration import Setup, State
from jaxcg._method import Beta, Method
from jaxcg._region import Everywhere
from jaxcg._tree import Tree
from jaxcg.line_search import search
from jaxcg.line_search.conditions import LineSearch

MINIBATCH_MAX_BETA = 0.9


class CGState(NamedTuple):
    """`optax.value_and_grad_from_state` reads `value` and `grad`, so no other field at any depth has those names."""

    count: Array  # type: ignore[assignment]
    value: Array
    grad: Tree
    solver: State  # at the end of its search: it turns at the next update, on the gradient that the caller passes


class ScaleByCGState(NamedTuple):
    count: Array  # type: ignore[assignment]
    last_grad: Tree
    heading: Heading


def cg(
    learning_rate: Any = None,
    *,
    beta: Beta | None = None,
    line_search: str | LineSearch | None = None,
    restart: str | int | None = "auto",
    memory: int | None = None,
    precondition: Callable[[Any], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The CG optimiser. The options are those of `minimize`.

    Without a `learning_rate` each update is one iteration of `minimize`, and it is used exactly like `optax.lbfgs()`:
    `update(grad, state, params, value=value, grad=grad, value_fn=f)`. The direction comes from `grad`.

    With a `learning_rate`, a number or a schedule, there is no search, and `update(grad, state)` is enough. Beta is
    then held between 0 and 0.9, so that noise from minibatches can do no more than heavy-ball momentum would.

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
    if learning_rate is None:
        options = _method.options(memory=0 if memory is None else memory)
        return _with_search(_method.method(beta, line_search, restart, options.memory), options, precondition)
    if not callable(learning_rate):
        _checks.require(
            "cg", "learning_rate >= 0", lambda learning_rate: learning_rate >= 0, learning_rate=learning_rate
        )
    if line_search is not None or memory not in (None, 0):
        raise ValueError("A learning_rate replaces the line search, so it cannot go with line_search or memory")
    turning = _directions(_method.method(beta, None, restart), MINIBATCH_MAX_BETA, precondition, learning_rate)
    return optax.chain(turning, optax.scale_by_learning_rate(learning_rate))


def scale_by_cg(
    beta: Beta | None = None,
    *,
    restart: str | int | None = "auto",
    max_beta: float | None = None,
    precondition: Callable[[Any], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replace the gradient g by u = g + beta u_prev, which is minus the CG direction.

    Args:
        beta: As in `minimize`. The step is chosen later in the chain, so rules see `step=1`.
        restart: As in `minimize`.
        max_beta: If given, beta is held between 0 and this. Use 0.9 or so on minibatches.
        precondition: As in `minimize`.

    Examples:
        >>> import jaxcg, optax
        >>> opt = optax.chain(optax.clip_by_global_norm(1.0), jaxcg.scale_by_cg("PRP+"), optax.scale(-0.01))
    """
    if max_beta is not None:
        _checks.require("scale_by_cg", "max_beta >= 0", lambda max_beta: max_beta >= 0, max_beta=max_beta)
    return _directions(_method.method(beta, None, restart), max_beta, precondition, 1.0)


def _directions(method: Method, max_beta: Any, precondition: Any, rate: Any) -> optax.GradientTransformationExtraArgs:
    def clipped(s: Any) -> Array:
        return jnp.clip(method.rule(s), 0, jnp.asarray(max_beta, s.gg.dtype))

    def setup(like: Tree) -> Setup:
        chosen = method if max_beta is None else method._replace(rule=clipped)
        return _setup(like, chosen, _method.options(), precondition)

    def init(params: Tree) -> ScaleByCGState:
        params = _tree.as_arrays(params)
        heading = Heading.blank(params, setup(params).metric) if jax.tree.leaves(params) else None
        return ScaleByCGState(jnp.int32(0), _tree.zeros_like(params), heading)  # type: ignore[arg-type]

    def update(updates: Tree, state: ScaleByCGState, params: Tree = None, **_: Any) -> tuple[Tree, ScaleByCGState]:
        if state.heading is None:  # a mask has left nothing to update
            return updates, state
        grad = _tree.cast_like(updates, state.last_grad)
        fixed, nowhere, unknown = setup(grad), _tree.zeros_like(grad), jnp.full_like(state.heading.slope, jnp.nan)
        old, new = Point.at(nowhere, unknown, state.last_grad), Point.at(nowhere, unknown, grad)
        step = jnp.asarray(rate(jnp.maximum(state.count - 1, 0)) if callable(rate) else rate, unknown.dtype)
        heading = turn(fixed.method, fixed.metric, fixed.region, state.heading, old, new, step, state.count == 0)
        return _tree.scale(-1 / heading.unit, heading.direction), ScaleByCGState(
            optax.safe_increment(state.count), grad, heading
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _with_search(method: Method, options: _method.Options, precondition: Any) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> CGState:
        params = _tree.as_arrays(params)
        solver = _iteration.blank(_setup(params, method, options, precondition), params)
        solver = solver._replace(search=solver.search._replace(phase=jnp.int32(search.FAILED)))
        return CGState(jnp.int32(0), jnp.full_like(solver.fun, jnp.inf), _tree.zeros_like(params), solver)

    def update(
        updates: Tree,
        state: CGState,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Tree, CGState]:
        if params is None or value is None or grad is None or value_fn is None:
            raise TypeError(
                "jaxcg.cg() searches along a line, so it needs update(grad, state, params, value=value, grad=grad, "
                "value_fn=f). With cg(learning_rate=...), update(grad, state) is enough."
            )
        keywords = _accepted_by(value_fn, extra)
        x, grad = _tree.cast_like((params, grad), (state.grad, state.grad))
        objective = _objective.trace(lambda x: value_fn(x, **keywords), x, (), None, False)
        setup = _setup(x, method, options, precondition)
        # The caller decides when to stop, so the status and the count of evaluations play no part.
        solver = _iteration.conclude(
            setup, state.solver._replace(nfev=jnp.int32(0)), Point.at(x, jnp.asarray(value, state.value.dtype), grad)
        )
        solver, point = _iteration.finish_search(objective, setup, solver)
        return _tree.subtract(point.x, x), CGState(
            optax.safe_increment(state.count), point.fun, _tree.conj(point.jac), solver
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _setup(x: Tree, method: Method, options: _method.Options, precondition: Any) -> Setup:
    return Setup.of(x, method, options, Everywhere(), _objective.trace_preconditioner(precondition, x))


def _accepted_by(function: Callable, keywords: dict[str, Any]) -> dict[str, Any]:
    """The rest may be meant for other transformations in a chain."""
    if not keywords:
        return keywords
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
