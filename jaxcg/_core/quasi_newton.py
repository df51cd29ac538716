"""Metrics that learn the inverse Hessian from the steps: in full for few unknowns, or from the last few steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.metric import Applied, Move, Operator

MAX_STRETCH = 3  # in one step; more would blow up the directions along which f is level
CORRECTIONS = 0.5, 3  # beyond these factors f is too far from a cubic over the step for the correction to hold


def _corrected(move: Move) -> tuple[Move, Scalar, Scalar]:
    """`move` with y scaled to the curvature at the step's end (Zhang, Deng and Chen 1999), its s·y, and the factor."""
    sy, sg = vectors.sums(vectors.times(move.s, move.y), vectors.times(move.s, move.g))
    factor = jnp.clip(jnp.nan_to_num(6 * (move.fall + sg) / sy - 2, nan=1), *CORRECTIONS)
    return move._replace(y=vectors.scale(factor, move.y)), factor * sy, factor


def _is_curved(move: Move, sy: Scalar) -> Flag:
    return ~move.forget & (sy > 0) & jnp.isfinite(sy + 1 / sy)


class Basis(NamedTuple):
    rows: Array  # conjugate directions of unit curvature, so that M is the sum of their outer products
    fitted: Flag  # whether their lengths have been fitted to f yet


class Full(NamedTuple):
    """BFGS in product form (Brodlie, Gourlay and Greenstadt 1973).

    It holds a square root of M, so it stays positive definite, and float32 can hold twice the digits of conditioning.
    """

    def blank(self, x: Vector) -> Basis:
        sizes = abs(vectors.flat(x))
        return Basis(jnp.diag(jnp.where(sizes > 0, sizes, jnp.exp(_mean(jnp.log(sizes))))), jnp.bool_(False))

    def apply(self, basis: Basis, move: Move) -> Applied:
        downhill = vectors.flat(vectors.subtract(move.y, move.g))  # at the last point
        move, sy, _ = _corrected(move)
        s, g, y = map(vectors.flat, (move.s, move.g, move.y))
        step = vectors.matvec(basis.rows, downhill)  # s in the basis, but for its length
        length = jnp.sqrt(jnp.sum(step * step)) * jnp.sqrt(sy)

        # BFGS soon shortens directions that are too long, but hardly lengthens the short (Al-Baali 1998).
        stretch = jnp.sum(s * downhill) / length
        stretch = jnp.where(basis.fitted, jnp.clip(stretch, 1, MAX_STRETCH), stretch)
        change = step / length - stretch * vectors.matvec(basis.rows, y) / sy
        curved = _is_curved(move, sy) & jnp.isfinite(jnp.sum(change))
        rows = jnp.where(curved, stretch * basis.rows + change[:, None] * s[None, :], basis.rows)
        fitted = basis.fitted | curved
        rows = lax.cond(fitted, lambda rows, _: rows, _first_basis, rows, g)
        mg = vectors.matvec(rows.T, vectors.matvec(rows, g))
        return Applied(Basis(rows, fitted), move.restrict(vectors.unflat(mg, move.g)), move.s, fitted)

    def scale(self, basis: Basis) -> Array:
        return basis.rows

    def rescaled(self, basis: Basis, rows: Array) -> Basis:
        return Basis(rows, jnp.bool_(True))


def _first_basis(axes: Array, g: Array) -> Array:
    """Keep the start's sizes as scales if they even out the gradient, as they do where the units differ."""

    def spread(logs: Array) -> Scalar:
        return _mean((logs - _mean(logs)) ** 2)

    sizes, logs = jnp.sum(axes, axis=0), jnp.log(abs(g))
    sizes = jnp.where(spread(logs + jnp.log(sizes)) <= spread(logs), sizes, 1)
    largest = jnp.max(abs(sizes * g))
    return jnp.diag(jnp.where(largest > 0, sizes / jnp.sqrt(largest), sizes))  # so that the slope is of the size of f


def _mean(logs: Array) -> Scalar:
    """Of the finite entries, or 0."""
    known = jnp.isfinite(logs)
    return jnp.sum(jnp.where(known, logs, 0)) / jnp.maximum(jnp.sum(known), 1).astype(logs.dtype)


class Pairs(NamedTuple):
    """A ring of the last steps and changes of gradient, on a leading axis."""

    s: Tree
    y: Tree
    rho: Array  # 1 / s·y
    stored: Count
    diagonal: Vector  # the inverse Hessian that the pairs correct; None if the user gave one


class LimitedMemory(NamedTuple):
    """The L-BFGS matrix (Hager and Zhang 2013), on a diagonal that is itself updated (Gilbert and Lemaréchal 1989)."""

    length: int
    precondition: Operator | None
    keeps_diagonal: bool = False  # whether the diagonal outlives a step that voids the pairs

    def blank(self, x: Vector) -> Pairs:
        zeros = vectors.zeros_like(x)
        ring = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.length, *leaf.shape)), zeros)
        diagonal = None if self.precondition else jax.tree.map(lambda leaf: leaf.real + 1, zeros)
        return Pairs(ring, ring, jnp.broadcast_to(vectors.zero(x), self.length), jnp.int32(0), diagonal)

    def apply(self, pairs: Pairs, move: Move) -> Applied:
        move, sy, correction = _corrected(move)
        curved = _is_curved(move, sy)

        def store(ring: Array, newest: Array) -> Array:
            return vectors.put(ring, pairs.stored % self.length, jnp.where(curved, newest, 0))

        def sound(new: Array, old: Array) -> Array:
            return jnp.where(curved & (new > 0) & (new < jnp.inf), new, old if self.keeps_diagonal else 1)

        s, y, rho = jax.tree.map(store, (pairs.s, pairs.y, pairs.rho), (move.s, move.y, 1 / sy))
        diagonal = pairs.diagonal
        if diagonal is not None:
            diagonal = jax.tree.map(sound, _updated_diagonal(diagonal, move, sy), diagonal)
        pairs = Pairs(s, y, rho, jnp.where(curved, pairs.stored + 1, 0), diagonal)

        def initial(vector: Vector) -> Vector:
            if self.precondition is None:
                return vectors.weighted(diagonal, vector)
            gamma = jnp.where(curved, sy / vectors.dot(move.y, self.precondition(move.y)), 1)
            return vectors.scale(gamma, self.precondition(vector))

        mg = _two_loops(pairs, move.g, initial, move.restrict)
        return Applied(pairs, mg, vectors.scale(1 / correction, move.s), curved)

    def scale(self, pairs: Pairs) -> Vector:
        return jax.tree.map(jnp.sqrt, pairs.diagonal)

    def rescaled(self, pairs: Pairs, scale: Vector) -> Pairs:
        return pairs._replace(diagonal=vectors.cast_like(jax.tree.map(jnp.square, scale), pairs.diagonal))


def _updated_diagonal(diagonal: Vector, move: Move, sy: Scalar) -> Vector:
    """The diagonal of the BFGS update of a diagonal Hessian, scaled before and after to fit the last step."""

    def fit(diagonal: Vector) -> Vector:
        return vectors.scale(sy / vectors.dot(move.y, vectors.weighted(diagonal, move.y)), diagonal)

    hessian = jax.tree.map(jnp.reciprocal, fit(diagonal))
    sbs = vectors.dot(move.s, vectors.weighted(hessian, move.s))

    def update(b: Array, s: Array, y: Array) -> Array:
        kept = 1 - b * abs(s) ** 2 / sbs.astype(b.dtype)
        return 1 / jnp.maximum(b * kept + abs(y) ** 2 / sy.astype(b.dtype), b * jnp.finfo(b.dtype).eps ** 0.5)

    return fit(jax.tree.map(update, hessian, move.s, move.y))


def _two_loops(pairs: Pairs, g: Vector, initial: Operator, restrict: Operator) -> Vector:
    """Nocedal's recursion, from the newest pair to the oldest and back."""
    length = len(pairs.rho)
    filled = jnp.minimum(pairs.stored, length)

    def pair(age: Count) -> tuple[Vector, Vector, Scalar]:
        return jax.tree.map(lambda ring: ring[(pairs.stored - 1 - age) % length], (pairs.s, pairs.y, pairs.rho))

    def backward(carry: tuple) -> tuple:
        age, q, alphas = carry
        s, y, rho = pair(age)
        alpha = rho * vectors.dot(s, q)
        alphas = jnp.where(jnp.arange(length, dtype=age.dtype) == age, alpha, alphas)
        return age + 1, restrict(vectors.add_scaled(q, -alpha, y)), alphas

    def forward(carry: tuple) -> tuple:
        age, q = carry
        s, y, rho = pair(age)
        return age - 1, restrict(vectors.add_scaled(q, alphas[age] - rho * vectors.dot(y, q), s))

    _, q, alphas = vectors.while_loop(lambda c: c[0] < filled, backward, (jnp.int32(0), g, jnp.zeros_like(pairs.rho)))
    return vectors.while_loop(lambda c: c[0] >= 0, forward, (filled - 1, restrict(initial(q))))[1]
