"""What one probe measures: the secant pair s and y, their products, and the term that they add to the decrement."""

from math import inf
from typing import Any, NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core.check.probe import FALLS, MAX_FACTOR, MEASURED, QUADRATIC, REVERSED, WINDOW, Limits, Probe, Tries
from jaxcg._core.check.tolerances import COARSE, Candidate, Sizes
from jaxcg._core.point import Point
from jaxcg._core.rounding import MARGIN

NEARBY = 4  # in sizes of x: how far a slope is followed where no curvature shows
UNRESOLVED = 1e-2  # the share of f that it may promise over that distance, which is generous
TAIL = 4  # times the decrease that Newton's method sees is left along 1 / x, and half that along exp(-x)


class Term(NamedTuple):
    """The minimiser of the parabola along one conjugate direction."""

    direction: Vector
    curvature: Scalar
    multiple: Scalar  # of the direction
    decrease: Scalar

    @property
    def step(self) -> Vector:
        still = vectors.zeros_like(self.direction)  # the direction may not be finite
        return vectors.scale(self.multiple, xp.select(self.multiple == 0, still, self.direction))


class Secant(NamedTuple):
    s: Vector
    y: Vector
    own: Vector  # s without its parts along the earlier directions
    p: Probe
    sizes: Sizes  # with what y has shown of them
    length: Scalar  # the sum of H_ii s_i², which far exceeds s·y along a narrow valley
    slope_error: Scalar  # of g·s, from the rounding of g
    target: Scalar  # for s·y

    @classmethod
    def of(cls, at: Candidate, trial: Point, directions: Any, sizes: Sizes) -> tuple["Secant", Any]:
        """And the directions, with what y has shown of the Hessian's diagonal."""
        s, y, p = differences(at, trial)
        directions, sizes, length = directions.weigh(at, sizes, s, y, p)
        length = xp.fmax(length, abs(p.curvature))
        slope_error = at.eps * xp.sqrt(length) * (xp.sqrt(at.point.size) + at.eps * xp.sqrt(length))
        target = xp.shared(at.target(sizes) + 4 * WINDOW * slope_error)
        own, p = directions.conjugate(s, y, at.gradient, p, target)
        # If f changes where autodiff finds no slope at all, the user has frozen an unknown with stop_gradient.
        p = p._replace(change=xp.where(p.is_flat & at.autodiff, 0 * p.change, p.change))
        return cls(s, y, own, xp.shared(p), sizes, length, slope_error, target), directions

    @property
    def is_void(self) -> Flag:
        """Whether it has gone so far that the sizes overflow."""
        return ~(self.target < inf)

    def corrected(self, tried: Vector, kind: Count, blocked: Flag) -> Vector:
        """The next try leaves out what s shared with the earlier directions, but not what the rounding of x lost."""
        if self.own is self.s:  # as in linear CG, which keeps no earlier directions
            return tried
        applies = (abs(self.p.shared_curvature) > 0) & ~blocked & (kind != REVERSED)
        own = xp.tree_map(lambda own, s, tried: xp.where(s == 0, own + tried, own), self.own, self.s, tried)
        return xp.select(applies, own, tried)

    def limits(self, at: Candidate, tries: Tries, blocked: Flag) -> Limits:
        sizes, f = self.sizes, at.point.size
        nearby = NEARBY * xp.sqrt((sizes.terms + f) / self.length)  # in multiples of s
        # A start at 0 has no rounding of its own, so the probe's stands in, or none would ever be short enough.
        own_rounding = xp.where(sizes.terms > 0, 0, (MARGIN * at.eps) ** 2 * self.length)
        return Limits(
            target=self.target,
            most=self._most(at),
            tolerance=at.tolerance(sizes) + own_rounding,
            gentle=UNRESOLVED * abs(at.point.fun),
            room=xp.shared(self._room(at, nearby, tries)),
            far=(nearby < 1 / 2) & ~self.p.is_flat,
            overshoots=self._overshoots(at),
            trusted=at.eps**0.5 * at.first_size,
            blocked=blocked,
            noisy=sizes.error > 0,
        )

    def _most(self, at: Candidate) -> Scalar:
        """Over a long step f may be a quadratic in the unknowns that move, while the curvature of the others changes.

        That misleads the later probes only in float32, if they too must change f by a fair share of its value.
        """
        sizes, f = self.sizes, at.point.size
        is_coarse = (self.target < f) & (self.target > UNRESOLVED * f / WINDOW) & (at.eps >= COARSE)
        by_terms = xp.where(is_coarse, 0, at.eps**-1.5 * sizes.floor + at.eps * sizes.terms)
        return xp.where(sizes.terms > 0, UNRESOLVED * f + by_terms, inf)

    def _room(self, at: Candidate, nearby: Scalar, tries: Tries) -> Scalar:
        # Float32 can hide a valley whose floor lies far beyond x, so it looks as far as a step can be resolved.
        resolved = xp.sqrt(at.point.size / self.length) / (MARGIN * at.eps)
        room = xp.fmax(nearby, resolved) if at.eps >= COARSE else nearby
        # A probe that shows nothing at all gives no measure of distance, and is lengthened only once.
        return xp.where(self.p.is_flat, xp.where(tries.made == 0, MAX_FACTOR, 1), room)

    def _overshoots(self, at: Candidate) -> Flag:
        """An unknown may have shrunk by many orders while its curvature grew. A step of its old size then goes wild."""
        beyond = xp.tree_map(lambda s, x, start: abs(x) < xp.minimum(abs(s), abs(start)), self.s, *at.ends)
        return vectors.any_of(beyond) & (self.p.size > at.point.size)

    def term(self, at: Candidate, kind: Count, directions: Any) -> Term:
        """A fall is taken as it is. A level direction gets a large curvature, so that rounding errors do not move x."""
        p, falls, measured = self.p, kind == FALLS, kind == MEASURED
        direction, slope = xp.select(falls, (self.s, p.change), (self.own, xp.where(measured, p.own_slope, 0)))
        large = self.length + at.point.size + self.target
        curvature = xp.shared(xp.where(measured, p.own_curvature, xp.where(falls, -slope, large)))
        decrease = xp.where(p.fits(QUADRATIC), 1, TAIL) * slope * (slope / curvature) / 2
        hidden = at.eps**2 * at.point.size * (self.length / curvature)  # by the rounding of g
        decrease += xp.where(measured & directions.sums_every_term, hidden, 0)
        multiple = xp.where(abs(slope) > self.slope_error / MARGIN, -slope / curvature, 0)
        return Term(direction, curvature, multiple, decrease)


def differences(at: Candidate, trial: Point) -> tuple[Vector, Vector, Probe]:
    s, y = at.region.displacement(at.point.x, trial.x), at.restrict(vectors.subtract(trial.jac, at.point.jac))
    slope, curvature = vectors.inner_products((at.gradient, s), (y, s))
    change = trial.fun - at.point.fun
    if at.has_noise:  # within the noise of its two ends, the slopes know the change better
        change = xp.clip(slope + curvature / 2, change - 2 * at.noise, change + 2 * at.noise)
    return s, y, Probe(change, slope, curvature, slope, curvature)
