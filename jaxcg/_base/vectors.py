"""Vector arithmetic on pytrees. Leaves keep their own dtypes; a complex leaf counts as pairs of reals."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import internals
from jaxcg._base import sums as _sums
from jaxcg._base.types import Number, Scalar, Tree, Vector

T = TypeVar("T")


def scalar_type(tree: Vector) -> Any:
    """The real dtype for steps and inner products: that of the widest leaf, and at least float32."""
    wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(tree))
    return jnp.dtype("float64" if wide else "float32")


def epsilon(tree: Vector) -> float:
    """The machine epsilon of the narrowest leaf."""
    return max((float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree)), default=0.0)


def widen(leaf: Array, dtype: Any) -> Array:
    """`leaf` at the precision of the real `dtype`, staying complex if it is."""
    return leaf.astype(f"complex{16 * dtype.itemsize}" if jnp.iscomplexobj(leaf) else dtype)


def entrywise(term: Callable[..., Array], *trees: Vector) -> Vector:
    """`term` of the leaves of `trees`, at the precision of their `scalar_type`."""
    dtype = scalar_type(trees[0])
    return jax.tree.map(lambda *group: term(*(widen(leaf, dtype) for leaf in group)), *trees)


def times(u: Vector, v: Vector) -> Vector:
    """The terms of an inner product."""
    return entrywise(lambda a, b: a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b, u, v)


def sums(*terms: Vector) -> list[Scalar]:
    """The sum of all the entries of each of `terms`, which are real pytrees of one shape."""
    by_leaf = map(_sums.each, zip(*map(jax.tree.leaves, terms), strict=True))
    return [functools.reduce(operator.add, parts) for parts in zip(*by_leaf, strict=True)]


def dot(u: Vector, v: Vector) -> Scalar:
    return sums(times(u, v))[0]


def dots(rows: Tree, v: Vector) -> Array:
    """The inner product of `v` with each of the vectors on the leading axis of `rows`."""

    def product(rows: Array, leaf: Array) -> Array:
        leaf = leaf.reshape(rows.shape[1:])
        if is_explicitly_sharded(leaf):  # JAX would not contract its axes
            return jnp.sum((rows * leaf.conj()[None]).real, tuple(range(1, rows.ndim)))
        return jnp.tensordot(rows, leaf.conj(), leaf.ndim, precision="highest").real

    return functools.reduce(operator.add, jax.tree.leaves(entrywise(product, rows, v)))


def combined(weights: Array, rows: Tree) -> Tree:
    """The sum of the vectors on the leading axis of `rows`, each times its weight."""
    return jax.tree.map(lambda leaf: jnp.tensordot(weights.astype(leaf.dtype), leaf, 1, precision="highest"), rows)


def max_abs(tree: Vector) -> Scalar:
    dtype = scalar_type(tree)
    largest = functools.partial(jnp.max, initial=0)
    peaks = (_sums.reduced(jnp.maximum, largest, abs(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, peaks)


def any_of(masks: Tree) -> Array:
    each = (_sums.reduced(jnp.logical_or, jnp.any, mask) for mask in jax.tree.leaves(masks))
    return functools.reduce(jnp.logical_or, each)


def scale(factor: Number, tree: Vector) -> Vector:
    dtype = scalar_type(tree)

    def scaled(leaf: Array) -> Array:
        wide = widen(leaf, dtype)
        return (lax.convert_element_type(factor, wide.dtype) * wide).astype(leaf.dtype)

    return jax.tree.map(scaled, tree)


def add_scaled(u: Vector, factor: Number, v: Vector) -> Vector:
    """u + factor v"""
    return jax.tree.map(jnp.add, u, scale(factor, v))


def larger(u: Vector, v: Vector) -> Vector:
    """The larger in size of each pair of entries."""
    return jax.tree.map(lambda a, b: jnp.where(abs(a) < abs(b), b, a), u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(jnp.subtract, u, v)


def zero(tree: Vector) -> Scalar:
    """A scalar 0 of the same type as the inner products of `tree`, down to its mesh of devices."""
    first, *_ = *jax.tree.leaves(tree), jnp.zeros(())  # a tree may have no leaves
    return jnp.zeros_like(_sums.each((first,))[0], scalar_type(tree))


def is_explicitly_sharded(tree: Vector) -> bool:
    return any(isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(tree))


def zeros_like(tree: Vector) -> Vector:
    def zeros(leaf: Any) -> Array:
        # On an explicit mesh plain zeros may be replicated, and XLA would then gather the vectors that meet them.
        return jnp.where(False, leaf, jnp.zeros_like(leaf)) if is_explicitly_sharded(leaf) else jnp.zeros_like(leaf)

    return jax.tree.map(zeros, tree)


def conj(tree: Vector) -> Vector:
    return jax.tree.map(lambda leaf: jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf, tree)


def to_reals(tree: Vector) -> Vector:
    """`tree` in its `scalar_type`, each complex leaf becoming a pair of real ones."""
    dtype = scalar_type(tree)
    split = jax.tree.map(lambda leaf: (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf, tree)
    return jax.tree.map(lambda part: part.astype(dtype), split)


def from_reals(parts: Vector, model: Vector) -> Vector:
    joined = jax.tree.map(lambda like, part: lax.complex(*part) if jnp.iscomplexobj(like) else part, model, parts)
    return cast_like(joined, model)


def flat(tree: Vector) -> Array:
    """All the real numbers of `tree` in one row."""
    return jnp.concatenate([part.reshape(-1) for part in jax.tree.leaves(to_reals(tree))])


def unflat(row: Array, model: Vector) -> Vector:
    parts, structure = jax.tree.flatten(to_reals(model))
    pieces = lax.split(row, [part.size for part in parts])
    return from_reals(
        jax.tree.unflatten(structure, [a.reshape(b.shape) for a, b in zip(pieces, parts, strict=True)]), model
    )


def real_size(tree: Vector) -> int:
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in jax.tree.leaves(tree))


def weighted(weights: Vector, tree: Vector) -> Vector:
    """`tree` times real `weights`, entry by entry."""
    return jax.tree.map(lambda weight, leaf: weight.astype(leaf.dtype) * leaf, weights, tree)


def matvec(matrix: Array, row: Array) -> Array:
    """With every digit, on a GPU too. A small product is written out, so that it fuses with its neighbours."""
    if matrix.size > _sums.MAX_REDUCED:
        return jnp.matmul(matrix, row, precision="highest")
    return jnp.sum(matrix * row[None, :], axis=1)


def as_arrays(tree: Tree) -> Tree:
    """Leaves as JAX arrays without weak types, so that a loop's types do not change after its first pass."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def cast_like(tree: Tree, model: Tree) -> Tree:
    return jax.tree.map(lambda like, leaf: jnp.asarray(leaf, like.dtype), model, tree)


def shaped_like(tree: Tree, model: Tree) -> Tree:
    return jax.tree.map(lambda like, leaf: leaf.reshape(like.shape), model, tree)


def put(rows: Array, index: Array, row: Array) -> Array:
    """`rows.at[index].set(row)` without a scatter, which XLA compiles less well."""
    row = jnp.zeros_like(rows[0]) + row.reshape(rows.shape[1:])  # the sum shards it alike
    return lax.dynamic_update_index_in_dim(rows, row, index, 0)


def where(condition: Any, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, "int32")
    for holds, case in reversed(cases):
        code = jnp.where(holds, int(case) if isinstance(case, int) else case, code)
    return code


def size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def shared(tree: T) -> T:
    """`tree`, computed once. A reader of the mathematics can take it for the identity.

    XLA would otherwise compile its arithmetic again into each kernel that needs it, and on JAX 0.12 the first call
    would take a quarter longer.
    """
    return lax.optimization_barrier(tree)


def varying_axes(tree: Tree) -> frozenset:
    """The `shard_map` axes along which any leaf differs from device to device."""
    return frozenset().union(*map(internals.varying_axes, jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset) -> T:
    """Mark every leaf as differing along `axes`."""
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)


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
