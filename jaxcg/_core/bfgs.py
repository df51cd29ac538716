"""BFGS, for few unknowns: a metric that learns the whole inverse Hessian from the steps."""

from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar, Vector
from jaxcg._core.metric import Applied, Metric, Move
from jaxcg._core.point import Point

MAX_STRETCH = 3  # in one step; more would blow up the directions along which f is level
CORRECTIONS = 0.5, 3  # beyond these factors f is too far from a cubic over the step for the correction to hold


def corrected(move: Move) -> tuple[Move, Scalar, Scalar]:
    """`move` with y scaled to the curvature at the step's end (Zhang, Deng and Chen 1999), its s·y, and the factor."""
    sy, sg = vectors.inner_products((move.s, move.y), (move.s, move.g))
    factor = xp.clip(xp.nan_to_num(6 * (move.fall + sg) / sy - 2, nan=1), *CORRECTIONS)
    return move._replace(y=vectors.scale(factor, move.y)), factor * sy, factor


def meets_curvature_condition(move: Move, sy: Scalar) -> Flag:
    return ~move.forget & (sy > 0) & xp.isfinite(sy + 1 / sy)


class Images(NamedTuple):
    """Of a gradient g, under a basis R."""

    rg: Array
    mg: Array  # R'Rg


class Basis(NamedTuple):
    rows: Array  # conjugate directions of unit curvature, so that M is the sum of their outer products
    fitted: Flag  # whether their lengths have been fitted to f yet
    images: Images | None = None  # of the last gradient, if `broyden` keeps them


class BFGS(Metric):
    """BFGS in product form (Brodlie, Gourlay and Greenstadt 1973).

    It holds a square root of M, so it stays positive definite, and float32 can hold twice the digits of conditioning.
    """

    def unit(self, last: Scalar, point: Point) -> Scalar:
        """It stays as it is, since the basis has the units of f in it."""
        return last

    def blank(self, x: Vector) -> Basis:
        sizes = abs(vectors.flat(x))
        return self.basis_of(xp.diag(xp.where(sizes > 0, sizes, xp.exp(_mean(xp.log(sizes))))), fitted=False)

    def basis_of(self, rows: Array, fitted: bool) -> Basis:
        return Basis(rows, xp.bool_(fitted))

    def apply(self, basis: Basis, move: Move) -> Applied:
        downhill = vectors.flat(vectors.subtract(move.y, move.g))  # at the last point
        move, sy, _ = corrected(move)
        s, g, y = map(vectors.flat, (move.s, move.g, move.y))
        step = xp.matvec(basis.rows, downhill)  # s in the basis, but for its length
        length = xp.sqrt(xp.sum(step * step)) * xp.sqrt(sy)

        # BFGS soon shortens directions that are too long, but hardly lengthens the short (Al-Baali 1998).
        stretch = xp.sum(s * downhill) / length
        stretch = xp.where(basis.fitted, xp.clip(stretch, 1, MAX_STRETCH), stretch)
        change = step / length - stretch * xp.matvec(basis.rows, y) / sy
        usable = meets_curvature_condition(move, sy) & xp.isfinite(xp.sum(change))
        updated = xp.select(usable, stretch * basis.rows + change[:, None] * s[None, :], basis.rows)
        fitted = basis.fitted | usable
        rows = xp.cond(fitted, lambda: updated, lambda: xp.diag(first_scales(xp.sum(updated, axis=0), g)))
        mg = xp.matvec(rows.T, xp.matvec(rows, g))
        return Applied(Basis(rows, fitted), move.restrict(vectors.unflat(mg, move.g)), move.s, fitted)

    def scale(self, basis: Basis) -> Array:
        return xp.max(abs(basis.rows), axis=0)

    def rescaled(self, basis: Basis, rows: Array) -> Basis:
        return self.basis_of(rows, fitted=True)


def first_scales(sizes: Array, g: Array) -> Array:
    """Keep the start's sizes as scales if they even out the gradient, as they do where the units differ."""
    logs = xp.log(abs(g))[None, :] + xp.arange(2, dtype=g.dtype)[:, None] * xp.log(sizes)[None, :]
    unscaled, scaled = _mean((logs - _mean(logs)[:, None]) ** 2)
    sizes = xp.where(scaled <= unscaled, sizes, 1)
    largest = xp.max(abs(sizes * g))
    return xp.where(largest > 0, sizes / xp.sqrt(largest), sizes)  # so that the slope is of the size of f


def _mean(logs: Array) -> Array:
    """Of the finite entries along the last axis, or 0."""
    known = xp.isfinite(logs)
    return xp.sum(xp.where(known, logs, 0), axis=-1) / xp.maximum(xp.sum(known, axis=-1), 1).astype(logs.dtype)
