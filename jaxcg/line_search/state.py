"""The state of a line search, which both of its phases share."""

from math import inf
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg.line_search.conditions import Conditions
from jaxcg.line_search.interpolation import Trial

TRYING_VALUES, BRACKETING, RETREATING, ACCEPTED, FAILED = range(5)
MAX_TRIALS = 60  # enough to stride across the floats and then bisect to half their digits
LOST = 4  # in slacks: a smaller decrease cannot be told from an error in f
FIRST_STRIDE = 4


class Accuracy(NamedTuple):
    """How finely phi can be known near step 0."""

    x_rounding: Scalar  # the change in f from rounding x
    noise: Scalar  # the rounding error of f, with that included
    slack: Scalar  # the largest rise in f that may be put down to error


class Search(NamedTuple):
    phase: Count
    step: Scalar  # the step to evaluate next, or the final one
    first_guess: Scalar
    guess: Scalar  # during the value trials, where the minimiser is thought to be
    origin: Trial
    low: Trial
    high: Trial  # `no_bracket` until there is one; during the value trials, the last of them
    best_step: Scalar
    best_phi: Scalar
    steepest: Scalar  # the largest slope seen, in magnitude
    unbounded: Flag
    accuracy: Accuracy
    trials: Count
    slopes: Count  # the trials that took a gradient
    allowance: Count  # the most trials that it may take
    longest: Scalar | None  # the longest step that it may try

    @property
    def wants_value(self) -> Flag:
        return self.phase == TRYING_VALUES

    @property
    def wants_slope(self) -> Flag:
        return (self.phase == BRACKETING) | (self.phase == RETREATING)

    @property
    def is_over(self) -> Flag:
        return self.phase >= ACCEPTED

    @property
    def failed(self) -> Flag:
        return self.phase == FAILED

    @property
    def ends_at_nonfinite(self) -> Flag:
        """Whether the bracket ends where phi is not finite."""
        return xp.isfinite(self.high.step) & ~self.high.is_finite

    @property
    def is_spent(self) -> Flag:
        """Whether only the trial for a retreat is left."""
        return self.trials + 1 >= self.allowance

    @property
    def stride(self) -> Scalar:
        """The factor for a blind step. It doubles, as far as an int32 goes, so that a few trials span the floats."""
        return (FIRST_STRIDE << xp.minimum(self.trials, 28)).astype(self.step.dtype)

    def is_lost(self, step: Scalar) -> Flag:
        """Whether the decrease that `step` promises is too small for the values to show."""
        return step * -self.origin.slope <= LOST * self.accuracy.slack

    def decreases(self, c: Conditions, trial: Trial) -> Flag:
        """Armijo's condition."""
        return (trial.phi < self.origin.phi) & (trial.phi <= self.origin.phi + c.c1 * trial.step * self.origin.slope)

    def within_reach(self, step: Scalar) -> Scalar:
        return step if self.longest is None else xp.minimum(step, self.longest)

    def noting(self, trial: Trial, finite: Flag) -> "Search":
        improves = finite & (trial.phi < self.best_phi)
        chord = (abs(trial.phi - self.origin.phi) - self.accuracy.slack) / trial.step
        steepness = xp.where(abs(trial.slope) > chord, abs(trial.slope), chord)
        return self._replace(
            best_step=xp.where(improves, trial.step, self.best_step),
            best_phi=xp.where(improves, trial.phi, self.best_phi),
            steepest=xp.where(xp.isfinite(steepness), xp.maximum(self.steepest, steepness), self.steepest),
            trials=self.trials + 1,
        )

    def retreating_if(self, give_up: Flag) -> "Search":
        return xp.either(give_up, lambda: self._replace(phase=xp.int32(RETREATING), step=self.best_step), self)


def most_trials(c: Conditions) -> Count | int:
    """Backtracking by a factor near 1 needs more: as many as shorten the step as far as halving would."""
    if c.rho is None:
        return MAX_TRIALS
    return xp.clip(MAX_TRIALS * (1 - 2 / xp.log2(c.rho)), MAX_TRIALS, 2**30).astype("int32")


def no_bracket(like: Scalar) -> Trial:
    """Far off, and not uphill. It holds no NaN, which `jax_debug_nans` would report."""
    return Trial(*(xp.full_like(like, fill) for fill in (inf, inf, -vectors.finfo(like.dtype).tiny)))
