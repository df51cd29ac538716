"""What a survey is given, and what it gives back."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.point import Point
from jaxcg._core.region import Operator
from jaxcg._core.rounding import Floors


class Site(NamedTuple):
    """Where a survey stands."""

    point: Point
    start: Vector  # of the solve
    first_size: Scalar  # |f| there
    restrict: Operator  # to the directions in which x is free to move
    scale: Tree  # the metric's, or None
    arrived: Flag  # whether the iteration seems to have ended, or this is a routine survey
    iterations: Count
    spare: Vector  # memory to work in

    @property
    def reach(self) -> Vector:
        """The size of each unknown, as far as x and the start tell it."""
        return vectors.entrywise(lambda x, start: jnp.maximum(abs(x), abs(start)), self.point.x, self.start)

    def anew(self, one: Scalar) -> "Site":
        """The same, but made by a 1 that comes from a loop, so that what follows from it is not hoisted and stored."""
        x, jac, start = (vectors.scale(one, each) for each in (self.point.x, self.point.jac, self.start))
        return self._replace(point=self.point._replace(x=x, jac=jac), start=start)


class Findings(NamedTuple):
    step: Vector  # to try next
    slope: Scalar  # along it
    gain: Scalar  # the decrease that was found
    doubt: Scalar  # the most that may lie along directions whose curvature could not be measured
    floors: Floors
    trusted: Flag  # whether values and slopes agreed
    scale: Tree  # for the metric
