"""What the number type can tell during a search.

Rounding f costs eps |f|. Rounding x moves each x_i by eps |x_i|, which changes f by eps sum |g_i x_i|. Their sum is the
least error that f can have, whatever its units. Cancellation inside f adds errors that these sizes do not show, so the
iteration also keeps what its searches have met, as an `ErrorEstimate`.
"""

import sys
from math import nan
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar
from jaxcg._core.point import Point
from jaxcg.line_search.search import Accuracy, Search

MARGIN = 8  # f is made of many operations, each of which rounds
TINY_STEP = 100  # in multiples of `x_rounding`: the direction of a shorter step is spoilt by the rounding of x
FADING = 0.7  # the weight of the past in the mean size of f (Hager and Zhang 2005)
HIDDEN = 100  # a failed search suggests an error in f of this many times the decrease that it expected
ROUGH = 1e4  # in roundings of f: a jump that no ordinary sum of terms explains


def x_rounding(point: Point) -> Scalar:
    """The change in f from rounding x."""
    return vectors.epsilon(point.x) * point.sensitivity


def noise(point: Point) -> Scalar:
    return vectors.epsilon(point.x) * abs(point.fun) + x_rounding(point)


def clear_fall(old: Point, new: Point) -> Scalar:
    """The fall in f if it keeps a third of its digits, and otherwise NaN."""
    fall = old.fun - new.fun
    return xp.where(abs(fall) > vectors.epsilon(new.x) ** (-1 / 3) * noise(old), fall, nan)


def is_tiny(search: Search) -> Flag:
    return search.step * -search.origin.slope <= TINY_STEP * search.accuracy.x_rounding


class ErrorEstimate(NamedTuple):
    """What the searches so far have shown of the errors in f."""

    first_size: Scalar  # |f| at the start
    mean_size: Scalar  # a running mean of |f|
    hidden: Scalar  # an error in f that failed searches have suggested
    rough: Flag  # whether f has jumped over a tiny step

    @classmethod
    def first(cls, point: Point) -> "ErrorEstimate":
        return cls(abs(point.fun), abs(point.fun), xp.zeros_like(point.fun), xp.bool_(False))

    def after(self, search: Search, old: Point, new: Point) -> "ErrorEstimate":
        eps, descent = vectors.epsilon(new.x), -search.origin.slope
        suggested = xp.fmin(HIDDEN * search.first_guess * descent, eps**0.5 * self.first_size)
        explained = 2 * search.step * descent + MARGIN * x_rounding(old) + ROUGH * eps * abs(old.fun)
        return self._replace(
            mean_size=FADING * self.mean_size + (1 - FADING) * abs(new.fun),
            hidden=xp.where(search.failed, xp.maximum(self.hidden, suggested), self.hidden),
            rough=self.rough | is_tiny(search) & (abs(new.fun - old.fun) > explained),
        )

    def accuracy(self, point: Point, relative_slack: Scalar, given: Scalar | None) -> Accuracy:
        """How finely the search from `point` can know f."""
        slack = MARGIN * noise(point) + relative_slack * self.mean_size + self.hidden
        if given is not None:
            return Accuracy(x_rounding(point), noise(point), slack + 2 * given)
        return Accuracy(x_rounding(point), noise(point), slack)

    def is_gradient_noise(self, search: Search) -> Flag:
        """Where f is rough the gradient is rounding error too. It may pass a test, yet fail if compiled another way."""
        return self.rough & is_tiny(search)


def unit(last: Scalar, point: Point) -> Scalar:
    """A multiple of f whose squared gradients, and their squares, stay within the floats. It is 1 as a rule."""
    limit = 1e70 if vectors.epsilon(point.x) == sys.float_info.epsilon else 1e9  # fourth roots of the ranges
    scaled = last * point.one_norm
    extreme = ((scaled > limit) | (scaled < 1 / limit)) & (point.one_norm > 0)
    return xp.where(extreme, xp.maximum(1 / point.one_norm, vectors.finfo(last.dtype).tiny), last)
