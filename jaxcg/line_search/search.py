"""The line search: a state machine on scalars that never calls the objective.

`begin` proposes a step. While `wants_value`, the caller answers with `after_value`; then, while `wants_slope`, with
`after_slope`. The search always ends on a step that was evaluated with its slope, so the caller keeps only the last
point. A search that fails retreats to the best step seen, which may be 0.

It is the bracket and zoom of Nocedal and Wright: `_extrapolate` is algorithm 3.5, `_zoom` is 3.6, and `after_slope`
has the tests that they share. The departures:

- The bracket is ordered, as in Hager and Zhang 2005: `low` goes downhill and `high` lies beyond a minimiser.
- Where the decrease is lost in the rounding of f, slopes take over both the test and the interpolation.
- Where no float meets the conditions, the nearest step beyond the minimiser is accepted.
- A trial that is not finite counts as too long.
"""

import functools
from math import inf

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Number, Scalar
from jaxcg.line_search.conditions import Conditions
from jaxcg.line_search.interpolation import Trial, cubic, quadratic, secant
from jaxcg.line_search.state import (
    ACCEPTED,
    BRACKETING,
    FAILED,
    RETREATING,
    Accuracy,
    Search,
    most_trials,
    no_bracket,
)
from jaxcg.line_search.value_trials import after_value, with_first_value_trial

__all__ = ["Accuracy", "Search", "after_slope", "after_value", "begin", "is_near_overflow"]

AGREEMENT = 4  # steps or slopes that agree to this many roundings are the same
BELOW_ROUNDING = 100  # a bracket this many times narrower than the rounding of x holds a single point
SHAPE = 100  # in slacks, or in widths of the bracket: the least for the values to show a cubic's shape
LEAST_GROWTH = 1.1  # as in Moré and Thuente, like the next
MOST_KEPT = 0.66  # a bracket that keeps more than this share of its width is bisected
MOST_GROWTH = 10  # in strides, since a model is better than a blind step
FLATTER = 4  # unless the slope has shrunk by this factor
EDGE = 1000  # a trial keeps one part in this many from the ends of the bracket
WIDE_WINDOW = 0.1  # of slopes: enough for CG, and within reach where the path bends or x is coarse
SURE = 8  # a fall this many times the error of the trapezoid rule is no error in f
ANY_CHANGE = 0.9  # of the slope
BOTTOM = 0.9  # the share of the type's exponents beyond which f is about to overflow


def begin(
    c: Conditions,
    eps: float,
    phi: Scalar,
    slope: Scalar,
    guess: Scalar,
    accuracy: Accuracy,
    allowance: Number,
    longest: Scalar | None = None,
) -> Search:
    """Start from the value and slope at step 0. With no way downhill, the search evaluates step 0 and fails."""
    zero, count = xp.zeros_like(phi), xp.zeros_like(phi, "int32")
    origin, guess = Trial(zero, phi, slope), guess if longest is None else xp.minimum(guess, longest)
    search = Search(
        phase=count + BRACKETING,
        step=guess,
        first_guess=guess,
        guess=guess,
        origin=origin,
        low=origin,
        high=no_bracket(zero),
        best_step=zero,
        best_phi=phi,
        steepest=zero,
        unbounded=count > 0,
        accuracy=accuracy,
        trials=count,
        slopes=count,
        allowance=xp.asarray(xp.minimum(allowance, most_trials(c)), "int32"),
        longest=longest,
    )
    if c.value_trials is not None:
        search = xp.either(c.value_trials > 0, functools.partial(with_first_value_trial, c, eps, search), search)
    return search.retreating_if(~((slope < 0) & xp.isfinite(slope)))


def after_slope(
    c: Conditions,
    eps: float,
    search: Search,
    phi: Scalar,
    slope: Scalar,
    bent: Flag | bool = False,
    erratic: Flag | None = None,
) -> Search:
    """Accept the step, or narrow the bracket and propose another. `bent` says that the path has met a bound.

    An `erratic` trial, whose value the caller takes for an error in f, ends the search.
    """
    trial, retreated = Trial(search.step, phi, slope), search.phase == RETREATING
    last, search = search, search.noting(trial, trial.is_finite)._replace(slopes=search.slopes + 1)

    decreases = xp.shared(_decreases(c, search, trial))
    too_short = decreases & (slope < 0)
    low, high = xp.select(too_short, (trial, search.high), (search.low, trial))
    # A value trial sees no slope, so the best value may lie where the gradient is not finite: no place to retreat to.
    spoilt = ~trial.is_finite & (search.best_step >= trial.step) & (trial.step > 0)
    search = xp.either(spoilt, functools.partial(search._replace, best_step=low.step, best_phi=low.phi), search)
    collapsed = _is_collapsed(eps, search, low, high)
    straddled = collapsed & (high.slope >= 0) & (high.phi <= search.origin.phi + search.accuracy.slack)
    accepted = decreases & _is_flat(c, eps, search, trial, bent) | straddled & ~too_short
    if search.longest is not None:
        accepted |= too_short & (trial.step >= search.longest)
    if erratic is not None:
        accepted &= ~erratic

    def final() -> Search:
        return search._replace(phase=xp.asarray(xp.where(retreated, FAILED, ACCEPTED), "int32"))

    def proposal() -> Search:
        step = xp.shared(xp.where(straddled, high.step, search.within_reach(_next_step(search, trial, low, high))))
        diverges = xp.isinf(step) & (search.best_phi < search.origin.phi) | is_near_overflow(search.best_phi)
        gives_up = collapsed & ~straddled | diverges | xp.isinf(step) | search.is_spent
        later = search._replace(step=step, low=low, high=high, unbounded=diverges).retreating_if(gives_up)
        if erratic is None:
            return later
        return xp.either(
            erratic & ~diverges, lambda: later._replace(phase=xp.int32(RETREATING), step=_last_sure_step(last)), later
        )

    return xp.cond(accepted | retreated, final, proposal)  # most searches end at once, and skip the rest


def _last_sure_step(search: Search) -> Scalar:
    """Where to retreat from an erratic trial: to the low end of the bracket, if f is nearly a quadratic that far."""
    origin, low = search.origin, search.low
    sure = abs(low.phi - origin.phi - low.step * (origin.slope + low.slope) / 2) <= (origin.phi - low.phi) / SURE
    return xp.where(sure, low.step, xp.where(low.step >= search.first_guess, search.first_guess, 0))


def is_near_overflow(phi: Scalar) -> Flag:
    """Whether a value is about to overflow downwards. A trial at -inf proves less: it may be log(underflow)."""
    return phi < -(float(vectors.finfo(phi.dtype).max) ** BOTTOM)


def _decreases(c: Conditions, search: Search, trial: Trial) -> Flag:
    """The first Wolfe condition or, where the values cannot show it, its form in slopes (Hager and Zhang 2005)."""
    origin = search.origin
    level = (trial.phi <= origin.phi + search.accuracy.slack) & (trial.slope <= (2 * c.c1 - 1) * origin.slope)
    return trial.is_finite & xp.where(search.is_lost(trial.step), level, search.decreases(c, trial))


def _is_flat(c: Conditions, eps: float, search: Search, trial: Trial, bent: Flag | bool) -> Flag:
    """The second Wolfe condition: a slope within the window."""
    first = search.origin.slope
    flat = xp.minimum(AGREEMENT * eps + search.accuracy.x_rounding / (trial.step * -first), WIDE_WINDOW)
    below, above = xp.where(c.is_exact, flat, c.below), xp.where(c.is_exact, flat, c.above)
    # Without a decrease to see, only a change of slope shows that Armijo's step achieved anything.
    below = xp.where(search.is_lost(trial.step) & c.backtracks, ANY_CHANGE, below)
    # The slope jumps where the path bends, perhaps right over a narrow window.
    below, above = xp.where(bent, xp.maximum(below, WIDE_WINDOW), below), xp.where(bent, inf, above)
    return (below * first <= trial.slope) & (trial.slope <= -above * first)


def _is_collapsed(eps: float, search: Search, low: Trial, high: Trial) -> Flag:
    width = high.step - low.step
    return (width <= AGREEMENT * eps * low.step) | (
        width * -search.origin.slope <= search.accuracy.x_rounding / BELOW_ROUNDING
    )


def _next_step(search: Search, trial: Trial, low: Trial, high: Trial) -> Scalar:
    bracketed = high.step < inf
    model = _minimiser(search, *xp.select(bracketed, (low, high), (search.low, trial)))
    return xp.where(bracketed, _zoom(search, trial, low, high, model), _extrapolate(search, trial, model))


def _minimiser(search: Search, a: Trial, b: Trial) -> Scalar:
    width, fitted, cautious = b.step - a.step, cubic(a, b), quadratic(a, b)
    # A cubic overshoots on a steep wall; Moré and Thuente meet the parabola half way.
    fitted = xp.where((b.phi > a.phi) & (cautious < fitted), (fitted + cautious) / 2, fitted)
    noisy = (width * xp.maximum(-a.slope, b.slope) <= SHAPE * search.accuracy.slack) | (width <= b.step / SHAPE)
    return xp.where(noisy, secant(a, b), fitted)


def _extrapolate(search: Search, trial: Trial, model: Scalar) -> Scalar:
    ahead = (trial.step < model) & (model < inf)
    modelled = xp.clip(model, LEAST_GROWTH * trial.step, MOST_GROWTH * search.stride * trial.step)
    return xp.where(ahead, modelled, search.stride * trial.step)


def _zoom(search: Search, trial: Trial, low: Trial, high: Trial, model: Scalar) -> Scalar:
    width = high.step - low.step
    # Bisect every other trial while neither the bracket nor the slope is shrinking.
    flatter = abs(trial.slope) < xp.minimum(-search.low.slope, abs(search.high.slope)) / FLATTER
    slow = (width > MOST_KEPT * (search.high.step - search.low.step)) & ~flatter & (search.slopes % 2 == 0)
    inside = (low.step <= model) & (model <= high.step) & ~slow
    step = xp.where(inside, xp.clip(model, low.step + width / EDGE, high.step - width / EDGE), low.step + width / 2)
    return xp.where((low.step == 0) & ~high.is_finite, width / search.stride, step)
