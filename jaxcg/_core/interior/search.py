"""Backtracking on the augmented Lagrangian with its barrier, with second-order corrections for curved constraints."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core.interior.newton import Step, System

ARMIJO = 1e-4
CORRECTED = 2  # the trials, from the first, that are corrected if they fail (Nocedal and Wright, section 15.6)
MAX_HALVINGS = 12  # after these more damping does better


class Line(NamedTuple):
    system: System
    v: Array
    errors: Array
    mu: Scalar
    target: Array
    share: Scalar  # of the distance to a bound that a step may cover
    noise: Scalar  # of the merit function

    def slope(self, step: Step) -> Scalar:
        system, n = self.system, len(self.system.model.grad)
        barrier = self.mu * xp.sum(step.barrier.distances / system.barrier.distances)
        penalty = xp.sum((system.y + system.rho * self.errors) * (step.errors - self.errors))
        return xp.sum(system.model.grad * step.v[:n]) - barrier + penalty

    def rise(self, step: Step, length: Scalar, fun: Scalar, errors: Array) -> Scalar:
        """Of the merit function, written so that nothing cancels."""
        system = self.system
        barrier = self.mu * xp.sum(xp.log1p(length * step.barrier.distances / system.barrier.distances))
        penalty = xp.sum((system.y + system.rho * (errors + self.errors) / 2) * (errors - self.errors))
        return fun - system.model.fun - barrier + penalty

    def longest(self, step: Step) -> Scalar:
        return self.system.barrier.longest(self.system.bounds, step.barrier, self.share)[0]


class Trial(NamedTuple):
    step: Step
    length: Scalar
    v: Array
    halvings: Count
    is_corrected: Flag
    is_accepted: Flag
    evaluations: Count


def search(line: Line, step: Step, values: Callable[[Array], tuple], landing: Array, allowance: Count) -> Trial:
    """`values` gives f and c at an x. Where `landing` is not NaN, a step of the first length ends exactly there."""
    bounds, n = line.system.bounds, len(line.system.model.grad)
    slope, longest = xp.minimum(line.slope(step), 0), line.longest(step)

    def evaluated(trial: Trial) -> Trial:
        v = xp.clip(line.v + trial.length * trial.step.v, bounds.lower, bounds.upper)
        v = xp.where((trial.halvings > 0) | xp.isnan(landing), v, landing)
        fun, c = values(v[:n])
        errors, trial = c - v[n:], trial._replace(v=v, evaluations=trial.evaluations + 1)
        rise = line.rise(trial.step, trial.length, fun, errors)
        is_accepted = xp.isfinite(rise) & (rise <= ARMIJO * trial.length * slope + line.noise)
        may_correct = xp.isfinite(rise) & ~trial.is_corrected & (trial.halvings < CORRECTED)

        def corrected(trial: Trial) -> Trial:
            bend = errors - line.errors - trial.length * (step.errors - line.errors)
            other = line.system.step(line.errors + bend / trial.length, line.target)
            length = xp.minimum(trial.length, line.longest(other))
            return trial._replace(step=other, length=length, is_corrected=xp.bool_(True))

        halvings = trial.halvings + 1
        length = longest * 0.5 ** halvings.astype(longest.dtype)
        halved = trial._replace(step=step, length=length, halvings=halvings, is_corrected=xp.bool_(False))
        trial = xp.select(is_accepted | may_correct, trial._replace(is_accepted=is_accepted), halved)
        return xp.when(~is_accepted & may_correct, corrected, trial)

    def goes_on(trial: Trial) -> Flag:
        return ~trial.is_accepted & (trial.halvings < MAX_HALVINGS) & (trial.evaluations < allowance)

    no, none = xp.bool_(False), xp.int32(0)
    return xp.while_loop(goes_on, evaluated, xp.varying_like(Trial(step, longest, line.v, none, no, no, none), line.v))
