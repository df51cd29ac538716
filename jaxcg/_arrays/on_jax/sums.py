"""Reductions in the forms that are fastest on the CPU."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base.devices import on_one_cpu

MIN_FOLDED = 512  # XLA does not vectorise a reduction, which tells from here on
FOLDS = 8
MAX_REDUCED = 4095  # it hands longer ones to a library
MIN_FUSED = 100_000  # from here on, vectors fall out of the cache
ROW = 256  # long enough to vectorise, short enough that rounding errors do not pile up


def _reduced(combine: Callable, reduce: Callable, array: Array) -> Array:
    """`reduce(array)`, after using `combine` on whole slices of it, which XLA does vectorise."""
    if not (MIN_FOLDED <= array.size < MIN_FUSED and on_one_cpu()):
        return reduce(array)
    flat, whole = array.reshape(-1), array.size // FOLDS * FOLDS
    most = reduce(functools.reduce(combine, jnp.unstack(flat[:whole].reshape(FOLDS, -1))))
    return combine(most, reduce(flat[whole:])) if whole < array.size else most


def sums(arrays: tuple[Array, ...]) -> list[Array]:
    """The sum of each array. Long ones are summed together, so that what they are made from is read once."""
    if arrays[0].size < MIN_FUSED or len(arrays) == 1 or not on_one_cpu():
        return [_reduced(jnp.add, jnp.sum, array) for array in arrays]
    flat, whole = [array.reshape(-1) for array in arrays], arrays[0].size // ROW * ROW
    rows, zeros = tuple(array[:whole].reshape(-1, ROW) for array in flat), (np.zeros((), arrays[0].dtype),) * len(flat)
    by_row = lax.reduce(rows, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,))
    return [jnp.sum(part) + jnp.sum(array[whole:]) for part, array in zip(by_row, flat, strict=True)]


def inner_products(pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Of pairs of real arrays, all of one shape."""
    return sums(tuple(a * b for a, b in pairs))


def largest(sizes: Array) -> Array:
    """Of entries that are not negative."""
    return _reduced(jnp.maximum, functools.partial(jnp.max, initial=0), sizes)


def any_true(mask: Array) -> Array:
    return _reduced(jnp.logical_or, jnp.any, mask)
