"""Problems on manifolds. Each takes a random generator and its sizes, and gives a function, a start and a manifold."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.manifolds import Grassmann, PositiveDefinite, Sphere, Stiefel

Case = tuple[Callable[[Array], Array], np.ndarray, Any]


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.qr(matrix)[0]


def _symmetric(rng: Any, n: int) -> np.ndarray:
    """With the eigenvalues 1/n, 2/n, ..., 1."""
    axes = _orthonormal(rng.normal(size=(n, n)))
    return axes @ np.diag(np.arange(1, n + 1) / n) @ axes.T


def rayleigh(rng: Any, n: int) -> Case:
    """The Rayleigh quotient, whose minimum is the least eigenvalue, 1/n."""
    matrix, start = _symmetric(rng, n), rng.normal(size=n)
    return lambda x: x @ (matrix @ x), start / np.linalg.norm(start), Sphere()


def stability(rng: Any, n: int) -> Case:
    """Motzkin and Straus's quartic for a random graph. A minimum is 1 over the size of an independent set."""
    edges, start = np.triu(rng.uniform(size=(n, n)) < 1 / 4, 1), rng.normal(size=n)
    matrix = np.eye(n) + edges + edges.T
    return lambda x: x**2 @ (matrix @ x**2), start / np.linalg.norm(start), Sphere()


def brockett(rng: Any, n: int, p: int) -> Case:
    """Brockett's trace of x'AxN with N = diag(1, ..., p), which is least at the first p eigenvectors of A."""
    matrix, weights = _symmetric(rng, n), np.arange(1.0, p + 1)[None]
    return lambda x: jnp.sum(x * (matrix @ x) * weights), _orthonormal(rng.normal(size=(n, p))), Stiefel()


def procrustes(rng: Any, n: int, p: int) -> Case:
    """The orthonormal columns for which Ax is nearest to B. There are some that fit exactly."""
    matrix = _symmetric(rng, n) + np.eye(n) / 2
    target = matrix @ _orthonormal(rng.normal(size=(n, p)))
    return lambda x: jnp.sum((matrix @ x - target) ** 2), _orthonormal(rng.normal(size=(n, p))), Stiefel()


def subspace(rng: Any, n: int, p: int) -> Case:
    """The lowest states of a chain with a random potential, in which they have a gap."""
    potential = rng.uniform(0, 1, (n, 1)) - 3 * (np.arange(n) % (n // p) == 0)[:, None]

    def energy(x: Array) -> Array:
        return jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(potential * x**2)

    return energy, _orthonormal(rng.normal(size=(n, p))), Grassmann()


def joint_diagonalisation(rng: Any, n: int, p: int, count: int = 5) -> Case:
    """Of matrices of rank 2p with common eigenvectors, and some noise."""
    axes = _orthonormal(rng.normal(size=(n, 2 * p)))
    factors = axes * rng.uniform(0.2, 1, (count, 1, 2 * p)) + 0.02 * rng.normal(size=(count, n, 2 * p)) / n**0.5
    factors = np.concatenate(factors.swapaxes(1, 2))

    def diagonals(x: Array) -> Array:
        return -jnp.sum(jnp.sum((factors @ x).reshape(count, -1, p) ** 2, axis=1) ** 2)

    return diagonals, _orthonormal(axes @ rng.normal(size=(2 * p, p)) + rng.normal(size=(n, p)) / n**0.5), Stiefel()


def thomson(rng: Any, n: int) -> Case:
    """The energy of n charges on a sphere, plus a constant."""

    def energy(x: Array) -> Array:
        return 0.5 * jnp.sum((2 - 2 * x.T @ x * (1 - jnp.eye(n))) ** -0.5)

    start = rng.normal(size=(3, n))
    return energy, start / np.linalg.norm(start, axis=0), Sphere(axis=0)


def covariance(rng: Any, n: int) -> Case:
    """The scatter matrix of Student's t with four degrees of freedom."""
    data = (np.eye(n) + rng.normal(size=(n, n)) / (2 * n**0.5)) @ rng.normal(size=(n, 4 * n))
    data = data / np.sqrt(rng.chisquare(4, 4 * n) / 4)

    def likelihood(x: Array) -> Array:
        factor = jnp.linalg.cholesky(x)
        distances = jnp.sum(jax.scipy.linalg.solve_triangular(factor, data, lower=True) ** 2, axis=0)
        return jnp.sum(jnp.log(jnp.diag(factor))) + (n + 4) / 2 * jnp.mean(jnp.log1p(distances / 4))

    return likelihood, np.eye(n), PositiveDefinite()


CASES: list[tuple] = [
    (rayleigh, 100), (rayleigh, 500),
    (stability, 20), (stability, 100),
    (brockett, 20, 5), (brockett, 100, 5),
    (procrustes, 20, 5), (procrustes, 100, 10),
    (subspace, 30, 3), (subspace, 1000, 5),
    (joint_diagonalisation, 12, 4), (joint_diagonalisation, 200, 5),
    (thomson, 20), (thomson, 50),
    (covariance, 5), (covariance, 30),
]  # fmt: skip
