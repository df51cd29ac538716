"""The first trial step of each search."""

from math import inf

from jaxcg._arrays import xp
from jaxcg._base.types import Flag, Scalar
from jaxcg.line_search.conditions import Conditions
from jaxcg.line_search.state import Search

FIRST_CHANGE = 100  # the first step changes x by one part in this many (Hager and Zhang 2005)
NEAR_UNIT = 0.3  # a quasi-Newton step that is right to within this gains less from a value trial than that costs
OVERSHOOT = 4  # a search that cannot grow a step must start too long


def from_scratch(c: Conditions, fun: Scalar, sensitivity: Scalar, slope: Scalar, length: Scalar) -> Scalar:
    """A step for a direction of that `length`, whatever the units of x and f. `sensitivity` is the sum of |g_i x_i|.

    From the origin it is Fletcher's estimate, exact for a parabola that falls to 0.
    """
    step = xp.where(sensitivity > 0, sensitivity / FIRST_CHANGE, 2 * abs(fun)) / -slope
    return xp.where(xp.logical_not(c.slope_rule) & (step > 0) & (step < inf), step, 1 / length)


def from_last(c: Conditions, step: Scalar, slope_ratio: Scalar, dd_ratio: Scalar) -> Scalar:
    """A step from the last one, given the old slope and squared length of the direction over the new.

    The cube root is the geometric mean of three classical guesses: the same step, the same first-order decrease and
    the same curvature. It measures better than any one of them.
    """
    guess = step * xp.where(c.slope_rule, slope_ratio, dd_ratio ** (1 / 3))
    return xp.where(c.backtracks, OVERSHOOT * guess, guess)


def was_unit_step(search: Search, slope: Scalar) -> Flag:
    """Whether the minimiser lay near step 1, going by the `slope` where `search` ended."""
    return abs(search.step * search.origin.slope / (search.origin.slope - slope) - 1) < NEAR_UNIT
