"""One iteration: the model, Newton's step, the search, and the test for the end."""

from collections.abc import Callable
from math import nan

from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.types import Count, Flag
from jaxcg._core.interior import parameters
from jaxcg._core.interior.barrier import Bounds
from jaxcg._core.interior.ending import Prediction
from jaxcg._core.interior.iterate import CONVERGED, FAILED, NEARLY, RUNNING, PrimalDual
from jaxcg._core.interior.newton import MOST_DAMPING, Expansion, System
from jaxcg._core.interior.search import Backtracking, Merit, search

MAX_ITERATIONS = 80  # and one more for each four unknowns: several times what a solve takes as a rule
MAX_ENDINGS = 4  # that could not confirm a minimum
MAX_STALLS = 8  # by which the penalties have outgrown all that f can gain, in float32 too
RUNAWAY = 1e10  # for x over its sizes at the start, and for the gap over what f can gain


def after(
    last: PrimalDual, bounds: Bounds, model_at: Callable[[Array, Array], Expansion], values: Callable, allowance: Count
) -> tuple[PrimalDual, Count]:
    """The next iterate, and the number of values that its search took. If it has CONVERGED it may yet be infeasible."""
    n, is_first = len(last.x), last.nit == 0
    now = xp.when(is_first, lambda now: now.off_bounds(bounds), last)
    model = model_at(now.x, now.y).without(bounds.is_held[:n])
    now = xp.when(is_first, lambda now: now.started(bounds, model), now).measured(model)

    system = System.of(model, bounds, now.barrier, now.y, now.rho, now.damping, now.curvatures)
    errors = model.c - now.v[n:]
    predicted = Prediction.of(now, system, errors)
    merit = parameters.merit_for(now, system, errors, predicted)
    step = system.step(errors, merit.target)
    is_uphill = ~predicted.is_ending & ~(merit.slope(step) < 0)  # then the corrector is left out
    merit = merit._replace(target=xp.where(is_uphill, merit.mu, merit.target))
    step = xp.when(is_uphill, lambda _: system.step(errors, merit.target), step)

    below, above = xp.unstack(predicted.is_ending & predicted.active)
    landing = xp.where(below, bounds.lower, xp.where(above, bounds.upper, nan))
    trial = search(merit, step, values, landing, xp.where(system.is_solved, allowance, 0))

    later = parameters.adapted(now, merit, step, trial, predicted)._replace(
        binds=(bounds.is_held | below | above)[n:] | ~predicted.is_ending,
        stride=predicted.stride,
        slow=predicted.slow(now),
        nit=now.nit + 1,
        endings=now.endings + (predicted.is_ending | predicted.is_lost).astype("int32"),
    )
    later = xp.select(trial.is_accepted, _moved(later, merit, trial), later)
    outcome = xp.first_of(
        (predicted.confirms_minimum(now, system) & trial.is_accepted & (trial.halvings == 0), CONVERGED),
        ((later.endings >= MAX_ENDINGS) | predicted.is_near & _has_failed(later), NEARLY),
        (~system.is_solved | _has_failed(later), FAILED),
        otherwise=RUNNING,
    )
    return later._replace(outcome=outcome), trial.evaluations


def _moved(now: PrimalDual, merit: Merit, trial: Backtracking) -> PrimalDual:
    bounds, change = merit.system.bounds, trial.step.barrier
    barrier = now.barrier.moved(change, trial.length, now.barrier.longest(bounds, change, merit.share)[1])
    return now._replace(v=trial.v, y=now.y + trial.length * trial.step.y, barrier=barrier)


def _has_failed(now: PrimalDual) -> Flag:
    is_stuck = (now.damping >= MOST_DAMPING) | (now.stalls >= MAX_STALLS)
    has_run_off = ~xp.all(abs(now.x) < RUNAWAY * now.least_sizes) | (now.barrier.gap > RUNAWAY * now.scales.worth)
    return is_stuck | has_run_off | (now.nit >= MAX_ITERATIONS + len(now.x) // 4)
