"""Matrices in the last two axes."""

from jax import Array

from jaxcg._arrays import xp


def adjoint(a: Array) -> Array:
    return a.mT.conj()


def hermitian(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def diagonal(a: Array) -> Array:
    return xp.sum(a * xp.broadcast_to(xp.eye(a.shape[-1], dtype=a.dtype), a.shape), axis=-2).real


def congruent(a: Array, v: Array) -> Array:
    """a v a^H, for a Hermitian v."""
    return hermitian(xp.matmul(xp.matmul(a, v), adjoint(a)))


def norms(rows: Array) -> Array:
    """Of each row, even if its square is beyond the floats."""
    largest = xp.max(abs(rows), axis=1)
    scaled = rows * xp.where(largest > 0, 1 / largest, 1)[:, None]
    return largest * xp.sqrt(xp.sum(scaled * scaled, axis=1))


def damped_least_squares(columns: Array, r: Array, damping: Array | float) -> tuple[Array, Array]:
    """Rows B with B'B = (J'J + damping)⁻¹, and the d that minimises |Jd + r|² + damping |d|². `columns` is J'.

    Both come from the QR factors of [J, r; root I, 0], since J'J would square the condition number.
    """
    n, root = len(columns), xp.sqrt(damping).astype(columns.dtype)
    stacked = xp.hstack([xp.vstack([columns, r[None]]), root * xp.eye(n + 1, n, dtype=columns.dtype)])
    return xp.least_squares(stacked, root)
