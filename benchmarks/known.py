"""One problem for each part of the interface, with an answer from a closed form or from SciPy, in float64.

Each function gives a call to jaxcg and the right answer. The call takes `jit`, and returns `success` and its answer.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxcg


def _table(rows, columns, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, columns))


def _solving(fun, x0, *args, **options):
    def solve(jit):
        result = jaxcg.minimize(fun, x0, args, jit=jit, **options)
        return result.success, result.x

    return solve


def rosenbrock():
    return _solving(jaxcg.problems.get("ext_rosenbrock").fun, np.array([-1.2, 1])), np.ones(2)


def named_rule():
    problem = jaxcg.problems.get("ext_rosenbrock")
    return _solving(problem.fun, problem.start(1000), beta="MMSSS2"), np.ones(1000)


def product_of_matrices():
    """A ridge regression with many outputs. An accelerator rounds such a product in float32."""
    a, b = _table(2000, 200) * np.geomspace(1, 0.1, 200), _table(2000, 32, 1)
    right = np.linalg.solve(a.T @ a + np.eye(200), a.T @ b)
    return _solving(lambda w, a, b: jnp.sum((a @ w - b) ** 2) + jnp.sum(w**2), np.zeros((200, 32)), a, b), right


def whole_matrix():
    """A badly conditioned linear system."""
    a, right = _table(1200, 600) * np.geomspace(1, 0.01, 600), _table(600, 1, 1)[:, 0]
    return _solving(lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.zeros(600), a, a @ right, memory="full"), right


def bounds():
    a, b = _table(600, 300), _table(600, 1, 1)[:, 0]
    solve = _solving(lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.ones(300), a, b, bounds=(0, np.inf))
    return solve, scipy.optimize.nnls(a, b)[0]


def constraints():
    """The nearest point in a plane, by Newton's method."""
    a, point = _table(5, 40), _table(40, 1, 1)[:, 0]
    plane = jaxcg.Constraint(lambda x: a @ x, 1, 1)
    right = point - np.linalg.lstsq(a, a @ point - 1)[0]
    return _solving(lambda x: jnp.sum((x - point) ** 2), np.zeros(40), constraints=plane), right


def many_constraints():
    """The nearest points in 200 discs, by Newton's method with large matrices."""
    points = _table(200, 2)
    discs = jaxcg.Constraint(lambda x: jnp.sum(x**2, axis=1), upper=1)
    right = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    return _solving(lambda x: jnp.sum((x - points) ** 2), np.ones((200, 2)), constraints=discs), right


def one_constraint():
    """The nearest point in a ball, with too many unknowns for Newton's method."""
    point = _table(5000, 1)[:, 0]
    ball = jaxcg.Constraint(lambda x: jnp.sum(x**2), upper=1)
    return _solving(lambda x: jnp.sum((x - point) ** 2), np.ones(5000), constraints=ball), point / np.linalg.norm(point)


def manifold():
    """The projection onto the three leading eigenvectors."""
    a = np.cov(_table(60, 200) * np.geomspace(3, 0.3, 60)[:, None])
    leading = np.linalg.eigh(a)[1][:, -3:]

    def solve(jit):
        subspaces = jaxcg.manifolds.Grassmann()
        result = jaxcg.minimize(lambda q: -jnp.sum(q * (a @ q)), _table(60, 3, 1), manifold=subspaces, jit=jit)
        basis = np.asarray(result.x, float)
        return result.success, basis @ basis.T

    return solve, leading @ leading.T


def fits_with_errors():
    """A sweep of 100 decays: their parameters and standard errors."""
    t = np.linspace(0, 4, 30)
    data = 5 * np.exp(-t) + 0.1 * _table(100, 30)
    peers = [scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, (4, 2), xtol=1e-14) for y in data]

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) - y

    def solve(_):
        runs = jaxcg.sweep(residuals, np.tile([4.0, 2], (100, 1)), batched_args=data, residuals=True, covariance=True)
        return np.all(runs.success), np.hstack([runs.x[0], runs.stderr[0]])

    return solve, np.array([[*p, *np.sqrt(np.diag(covariance))] for p, covariance in peers])


def derivative():
    """Of the solution of a linear system, by its right-hand side."""
    a = scipy.linalg.toeplitz(0.5 ** np.arange(20))

    @jax.jit
    def solve():
        def total(b):
            result = jaxcg.minimize(lambda x: x @ a @ x / 2 - b @ x, jnp.zeros(20))
            return jnp.sum(result.x), result.success

        return jax.grad(total, has_aux=True)(jnp.arange(20.0))[::-1]

    return lambda _: solve(), np.linalg.solve(a, np.ones(20))


KNOWN = [
    rosenbrock,
    named_rule,
    product_of_matrices,
    whole_matrix,
    bounds,
    constraints,
    many_constraints,
    one_constraint,
    manifold,
    fits_with_errors,
    derivative,
]
