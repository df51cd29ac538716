"""The line search: a state machine on scalars that never calls the objective.

`begin` proposes a step. While `wants_value`, the caller answers with `after_value`; then, while `wants_slope`, with
`after_slope`. The search always ends on a step that was evaluated with its slope, so the caller keeps only the last
point. A search that fails retreats to the best step seen, which may be 0.

It is the bracket and zoom of Nocedal and Wright (algorithms 3.5 and 3.6), with these departures:

- The bracket is ordered, as in Hager and Zhang 2005: `low` goes downhill and `high` lies beyond a minimiser.
- Where the decrease is lost in the rounding of f, slopes take over both the test and the interpolation.
- A trial that is not finite counts as too long.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _tree
from jaxcg.line_search.conditions import Conditions
from jaxcg.line_search.interpolation import Trial, cubic, cubic_from_values, quadratic, secant

PROBING, BRACKETING, RETREATING, ACCEPTED, FAILED = range(5)
MAX_TRIALS = 60


class Accuracy(NamedTuple):
    """How finely phi can be known near step 0."""

    grain: Array  # the change in f from rounding x
    noise: Array  # the rounding error of f, the grain included
    slack: Array  # the largest rise in f that may be put down to error


class Search(NamedTuple):
    phase: Array
    step: Array  # the step to evaluate next, or the final one
    first_guess: Array
    guess: Array  # while probing, where the minimiser is thought to be
    origin: Trial
    low: Trial
    high: Trial  # an infinite step until there is a bracket; while probing, the last probe
    best_step: Array
    best_phi: Array
    steepest: Array  # the largest slope seen, in magnitude
    unbounded: Array
    accuracy: Accuracy
    trials: Array
    slopes: Array  # the trials that took a gradient
    allowance: Array  # the most trials that it may take

    @property
    def wants_value(self) -> Array:
        return self.phase == PROBING

    @property
    def wants_slope(self) -> Array:
        return (self.phase == BRACKETING) | (self.phase == RETREATING)

    @property
    def is_over(self) -> Array:
        return self.phase >= ACCEPTED

    @property
    def failed(self) -> Array:
        return self.phase == FAILED


def begin(
    c: Conditions, eps: float, phi: Array, slope: Array, guess: Array, accuracy: Accuracy, allowance: Any
) -> Search:
    """Start from the value and slope at step 0. With no way downhill, the search evaluates step 0 and fails."""
    zero, count = jnp.zeros_like(phi), jnp.zeros_like(phi, jnp.int32)
    origin = Trial(zero, phi, slope)
    phase, step = jnp.int32(BRACKETING), guess
    if c.probes is not None:
        phase = jnp.where(c.probes > 0, PROBING, BRACKETING)
        step = jnp.where(c.probes > 0, _probe_for(c, eps, guess, slope, accuracy), guess)
    downhill = (slope < 0) & jnp.isfinite(slope)
    return Search(
        phase=jnp.where(downhill, phase, RETREATING).astype(jnp.int32),
        step=jnp.where(downhill, step, 0),
        first_guess=guess,
        guess=guess,
        origin=origin,
        low=origin,
        high=_no_bracket(zero),
        best_step=zero,
        best_phi=phi,
        steepest=zero,
        unbounded=count > 0,
        accuracy=accuracy,
        trials=count,
        slopes=count,
        allowance=jnp.minimum(allowance, MAX_TRIALS).astype(jnp.int32),
    )


def after_value(c: Conditions, eps: float, search: Search, phi: Array) -> Search:
    """Move the guess to the minimiser of a model of the values, until the model and the guess roughly agree."""
    origin, last, guess = search.origin, search.high, search.guess
    trial = Trial(search.step, phi, last.slope)
    finite = jnp.isfinite(phi)
    search = _record(search, trial, finite)

    model = jnp.where(jnp.isfinite(last.phi), cubic_from_values(origin, last, trial), quadratic(origin, trial))
    ready = (guess / 10 <= model) & (model <= guess * 10) | (search.trials >= c.probes)
    better = jnp.where(model < jnp.inf, jnp.clip(model, guess / 100, guess * 100), guess * 10)
    better = jnp.where(phi > origin.phi + search.accuracy.slack, jnp.minimum(better, trial.step / 1.5), better)

    enough = _decreases(c, origin, trial) | _is_lost(search, trial.step)
    shorter = jnp.clip(quadratic(origin, trial), guess / 10, guess / 2)
    ready = finite & jnp.where(c.backtracks, enough, ready) | (search.trials >= MAX_TRIALS // 2)
    better = jnp.where(c.backtracks, jnp.where(enough, guess, shorter), better)

    guess = jnp.where(finite, better, guess / _stride(search))
    search = search._replace(
        phase=jnp.where(ready, BRACKETING, search.phase),
        step=jnp.where(ready, guess, _probe_for(c, eps, guess, origin.slope, search.accuracy)),
        guess=guess,
        high=_tree.where(ready, _no_bracket(phi), trial),
    )
    return _retreat_if(search.trials + 1 >= search.allowance, search)


def after_slope(c: Conditions, eps: float, search: Search, phi: Array, slope: Array, bent: Any = False) -> Search:
    """Accept the step, or narrow the bracket and propose another. `bent` says that the path has met a bound."""
    origin, slack = search.origin, search.accuracy.slack
    trial = Trial(search.step, phi, slope)
    finite = jnp.isfinite(phi) & jnp.isfinite(slope)
    retreated = search.phase == RETREATING
    search = _record(search, trial, finite)._replace(slopes=search.slopes + 1)

    lost = _is_lost(search, trial.step)
    level = (phi <= origin.phi + slack) & (slope <= (2 * c.c1 - 1) * origin.slope)
    decreases = finite & jnp.where(lost, level, _decreases(c, origin, trial))
    too_short = decreases & (slope < 0)
    low = _tree.where(too_short, trial, search.low)
    high = _tree.where(too_short, search.high, trial)

    width = high.step - low.step
    collapsed = (width <= 4 * eps * low.step) | (width * -origin.slope <= search.accuracy.grain / 100)
    # No float may lie inside the window. The far side of the minimiser will do, and its gradient tells CG the most.
    straddled = collapsed & (high.slope >= 0) & (high.phi <= origin.phi + slack)
    below, above = _window(c, eps, search, lost, bent)
    accepted = decreases & (below * origin.slope <= slope) & (slope <= -above * origin.slope) | straddled & ~too_short

    step = jnp.where(straddled, high.step, _next_step(search, trial, low, high))
    runaway = jnp.isinf(step) & (search.best_phi < origin.phi) | is_bottomless(search.best_phi)
    proposal = search._replace(step=step, low=low, high=high, unbounded=runaway)
    proposal = _retreat_if(
        collapsed & ~straddled | runaway | jnp.isinf(step) | (search.trials + 1 >= search.allowance), proposal
    )
    final = search._replace(phase=jnp.where(retreated, FAILED, ACCEPTED).astype(jnp.int32))
    return _tree.where(accepted | retreated, final, proposal)


def is_bottomless(phi: Array) -> Array:
    """Whether a value is about to overflow downwards. A trial at -inf proves less: it may be log(underflow)."""
    return phi < -(float(jnp.finfo(phi.dtype).max) ** 0.9)


def _window(c: Conditions, eps: float, search: Search, lost: Array, bent: Any) -> tuple[Array, Array]:
    """The slopes to accept, as fractions of the first slope below and above zero."""
    flat = jnp.minimum(4 * eps + search.accuracy.grain / (search.step * -search.origin.slope), 0.1)
    below, above = jnp.where(c.is_exact, flat, c.below), jnp.where(c.is_exact, flat, c.above)
    # Without a decrease to see, only a change of slope shows that Armijo's step achieved anything.
    below = jnp.where(lost & c.backtracks, 0.9, below)
    # The slope jumps where the path bends, perhaps right over a narrow window.
    return jnp.where(bent, jnp.maximum(below, 0.1), below), jnp.where(bent, jnp.inf, above)


def _next_step(search: Search, trial: Trial, low: Trial, high: Trial) -> Array:
    bracketed = high.step < jnp.inf
    a, b = _tree.where(bracketed, (low, high), (search.low, trial))
    width = b.step - a.step
    fitted, cautious = cubic(a, b), quadratic(a, b)
    # A cubic overshoots on a steep wall; Moré and Thuente meet the parabola half way.
    fitted = jnp.where((b.phi > a.phi) & (cautious < fitted), (fitted + cautious) / 2, fitted)
    noisy = (width * jnp.maximum(-a.slope, b.slope) <= 100 * search.accuracy.slack) | (width <= b.step / 100)
    model = jnp.where(noisy, secant(a, b), fitted)

    ahead = (b.step < model) & (model < jnp.inf)
    longer = jnp.where(ahead, jnp.clip(model, 1.1 * b.step, 10 * _stride(search) * b.step), _stride(search) * b.step)

    # Bisect every other trial while neither the bracket nor the slope is shrinking.
    flatter = abs(trial.slope) < jnp.minimum(-search.low.slope, abs(search.high.slope)) / 4
    slow = (width > 0.66 * (search.high.step - search.low.step)) & ~flatter & (search.slopes % 2 == 0)
    inside = (a.step <= model) & (model <= b.step) & ~slow
    zoomed = jnp.where(inside, jnp.clip(model, a.step + width / 1000, b.step - width / 1000), a.step + width / 2)
    undefined = (a.step == 0) & ~(jnp.isfinite(b.phi) & jnp.isfinite(b.slope))
    return jnp.where(bracketed, jnp.where(undefined, width / _stride(search), zoomed), longer)


def _probe_for(c: Conditions, eps: float, guess: Array, slope: Array, accuracy: Accuracy) -> Array:
    """Probe at the guess, or far enough beyond it for the curvature to stand clear of the noise."""
    shortfall = eps ** (-1 / 3) * accuracy.noise / (guess * -slope)
    return jnp.where(
        (shortfall > 1) & (shortfall < jnp.inf) & jnp.logical_not(c.backtracks), guess * jnp.sqrt(shortfall), guess
    )


def _stride(search: Search) -> Array:
    """The factor for a blind step. It grows, so that a few trials span the whole range of floats."""
    return (4 << jnp.minimum(search.trials, 28)).astype(search.step.dtype)


def _decreases(c: Conditions, origin: Trial, trial: Trial) -> Array:
    return (trial.phi < origin.phi) & (trial.phi <= origin.phi + c.c1 * trial.step * origin.slope)


def _is_lost(search: Search, step: Array) -> Array:
    return step * -search.origin.slope <= 4 * search.accuracy.slack


def _no_bracket(like: Array) -> Trial:
    return Trial(*(jnp.full_like(like, fill) for fill in (jnp.inf, jnp.nan, jnp.nan)))


def _record(search: Search, trial: Trial, finite: Array) -> Search:
    improves = finite & (trial.phi < search.best_phi)
    chord = (abs(trial.phi - search.origin.phi) - search.accuracy.slack) / trial.step
    steepness = jnp.where(abs(trial.slope) > chord, abs(trial.slope), chord)
    return search._replace(
        best_step=jnp.where(improves, trial.step, search.best_step),
        best_phi=jnp.where(improves, trial.phi, search.best_phi),
        steepest=jnp.where(jnp.isfinite(steepness), jnp.maximum(search.steepest, steepness), search.steepest),
        trials=search.trials + 1,
    )


def _retreat_if(give_up: Array, search: Search) -> Search:
    return search._replace(
        phase=jnp.where(give_up, RETREATING, search.phase), step=jnp.where(give_up, search.best_step, search.step)
    )
