"""What the number type can tell.

Rounding f costs eps |f|. Rounding x moves each x_i by eps |x_i|, which changes f by the *grain*, eps sum |g_i x_i|, to
first order, and by the *floor*, sum H_ii (eps x_i)^2, to second. Their sum is the *noise*: the least error that f can
have, whatever its units. All else follows. A change in f counts only if it is well above the noise; a step that
changes f by a few grains is lost in the rounding of x; and a gradient is rounding error once all that it promises is
the floor, which is the only term left at a minimum with f = 0. Cancellation inside f adds errors that these sizes do
not show, so the iteration also keeps what its searches have met, as an `Evidence`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Flag, Scalar
from jaxcg._core.point import Point
from jaxcg.line_search.search import Accuracy, Search

MARGIN = 8  # f is made of many operations, each of which rounds
TINY_STEP = 100  # in grains: the direction of a shorter step is spoilt by the rounding of x
WORTHWHILE = 1e-12  # nobody waits for more digits of f than this, even where the type has them
VANISHED = 1e-10  # an unknown that has shrunk so far from its start counts as 0, which has no rounding of its own
COARSE = 2.0**-23  # a function with a solver or a difference inside it may be no finer than float32, whatever its type
FADING = 0.7  # the weight of the past in the mean size of f (Hager and Zhang 2005)
HIDDEN = 100  # a failed search suggests an error in f of this many times the decrease that it expected
ROUGH = 1e4  # in roundings of f: a jump that no ordinary sum of terms explains


def grain(point: Point) -> Scalar:
    return vectors.epsilon(point.x) * point.leverage


def noise(point: Point) -> Scalar:
    """To first order, since only a survey knows the floor."""
    return vectors.epsilon(point.x) * abs(point.fun) + grain(point)


def worthwhile(point: Point, floor: Scalar) -> Scalar:
    """The least decrease that is worth going on for."""
    eps = vectors.epsilon(point.x)
    return max(MARGIN * eps, WORTHWHILE) * point.size + MARGIN * (floor + jnp.finfo(floor.dtype).tiny)


class Floors(NamedTuple):
    """Sums of H_ii v_i^2, which a survey measures."""

    near: Scalar  # with v the rounding of x: the floor itself
    bulk: Scalar  # with v = x: how large the terms of f must be

    @classmethod
    def of(cls, eps: float, at_x: Scalar, at_start: Scalar, first_size: Scalar) -> "Floors":
        """From the sums with v = x and v = the start, which stands in for an unknown on its way to 0.

        An unknown may also shrink while its curvature grows, so the start counts for little more than f was there.
        """
        inherited = jnp.fmin(at_start, MARGIN * first_size)
        return cls(eps**2 * at_x + min(eps, VANISHED) ** 2 * inherited, at_x + inherited)


def value_error(point: Point, floors: Floors) -> Scalar:
    """The most error in f that need not mean a wrong gradient."""
    return MARGIN * (vectors.epsilon(point.x) * (point.size + floors.bulk) + COARSE**2 * floors.bulk) + _underflow(
        point
    )


def spurious(point: Point, floors: Floors) -> Scalar:
    """The most that noise in a gradient may promise, and the iteration then seek in vain."""
    share = max(vectors.epsilon(point.x) ** 0.5, MARGIN * COARSE)
    return (
        worthwhile(point, floors.near) + share * point.size + 2 * MARGIN * COARSE**2 * floors.bulk + _underflow(point)
    )


def _underflow(point: Point) -> float:
    """Below this the terms of f lose digits, or are flushed to 0."""
    return float(jnp.finfo(point.fun.dtype).tiny / jnp.finfo(point.fun.dtype).eps)


def nought(floors: Floors) -> Scalar:
    """Below this f is 0 for any purpose, though float64 could go on: x has half its digits."""
    return jnp.finfo("float64").eps.item() * floors.bulk


def coarse_nought(point: Point, floors: Floors) -> Scalar:
    """The same, for a solve that can get no further. In float64 the cause may be a coarser function."""
    return 2 * MARGIN * COARSE**2 * floors.bulk if vectors.epsilon(point.x) < COARSE else nought(floors)


def clear_fall(old: Point, new: Point) -> Scalar:
    """The fall in f if it keeps a third of its digits, and otherwise NaN."""
    fall = old.fun - new.fun
    return jnp.where(abs(fall) > vectors.epsilon(new.x) ** (-1 / 3) * noise(old), fall, jnp.nan)


def is_tiny(search: Search) -> Flag:
    return search.step * -search.origin.slope <= TINY_STEP * search.accuracy.grain


class Evidence(NamedTuple):
    """What the searches so far have shown of the errors in f."""

    first_size: Scalar  # |f| at the start
    mean_size: Scalar  # a running mean of |f|
    doubt: Scalar  # an error in f that failed searches have suggested
    rough: Flag  # whether f has jumped over a tiny step

    @classmethod
    def first(cls, point: Point) -> "Evidence":
        return cls(abs(point.fun), abs(point.fun), jnp.zeros_like(point.fun), jnp.bool_(False))

    def after(self, search: Search, old: Point, new: Point) -> "Evidence":
        eps, descent = vectors.epsilon(new.x), -search.origin.slope
        hidden = jnp.fmin(HIDDEN * search.first_guess * descent, eps**0.5 * self.first_size)
        explained = 2 * search.step * descent + MARGIN * grain(old) + ROUGH * eps * abs(old.fun)
        return self._replace(
            mean_size=FADING * self.mean_size + (1 - FADING) * abs(new.fun),
            doubt=jnp.where(search.failed, jnp.maximum(self.doubt, hidden), self.doubt),
            rough=self.rough | is_tiny(search) & (abs(new.fun - old.fun) > explained),
        )

    def accuracy(self, point: Point, relative_slack: Scalar) -> Accuracy:
        """How finely the search from `point` can know f."""
        slack = MARGIN * noise(point) + relative_slack * self.mean_size + self.doubt
        return Accuracy(grain(point), noise(point), slack)

    def may_be_luck(self, search: Search) -> Flag:
        """Where f is rough the gradient is rounding error too. It may pass a test, yet fail if compiled another way."""
        return self.rough & is_tiny(search)


def unit(last: Scalar, point: Point) -> Scalar:
    """A multiple of f whose squared gradients, and their squares, stay within the floats. It is 1 as a rule."""
    limit = 1e70 if vectors.epsilon(point.x) == jnp.finfo("float64").eps else 1e9  # fourth roots of the ranges
    scaled = last * point.steepness
    extreme = ((scaled > limit) | (scaled < 1 / limit)) & (point.steepness > 0)
    return jnp.where(extreme, jnp.maximum(1 / point.steepness, jnp.finfo(last.dtype).tiny), last)
