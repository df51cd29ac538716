"""The self-scaled Broyden method: a metric that learns the whole inverse Hessian M from the steps.

It gains far more than BFGS in a long solve, and needs a few more gradients in a short one.

Like `bfgs` it holds a square root, M = R'R. Think of the rows of R as turned so that one, `along`, gave the last
direction, and the new gradient meets only one more, `across`. The update of Al-Baali (1998) then has three parts:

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
from jaxcg._base.types import Scalar
from jaxcg._core.bfgs import BFGS, MAX_STRETCH, Basis, Images, corrected, first_scales, meets_curvature_condition
from jaxcg._core.metric import Applied, Move

LEAST_MULTIPLE = 0.02  # of a direction, at the minimum along it: with less, M is too large to mend a row at a time
OFF_COURSE = 1e-3  # a step that misses the last direction by more has met a bound, or came from a rule or the check
SAME_FALL = 2.02  # the first trial is to lower f as the last step did (Nocedal and Wright 3.60), and 1 is preferred


class Ratios(NamedTuple):
    """Of a step and the change of gradient, in the terms of Al-Baali."""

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


@dataclasses.dataclass(frozen=True)
class Broyden(BFGS):
    """If it `keeps_images`, an iteration takes two products with R rather than four. Bounds would outdate them."""

    keeps_images: bool = False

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
        rows = xp.when(~fitted, lambda rows: _with_first_scales(rows, g), basis.rows)

        # With no step to learn from, these zeros make the rest of it the plain product R'Rg.
        zeros, zero = xp.zeros_like(g), xp.zeros_like(sy)
        found = -old.rg / length, -old.mg / length, s / xp.sqrt(sy), sg / xp.sqrt(sy), correction / xp.sqrt(sy)
        u, along, s, sg, per_y = xp.select(usable, found, (zeros, zeros, zeros, zero, zero))
        rg = xp.matvec(rows, g)
        e = rg - _dot(rg, u) * u
        across, ee = xp.vecmat(e, rows), _dot(e, e)

        yu = per_y * (_dot(rg, u) + length)  # Ry is yu u + per_y e, once s·y = 1
        ratios = Ratios(ee * (per_y / yu) ** 2, b, yu**2 + ee * per_y**2)
        stretches = xp.select(basis.fitted, ratios.stretches(len(g)), (xp.sqrt(b), xp.sqrt(b)))
        stretch, stretch_across = xp.select(usable, stretches, (zero + 1, zero + 1))
        further = xp.where(ee > 0, (stretch_across - stretch) / ee, 0)
        shares = u - stretch_across * per_y * e  # of s in the new rows
        rows = xp.updated(stretch, rows, (u, -stretch * along), (further * e, across), (shares, s))

        slope_across = stretch_across * (1 - per_y * sg)
        rg = slope_across * e + sg * u
        mg = slope_across * stretch_across * across + _dot(shares, rg) * s
        first_trial = xp.where(usable & basis.fitted & (move.fall > 0), SAME_FALL * move.fall / _dot(rg, rg), 1)
        first_trial = xp.fmin(first_trial, 1)
        return Applied(
            Basis(rows, fitted, basis.images and Images(rg, mg)),
            move.restrict(vectors.unflat(first_trial * mg, move.g)),
            vectors.scale(first_trial / correction, move.s),
            fitted,
        )


def _images(rows: Array, g: Array) -> Images:
    rg = xp.matvec(rows, g)
    return Images(rg, xp.vecmat(rg, rows))


def _dot(a: Array, b: Array) -> Scalar:
    return xp.inner_products([(a, b)])[0]


def _with_first_scales(axes: Array, g: Array) -> Array:
    sizes = xp.sum(axes, axis=0)
    return xp.updated((first_scales(sizes, g) / sizes)[None, :], axes)
