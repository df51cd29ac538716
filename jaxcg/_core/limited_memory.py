"""L-BFGS, for many unknowns: a metric that learns from the last few steps."""

import dataclasses
import operator
from math import inf
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Operator, Scalar, Tree, Vector
from jaxcg._core.bfgs import corrected, meets_curvature_condition
from jaxcg._core.metric import Applied, Metric, Move
from jaxcg._core.region import Preconditioner

ASYMMETRY = 0.3  # a quadratic has s_i·y_j = s_j·y_i; they may differ by this share of the curvature
LEAST_LEFT = 1e-3  # of s·y: a step so nearly along the last one has only rounding error across it


class Pairs(NamedTuple):
    """A ring of the last steps and changes of gradient, on a leading axis, each scaled so that s·y = 1."""

    s: Tree
    y: Tree
    inverse: Array  # of the triangle of s_i·y_j with i no later than j; 0 in the places of void pairs
    stored: Count
    diagonal: Vector  # the inverse Hessian that the pairs correct; None if the user gave one


class DefaultPairs(Pairs):
    """Those of the default method, whose number is our choice, and so may differ in a stored state."""


@dataclasses.dataclass(frozen=True)
class LimitedMemory(Metric):
    """The L-BFGS matrix (Hager and Zhang 2013), on a diagonal that is itself updated (Gilbert and Lemaréchal 1989)."""

    length: int
    precondition: Preconditioner | None
    alone: bool = False  # whether it gives the direction without a rule

    def blank(self, x: Vector) -> Pairs:
        zeros = vectors.zeros_like(x)
        ring = xp.tree_map(lambda leaf: xp.ring(self.length, leaf), zeros)
        diagonal = None if self.precondition else xp.tree_map(lambda leaf: leaf.real + 1, zeros)
        inverse = xp.broadcast_to(vectors.zero(x), (self.length, self.length))
        return (DefaultPairs if self.alone else Pairs)(ring, ring, inverse, xp.int32(0), diagonal)

    def apply(self, pairs: Pairs, move: Move) -> Applied:
        move, sy, correction = corrected(move)
        usable = meets_curvature_condition(move, sy)
        s, y, sy = _conjugated(pairs, move.s, move.y, sy) if self.alone else (move.s, move.y, sy)
        s, y = (xp.select(usable, vectors.scale(xp.rsqrt(sy), v), vectors.zeros_like(v)) for v in (s, y))
        pairs = _remembered(pairs, s, y, usable)

        if self.precondition is None:

            def sound(new: Array, old: Array) -> Array:
                return xp.where(usable & (new > 0) & (new < inf), new, old if self.alone else 1)

            pairs = pairs._replace(diagonal=xp.tree_map(sound, _updated_diagonal(pairs.diagonal, s, y), pairs.diagonal))

        def initial(vector: Vector) -> Vector:
            if self.precondition is None:
                return vectors.weighted(pairs.diagonal, vector)
            gamma = xp.where(usable, 1 / vectors.dot(y, self.precondition(move.x, y)), 1)
            return vectors.scale(gamma, self.precondition(move.x, vector))

        mg = move.restrict(_times(pairs, move.g, initial))
        return Applied(pairs, mg, vectors.scale(1 / correction, move.s), usable)

    def scale(self, pairs: Pairs) -> Vector:
        return xp.tree_map(xp.sqrt, pairs.diagonal)

    def rescaled(self, pairs: Pairs, scale: Vector) -> Pairs:
        return pairs._replace(diagonal=vectors.cast_like(vectors.weighted(scale, scale), pairs.diagonal))


def _newest(pairs: Pairs, like: Vector) -> tuple[Vector, Vector]:
    place = (pairs.stored - 1) % len(pairs.inverse)
    s, y = (xp.tree_map(lambda ring: xp.row(ring, place), rings) for rings in (pairs.s, pairs.y))
    return vectors.shaped_like(s, like), vectors.shaped_like(y, like)


def _conjugated(pairs: Pairs, s: Vector, y: Vector, sy: Scalar) -> tuple[Vector, Vector, Scalar]:
    """The pair that an exact search would have given, if f is near enough a quadratic (Vlček and Lukšan 2012)."""
    last_s, last_y = _newest(pairs, s)
    ahead, behind = vectors.inner_products((s, last_y), (y, last_s))
    left = sy - ahead * behind
    quadratic = (pairs.stored > 0) & (abs(ahead - behind) < ASYMMETRY * xp.sqrt(left)) & (left > LEAST_LEFT * sy)
    ahead, behind, sy = xp.where(quadratic, ahead, 0), xp.where(quadratic, behind, 0), xp.where(quadratic, left, sy)
    return vectors.add_scaled(s, -ahead, last_s), vectors.add_scaled(y, -behind, last_y), sy


def _remembered(pairs: Pairs, s: Vector, y: Vector, usable: Flag) -> Pairs:
    """`pairs` with this one in place of the oldest, or void if it is not `usable`."""
    place = pairs.stored % len(pairs.inverse)

    def put(ring: Array, newest: Array) -> Array:
        return xp.put(ring, place, newest)

    rings = xp.tree_map(put, pairs.s, s), xp.tree_map(put, pairs.y, y)
    new = xp.arange(len(pairs.inverse), dtype="int32") == place
    older = xp.where(new[:, None] | new[None, :], 0, pairs.inverse)
    column = xp.where(new, 1, -xp.matvec(older, vectors.dots(rings[0], y)))
    inverse = xp.where(usable, xp.where(new[None, :], column[:, None], older), 0)
    return pairs._replace(s=rings[0], y=rings[1], inverse=inverse, stored=xp.where(usable, pairs.stored + 1, 0))


def _updated_diagonal(diagonal: Vector, s: Vector, y: Vector) -> Vector:
    """The diagonal of the BFGS update of a diagonal Hessian, scaled before and after to fit a pair with s·y = 1."""
    wide = vectors.entrywise(xp.asarray, diagonal)
    ss = xp.tree_map(operator.truediv, vectors.times(s, s), wide)
    yy = xp.tree_map(operator.mul, vectors.times(y, y), wide)
    ydy, sbs = vectors.sums(yy, ss)

    def growth(ss: Array, yy: Array) -> Array:
        return 1 / xp.maximum(ydy * (1 - ss / sbs) + yy, ydy * vectors.epsilon(s) ** 0.5)

    growths = xp.tree_map(growth, ss, yy)
    return vectors.weighted(vectors.scale(1 / vectors.dot(yy, growths), growths), diagonal)


def _times(pairs: Pairs, g: Vector, initial: Operator) -> Vector:
    """Nocedal's two loops, each as products with the whole ring (Byrd, Nocedal and Schnabel 1994)."""
    alphas = xp.matvec(pairs.inverse, vectors.dots(pairs.s, g))
    r = initial(vectors.subtract(g, vectors.shaped_like(vectors.combined(alphas, pairs.y), g)))
    betas = xp.matvec(pairs.inverse.T, vectors.dots(pairs.y, r) - alphas)
    return vectors.subtract(r, vectors.shaped_like(vectors.combined(betas, pairs.s), g))
