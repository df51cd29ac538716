"""Coordinates u around a solution, in which it is a plain minimum over a subspace."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Operator, Vector


class Chart(NamedTuple):
    """A region is an argument where the result depends on its parameters."""

    origin: Vector
    place: Callable[[Vector, Any], Vector]  # from u to x
    free: Operator  # the projection on the directions in which u may move
    residual: Callable[[Vector, Vector, Any], Vector]  # from x and the gradient to what vanishes at a solution
    nearest: Operator = lambda u: u  # within the region


def beside(x: Vector, grad: Vector) -> Vector:
    """A rounding away from an exact minimiser, where autodiff gives a function such as abs(z)**2 no curvature."""

    def moved_off(x: Array, g: Array) -> Array:
        kind = vectors.finfo(x.dtype)
        moved = x * (1 - float(kind.eps))
        moved = xp.where(x == 0, float(kind.tiny) ** (1 / 3), moved) if xp.iscomplexobj(x) else moved
        return xp.where(g == 0, moved, x)

    return xp.tree_map(moved_off, x, grad)
