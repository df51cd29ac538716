"""The one iteration that every front end runs. It is algorithm 5.4 of Nocedal and Wright, for any rule:

    search along d for a step           `finish_search`
    x += step d, and take the gradient  the search's last trial
    d = -Mg + beta d                    `conclude`, through `direction.turn`
    test for the end                    `conclude`, through `stopping`

and when it seems to have ended, `surveying` checks. Each part is also offered as a question and an answer (`trial_x`,
then `take_value` or `take_gradient`), so the objective can be called inside a compiled loop or from Python. The start
is evaluated as the first trial of a blank state, which saves a copy of the objective in the program.
"""

import functools

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core import direction, stopping, verdict
from jaxcg._core.direction import Heading
from jaxcg._core.method import Chosen, Method
from jaxcg._core.point import Objective, Point
from jaxcg._core.restarts import SPARING
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, recorded
from jaxcg._core.stopping import Record, ends, first_of
from jaxcg._result import Status
from jaxcg.line_search import first_step, search
from jaxcg.line_search.search import Search
from jaxcg.rules import DEFAULT


def iterate(objective: Objective, setup: Setup, state: State, until: Count | None = None) -> State:
    """Iterate to the end, to the next survey, or until `nit` reaches `until`."""
    return vectors.while_loop(
        functools.partial(goes_on, until),
        lambda state: conclude(setup, *finish_search(objective, setup, state)),
        state,
    )


def goes_on(until: Count | None, state: State) -> Flag:
    return is_searching(state) if until is None else is_searching(state) & (state.nit < until)


def finish_probing(objective: Objective, setup: Setup, state: State) -> Search:
    if setup.method.search.probes is None:
        return state.search
    return vectors.while_loop(
        lambda line: line.wants_value, lambda line: probe(objective, setup, state, line), state.search
    )


def finish_search(objective: Objective, setup: Setup, state: State) -> tuple[State, Point]:
    line, axes = finish_probing(objective, setup, state), vectors.varying_axes(state)
    line, point = vectors.while_loop(
        lambda carry: carry[0].wants_slope,
        lambda carry: attempt(objective, setup, state, carry[0]),
        vectors.vary((line, state.point), axes),
    )
    return state._replace(search=line), point


def conclude(setup: Setup, last: State, point: Point) -> State:
    """Move to `point`, where the search has ended: turn, test for the end, and begin the next search."""
    options, line = setup.options, last.search
    first = last.nit < 0
    moved = first | (line.step > 0)
    norm = stopping.gradient_norm(options, setup.region.projected_gradient(point.x, point.jac), point.steepness)
    record = last.record.after(options, line, last.point, point, norm)
    state = last._replace(
        point=point,
        heading=_turn(setup, last, point),
        record=vectors.where(first, Record.first(options, point, norm), record),
        grad_norm=norm,
        nit=jnp.where(moved, last.nit + 1, last.nit),
        nfev=last.nfev + line.trials,
        restarts=None
        if last.restarts is None
        else last.restarts + ((last.nit > 0) & (last.heading.beta == 0) & moved).astype("int32"),
        njev=last.njev + (line.trials if options.joint else line.slopes),
    )
    sure = (
        setup.quasi_newton and not options.own_search and last.heading.newton & first_step.was_whole(line, point.slope)
    )
    guess = setup.region.within_sight(point.x, state.heading.direction, _first_trial(setup, last, state))
    state = with_search(setup, _tested(setup, state), guess, sure)
    return recorded(state, line.step * last.heading.unit, moved)


def _turn(setup: Setup, last: State, point: Point) -> Heading:
    method, line, watch = setup.method, last.search, last.watch
    if setup.quasi_newton:
        return direction.quasi_newton_turn(
            setup.metric, setup.region, last.heading, last.point, point, line.step, line.failed
        )
    if watch is not None and not setup.schedule.newton:
        # A slow rule's lack of progress would prove nothing.
        rule = Chosen((method.rule, DEFAULT), watch.has_surveyed.astype("int32"))
        method = Method(rule, method.search, vectors.where(watch.has_surveyed, SPARING, method.restarts))
    return direction.turn(
        method, setup.metric, setup.region, last.heading, last.point, point, line.step, line.failed, last.nit + 1
    )


def _tested(setup: Setup, state: State) -> State:
    """`state` with its status. A survey that is due has the last word on all but a definite outcome."""
    record, line, point, norm, watch = state.record, state.search, state.point, state.grad_norm, state.watch
    outcome, budget = stopping.outcome(record, line, point, norm), stopping.budget(setup.options, state.nit, state.nfev)
    stuck, trouble = stopping.is_stuck(record, line, point, state.nit), stopping.trouble(record, line, point, norm)
    due = jnp.bool_(False)
    if watch is not None:
        watch = verdict.after_search(setup.schedule, watch, record, line, point, norm, state.nit)
        due = watch.due | stuck
        if setup.options.gtol is not None:  # the survey can only help, so it needs a budget and something new to see
            due &= watch.has_fallen(point) & ~ends(budget)[0]
        else:
            due |= ends(budget)[0] & (norm <= stopping.SMALL_GRADIENT)
        due &= ~ends(outcome)[0]
        watch = watch._replace(due=due, arrived=watch.arrived | stuck, trouble=trouble)
    return state._replace(
        watch=watch, status=first_of(ends(outcome), (due, Status.RUNNING), ends(budget), (stuck, trouble))
    )


def _first_trial(setup: Setup, last: State, state: State) -> Scalar:
    conditions, line, old, new, point = setup.method.search, last.search, last.heading, state.heading, state.point
    guess = first_step.from_scratch(conditions, point.fun, point.leverage, new.slope, jnp.sqrt(new.dd))
    if not setup.quasi_newton:
        similar = first_step.from_last(conditions, line.step, old.slope / new.slope, old.dd / new.dd)
        guess = jnp.where(~line.failed & (new.unit == old.unit) & (similar > 0) & (similar < jnp.inf), similar, guess)
    return jnp.where(new.newton, 1, jnp.where(new.slope < 0, guess, 0))


def with_search(setup: Setup, state: State, guess: Scalar, sure: Flag | bool = False) -> State:
    """`state` with a search begun along its heading. If it is `sure` of the guess, the search does not probe."""
    options, conditions, heading = setup.options, setup.method.search, state.heading
    if conditions.probes is not None:
        conditions = conditions._replace(probes=jnp.where(sure, 0, conditions.probes))
    accuracy = state.record.evidence.accuracy(state.point, conditions.slack)
    longest = None if options.max_step is None else setup.region.longest(state.x, heading.direction, options.max_step)
    eps, allowance = vectors.epsilon(state.x), options.max_evals - state.nfev
    allowance = allowance if options.max_trials is None else jnp.minimum(allowance, options.max_trials)
    return state._replace(
        search=search.begin(conditions, eps, state.fun, heading.slope, guess, accuracy, allowance, longest)
    )


def is_searching(state: State) -> Flag:
    return state.running if state.watch is None else state.running & ~state.watch.due


def probe(objective: Objective, setup: Setup, state: State, line: Search) -> Search:
    return take_value(setup, state, line, objective.value(trial_x(setup, state, line)))


def attempt(objective: Objective, setup: Setup, state: State, line: Search) -> tuple[Search, Point]:
    x, velocity = setup.region.path(state.x, line.step, state.heading.direction)
    return take_gradient(setup, state, line, x, *objective.value_and_grad(x), velocity)


def trial_x(setup: Setup, state: State, line: Search) -> Vector:
    return setup.region.path(state.x, line.step, state.heading.direction)[0]


def take_value(setup: Setup, state: State, line: Search, value: Scalar) -> Search:
    return search.after_value(setup.method.search, vectors.epsilon(state.x), line, value)


def take_gradient(
    setup: Setup,
    state: State,
    line: Search,
    x: Vector,
    value: Scalar,
    grad: Vector,
    aux: Tree = None,
    velocity: Vector = None,
) -> tuple[Search, Point]:
    region, d = setup.region, state.heading.direction
    point = region.point(x, value, grad, aux, region.inward(x, d) if velocity is None else velocity)
    slope = jnp.where(point.is_finite, point.slope, jnp.nan)
    return search.after_slope(setup.method.search, vectors.epsilon(x), line, value, slope, region.blocks(x, d)), point
