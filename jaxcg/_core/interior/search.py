"""Backtracking on the augmented Lagrangian with its barrier, with second-order corrections for curved constraints."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core.interior.newton import NewtonStep, System

ARMIJO = 1e-4
CORRECTED = 2  # the trials, from the first, that are corrected if they fail (Nocedal and Wright, section 15.6)
MAX_HALVINGS = 12  # after these more damping does better


class Merit(NamedTuple):
    system: System
    v: Array
    errors: Array
    mu: Scalar
    target: Array
    share: Scalar  # of the distance to a bound that a step may cover
    noise: Scalar  # of the merit function

    def slope(self, step: NewtonStep) -> Scalar:
        system, n = self.system, len(self.system.model.grad)
        barrier = self.mu * xp.sum(step.barrier.distances / system.barrier.distances)
        penalty = xp.sum((system.y + system.rho * self.errors) * (step.errors - self.errors))
        return xp.sum(system.model.grad * step.v[:n]) - barrier + penalty

    def rise(self, step: NewtonStep, length: Scalar, fun: Scalar, errors: Array) -> Scalar:
        """Of the merit function, written so that nothing cancels."""
        system = self.system
        barrier = self.mu * xp.sum(xp.log1p(length * step.barrier.distances / system.barrier.distances))
        penalty = xp.sum((system.y + system.rho * (errors + self.errors) / 2) * (errors - self.errors))
        return fun - system.model.fun - barrier + penalty

    def longest(self, step: NewtonStep) -> Scalar:
        return self.system.barrier.longest(self.system.bounds, step.barrier, self.share)[0]


class Backtracking(NamedTuple):
    step: NewtonStep
    length: Scalar
    v: Array
    halvings: Count
    is_corrected: Flag
    is_accepted: Flag
    evaluations: Count


def search(
    merit: Merit, step: NewtonStep, values: Callable[[Array], tuple], landing: Array, allowance: Count
) -> Backtracking:
    """`values` gives f and c at an x. Where `landing` is not NaN, a step of the first length ends exactly there."""
    bounds, n = merit.system.bounds, len(merit.system.model.grad)
    slope, longest = xp.minimum(merit.slope(step), 0), merit.longest(step)

    def evaluated(trial: Backtracking) -> Backtracking:
        v = xp.clip(merit.v + trial.length * trial.step.v, bounds.lower, bounds.upper)
        v = xp.where((trial.halvings > 0) | xp.isnan(landing), v, landing)
        fun, c = values(v[:n])
        errors, trial = c - v[n:], trial._replace(v=v, evaluations=trial.evaluations + 1)
        rise = merit.rise(trial.step, trial.length, fun, errors)
        is_accepted = xp.isfinite(rise) & (rise <= ARMIJO * trial.length * slope + merit.noise)
        may_correct = xp.isfinite(rise) & ~trial.is_corrected & (trial.halvings < CORRECTED)

        def corrected(trial: Backtracking) -> Backtracking:
            bend = errors - merit.errors - trial.length * (step.errors - merit.errors)
            other = merit.system.step(merit.errors + bend / trial.length, merit.target)
            length = xp.minimum(trial.length, merit.longest(other))
            return trial._replace(step=other, length=length, is_corrected=xp.bool_(True))

        halvings = trial.halvings + 1
        length = longest * 0.5 ** halvings.astype(longest.dtype)
        halved = trial._replace(step=step, length=length, halvings=halvings, is_corrected=xp.bool_(False))
        trial = xp.select(is_accepted | may_correct, trial._replace(is_accepted=is_accepted), halved)
        return xp.when(~is_accepted & may_correct, corrected, trial)

    def goes_on(trial: Backtracking) -> Flag:
        return ~trial.is_accepted & (trial.halvings < MAX_HALVINGS) & (trial.evaluations < allowance)

    no, none = xp.bool_(False), xp.int32(0)
    return xp.while_loop(
        goes_on, evaluated, xp.varying_like(Backtracking(step, longest, merit.v, none, no, no, none), merit.v)
    )
