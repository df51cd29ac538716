"""The NumPy back end. `on_jax` says what each name means.

Control flow is Python's. Scalars are NumPy's scalars and never arrays without axes, since an operator on them takes a
tenth of the time of a ufunc. For the same reason `where` and its kin choose between scalars in Python.
It relies on `np.errstate(all="ignore")`, since the method uses infinities and NaN as values.
"""

import builtins
import cmath
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy import (  # noqa: F401
    add,
    arange,
    arctan,
    concatenate,
    cos,
    diag,
    exp,
    eye,
    hstack,
    log,
    log1p,
    log2,
    logical_not,
    matmul,
    nansum,
    ndarray,
    result_type,
    sign,
    sqrt,
    subtract,
    triu,
    vstack,
)
from numpy.linalg import norm, qr  # noqa: F401

from jaxcg._base.types import Tree

_CACHED = 2**15  # entries of a matrix, which then need no trip to the memory between two operations
_INVERTED = 128  # rows: NumPy has no triangular solve, but up to here an inverse costs little
_WEAK = frozenset([bool, int, float])  # as in JAX, they take the type of what they meet


def _identity(value: Any, *_: Any) -> Any:
    return value


as_arrays = shared = stop_gradient = varying_like = _identity
matvec = vecmat = np.ndarray.dot
bool_, int32 = functools.cache(np.bool_), functools.cache(np.int32)  # for constants, which take long to make


def is_explicitly_sharded(tree: Tree) -> bool:
    return False


# Making arrays


def asarray(value: Any, dtype: Any = None) -> Any:
    if dtype is None and isinstance(value, np.generic):
        return value
    return np.asarray(value, dtype)[()]


def convert_element_type(number: Any, dtype: np.dtype) -> Any:
    return dtype.type(number)


def zeros(shape: tuple, dtype: Any = None) -> Any:
    return np.zeros(shape, dtype)[()]


def zeros_like(like: Any, dtype: Any = None, shape: tuple | None = None) -> Any:
    return np.zeros(like.shape if shape is None else shape, dtype or like.dtype)[()]


def full_like(like: Any, fill: Any) -> Any:
    return np.full(like.shape, fill, like.dtype) if like.shape else like.dtype.type(fill)


def ones_like(like: Any) -> Any:
    return full_like(like, 1)


def scalar_zero(leaf: Any, dtype: np.dtype) -> Any:
    return dtype.type(0)


def broadcast_to(value: Any, shape: Any) -> Any:
    return np.broadcast_to(value, shape)[()]


def iota(dtype: str, shape: tuple, axis: int) -> ndarray:
    return np.indices(shape, dtype)[axis]


def complex(real: Any, imag: Any) -> Any:
    joined = np.array(real, f"complex{16 * real.dtype.itemsize}")
    joined.imag = imag  # times 1j, an infinity would spoil the real part
    return joined[()]


def iscomplexobj(value: Any) -> bool:
    return value.dtype.kind == "c" if type(value) not in _WEAK else False


def shape(value: Any) -> tuple:
    return value.shape if type(value) not in _WEAK else ()


def split(row: ndarray, sizes: Sequence[int]) -> list[ndarray]:
    return [row] if len(sizes) == 1 else np.split(row, np.cumsum(sizes[:-1]))


def unstack(array: ndarray, axis: int = 0) -> tuple:
    return tuple(np.moveaxis(array, axis, 0) if axis else array)


def ring(length: int, leaf: Any) -> ndarray:
    return np.broadcast_to(leaf.ravel(), (length, leaf.size))


def row(rows: ndarray, index: Any) -> Any:
    return rows[index]


def updated(factor: Any, matrix: ndarray, *terms: tuple) -> ndarray:
    matrix = matrix if matrix.flags.writeable else matrix.copy()
    columns, rows = np.array([column for column, _ in terms]).T, np.array([row for _, row in terms])
    height = _CACHED // len(matrix) + 1
    for top in range(0, len(matrix), height):
        block = matrix[top : top + height]
        block *= factor
        if terms:
            block += columns[top : top + height] @ rows
    return matrix


def put(rows: ndarray, index: Any, row: Any) -> ndarray:
    rows = rows if rows.flags.writeable else rows.copy()  # blank ones share their memory
    rows[index] = row.reshape(rows.shape[1:])
    return rows


# Choosing between entries


def where(condition: Any, yes: Any, no: Any) -> Any:
    if type(yes) is ndarray or type(no) is ndarray or type(condition) is ndarray:
        return np.where(condition, yes, no)
    if condition:
        return yes if type(yes) not in _WEAK else _typed(yes, no)
    return no if type(no) not in _WEAK else _typed(no, yes)


def _typed(taken: Any, other: Any) -> Any:
    return type(other)(taken) if type(taken) in _WEAK and type(other) not in _WEAK else taken


def _choice(of_arrays: Callable, takes_first: Callable) -> Callable:
    def choose(a: Any, b: Any) -> Any:
        if type(a) is ndarray or type(b) is ndarray:
            return of_arrays(a, b)
        return _typed(a, b) if takes_first(a, b) else _typed(b, a)

    return choose


maximum = _choice(np.maximum, lambda a, b: a > b or a != a)
minimum = _choice(np.minimum, lambda a, b: a < b or a != a)
fmax = _choice(np.fmax, lambda a, b: a > b or b != b)
fmin = _choice(np.fmin, lambda a, b: a < b or b != b)


def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


def _entrywise_test(of_arrays: Callable, of_scalars: Callable) -> Callable:
    return lambda value: of_arrays(value) if type(value) is ndarray else np.True_ if of_scalars(value) else np.False_


isfinite = _entrywise_test(np.isfinite, cmath.isfinite)
isinf = _entrywise_test(np.isinf, cmath.isinf)
isnan = _entrywise_test(np.isnan, cmath.isnan)


def nan_to_num(value: Any, nan: float = 0, posinf: float | None = None) -> Any:
    return value if all(isfinite(value)) else np.nan_to_num(value, nan=nan, posinf=posinf)


def rsqrt(value: Any) -> Any:
    return 1 / sqrt(value)


# Reductions. The ufuncs' own are several times quicker than `np.sum` and its kin.


def sum(array: Any, axis: Any = None, dtype: Any = None, keepdims: Any = False) -> Any:
    return np.add.reduce(array, axis, dtype, keepdims=keepdims)


def max(array: Any, axis: Any = None, keepdims: Any = False) -> Any:
    return np.maximum.reduce(array, axis, keepdims=keepdims)


def nanmedian(row: ndarray) -> Any:
    numbers = row[~np.isnan(row)]
    return np.median(numbers) if numbers.size else row.dtype.type(np.nan)  # NumPy's own would warn


def min(array: Any) -> Any:
    return np.minimum.reduce(array, None)


def any(mask: Any, axis: Any = None) -> Any:
    return np.logical_or.reduce(mask, axis)


def all(mask: Any, axis: Any = None) -> Any:
    return mask if type(mask) is np.bool_ else np.logical_and.reduce(mask, axis)


def sums(arrays: Sequence) -> list:
    return [np.add.reduce(array, None) for array in arrays]


def inner_products(pairs: Sequence) -> list:
    return [a.dot(b) if a.ndim == 1 else np.vdot(a, b) for a, b in pairs]


def largest(sizes: Any) -> Any:
    return np.maximum.reduce(sizes, None, initial=0)


def any_true(mask: Any) -> Any:
    return np.True_ if np.count_nonzero(mask) else np.False_


def all_finite(scalars: Sequence) -> Any:
    return builtins.all(map(isfinite, scalars))


# Control flow


def while_loop(condition: Callable, body: Callable, carry: Any) -> Any:
    while condition(carry):
        carry = body(carry)
    return carry


def when(condition: Any, change: Callable, carry: Any) -> Any:
    return change(carry) if condition else carry


def cond(condition: Any, yes: Callable, no: Callable) -> Any:
    return yes() if condition else no()


def select(condition: Any, yes: Any, no: Any) -> Any:
    return yes if condition else no


def either(condition: Any, yes: Callable, no: Any) -> Any:
    return yes() if condition else no


if_needed = either


def select_n(position: Any, cases: Sequence) -> Any:
    return cases[position]


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Any:
    for holds, case in cases:
        if holds:
            return int32(case)
    return int32(otherwise)


def placeholder(make: Callable) -> None:
    return None


def tree_map(function: Callable, tree: Tree, *others: Tree) -> Tree:
    return function(tree, *others) if type(tree) is ndarray else jax.tree.map(function, tree, *others)


def sequential_map(function: Callable, stack: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(stack)
    return _stacked([function(jax.tree.unflatten(structure, rows)) for rows in zip(*leaves, strict=True)])


def vmap(function: Callable) -> Callable:
    return functools.partial(sequential_map, function)


def scan(function: Callable, carry: Tree, rows: ndarray) -> tuple[Tree, Tree]:
    outputs = []
    for row in rows:
        carry, output = function(carry, row)
        outputs.append(output)
    return carry, _stacked(outputs)


def _stacked(trees: list) -> Tree:
    return tree_map(lambda *leaves: np.array(leaves), *trees)


# Linear algebra. Where LAPACK fails, JAX gives NaN and raises no error.


def overlaps(a: ndarray, b: ndarray) -> ndarray:
    return a.mT.conj() @ b


def dots(ring: ndarray, leaf: Any) -> ndarray:
    return ring.dot(leaf.ravel().conj()).real


def combined(weights: ndarray, ring: ndarray) -> ndarray:
    return weights.astype(ring.dtype).dot(ring)


def solve(a: ndarray, b: ndarray) -> ndarray:
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        return np.full_like(b, np.nan)


def eigh(a: ndarray) -> Any:
    try:
        return np.linalg.eigh(a)
    except np.linalg.LinAlgError:
        return np.full_like(a[..., 0].real, np.nan), np.full_like(a, np.nan)


def cholesky(a: ndarray) -> tuple[ndarray, ndarray]:
    try:
        lower = np.linalg.cholesky(a)
        return lower, np.linalg.inv(lower.mT).mT  # LU leaves an upper triangle as it is
    except np.linalg.LinAlgError:
        return sequential_map(cholesky, a) if a.ndim > 2 else (np.full_like(a, np.nan),) * 2


def positive_factor(a: ndarray, diagonal: ndarray) -> tuple[ndarray, Any]:
    a = a + diag(diagonal)
    if len(a) <= _INVERTED:
        inverse = cholesky(a)[1]
        return inverse, all(isfinite(diag(inverse)))
    from scipy.linalg import get_lapack_funcs  # a tenth of a second, which only a large solve is worth

    upper, failure = get_lapack_funcs("potrf", [a])(a.T, overwrite_a=True, clean=False)
    return upper, np.bool_(failure == 0) & all(isfinite(diag(upper)))


def factor_solve(factor: ndarray, b: ndarray) -> ndarray:
    if len(factor) <= _INVERTED:
        return factor.dot(b).dot(factor)
    from scipy.linalg import cho_solve

    return cho_solve((factor, False), b, check_finite=False)


def least_squares(stacked: ndarray, root: Any) -> tuple[ndarray, ndarray]:
    n, upper = len(stacked) - 1, np.asarray(qr(stacked.T, mode="r"))
    solved = solve(upper[:n, :n], hstack([eye(n, dtype=upper.dtype), -upper[:n, n:]]))
    return solved[:, :n].T, solved[:, n]
