"""The one iteration that every front end runs. It is algorithm 5.4 of Nocedal and Wright, for any rule:

    search along d for a step           `finish_value_trials`, then `attempt` for each trial
    x += step d, and take the gradient  the search's last trial
    d = -Mg + beta d                    `conclude`, through `direction`
    test for the end                    `conclude`, through `stopping` and `check.progress`

`loop` puts these together. The start is evaluated as the first trial of a blank state, which saves a copy of the
objective in the program.
"""

from math import inf, nan
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core import direction, stopping
from jaxcg._core.check.progress import DISAGREEMENT, MINIMUM, UNCHECKED, UNDERFLOW
from jaxcg._core.check.tolerances import negligible
from jaxcg._core.direction import Descent
from jaxcg._core.method import Chosen, Method
from jaxcg._core.point import Objective, Point
from jaxcg._core.restarts import SPARING
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, recorded
from jaxcg._core.stopping import Record, ends, first_of
from jaxcg._status import Status
from jaxcg.line_search import first_step, search
from jaxcg.line_search.search import Search
from jaxcg.rules import DEFAULT


def finish_value_trials(objective: Objective, setup: Setup, state: State) -> Search:
    if setup.method.search.value_trials is None:
        return state.search
    return xp.while_loop(
        lambda line: line.wants_value, lambda line: try_value(objective, setup, state, line), state.search
    )


def finish_search(objective: Objective, setup: Setup, state: State) -> tuple[State, Point]:
    line = finish_value_trials(objective, setup, state)
    line, point = xp.while_loop(
        lambda carry: carry[0].wants_slope,
        lambda carry: attempt(objective, setup, state, carry[0]),
        xp.varying_like((line, state.point), state),
    )
    return state._replace(search=line), point


class NewIterate(NamedTuple):
    """A solve at a new point, before its next search."""

    state: State
    guess: Scalar  # the first trial of that search
    sure: Flag  # whether it needs no value trial
    stalled: Flag  # whether the convergence check must decide
    due: Flag  # whether it must run, for that or to renew the metric


def conclude(setup: Setup, last: State, point: Point) -> NewIterate:
    """Move to `point`, where the search has ended, find the next direction, and test for the end."""
    options, line = setup.options, last.search
    first = last.nit < 0
    moved = first | (line.step > 0)
    norm = stopping.gradient_norm(options, setup.region.projected_gradient(point.x, point.jac), point.one_norm)
    record = last.record.after(options, line, last.point, point, norm)
    state = last._replace(
        point=point,
        descent=_next_direction(setup, last, point),
        record=xp.either(first, lambda: Record.first(options, point, norm), record),
        grad_norm=norm,
        nit=xp.where(moved, last.nit + 1, last.nit),
        nfev=last.nfev + line.trials,
        njev=last.njev + (line.trials if options.joint else line.slopes),
    )
    if (jacobians := setup.metric.evaluations(state.descent.kept)) is not None:
        state = state._replace(nfev=state.nfev + jacobians, njev=state.njev + jacobians)
    sure = (
        setup.quasi_newton
        and not options.own_search
        and last.descent.newton & first_step.was_unit_step(line, point.slope)
    )
    guess = xp.either(~state.descent.newton, lambda: _first_trial(setup, last, state), xp.ones_like(norm))
    guess = setup.region.capped(point.x, state.descent.direction, guess)
    state, stalled, due = _tested(setup, state, moved)
    return NewIterate(recorded(state, line.step * last.descent.unit, moved), guess, xp.asarray(sure), stalled, due)


def _next_direction(setup: Setup, last: State, point: Point) -> Descent:
    method, line, progress = setup.method, last.search, last.progress
    if setup.quasi_newton:
        descent, forget = last.descent, line.failed
        if setup.schedule.restarts:  # BFGS is creeping beside the floor of a long valley. A restart goes down to it.
            is_slow = setup.schedule.is_routine(last.nit + 1)
            descent = descent._replace(kept=xp.select(is_slow, setup.metric.blank(point.x), descent.kept))
            forget |= is_slow
        allowance = setup.options.max_evals - last.nfev - line.trials
        return direction.quasi_newton(
            setup.metric, setup.region, descent, last.point, point, line.step, forget, allowance
        )
    if progress is not None and not setup.schedule.newton:
        # A slow rule's lack of progress would prove nothing.
        rule = Chosen((method.rule, DEFAULT), progress.has_checked.astype("int32"))
        method = Method(rule, method.search, xp.select(progress.has_checked, SPARING, method.restarts))
    return direction.conjugate(
        method, setup.metric, setup.region, last.descent, last.point, point, line.step, line.failed, last.nit + 1
    )


def _tested(setup: Setup, state: State, moved: Flag) -> tuple[State, Flag, Flag]:
    """`state` with its status, whether it has stalled, and whether the check is due."""
    record, line, point, norm, progress = state.record, state.search, state.point, state.grad_norm, state.progress
    outcome, budget = stopping.outcome(record, line, point, norm), stopping.budget(setup.options, state.nit, state.nfev)
    no = xp.bool_(False)

    def failure_if(has_ended: Flag) -> Count:
        return xp.if_needed(has_ended, lambda: stopping.failure(record, line, point, norm), state.status)

    if progress is None:
        stuck = stopping.is_stuck(record, line, point, state.nit)
        return state._replace(status=first_of(ends(outcome), ends(budget), (stuck, failure_if(stuck)))), no, no

    floor = setup.metric.floor(state.descent.kept)
    progress = progress.after(record, line, point, norm, setup.noise)
    spent, verdict = ends(budget)[0], progress.verdict
    if floor is None:
        small = norm <= xp.minimum(record.tolerance, stopping.SMALL_GRADIENT)
    else:
        small = -state.descent.slope <= negligible(point) + floor
    stalled = progress.has_stalled(setup.schedule, record, point, small, norm, state.nit)
    stalled |= spent & (norm <= stopping.SMALL_GRADIENT)
    due = ~ends(outcome)[0] & (
        stalled & (verdict == UNCHECKED) | ~stalled & ~spent & moved & setup.schedule.is_routine(state.nit)
    )
    failure, left = failure_if(stalled), setup.metric.decrease(state.descent.kept)
    if left is not None:  # a fit's Jacobian shows a minimum even where f is too small to
        verdict = xp.where((verdict == UNDERFLOW) & (left == 0), MINIMUM, verdict)
    status = first_of(
        ends(outcome),
        (due, Status.RUNNING),
        (stalled & (verdict == MINIMUM) & progress.is_walled(line, point), Status.NOT_FINITE),
        (stalled & (verdict == MINIMUM), Status.CONVERGED),
        ends(budget),
        (stalled & (verdict == DISAGREEMENT) & (failure != int(Status.NOT_FINITE)), Status.LINE_SEARCH_FAILED),
        (stalled & (verdict == UNDERFLOW), Status.PRECISION_LIMIT),
        (stalled, failure),
    )
    return state._replace(progress=progress, status=status), stalled, due


def _first_trial(setup: Setup, last: State, state: State) -> Scalar:
    conditions, line, old, new, point = setup.method.search, last.search, last.descent, state.descent, state.point
    guess = first_step.from_scratch(conditions, point.fun, point.sensitivity, new.slope, xp.sqrt(new.dd))
    if not setup.quasi_newton:
        similar = first_step.from_last(conditions, line.step, old.slope / new.slope, old.dd / new.dd)
        guess = xp.where(~line.failed & (new.unit == old.unit) & (similar > 0) & (similar < inf), similar, guess)
    if conditions.rho is not None:
        guess = xp.where(conditions.rho > 0, 1 / new.unit, guess)
    return xp.where(new.slope < 0, guess, 0)


def with_search(setup: Setup, state: State, guess: Scalar, sure: Flag | bool = False) -> State:
    """`state` with a search begun along its direction. If it is `sure` of the guess, there are no value trials."""
    options, conditions, descent = setup.options, setup.method.search, state.descent
    if conditions.value_trials is not None:
        conditions = conditions._replace(value_trials=xp.where(sure, 0, conditions.value_trials))
    accuracy = state.record.errors.accuracy(state.point, conditions.slack, options.noise)
    longest = None if options.max_step is None else setup.region.longest(state.x, descent.direction, options.max_step)
    if (trusted := setup.metric.longest(descent.kept)) is not None:
        longest = trusted if longest is None else xp.minimum(longest, trusted)
    eps, allowance = vectors.epsilon(state.x), options.max_evals - state.nfev
    allowance = allowance if options.max_trials is None else xp.minimum(allowance, options.max_trials)
    return state._replace(
        search=search.begin(conditions, eps, state.fun, descent.slope, guess, accuracy, allowance, longest)
    )


def try_value(objective: Objective, setup: Setup, state: State, line: Search) -> Search:
    value = objective.value(trial(setup, state, line)[0])
    return search.after_value(setup.method.search, vectors.epsilon(state.x), line, value)


def attempt(objective: Objective, setup: Setup, state: State, line: Search) -> tuple[Search, Point]:
    x, velocity = trial(setup, state, line)
    point = point_at(setup, state, x, *objective.value_and_grad(x), velocity)
    return take_slope(setup, state, line, point), point


def trial(setup: Setup, state: State, line: Search) -> tuple[Vector, Vector]:
    """The point that the search asks for, and the velocity there, as in `Region.path`."""
    d, a = state.descent.direction, setup.metric.acceleration(state.descent.kept)
    if a is None:
        return setup.region.path(state.x, line.step, d)
    x = setup.region.path(state.x, line.step, vectors.add_scaled(d, line.step / 2, a))[0]
    return x, setup.region.inward(x, vectors.add_scaled(d, line.step, a))


def point_at(setup: Setup, state: State, x: Vector, value: Scalar, grad: Vector, aux: Tree, velocity: Vector) -> Point:
    region, d = setup.region, state.descent.direction
    return region.point(x, value, region.unfixed(grad), aux, region.inward(x, d) if velocity is None else velocity)


def take_slope(setup: Setup, state: State, line: Search, point: Point) -> Search:
    slope = xp.where(point.is_finite, point.slope, nan)
    bent = setup.region.blocks(point.x, state.descent.direction)
    erratic = None
    if state.progress is not None:
        erratic = state.progress.is_erratic(line, state.point, point.fun, slope, setup.noise) & xp.logical_not(bent)
    return search.after_slope(setup.method.search, vectors.epsilon(point.x), line, point.fun, slope, bent, erratic)
