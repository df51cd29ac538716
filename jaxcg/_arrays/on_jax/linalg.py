"""Products and factorisations. On the CPU small ones avoid library calls, which keep a solve from being native."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays.on_jax.control import is_explicitly_sharded, shared, while_loop
from jaxcg._arrays.on_jax.sums import MAX_REDUCED
from jaxcg._base import devices
from jaxcg._base.types import Flag, Scalar

MOST_SLABS = 40
SLAB_SHAPE = 20  # the least rows for each column in one


def precise(product: Callable, a: Array, b: Array, **options: int) -> Array:
    """`product(a, b)` with all its digits, for which a GPU needs the highest precision.

    The CPU keeps them anyway. Asked for that precision, JAX 0.12.2 does not vectorise, and takes twenty times as long.
    """
    usual, highest = (functools.partial(product, precision=each, **options) for each in ("default", "highest"))
    return lax.platform_dependent(a, b, cpu=usual, default=highest)


def matvec(matrix: Array, row: Array) -> Array:
    """A small product is written out, so that it fuses with its neighbours."""
    if matrix.size > MAX_REDUCED:
        return precise(jnp.matmul, matrix, row)
    return jnp.sum(matrix * row[None, :], axis=1)


def vecmat(row: Array, matrix: Array) -> Array:
    """XLA would copy a large matrix to transpose it."""
    return precise(jnp.matmul, row, matrix) if matrix.size > MAX_REDUCED else matvec(matrix.T, row)


def matmul(a: Array, b: Array) -> Array:
    if a.size * b.shape[-1] <= MAX_REDUCED:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    return precise(jnp.matmul, a, b)


def updated(factor: Array, matrix: Array, *terms: tuple[Array, Array]) -> Array:
    """`factor` times `matrix`, plus the outer product of each term. Like `put`, it may work in place."""
    factor, terms = shared((factor, terms))  # or their arithmetic would be done again for each entry
    return sum((column[:, None] * row[None, :] for column, row in terms), start=factor * matrix)


def overlaps(a: Array, b: Array) -> Array:
    """a^H b. Between tall, thin matrices it is twice as fast in slabs."""
    slabs = math.gcd(a.shape[-2], MOST_SLABS)
    if a.shape[-2] < slabs * SLAB_SHAPE * a.shape[-1] or not devices.on_one_cpu():
        return matmul(a.mT.conj(), b)
    a, b = (each.reshape(*each.shape[:-2], slabs, -1, each.shape[-1]) for each in (a, b))
    return jnp.sum(matmul(a.mT.conj(), b), axis=-3)


def dots(ring: Array, leaf: Array) -> Array:
    """The real inner product of `leaf` with each row of a `ring`."""
    leaf = leaf.reshape(ring.shape[1:])
    if is_explicitly_sharded(leaf):  # JAX would not contract its axes
        return jnp.sum((ring * leaf.conj()[None]).real, tuple(range(1, ring.ndim)))
    return precise(jnp.tensordot, ring, leaf.conj(), axes=leaf.ndim).real


def combined(weights: Array, ring: Array) -> Array:
    """The sum of the rows of a `ring`, each times its weight."""
    return precise(jnp.tensordot, weights.astype(ring.dtype), ring, axes=1)


def cholesky(a: Array) -> tuple[Array, Array]:
    """The factor L of a = L L^H, and its inverse. They are not finite unless a is positive definite."""
    n, identity = a.shape[-1], jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    if _needs_library(a.size * n):
        lower = jnp.linalg.cholesky(a)
        return lower, lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)

    def eliminate(k: Array, rows: Array) -> Array:
        row = lax.dynamic_slice_in_dim(rows, k, 1, axis=-2)
        row = row * lax.rsqrt(lax.dynamic_slice_in_dim(row, k, 1, axis=-1).real).astype(a.dtype)
        place = lax.broadcasted_iota("int32", rows.shape, rows.ndim - 2)
        return jnp.where(place == k, row, jnp.where(place > k, rows - row[..., :n].mT.conj() * row, rows))

    # Gauss's elimination, with each pivot row scaled, takes [a, I] to [L^H, L^-1].
    start = jnp.int32(0), jnp.concatenate([a, identity], axis=-1)
    rows = while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, eliminate(*c)), start)[1]
    return jnp.tril(rows[..., :n].mT.conj()), rows[..., n:]


def positive_factor(a: Array, diagonal: Array) -> tuple[Array, Flag]:
    """What `factor_solve` needs of a plus this diagonal, and whether that is positive definite."""
    a = a + jnp.diag(diagonal)
    factor = lax.linalg.cholesky(a, symmetrize_input=False) if _needs_library(a.size * len(a)) else cholesky(a)[1]
    return factor, jnp.isfinite(jnp.sum(0 * diag(factor)))


def factor_solve(factor: Array, b: Array) -> Array:
    if not _needs_library(factor.size * len(factor)):
        return vecmat(matvec(factor, b), factor)
    half = lax.linalg.triangular_solve(factor, b[:, None], left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)[:, 0]


def diag(a: Array) -> Array:
    """As `jnp.diag`, which would gather the diagonal of a small matrix, and so keep a loop from being native."""
    return (
        jnp.diag(a)
        if a.ndim == 1 or a.size > MAX_REDUCED
        else jnp.sum(jnp.where(jnp.eye(len(a), dtype=bool), a, 0), axis=0)
    )


def least_squares(stacked: Array, root: Scalar) -> tuple[Array, Array]:
    """R⁻¹ transposed, and the d that minimises |Ad + b|, where A = QR.

    The rows of `stacked` are the columns of [A, b]. A ends in `root` times the identity, and b in zeros.
    """
    n = len(stacked) - 1
    if _needs_library(stacked.size):
        upper = jnp.linalg.qr(stacked.T, mode="r")
        right = jnp.hstack([jnp.eye(n, dtype=upper.dtype), -upper[:n, n:]])
        solved = lax.linalg.triangular_solve(upper[:n, :n], right, left_side=True)
        return solved[:, :n].T, solved[:, n]

    def orthogonalise(k: Array, rows: Array) -> Array:
        row, place = lax.dynamic_index_in_dim(rows, k, keepdims=False), jnp.arange(n + 1, dtype="int32")
        shares = matvec(rows, row)
        square = lax.dynamic_index_in_dim(shares, k, keepdims=False)
        factors = jnp.where(place == k, lax.rsqrt(square), 1)
        return factors[:, None] * rows - jnp.where(place > k, shares / square, 0)[:, None] * row[None, :]

    # Modified Gram-Schmidt, in which the last n columns record what has been done to the rest.
    rows = while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, orthogonalise(*c)), (jnp.int32(0), stacked))[1]
    return rows[:n, -n:] / root, rows[n, -n:] / root


def _needs_library(operations: int) -> bool:
    """On an accelerator each pass of a loop of our own would wait for the host."""
    return operations > MAX_REDUCED or devices.platform() != "cpu"
