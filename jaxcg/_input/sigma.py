"""The uncertainty of residuals, checked, and the whitening that gives each of them a variance of 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._arrays.on_jax.linalg import precise
from jaxcg._base import checks
from jaxcg._base.types import Tree
from jaxcg._input import arguments

ASYMMETRY = 1e-4  # of a correlation: a covariance that was computed in float32 may have nearly so much


class Sigma(NamedTuple):
    """Which of the two a square array is depends on the residuals, so it is kept as both."""

    given: Tree  # of arrays
    inverse_factor: Any  # of a covariance matrix: L⁻¹, where it is LL'. None if it cannot be one.

    @classmethod
    def of(cls, sigma: Any) -> "Sigma":
        given = jax.tree.map(_as_array, arguments.with_arrays(sigma))
        return cls(given, _inverse_factor(given) if _is_square(given) else None)

    def whitened(self, parts: list[Array], residuals: Tree) -> list[Array]:
        """`parts` has an array for each leaf of `residuals`: that leaf, or its Jacobian."""
        sizes = list(map(np.size, jax.tree.leaves(residuals)))
        rows = [part.reshape(size, part.size // max(size, 1)) for part, size in zip(parts, sizes, strict=True)]
        if sum(sizes) > 1 and getattr(self.given, "shape", None) == (sum(sizes),) * 2:
            whole = jnp.vstack([each.astype(jnp.result_type(*(each.dtype.name for each in rows))) for each in rows])
            whole = precise(jnp.matmul, self._checked_factor().astype(whole.dtype), whole)
            rows = list(lax.split(whole, sizes))
        else:
            pairs = zip(rows, self._deviations(residuals), strict=True)
            rows = [each / deviations.reshape(-1, 1).astype(each.dtype) for each, deviations in pairs]
        return [each.reshape(part.shape) for each, part in zip(rows, parts, strict=True)]

    def _checked_factor(self) -> Any:
        if self.inverse_factor is not None:
            return self.inverse_factor
        if not np.isfinite(self.given).all():
            raise ValueError("sigma, as a covariance matrix, must be finite")
        lack = "positive definite" if _is_symmetric(self.given) else "symmetric"
        raise ValueError(f"sigma, as a covariance matrix, must be {lack}")

    def _deviations(self, residuals: Tree) -> list:
        """Those of each leaf, in its shape."""
        shapes = list(map(np.shape, jax.tree.leaves(residuals)))
        sizes = [int(np.prod(shape)) for shape in shapes]
        given = jax.tree.map(_positive, self.given)
        if getattr(given, "shape", None) == (sum(sizes),):
            return [given[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        try:
            spread = jax.tree.leaves(jax.tree.broadcast(given, residuals))
            return [_library(each).broadcast_to(each, shape) for each, shape in zip(spread, shapes, strict=True)]
        except ValueError:
            raise ValueError(
                f"sigma must be a scalar, have the shape of the residuals, {jax.tree.map(np.shape, residuals)}, or be "
                f"their covariance matrix, {(sum(sizes),) * 2}. Its shape is {jax.tree.map(np.shape, given)}."
            ) from None


def _as_array(leaf: Any) -> Any:
    array = leaf if checks.is_traced(leaf) else np.asarray(jax.device_get(leaf))
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"sigma must hold real numbers, not {array.dtype}")
    return array if checks.is_traced(leaf) else array.astype(float)


def _library(array: Any) -> Any:
    return jnp if checks.is_traced(array) else np


def _positive(deviations: Any) -> Any:
    if checks.is_traced(deviations):  # the solve then ends with NOT_FINITE
        return jnp.where(deviations > 0, deviations, jnp.nan)
    for index in np.argwhere(~(deviations > 0))[:1]:
        place = f" at {index.tolist()}" if index.size else ""
        raise ValueError(
            f"sigma must be positive, not 0, negative or NaN, but is {deviations[tuple(index)]:g}{place}. "
            "To leave a residual out, give it a sigma of inf."
        )
    return deviations


def _is_square(given: Tree) -> bool:
    return getattr(given, "ndim", 0) == 2 and given.shape[0] == given.shape[1]


def _is_symmetric(matrix: np.ndarray) -> bool:
    roots = np.sqrt(abs(np.diag(matrix)))
    return bool(np.all(abs(matrix - matrix.T) <= ASYMMETRY * np.outer(roots, roots)))


def _inverse_factor(matrix: Any) -> Any:
    if checks.is_traced(matrix):
        lower = jnp.linalg.cholesky(matrix)
        return lax.linalg.triangular_solve(lower, jnp.eye(len(lower), dtype=lower.dtype), left_side=True, lower=True)
    try:
        is_sound = np.isfinite(matrix).all() and _is_symmetric(matrix)
        return np.linalg.inv(np.linalg.cholesky(matrix).T).T if is_sound else None  # LU leaves an upper triangle be
    except np.linalg.LinAlgError:
        return None
