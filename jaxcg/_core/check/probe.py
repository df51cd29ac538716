"""A curvature probe: a step s from x, and the change y of the gradient over it."""

from math import inf, log
from typing import Any, NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.rounding import MARGIN

WINDOW = 10  # s·y may miss its target by this factor
MAX_FACTOR = 1e3  # between the lengths of two tries
RIM_FACTOR = 3.0  # and while the slope keeps doubling, as on the rim of a well that a long step would clear
MAX_TRIES = 16  # enough to cross the range of float32, and then to bisect a few times
CONJUGATE = 1 / 4  # the share of s·y that may lie along earlier directions; a valley that bends gives half
QUADRATIC = 1 / 16  # the misfit over s·y: a third power has 1/6, and a fourth 1/4
SMOOTH = 1 / 3  # and a kink 1/2, which is the most that a convex or concave function can have
SPENT = 1e-2  # the share of its slope that is left once a tail, such as that of exp(-x), has levelled out
MAIN = 0.1  # of the largest entry of a direction: a smaller one would not help a user to know it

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
    def is_surely_lower(self) -> Flag:
        return -self.change > MARGIN * self.misfit

    @property
    def is_mixed(self) -> Flag:
        return abs(self.shared_curvature) > CONJUGATE * self.size

    @property
    def is_tail(self) -> Flag:
        return (abs(self.slope + self.curvature) < -SPENT * self.slope) & ~self.fits(SMOOTH) & ~self.is_mixed

    @property
    def is_on_saddle(self) -> Flag:
        """Whether f falls by its curvature alone. A longer probe might clear the dip, and take it for an error in f."""
        return (self.curvature < -abs(self.slope)) & self.fits(SMOOTH)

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
    beyond: Scalar  # once finished, a bound on the decrease along those not probed


class Limits(NamedTuple):
    target: Scalar  # for s·y
    most: Scalar  # s·y that is still near x
    tolerance: Scalar  # for the decrease that a misfit could hide
    gentle: Scalar  # a steeper g·s, with no curvature, is enough to refuse the minimum
    room: Scalar  # the factor by which s may grow
    far: Flag  # whether s is longer than x
    overshoots: Flag  # whether it moves an unknown that has shrunk by more than its size, and f by more than f
    trusted: Scalar  # the most for s·y if it does, or its y would inflate the tolerances
    blocked: Flag  # by a bound, or by max_step
    noisy: Flag  # whether f has shown errors of its own

    def is_near(self, p: Probe) -> Flag:
        """Whether a probe beyond its target still shows the Hessian at x."""
        return p.fits(QUADRATIC) & (p.size <= self.most) & ~self.overshoots


class Tries(NamedTuple):
    """Along one direction."""

    made: Count
    stride: Scalar  # the most for the logarithm of the next factor; its sign is that of the last
    turned: Flag  # whether one has been reversed

    @classmethod
    def first(cls, like: Scalar) -> "Tries":
        return cls(xp.int32(0), xp.full_like(like, log(MAX_FACTOR)), xp.bool_(False))

    def classify(self, p: Probe, limits: Limits) -> Count:
        """The first kind that fits the probe."""
        least, most = limits.target / WINDOW, limits.target * WINDOW
        is_finite, is_short = xp.isfinite(p.misfit + p.size + limits.target), p.size < least
        is_explained = p.misfit <= (p.size + least) / 2  # by some slope between those at the two ends
        is_rough = (p.misfit > SMOOTH * (p.size + least)) & ~limits.far
        is_last = is_short & ((limits.room < 2) | limits.blocked) | (abs(self.stride) < 1) | (self.made >= MAX_TRIES)

        meets_wall = ~is_finite & (self.made == 2)
        is_wild = ~is_finite | ~is_explained & (p.misfit > limits.most + most)
        is_no_noise = ~limits.noisy | p.fits(QUADRATIC) | p.fits(SMOOTH) & (p.curvature < -least)
        is_lower = is_explained & is_no_noise & (p.change < -least / 4)
        bends = p.is_mixed & ~p.fits(QUADRATIC) & (self.made > 1)
        has_no_parabola = (p.curvature < -least) | p.is_on_saddle | p.is_tail | bends | is_short & is_last
        needs_other_side = is_rough | ~is_short & _is_in_valley(p, limits) | is_short & limits.blocked
        needs_other_side |= p.is_flat & (self.stride < 0)  # a longer probe saw something, and this one sees nothing
        only_rounds = limits.far & ~is_short & ~(p.fits(SMOOTH) & (abs(p.change) > QUADRATIC * least))  # y, that is
        kind = xp.first_of(
            (meets_wall & ~self.turned, REVERSED),
            (is_wild, TOO_LONG),
            (is_lower & has_no_parabola, FALLS),
            (p.is_tail & is_explained, LEVEL),
            ((p.size > most) & ~_is_exact(p, limits), TOO_LONG),
            (needs_other_side & ~self.turned, REVERSED),
            (is_rough & ~is_explained & ~is_last, NOISY),
            (only_rounds, LEVEL),
            (~is_short & ~p.is_mixed, xp.where(p.curvature > 0, MEASURED, LEVEL)),
            (is_last, LEVEL),
            otherwise=xp.where(is_short, TOO_SHORT, MIXED),
        )
        # A reversed probe goes uphill, where it cannot see the fall that its slope promises on the other side.
        falls_behind = (p.slope - abs(p.curvature) > least / 4) & (p.slope < limits.gentle)
        return xp.where((kind == LEVEL) & falls_behind, REVERSED, kind)

    def after(self, kind: Count, p: Probe, limits: Limits) -> tuple["Tries", Scalar]:
        """The next try, and its factor: that which a quadratic would need, or a bisection once it has been overshot."""
        size = xp.where(
            kind == TOO_LONG, xp.fmax(p.size, p.misfit), xp.where(kind == TOO_SHORT, p.size, abs(p.own_curvature))
        )
        target = xp.where(p.is_on_saddle & (kind == TOO_SHORT), limits.target / WINDOW, limits.target)  # the least
        wanted = xp.log(target / size) / 2
        wanted = xp.where(xp.isnan(wanted) | ~(limits.target < inf), -inf, wanted)
        overshot = (wanted * self.stride < 0) & (self.made > 0) & ~p.fits(QUADRATIC)
        stride, turns = xp.where(overshot, abs(self.stride) / 2, abs(self.stride)), kind == REVERSED
        # The first error in f moves the target out of the bracket. Errors that grow with the probe are a valley's bend.
        stride = xp.where((kind == NOISY) & ~limits.noisy, xp.full_like(stride, log(MAX_FACTOR)), stride)
        is_on_rim = (p.curvature < p.slope) & (p.slope < 0)
        most = xp.where(is_on_rim, RIM_FACTOR, xp.fmax(limits.room, 1))
        factor = xp.where(turns, -1, xp.minimum(xp.exp(xp.clip(wanted, -stride, stride)), most))
        made = xp.where(turns & ~self.turned, 0, self.made + 1)
        later = Tries(made, xp.where(wanted < 0, -stride, stride), self.turned | turns)
        return xp.select(kind >= MEASURED, Tries.first(stride), later), factor


def _is_exact(p: Probe, limits: Limits) -> Flag:
    """A probe beyond its target will do, if it stays near x and its misfit could hide no decrease."""
    hides_nothing = p.misfit * (p.misfit / p.size) <= limits.tolerance
    return hides_nothing & (p.size <= limits.most) & (~limits.overshoots | (p.size <= limits.trusted))


def _is_in_valley(p: Probe, limits: Limits) -> Flag:
    """Whether x seems to be at the lowest point of a valley that bends."""
    return ~p.fits(QUADRATIC) & (p.floor_curvature > 0) & (p.slope * (p.slope / p.size) < limits.tolerance)


def main_entries(sizes: Vector) -> Tree:
    least = MAIN * vectors.max_abs(sizes)
    return xp.tree_map(lambda leaf: leaf.astype(least.dtype) > least, sizes)
