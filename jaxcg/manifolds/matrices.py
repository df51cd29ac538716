"""Manifolds of matrices, in the last two axes. None retracts by the SVD, whose derivative is NaN at step 0."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.matrices import adjoint, diagonal, factors, hermitian, overlaps, times
from jaxcg.manifolds.geometry import Geometry

DEPENDENT = 16  # in roundings: a column with no more than this outside the span of the others has no direction
LEAST_EIGENVALUE = 1e-3  # over the largest, for a start that was not positive definite: safe to factor in float32
STRETCHED = 16  # a Gram matrix with a larger diagonal costs the columns more than a few roundings of orthogonality


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stiefel(Geometry):
    """Orthonormal columns in the last two axes. Square: unitaries, or rotations, with the start's determinant."""

    _needs = "finite, linearly independent columns"

    def retract(self, x: Array, v: Array) -> Array:
        """The Q of x + v = QR, through the Cholesky factor of its Gram matrix; and again, after a long step."""

        def orthonormalised(carry: tuple) -> tuple[Array, Array]:
            gram = overlaps(carry[0], carry[0])
            return times(carry[0], adjoint(factors(gram)[1])), jnp.max(diagonal(gram)) > STRETCHED

        return vectors.while_loop(lambda carry: carry[1], orthonormalised, (x + v, jnp.bool_(True)))[0]

    def project(self, x: Array, v: Array) -> Array:
        """v - x sym(x^H v)"""
        return v - times(x, hermitian(overlaps(x, v)))

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError(f"{self} needs matrices, but x0 has shape {shape}. For a unit vector use Sphere().")
        if shape[-1] > shape[-2]:
            raise ValueError(f"{self} cannot have more columns than rows, but x0 has shape {shape}. Transpose it.")

    def _start(self, x: Array) -> Array:
        x = x / jnp.max(abs(x), axis=-2, keepdims=True).astype(x.dtype)
        q, r = jnp.linalg.qr(x)
        pivots = diagonal(r)[..., None, :]
        independent = abs(pivots) > DEPENDENT * jnp.finfo(x.dtype).eps * jnp.linalg.norm(x, axis=-2, keepdims=True)
        return jnp.where(independent, jnp.where(pivots < 0, -q, q), jnp.nan)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grassmann(Stiefel):
    """Orthonormal columns in the last two axes, for a function that depends only on their span."""

    def project(self, x: Array, v: Array) -> Array:
        """v - x x^H v"""
        return v - times(x, overlaps(x, v))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PositiveDefinite(Geometry):
    """Symmetric or Hermitian positive definite matrices in the last two axes, with the affine-invariant metric."""

    _needs = "finite matrices whose symmetric parts are not zero"

    def retract(self, x: Array, v: Array) -> Array:
        """x + v + v x^-1 v / 2"""
        half = times(factors(x)[1], v)
        return hermitian(x + v + times(adjoint(half), half) / 2)

    def project(self, x: Array, v: Array) -> Array:
        """sym(v)"""
        return hermitian(v)

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{self} needs square matrices, but x0 has shape {shape}")

    def _start(self, x: Array) -> Array:
        x = hermitian(x)
        values, axes = jnp.linalg.eigh(x)
        values = jnp.maximum(abs(values), LEAST_EIGENVALUE * jnp.max(abs(values), axis=-1, keepdims=True))
        values = jnp.where(values > 0, values, jnp.nan).astype(x.dtype)
        mended = hermitian(times(axes * values[..., None, :], adjoint(axes)))
        definite = jnp.all(diagonal(factors(x)[0]) ** 2 > DEPENDENT * jnp.finfo(x.dtype).eps * diagonal(x), axis=-1)
        return jnp.where(definite[..., None, None], x, mended)

    def _contains(self, x: Array) -> Array:
        inflation = jnp.sum(abs(factors(x)[1]) ** 2, axis=-2) * diagonal(x)  # the diagonals of x^-1 and x, multiplied
        return jnp.all(inflation * (DEPENDENT * jnp.finfo(x.dtype).eps) < 1)

    def _frame(self, x: Array) -> tuple[Array, Array]:
        return factors(x)

    def _sizes(self, x: Array) -> Array:
        return jnp.full_like(x, x.shape[-1] ** -0.5)  # in its own frame, x is the identity
