import jax
import numpy as np
import pytest
from helpers import interrupted, rosenbrock
from numpy.testing import assert_array_equal

import jaxcg

X0 = np.array([-1.2, 1.0, 0.5])


@pytest.mark.parametrize(("wrap", "jit"), [(lambda f: f, False), (lambda f: f, True), (jax.jit, True)])
@pytest.mark.parametrize("raising", [False, True])
@pytest.mark.slow
@pytest.mark.grid
def test_a_callback_stops_at_once(wrap, jit, raising):
    seen = []

    def callback(iterate):
        seen.append(iterate)
        if raising:
            raise StopIteration
        return iterate.nit > 0

    result = wrap(lambda x: jaxcg.minimize(rosenbrock, x, callback=callback, jit=jit))(X0)
    assert (result.status, result.nit, len(seen)) == (jaxcg.Status.STOPPED_BY_CALLBACK, 1, 1)
    assert (seen[0].x == result.x).all() and seen[0].fun == result.fun


@pytest.mark.slow
def test_a_callback_sees_each_lanes_iterations_once():
    seen = []
    result = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, callback=seen.append))(np.array([X0, np.ones(3), 0 * X0]))
    assert result.success.all() and len(seen) == result.nit.sum()


def test_a_callbacks_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        jaxcg.minimize(rosenbrock, X0, callback=lambda _: 1 / 0)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.grid
def test_the_progress_bar_ends_on_the_result(jit, capsys):
    result = jaxcg.minimize(rosenbrock, X0, progress=True, jit=jit)
    assert result.success and f"|g| = {result.grad_norm:.2e}" in capsys.readouterr().err
    with pytest.raises(ValueError, match="progress"):
        jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, progress=True))(X0)


ENDLESS = """
import jax, jaxcg, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
problem = jaxcg.problems.get("gen_rosenbrock")
x0 = problem.start(300_000)
jaxcg.minimize(problem.fun, x0, maxiter=1, progress=True)
threading.Timer(1, print, ["running"], {"flush": True}).start()
jaxcg.minimize(problem.fun, x0, maxiter=10**9, progress=True)
"""


@pytest.mark.slow
def test_ctrl_c_ends_a_long_solve():
    assert b"KeyboardInterrupt" in interrupted(ENDLESS)


@pytest.mark.slow
def test_a_saved_state_continues_exactly(tmp_path):
    init, step, result = jaxcg.solver(rosenbrock, memory=3, bounds=(-2, 2))
    state = init(X0)
    assert state.nit == 0 and float(state.fun) == pytest.approx(49.2)
    jaxcg.save_state(tmp_path / "state.npz", step(state, 7))
    resumed = step(jaxcg.load_state(tmp_path / "state.npz", state), 1000)
    while state.running:
        state = step(state)
    jax.tree.map(assert_array_equal, resumed, state)
    jax.tree.map(assert_array_equal, step(state), state)
    whole = jaxcg.minimize(rosenbrock, X0, memory=3, bounds=(-2, 2))
    assert result(state).success and result(state).nfev == whole.nfev


@pytest.mark.slow
def test_a_state_of_another_problem_is_refused(tmp_path):
    init, path = jaxcg.solver(rosenbrock).init, tmp_path / "state"
    jaxcg.save_state(path, init(X0))
    with pytest.raises(ValueError, match=r"float64\[3\], not float64\[2\]"):
        jaxcg.load_state(path, init(X0[:2]))
    path.write_text("nothing")
    with pytest.raises(ValueError, match="not a state"):
        jaxcg.load_state(path, init(X0))
