"""Where x may go: everywhere, or a box.

In a box the search follows the projected path clip(x + a d), so any number of bounds can become active at once, and
CG runs on the unknowns that the gradient does not press against a bound.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Flag, Vector


class Everywhere(NamedTuple):
    def project(self, x: Vector) -> Vector:
        return x

    def inward(self, x: Vector, direction: Vector) -> Vector:
        return direction

    def blocks(self, x: Vector, direction: Vector) -> bool:
        return False

    def restriction(self, x: Vector, grad: Vector) -> Callable[[Vector], Vector]:
        return lambda vector: vector

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        return grad

    def felt_gradient(self, x: Vector, grad: Vector) -> Vector:
        return grad


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    def project(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.clip, x, *self)

    def inward(self, x: Vector, direction: Vector) -> Vector:
        """`direction` without the entries that would leave the box at once."""
        return _zero_where(self._outward(x, direction), direction)

    def blocks(self, x: Vector, direction: Vector) -> Flag:
        return vectors.any_of(self._outward(x, direction))

    def restriction(self, x: Vector, grad: Vector) -> Callable[[Vector], Vector]:
        """The map that zeroes the unknowns which `grad` holds against a bound, or which the bounds fix."""
        pressed = self._outward(x, jax.tree.map(jnp.negative, grad))
        return functools.partial(
            _zero_where, jax.tree.map(lambda held, lower, upper: held | (lower == upper), pressed, *self)
        )

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        """x - clip(x - grad), written so that a small gradient is not lost against a large x."""
        return jax.tree.map(lambda x, g, lower, upper: jnp.clip(g, x - upper, x - lower), x, grad, *self)

    def felt_gradient(self, x: Vector, grad: Vector) -> Vector:
        """`grad` without the infinite entries that only press an unknown against its bound, as sqrt does at 0."""
        free = self.restriction(x, grad)(grad)
        return jax.tree.map(lambda g, free: jnp.where(jnp.isinf(g), free, g), grad, free)

    def _outward(self, x: Vector, direction: Vector) -> Vector:
        return jax.tree.map(
            lambda x, d, lower, upper: (x <= lower) & (d < 0) | (x >= upper) & (d > 0), x, direction, *self
        )


Region = Everywhere | Box


def _zero_where(mask: Vector, vector: Vector) -> Vector:
    return jax.tree.map(lambda held, leaf: jnp.where(held, 0, leaf), mask, vector)


def in_types_of(area: Region, x: Vector) -> Region:
    return type(area)(*(vectors.cast_like(side, x) for side in area))
