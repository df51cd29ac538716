"""Matrices in the last two axes."""

import jax.numpy as jnp
from jax import Array, lax


def times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")  # a GPU would otherwise drop digits


def adjoint(a: Array) -> Array:
    return a.mT.conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def congruent(a: Array, v: Array) -> Array:
    """a v a^H, for a Hermitian v."""
    return hermitian(times(times(a, v), adjoint(a)))


def lower_inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
