"""The inner product that the rules see.

With M an approximate inverse Hessian, gradients meet as g·Mp and directions as d·M⁻¹d. A metric therefore has to give
Mg and My, and may keep something between iterations to do so. Those that learn from the steps are in `bfgs`,
`broyden`, `limited_memory` and `growing_memory`.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Operator, Scalar, Tree, Vector
from jaxcg._core import rounding
from jaxcg._core.point import Point
from jaxcg._core.region import Preconditioner


class Move(NamedTuple):
    """The new point x, the step s that led there, the gradient g and its change y."""

    x: Vector
    s: Vector
    g: Vector
    y: Vector
    fall: Scalar  # of f, or NaN where rounding hides it
    restrict: Operator  # to the directions in which x is free to move
    forget: Flag  # whether the past is void
    fun: Scalar  # f at x
    multiple: Scalar  # of the last direction, that the search took
    allowance: Count | int = 0  # evaluations of the objective that the budget has left for a metric


class Applied(NamedTuple):
    kept: Tree
    mg: Vector
    my: Vector
    newton: Flag | bool = False  # whether -Mg is a quasi-Newton step, so that My lies along s and the step to try is 1


class Metric:
    """The identity. The other metrics override what differs."""

    uses_jacobian = False

    def unit(self, last: Scalar, point: Point) -> Scalar:
        """The multiple of f whose gradients this metric is given."""
        return rounding.unit(last, point)

    def blank(self, x: Vector) -> Tree:
        """What to keep before the first step."""
        return None

    def apply(self, kept: Any, move: Move) -> Applied:
        """Mg and My, and what to keep for the next iteration."""
        return Applied(None, move.g, move.y)

    def scale(self, kept: Any) -> Tree:
        """The root of the diagonal of M, or None if the convergence check has nothing to give to this metric."""
        return None

    def rescaled(self, kept: Any, scale: Tree) -> Tree:
        """`kept`, with the scale that the convergence check has measured."""
        return kept

    def acceleration(self, kept: Any) -> Vector | None:
        """The a of the path x + t d + t² a / 2, if the search is not to follow a line."""
        return None

    def longest(self, kept: Any) -> Scalar | None:
        """The multiple of the direction at which it leaves a trust region, if there is one."""
        return None

    def straightened(self, kept: Any) -> Tree:
        """`kept` with no acceleration, for a direction that is not this metric's."""
        return kept

    def evaluations(self, kept: Any) -> Count | None:
        """Those of the objective, with its derivatives, that the last `apply` made."""
        return None

    def decrease(self, kept: Any) -> Scalar | None:
        """The most by which f can still fall, if the metric knows that without the convergence check."""
        return None

    def floor(self, kept: Any) -> Scalar | None:
        """What rounding x does to f, if M is good enough for its step to tell when no more than that is left."""
        return None


@dataclasses.dataclass(frozen=True)
class Preconditioned(Metric):
    """The user's M. While it stays the same, Mp is left from the last iteration."""

    precondition: Preconditioner
    varies: bool

    def blank(self, x: Vector) -> Vector:
        return None if self.varies else vectors.zeros_like(x)

    def apply(self, mp: Vector, move: Move) -> Applied:
        mg = move.restrict(self.precondition(move.x, move.g))
        if self.varies:
            return Applied(None, mg, self.precondition(move.x, move.y))
        return Applied(mg, mg, vectors.subtract(mg, mp))


class Scales(NamedTuple):
    scale: Vector


class Scaled(Metric):
    """A scale for each unknown: 1 until the convergence check finds otherwise."""

    def blank(self, x: Vector) -> Scales:
        return self.rescaled(None, xp.tree_map(lambda leaf: leaf.real + 1, vectors.zeros_like(x)))

    def apply(self, kept: Scales, move: Move) -> Applied:
        mg, my = (vectors.weighted(kept.scale, vectors.weighted(kept.scale, v)) for v in (move.g, move.y))
        return Applied(kept, move.restrict(mg), my)

    def scale(self, kept: Scales) -> Vector:
        return kept.scale

    def rescaled(self, kept: Scales | None, scale: Vector) -> Scales:
        return Scales(vectors.entrywise(abs, scale))
