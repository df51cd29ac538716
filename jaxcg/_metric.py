"""The inner product that the rules see: plain, preconditioned, or learnt from the last few steps.

With M an approximate inverse Hessian, gradients meet as g·Mp and directions as d·M⁻¹d. A metric therefore has to give
Mg and My, and may keep something between iterations to do so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _tree
from jaxcg._tree import Tree

Restriction = Callable[[Tree], Tree]


class Move(NamedTuple):
    """The last step s, the new gradient g and its change y."""

    s: Tree
    g: Tree
    y: Tree
    fall: Array  # of f, or NaN where rounding hides it
    restrict: Restriction  # zeroes the unknowns held at a bound
    forget: Array  # whether the past is void


class Applied(NamedTuple):
    kept: Any
    mg: Tree
    my: Tree
    newton: Any = False  # whether -Mg is a quasi-Newton step, so that My lies along s and the step to try is 1


class Plain(NamedTuple):
    def blank(self, x: Tree) -> None:
        return None

    def apply(self, kept: None, move: Move) -> Applied:
        return Applied(None, move.g, move.y)


class Preconditioned(NamedTuple):
    precondition: Callable[[Tree], Tree]

    def blank(self, x: Tree) -> Tree:
        return _tree.zeros_like(x)

    def apply(self, mp: Tree, move: Move) -> Applied:
        mg = move.restrict(self.precondition(move.g))
        return Applied(mg, mg, _tree.subtract(mg, mp))


class Pairs(NamedTuple):
    """A ring of the last steps and changes of gradient, on a leading axis."""

    s: Tree
    y: Tree
    rho: Array  # 1 / s·y
    stored: Array
    diagonal: Tree  # the inverse Hessian that the pairs correct; None if the user gave one


class LimitedMemory(NamedTuple):
    """The L-BFGS matrix (Hager and Zhang 2013), on a diagonal that is itself updated (Gilbert and Lemaréchal 1989)."""

    length: int
    precondition: Callable[[Tree], Tree] | None

    def blank(self, x: Tree) -> Pairs:
        zeros = _tree.zeros_like(x)
        ring = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.length, *leaf.shape)), zeros)
        diagonal = None if self.precondition else jax.tree.map(lambda leaf: leaf.real + 1, zeros)
        return Pairs(ring, ring, jnp.broadcast_to(_tree.zero(x), self.length), jnp.int32(0), diagonal)

    def apply(self, pairs: Pairs, move: Move) -> Applied:
        sy, sg = _tree.dot(move.s, move.y), _tree.dot(move.s, move.g)
        # y shows the mean curvature over the step. The values tell that at its end (Zhang, Deng and Chen 1999).
        correction = jnp.clip(jnp.nan_to_num(6 * (move.fall + sg) / sy - 2, nan=1), 0.5, 3)
        move, sy = move._replace(y=_tree.scale(correction, move.y)), correction * sy
        curved = ~move.forget & (sy > 0) & jnp.isfinite(sy + 1 / sy)

        def store(ring: Array, newest: Array) -> Array:
            return _tree.put(ring, pairs.stored % self.length, jnp.where(curved, newest, 0))

        s, y, rho = jax.tree.map(store, (pairs.s, pairs.y, pairs.rho), (move.s, move.y, 1 / sy))
        diagonal = None if self.precondition else _update_diagonal(pairs.diagonal, move, sy, curved)
        pairs = Pairs(s, y, rho, jnp.where(curved, pairs.stored + 1, 0), diagonal)

        def initial(vector: Tree) -> Tree:
            if self.precondition is None:
                return _times(diagonal, vector)
            gamma = jnp.where(curved, sy / _tree.dot(move.y, self.precondition(move.y)), 1)
            return _tree.scale(gamma, self.precondition(vector))

        return Applied(
            pairs, _two_loops(pairs, move.g, initial, move.restrict), _tree.scale(1 / correction, move.s), curved
        )


Metric = Plain | Preconditioned | LimitedMemory


def metric(precondition: Callable | None, memory: int) -> Metric:
    if memory:
        return LimitedMemory(memory, precondition)
    return Plain() if precondition is None else Preconditioned(precondition)


def _times(diagonal: Tree, vector: Tree) -> Tree:
    return jax.tree.map(lambda h, leaf: h.astype(leaf.dtype) * leaf, diagonal, vector)


def _update_diagonal(diagonal: Tree, move: Move, sy: Array, curved: Array) -> Tree:
    """The diagonal of the BFGS update of a diagonal Hessian, scaled before and after to fit the last step."""

    def fit(diagonal: Tree) -> Tree:
        return _tree.scale(sy / _tree.dot(move.y, _times(diagonal, move.y)), diagonal)

    hessian = jax.tree.map(jnp.reciprocal, fit(diagonal))
    sbs = _tree.dot(move.s, _times(hessian, move.s))

    def update(b: Array, s: Array, y: Array) -> Array:
        kept = 1 - b * abs(s) ** 2 / sbs.astype(b.dtype)
        return 1 / jnp.maximum(b * kept + abs(y) ** 2 / sy.astype(b.dtype), b * jnp.finfo(b.dtype).eps ** 0.5)

    updated = fit(jax.tree.map(update, hessian, move.s, move.y))
    return jax.tree.map(lambda h: jnp.where(curved & (h > 0) & (h < jnp.inf), h, 1), updated)


def _two_loops(pairs: Pairs, g: Tree, initial: Callable[[Tree], Tree], restrict: Restriction) -> Tree:
    """Nocedal's recursion, from the newest pair to the oldest and back."""
    length = len(pairs.rho)
    filled = jnp.minimum(pairs.stored, length)

    def pair(age: Array) -> tuple[Tree, Tree, Array]:
        return jax.tree.map(lambda ring: ring[(pairs.stored - 1 - age) % length], (pairs.s, pairs.y, pairs.rho))

    def backward(carry: tuple) -> tuple:
        age, q, alphas = carry
        s, y, rho = pair(age)
        alpha = rho * _tree.dot(s, q)
        return (
            age + 1,
            restrict(_tree.add_scaled(q, -alpha, y)),
            jnp.where(jnp.arange(length, dtype=age.dtype) == age, alpha, alphas),
        )

    def forward(carry: tuple) -> tuple:
        age, q = carry
        s, y, rho = pair(age)
        return age - 1, restrict(_tree.add_scaled(q, alphas[age] - rho * _tree.dot(y, q), s))

    _, q, alphas = _tree.while_loop(lambda c: c[0] < filled, backward, (jnp.int32(0), g, jnp.zeros_like(pairs.rho)))
    return _tree.while_loop(lambda c: c[0] >= 0, forward, (filled - 1, restrict(initial(q))))[1]
