"""Constraints lower <= c(x) <= upper, and their augmented Lagrangian."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar, Tree, Vector


@dataclasses.dataclass(frozen=True)
class Constraints:
    """The entries of all of them, in one row. A subclass says how they are evaluated."""

    lower: Array
    upper: Array
    y: Array  # the multipliers to start from
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})  # that the user gave the pieces

    def values(self, x: Vector) -> Array:
        raise NotImplementedError

    def linearised(self, x: Vector, binds: Array | None = None) -> tuple[Array, Callable[[Array], Vector]]:
        """c, and the product with the transpose of its Jacobian. By default an entry `binds` if its weight is not 0."""
        raise NotImplementedError

    def with_terms(self, terms: Array) -> "Constraints":
        """Finite differences need to know how large the terms of each entry are."""
        return self

    def pieces(self, row: Array) -> list[Array]:
        pieces = xp.split(row, list(map(math.prod, self.shapes)))
        return [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]


def violations(c: Array, lower: Array, upper: Array) -> Array:
    return xp.where((lower <= c) & (c <= upper), 0, xp.maximum(lower - c, c - upper))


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
        e = xp.where(slack, -self.y / self.rho, c - xp.where(shifted < self.lower, self.lower, self.upper))
        return e, xp.where(slack, 0, self.y + self.rho * e)

    def dual_gain(self, c: Array) -> Scalar:
        """About how much the minimum rises when the multipliers are updated."""
        e = self.errors(c)[0]
        return vectors.dot(e, self.rho * e) / 2

    def value(self, fun: Scalar, c: Array) -> Scalar:
        e = self.errors(c)[0]
        return xp.where(self.with_f, fun, 0 * fun) + vectors.dot(e, self.y + self.rho * e / 2)  # f must stay finite

    def outputs(self, parts: Parts, transposed: Callable[[Array], Vector]) -> tuple[Scalar, Vector, Parts]:
        """As `Objective.value_and_grad` gives them."""
        grad = xp.select(self.with_f, parts.grad, vectors.zeros_like(parts.grad))
        return self.value(parts.fun, parts.c), vectors.add_scaled(grad, 1, transposed(self.errors(parts.c)[1])), parts
