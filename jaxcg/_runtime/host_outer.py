"""The augmented Lagrangian method for functions that JAX cannot trace, driven from Python as in `host`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Flag, Scalar
from jaxcg._core import iteration, kkt, loop
from jaxcg._core.augmented import loop as outer_loop
from jaxcg._core.augmented import updates
from jaxcg._core.augmented.outer import Outer
from jaxcg._core.constraints import Constraints, Parts
from jaxcg._core.loop import Solve
from jaxcg._core.setup import Setup
from jaxcg._input.constraints import joined
from jaxcg._input.differences import HostObjective
from jaxcg._input.host_constraints import HostConstraint
from jaxcg._result import Result, Status
from jaxcg._runtime.host import Report, asking, own_settings


class Nested(NamedTuple):
    outer: Outer
    solve: Solve  # whose state is `outer.inner`
    is_over: Flag  # the inner solve


def iterates(objective: HostObjective, given: list[HostConstraint], x0: np.ndarray, *settings: Any) -> Iterator[Report]:
    """A report after each iteration, and one at the end. `settings` is the method, the options and the region."""
    start = np.clip(x0, objective.lower, objective.upper)
    shapes = [each.values(start).shape for each in given]
    if objective.jac is None:
        objective.value(start)  # to learn its type, which limits the differences
    # The verdict rests on rounding errors, so values in float32 need the whole solve in it.
    eps = max(objective.eps, *(each.differences.eps for each in given))
    dtype = np.float32 if eps > np.finfo(float).eps else np.float64
    with own_settings():
        limits = joined([], shapes, [(each.constraint.lower, each.constraint.upper) for each in given], dtype)
    settings, cuts = (limits, *settings), np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]

    def values(x: np.ndarray) -> np.ndarray:
        return np.concatenate([each.values(x.astype(float)).ravel() for each in given])

    def transposed(x: np.ndarray, *rows: np.ndarray) -> np.ndarray:
        pieces = zip(given, *(np.split(np.asarray(row, float), cuts) for row in rows), strict=True)
        return np.sum([each.transposed(x, *own) for each, *own in pieces], axis=0)

    nested, x, (wants_value, is_over, running, nit) = _blank(settings, x0.astype(dtype))
    reported = -1
    while running:
        x = np.clip(x.astype(float), objective.lower, objective.upper)
        if is_over:
            probed = np.array([values(each) for each in _host_call(_probes, settings, nested.outer)])
            nested, x, flags = _next_solve(settings, nested, probed)
        elif wants_value:
            nested, x, flags = _answer_value(settings, nested, objective.value(x), values(x))
        else:
            value, c = objective.value(x), values(x)
            pulled = transposed(x, c, *_host_call(_weights, limits, nested.outer, c))
            nested, x, flags = _answer_gradient(settings, nested, x, value, objective.gradient(x, value), c, pulled)
        wants_value, is_over, running, nit = flags
        if nit > reported or not running:
            now = _host_call(_outcome, limits, nested.outer)
            point = (
                np.clip(now.x.astype(float), objective.lower, objective.upper),
                float(now.fun),
                now.jac.astype(float),
            )
            extras = {
                "multipliers": [each.astype(float) for each in now.multipliers],
                "violation": float(now.violation),
            }
            yield Report(*point, int(nit), Status(int(now.status)), 0, 0.0, extras)
            reported = nit


def _host_call(function: Callable, *arguments: Any) -> Any:
    with own_settings():
        return jax.device_get(function(*arguments))


@jax.jit
def _probes(settings: tuple, outer: Outer) -> Array:
    return outer_loop.at_probes(lambda x: x, outer_loop.setup_for(outer.x, *settings[1:]), outer)


@jax.jit
def _weights(limits: Constraints, outer: Outer, c: Array) -> tuple[Array, Array]:
    return outer.lagrangian(limits).errors(c.astype(outer.y.dtype))[1], outer.sizes.terms


@jax.jit
def _outcome(limits: Constraints, outer: Outer) -> Result:
    return kkt.unpacked(outer.result(), limits, lambda grad: grad)  # nothing is fixed here


def _piece(function: Callable) -> Callable:
    """Compile `function(setup, limits, start or nested, ...)`, and bring the question that follows it to the host."""

    @jax.jit
    def compiled(settings: tuple, first: Any, *rest: Array) -> tuple:
        x = first.outer.x if isinstance(first, Nested) else first
        setup = outer_loop.setup_for(x, *settings[1:])
        outer, solve, is_over = nested = function(setup, settings[0], first, *(each.astype(x.dtype) for each in rest))
        flags = jnp.stack([solve.state.search.wants_value, is_over, outer.running, outer.nit])
        return nested, iteration.trial_x(outer.inner_setup(setup), solve.state, solve.state.search), flags

    return asking(compiled)


def _begun(setup: Setup, outer: Outer) -> Nested:
    return Nested(outer, Solve.of(setup, outer.inner), jnp.bool_(False))


@_piece
def _blank(setup: Setup, limits: Constraints, x0: Array) -> Nested:
    return _begun(setup, Outer.blank(setup, x0, None, limits))


@_piece
def _next_solve(setup: Setup, limits: Constraints, nested: Nested, probed: Array) -> Nested:
    return _begun(setup, updates.after(setup, limits, nested.outer, probed))


@_piece
def _answer_value(setup: Setup, limits: Constraints, nested: Nested, fun: Scalar, c: Array) -> Nested:
    outer, state = nested.outer, nested.solve.state
    value = outer.lagrangian(limits).value(fun, c)
    state = state._replace(search=iteration.take_value(outer.inner_setup(setup), state, state.search, value))
    return nested._replace(outer=outer._replace(inner=state), solve=nested.solve._replace(state=state))


@_piece
def _answer_gradient(
    setup: Setup, limits: Constraints, nested: Nested, x: Array, fun: Scalar, grad: Array, c: Array, pulled: Array
) -> Nested:
    outer = nested.outer
    outputs = outer.lagrangian(limits).outputs(Parts(fun, grad, None, c), lambda _: pulled)
    solve = loop.take_gradient(outer.inner_setup(setup), nested.solve, x, *outputs)
    pauses = ~loop.goes_on(solve, outer.review.nit, functools.partial(outer_loop.suffices, limits, outer))
    outer = outer._replace(inner=solve.state)
    reviewed, is_over = outer_loop.reviewed(setup, limits, outer)
    return Nested(vectors.where(pauses, reviewed, outer), solve, pauses & is_over)
