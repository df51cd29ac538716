"""A whole solve, as one loop with one gradient in each pass. It is a trial of the search, or a probe of the check.

So a compiled loop holds one copy of the objective's gradient.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core import iteration, stopping
from jaxcg._core.check import valley
from jaxcg._core.check.decrement import Check
from jaxcg._core.check.progress import DISAGREEMENT, STALLED
from jaxcg._core.check.tolerances import Candidate
from jaxcg._core.iteration import NewIterate
from jaxcg._core.point import Objective, Point
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, recorded
from jaxcg._core.stopping import ends, first_of
from jaxcg._status import Status

CG_STEPS, CG_SHARE = 20, 4  # a long check by linear CG takes this many steps, and one more for each so many iterations
SADDLE = 64  # at a saddle the slope is 0, so the search is given one part in this many of the decrease as its slope


class Solve(NamedTuple):
    """A state, and the check while one is under way."""

    state: State
    check: Check | None
    checking: Flag
    decisive: Flag  # whether the check gives a verdict, or only renews the metric

    @classmethod
    def of(cls, setup: Setup, state: State) -> "Solve":
        no = xp.bool_(False)
        if setup.directions is None:
            return cls(state, None, no, no)
        return cls(state, xp.placeholder(lambda: _begun(setup, cls(state, None, no, no)).check), no, no)


def run(
    objective: Objective,
    setup: Setup,
    state: State,
    until: Count | None = None,
    suffices: Callable[[State], Flag] | None = None,
    call: Callable = operator.call,
) -> State:
    """Solve to the end, or until `nit` reaches `until`. A state that `suffices` ends it for good, even in a check."""
    return xp.while_loop(
        lambda solve: _goes_on(solve, until, suffices),
        lambda solve: one_pass(objective, setup, solve, call),
        Solve.of(setup, state),
    ).state


def one_pass(objective: Objective, setup: Setup, solve: Solve, call: Callable = operator.call) -> Solve:
    """Any values alone that the search wants, and then one gradient. Our work after that goes through `call`."""
    if setup.method.search.value_trials is not None:
        line = iteration.finish_value_trials(objective, setup, solve.state)
        solve = solve._replace(state=solve.state._replace(search=line))
    x, velocity = iteration.trial(setup, solve.state, solve.state.search)
    outputs = objective.value_and_grad(x)
    return call(lambda solve: take_gradient(setup, solve, x, *outputs, velocity), solve)


def _goes_on(solve: Solve, until: Count | None, suffices: Callable[[State], Flag] | None) -> Flag:
    running = solve.state.running if suffices is None else solve.state.running & ~suffices(solve.state)
    return running if until is None else running & (solve.checking | (solve.state.nit < until))


def take_gradient(
    setup: Setup, solve: Solve, x: Vector, value: Scalar, grad: Vector, aux: Tree, velocity: Vector
) -> Solve:
    last, point = solve.state, iteration.point_at(setup, solve.state, x, value, grad, aux, velocity)
    line = xp.if_needed(~solve.checking, lambda: iteration.take_slope(setup, last, last.search, point), last.search)
    if setup.directions is None:

        def concluded(state: State) -> State:
            return iteration.with_search(setup, *iteration.conclude(setup, state, point)[:3])

        state = solve.state._replace(search=line)
        return solve._replace(state=xp.while_loop(lambda state: state.search.is_over, concluded, state))

    def after_search(solve: Solve) -> Solve:
        yes, was_checking = xp.bool_(True), solve.checking
        iterate = NewIterate(solve.state, xp.ones_like(value), yes, solve.decisive, ~yes)
        iterate = xp.when(~was_checking, lambda iterate: iteration.conclude(setup, iterate.state, point), iterate)
        solve = solve._replace(state=iterate.state, decisive=iterate.stalled)
        solve = xp.when(was_checking, lambda solve: _probed(setup, solve, point), solve)
        solve = xp.when(iterate.due, lambda solve: _begun(setup, solve), solve)
        guess, sure = xp.where(iterate.due, 1, iterate.guess), iterate.sure | iterate.due
        return solve._replace(state=iteration.with_search(setup, solve.state, guess, sure))

    return xp.when(solve.checking | line.is_over, after_search, solve._replace(state=solve.state._replace(search=line)))


def _candidate(setup: Setup, solve: Solve) -> Candidate:
    state, options = solve.state, setup.options
    assert state.progress is not None
    known = state.progress.start, state.record.errors.first_size, setup.noise
    steps = xp.where(solve.decisive, CG_STEPS + setup.earlier // CG_SHARE + state.nit // CG_SHARE, 0)
    # Noise hides the evidence of bad conditioning, and a Lagrangian, which always has some, has penalties too.
    is_easy = state.progress.seems_easy(state.record, state.point, state.grad_norm) & (options.noise is None)
    ill_conditioned = solve.decisive & ~is_easy
    return Candidate(setup.region, state.point, *known, options.autodiff, steps, ill_conditioned)


def _begun(setup: Setup, solve: Solve) -> Solve:
    state = solve.state
    check, probe = Check.first(setup.directions, _candidate(setup, solve), setup.scale(state.descent.kept))
    kept = setup.metric.straightened(state.descent.kept)
    state = state._replace(descent=state.descent._replace(direction=probe, slope=-xp.ones_like(state.fun), kept=kept))
    return Solve(_within_budget(setup, state), check, xp.bool_(True), solve.decisive)


def _probed(setup: Setup, solve: Solve, trial: Point) -> Solve:
    state, at, tried = solve.state, _candidate(setup, solve), solve.state.descent.direction
    assert solve.check is not None
    blocked, beyond = xp.asarray(setup.region.blocks(trial.x, tried)), None
    if (max_step := setup.options.max_step) is not None:
        is_shortened = state.search.first_guess < 1
        beyond = xp.where(is_shortened & ~blocked, valley.beyond_max_step(at, tried, max_step), 0)
        blocked |= is_shortened
    check, probe = solve.check.take(at, tried, trial, blocked, beyond)
    state = state._replace(descent=state.descent._replace(direction=probe), nfev=state.nfev + 1, njev=state.njev + 1)
    state = xp.when(
        check.finished, lambda state: _judged(setup, state, check, at, solve.decisive), _within_budget(setup, state)
    )
    return Solve(state, check, ~check.finished, solve.decisive)


def _within_budget(setup: Setup, state: State) -> State:
    return state._replace(status=first_of((state.nfev >= setup.options.max_evals, Status.MAX_EVALUATIONS)))


def _judged(setup: Setup, state: State, check: Check, at: Candidate, decisive: Flag) -> State:
    """Take the verdict, and search towards the minimum that the check has found."""
    assert state.progress is not None
    kept = state.descent.kept
    if (decrease := setup.metric.decrease(kept)) is not None:
        check = check.resolved_by(decrease, at)
    progress = state.progress.after_check(check, at, state.grad_norm, decisive)
    if (scale := setup.scale(kept)) is not None:
        renewed = setup.metric.rescaled(kept, check.directions.measured_scale(scale))
        kept = xp.select(check.directions.renews_metric, renewed, kept)
    step, zero = setup.region.inward(state.x, state.descent.direction), xp.zeros_like(state.fun)
    slope, length = vectors.sums(vectors.times(at.gradient, step), vectors.entrywise(abs, step))
    slope = xp.where((progress.verdict == DISAGREEMENT) | (length == 0), 0, xp.minimum(slope, -check.decrease / SADDLE))
    spent, budget = ends(stopping.budget(setup.options, state.nit, state.nfev))
    state = state._replace(
        descent=state.descent.along(step, slope, zero, True, kept),
        record=state.record._replace(failures=xp.zeros_like(state.record.failures)),
        progress=progress,
        status=first_of(((progress.idle == STALLED) & (spent | (length == 0)), Status.CONVERGED), (spent, budget)),
    )
    return recorded(state, zero, moved=False)
