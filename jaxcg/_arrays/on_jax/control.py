"""Loops and branches that also work under `vmap` and `shard_map`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import internals
from jaxcg._base.types import Count, Tree

T = TypeVar("T")


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` for a carry that starts from constants, which `shard_map` would refuse."""
    axes = varying_axes(start)
    return lax.while_loop(condition, lambda carry: vary(body(carry), axes), vary(start, axes))


def when(condition: Any, change: Callable[[T], T], carry: T) -> T:
    """`change(carry)` if the condition holds. Unlike `cond` it works in place, and under `vmap` it can be skipped."""
    return while_loop(lambda c: c[0], lambda c: (jnp.bool_(False), change(c[1])), (condition, carry))[1]


def cond(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond` for branches that may return constants, which `shard_map` would refuse."""
    axes = varying_axes(condition)
    return lax.cond(condition, lambda: vary(yes(), axes), lambda: vary(no(), axes))


def select(condition: Any, yes: T, no: T) -> T:
    """One of two pytrees, by a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def either(condition: Any, yes: Callable[[], T], no: T) -> T:
    """`select`, for a first choice that is seldom needed. NumPy skips it, while to XLA a branch would cost more."""
    return select(condition, yes(), no)


def if_needed(condition: Any, make: Callable[[], T], otherwise: T) -> T:
    """`make()`, for a result that counts only if the condition holds. NumPy gives `otherwise` when it does not."""
    return make()


def select_n(position: Count, cases: Sequence[T]) -> T:
    """One of several pytrees."""
    return jax.tree.map(functools.partial(lax.select_n, position), *cases)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Count:
    """The code of the first case that holds. A case is a condition and a code."""
    code = jnp.asarray(otherwise, "int32")
    for holds, case in reversed(cases):
        code = jnp.where(holds, int(case) if isinstance(case, int) else case, code)
    return code


def placeholder(make: Callable[[], T]) -> T:
    """What holds the place of `make()` in the carry of a loop, until that is needed. It must not be read."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(make))


def shared(tree: T) -> T:
    """`tree`, computed once. A reader of the mathematics can take it for the identity.

    XLA would otherwise compile its arithmetic again into each kernel that needs it, and on JAX 0.12 the first call
    would take a quarter longer.
    """
    return lax.optimization_barrier(tree)


def is_explicitly_sharded(tree: Tree) -> bool:
    return any(isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(tree))


def varying_axes(tree: Tree) -> frozenset:
    """The `shard_map` axes along which any leaf differs from device to device."""
    return frozenset().union(*map(internals.varying_axes, jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset) -> T:
    """Mark every leaf as differing along `axes`."""
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: internals.varied(leaf, tuple(axes - varying_axes(leaf))), tree)


def varying_like(tree: T, model: Tree) -> T:
    """`tree`, marked as differing from device to device wherever `model` does. It is the identity too."""
    return vary(tree, varying_axes(model))
