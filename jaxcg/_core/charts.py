"""Coordinates u around a solution, in which it is a plain minimum over a subspace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Vector
from jaxcg._core.region import Box, Operator, Region
from jaxcg._core.riemannian import Riemannian


class Chart(NamedTuple):
    """A region is an argument where the result depends on its parameters."""

    origin: Vector
    place: Callable[[Vector, Any], Vector]  # from u to x
    free: Operator  # the projection on the directions in which u may move
    residual: Callable[[Vector, Vector, Any], Vector]  # from x and the gradient to what vanishes at a solution
    nearest: Operator = lambda u: u  # within the region


def around(region: Region, x: Vector, grad: Vector, by_gradient: bool) -> Chart:
    """`by_gradient` says that the solve ended on a test of the gradient, and so may be just short of a bound."""
    if isinstance(region, Riemannian):
        return _tangent_space(region, x)
    if isinstance(region, Box):
        return _face(region.cast_like(x), x, grad, by_gradient)
    return Chart(beside(x, grad), lambda u, _: u, lambda u: u, lambda _, grad, __: grad)


def beside(x: Vector, grad: Vector) -> Vector:
    """A rounding away from an exact minimiser, where autodiff gives a function such as abs(z)**2 no curvature."""

    def moved_off(x: Array, g: Array) -> Array:
        kind = jnp.finfo(x.dtype)
        moved = x * (1 - float(kind.eps))
        moved = jnp.where(x == 0, float(kind.tiny) ** (1 / 3), moved) if jnp.iscomplexobj(x) else moved
        return jnp.where(g == 0, moved, x)

    return jax.tree.map(moved_off, x, grad)


def _tangent_space(region: Riemannian, x: Vector) -> Chart:
    def free(u: Vector) -> Vector:  # twice, or rounding would leave a share of the normal part, which may be far larger
        return region.tangent(x, region.tangent(x, u))

    def place(u: Vector, changed: Riemannian) -> Vector:
        return vectors.add_scaled(changed.followed(x), 1, region.lifted(x, free(u)))

    def residual(near: Vector, grad: Vector, changed: Riemannian) -> Vector:
        return free(region.lowered(x, changed.tangent(near, grad)))

    return Chart(vectors.zeros_like(x), place, free, residual)


def _face(box: Box, x: Vector, grad: Vector, by_gradient: bool) -> Chart:
    """The active unknowns come from the bounds. Active is as in the stopping test."""

    def pin(x: Array, g: Array, lower: Array, upper: Array, entry: Array, low: Array, high: Array) -> Array:
        below, above = (
            (x - g <= lower, x - g >= upper) if by_gradient else ((x <= lower) & (g >= 0), (x >= upper) & (g <= 0))
        )
        return jnp.where(below, low, jnp.where(above, high, entry))

    def place(u: Vector, changed: Box) -> Vector:
        changed = changed.cast_like(x)
        return jax.tree.map(pin, x, grad, box.lower, box.upper, u, changed.lower, changed.upper)

    def free(u: Vector) -> Vector:
        return place(u, Box(vectors.zeros_like(x), vectors.zeros_like(x)))

    return Chart(beside(x, grad), place, free, lambda _, grad, __: free(grad), box.start)
