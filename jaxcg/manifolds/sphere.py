"""Unit vectors."""

import dataclasses
from math import inf, nan

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg.manifolds.geometry import Geometry


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sphere(Geometry):
    """Unit vectors along `axis`. With `axis=None` the whole array has norm 1."""

    axis: int | None = -1
    _needs = "finite vectors that are not zero"

    def __post_init__(self) -> None:
        if not (self.axis is None or isinstance(self.axis, int | np.integer)):
            raise TypeError(f"The axis of a Sphere must be an integer or None, not {self.axis!r}")

    def retract(self, x: Array, v: Array) -> Array:
        """x + v, normalised."""
        return (x + v) * self._inverse_length(x + v)

    def project(self, x: Array, v: Array) -> Array:
        """v - x (x·v)"""
        return v - x * self._dot(x, v).astype(x.dtype)

    def _curve(self, x: Array, v: Array, w: Array) -> tuple[Array, Array]:
        factor = self._inverse_length(x + v)
        point = (x + v) * factor
        return point, self.project(point, w) * factor

    def _inverse_length(self, u: Array) -> Array:
        square = self._dot(u, u)
        return xp.where(square < inf, 1 / xp.sqrt(square), nan).astype(u.dtype)

    def _dot(self, u: Array, v: Array) -> Array:
        if self.axis is None or u.shape[self.axis] == u.size:
            return vectors.dot(u, v)
        return xp.sum(vectors.times(u, v), self.axis, keepdims=True)

    def _check(self, shape: tuple[int, ...]) -> None:
        if self.axis is not None and not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"{self} needs that axis in x0, which has shape {shape}")

    def _start(self, x: Array) -> Array:
        largest = xp.max(abs(x), self.axis, keepdims=True).astype(x.dtype)  # so that squares stay within the floats
        return self.retract(x / largest, xp.zeros_like(x))
