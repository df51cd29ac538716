"""What the iteration asks of a manifold, and how users give one of their own."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Vector


@dataclasses.dataclass(frozen=True)
class Manifold:
    """A manifold of your own, from two functions written with `jax.numpy`.

    Args:
        retract: `(x, v) ->` a point of the manifold that is x + v to first order, for a tangent v. The start is
            `retract(x0, 0)`.
        project: `(x, v) ->` the orthogonal projection of any v on the tangent space at x.
    """

    retract: Callable[[Any, Any], Any]
    project: Callable[[Any, Any], Any]

    def __post_init__(self) -> None:
        for name in "retract", "project":
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function of (x, v), not {getattr(self, name)!r}")


class Geometry:
    """The base of the built-in manifolds. As it stands it is flat, and serves a free branch."""

    _needs: ClassVar[str] = "finite entries"  # of a start that can be moved onto it

    def retract(self, x: Vector, v: Vector) -> Vector:
        return x + v

    def project(self, x: Vector, v: Vector) -> Vector:
        return v

    def _curve(self, x: Vector, v: Vector, w: Vector) -> tuple[Vector, Vector]:
        """`retract(x, v + t w)` at t = 0, and its derivative by t."""
        return x + v, w

    def _check(self, shape: tuple[int, ...]) -> None:
        """Refuse a shape that has no such manifold."""

    def _start(self, x: Vector) -> Vector:
        """A point near x, or NaN if there is none."""
        return x

    def _follow(self, x: Vector) -> Vector:
        """x, as a function of any parameters of the manifold."""
        return x

    def _frame(self, x: Vector) -> tuple[Array, Array] | None:
        """The matrix L for which L v L^H has length |v|, and its inverse, if the metric is not that of the entries."""
        return None

    def _contains(self, x: Vector) -> Any:
        """Whether x is clear of any edge, beyond rounding."""
        return True

    def _sizes(self, x: Vector) -> Vector:
        """What stands for x in judging steps and rounding. A retraction mixes the entries, so none counts as small."""
        mean = vectors.dot(x, x) / float(vectors.size(x))
        return vectors.entrywise(lambda leaf: xp.full_like(leaf, xp.sqrt(mean)), x)
