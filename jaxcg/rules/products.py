"""The inner products from which every rule computes beta."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Number, Scalar, Vector


class Products(NamedTuple):
    """Inner products of the new gradient g, the previous gradient p, the previous direction d and y = g - p.

    Two letters name a product: `gp` is g·p. `step` is the step just taken along d.

    >>> s = Products.of([3.0, 4.0], [1.0, 0.0], [-1.0, 0.0])
    >>> float(s.gg), float(s.dy)
    (25.0, -2.0)
    """

    gg: Scalar
    gp: Scalar
    gd: Scalar
    gy: Scalar
    pp: Scalar
    pd: Scalar
    dd: Scalar
    dy: Scalar
    yy: Scalar
    step: Scalar

    @classmethod
    def of(cls, grad: Vector, prev_grad: Vector, prev_direction: Vector, step: Number = 1.0) -> "Products":
        """The products of three arrays or pytrees."""
        g, p, d = (jax.tree.map(_inexact, vector) for vector in (grad, prev_grad, prev_direction))
        y, dot = vectors.subtract(g, p), vectors.dot
        products = dot(g, g), dot(g, p), dot(g, d), dot(g, y), dot(p, p), dot(p, d), dot(d, d), dot(d, y), dot(y, y)
        return cls(*products, jnp.asarray(step, vectors.scalar_type(g)))


def _inexact(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
