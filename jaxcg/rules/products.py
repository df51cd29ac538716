"""What a rule sees, and what it may return in place of beta."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Number, Scalar, Vector


class Direction(NamedTuple):
    """A rule may return this in place of beta. The next direction is then -theta g + beta d + gamma y."""

    beta: Number = 0
    theta: Number = 1
    gamma: Number = 0


class _Ten(NamedTuple):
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


@jax.tree_util.register_pytree_with_keys_class
class Products(_Ten):
    """Inner products of the new gradient g, the previous gradient p, the previous direction d and y = g - p.

    Two letters name a product: `gp` is g·p. `step` is the step just taken along d. It is a tuple of those ten. Any
    other two of g, p, d, y and s = step d work too, such as `yd` and `sy`. In a solve, `fall` is the last fall in f and
    `nit` the number of iterations so far.

    >>> s = Products.of([3.0, 4.0], [1.0, 0.0], [-1.0, 0.0], step=0.5)
    >>> float(s.gg), float(s.dy), float(s.sy)
    (25.0, -2.0, -1.0)
    """

    fall: Any
    nit: Any

    def __new__(cls, *ten: Any, fall: Any = None, nit: Any = None, **named: Any) -> "Products":
        products = super().__new__(cls, *ten, **named)
        vars(products).update(fall=fall, nit=nit)
        return products

    def __getattr__(self, name: str) -> Any:
        if name in ("fall", "nit"):  # `_make` sets neither
            return None
        if name not in PAIRS:
            raise AttributeError(f"Products has no {name!r}. It has step, fall, nit and any two of g, p, d, y and s.")
        if "s" in name:
            return self.step * getattr(self, name.replace("s", "d", 1))
        return self.gy - self.yy if name in ("py", "yp") else getattr(self, name[::-1])

    @classmethod
    def of(
        cls,
        grad: Vector,
        prev_grad: Vector,
        prev_direction: Vector,
        step: Number = 1.0,
        *,
        fall: Any = None,
        nit: Any = None,
    ) -> "Products":
        """The products of three arrays or pytrees."""
        g, p, d = (xp.tree_map(_inexact, vector) for vector in (grad, prev_grad, prev_direction))
        y, dot = vectors.subtract(g, p), vectors.dot
        products = dot(g, g), dot(g, p), dot(g, d), dot(g, y), dot(p, p), dot(p, d), dot(d, d), dot(d, y), dot(y, y)
        return cls(*products, xp.asarray(step, vectors.scalar_type(g)), fall=fall, nit=nit)

    def _replace(self, **changes: Any) -> "Products":  # type: ignore[override]
        return Products(**self._asdict() | {"fall": self.fall, "nit": self.nit} | changes)

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in (*self._fields, "fall", "nit")], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Products":
        *ten, fall, nit = children
        return cls(*ten, fall=fall, nit=nit)


PAIRS = frozenset(first + second for first in "gpdys" for second in "gpdys")


def example_products(x: Vector) -> Products:
    """The types of those in a solve for x."""
    scalar: Any = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(vectors.scalar_type(x)))
    return Products(*[scalar] * 10, fall=scalar, nit=jax.ShapeDtypeStruct((), "int32"))


def as_direction(answer: Any) -> Direction:
    return answer if isinstance(answer, Direction) else Direction(answer, xp.ones_like(answer), xp.zeros_like(answer))


def _inexact(leaf: Any) -> Array:
    array = xp.asarray(leaf)
    return array if jax.dtypes.issubdtype(array.dtype, np.inexact) else array.astype(float)
