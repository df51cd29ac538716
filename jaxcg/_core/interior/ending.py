"""What Newton's step without a barrier says of the end. Anything short of a strict minimum is left to the check."""

from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core.check.tolerances import VANISHED, loose_share, negligible_share
from jaxcg._core.interior.iterate import PrimalDual
from jaxcg._core.interior.newton import Expansion, NewtonStep, System
from jaxcg._core.rounding import MARGIN

ACTIVE = 0.9  # a bound is active if the step would cover this share of the distance to it
LINEAR = 0.4, 0.85  # of the last step: so Newton's steps shrink where the Hessian vanishes, as at an inflection
IN_A_ROW = 3  # such steps, since those that rounding errors make have any lengths
WEAK = 0.3  # the least share of its distance for a bound that is active with a multiplier of 0, which is 1/2 as a rule
LEAST_CURVATURE = 1e-8  # of the curvature that would match the slope of f: any less may be rounding errors alone
BENT = 10  # a valley may turn within one part in this many of the size of an unknown


class Prediction(NamedTuple):
    step: NewtonStep
    decrement: Scalar  # Newton's
    stride: Scalar  # the step's length, in sizes of x
    shares: Array  # of the distance to each bound, that it covers
    cancelling: Scalar  # how large the terms of f may be, if it is written as a polynomial in x
    tolerance: Scalar  # the decrease that is negligible: a share of f, and what rounding c and x does to it
    is_near: Flag  # whether no more is left, and the constraints are nearly met
    is_ending: Flag  # and the step should meet them to rounding
    is_lost: Flag  # whether the steps have stopped shrinking, and all that is left may be the rounding of those terms

    @classmethod
    def of(cls, now: PrimalDual, system: System, errors: Array) -> "Prediction":
        model, step, eps = system.model, system.step(errors, 0), vectors.epsilon(now.v)
        dx = step.v[: len(now.x)]
        decrement = abs(xp.sum(dx * xp.matvec(model.hessian, dx))) + system.damping * xp.sum(now.curvatures * dx * dx)
        cancelling = xp.sum(abs(xp.diag(model.hessian)) * now.x * now.x)
        rounded = matrices.norms((now.y * now.rounding)[None])[0] + MARGIN * eps**2 * cancelling
        tolerance = negligible_share(eps) * abs(model.fun) + rounded + min(eps, VANISHED) ** 2 * now.first_scales.worth

        left, stride = now.barrier.gap + decrement, xp.max(abs(dx) / now.sizes)
        is_met = xp.sum(now.rho * step.errors**2) <= eps**0.5 * now.scales.worth
        is_lost = is_met & (left <= eps * cancelling) & (stride >= now.stride)
        shares = -step.barrier.distances / now.barrier.distances
        is_near = is_met & (left <= tolerance)
        is_ending = is_near & now.is_feasible(2 * abs(step.errors))
        return cls(step, decrement, stride, shares, cancelling, tolerance, is_near, is_ending, is_lost)

    @property
    def active(self) -> Array:
        return self.shares > ACTIVE

    def slow(self, now: PrimalDual) -> Count:
        return xp.where(
            (LINEAR[0] * now.stride < self.stride) & (self.stride < LINEAR[1] * now.stride), now.slow + 1, 0
        )

    def confirms_minimum(self, now: PrimalDual, system: System) -> Flag:
        """At the end of the step, if that proves feasible."""
        eps, sizes = vectors.epsilon(now.v), xp.concatenate([now.sizes, now.scales.terms])
        is_short = self.stride <= eps ** (1 / 4)
        is_sharp = self.tolerance <= loose_share(eps) * (abs(system.model.fun) + now.scales.worth)
        is_linear = (self.slow(now) >= IN_A_ROW) & ~xp.any((self.shares > WEAK) & ~self.active)
        released = xp.maximum(-now.barrier.z - self.step.barrier.z, 0)  # multipliers of the wrong sign
        is_stationary = (system.damping == 0) & (xp.sum(released * sizes[None, :]) <= self.tolerance)

        def has_curvature(_: Flag) -> Flag:
            """Of its own, without that of the barrier for bounds that x is clear of."""
            barrier = now.barrier._replace(z=xp.where(self.shares > WEAK, now.barrier.z, 0))
            matrix, diagonal = system._replace(barrier=barrier).matrix
            return xp.positive_factor(matrix, diagonal - self._doubtful_curvatures(now, system.model, matrix))[1]

        is_likely = self.is_ending & is_short & is_sharp & ~is_linear & is_stationary
        return xp.when(is_likely, has_curvature, is_likely)

    def _doubtful_curvatures(self, now: PrimalDual, model: Expansion, matrix: Array) -> Array:
        """Those that a valley could seem to have: from rounding, or from the errors in x and y if it bends."""
        n, eps = len(now.x), vectors.epsilon(now.v)
        level = LEAST_CURVATURE * xp.sum(abs(model.grad) * now.sizes) / n / now.sizes / now.sizes
        # The rounding errors of the penalties' matrix partly cancel along a direction of many unknowns.
        rounded = eps * (MARGIN * abs(xp.diag(model.hessian)) + 2 / n**0.5 * abs(xp.diag(matrix)))
        unbalanced = xp.matvec(model.hessian, self.step.v[:n]) + xp.matvec(model.columns, self.step.y)
        return level + rounded + BENT * abs(unbalanced) / now.sizes
