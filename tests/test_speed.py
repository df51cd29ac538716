"""The choices that make the default fast, and that the tuning for XLA changes no result. Nothing here is timed."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MANY, interrupted, linear_cg, quadratic, rosenbrock, spd
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._arrays import vectors
from jaxcg._arrays.on_jax import native
from jaxcg._base import internals
from jaxcg._core.limited_memory import LimitedMemory, Pairs
from jaxcg._core.metric import Move
from jaxcg._input import cost
from jaxcg._runtime.programs import Program


def test_the_stored_steps_give_the_bfgs_matrix():
    a, g = spd(6, 50)
    metric, steps = LimitedMemory(3, lambda x, v: v), np.random.default_rng(1).normal(size=(5, 6))
    pairs = metric.blank(g)
    for s in steps:
        pairs, mg, *_ = metric.apply(pairs, Move(g, s, g, a @ s, jnp.nan, lambda v: v, jnp.bool_(False), 0, 1))
    inverse = np.eye(6) * (s @ a @ s) / (s @ a @ a @ s)
    for s in steps[-3:]:
        turn = np.eye(6) - np.outer(s, a @ s) / (s @ a @ s)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ a @ s)
    assert_allclose(mg, inverse @ g)


@pytest.mark.parametrize("name", ["gen_rosenbrock", "ext_cliff"])
def test_what_the_tests_call_many_unknowns_get_l_bfgs(name):
    state = jax.eval_shape(jaxcg.solver(jaxcg.problems.get(name).fun).init, np.zeros(MANY))
    assert isinstance(state.descent.kept, Pairs)


def test_the_default_keeps_up_with_linear_cg_at_one_gradient_an_iteration():
    a, b = spd(400, 1e4)
    needed = next(k for k, x in enumerate(linear_cg(a, b, 2000), 1) if np.linalg.norm(a @ x - b) < 1e-6)
    result = jaxcg.minimize(quadratic, np.zeros(400), (a, b), gtol=1e-6)
    assert result.success and result.nfev == result.njev < 1.3 * needed  # without conjugate steps it is 1.4


@pytest.mark.slow
def test_memory_follows_the_cost_and_a_saved_state_keeps_its_own(tmp_path):
    x0, data = np.zeros(2000), np.ones((100, 2000)) / 2000
    cheap, costly = jaxcg.solver(rosenbrock), jaxcg.solver(lambda x: rosenbrock(x) + 0 * jnp.sum(jnp.sin(data @ x)))
    state, like = cheap.step(cheap.init(x0), 5), costly.init(x0)
    assert 4 * len(state.descent.kept.inverse) < len(like.descent.kept.inverse)
    jaxcg.save_state(tmp_path / "state", state)
    assert_allclose(costly.step(jaxcg.load_state(tmp_path / "state", like), 3).x, cheap.step(state, 3).x, atol=1e-8)


def test_costs_count_products_and_loops():
    def of(function, *shapes):
        return cost.of(jax.make_jaxpr(function)(*map(np.ones, shapes)))

    assert of(jnp.matmul, (200, 100), (100,)) == pytest.approx(2 * of(jnp.matmul, (100, 100), (100,)), rel=0.01)
    assert of(lambda x: jax.lax.fori_loop(0, 50, lambda _, x: jnp.sin(x), x), (999,)) > 49 * of(jnp.sin, (999,))


@pytest.mark.parametrize("n", [511, 517, 4096, 100_003])
def test_folded_reductions_see_every_entry(n):
    entries = jnp.arange(1.0, n + 1)
    assert vectors.sums(entries, -entries) == [n * (n + 1) / 2, -n * (n + 1) / 2]
    assert vectors.max_abs(entries) == n and vectors.any_of(entries == n) and not vectors.any_of(entries > n)


@pytest.mark.slow
def test_a_function_that_calls_a_library_takes_the_same_steps():
    def through_fft(x):
        return rosenbrock(jnp.fft.ifft(jnp.fft.fft(x)).real)

    plain, apart = (
        jaxcg.minimize(fun, np.zeros(6), beta="HZ+", maxiter=8, jit=True) for fun in (rosenbrock, through_fft)
    )
    assert (plain.nfev, plain.njev) == (apart.nfev, apart.njev)
    assert_allclose(plain.x, apart.x, atol=1e-10)


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jaxcg.minimize(rosenbrock, x, bounds=(0, 2)),
        lambda x: jaxcg.minimize(rosenbrock, jnp.tile(x, 500)),
        lambda x: jaxcg.least_squares(jnp.sin, x, loss="huber"),
    ],
)
def test_the_default_solve_can_be_one_native_function(solve, monkeypatch):
    """One operation outside the list makes it ten times slower on JAX 0.10."""
    others = []

    def suits(closed):
        others.append({each.primitive.name for each in internals.equations(closed) if not native._fits(each)})
        return False

    monkeypatch.setattr(native, "suits", suits)
    jax.eval_shape(solve, np.ones(3))
    assert others and not any(others)


@pytest.mark.slow
def test_a_small_solve_inside_any_program():
    """On JAX 0.10 these would abort the process, if the hint met constants, repeated inputs or a batch."""

    def root(t, unused=2.0):
        return jaxcg.minimize(lambda x, t, u: x**4 / 4 - t * x, t, (t, unused), memory=0, gtol=1e-9).x

    t = np.linspace(1, 8, 5000)
    assert_allclose(jax.jit(lambda: root(8.0) + root(8.0, 8.0))(), 4)
    assert_allclose(jax.jit(jax.vmap(jax.jit(root)))(t), t ** (1 / 3))
    assert_allclose(jax.lax.scan(lambda c, _: (jax.lax.cond(c > 0, root, abs, c), None), 512.0, length=2)[0], 2)


@pytest.mark.slow
def test_a_slow_pool_is_still_filled(monkeypatch):
    sizes, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda self, block: sizes.append(int(block.filled)) or call(self, block))
    monkeypatch.setattr("jaxcg._runtime.blocks.REFRESH_SECONDS", 1e-9)
    monkeypatch.setattr("jaxcg._runtime.threads.cores", lambda: 1)
    assert jaxcg.sweep(rosenbrock, np.zeros((33, 2)), betas=["HZ+"], gtol=1e-6, chunk=8).success.all()
    assert sizes == [1, 16, 16]


def test_a_sweep_shows_a_bar(capsys):
    assert jaxcg.sweep(rosenbrock, np.zeros((70, 2)), betas=["FR", "HZ"], gtol=1e-6, progress=True).success.all()
    assert "140/140" in capsys.readouterr().err
    with pytest.raises(ValueError, match="plain call"):
        jax.jit(lambda x: jaxcg.sweep(rosenbrock, x, progress=True))(np.zeros((2, 2)))


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.slow
def test_ctrl_c_ends_a_sweep_that_would_take_hours():
    program = """
import signal, numpy as np, jaxcg
from jaxcg._base import internals
from jaxcg._arrays.on_jax import native
from jaxcg._runtime.programs import Program
signal.signal(signal.SIGINT, signal.default_int_handler)
fun, call = jaxcg.problems.get("gen_rosenbrock").fun, Program.__call__
Program.__call__ = lambda *given: (call(*given), print("running", flush=True))[0]
jaxcg.sweep(fun, np.zeros((100_000, 50)), betas=["SD"], gtol=0, maxiter=50_000, chunk=1)
"""
    assert b"KeyboardInterrupt" in interrupted(program)
