"""The barrier's parameter for this step, and the penalties and the damping for the next."""

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._core.interior.ending import Prediction
from jaxcg._core.interior.iterate import FADE, PrimalDual, late_stiffness, least_stiffness
from jaxcg._core.interior.newton import LEAST_DAMPING, NewtonStep, System
from jaxcg._core.interior.search import Backtracking, Merit
from jaxcg._core.rounding import MARGIN

GAP_PER_PENALTY = 2e-3  # at least, or the iterates would jam at bounds while they are far from feasible
GAP_PER_PROMISE = 0.5  # at least, of what the step promises, or the barrier would vanish too soon
LATE = 1e-2  # of what f can gain: a smaller promise counts for less, so that the end is superlinear
TO_BOUNDARY = 0.99  # the least share of the distance to a bound that a step may cover

STIFFER = 5  # after a good step that left the linear constraints unmet, or any that would miss them by more
MOST_STIFFNESS = 1e12  # and at most 1 / eps to the next power, or K would lose H to rounding
STIFFNESS_DIGITS = 0.9
UNMET = 1e-3  # of the penalty, for what a step leaves of it; and less near the end
WHOLLY_UNMET = 0.99  # likewise, for a step that can do nothing about it
IDLE = 0.05  # of the decrement: a smaller penalty only shortens the steps along curved constraints
GOOD_LENGTH = 1 / 2  # the length of a good step
RELIEF, GROWTH = 10, 4  # of the damping, after a step that was not halved, and after one that was halved twice
NO_DAMPING = LEAST_DAMPING / 50  # after this comes Newton's own step


def merit_for(now: PrimalDual, system: System, errors: Array, predicted: Prediction) -> Merit:
    """With the barrier's next target, by Mehrotra's predictor and corrector (Nocedal and Wright, section 14.2)."""
    bounds, barrier, worth, eps = system.bounds, now.barrier, now.scales.worth, vectors.epsilon(now.v)
    change, is_ending = predicted.step.barrier, predicted.is_ending
    primal, dual = barrier.longest(bounds, change, 1)
    centred = barrier.gap * xp.fmin(barrier.moved(change, primal, dual).gap / barrier.gap, 1) ** 3
    promise = predicted.decrement + xp.sum(abs((now.y + predicted.step.y) * errors))
    promise *= xp.minimum(xp.sqrt(promise / (LATE * worth)), 1)
    least = GAP_PER_PENALTY * xp.sum(system.rho * errors * errors)
    gap = xp.maximum(xp.maximum(centred, least), xp.minimum(barrier.gap, GAP_PER_PROMISE * promise))
    gap = xp.where(is_ending, 0, gap)

    mu = gap / bounds.number
    target = xp.where(is_ending, 0, mu - primal * dual * change.distances * change.z)
    share = 1 - xp.clip(gap / worth, eps**0.5, 1 - TO_BOUNDARY)
    of_c = xp.sum((abs(now.y) + system.rho * (abs(errors) + now.rounding)) * now.rounding)
    noise = MARGIN * (eps * abs(system.model.fun) + of_c) + eps * predicted.cancelling
    return Merit(system, now.v, errors, mu, target, share, noise + xp.where(is_ending, predicted.tolerance, 0))


def adapted(now: PrimalDual, merit: Merit, step: NewtonStep, trial: Backtracking, predicted: Prediction) -> PrimalDual:
    rho, damping, worth = merit.system.rho, merit.system.damping, now.scales.worth
    penalty, left = xp.sum(rho * merit.errors**2), xp.sum(rho * step.errors**2)
    rounded = xp.sum(rho * now.rounding**2)
    unmet = xp.minimum(UNMET, penalty / worth) * penalty + rounded
    # The penalties fall as x outgrows its start, and the multipliers may then pull it further from the constraints.
    # Near them a step may leave, as a slack chain must before it can hang.
    strays = (penalty > worth) & (left > penalty + rounded)
    is_weak = strays | trial.is_accepted & (trial.length >= GOOD_LENGTH) & (left >= unmet)
    is_idle = ~strays & (trial.halvings > 0) & (penalty < IDLE * predicted.decrement)
    stiffness = xp.where(is_idle, now.stiffness / STIFFER, xp.where(is_weak, STIFFER * now.stiffness, now.stiffness))
    # Too little stiffness can keep K from being positive definite at the end, and in float32 so can the most.
    most, late = min(MOST_STIFFNESS, vectors.epsilon(now.v) ** -STIFFNESS_DIGITS), late_stiffness(now.y)
    other = xp.where(STIFFER * now.stiffness < most, STIFFER * now.stiffness, late)
    stiffness = xp.where(predicted.is_near, xp.maximum(xp.where(damping > 0, other, stiffness), late), stiffness)
    stalls = (now.stiffness >= most) & (left > WHOLLY_UNMET * penalty) & (penalty > worth)

    less, more = xp.where(damping > NO_DAMPING, damping / RELIEF, 0), xp.maximum(GROWTH * damping, LEAST_DAMPING)
    damping = xp.where(trial.halvings == 0, less, xp.where(trial.halvings > 1, more, damping))
    return now._replace(
        stiffness=xp.clip(stiffness, least_stiffness(now.y), most),
        damping=xp.where(predicted.is_near, 0, damping),
        scales=now.scales._replace(worth=xp.where(stalls, STIFFER / FADE * worth, worth)),  # so that rho grows on
        stalls=xp.where(stalls, now.stalls + 1, 0),
    )
