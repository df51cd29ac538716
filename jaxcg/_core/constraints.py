"""Constraints lower <= c(x) <= upper, and their augmented Lagrangian."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.types import Flag, Scalar, Tree, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The entries of all of them, in one row."""

    functions: list[Callable[[Vector], Array]]  # each gives a piece of the row
    lower: Array
    upper: Array
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})  # that the user gave the pieces

    def values(self, x: Vector) -> Array:
        return jnp.concatenate([function(x) for function in self.functions])

    def linearised(self, x: Vector, binds: Array | None = None) -> tuple[Array, Callable[[Array], Vector]]:
        """c, and the product with the transpose of its Jacobian. By default an entry `binds` if its weight is not 0."""
        values, pullbacks = zip(*(jax.vjp(function, x) for function in self.functions), strict=True)

        def transposed(weights: Array) -> Vector:
            total, used = vectors.zeros_like(x), self.pieces(weights != 0 if binds is None else binds)
            for pullback, piece, is_used in zip(pullbacks, self.pieces(weights), used, strict=True):
                # One that does not bind may have no slope here, as a norm has none at 0.
                later = vectors.add_scaled(total, 1, vectors.conj(pullback(piece.ravel())[0]))
                total = vectors.where(vectors.any_of(is_used), later, total)
            return total

        return jnp.concatenate(values), transposed

    def pieces(self, row: Array) -> list[Array]:
        pieces = lax.split(row, list(map(math.prod, self.shapes)))
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]


def violations(c: Array, lower: Array, upper: Array) -> Array:
    return jnp.where((lower <= c) & (c <= upper), 0, jnp.maximum(lower - c, c - upper))


class Parts(NamedTuple):
    """What a Lagrangian was made of at a point. It travels as that point's aux."""

    fun: Scalar
    grad: Vector
    aux: Tree
    c: Array


class Binding(NamedTuple):
    """The aux of a result whose jac is still the Lagrangian's."""

    parts: Parts
    errors: Array  # of the constraints that bind, from their limits
    y: Array
    rho: Array


class Lagrangian(NamedTuple):
    """f + y·e + rho e² / 2, where e is the distance of c from its limit, or -y / rho for one that does not bind.

    This is the form of Powell, Hestenes and Rockafellar, written so that nothing cancels.
    """

    y: Array
    rho: Array
    lower: Array
    upper: Array
    with_f: Flag | bool

    def errors(self, c: Array) -> tuple[Array, Array]:
        """e, and the multipliers y + rho e."""
        shifted = c + self.y / self.rho
        slack = (self.lower <= shifted) & (shifted <= self.upper) & (self.lower < self.upper)
        e = jnp.where(slack, -self.y / self.rho, c - jnp.where(shifted < self.lower, self.lower, self.upper))
        return e, jnp.where(slack, 0, self.y + self.rho * e)

    def dual_gain(self, c: Array) -> Scalar:
        """About how much the minimum rises when the multipliers are updated."""
        e = self.errors(c)[0]
        return vectors.dot(e, self.rho * e) / 2

    def value(self, fun: Scalar, c: Array) -> Scalar:
        e = self.errors(c)[0]
        return jnp.where(self.with_f, fun, 0 * fun) + vectors.dot(e, self.y + self.rho * e / 2)  # f must stay finite

    def outputs(self, parts: Parts, transposed: Callable[[Array], Vector]) -> tuple[Scalar, Vector, Parts]:
        """As `Objective.value_and_grad` gives them."""
        grad = vectors.where(self.with_f, parts.grad, vectors.zeros_like(parts.grad))
        return self.value(parts.fun, parts.c), vectors.add_scaled(grad, 1, transposed(self.errors(parts.c)[1])), parts
