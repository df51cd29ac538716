"""Where x may go: everywhere, or a box.

In a box the search follows the projected path clip(x + a d), so any number of bounds can become active at once, and
CG runs on the unknowns that the gradient does not press against a bound.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _checks, _tree
from jaxcg._tree import Tree


class Everywhere(NamedTuple):
    def project(self, x: Tree) -> Tree:
        return x

    def inward(self, x: Tree, direction: Tree) -> Tree:
        return direction

    def blocks(self, x: Tree, direction: Tree) -> Any:
        return False

    def restriction(self, x: Tree, grad: Tree) -> Callable[[Tree], Tree]:
        return lambda vector: vector

    def projected_gradient(self, x: Tree, grad: Tree) -> Tree:
        return grad


class Box(NamedTuple):
    lower: Tree
    upper: Tree

    def project(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.clip, x, *self)

    def inward(self, x: Tree, direction: Tree) -> Tree:
        """`direction` without the entries that would leave the box at once."""
        return _zero_where(self._outward(x, direction), direction)

    def blocks(self, x: Tree, direction: Tree) -> Array:
        return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(self._outward(x, direction))))

    def restriction(self, x: Tree, grad: Tree) -> Callable[[Tree], Tree]:
        """The map that zeroes the unknowns which `grad` holds against a bound."""
        return functools.partial(_zero_where, self._outward(x, jax.tree.map(jnp.negative, grad)))

    def projected_gradient(self, x: Tree, grad: Tree) -> Tree:
        """x - clip(x - grad), written so that a small gradient is not lost against a large x."""
        return jax.tree.map(lambda x, g, lower, upper: jnp.clip(g, x - upper, x - lower), x, grad, *self)

    def _outward(self, x: Tree, direction: Tree) -> Tree:
        return jax.tree.map(
            lambda x, d, lower, upper: (x <= lower) & (d < 0) | (x >= upper) & (d > 0), x, direction, *self
        )


Region = Everywhere | Box


def _zero_where(mask: Tree, vector: Tree) -> Tree:
    return jax.tree.map(lambda held, leaf: jnp.where(held, 0, leaf), mask, vector)


def region(bounds: Any, x0: Tree) -> Region:
    """Check users' `bounds`, and give each side a leaf for every leaf of `x0`. Scalars stay scalars."""
    if bounds is None:
        return Everywhere()
    pairs = isinstance(bounds, list) and hasattr(x0, "shape") and all(isinstance(pair, tuple) for pair in bounds)
    if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be (lower, upper), each None, a scalar or shaped like x0; not one pair per unknown"
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(x0)):
        raise ValueError("bounds cannot apply to complex unknowns: split x0 into real and imaginary parts")
    box = Box(_side(bounds[0], x0, -np.inf), _side(bounds[1], x0, np.inf))
    for lower, upper in zip(*map(jax.tree.leaves, box), strict=True):
        if not _checks.is_traced((lower, upper)):
            with jax.core.eval_context():
                if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                    raise ValueError("bounds leave no room: they need lower <= upper everywhere, and no NaN")
    return box


def _side(bound: Any, x0: Tree, default: float) -> Tree:
    if hasattr(x0, "shape"):
        if isinstance(bound, list | tuple):
            bound = jax.tree.map(lambda entry: default if entry is None else entry, bound, is_leaf=lambda e: e is None)
        if not isinstance(bound, Array):
            bound = (jnp if _checks.is_traced(bound) else np).asarray(default if bound is None else bound, float)
        if bound.shape not in ((), x0.shape):
            raise ValueError(f"bounds must be scalars or have the shape of x0, {x0.shape}, not {bound.shape}")
        return bound
    if bound is None or isinstance(bound, int | float) or getattr(bound, "shape", None) == ():
        return jax.tree.map(lambda leaf: _side(bound, leaf, default), x0)
    children, structure = jax.tree.flatten(x0, is_leaf=lambda node: node is not x0)
    try:
        parts = structure.flatten_up_to(bound)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(f"bounds must have the structure of x0: {error}") from None
    return jax.tree.unflatten(
        structure, [_side(part, child, default) for part, child in zip(parts, children, strict=True)]
    )


def in_types_of(area: Region, x: Tree) -> Region:
    return type(area)(*(_tree.cast_like(side, x) for side in area))
