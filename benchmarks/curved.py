"""Problems on manifolds, beside Pymanopt's CG."""

import jax
import numpy as np
import pymanopt

import jaxcg
from benchmarks.measure import show, timed, warm_times
from jaxcg.problems.riemannian import covariance, joint_diagonalisation, subspace, thomson

MAXITER = 10_000


SPACES = {
    subspace: pymanopt.manifolds.Grassmann,
    joint_diagonalisation: pymanopt.manifolds.Stiefel,
    thomson: lambda n: pymanopt.manifolds.Oblique(3, n),
    covariance: pymanopt.manifolds.SymmetricPositiveDefinite,
}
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
    (fun, x0, manifold), space = make(np.random.default_rng(0), *sizes), SPACES[make](*sizes)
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
