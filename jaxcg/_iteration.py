"""The one iteration that every front end runs: search along the direction, then turn and test.

It is written as questions and answers (`trial_x`, then `take_value` or `take_gradient`, then `conclude`), so the
objective can be called inside a compiled loop or from Python. The start is evaluated as the first trial of a `blank`
state, which leaves two copies of the objective in the program and one of everything else.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _stopping, _tree
from jaxcg._direction import Heading, Point, turn
from jaxcg._method import Method, Options, in_precision
from jaxcg._metric import Metric, metric
from jaxcg._objective import Objective
from jaxcg._region import Region, in_types_of
from jaxcg._result import History, Result, Status
from jaxcg._stopping import Record
from jaxcg._tree import Tree
from jaxcg.line_search import first_step, search
from jaxcg.line_search.search import Accuracy, Search


class Setup(NamedTuple):
    """All that stays fixed during a solve, apart from the objective."""

    method: Method
    options: Options
    region: Region
    metric: Metric

    @classmethod
    def of(cls, x: Tree, method: Method, options: Options, region: Region, precondition: Any = None) -> "Setup":
        conditions, restarts, options = in_precision((method.search, method.restarts, options), _tree.scalar_type(x))
        method = Method(method.rule, conditions, restarts)
        return cls(method, options, in_types_of(region, x), metric(precondition, options.memory))


class State(NamedTuple):
    """A solve between two iterations: a pytree of arrays, which `save_state` stores."""

    point: Point
    heading: Heading
    search: Search
    record: Record
    grad_norm: Array
    nit: Array  # -1 until the start has been evaluated
    nfev: Array
    njev: Array
    status: Array
    history: History | None

    @property
    def x(self) -> Tree:
        """The current point."""
        return self.point.x

    @property
    def fun(self) -> Array:
        """The value at `x`."""
        return self.point.fun

    @property
    def jac(self) -> Tree:
        """The gradient at `x`."""
        return _tree.conj(self.point.jac)

    @property
    def running(self) -> Array:
        """Whether there are steps left to take."""
        return self.status == int(Status.RUNNING)


def blank(setup: Setup, x0: Tree, aux: Any = None) -> State:
    """The state before any evaluation. `aux` gives the shapes of the objective's second output."""
    x, zero, count = setup.region.project(x0), jnp.zeros((), _tree.scalar_type(x0)), jnp.int32(0)
    point = Point(x, zero, _tree.zeros_like(x), _tree.zeros_like(aux), zero, zero, zero)
    standstill = search.begin(
        setup.method.search._replace(probes=None), 0, zero, zero, zero, Accuracy(zero, zero, zero), 1
    )
    length = setup.options.history_length
    history = History(*[jnp.broadcast_to(_tree.zero(x) + jnp.nan, length)] * len(History._fields)) if length else None
    record, running = _stopping.first_record(setup.options, point, zero), jnp.int32(Status.RUNNING)
    return State(
        point, Heading.blank(x, setup.metric), standstill, record, zero, count - 1, count, count, running, history
    )


def trial_x(setup: Setup, state: State, line: Search) -> Tree:
    moved = _tree.add_scaled(state.x, line.step, state.heading.direction)
    return setup.region.project(_tree.where(line.step == 0, state.x, moved))  # the direction may not be finite


def trial_point(setup: Setup, state: State, x: Tree, value: Array, grad: Tree, aux: Any = None) -> Point:
    return Point.at(x, value, grad, aux, along=setup.region.inward(x, state.heading.direction))


def take_value(setup: Setup, state: State, line: Search, value: Array) -> Search:
    return search.after_value(setup.method.search, _tree.epsilon(state.x), line, value)


def take_gradient(setup: Setup, state: State, line: Search, point: Point) -> Search:
    slope = jnp.where(point.is_finite, point.slope, jnp.nan)
    bent = setup.region.blocks(point.x, state.heading.direction)
    return search.after_slope(setup.method.search, _tree.epsilon(point.x), line, point.fun, slope, bent)


def conclude(setup: Setup, state: State, point: Point) -> State:
    """Move to `point`, where the state's search has ended: turn, test for the end, and begin the next search."""
    method, options, line, last = setup.method, setup.options, state.search, state.heading
    first, moved = state.nit < 0, line.step > 0
    nit = jnp.where(first | moved, state.nit + 1, state.nit)
    nfev, njev = state.nfev + line.trials, state.njev + (line.trials if options.joint else line.slopes)
    heading = turn(method, setup.metric, setup.region, last, state.point, point, line.step, line.failed)

    norm = _stopping.gradient_norm(options, setup.region.projected_gradient(point.x, point.jac), heading.unit)
    record = _stopping.next_record(state.record, line, state.point, point, norm)
    record = _tree.where(first, _stopping.first_record(options, point, norm), record)
    status = _stopping.status(options, record, line, point, norm, nit, nfev)

    guess = first_step.from_last(method.search, line.step, last.slope / heading.slope, last.dd / heading.dd)
    usable = ~line.failed & (heading.unit == last.unit) & (guess > 0) & (guess < jnp.inf)
    fresh = first_step.from_scratch(method.search, point.fun, point.leverage, heading.slope, jnp.sqrt(heading.dd))
    guess = jnp.where(heading.newton, 1, jnp.where(usable, guess, fresh))
    accuracy = _stopping.accuracy(record, point, method.search.slack)
    eps, allowance = _tree.epsilon(point.x), options.max_evals - nfev
    upcoming = search.begin(method.search, eps, point.fun, heading.slope, guess, accuracy, allowance)

    history = state.history
    if history is not None:
        step = jnp.where(first | moved, line.step * last.unit, history.step[nit])
        entry = _tree.cast_like(History(point.fun, norm, step, heading.beta, nfev, njev), history)
        history = jax.tree.map(lambda column, value: _tree.put(column, nit, value), history, entry)
    return State(point, heading, upcoming, record, norm, nit, nfev, njev, status, history)


def probe(objective: Objective, setup: Setup, state: State, line: Search) -> Search:
    return take_value(setup, state, line, objective.value(trial_x(setup, state, line)))


def attempt(objective: Objective, setup: Setup, state: State, line: Search) -> tuple[Search, Point]:
    x = trial_x(setup, state, line)
    point = trial_point(setup, state, x, *objective.value_and_grad(x))
    return take_gradient(setup, state, line, point), point


def finish_search(objective: Objective, setup: Setup, state: State) -> tuple[State, Point]:
    line, axes = state.search, _tree.varying_axes(state)
    if setup.method.search.probes is not None:
        line = _tree.while_loop(lambda line: line.wants_value, lambda line: probe(objective, setup, state, line), line)
    line, point = _tree.while_loop(
        lambda carry: carry[0].wants_slope,
        lambda carry: attempt(objective, setup, state, carry[0]),
        _tree.vary((line, state.point), axes),
    )
    return state._replace(search=line), point


def run(objective: Objective, setup: Setup, state: State, until: Any = None) -> State:
    """Iterate to the end, or until `nit` reaches `until`."""
    return _tree.while_loop(
        lambda state: state.running if until is None else state.running & (state.nit < until),
        lambda state: conclude(setup, *finish_search(objective, setup, state)),
        state,
    )


def result(state: State) -> Result:
    success = state.status == int(Status.CONVERGED)
    counts = state.nit, state.nfev, state.njev
    return Result(
        state.x, state.fun, state.jac, state.grad_norm, *counts, state.status, success, state.point.aux, state.history
    )
