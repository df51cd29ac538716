"""The inner product that the rules see.

With M an approximate inverse Hessian, gradients meet as g·Mp and directions as d·M⁻¹d. A metric therefore has to give
Mg and My, and may keep something between iterations to do so. Those that learn from the steps are in `quasi_newton`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from jaxcg._base import vectors
from jaxcg._base.types import Flag, Scalar, Tree, Vector

Operator = Callable[[Vector], Vector]


class Move(NamedTuple):
    """The last step s, the new gradient g and its change y."""

    s: Vector
    g: Vector
    y: Vector
    fall: Scalar  # of f, or NaN where rounding hides it
    restrict: Operator  # zeroes the unknowns held at a bound
    forget: Flag  # whether the past is void


class Applied(NamedTuple):
    kept: Tree
    mg: Vector
    my: Vector
    newton: Flag | bool = False  # whether -Mg is a quasi-Newton step, so that My lies along s and the step to try is 1


class Metric(Protocol):
    def blank(self, x: Vector) -> Tree:
        """What to keep before the first step."""

    def apply(self, kept: Tree, move: Move) -> Applied:
        """Mg and My, and what to keep for the next iteration."""

    def scale(self, kept: Tree) -> Tree:
        """The square root of M, in the form that a survey measures, or None if it has none to offer or to take."""

    def rescaled(self, kept: Tree, scale: Tree) -> Tree:
        """`kept`, with the scale that a survey has measured."""


class Plain(NamedTuple):
    def blank(self, x: Vector) -> None:
        return None

    def apply(self, kept: None, move: Move) -> Applied:
        return Applied(None, move.g, move.y)

    def scale(self, kept: None) -> None:
        return None

    def rescaled(self, kept: None, scale: Tree) -> None:
        return None


class Preconditioned(NamedTuple):
    precondition: Operator

    def blank(self, x: Vector) -> Vector:
        return vectors.zeros_like(x)

    def apply(self, mp: Vector, move: Move) -> Applied:
        mg = move.restrict(self.precondition(move.g))
        return Applied(mg, mg, vectors.subtract(mg, mp))

    def scale(self, mp: Vector) -> None:
        return None

    def rescaled(self, mp: Vector, scale: Tree) -> Vector:
        return mp


class Scales(NamedTuple):
    scale: Vector


class Scaled(NamedTuple):
    """A scale for each unknown: 1 until a survey finds otherwise."""

    def blank(self, x: Vector) -> Scales:
        return self.rescaled(None, jax.tree.map(lambda leaf: leaf.real + 1, vectors.zeros_like(x)))

    def apply(self, kept: Scales, move: Move) -> Applied:
        mg, my = (vectors.weighted(kept.scale, vectors.weighted(kept.scale, v)) for v in (move.g, move.y))
        return Applied(kept, mg, my)

    def scale(self, kept: Scales) -> Vector:
        return kept.scale

    def rescaled(self, kept: Scales | None, scale: Vector) -> Scales:
        return Scales(vectors.entrywise(abs, scale))
