"""One sounding: find a length at which a step shows the curvature of f. It sees only scalars."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core import rounding
from jaxcg._core.point import Point
from jaxcg._core.rounding import Floors

CLEARANCE = -0.4  # a sounding aims to rise by eps to this power times the noise, which balances noise against cubics
WINDOW = 10  # and may miss by this factor
STRIDE = 1e3  # the most that a length changes between tries
CREEP = 3.0  # and while the slope keeps doubling
MAX_TRIES = 16  # enough for strides over the range of float32, and then a few bisections
OWN_SHARE = 3 / 4  # of the rise; a step that climbs the side of a bending valley owns only half
MAX_BENT = 4  # tries that fall short of that share, after which the valley must bend
REGULAR = 0.3  # misfit over rise: a fourth power has 1/4, and a wall tends to 1/2
KINK = 0.05  # a corner has 1/2, to within this
PARABOLIC = 16  # rise over misfit, which a third or fourth power cannot reach
LEAST_SHARE = 1 / 30  # of the rise of a parabola: below it, the errors of the other soundings decide the rest
PLUNGE = 100  # a fall of one part in this many of f is worth taking, whatever the curvature
CLIMB = 64  # a rise this many times an error in f is safe from it
TURN_BACK = 3  # tries outside the domain, after which x must be on its edge
FAITHFUL = 1e-4  # the share of f that an inexact gradient may hide


class Reading(NamedTuple):
    """What a step s showed, with y the change of the gradient over it."""

    slope: Scalar  # g·s
    rise: Scalar  # y·s
    change: Scalar  # of f
    own_slope: Scalar  # the first two again, without the part of s along directions already sounded
    own_rise: Scalar
    shared: Scalar  # the rise along those directions
    room: Scalar  # how many times longer s could be, and still be nearby
    blocked: Flag  # whether a bound or max_step cut it short

    @classmethod
    def of(cls, slope: Scalar, rise: Scalar, change: Scalar, blocked: Flag) -> "Reading":
        """Of a step that shares nothing, and may grow unless f is level along it."""
        room = jnp.where((slope == 0) & (rise == 0), jnp.ones_like(rise), jnp.inf)
        return cls(slope, rise, change, slope, rise, jnp.zeros_like(rise), room, blocked)

    @property
    def is_level(self) -> Flag:
        return (self.slope == 0) & (self.rise == 0)

    @property
    def misfit(self) -> Scalar:
        """The error of the trapezoid rule. It is 0 on a parabola, and below half the rise if f is convex or concave."""
        return abs(self.change - self.slope - self.rise / 2)

    @property
    def hidden(self) -> Scalar:
        """The decrease that the misfit would imply, were it an error in the slope."""
        return self.misfit * (self.misfit / abs(self.rise)) / 2

    @property
    def is_regular(self) -> Flag:
        """Whether f is smooth enough over the step to learn from. It may be too coarse to change at all."""
        return self.is_finite & ((self.misfit <= REGULAR * abs(self.rise)) | (self.change == 0))

    @property
    def is_parabolic(self) -> Flag:
        return self.misfit <= jnp.minimum(abs(self.rise), abs(self.own_rise)) / PARABOLIC

    @property
    def is_kinked(self) -> Flag:
        """Whether a slope as large as the rise has turned at once."""
        rise = abs(self.rise)
        return (abs(self.misfit - rise / 2) < KINK * rise) & (self.change > 0) & (abs(self.slope) > rise / WINDOW)

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.change + self.rise + self.own_rise)


class Sounding(NamedTuple):
    length: Scalar  # relative to the first try, as are the next two
    short: Scalar  # known to be too short
    long: Scalar  # known to be too long
    tries: Count
    bent: Count  # the tries that climbed the side of a valley
    reversed: Flag  # whether it goes uphill, because the way down is barred
    hidden: Scalar  # by a disagreement of values and slopes, once one has been seen
    least_aim: Scalar  # raised to get clear of that disagreement
    doubt: Scalar  # the best bound so far on what a straight fall could gain nearby

    @classmethod
    def first(cls, zero: Scalar) -> "Sounding":
        count = jnp.int32(0)
        return cls(zero + 1, zero, zero + jnp.inf, count, count, jnp.bool_(False), zero, zero, zero + jnp.inf)


class Depth(NamedTuple):
    """The outcome of a try."""

    done: Flag
    factor: Scalar  # for the length of the next try
    sound: Flag  # whether the step was short enough to learn from
    slope: Scalar  # over the step, as is the next
    curvature: Scalar  # positive, and an upper bound where none was seen
    seen: Flag  # whether the curvature stood clear of the noise
    doubt: Scalar
    trusted: Flag

    @property
    def gain(self) -> Scalar:
        return self.slope * (self.slope / self.curvature) / 2


def aim(point: Point, floor: Scalar) -> Scalar:
    """The rise that a sounding wants."""
    eps = vectors.epsilon(point.x)
    residuals = rounding.MARGIN * jnp.sqrt(abs(point.fun)) * jnp.sqrt(floor)  # what rounding does to a sum of squares
    return eps**CLEARANCE * (eps * point.size + floor + jnp.finfo(floor.dtype).tiny) + residuals


class _Kind(NamedTuple):
    """What a reading is. The first four exclude each other."""

    too_long: Flag
    too_short: Flag
    mixed: Flag  # with the directions already sounded, so that it must be made conjugate and tried again
    measured: Flag
    plunges: Flag  # f simply falls, which is worth taking at any length


def assess(last: Sounding, r: Reading, point: Point, floors: Floors) -> tuple[Sounding, Depth]:
    """Accept the reading, or say how to change the length."""
    wanted, rise = jnp.maximum(aim(point, floors.near), last.least_aim), abs(r.rise)
    kind = vectors.shared(_kind(r, wanted, point, floors))

    # Values that stray from the slopes are either noisy, and a longer step will mend that, or the gradient is wrong.
    climbs = kind.measured & strays(r, point, floors) & (last.hidden == 0)
    least_aim = jnp.where(climbs, CLIMB * r.misfit, last.least_aim)
    barred = kind.too_short & r.blocked | ~r.is_finite & (last.short == 0) & (last.tries == TURN_BACK - 1)
    turns, hemmed = barred & ~last.reversed, r.blocked & last.reversed
    flat = kind.too_short & ((r.room < 2) | hemmed)
    bends = (last.bent >= MAX_BENT) & ~kind.too_long & ~kind.measured
    done = (kind.measured | flat | bends) & ~climbs & ~turns | (last.tries + 1 >= MAX_TRIES)

    shown = jnp.where(kind.mixed, jnp.maximum(abs(r.own_rise), rise / STRIDE), rise)
    later = _resized(last, r, kind, jnp.sqrt(jnp.maximum(wanted, least_aim) / shown), kind.mixed | climbs | turns)
    curved = (
        ~r.is_parabolic & (r.misfit < rise) & ~kind.too_short & (rise < wanted * STRIDE)
    )  # a larger misfit is noise
    bent = curved & (r.shared > (1 - OWN_SHARE) * rise)
    slope_error = jnp.sqrt(floors.near) * jnp.sqrt(rise + floors.near)
    doubt = (abs(r.own_slope) + slope_error) * jnp.where(hemmed, 1, r.room)
    later = later._replace(
        tries=last.tries + 1,
        bent=jnp.where(bent, last.bent + 1, last.bent),
        reversed=last.reversed | turns,
        hidden=jnp.where(climbs, r.hidden, last.hidden),
        least_aim=least_aim,
        doubt=jnp.where(kind.too_long, last.doubt, jnp.fmin(last.doubt, doubt)),
    )

    slope, curvature, seen = _parabola(r, kind, wanted)
    wrong = (last.hidden > 0) & (r.hidden > last.hidden / WINDOW)
    depth = Depth(
        done=done,
        factor=later.length / last.length,
        sound=~kind.too_long | r.is_regular,
        slope=slope,
        curvature=curvature,
        seen=seen,
        doubt=jnp.where(kind.measured & (later.bent <= r.is_parabolic.astype(later.bent.dtype)), 0, later.doubt),
        trusted=r.is_finite & ~wrong & ~(kind.measured & r.is_kinked),
    )
    return vectors.shared((later, depth))


def strays(r: Reading, point: Point, floors: Floors) -> Flag:
    """Whether f changed by something that no slope between those at the two ends explains, nor its rounding."""
    return (r.misfit > abs(r.rise) / 2 + rounding.value_error(point, floors)) & (r.hidden > FAITHFUL * point.size)


def _kind(r: Reading, wanted: Scalar, point: Point, floors: Floors) -> _Kind:
    rise, own, least, most = abs(r.rise), abs(r.own_rise), wanted / WINDOW, wanted * WINDOW
    straight = (own < least) & (-r.change > wanted + abs(point.fun) / PLUNGE)
    drops = (r.rise < 0) & ~r.is_parabolic & (-r.change > most + rounding.value_error(point, floors))
    plunges = straight | drops
    harmless = r.hidden <= rounding.worthwhile(point, floors.near)  # a parabola may be sounded at any length
    too_long = ~r.is_finite | (rise > most) & ~harmless & ~plunges
    too_short = ~too_long & (rise < least) & ~plunges
    separable = r.is_parabolic & (own > jnp.maximum(LEAST_SHARE * rise, most))
    mixed = ~(too_long | too_short | plunges | separable) & (abs(r.rise - r.own_rise) > (1 - OWN_SHARE) * rise)
    return _Kind(too_long, too_short, mixed, ~(too_long | too_short | mixed), plunges)


def _parabola(r: Reading, kind: _Kind, wanted: Scalar) -> tuple[Scalar, Scalar, Flag]:
    """A slope and a positive curvature whose Newton step suits the reading, and whether that curvature was seen."""
    own = abs(r.own_rise)
    seen = kind.measured & ~kind.plunges
    # Where f curves down its fall is the better slope, so that a saddle is left though its gradient is 0.
    concave = seen & (r.own_rise < 0) & (r.is_parabolic | (r.change < 0))
    steeper = jnp.maximum(abs(r.own_slope), own / 2)
    slope = jnp.where(concave, jnp.where(r.own_slope > 0, steeper, -steeper), jnp.where(r.is_finite, r.own_slope, 0))
    curvature = jnp.where(seen, own, jnp.fmax(own, jnp.maximum(wanted / WINDOW, abs(slope) / STRIDE)))
    return *vectors.where(kind.plunges & (r.rise < 0), (r.change, -r.change), (slope, curvature)), seen


def _resized(last: Sounding, r: Reading, kind: _Kind, factor: Scalar, afresh: Flag) -> Sounding:
    """Scale the length by the `factor` that a parabola would need, or bisect once there is a bracket."""
    short = jnp.where(afresh, 0, jnp.where(kind.too_short, last.length, last.short))
    long = jnp.where(afresh, jnp.inf, jnp.where(kind.too_long, last.length, last.long))
    steepens = (r.rise < r.slope) & (r.slope < 0)  # the rim of a well, which a long stride would clear
    most = jnp.fmin(jnp.where(steepens, CREEP, STRIDE).astype(factor.dtype), jnp.maximum(r.room, 1))
    proposed = last.length * jnp.minimum(jnp.where(r.is_finite & (factor > 0), factor, 1 / STRIDE), most)
    bracketed = (short > 0) & (long < jnp.inf)
    return last._replace(
        length=jnp.where(bracketed, jnp.sqrt(short) * jnp.sqrt(long), proposed), short=short, long=long
    )
