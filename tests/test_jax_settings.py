"""JAX's debugging and strictness settings, and its versions."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import bowl, python, rosenbrock
from numpy.testing import assert_allclose

import jaxcg

X0 = np.array([-1.2, 1.0])


def every_front_end(x0, starts, folder):
    for options in {}, {"callback": len}, {"history": True}, {"bounds": (0, None)}, {"beta": lambda s: s.gy / s.pp}:
        assert all(jaxcg.minimize(rosenbrock, x0, jit=jit, **options).success for jit in (False, True))
    init, step, result = jaxcg.solver(rosenbrock, history=True)
    jaxcg.save_state(folder / "state", init(x0))
    assert result(step(jaxcg.load_state(folder / "state", init(x0)), 500)).success
    for chunk in 1, 2:
        assert (
            jaxcg.sweep(rosenbrock, starts, betas=[None, "FR"], chunk=chunk, history=True, maxiter=500).best().success
        )
    assert scipy.optimize.minimize(scipy.optimize.rosen, X0, method=jaxcg.scipy_method).success


@pytest.mark.slow
def test_debug_nans_is_silent_on_healthy_solves(tmp_path):
    with jax.debug_nans(True):
        every_front_end(X0, np.array([X0, -X0]), tmp_path)
        init, step, _ = jaxcg.solver(rosenbrock, history=True)
        assert jax.jit(step)(jax.jit(init)(X0)).nit == 1
        assert jaxcg.minimize(lambda x: x - jnp.log(x) / 100, 5.0).success  # trials leave the domain
        for opt, eager in (jaxcg.cg(), 0), (jaxcg.cg(memory=2), 0), (jaxcg.cg(0.1), 1):
            x, state = jnp.zeros(2), opt.init(X0)
            for update in [jax.jit(opt.update, static_argnames="value_fn")] * 5 + [opt.update] * eager:
                value, grad = jax.value_and_grad(bowl)(x)
                updates, state = update(grad, state, x, value=value, grad=grad, value_fn=bowl)
                x = optax.apply_updates(x, updates)


@pytest.mark.slow
def test_debug_infs_is_silent_on_healthy_solves_and_blames_the_users_operation(tmp_path):
    with jax.debug_infs(True):
        every_front_end(X0, np.array([X0, -X0]), tmp_path)
        init, step, _ = jaxcg.solver(rosenbrock)
        assert not jax.jit(step)(jax.jit(step)(jax.jit(init)(X0)), 500).running
        assert jaxcg.cg().init(X0).count == 0
        with pytest.raises(FloatingPointError, match="log"):
            jaxcg.minimize(faulty, np.zeros(2))


def faulty(x):
    return jnp.sum(jnp.log(x))


@pytest.mark.parametrize(
    "solve",
    [
        lambda: jaxcg.minimize(faulty, X0),
        lambda: jaxcg.minimize(faulty, X0, jit=True),
        lambda: jaxcg.solver(faulty).init(X0),
        lambda: jaxcg.sweep(faulty, np.array([X0, X0])),
        lambda: jax.jit(lambda x: jaxcg.minimize(faulty, x))(X0),
    ],
)
@pytest.mark.grid
def test_debug_nans_blames_the_users_own_operation(solve):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log") as raised:
        solve()
    assert "faulty" in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
@pytest.mark.grid
def test_every_front_end_runs_under_strict_promotion(x64, tmp_path):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        every_front_end(X0, np.array([X0, -X0]), tmp_path)
        assert jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(50), bounds=(0, 2), max_step=1, ftol=0).success


@pytest.mark.slow
def test_the_transfer_guard(tmp_path):
    x0, starts = jnp.asarray(X0), jnp.array([X0, -X0])
    with jax.transfer_guard("disallow"):
        every_front_end(x0, starts, tmp_path)
        assert jaxcg.minimize(lambda x: jnp.sum((x - X0) ** 2), x0).success


@pytest.mark.parametrize("partitionable", [False, True])
@pytest.mark.slow
@pytest.mark.grid
def test_threads_see_the_callers_settings(partitionable):
    def fun(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (3,))) ** 2)

    with jax.threefry_partitionable(partitionable):
        target = jax.random.normal(jax.random.key(0), (3,))
        for wrap in lambda f: f, jax.jit:
            assert_allclose(jaxcg.sweep(wrap(fun), np.zeros((100, 3))).x[0], np.tile(target, (100, 1)))
        run = jaxcg.compare(["FR"], {"drawn": (fun, np.zeros(3))}, maxiter=0).runs[0]
        assert run.fun == pytest.approx(float(target @ target))


def test_an_old_jax_is_refused_at_import():
    program = "import jax; jax.__version__ = '0.7.1.dev3'\ntry: import jaxcg\nexcept ImportError as error: print(error)"
    message = python("-c", program)
    assert "JAX 0.7.2 or later, but found 0.7.1" in message and "jax[cuda12]" in message


@pytest.mark.parametrize("version", ["internals.VERSION", "(0, 99)"])
@pytest.mark.slow
@pytest.mark.grid
def test_what_serves_only_speed_may_be_missing(version):
    program = f"""
import sys, jax, numpy as np
sys.modules["jax.experimental.xla_metadata"] = None
import jaxcg
from jaxcg._base import internals
assert internals.metadata_setter() is None
internals.VERSION = {version}
fun = jax.jit(lambda x: (x - 2) ** 4 + (x - 2) ** 2)
assert abs(jaxcg.minimize(fun, 0.0).x - 2) < 1e-3 and abs(jaxcg.sweep(fun, [0.0, 5.0]).x - 2).max() < 1e-3
"""
    python("-c", program)


@pytest.mark.slow
def test_a_second_process_finds_its_solves_in_the_persistent_cache(tmp_path):
    program = f"""
import jax, jax.numpy as jnp, numpy as np, jaxcg
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
data = np.random.default_rng().normal(size=2)
fun = lambda x: jnp.sum(jnp.cosh(x - data))
for jit in False, True:
    assert jaxcg.minimize(fun, np.zeros(2), jit=jit).success
    assert jaxcg.minimize(fun, np.zeros(2), beta="AO", gtol=1e-3, jit=jit).success
assert jaxcg.sweep(fun, np.ones((5, 2))).success.all()
"""

    def stored_after_a_run():
        python("-c", program)
        return sorted(path.name for path in tmp_path.glob("*-cache"))

    first = stored_after_a_run()
    assert sum("jaxcg" in name for name in first) >= 5 and stored_after_a_run() == first
