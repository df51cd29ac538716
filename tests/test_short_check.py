"""A problem that shows no bad conditioning gets a short check, and loses nothing by it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import spd

import jaxcg

both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def logistic(w, features, signs):
    return jnp.sum(jnp.logaddexp(0, -signs * (features @ w))) + w @ w / 2


def membrane(u, load):
    u = u.reshape(load.shape)
    return jnp.sum((u - jnp.roll(u, 1, 0)) ** 2 + (u - jnp.roll(u, 1, 1)) ** 2 + 0.02 * u**2 + u**4 - load * u)


def problem(name):
    rng = np.random.default_rng(0)
    if name == "membrane":
        return membrane, np.zeros(2500), (rng.normal(size=(50, 50)) / 10,)
    features = rng.normal(size=(1500, 200)) + rng.normal(size=(1500, 5)) @ rng.normal(size=(5, 200))
    return logistic, np.zeros(200), (features, np.sign(features[:, 0] + rng.logistic(size=1500)))


@both_precisions
@pytest.mark.parametrize("name", ["membrane", "logistic"])
def test_it_stops_soon_after_the_answer(name, x64):
    """The first gets L-BFGS, and the second BFGS, for which probing every direction would cost 200."""
    (fun, x0, args), share = problem(name), 1e-12 if x64 else 1e-6
    least = jaxcg.minimize(fun, x0, args, beta="HZ+", gtol=1e-8).fun
    with jax.enable_x64(x64):
        result = jax.device_get(jaxcg.minimize(fun, x0, args, history=True))
    needed = result.history.njev[np.argmax(result.history.fun <= result.fun + share * abs(result.fun))]
    assert result.success and fun(result.x.astype(float), *args) - least <= share * abs(least)
    assert result.njev <= (1.35 if x64 else 1.8) * needed


@both_precisions
@pytest.mark.parametrize("rows", [30, 150])
def test_it_leaves_a_saddle_that_a_symmetry_hides(rows, x64):
    def misfit(factors, matrix):
        return jnp.sum((factors[0] @ factors[1].T - matrix) ** 2)

    for rng in map(np.random.default_rng, [*range(8), 43]):
        matrix = rng.normal(size=(rows, 2)) * [2, 0.5] @ rng.normal(size=(2, rows)) + rng.normal(size=(rows, rows))
        with jax.enable_x64(x64):
            result = jaxcg.minimize(misfit, np.full((2, rows, 2), 0.5), (matrix,), jit=False)
        assert result.success and float(result.fun) == pytest.approx(
            np.sum(np.linalg.svd(matrix)[1][2:] ** 2), rel=1e-5
        )


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bad_conditioning_gets_every_direction_probed(jit):
    a, least = spd(80, 1e9)
    result = jaxcg.minimize(lambda x: 1 + (x - least) @ a @ (x - least), np.zeros(80), jit=jit)
    assert result.success and result.fun < 1 + 1e-9
