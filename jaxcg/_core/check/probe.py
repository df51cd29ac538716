"""A curvature probe: a step s from x, and the change y of the gradient over it."""

from math import inf
from typing import Any, NamedTuple

from jaxcg._arrays import xp
from jaxcg._base.types import Count, Flag, Scalar, Vector

WINDOW = 10  # s·y may miss its target by this factor
MAX_FACTOR = 1e3  # between the lengths of two tries
RIM_FACTOR = 3.0  # and while the slope keeps doubling, as on the rim of a well that a long step would clear
MAX_TRIES = 16  # enough to cross the range of float32, and then to bisect a few times
CONJUGATE = 1 / 4  # the share of s·y that may lie along earlier directions; a valley that bends gives half
QUADRATIC = 1 / 16  # the misfit over s·y: a third power has 1/6, and a fourth 1/4
SMOOTH = 1 / 3  # and a kink 1/2, which is the most that a convex or concave function can have
SPENT = 1e-2  # the share of its slope that is left once a tail, such as that of exp(-x), has levelled out

TOO_LONG, TOO_SHORT, MIXED, REVERSED, NOISY, MEASURED, FALLS, LEVEL = range(8)  # the last three end a direction


class Probe(NamedTuple):
    change: Scalar  # of f
    slope: Scalar  # g·s
    curvature: Scalar  # s·y
    own_slope: Scalar  # the same two, without the part of s along earlier directions
    own_curvature: Scalar

    @property
    def misfit(self) -> Scalar:
        """The error of the trapezoid rule, by which values and slopes disagree. It is 0 for a quadratic."""
        return abs(self.change - self.slope - self.curvature / 2)

    @property
    def size(self) -> Scalar:
        return xp.fmax(abs(self.curvature), abs(self.own_curvature))

    @property
    def shared_curvature(self) -> Scalar:
        """The part of s·y that lies along earlier directions."""
        return self.curvature - self.own_curvature

    @property
    def floor_curvature(self) -> Scalar:
        """Along a valley that bends, the walls add twice what s shares with the earlier directions, if s is tangent.

        If it is not, the mean for s and -s is less than the floor's, and never more. With no walls it is unknown.
        """
        shared = self.shared_curvature
        return xp.where(shared > QUADRATIC * self.size, self.curvature - 2 * shared, -inf)

    @property
    def is_flat(self) -> Flag:
        return (self.slope == 0) & (self.curvature == 0)

    @property
    def is_mixed(self) -> Flag:
        return abs(self.shared_curvature) > CONJUGATE * self.size

    @property
    def is_tail(self) -> Flag:
        return (abs(self.slope + self.curvature) < -SPENT * self.slope) & ~self.fits(SMOOTH) & ~self.is_mixed

    @property
    def is_kink(self) -> Flag:
        """Whether a slope of the probe's own size has changed at once."""
        at_once = abs(self.change - self.slope - self.curvature) < QUADRATIC * self.curvature
        return at_once & (abs(self.slope) > self.curvature / WINDOW)

    def fits(self, share: float) -> Flag:
        return self.misfit < share * abs(self.curvature)


class Measurement(NamedTuple):
    """What a probe gives the directions."""

    kind: Count
    step: Vector  # conjugate to the earlier ones
    y: Vector
    curvature: Scalar
    target: Scalar  # for the next probe


class NextProbe(NamedTuple):
    """And what they give back."""

    directions: Any
    step: Vector  # along the next
    finished: Flag
    beyond: Scalar | float  # once finished, a bound on the decrease along those not probed


class Limits(NamedTuple):
    target: Scalar  # for s·y
    most: Scalar  # s·y that is still near x
    tolerance: Scalar  # for the decrease that a misfit could hide
    room: Scalar  # the factor by which s may grow
    far: Flag  # whether s is longer than x
    overshoots: Flag  # whether it moves an unknown that has shrunk by more than its size, and f by more than f
    trusted: Scalar  # the most for s·y if it does, or its y would inflate the tolerances
    blocked: Flag  # by a bound, or by max_step
    noisy: Flag  # whether f has shown errors of its own


class Tries(NamedTuple):
    """Along one direction."""

    made: Count
    stride: Scalar  # the most for the logarithm of the next factor; its sign is that of the last
    turned: Flag  # whether the probe now goes uphill

    @classmethod
    def first(cls, like: Scalar) -> "Tries":
        return cls(xp.int32(0), xp.full_like(like, xp.log(MAX_FACTOR)), xp.bool_(False))

    def classify(self, p: Probe, limits: Limits) -> Count:
        """The first kind that fits the probe."""
        least, most = limits.target / WINDOW, limits.target * WINDOW
        finite = xp.isfinite(p.misfit + p.size + limits.target)
        explained = p.misfit <= (p.size + least) / 2  # by some slope between those at the two ends
        rough, short = (p.misfit > SMOOTH * (p.size + least)) & ~limits.far, p.size < least
        exact = (p.misfit * (p.misfit / p.size) <= limits.tolerance) & (p.size <= limits.most)
        exact &= ~limits.overshoots | (p.size <= limits.trusted)
        last = short & ((limits.room < 2) | limits.blocked) | (abs(self.stride) < 1) | (self.made >= MAX_TRIES)
        bends = p.is_mixed & ~p.fits(QUADRATIC) & (self.made > 1)
        valley = ~short & ~p.fits(QUADRATIC) & (p.floor_curvature > 0)
        valley &= p.slope * (p.slope / p.size) < limits.tolerance  # or else x has further to go
        sure = explained & (~limits.noisy | p.fits(QUADRATIC))
        return xp.first_of(
            (~finite & ~self.turned & (self.made == 2), REVERSED),
            (~finite | ~explained & (p.misfit > limits.most + most), TOO_LONG),
            (sure & (p.change < -least / 4) & ((p.curvature < -least) | p.is_tail | bends | short & last), FALLS),
            (p.is_tail & explained, LEVEL),
            ((p.size > most) & ~exact, TOO_LONG),
            (~self.turned & (rough | valley | short & limits.blocked | p.is_flat & (self.stride < 0)), REVERSED),
            (rough & ~explained & ~last, NOISY),
            (limits.far & ~short & ~(p.fits(SMOOTH) & (abs(p.change) > QUADRATIC * least)), LEVEL),  # y is rounding
            (~short & ~p.is_mixed, xp.where(p.curvature > 0, MEASURED, LEVEL)),
            (last, LEVEL),
            otherwise=xp.where(short, TOO_SHORT, MIXED),
        )

    def after(self, kind: Count, p: Probe, limits: Limits) -> tuple["Tries", Scalar]:
        """The next try, and its factor: that which a quadratic would need, or a bisection once it has been overshot."""
        wanted = xp.log(limits.target / xp.where(kind <= TOO_SHORT, p.size, abs(p.own_curvature))) / 2
        wanted = xp.where(xp.isnan(wanted) | ~(limits.target < inf), -inf, wanted)
        overshot = (wanted * self.stride < 0) & (self.made > 0) & ~p.fits(QUADRATIC)
        stride, turns = xp.where(overshot, abs(self.stride) / 2, abs(self.stride)), kind == REVERSED
        most = xp.where((p.curvature < p.slope) & (p.slope < 0), RIM_FACTOR, xp.fmax(limits.room, 1))
        factor = xp.where(turns, -1, xp.minimum(xp.exp(xp.clip(wanted, -stride, stride)), most))
        later = Tries(xp.where(turns, 0, self.made + 1), xp.where(wanted < 0, -stride, stride), self.turned | turns)
        return xp.select(kind >= MEASURED, Tries.first(stride), later), factor
