"""The first phase of some searches: trials that improve the guess by values alone, before paying for a gradient."""

from math import inf

from jaxcg._arrays import xp
from jaxcg._base.types import Scalar
from jaxcg.line_search.conditions import Conditions
from jaxcg.line_search.interpolation import Trial, cubic_from_values, quadratic
from jaxcg.line_search.state import BRACKETING, TRYING_VALUES, Search, most_trials, no_bracket

AGREEMENT = 10  # a model is believed within this factor of the step that it was fitted at
MAX_CHANGE = 100  # and followed this far at most
UPHILL_CUT = 1.5  # a step that raised f is shortened by at least this, even where the model overflows
BACKTRACK_CUTS = 10, 2  # the most and the least, as in Dennis and Schnabel


def with_first_value_trial(c: Conditions, eps: float, search: Search) -> Search:
    return search._replace(
        phase=xp.full_like(search.phase, TRYING_VALUES), step=_step_for(c, eps, search, search.guess)
    )


def after_value(c: Conditions, eps: float, search: Search, phi: Scalar) -> Search:
    """Move the guess to the minimiser of a model of the values, until the model and the guess roughly agree."""
    origin, last, guess = search.origin, search.high, search.guess
    trial = Trial(search.step, phi, last.slope)
    finite = xp.isfinite(phi)
    search = search.noting(trial, finite)

    model = xp.where(xp.isfinite(last.phi), cubic_from_values(origin, last, trial), quadratic(origin, trial))
    ready = (guess / AGREEMENT <= model) & (model <= guess * AGREEMENT) | (search.trials >= c.value_trials)
    better = xp.where(model < inf, xp.clip(model, guess / MAX_CHANGE, guess * MAX_CHANGE), guess * AGREEMENT)
    better = xp.where(phi > origin.phi + search.accuracy.slack, xp.minimum(better, trial.step / UPHILL_CUT), better)
    if search.longest is not None:
        ready |= (guess >= search.longest) & (better >= guess)

    # Armijo's search is this phase alone, and only ever shortens the step.
    enough = search.decreases(c, trial) | search.is_lost(trial.step)
    shorter = xp.clip(quadratic(origin, trial), *(guess / cut for cut in BACKTRACK_CUTS))
    ready = finite & xp.where(c.backtracks, enough, ready) | (search.trials >= most_trials(c) // 2)
    better = xp.where(c.backtracks, xp.where(enough, guess, shorter), better)
    better = xp.where(finite, better, guess / search.stride)
    if c.rho is not None:
        better = xp.where((c.rho > 0) & ~ready, c.rho * guess, better)

    guess = search.within_reach(better)
    search = search._replace(
        phase=xp.where(ready, BRACKETING, search.phase),
        step=xp.where(ready, guess, _step_for(c, eps, search, guess)),
        guess=guess,
        high=xp.select(ready, no_bracket(phi), trial),
    )
    return search.retreating_if(search.is_spent)


def _step_for(c: Conditions, eps: float, search: Search, guess: Scalar) -> Scalar:
    """The guess, or a step far enough beyond it for the curvature to keep a third of its digits."""
    shortfall = eps ** (-1 / 3) * search.accuracy.noise / (guess * -search.origin.slope)
    further = (shortfall > 1) & (shortfall < inf) & xp.logical_not(c.backtracks)
    return search.within_reach(xp.where(further, guess * xp.sqrt(shortfall), guess))
