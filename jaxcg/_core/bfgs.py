"""What the metrics of the BFGS family share: the pair that they learn from, and the basis of a whole matrix."""

from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar
from jaxcg._core.metric import Move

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
    images: Images | None = None  # of the last gradient, if they are kept
