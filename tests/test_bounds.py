import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import SEARCHES, bowl, rosenbrock
from numpy.testing import assert_allclose

import jaxcg

rng = np.random.default_rng(0)
A, B = rng.normal(size=(60, 30)), rng.normal(size=60)


def least_squares(x):
    return jnp.sum((A @ x - B) ** 2)


@pytest.mark.parametrize(
    "options",
    [{"line_search": search} for search in SEARCHES]
    + [{"memory": 5}, {"precondition": lambda v: np.linalg.inv(A.T @ A) @ v}],
)
@pytest.mark.slow
@pytest.mark.grid
def test_every_rule_agrees_with_nnls(options):
    runs = jaxcg.sweep(least_squares, np.ones((1, 30)), betas=jaxcg.rules.names(), bounds=(0, None), **options)
    assert runs.success.all()
    assert abs(runs.x[:, 0] - scipy.optimize.nnls(A, B)[0][None]).max() < 1e-6


@pytest.mark.parametrize("memory", [0, 5])
def test_thousands_of_active_bounds(memory):
    target = 3 * np.sin(np.arange(10_000) / 7)

    def fun(x):
        return jnp.sum((x - target) ** 2) + 5 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x**4) / 10

    options = {"gtol": 1e-7, "ftol": 0}
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(fun)),
        0 * target,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1, 1)] * 10_000,
        options=options,
    )
    result = jaxcg.minimize(fun, 0 * target, bounds=(-1, 1), memory=memory)
    assert result.success and np.sum(abs(result.x) == 1) > 5000 and result.nit < 100
    assert_allclose(result.x, peer.x, atol=1e-5)


def test_nothing_is_evaluated_outside_and_the_start_moves_in():
    seen, lower, upper = [], np.array([-0.5, 0.1, 0.2]), np.array([0.5, 2, 0.2])

    def spy(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    result = jax.block_until_ready(jaxcg.minimize(spy, [-3, 9, 0], bounds=(lower, upper)))
    assert result.success and seen[0].tolist() == [-0.5, 2, 0.2] and len(seen) == result.nfev
    assert all((lower <= x).all() and (x <= upper).all() for x in seen)
    assert_allclose(
        result.grad_norm, np.linalg.norm(result.x - np.clip(result.x - result.jac, lower, upper)), atol=1e-14
    )
    assert abs(result.jac).max() > 1


def test_bounds_follow_the_structure_of_a_pytree():
    def fun(x):
        return bowl(x["v"]) + (x["s"] - 5) ** 2

    x0 = {"v": np.zeros(2), "s": 0.0}
    x = jaxcg.minimize(fun, x0, bounds=({"v": [None, -1], "s": None}, 3)).x
    assert_allclose([*x["v"], x["s"]], [1, -1, 3], atol=1e-6)
    with pytest.raises(ValueError, match="structure"):
        jaxcg.minimize(fun, x0, bounds=({"w": 0}, None))


def test_a_linear_function_ends_in_a_corner_in_float32(float32):
    result = jaxcg.minimize(lambda x: x[0] - 1e-3 * x[1], [0.5, 0.5], bounds=([0, 0], [1, 1e4]))
    assert result.success and result.x.tolist() == [0, 1e4]
