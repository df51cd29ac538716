"""The self-scaled Broyden method: a metric that learns the whole inverse Hessian M from the steps.

It holds a square root, M = R'R, so that M stays positive definite and float32 can hold twice the digits of conditioning
(Brodlie, Gourlay and Greenstadt 1973). Think of the rows of R as turned so that one, `along`, gave the last direction,
and the new gradient meets only one more, `across`. The update of Al-Baali (1998) then has three parts:

    `along` becomes the step s, at unit curvature
    the others are made conjugate to s, and stretched by tau^(-1/2)
    `across` is stretched by sigma^(-1/2) besides

With tau = sigma = 1 it is BFGS. The rows are never really turned, so u and e say how they combine into those two.
"""

import dataclasses
from math import inf
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Scalar, Vector
from jaxcg._core.bfgs import Basis, Images, corrected, meets_curvature_condition
from jaxcg._core.metric import Applied, Metric, Move
from jaxcg._core.point import Point

MAX_STRETCH = 3  # in one step; more would blow up the directions along which f is level
LEAST_MULTIPLE = 0.02  # of a direction, at the minimum along it: with less, M is too large to mend a row at a time
OFF_COURSE = 1e-3  # a step that misses the last direction by more has met a bound, or came from a rule or the check
SAME_FALL = 2.02  # the first trial is to lower f as the last step did (Nocedal and Wright 3.60), and 1 is preferred


class Step(NamedTuple):
    """A step and the change of gradient, in the terms of Al-Baali."""

    a: Scalar  # the squared tangent of the angle between s and My
    b: Scalar  # s·M⁻¹s / s·y, which is also the multiple of the last direction at which f is least
    h: Scalar  # y·My / s·y

    def stretches(self, unknowns: int) -> tuple[Scalar, Scalar]:
        """Of all the rows, and of `across` in all, by the choice of Urbán, Stefanou and Pons (2025)."""
        a, b, h = self
        r = xp.minimum(1, h * (1 - xp.sqrt(a / (1 + a))))
        theta = xp.fmax((r - 1) / a, xp.minimum(1, (1 - b) / b))  # their 1 / r binds only where it is 1
        theta = xp.where(abs(b * h / (1 + a) - 1) < OFF_COURSE, theta, 0)
        sigma = 1 + a * theta
        tau = xp.minimum(xp.minimum(1, 1 / b) * sigma ** (1 / (1 - max(unknowns, 2))), sigma)
        stretch = xp.fmin(xp.rsqrt(tau), MAX_STRETCH) * xp.sqrt(xp.minimum(1, b / LEAST_MULTIPLE))
        return stretch, stretch * xp.where((sigma > 0) & (sigma < inf), xp.rsqrt(sigma), 1)

    def stretches_of_bfgs(self) -> tuple[Scalar, Scalar]:
        """The same for theta = 0."""
        stretch = xp.clip(xp.sqrt(self.b), 1, MAX_STRETCH)
        return stretch, stretch


@dataclasses.dataclass(frozen=True)
class Broyden(Metric):
    """If it `keeps_images`, an iteration takes two products with R rather than four. Bounds would outdate them."""

    keeps_images: bool = dataclasses.field(default=False, kw_only=True)
    is_bfgs: bool = dataclasses.field(default=False, kw_only=True)  # that member needs fewer gradients in a short solve

    def unit(self, last: Scalar, point: Point) -> Scalar:
        """It stays as it is, since the basis has the units of f in it."""
        return last

    def blank(self, x: Vector) -> Basis:
        sizes = abs(vectors.flat(x))
        return self.basis_of(xp.diag(xp.where(sizes > 0, sizes, xp.exp(_mean(xp.log(sizes))))), fitted=False)

    def basis_of(self, rows: Array, fitted: bool) -> Basis:
        zeros = xp.zeros_like(rows, shape=rows.shape[:1])
        return Basis(rows, xp.bool_(fitted), Images(zeros, zeros) if self.keeps_images else None)

    def apply(self, basis: Basis, move: Move) -> Applied:
        old_g = vectors.flat(vectors.subtract(move.g, move.y))
        move, sy, correction = corrected(move)
        s, g = vectors.flat(move.s), vectors.flat(move.g)
        old = basis.images or _images(basis.rows, old_g)
        squared_length, s_old_g, sg = xp.inner_products([(old.rg, old.rg), (s, old_g), (s, g)])
        length = xp.sqrt(squared_length)
        b = (s_old_g / length) ** 2 / sy
        usable = meets_curvature_condition(move, sy) & xp.isfinite(b + 1 / b)
        fitted = basis.fitted | usable
        rows = xp.when(~fitted, lambda rows: xp.updated(_first_factors(rows, g)[None, :], rows), basis.rows)

        # With no step to learn from, these zeros make the rest of it the plain product R'Rg.
        zeros, zero = xp.zeros_like(g), xp.zeros_like(sy)
        found = -old.rg / length, -old.mg / length, s / xp.sqrt(sy), sg / xp.sqrt(sy), correction / xp.sqrt(sy)
        u, along, s, sg, per_y = xp.select(usable, found, (zeros, zeros, zeros, zero, zero))
        rg = xp.matvec(rows, g)
        e = rg - _dot(rg, u) * u
        across, ee = xp.vecmat(e, rows), _dot(e, e)

        yu = per_y * (_dot(rg, u) + length)  # Ry is yu u + per_y e, once s·y = 1
        step = Step(ee * (per_y / yu) ** 2, b, yu**2 + ee * per_y**2)
        stretches = step.stretches_of_bfgs() if self.is_bfgs else step.stretches(len(g))
        stretches = xp.select(basis.fitted, stretches, (xp.sqrt(b), xp.sqrt(b)))
        stretch, stretch_across = xp.select(usable, stretches, (zero + 1, zero + 1))
        further = xp.where(ee > 0, (stretch_across - stretch) / ee, 0)
        shares = u - stretch_across * per_y * e  # of s in the new rows
        rows = xp.updated(stretch, rows, (u, -stretch * along), (further * e, across), (shares, s))

        slope_across = stretch_across * (1 - per_y * sg)
        rg = slope_across * e + sg * u
        mg = slope_across * stretch_across * across + _dot(shares, rg) * s
        first_trial = xp.where(usable & basis.fitted & (move.fall > 0), SAME_FALL * move.fall / _dot(rg, rg), 1)
        first_trial = zero + 1 if self.is_bfgs else xp.fmin(first_trial, 1)
        return Applied(
            Basis(rows, fitted, basis.images and Images(rg, mg)),
            move.restrict(vectors.unflat(first_trial * mg, move.g)),
            vectors.scale(first_trial / correction, move.s),
            fitted,
        )

    def scale(self, basis: Basis) -> Array:
        return xp.max(abs(basis.rows), axis=0)

    def rescaled(self, basis: Basis, rows: Array) -> Basis:
        return self.basis_of(rows, fitted=True)


def _images(rows: Array, g: Array) -> Images:
    rg = xp.matvec(rows, g)
    return Images(rg, xp.vecmat(rg, rows))


def _dot(a: Array, b: Array) -> Scalar:
    return xp.inner_products([(a, b)])[0]


def _first_factors(axes: Array, g: Array) -> Array:
    """Keep the start's sizes as scales if they even out the gradient, as they do where the units differ."""
    sizes = xp.sum(axes, axis=0)
    logs = xp.log(abs(g))[None, :] + xp.arange(2, dtype=g.dtype)[:, None] * xp.log(sizes)[None, :]
    unscaled, scaled = _mean((logs - _mean(logs)[:, None]) ** 2)
    scales = xp.where(scaled <= unscaled, sizes, 1)
    largest = xp.max(abs(scales * g))
    return xp.where(largest > 0, scales / xp.sqrt(largest), scales) / sizes  # so that the slope is of the size of f


def _mean(logs: Array) -> Array:
    """Of the finite entries along the last axis, or 0."""
    known = xp.isfinite(logs)
    return xp.sum(xp.where(known, logs, 0), axis=-1) / xp.maximum(xp.sum(known, axis=-1), 1).astype(logs.dtype)
