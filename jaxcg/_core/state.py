"""A solve between two iterations."""

from math import nan
from typing import Any, NamedTuple

import jax

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.check.progress import Progress
from jaxcg._core.direction import Descent
from jaxcg._core.point import Point
from jaxcg._core.setup import Setup
from jaxcg._core.stopping import Record
from jaxcg._result import History, Result
from jaxcg._status import Status, is_success
from jaxcg.line_search import search
from jaxcg.line_search.search import Accuracy, Search


class State(NamedTuple):
    """A solve between two iterations: a pytree of arrays, which `save_state` stores.

    Read `x`, `fun`, `jac`, `running`, `grad_norm`, `nit`, `nfev`, `njev`, `status` and `history`. The rest is internal.
    """

    point: Point
    descent: Descent
    search: Search
    record: Record
    progress: Progress | None
    grad_norm: Scalar
    nit: Count  # -1 until the start has been evaluated
    nfev: Count
    njev: Count
    status: Count
    history: History | None
    constants: Any = None  # the fixed leaves of the start, while the state is in a user's hands

    @property
    def x(self) -> Vector:
        """The current point."""
        return self.point.x if self.constants is None else self.constants.around(self.point.x)

    @property
    def fun(self) -> Scalar:
        """The value at `x`."""
        return self.point.fun

    @property
    def jac(self) -> Vector:
        """The gradient at `x`."""
        return self.point.gradient if self.constants is None else self.constants.zeros_around(self.point.gradient)

    @property
    def running(self) -> Flag:
        """Whether there are steps left to take."""
        return self.status == int(Status.RUNNING)


def blank(setup: Setup, x0: Vector, aux: Tree = None) -> State:
    """The state before any evaluation, whose search tries step 0. `aux` holds the place of the second output."""
    x, zero, count = setup.region.start(x0), xp.zeros((), vectors.scalar_type(x0)), xp.int32(0)
    point = setup.region.blank_point(x, aux)
    longest = None if setup.options.max_step is None and not setup.metric.uses_jacobian else zero
    conditions, exact = setup.method.search._replace(value_trials=None), Accuracy(zero, zero, zero)
    standstill = search.begin(conditions, 0, zero, zero, zero, exact, 1, longest)
    length, start = setup.options.history_length, x if setup.region.is_manifold else x0
    return State(
        point=point,
        descent=Descent.blank(x, setup.metric),
        search=standstill,
        record=Record.first(setup.options, point, zero),
        progress=None if setup.directions is None else Progress.first(start, not setup.directions.is_single),
        grad_norm=zero,
        nit=count - 1,
        nfev=count,
        njev=count,
        status=xp.int32(Status.RUNNING),
        history=History(*[xp.broadcast_to(vectors.zero(x), length)] * len(History._fields)) if length else None,
    )


def recorded(state: State, step: Scalar, moved: Flag | bool) -> State:
    """`state` with itself in its history. If it has not `moved`, the entry keeps the step that led there."""
    if state.history is None:
        return state
    step = xp.where(moved, step, state.history.step[state.nit])
    entry = History(state.fun, state.grad_norm, step, state.descent.beta, state.nfev, state.njev)
    columns = state.history, vectors.cast_like(entry, state.history)
    return state._replace(history=xp.tree_map(lambda column, value: xp.put(column, state.nit, value), *columns))


def result(state: State) -> Result:
    """The outcome so far."""
    success = is_success(state.status)

    def to_the_end(column: jax.Array) -> jax.Array:
        positions = xp.iota("int32", column.shape, column.ndim - 1)
        return xp.where(positions <= state.nit[..., None], column, nan)

    counts, history = (state.nit, state.nfev, state.njev), xp.tree_map(to_the_end, state.history)
    outputs = state.x, state.fun, state.jac, state.grad_norm, *counts, state.status, success, state.point.aux, history
    if state.progress is None:
        return Result(*outputs, xp.zeros_like(state.fun))
    directions, unknowns = (None, None) if state.progress.undetermined is None else state.progress.findings
    return Result(*outputs, state.progress.noise, undetermined=directions, _undetermined_unknowns=unknowns)
