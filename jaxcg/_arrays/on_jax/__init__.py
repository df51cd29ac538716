"""The JAX back end, with all the tuning for XLA.

`control` has loops and branches, `sums` the reductions, and `linalg` the products and factorisations. `native` and
`xla` are for whoever compiles a program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, vmap
from jax import tree as _tree
from jax.lax import broadcasted_iota as iota
from jax.lax import complex, convert_element_type, rsqrt, scan, split, stop_gradient
from jax.lax import map as sequential_map
from jax.numpy import (
    add,
    all,
    any,
    arange,
    arctan,
    asarray,
    bool_,
    broadcast_to,
    clip,
    concatenate,
    cos,
    exp,
    eye,
    fmax,
    fmin,
    full_like,
    hstack,
    int32,
    iscomplexobj,
    isfinite,
    isinf,
    isnan,
    log,
    log1p,
    log2,
    logical_not,
    max,
    maximum,
    min,
    minimum,
    nan_to_num,
    nanmedian,
    nansum,
    ones_like,
    result_type,
    shape,
    sign,
    sqrt,
    subtract,
    sum,
    triu,
    unstack,
    vstack,
    where,
    zeros,
)
from jax.numpy.linalg import eigh, norm, qr, solve

from jaxcg._arrays.on_jax.control import (
    cond,
    either,
    first_of,
    if_needed,
    is_explicitly_sharded,
    placeholder,
    select,
    select_n,
    shared,
    varying_like,
    when,
    while_loop,
)
from jaxcg._arrays.on_jax.linalg import (
    cholesky,
    combined,
    diag,
    dots,
    factor_solve,
    least_squares,
    matmul,
    matvec,
    overlaps,
    positive_factor,
    updated,
    vecmat,
)
from jaxcg._arrays.on_jax.sums import any_true, inner_products, largest, sums
from jaxcg._base import devices
from jaxcg._base.types import Count, Flag, Scalar, Tree

__all__ = [
    "add", "all", "all_finite", "any", "any_true", "arange", "arctan", "as_arrays", "asarray", "bool_", "broadcast_to",
    "cholesky", "clip", "combined", "complex", "concatenate", "cond", "convert_element_type", "cos", "diag", "dots",
    "eigh", "either", "exp", "eye", "factor_solve", "first_of", "fmax", "fmin", "full_like", "hstack", "if_needed",
    "inner_products", "int32", "iota", "is_explicitly_sharded", "iscomplexobj", "isfinite", "isinf", "isnan", "largest",
    "least_squares", "log", "log1p", "log2", "logical_not", "matmul", "matvec", "max", "maximum", "min", "minimum",
    "nan_to_num", "nanmedian", "nansum", "norm", "ones_like", "overlaps", "placeholder", "positive_factor", "put", "qr",
    "result_type", "ring", "row", "rsqrt", "scalar_zero", "scan", "select", "select_n", "sequential_map", "shape",
    "shared", "sign", "solve", "split", "sqrt", "stop_gradient", "subtract", "sum", "sums", "tree_map", "triu",
    "unstack", "updated", "varying_like", "vecmat", "vmap", "vstack", "when", "where", "while_loop", "zeros",
    "zeros_like",
]  # fmt: skip

tree_map: Callable = _tree.map


def as_arrays(tree: Tree) -> Tree:
    """`tree` with arrays for any Python numbers."""
    return jax.tree.map(jnp.asarray, tree)


def all_finite(arrays: list[Array]) -> Flag:
    """For each entry, whether it is finite in all of them. Stored studies know a rule by these very operations."""
    return jnp.all(jnp.isfinite(jnp.stack(jnp.broadcast_arrays(*arrays))), axis=0)


def zeros_like(leaf: Any, dtype: Any = None, shape: tuple | None = None) -> Array:
    plain = jnp.zeros_like(leaf, dtype, shape)
    # On an explicit mesh plain zeros may be replicated, and XLA would then gather the vectors that meet them.
    return jnp.where(False, leaf, plain) if dtype is shape is None and is_explicitly_sharded(leaf) else plain


def scalar_zero(leaf: Array, dtype: Any) -> Scalar:
    """A 0 that is placed as a sum over `leaf` would be, down to its mesh of devices."""
    return jnp.zeros_like(sums((leaf,))[0], dtype)


def ring(length: int, leaf: Array) -> Array:
    """Room for so many copies of `leaf`, which is 0, on a leading axis. The other axes may be flattened."""
    # XLA would copy a ring to flatten it, so it starts flat, unless its rows may be spread over devices.
    each = jnp.ravel(leaf) if devices.count() == 1 else leaf
    return jnp.broadcast_to(each, (length, *each.shape))


def row(rows: Array, index: Count) -> Array:
    return lax.dynamic_index_in_dim(rows, index, keepdims=False)


def put(rows: Array, index: Count, row: Array) -> Array:
    """`rows` with that row replaced. It may be changed in place, so the caller must not read the old one again."""
    row = jnp.zeros_like(rows[0]) + row.reshape(rows.shape[1:])  # the sum shards it alike
    return lax.dynamic_update_index_in_dim(rows, row, index, 0)  # XLA compiles a scatter less well
