"""A product of manifolds as a region, after Absil, Mahony and Sepulchre 2008, chapter 8.

The search runs along retract(x, a d), and takes its slopes from the velocity there. The gradient is the projected
one, and old vectors are carried to the new point by projection. Where a manifold has a metric of its own, vectors are
held in an orthonormal frame of it, so the rest of the iteration needs only the ordinary inner product.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.matrices import adjoint, congruent
from jaxcg._base.types import Flag, Operator, Scalar, Vector
from jaxcg._core.charts import Chart
from jaxcg._core.point import Point
from jaxcg._core.region import Preconditioner, Region
from jaxcg.manifolds.geometry import Geometry

SHRINK = 0.7  # of a step whose curve takes an unknown further than max_step


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Free(Geometry):
    def _sizes(self, x: Vector) -> Vector:
        return x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Riemannian(Region):
    factors: tuple[Geometry, ...]
    spans: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # how many leaves of x each factor takes
    is_manifold: ClassVar[bool] = True

    def with_fixed(self, mask: Vector) -> Region:
        factors = [factor for factor, span in zip(self.factors, self.spans, strict=True) for _ in range(span)]
        for (path, entries), factor in zip(jax.tree.leaves_with_path(mask), factors, strict=True):
            if entries is not np.False_ and not isinstance(factor, Free):
                name = f"fixed{jax.tree_util.keystr(path)}"
                raise ValueError(f"{name} must hold all of an array on a manifold or none of it, and cannot be traced")
        return super().with_fixed(mask)

    def dimension(self, x: Vector) -> None:
        return None

    def start(self, x: Vector) -> Vector:
        return self._map(lambda factor, x: factor._start(x), x)

    def moved(self, x: Vector, step: Vector) -> Vector:
        return self._map(lambda factor, x, v: factor.retract(x, v), x, self.lifted(x, step))

    def path(self, x: Vector, step: Scalar, direction: Vector) -> tuple[Vector, Vector]:
        lifted = self.lifted(x, direction)
        curves = [factor._curve(*rest) for factor, *rest in self.pieces(x, vectors.scale(step, lifted), lifted)]
        point, velocity = (_joined(parts, x) for parts in zip(*curves, strict=True))
        return xp.select(step == 0, (x, lifted), (point, velocity))  # an exponential map may be NaN there

    def displacement(self, x: Vector, other: Vector) -> Vector:
        return self._in_frame(lambda _, inverse: inverse, x, self.tangent(x, vectors.subtract(other, x)))

    def longest(self, x: Vector, direction: Vector, max_step: Scalar) -> Scalar:
        def too_far(step: Scalar) -> Scalar:
            return vectors.max_abs(vectors.subtract(self.moved(x, vectors.scale(step, direction)), x)) > max_step

        first = max_step / vectors.max_abs(self.lifted(x, direction))
        return xp.while_loop(lambda step: (step > 0) & (step < inf) & too_far(step), lambda step: SHRINK * step, first)

    def capped(self, x: Vector, direction: Vector, guess: Scalar) -> Scalar:
        """No longer than x itself, since a retraction that normalises levels off beyond that."""
        for factor, point, d in self.pieces(x, direction):
            if not isinstance(factor, Free):
                sizes = factor._sizes(point)
                limit = xp.sqrt(vectors.dot(sizes, sizes) / vectors.dot(d, d)).astype(guess.dtype)
                guess = xp.where((limit > 0) & (limit < guess), limit, guess)
        return guess

    def restriction(self, x: Vector, grad: Vector) -> Operator:
        return lambda vector: self.unfixed(self.tangent(x, vector))

    def point(self, x: Vector, fun: Scalar, grad: Vector, aux: Vector = None, velocity: Vector = None) -> Point:
        """Its sensitivity is that of the whole gradient, since rounding takes x off the manifold."""
        jac = self.lowered(x, self.tangent(x, grad))
        (one_norm,) = vectors.sums(vectors.entrywise(abs, jac))
        return Point.at(x, fun, grad, aux, velocity)._replace(jac=jac, one_norm=one_norm, ambient=grad)

    def blank_point(self, x: Vector, aux: Vector) -> Point:
        point = super().blank_point(x, aux)
        return point._replace(ambient=point.jac)

    def differences(
        self, restrict: Operator, old: Point, new: Point, step: Scalar, direction: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """s and y are left near the tangent space, for a rule to carry into it if it needs to."""
        y = vectors.subtract(new.jac, old.jac)
        return vectors.scale(step, direction), new.jac, y

    def transported(self, restrict: Operator, y: Vector) -> Vector:
        return restrict(y)

    def shrinkage(self, direction: Vector, transported: Vector) -> Scalar:
        return vectors.dot(transported, transported) / vectors.dot(direction, direction)

    def axes(self, project: Operator, x: Vector) -> Array:
        """The Cholesky factor of the projection. Pivots below 1 / 2n add up to less than one dimension."""
        identity = xp.eye(vectors.real_size(x), dtype=vectors.scalar_type(x))
        projection = xp.vmap(lambda axis: vectors.flat(project(vectors.unflat(axis, x))))(identity)

        def eliminate(rest: Array, axis: Array) -> tuple[Array, Array]:
            row = xp.matvec(rest, axis)
            pivot = xp.sum(row * axis)
            row = xp.where(pivot > 1 / (2 * len(axis)), row * xp.rsqrt(pivot), 0)
            return rest - row[:, None] * row[None, :], row

        return xp.scan(eliminate, projection, identity)[1]

    def free_entries(self, project: Operator, x: Vector) -> Array:
        return xp.ones_like(vectors.flat(x)) > 0

    def rotated(self, axes: Array, row: Array) -> Array:
        return xp.matvec(axes, row)

    def rotated_rows(self, rows: Array, axes: Array) -> Array:
        return xp.matmul(rows, axes)

    def held_together(self, mask: Vector) -> Vector:
        """A manifold mixes the entries of an array."""
        return xp.tree_map(xp.all, mask)

    def sizes(self, x: Vector) -> Vector:
        return self._map(lambda factor, x: vectors.cast_like(factor._sizes(x), x), x)

    def contains(self, x: Vector) -> Flag | bool:
        return functools.reduce(operator.and_, (factor._contains(point) for factor, point in self.pieces(x)))

    def preconditioner(self, given: Preconditioner) -> Preconditioner:
        def in_frame(x: Vector, v: Vector) -> Vector:
            gradient = self._in_frame(lambda _, inverse: adjoint(inverse), x, self.tangent(x, v))
            return self._in_frame(lambda _, inverse: inverse, x, self.tangent(x, given(x, gradient)))

        return in_frame

    def chart(self, x: Vector, grad: Vector, by_gradient: bool) -> Chart:
        """The tangent space."""

        def free(u: Vector) -> Vector:
            """Twice, or rounding would leave a share of the normal part, which may be far larger."""
            return self.tangent(x, self.tangent(x, u))

        def place(u: Vector, changed: Riemannian) -> Vector:
            origin = changed._map(lambda factor, x: factor._follow(x), x)
            return vectors.add_scaled(origin, 1, self.lifted(x, free(u)))

        def residual(near: Vector, grad: Vector, changed: Riemannian) -> Vector:
            return free(self.lowered(x, changed.tangent(near, grad)))

        return Chart(vectors.zeros_like(x), place, free, residual)

    def tangent(self, x: Vector, vector: Vector) -> Vector:
        return self._map(lambda factor, x, v: factor.project(x, v), x, vector)

    def lifted(self, x: Vector, step: Vector) -> Vector:
        """A step in the frame, as a change of the entries of x."""
        return self._in_frame(lambda frame, _: frame, x, step)

    def lowered(self, x: Vector, grad: Vector) -> Vector:
        """A gradient by the entries of x, as one in the frame."""
        return self._in_frame(lambda frame, _: adjoint(frame), x, grad)

    def pieces(self, *trees: Vector) -> list[tuple]:
        """Each factor with its part of each tree: a leaf, or a list if it takes several."""
        ends = list(itertools.accumulate(self.spans))

        def parts(leaves: list) -> list:
            return [
                leaves[end - 1] if span == 1 else leaves[end - span : end]
                for span, end in zip(self.spans, ends, strict=True)
            ]

        return list(zip(self.factors, *(parts(jax.tree.leaves(tree)) for tree in trees), strict=True))

    def _in_frame(self, matrix: Callable, x: Vector, vector: Vector) -> Vector:
        def change(factor: Geometry, x: Vector, v: Vector) -> Vector:
            frame = factor._frame(x)
            return v if frame is None else congruent(matrix(*frame), v)

        return self._map(change, x, vector)

    def _map(self, function: Callable[..., Any], x: Vector, *trees: Vector) -> Vector:
        return _joined([function(*piece) for piece in self.pieces(x, *trees)], x)


def _joined(parts: Sequence, x: Vector) -> Vector:
    """A vector like x, from its part for each factor."""
    return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(parts))
