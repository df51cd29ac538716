"""A bound on the decrease along a direction in which f is no quadratic.

A straight probe along a valley that bends climbs its walls, and takes their curvature for that of the floor. Then only
the slope is known, and by convexity f can fall by at most that slope times the distance.
"""

from math import inf
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core.check.probe import MEASURED, MIXED, QUADRATIC, REVERSED, TOO_SHORT, Limits
from jaxcg._core.check.secant import NEARBY, UNRESOLVED, Secant
from jaxcg._core.check.tolerances import Candidate, loose_share

NARROW = 100  # a valley whose walls curve this many times more than its floor may lend it their curvature


class Valley(NamedTuple):
    """What the probes along one direction have shown."""

    bound: Scalar  # the least that any of them gives, or inf
    opposite: Scalar  # the last one's `floor_curvature`, if the next is its mirror image
    is_convex: Flag  # whether the last one measured the curvature of the floor
    has_curved: Flag  # and whether any did

    @classmethod
    def first(cls, like: Scalar) -> "Valley":
        return cls(xp.full_like(like, inf), xp.full_like(like, -inf), xp.bool_(False), xp.bool_(False))

    def after(
        self, at: Candidate, secant: Secant, kind: Count, limits: Limits, decrease: Scalar, beyond: Scalar | None
    ) -> "Valley":
        """`decrease` is that along the earlier directions, and `beyond` is from `beyond_max_step`."""
        p, both_ways = secant.p, self._mean_floor_curvature(at, secant, decrease)
        is_convex = _is_parabola(secant, kind, limits) | (both_ways > 0)
        curvature = xp.where(both_ways > 0, both_ways, p.size)
        # Bounds are held to UNRESOLVED, but a decrease that Newton's method predicts is held to less.
        by_curvature = p.own_slope * (p.own_slope / curvature) * (UNRESOLVED / loose_share(at.eps))
        by_slope = xp.where(self._needs_slope(secant, kind), _slope_times_distance(at, secant, limits, beyond), inf)
        bound = xp.shared(xp.fmin(self.bound, xp.where(is_convex, by_curvature, by_slope)))
        return Valley(
            bound, xp.where(kind == REVERSED, p.floor_curvature, -inf), is_convex, self.has_curved | is_convex
        )

    def is_unresolved(self, kind: Count) -> Flag:
        """Whether the direction ends with nothing better than the bound."""
        return (kind > MEASURED) | (kind == MEASURED) & (self.bound < inf) & ~self.is_convex

    def _mean_floor_curvature(self, at: Candidate, secant: Secant, decrease: Scalar) -> Scalar:
        """Over s and -s, less what the misfit of a parabola and a position up one wall could add."""
        p = secant.p
        off_the_floor = 2 * xp.sqrt((2 * decrease + at.least(secant.sizes)) * p.size)
        return (p.floor_curvature + self.opposite) / 2 - QUADRATIC * p.size - off_the_floor

    def _needs_slope(self, secant: Secant, kind: Count) -> Flag:
        p = secant.p
        is_narrow = p.is_mixed | (secant.length > NARROW * p.size) | (self.bound < inf)
        return (kind > MEASURED) | ((kind == MEASURED) | (kind == MIXED)) & is_narrow & ~p.fits(QUADRATIC)


def _is_parabola(secant: Secant, kind: Count, limits: Limits) -> Flag:
    """Noise may spoil a shorter probe, but it cannot undo this. A short or a wild probe may fit by chance."""
    p, is_trusted = secant.p, (kind != TOO_SHORT) & (~limits.overshoots | (kind == MEASURED))
    return p.fits(QUADRATIC) & ~p.is_mixed & (p.curvature > 0) & is_trusted


def _slope_times_distance(at: Candidate, secant: Secant, limits: Limits, beyond: Scalar | None) -> Scalar:
    """A tail that has levelled out has given all that it has, and a blocked probe has gone as far as it can."""
    p, sizes, length = secant.p, secant.sizes, secant.length
    slope = abs(p.own_slope) + secant.slope_error + xp.sqrt(sizes.floor) * xp.sqrt(p.size + sizes.floor)
    distance = NEARBY * xp.sqrt((sizes.terms + xp.minimum(length, at.point.size)) / length)  # in multiples of s
    bound = xp.where(p.is_tail, abs(p.change), slope * xp.where(p.is_flat | limits.blocked, 1, distance))
    return bound if beyond is None else xp.maximum(bound, beyond)


def beyond_max_step(at: Candidate, probe: Vector, max_step: Scalar) -> Scalar:
    """Unlike a bound, max_step does not end the slope. Rounding may erase so short a probe, so this takes it whole."""
    shares = vectors.entrywise(lambda s, x: abs(s) / xp.maximum(abs(x), max_step), probe, at.extent)
    return NEARBY * abs(vectors.dot(at.gradient, probe)) / vectors.max_abs(shares)
