"""Problems on manifolds, beside Pymanopt's CG."""

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt

import jaxcg
from benchmarks.measure import show, timed, warm_times
from jaxcg import manifolds

MAXITER = 10_000


def subspace(rng, n, p):
    """The lowest states of a chain with a random potential, in which they have a gap."""
    potential = jnp.asarray(rng.uniform(0, 1, (n, 1)) - 3 * (np.arange(n) % (n // p) == 0)[:, None])

    def energy(x):
        return jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(potential * x**2)

    return energy, np.linalg.qr(rng.normal(size=(n, p)))[0], manifolds.Grassmann(), pymanopt.manifolds.Grassmann(n, p)


def joint_diagonalisation(rng, n, p, count=5):
    """Of matrices of rank 2p with common eigenvectors, and some noise."""
    axes = np.linalg.qr(rng.normal(size=(n, 2 * p)))[0]
    factors = axes * rng.uniform(0.2, 1, (count, 1, 2 * p)) + 0.02 * rng.normal(size=(count, n, 2 * p)) / n**0.5
    factors = jnp.asarray(np.concatenate(factors.swapaxes(1, 2)))

    def diagonals(x):
        return -jnp.sum(jnp.sum((factors @ x).reshape(count, -1, p) ** 2, axis=1) ** 2)

    start = np.linalg.qr(axes @ rng.normal(size=(2 * p, p)) + rng.normal(size=(n, p)) / n**0.5)[0]
    return diagonals, start, manifolds.Stiefel(), pymanopt.manifolds.Stiefel(n, p)


def thomson(rng, n):
    def energy(x):
        return 0.5 * jnp.sum((2 - 2 * x.T @ x * (1 - jnp.eye(n))) ** -0.5)

    start = rng.normal(size=(3, n))
    return energy, start / np.linalg.norm(start, axis=0), manifolds.Sphere(axis=0), pymanopt.manifolds.Oblique(3, n)


def covariance(rng, n):
    """The scatter matrix of Student's t with four degrees of freedom."""
    data = (np.eye(n) + rng.normal(size=(n, n)) / (2 * n**0.5)) @ rng.normal(size=(n, 4 * n))
    data = jnp.asarray(data / np.sqrt(rng.chisquare(4, 4 * n) / 4))

    def likelihood(x):
        factor = jnp.linalg.cholesky(x)
        distances = jnp.sum(jax.scipy.linalg.solve_triangular(factor, data, lower=True) ** 2, axis=0)
        return jnp.sum(jnp.log(jnp.diag(factor))) + (n + 4) / 2 * jnp.mean(jnp.log1p(distances / 4))

    return likelihood, np.eye(n), manifolds.PositiveDefinite(), pymanopt.manifolds.SymmetricPositiveDefinite(n)


CASES = [
    (subspace, 30, 3),
    (joint_diagonalisation, 12, 4),
    (thomson, 20),
    (covariance, 5),
    (subspace, 10_000, 10),
    (joint_diagonalisation, 10_000, 10),
    (thomson, 300),
    (covariance, 316),
]


def _pymanopt(space, fun, gtol):
    value, gradient, counts = jax.jit(fun), jax.jit(jax.grad(fun)), [0, 0]

    @pymanopt.function.numpy(space)
    def cost(x):
        counts[0] += 1
        return float(value(x))

    @pymanopt.function.numpy(space)
    def euclidean_gradient(x):
        counts[1] += 1
        return np.array(gradient(x))

    problem = pymanopt.Problem(space, cost, euclidean_gradient=euclidean_gradient)
    limits = {"max_iterations": MAXITER, "min_step_size": 0, "max_cost_evaluations": np.inf}

    def solve(x0):
        counts[:] = 0, 0
        optimizer = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=gtol, verbosity=0, **limits)
        return optimizer.run(problem, initial_point=x0).point, *counts

    return solve


def _race(make, *sizes):
    fun, x0, manifold, space = make(np.random.default_rng(0), *sizes)
    jitted, gradient = jax.jit(fun), jax.jit(jax.grad(fun))

    def norm(x):
        return space.norm(np.asarray(x), space.euclidean_to_riemannian_gradient(np.asarray(x), np.array(gradient(x))))

    gtol = 1e-5 * norm(x0)  # Pymanopt's search compares values alone, which seldom gets it much further
    peer = _pymanopt(space, fun, gtol)

    def ours():
        result = jaxcg.minimize(jitted, x0, manifold=manifold, gtol=gtol, maxiter=MAXITER)
        return result.x, result.nfev, result.njev

    calls = ours, lambda: peer(x0)
    (first, mine), (_, theirs) = map(timed, calls)
    warm = warm_times(*calls)
    costs = [int(nfev + 2 * njev) if norm(x) <= gtol else "F" for x, nfev, njev in (mine, theirs)]
    figures = f"{warm[0] * 1e3:.3g}", f"{warm[1] / warm[0]:.1f}", f"{first:.1f}"
    return [make.__name__.replace("_", " "), x0.size, *costs, *figures]


def curved(out):
    """Four problems on manifolds, small and large, beside Pymanopt's CG."""
    header = ["problem", "unknowns", "evaluations", "Pymanopt's", "warm, ms", "times as fast", "first call, s"]
    show("curved", [header, *(_race(*case) for case in CASES)], out)
