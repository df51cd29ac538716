"""Where x may go: everywhere, or a box. `riemannian` has manifolds.

In a box the search follows the projected path clip(x + a d), so any number of bounds can become active at once, and
CG runs on the unknowns that the gradient does not press against a bound.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base import checks
from jaxcg._base.types import Flag, Operator, Scalar, Vector
from jaxcg._core.charts import Chart, beside
from jaxcg._core.point import Point

Preconditioner = Callable[[Vector, Vector], Vector]  # of x and a vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Region:
    """Everywhere. The other regions override what differs."""

    fixed: Vector = dataclasses.field(default=None, kw_only=True)  # a mask of the entries that keep their start
    is_manifold: ClassVar[bool] = False

    def cast_like(self, x: Vector) -> "Region":
        return self

    def with_fixed(self, mask: Vector) -> "Region":
        """The region in which the entries under `mask` keep their start."""
        return dataclasses.replace(self, fixed=mask)

    def dimension(self, x: Vector) -> int | None:
        """The number of unknowns that are not fixed, if it is known before the solve."""
        if checks.is_traced(self.fixed):
            return None
        return vectors.size(x) - sum(map(np.count_nonzero, jax.tree.leaves(jax.device_get(self.fixed))))

    def start(self, x: Vector) -> Vector:
        """A point of the region near x."""
        return x

    def flat_bounds(self, x: Vector) -> tuple[Array, Array]:
        """On the real numbers of x. Those of a fixed unknown meet."""
        row, is_free = vectors.flat(x), self.free_entries(self.unfixed, x)
        lower, upper = self._sides(x)
        return xp.where(is_free, lower, row), xp.where(is_free, upper, row)

    def _sides(self, x: Vector) -> Any:
        return -np.inf, np.inf

    def moved(self, x: Vector, step: Vector) -> Vector:
        return vectors.add(x, step)

    def path(self, x: Vector, step: Scalar, direction: Vector) -> tuple[Vector, Vector]:
        """The point at `step` along `direction`, and the velocity there; None if that is just `inward`."""
        moved = self.moved(x, vectors.scale(step, direction))
        return xp.select(step == 0, x, moved), None  # the direction may not be finite

    def longest(self, x: Vector, direction: Vector, max_step: Scalar) -> Scalar:
        """The multiple of `direction` up to which no unknown moves further than `max_step`."""
        return max_step / vectors.max_abs(direction)

    def capped(self, x: Vector, direction: Vector, guess: Scalar) -> Scalar:
        """`guess`, or a shorter step if the path says little about f that far out."""
        return guess

    def inward(self, x: Vector, direction: Vector) -> Vector:
        """`direction` without the entries that would leave the region at once."""
        return direction

    def slope(self, grad: Vector, direction: Vector, predicted: Scalar) -> Scalar:
        """Along a direction that has been through `inward`, given the slope that it had before."""
        return predicted

    def blocks(self, x: Vector, direction: Vector) -> Flag | bool:
        return False

    def restriction(self, x: Vector, grad: Vector) -> Operator:
        """The projection on the directions in which x is free to move."""
        return self.unfixed

    def unfixed(self, vector: Vector) -> Vector:
        return vector if self.fixed is None else _zero_where(self.fixed, vector)

    def point(self, x: Vector, fun: Scalar, grad: Vector, aux: Vector = None, velocity: Vector = None) -> Point:
        return Point.at(x, fun, grad, aux, velocity)

    def blank_point(self, x: Vector, aux: Vector) -> Point:
        """With zeros for what an evaluation would give. `aux` only holds a place."""
        zero = xp.zeros((), vectors.scalar_type(x))
        return Point(x, zero, vectors.zeros_like(x), aux, zero, zero, zero)

    def differences(
        self, restrict: Operator, old: Point, new: Point, step: Scalar, direction: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """s, g and y, after `step` along `direction`. `restrict` is the `restriction` at the new point."""
        y = vectors.subtract(new.jac, old.jac)
        return vectors.subtract(new.x, old.x), restrict(new.jac), restrict(y)

    def transported(self, restrict: Operator, y: Vector) -> Vector:
        """The y of `differences`, among the directions in which x is free to move."""
        return y

    def shrinkage(self, direction: Vector, transported: Vector) -> Scalar | int:
        """The share of its squared length that a direction keeps when it is carried to the next point."""
        return 1

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        """What the stopping test measures, from a point's `jac`."""
        return grad

    def displacement(self, x: Vector, other: Vector) -> Vector:
        """The step from x to a point nearby."""
        return vectors.subtract(other, x)

    def tangent(self, x: Vector, vector: Vector) -> Vector:
        """The projection on the tangent space."""
        return vector

    def lifted(self, x: Vector, step: Vector) -> Vector:
        """A step as a change of the entries of x."""
        return step

    def sizes(self, x: Vector) -> Vector:
        """What stands for x in judging steps and rounding."""
        return x

    def contains(self, x: Vector) -> Flag | bool:
        """False where only rounding keeps x from an edge that is no part of the region."""
        return True

    def axes(self, project: Operator, x: Vector) -> Array:
        """Orthonormal rows that span the range of `project`, which acts on vectors like x. The other rows are 0."""
        return xp.diag(vectors.flat(project(vectors.unflat(xp.ones_like(vectors.flat(x)), x))))

    def free_entries(self, project: Operator, x: Vector) -> Array:
        """Those of the flat x that `project` lets move."""
        return vectors.flat(project(vectors.unflat(xp.ones_like(vectors.flat(x)), x))) > 0

    def rotated(self, axes: Array, row: Array) -> Array:
        """`axes` times `row`, but for the entries that are held. Here the axes are those of x."""
        return row

    def rotated_rows(self, rows: Array, axes: Array) -> Array:
        """Likewise, `rows` times `axes`."""
        return rows

    def held_together(self, mask: Vector) -> Vector:
        """The part of `mask` that can be held while the rest moves."""
        return mask

    def holding(self, mask: Vector, x: Vector) -> "Region":
        """The part of the region in which the entries under `mask` stay on the bounds that they have reached at x."""
        return self

    def off_infinite_slopes(self, x: Vector, grad: Vector) -> Vector | None:
        """The least step from a solution to where the slopes and their derivatives are finite, if it may need one."""
        return None

    def preconditioner(self, given: Preconditioner) -> Preconditioner:
        """The user's, for the vectors that the iteration holds."""
        return given

    def chart(self, x: Vector, grad: Vector, by_gradient: bool) -> Chart:
        """`by_gradient` says that the solve ended on a test of the gradient, and so may be just short of a bound."""
        return Chart(beside(x, grad), lambda u, _: u, lambda u: u, lambda _, grad, __: grad)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Region):
    lower: Vector
    upper: Vector

    def cast_like(self, x: Vector) -> "Box":
        return Box(vectors.cast_like(self.lower, x), vectors.cast_like(self.upper, x), fixed=self.fixed)

    def with_fixed(self, mask: Vector) -> "Box":
        """They keep it even outside the bounds."""
        where: Any = xp.where if checks.is_traced((self, mask)) else np.where

        def opened(side: Vector, end: float) -> Vector:
            return xp.tree_map(lambda fixed, bound: where(fixed, end, bound), mask, side)

        return Box(opened(self.lower, -np.inf), opened(self.upper, np.inf), fixed=mask)

    def start(self, x: Vector) -> Vector:
        return self._map(xp.clip, x)

    def moved(self, x: Vector, step: Vector) -> Vector:
        return self.start(super().moved(x, step))

    def inward(self, x: Vector, direction: Vector) -> Vector:
        return _zero_where(self._outward(x, direction), direction)

    def slope(self, grad: Vector, direction: Vector, predicted: Scalar) -> Scalar:
        return vectors.dot(grad, direction)

    def blocks(self, x: Vector, direction: Vector) -> Flag:
        return vectors.any_of(self._outward(x, direction))

    def restriction(self, x: Vector, grad: Vector) -> Operator:
        """It zeroes the unknowns which `grad` holds against a bound, or which the bounds fix."""
        pressed = self._outward(x, xp.tree_map(operator.neg, grad))
        held = self._map(lambda held, lower, upper: held | (lower == upper), pressed)
        return lambda vector: self.unfixed(_zero_where(held, vector))

    def point(self, x: Vector, fun: Scalar, grad: Vector, aux: Vector = None, velocity: Vector = None) -> Point:
        """Its sums leave out the infinite entries that only press an unknown against its bound, as sqrt does at 0."""
        felt = xp.tree_map(lambda g, free: xp.where(xp.isinf(g), free, g), grad, self.restriction(x, grad)(grad))
        return Point.at(x, fun, felt, aux, velocity)._replace(jac=grad)

    def projected_gradient(self, x: Vector, grad: Vector) -> Vector:
        """x - clip(x - grad), written so that a small gradient is not lost against a large x."""
        return self._map(lambda x, g, lower, upper: xp.clip(g, x - upper, x - lower), x, grad)

    def holding(self, mask: Vector, x: Vector) -> "Box":
        return Box(*(xp.tree_map(xp.where, mask, x, side) for side in (self.lower, self.upper)), fixed=self.fixed)

    def off_infinite_slopes(self, x: Vector, grad: Vector) -> Vector:
        """Such as that of sqrt at a bound of 0."""

        def step(x: Array, g: Array) -> Array:
            kind = vectors.finfo(x.dtype)
            least = xp.maximum(2 * float(kind.eps) * abs(x), 4 * float(kind.tiny) ** 0.5)
            return xp.where(xp.isinf(g), xp.sign(g) * least, 0)

        return xp.stop_gradient(xp.tree_map(step, x, grad))

    def chart(self, x: Vector, grad: Vector, by_gradient: bool) -> Chart:
        """The face on which x lies. The unknowns that are active, as in the stopping test, come from the bounds."""
        box = self.cast_like(x)

        def pin(x: Array, g: Array, lower: Array, upper: Array, entry: Array, low: Array, high: Array) -> Array:
            below, above = (
                (x - g <= lower, x - g >= upper) if by_gradient else ((x <= lower) & (g >= 0), (x >= upper) & (g <= 0))
            )
            return xp.where(below, low, xp.where(above, high, entry))

        def place(u: Vector, changed: Box) -> Vector:
            changed = changed.cast_like(x)
            return xp.tree_map(pin, x, grad, box.lower, box.upper, u, changed.lower, changed.upper)

        def free(u: Vector) -> Vector:
            return place(u, Box(vectors.zeros_like(x), vectors.zeros_like(x)))

        return Chart(beside(x, grad), place, free, lambda _, grad, __: free(grad), box.start)

    def _sides(self, x: Vector) -> Any:
        whole = (
            xp.tree_map(lambda x, side: xp.broadcast_to(side, x.shape), x, side) for side in (self.lower, self.upper)
        )
        return map(vectors.flat, whole)

    def _outward(self, x: Vector, direction: Vector) -> Vector:
        return self._map(lambda x, d, lower, upper: (x <= lower) & (d < 0) | (x >= upper) & (d > 0), x, direction)

    def _map(self, function: Callable, *trees: Vector) -> Vector:
        return xp.tree_map(function, *trees, self.lower, self.upper)


def _zero_where(mask: Vector, vector: Vector) -> Vector:
    return xp.tree_map(lambda held, leaf: xp.where(held, 0, leaf), mask, vector)
