import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, rosenbrock
from numpy.testing import assert_allclose

import jaxcg

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 3))
BETAS = [None, "MMSSS2", "HSNHMR", jaxcg.rules.get("NDCG", mu=0.1), lambda s: s.gy / s.pp]


def wavy(x, weight, centre):
    return weight * jnp.sum((x - centre) ** 2 * np.arange(1, 4)) + jnp.sum(jnp.cos(x))


@pytest.mark.parametrize(("chunk", "wrap"), [(None, lambda f: f), (1, jax.jit), (8, jax.jit), (999, jax.jit)])
@pytest.mark.slow
@pytest.mark.grid
def test_each_lane_is_what_minimize_gives(chunk, wrap):
    runs = wrap(lambda x: jaxcg.sweep(wavy, x, (0.7,), BETAS, (STARTS[::-1],), chunk=chunk))(STARTS)
    assert runs.x.shape == (5, 37, 3) and runs.success.all()
    for m, beta in enumerate(BETAS):
        for k in 0, 9, 36:
            alone = jaxcg.minimize(wavy, STARTS[k], (0.7, STARTS[-1 - k]), beta=beta)
            assert_allclose(runs.x[m, k], alone.x, atol=1e-9)
            assert runs.nit[m, k] == alone.nit
            assert beta == "HSNHMR" or (runs.nfev[m, k], runs.njev[m, k]) == (alone.nfev, alone.njev)


@pytest.mark.parametrize("chunk", [None, 2])
@pytest.mark.slow
@pytest.mark.grid
def test_a_bad_lane_spoils_nothing(chunk):
    runs = jaxcg.sweep(rosenbrock, [[np.nan, 0], [-1.2, 1], [1, 1]], chunk=chunk)
    assert runs.success.tolist() == [[False, True, True]] and runs.nfev[0, 0] == 1
    assert runs.best().x.tolist() == [1, 1] and runs.best().success and "2 of 3" in repr(runs)


@pytest.mark.parametrize("chunk", [None, 4])
@pytest.mark.slow
@pytest.mark.grid
def test_pytrees_with_every_option(chunk):
    def fun(p):
        return rosenbrock(p["v"]) + (p["s"] - 4) ** 2, p["s"]

    options = {"has_aux": True, "bounds": (None, 3), "memory": 3, "history": True, "maxiter": 200}
    runs = jaxcg.sweep(fun, {"v": STARTS[:6], "s": STARTS[:6, 0]}, chunk=chunk, **options)
    assert runs.success.all() and (runs.aux == 3).all() and runs.history.fun.shape == (1, 6, 201)
    assert_allclose(runs.x["v"], 1, atol=1e-5)


@pytest.mark.slow
def test_all_rules_take_one_compilation_and_more_starts_none():
    starts = np.tile(STARTS, (30, 1))
    with compilations() as compiled:
        jaxcg.sweep(rosenbrock, starts[:1100], betas=jaxcg.rules.names(), maxiter=2)
        jaxcg.sweep(rosenbrock, starts, betas=jaxcg.rules.names(), maxiter=3)
    assert len(compiled) == 1


@pytest.mark.slow
def test_the_default_among_named_rules_compiles_once():
    jaxcg.sweep(rosenbrock, STARTS, betas=["FR", None], maxiter=2)
    with compilations() as compiled:
        jaxcg.sweep(rosenbrock, STARTS, betas=["FR", None], maxiter=3)
    assert not compiled


@pytest.mark.slow
def test_float32_inside_a_context_reaches_the_threads(float32):
    runs = jaxcg.sweep(rosenbrock, STARTS)
    assert runs.x.dtype == np.float32 and runs.success.all()


@pytest.mark.slow
def test_random_keys_as_batched_args():
    keys = jax.random.split(jax.random.key(0), 9)
    runs = jaxcg.sweep(lambda x, key: (x - jax.random.normal(key)) ** 2, np.zeros(9), batched_args=keys)
    assert_allclose(runs.x[0], jax.vmap(jax.random.normal)(keys), atol=1e-6)


@pytest.mark.parametrize("chunk", [1, 16])
@pytest.mark.slow
@pytest.mark.grid
def test_working_memory_follows_the_chunk(chunk):
    def per_start(count):
        sweep = jax.jit(lambda x: jaxcg.sweep(rosenbrock, x, chunk=chunk, memory=5))
        return (
            sweep.lower(jax.ShapeDtypeStruct((count, 50), float)).compile().memory_analysis().temp_size_in_bytes / count
        )

    assert per_start(20_000) < 2.5 * 50 * 8  # at most a copy of the results, where a state has over 13 vectors


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"betas": []}, "betas"),
        ({"beta": "FR"}, "betas"),
        ({"callback": print}, "callback"),
        ({"starts": 1.0}, "leading axis"),
        ({"batched_args": (np.zeros(5),)}, "batched_args"),
        ({"chunk": 0}, "chunk"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcg.sweep(**{"fun": rosenbrock, "starts": STARTS} | call)
