"""One iteration: the scales, Newton's step, the search, and the test for a minimum.

Penalties, damping and the barrier are measured by the sizes of x, of f and of each row of J, so units do not matter.
"""

from collections.abc import Callable
from math import inf, nan
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core.check.tolerances import VANISHED, negligible_share
from jaxcg._core.interior.barrier import Barrier, Bounds
from jaxcg._core.interior.newton import LEAST_DAMPING, MOST_DAMPING, Model, Step, System
from jaxcg._core.interior.search import Line, Trial, search
from jaxcg._core.rounding import MARGIN

MARGIN_PER_ERROR = 1e-2  # of the sizes, by which a start moves off its bounds, for a `start_error` of 1
FIRST_GAP = 1e-1  # of what f can gain, likewise
FADE = 0.7  # of what f can gain, in one iteration: scales that jump would undo the search's work
LEAST_TERMS = 0.1  # of those at the start, or a constraint whose slope vanishes would outweigh all others

STIFFNESS = 100  # at first, times the root of the number of constraints: with less, a least time collapses to 0
WARM_STIFFNESS = 1e6  # with given multipliers, or once nothing is left to gain but a confirmation
STIFFER = 5  # after a good step that left the linear constraints unmet
MOST_STIFFNESS = 1e12  # and at most 1 / eps to the next power, or K would lose H to rounding
STIFFNESS_DIGITS = 0.9
UNMET = 1e-3  # of the penalty, for what a step leaves of it; and less near the end, which is then superlinear
IDLE = 0.05  # of the decrement: a smaller penalty only shortens the steps along curved constraints
GOOD = 1 / 2  # the length of a good step
DAMPING_FACTORS = 1 / 10, 4  # after a step that was not halved, and after one that was halved twice

GAP_PER_PENALTY = 2e-3  # at least, or the iterates would jam at bounds while they are far from feasible
GAP_PER_ERROR = 0.5  # at least, of what the step promises, or the barrier would vanish too soon
LEAST_GAP = 1e-3  # of the tolerance
TO_BOUNDARY = 0.99  # the least share of the distance to a bound that a step may cover

ROUNDINGS = 2  # by which a constraint may be missed
VANISHING = 1e-2  # of a constraint's terms at full size, for the rounding of one whose terms go to 0
LINEAR = 1 / 5  # of the last step: Newton's steps shrink less only where the Hessian vanishes, as at an inflection
MAX_ITERATIONS = 80  # and one more for each four unknowns: several times what a solve takes as a rule
MAX_ENDINGS = 4  # steps with nothing left to gain that could not confirm a minimum
MAX_STALLS = 5  # steps at the most stiffness that promise to leave nearly all the violation
RUNAWAY = 1e10  # for x over its sizes at the start, and for the gap over what f can gain

RUNNING, CONVERGED, NEARLY, FAILED = range(4)


class Scales(NamedTuple):
    worth: Scalar  # by how much f would change if x did by its own size
    terms: Array  # the same for each constraint

    def after(self, first: "Scales", model: Model, sizes: Array) -> "Scales":
        worth = xp.sum(abs(model.grad) * sizes) + vectors.epsilon(sizes) ** 0.5 * first.worth
        terms = xp.maximum(_terms(model, sizes), LEAST_TERMS * first.terms)
        return Scales(xp.maximum(worth, FADE * self.worth), terms)

    @classmethod
    def first(cls, model: Model, sizes: Array) -> "Scales":
        worth, terms = xp.sum((abs(model.grad) + abs(xp.diag(model.hessian)) * sizes) * sizes), _terms(model, sizes)
        return cls(xp.where(worth > 0, worth, 1), xp.where(terms > 0, terms, xp.where(model.c != 0, abs(model.c), 1)))


class Iterate(NamedTuple):
    v: Array
    y: Array
    barrier: Barrier
    binds: Array  # the constraints that have a multiplier
    stiffness: Scalar  # the penalties, over what balances f against each constraint's terms
    damping: Scalar
    least_sizes: Array  # of x
    start_error: Scalar  # in the conditions for a minimum, from 0 to 1. Without multipliers it is 1.
    first_scales: Scales
    scales: Scales
    rounding: Array  # of c
    stride: Scalar  # the length of the last of Newton's steps, in sizes of x
    nit: Count
    endings: Count
    stalls: Count
    outcome: Count

    @classmethod
    def first(cls, x: Array, y: Array, least_sizes: Array) -> "Iterate":
        """Its slacks and its barrier wait for the first model."""
        v, zero, none = xp.concatenate([x, y]), 0 * x[0], xp.int32(0)
        blank, scales = xp.vstack([v, v]), Scales(zero, y)
        stiffness, damping = xp.select(
            xp.any(y != 0), (zero + WARM_STIFFNESS, zero), (zero + _least_stiffness(y), zero + LEAST_DAMPING)
        )
        parts = (
            v,
            y,
            Barrier(blank, blank),
            y != 0,
            stiffness,
            damping,
            least_sizes,
            zero + 1,
            scales,
            scales,
            y,
            zero + inf,
        )
        return cls(*parts, none, none, none, xp.int32(RUNNING))

    @property
    def x(self) -> Array:
        return self.v[: len(self.least_sizes)]

    @property
    def sizes(self) -> Array:
        return xp.maximum(abs(self.x), self.least_sizes)

    @property
    def rho(self) -> Array:
        return self.stiffness * self.scales.worth / len(self.least_sizes) / self.scales.terms / self.scales.terms

    @property
    def multipliers(self) -> Array:
        return xp.where(self.binds, self.y, 0)

    def is_feasible(self, missed: Array) -> Flag:
        return xp.all(missed <= ROUNDINGS * self.rounding)


def after(
    last: Iterate, bounds: Bounds, model_at: Callable[[Array, Array], Model], values: Callable, allowance: Count
) -> tuple[Iterate, Count]:
    """The next iterate, and the number of values that its search took. If it has CONVERGED it may yet be infeasible."""
    n, eps, is_first = len(last.x), vectors.epsilon(last.v), last.nit == 0
    margin = xp.maximum(MARGIN_PER_ERROR * last.start_error, MARGIN * eps)
    x = xp.where(is_first, Bounds(bounds.lower[:n], bounds.upper[:n]).inside(last.x, last.sizes, margin), last.x)
    model = model_at(x, last.y)
    model = model._replace(
        grad=xp.where(bounds.is_held[:n], 0, model.grad), columns=xp.where(bounds.is_held[:n, None], 0, model.columns)
    )
    now = last._replace(v=xp.concatenate([x, last.v[n:]]))
    now = xp.when(is_first, lambda now: _started(now, bounds, model, margin), now)
    scales = now.scales.after(now.first_scales, model, now.sizes)
    rounding = eps * (xp.vecmat(abs(x), abs(model.columns)) + abs(model.c) + VANISHING * scales.terms)
    now = now._replace(scales=scales, rounding=rounding)

    curvatures = scales.worth / n / now.sizes / now.sizes
    system = System.of(model, bounds, now.barrier, now.y, now.rho, now.damping, curvatures)
    errors = model.c - now.v[n:]
    affine = system.step(errors, 0)
    dx = affine.v[:n]
    decrement = abs(xp.sum(dx * xp.matvec(model.hessian, dx))) + system.damping * xp.sum(curvatures * dx * dx)
    tolerance = _tolerance(now, model)
    is_met = xp.sum(now.rho * affine.errors**2) <= eps**0.5 * scales.worth
    is_ending, stride = is_met & (now.barrier.gap + decrement <= tolerance), xp.max(abs(dx) / now.sizes)
    is_lost = is_met & (now.barrier.gap + decrement <= eps * _cancelling(now, model)) & (stride >= now.stride)
    line = _line(now, system, errors, affine, decrement, tolerance, is_ending)

    step = system.step(errors, line.target)
    is_uphill = ~is_ending & ~(line.slope(step) < 0)
    line = line._replace(target=xp.where(is_uphill, line.mu, line.target))
    step = xp.when(is_uphill, lambda _: system.step(errors, line.target), step)
    below, above = xp.unstack(now.barrier.are_active(affine.barrier))
    landing = xp.where(is_ending & below, bounds.lower, xp.where(is_ending & above, bounds.upper, nan))
    trial = search(line, step, values, landing, xp.where(system.is_solved, allowance, 0))

    is_minimum = (
        is_ending & trial.is_accepted & (trial.halvings == 0) & _is_strict(now, system, affine, stride, tolerance)
    )
    later = _adapted(now, line, step, trial, decrement)._replace(
        binds=(bounds.is_held | below | above)[n:] | ~is_ending,
        nit=now.nit + 1,
        endings=now.endings + (is_ending | is_lost).astype("int32"),
        stride=stride,
    )
    stiffness = xp.maximum(later.stiffness, WARM_STIFFNESS)
    later = xp.select(is_ending, later._replace(stiffness=stiffness, damping=0 * later.damping), later)
    later = xp.select(trial.is_accepted, _moved(later, line, trial), later)
    has_failed = ~system.is_solved | (later.damping >= MOST_DAMPING) | (later.stalls >= MAX_STALLS)
    has_failed |= (later.nit >= MAX_ITERATIONS + n // 4) | ~xp.all(abs(later.x) < RUNAWAY * later.least_sizes)
    has_failed |= later.barrier.gap > RUNAWAY * scales.worth
    outcome = xp.first_of(
        (is_minimum, CONVERGED), (later.endings >= MAX_ENDINGS, NEARLY), (has_failed, FAILED), otherwise=RUNNING
    )
    return later._replace(outcome=outcome), trial.evaluations


def _started(now: Iterate, bounds: Bounds, model: Model, margin: Scalar) -> Iterate:
    n, scales, is_warm = len(now.x), Scales.first(model, now.sizes), xp.any(now.y != 0)
    lower, upper = bounds.lower[n:], bounds.upper[n:]
    sizes = xp.maximum(scales.terms, xp.maximum(lower - model.c, model.c - upper))
    v = xp.concatenate([now.x, Bounds(lower, upper).inside(model.c, sizes, margin)])
    mu = FIRST_GAP * now.start_error * scales.worth / bounds.number
    gradient = xp.concatenate([model.grad + xp.matvec(model.columns, now.y), -now.y])
    is_near = bounds.inside(v, xp.concatenate([now.sizes, sizes]), 2 * margin) != v
    barrier = Barrier.first(bounds, v, mu, xp.where(is_warm & is_near, gradient, 0))
    below, above = xp.unstack(barrier.z)
    y = xp.where(bounds.is_held[n:], now.y, (above - below)[n:])
    return now._replace(v=v, y=y, barrier=barrier, first_scales=scales, scales=scales)


def _tolerance(now: Iterate, model: Model) -> Scalar:
    """The decrease that is negligible: a share of f, and what the rounding of c and of x does to it."""
    eps = vectors.epsilon(now.v)
    of_c = matrices.norms((now.y * now.rounding)[None])[0]
    of_x = MARGIN * eps**2 * _cancelling(now, model)
    return negligible_share(eps) * abs(model.fun) + of_c + of_x + min(eps, VANISHED) ** 2 * now.first_scales.worth


def _cancelling(now: Iterate, model: Model) -> Scalar:
    """How large the terms of f may be, if it is written as a polynomial in x."""
    return xp.sum(abs(xp.diag(model.hessian)) * now.x * now.x)


def _line(
    now: Iterate, system: System, errors: Array, affine: Step, decrement: Scalar, tolerance: Scalar, is_ending: Flag
) -> Line:
    """With the barrier's next target, by Mehrotra's predictor and corrector (Nocedal and Wright, section 14.2)."""
    bounds, barrier, worth, eps = system.bounds, now.barrier, now.scales.worth, vectors.epsilon(now.v)
    primal, dual = barrier.longest(bounds, affine.barrier, 1)
    predicted = barrier.gap * xp.fmin(barrier.moved(affine.barrier, primal, dual).gap / barrier.gap, 1) ** 3
    promised = decrement + xp.sum(abs((now.y + affine.y) * errors))
    promised *= xp.minimum(10 * xp.sqrt(promised / worth), 1)  # so that the end is superlinear
    penalty = xp.sum(system.rho * errors * errors)
    gap = xp.maximum(predicted, xp.minimum(barrier.gap, GAP_PER_ERROR * promised))
    gap = xp.where(is_ending, 0, xp.maximum(gap, xp.maximum(GAP_PER_PENALTY * penalty, LEAST_GAP * tolerance)))
    mu = gap / bounds.number
    target = xp.where(is_ending, 0, mu - primal * dual * affine.barrier.distances * affine.barrier.z)
    share = 1 - xp.clip(gap / worth, eps**0.5, 1 - TO_BOUNDARY)
    of_c = xp.sum((abs(now.y) + system.rho * (abs(errors) + now.rounding)) * now.rounding)
    noise = MARGIN * (eps * abs(system.model.fun) + of_c) + xp.where(is_ending, tolerance, 0)
    noise += eps * _cancelling(now, system.model)
    return Line(system, now.v, errors, mu, target, share, noise)


def _is_strict(now: Iterate, system: System, affine: Step, stride: Scalar, tolerance: Scalar) -> Flag:
    """Whether Newton's step confirms a strict minimum. Anything less is left to the convergence check."""
    sizes, shares = xp.concatenate([now.sizes, now.scales.terms]), -affine.barrier.distances / now.barrier.distances
    is_short = stride <= vectors.epsilon(now.v) ** (1 / 4)
    is_degenerate = xp.any(abs(shares - 1 / 2) < LINEAR)  # steps towards a bound whose multiplier is 0 also halve
    is_linear = (stride > LINEAR * now.stride) & (stride < now.stride) & ~is_degenerate
    released = xp.maximum(-now.barrier.z - affine.barrier.z, 0)  # multipliers of the wrong sign
    return (system.damping == 0) & is_short & ~is_linear & (xp.sum(released * sizes[None, :]) <= tolerance)


def _moved(now: Iterate, line: Line, trial: Trial) -> Iterate:
    bounds, change = line.system.bounds, trial.step.barrier
    barrier = now.barrier.moved(change, trial.length, now.barrier.longest(bounds, change, line.share)[1])
    barrier = xp.select(line.mu > 0, barrier.near_path(bounds, line.mu), barrier)
    return now._replace(v=trial.v, y=now.y + trial.length * trial.step.y, barrier=barrier)


def _adapted(now: Iterate, line: Line, step: Step, trial: Trial, decrement: Scalar) -> Iterate:
    """The stiffness and the damping for the next step."""
    rho, damping = line.system.rho, line.system.damping
    penalty, left = xp.sum(rho * line.errors**2), xp.sum(rho * step.errors**2)
    most = min(MOST_STIFFNESS, vectors.epsilon(now.v) ** -STIFFNESS_DIGITS)
    unmet = xp.minimum(UNMET, penalty / now.scales.worth) * penalty + xp.sum(rho * now.rounding**2)
    factor = xp.where(trial.is_accepted & (trial.length >= GOOD) & (left >= unmet), STIFFER, 1 + 0 * left)
    factor = xp.where((trial.halvings > 0) & (penalty < IDLE * decrement), 1 / STIFFER, factor)
    stalls = (now.stiffness >= most) & (left > TO_BOUNDARY * penalty) & (penalty > now.scales.worth)

    less = xp.where(damping > LEAST_DAMPING / 50, DAMPING_FACTORS[0] * damping, 0)
    more = xp.maximum(DAMPING_FACTORS[1] * damping, LEAST_DAMPING)
    return now._replace(
        stiffness=xp.clip(factor * now.stiffness, _least_stiffness(now.y), most),
        damping=xp.where(trial.halvings == 0, less, xp.where(trial.halvings > 1, more, damping)),
        stalls=xp.where(stalls, now.stalls + 1, 0),
    )


def _terms(model: Model, sizes: Array) -> Array:
    return matrices.norms((model.columns * sizes[:, None]).T)


def _least_stiffness(y: Array) -> float:
    return STIFFNESS * len(y) ** 0.5
