"""Manifolds of matrices, in the last two axes."""

import dataclasses
from math import nan

import jax
from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.matrices import adjoint, diagonal, hermitian
from jaxcg.manifolds.geometry import Geometry

DEPENDENT = 16  # in roundings: a column with no more than this outside the span of the others has no direction
EIGENVALUE_FLOOR = 1e-3  # over the largest, for a start that was not positive definite: safe to factor in float32
STRETCHED = 16  # a Gram matrix with a larger diagonal costs the columns more than a few roundings of orthogonality


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stiefel(Geometry):
    """Orthonormal columns in the last two axes. Square: unitaries, or rotations, with the start's determinant."""

    _needs = "finite, linearly independent columns"

    def retract(self, x: Array, v: Array) -> Array:
        """The Q of x + v = QR, through the Cholesky factor of its Gram matrix; and again, after a long step."""
        return self._curve(x, v, None)[0]

    def _curve(self, x: Array, v: Array, w: Array | None) -> tuple[Array, Array]:
        def orthonormalised(carry: tuple) -> tuple:
            y, velocity, _ = carry
            gram = xp.overlaps(y, y)
            inverse = adjoint(xp.cholesky(gram)[1])  # of R
            q = xp.matmul(y, inverse)
            velocity = None if velocity is None else _change_of_q(q, xp.matmul(velocity, inverse))
            return q, velocity, xp.max(diagonal(gram)) > STRETCHED

        return xp.while_loop(lambda carry: carry[2], orthonormalised, (x + v, w, xp.bool_(True)))[:2]

    def project(self, x: Array, v: Array) -> Array:
        """v - x sym(x^H v)"""
        return v - xp.matmul(x, hermitian(xp.overlaps(x, v)))

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError(f"{self} needs matrices, but x0 has shape {shape}. For a unit vector use Sphere().")
        if shape[-1] > shape[-2]:
            raise ValueError(f"{self} cannot have more columns than rows, but x0 has shape {shape}. Transpose it.")

    def _start(self, x: Array) -> Array:
        x = x / xp.max(abs(x), axis=-2, keepdims=True).astype(x.dtype)
        q, r = xp.qr(x)
        pivots = diagonal(r)[..., None, :]
        independent = abs(pivots) > DEPENDENT * vectors.finfo(x.dtype).eps * xp.norm(x, axis=-2, keepdims=True)
        return xp.where(independent, xp.where(pivots < 0, -q, q), nan)


def _change_of_q(q: Array, b: Array) -> Array:
    """dQ, where b is d(QR) R⁻¹. In Q^H b = Q^H dQ + dR R⁻¹ the first term is skew, and the second upper triangular."""
    both = hermitian(xp.overlaps(q, b))
    return b - xp.matmul(q, xp.triu(both) + xp.triu(both, 1))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grassmann(Stiefel):
    """Orthonormal columns in the last two axes, for a function that depends only on their span."""

    def project(self, x: Array, v: Array) -> Array:
        """v - x x^H v"""
        return v - xp.matmul(x, xp.overlaps(x, v))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PositiveDefinite(Geometry):
    """Symmetric or Hermitian positive definite matrices in the last two axes, with the affine-invariant metric."""

    _needs = "finite matrices whose symmetric parts are not zero"

    def retract(self, x: Array, v: Array) -> Array:
        """x + v + v x^-1 v / 2"""
        return self._curve(x, v, v)[0]

    def _curve(self, x: Array, v: Array, w: Array) -> tuple[Array, Array]:
        inverse = xp.cholesky(x)[1]
        half = xp.matmul(inverse, v)
        point = hermitian(x + v + xp.matmul(adjoint(half), half) / 2)
        return point, hermitian(w + xp.matmul(adjoint(half), xp.matmul(inverse, w)))

    def project(self, x: Array, v: Array) -> Array:
        """sym(v)"""
        return hermitian(v)

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{self} needs square matrices, but x0 has shape {shape}")

    def _start(self, x: Array) -> Array:
        x = hermitian(x)
        values, axes = xp.eigh(x)
        values = xp.maximum(abs(values), EIGENVALUE_FLOOR * xp.max(abs(values), axis=-1, keepdims=True))
        values = xp.where(values > 0, values, nan).astype(x.dtype)
        mended = hermitian(xp.matmul(axes * values[..., None, :], adjoint(axes)))
        pivots = diagonal(xp.cholesky(x)[0]) ** 2
        definite = xp.all(pivots > DEPENDENT * vectors.finfo(x.dtype).eps * diagonal(x), axis=-1)
        return xp.where(definite[..., None, None], x, mended)

    def _contains(self, x: Array) -> Array:
        diagonal_of_inverse = xp.sum(abs(xp.cholesky(x)[1]) ** 2, axis=-2)
        inflation = diagonal_of_inverse * diagonal(x)
        return xp.all(inflation * (DEPENDENT * vectors.finfo(x.dtype).eps) < 1)

    def _frame(self, x: Array) -> tuple[Array, Array]:
        return xp.cholesky(x)

    def _sizes(self, x: Array) -> Array:
        return xp.full_like(x, x.shape[-1] ** -0.5)  # in its own frame, x is the identity
