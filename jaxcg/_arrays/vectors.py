"""Vector arithmetic on pytrees. Leaves keep their own dtypes; a complex leaf counts as pairs of reals."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._arrays import xp
from jaxcg._base.types import Flag, Number, Scalar, Tree, Vector

finfo = functools.cache(jax.dtypes.finfo)  # NumPy's own does not know bfloat16

_FLOAT32, _FLOAT64 = np.dtype("float32"), np.dtype("float64")
_EPSILON = {dtype: float(np.finfo(dtype).eps) for dtype in (_FLOAT32, _FLOAT64)}


def _is_plain(tree: Tree) -> bool:
    """Whether it is one NumPy array of its `scalar_type`. Taking that apart would cost more than its arithmetic."""
    return type(tree) is np.ndarray and tree.dtype in _EPSILON


def scalar_type(tree: Vector) -> Any:
    """The real dtype for steps and inner products: that of the widest leaf, and at least float32."""
    if _is_plain(tree):
        return tree.dtype
    return _FLOAT64 if any(finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(tree)) else _FLOAT32


def epsilon(tree: Vector) -> float:
    """The machine epsilon of the narrowest leaf."""
    if _is_plain(tree):
        return _EPSILON[tree.dtype]
    return max((float(finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree)), default=0.0)


def size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def real_size(tree: Vector) -> int:
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in jax.tree.leaves(tree))


def widen(leaf: Array, dtype: Any) -> Array:
    """`leaf` at the precision of the real `dtype`, staying complex if it is."""
    if type(leaf) is np.ndarray and leaf.dtype == dtype:
        return leaf
    return leaf.astype(f"complex{16 * dtype.itemsize}" if leaf.dtype.kind == "c" else dtype)


def entrywise(term: Callable[..., Array], *trees: Vector) -> Vector:
    """`term` of the leaves of `trees`, at the precision of their `scalar_type`."""
    if _is_plain(trees[0]):
        return term(*trees)
    dtype = scalar_type(trees[0])
    return jax.tree.map(lambda *group: term(*(widen(leaf, dtype) for leaf in group)), *trees)


def times(u: Vector, v: Vector) -> Vector:
    """The terms of an inner product."""
    return entrywise(_real_product, u, v)


def _real_product(a: Array, b: Array) -> Array:
    return a.real * b.real + a.imag * b.imag if a.dtype.kind == "c" else a * b


def sums(*terms: Vector) -> list[Scalar]:
    """The sum of all the entries of each of `terms`, which are real pytrees of one shape."""
    if _is_plain(terms[0]):
        return xp.sums(terms)
    by_leaf = map(xp.sums, zip(*map(jax.tree.leaves, terms), strict=True))
    return [functools.reduce(operator.add, parts) for parts in zip(*by_leaf, strict=True)]


def inner_products(*pairs: tuple[Vector, Vector]) -> list[Scalar]:
    """In one round, which reads each vector once and needs one reduction between devices."""
    return xp.inner_products(pairs) if _is_plain(pairs[0][0]) else sums(*(times(u, v) for u, v in pairs))


def dot(u: Vector, v: Vector) -> Scalar:
    return inner_products((u, v))[0]


def dots(rings: Tree, v: Vector) -> Array:
    """The inner product of `v` with each of the vectors on the leading axis of `rings`."""
    return functools.reduce(operator.add, _leaves(entrywise(xp.dots, rings, v)))


def combined(weights: Array, rings: Tree) -> Tree:
    """The sum of the vectors on the leading axis of `rings`, each times its weight."""
    return xp.tree_map(functools.partial(xp.combined, weights), rings)


def max_abs(tree: Vector) -> Scalar:
    dtype = scalar_type(tree)
    peaks = (xp.convert_element_type(xp.largest(abs(leaf)), dtype) for leaf in _leaves(tree))
    return functools.reduce(xp.maximum, peaks)


def any_of(masks: Tree) -> Flag:
    return functools.reduce(operator.or_, map(xp.any_true, _leaves(masks)))


def _leaves(tree: Tree) -> list:
    return [tree] if type(tree) is np.ndarray else jax.tree.leaves(tree)


def scale(factor: Number, tree: Vector) -> Vector:
    if _is_plain(tree):
        return tree * xp.convert_element_type(factor, tree.dtype)
    dtype = scalar_type(tree)

    def scaled(leaf: Array) -> Array:
        wide = widen(leaf, dtype)
        product = xp.convert_element_type(factor, wide.dtype) * wide
        return product if product.dtype == leaf.dtype else product.astype(leaf.dtype)

    return jax.tree.map(scaled, tree)


def add(u: Vector, v: Vector) -> Vector:
    return xp.tree_map(xp.add, u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    return xp.tree_map(xp.subtract, u, v)


def add_scaled(u: Vector, factor: Number, v: Vector) -> Vector:
    """u + factor v"""
    return add(u, scale(factor, v))


def weighted(weights: Vector, tree: Vector) -> Vector:
    """`tree` times real `weights`, entry by entry."""
    return xp.tree_map(_weighted, weights, tree)


def _weighted(weight: Array, leaf: Array) -> Array:
    return (weight if weight.dtype == leaf.dtype else weight.astype(leaf.dtype)) * leaf


def larger(u: Vector, v: Vector) -> Vector:
    """The larger in size of each pair of entries."""
    return xp.tree_map(lambda a, b: xp.where(abs(a) < abs(b), b, a), u, v)


def conj(tree: Vector) -> Vector:
    return xp.tree_map(lambda leaf: leaf.conj() if leaf.dtype.kind == "c" else leaf, tree)


def zero(tree: Vector) -> Scalar:
    """A scalar 0 of the same type as the inner products of `tree`."""
    first, *_ = *_leaves(tree), xp.zeros(())  # a tree may have no leaves
    return xp.scalar_zero(first, scalar_type(tree))


def zeros_like(tree: Vector) -> Vector:
    return xp.tree_map(xp.zeros_like, tree)


def to_reals(tree: Vector) -> Vector:
    """`tree` in its `scalar_type`, each complex leaf becoming a pair of real ones."""
    dtype = scalar_type(tree)
    split = jax.tree.map(lambda leaf: (leaf.real, leaf.imag) if leaf.dtype.kind == "c" else leaf, tree)
    return jax.tree.map(lambda part: widen(part, dtype), split)


def from_reals(parts: Vector, model: Vector) -> Vector:
    joined = jax.tree.map(lambda like, part: xp.complex(*part) if like.dtype.kind == "c" else part, model, parts)
    return cast_like(joined, model)


def flat(tree: Vector) -> Array:
    """All the real numbers of `tree` in one row."""
    if _is_plain(tree):
        return tree.ravel()
    return xp.concatenate([part.reshape(-1) for part in jax.tree.leaves(to_reals(tree))])


def unflat(row: Array, model: Vector) -> Vector:
    if _is_plain(model) and row.dtype == model.dtype:
        return row.reshape(model.shape)
    parts, structure = jax.tree.flatten(to_reals(model))
    pieces = xp.split(row, [part.size for part in parts])
    return from_reals(jax.tree.unflatten(structure, shaped_like(pieces, parts)), model)


def as_arrays(tree: Tree) -> Tree:
    """Leaves as arrays in JAX's types, none of them weak, so that a loop's types do not change after its first pass."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf, jax.dtypes.result_type(leaf)), tree)


def cast_like(tree: Tree, model: Tree) -> Tree:
    return xp.tree_map(lambda like, leaf: xp.asarray(leaf, like.dtype), model, tree)


def shaped_like(tree: Tree, model: Tree) -> Tree:
    return xp.tree_map(lambda like, leaf: xp.asarray(leaf.reshape(like.shape)), model, tree)
