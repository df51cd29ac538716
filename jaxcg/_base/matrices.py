"""Matrices in the last two axes. On the CPU small ones avoid library calls, which keep a solve from being native."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.sums import MAX_REDUCED, on_one_cpu

MOST_SLABS = 40
SLAB_SHAPE = 20  # the least rows for each column in one


def times(a: Array, b: Array) -> Array:
    if a.size * b.shape[-1] <= MAX_REDUCED:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    return jnp.matmul(a, b, precision="highest")  # a GPU would otherwise drop digits


def overlaps(a: Array, b: Array) -> Array:
    """a^H b. Between tall, thin matrices it is twice as fast in slabs."""
    slabs = math.gcd(a.shape[-2], MOST_SLABS)
    if a.shape[-2] < slabs * SLAB_SHAPE * a.shape[-1] or not on_one_cpu():
        return times(adjoint(a), b)
    a, b = (each.reshape(*each.shape[:-2], slabs, -1, each.shape[-1]) for each in (a, b))
    return jnp.sum(times(adjoint(a), b), axis=-3)


def adjoint(a: Array) -> Array:
    return a.mT.conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def diagonal(a: Array) -> Array:
    return jnp.sum(a * _identity_like(a), axis=-2).real


def congruent(a: Array, v: Array) -> Array:
    """a v a^H, for a Hermitian v."""
    return hermitian(times(times(a, v), adjoint(a)))


def factors(a: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of a = L L^H, and its inverse. They are not finite unless a is positive definite."""
    n, identity = a.shape[-1], _identity_like(a)
    # On an accelerator each pass of the loop below would wait for the host.
    if math.prod(a.shape) * n > MAX_REDUCED or jax.default_backend() != "cpu":
        lower = jnp.linalg.cholesky(a)
        return lower, lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)

    def eliminate(k: Array, rows: Array) -> Array:
        row = lax.dynamic_slice_in_dim(rows, k, 1, axis=-2)
        row = row * lax.rsqrt(lax.dynamic_slice_in_dim(row, k, 1, axis=-1).real).astype(a.dtype)
        place = lax.broadcasted_iota("int32", rows.shape, rows.ndim - 2)
        return jnp.where(place == k, row, jnp.where(place > k, rows - adjoint(row[..., :n]) * row, rows))

    # Gauss's elimination, with each pivot row scaled, takes [a, I] to [L^H, L^-1].
    start = jnp.int32(0), jnp.concatenate([a, identity], axis=-1)
    rows = vectors.while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, eliminate(*c)), start)[1]
    return jnp.tril(adjoint(rows[..., :n])), rows[..., n:]


def norms(rows: Array) -> Array:
    """Of each row, even if its square is beyond the floats."""
    largest = jnp.max(abs(rows), axis=1)
    scaled = rows * jnp.where(largest > 0, 1 / largest, 1)[:, None]
    return largest * jnp.sqrt(jnp.sum(scaled * scaled, axis=1))


def damped_least_squares(columns: Array, r: Array, damping: Array | float) -> tuple[Array, Array]:
    """Rows B with B'B = (J'J + damping)⁻¹, and the d that minimises |Jd + r|² + damping |d|². `columns` is J'.

    Both come from the QR factors of [J, r; root I, 0], since J'J would square the condition number.
    """
    (n, m), root = columns.shape, jnp.sqrt(damping).astype(columns.dtype)
    stacked = jnp.hstack([jnp.vstack([columns, r[None]]), root * jnp.eye(n + 1, n, dtype=columns.dtype)])
    if stacked.size > MAX_REDUCED or jax.default_backend() != "cpu":
        upper = jnp.linalg.qr(stacked.T, mode="r")
        right = jnp.hstack([_identity_like(upper[:n, :n]), -upper[:n, n:]])
        solved = lax.linalg.triangular_solve(upper[:n, :n], right, left_side=True)
        return solved[:, :n].T, solved[:, n]

    def orthogonalise(k: Array, rows: Array) -> Array:
        row, place = lax.dynamic_index_in_dim(rows, k, keepdims=False), jnp.arange(n + 1, dtype="int32")
        shares = vectors.matvec(rows, row)
        square = lax.dynamic_index_in_dim(shares, k, keepdims=False)
        factors = jnp.where(place == k, lax.rsqrt(square), 1)
        return factors[:, None] * rows - jnp.where(place > k, shares / square, 0)[:, None] * row[None, :]

    # Modified Gram-Schmidt, in which the last n columns record what has been done to the rest.
    rows = vectors.while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, orthogonalise(*c)), (jnp.int32(0), stacked))[1]
    return rows[:n, m:] / root, rows[n, m:] / root


def _identity_like(a: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
