"""One limit of a profile likelihood: the distance at which the minimum over the other unknowns has risen enough.

The root of that rise is proportional to the distance where f is quadratic, and close to a power of it elsewhere. So the
secant method runs on the logarithms of both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

TOLERANCE = 1e-3  # of the distance
GROWTH = 4  # of the distance, at most, until the limit is passed: a longer step could lose the valley
MAX_STEPS = 60  # enough to grow from the least step to the greatest, or to find the edge of a domain by bisection


class Sample(NamedTuple):
    distance: float
    height: float  # the root of the rise, over that at the limit. It is inf outside the function's domain.


NONE = Sample(math.inf, math.inf)


def limit(height: Callable[[float], float], first: float, room: float, least: float, far: float) -> float:
    """The distance at which `height` is 1; or `room`, which may be inf, if it stays below that.

    A step shorter than `least` is lost to rounding. Beyond `far`, a profile that has levelled off is taken to stay so.
    """
    inside, outside, last = Sample(0, 0), NONE, Sample(0, 0)
    distance = max(first, least)
    for left in range(MAX_STEPS, 0, -1):
        distance = min(distance, room)
        trial = Sample(distance, height(distance))
        inside, outside = (trial, outside) if trial.height < 1 else (inside, trial)
        is_level = trial.height + left * (trial.height - last.height) < 1
        if inside.distance == room or (outside.distance == math.inf and distance > far and is_level):
            return room
        distance, last = _next(_secant(last, trial), inside.distance, outside.distance), trial
        if abs(trial.height - 1) <= TOLERANCE and abs(distance / trial.distance - 1) <= TOLERANCE:
            return min(distance, room)
        if outside.distance - inside.distance <= max(TOLERANCE * inside.distance, least):
            if trial is outside:
                return inside.distance
            distance, outside = outside.distance, NONE  # the jump may only be that of a solve from too far away
    return room if outside.distance == math.inf else inside.distance


def _secant(last: Sample, trial: Sample) -> float:
    """Where the power law through the two reaches 1, or NaN if none does."""
    if not 0 < trial.height < math.inf:
        return math.nan
    if not 0 < last.height < math.inf or last.distance == trial.distance:
        return trial.distance / trial.height
    power = math.log(trial.height / last.height) / math.log(trial.distance / last.distance)
    if not power > 0:
        return math.nan
    return trial.distance * math.exp(min(-math.log(trial.height) / power, GROWTH))


def _next(secant: float, inside: float, outside: float) -> float:
    if outside == math.inf:
        return secant if secant < GROWTH * inside else GROWTH * inside
    if inside < secant <= outside:
        return secant
    return math.sqrt(inside * outside) if inside else outside / GROWTH
