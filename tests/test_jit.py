"""What `jit` chooses, and what is compiled on NumPy. Nothing here is timed."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import MANY, bowl, compilations, python, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg._runtime import drivers, numpy_steps, work
from jaxcg.manifolds import Sphere, Stiefel

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-T) + 0.5 + 0.02 * np.sin(np.arange(20) ** 2)
START = {"a": 1.0, "k": 2.0, "c": 0.25}


def decay(p):
    return p["a"] * jnp.exp(-p["k"] * T) + p["c"] - Y


def misfit(p):
    return jnp.sum(decay(p) ** 2)


@pytest.fixture(autouse=True)
def _nothing_is_known():
    jax.clear_caches()


@pytest.fixture
def on_numpy(monkeypatch):
    """For each solve so far, whether it started on NumPy."""
    started, choose = [], drivers._numpy_steps

    def watched(*given):
        steps = choose(*given)
        started.append(steps is not None)
        return steps

    monkeypatch.setattr(drivers, "_numpy_steps", watched)
    return started


@pytest.mark.parametrize(
    ("fun", "x0", "options", "programs"),
    [
        (rosenbrock, [-1.2, 1], {"beta": "MMSSS2", "history": True, "callback": len}, 1),
        (rosenbrock, [-1.2, 1], {}, 2),  # its search takes values alone too
        (rosenbrock, np.zeros(MANY), {"bounds": (jnp.zeros(MANY, "float32"), 0.5), "progress": True}, 1),
        (rosenbrock, np.zeros(3), {"beta": lambda s: s.gy / s.pp, "line_search": "exact", "precondition": jnp.copy}, 3),
        (misfit, START, {"covariance": True, "fixed": {"a": False, "k": False, "c": True}}, 3),
        (decay, START, {"residuals": True, "covariance": True, "loss": "huber"}, 3),
        (bowl, [0, 0], {"constraints": jaxcg.Constraint(jnp.sum, 1, 1), "beta": "AO", "callback": len}, 3),
        (lambda z: jnp.sum(abs(z - 1j) ** 2), np.ones(2, complex), {"manifold": Sphere(), "beta": "AO"}, 1),
        (lambda x: jnp.sum(jnp.exp(x)), np.eye(3, 2), {"manifold": Stiefel(), "beta": "AO"}, 1),
    ],
)
def test_only_the_users_functions_are_compiled_and_only_once(fun, x0, options, programs, float32):
    with compilations() as first:
        assert jax.device_get(jaxcg.minimize(fun, x0, **options).success)
    with compilations() as second:
        jaxcg.minimize(fun, x0, **options)
    assert (len(first), len(second)) == (programs, 0)


@pytest.mark.parametrize("constraints", [(), {"type": "eq", "fun": lambda x: x.sum() - 1}])
def test_scipy_method_compiles_nothing(constraints):
    options = {"covariance": not constraints}
    with compilations() as compiled:
        result = scipy.optimize.minimize(
            scipy.optimize.rosen, [0, 0], method=jaxcg.scipy_method, constraints=constraints, options=options
        )
    assert result.success and not compiled


def test_scipys_callers_keep_their_own_handling_of_errors():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        scipy.optimize.minimize(lambda x: 1 / x[0], [0.0], method=jaxcg.scipy_method)


@pytest.mark.parametrize(
    "solve",
    [
        lambda **fixed: jaxcg.least_squares(decay, START, covariance=True, **fixed),
        lambda **fixed: jaxcg.minimize(misfit, START, covariance=True, **fixed),
        lambda **fixed: jaxcg.minimize(misfit, START, constraints=jaxcg.Constraint(lambda p: p["a"], 0), **fixed),
    ],
)
def test_a_change_of_fixed_compiles_nothing(solve):
    solve()
    with compilations() as compiled:
        results = {name: solve(fixed={key: key == name for key in START}) for name in START}
    assert not compiled
    for name, result in results.items():
        free = [key for key in START if key != name]

        def residuals(x, free=free):
            return decay(START | dict(zip(free, x, strict=True)))

        peer = scipy.optimize.least_squares(residuals, [START[key] for key in free], xtol=1e-14, ftol=1e-14)
        assert result.success and result.x[name] == START[name] and result.jac[name] == 0
        assert_allclose([result.x[key] for key in free], peer.x, rtol=1e-5)
        assert result.stderr is None or [result.stderr[key] > 0 for key in START] == [key != name for key in START]


def test_a_change_of_fixed_entries_compiles_nothing():
    jaxcg.minimize(rosenbrock, np.zeros(3), covariance=True)
    with compilations() as compiled:
        results = [jaxcg.minimize(rosenbrock, np.zeros(3), covariance=True, fixed=held) for held in np.eye(3) > 0]
    assert not compiled and [float(each.x[k]) for k, each in enumerate(results)] == [0, 0, 0]


def test_a_fixed_leaf_may_have_an_infinite_slope_or_none():
    def steep(p):
        return p["a"] * jnp.exp(-p["k"] * T) + jnp.sqrt(p["c"]) - Y

    def looping(p):
        return steep(p | {"c": jax.lax.while_loop(lambda c: c > 1, lambda c: c - 1, p["c"])})

    options = {"fixed": {"a": False, "k": False, "c": True}, "covariance": True}
    peer = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y)
    for fun in steep, looping:
        fit = jaxcg.least_squares(fun, START | {"c": 0.0}, **options)
        assert_allclose([fit.stderr["a"], fit.stderr["k"]], np.sqrt(np.diag(peer[1])), rtol=1e-3)
        result = jaxcg.minimize(lambda p, fun=fun: jnp.sum(fun(p) ** 2), START | {"c": 0.0}, **options)
        assert_allclose([result.x["a"], result.x["k"]], peer[0], rtol=1e-4)
        assert np.isfinite(result.covariance).all()


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_numpy_is_refused_inside_a_transformation(transform):
    with pytest.raises(ValueError, match=r"jit=False.*inside jit, vmap, grad"):
        transform(lambda t: jaxcg.minimize(lambda x: jnp.sum((x - t) ** 2), 0.0, jit=False).x)(np.ones(2))


@pytest.mark.parametrize("jit", ["yes", None, 1])
def test_jit_must_be_one_of_three(jit):
    with pytest.raises(ValueError, match='jit must be "auto", True or False'):
        jaxcg.least_squares(jnp.sin, 1.0, jit=jit)


def test_the_other_front_ends_say_that_they_are_compiled():
    with pytest.raises(TypeError, match="always compiled"):
        jaxcg.sweep(bowl, np.zeros((1, 2)), jit=False)


def test_what_is_compiled_at_once(on_numpy, monkeypatch):
    monkeypatch.setattr(drivers.programs, "call", lambda *_: jaxcg.Result(*[jnp.zeros(())] * 11))
    jaxcg.minimize(jax.jit(bowl), np.zeros(2))
    jaxcg.minimize(bowl, np.zeros(2), jit=True)
    jaxcg.minimize(bowl, np.zeros(drivers.MAX_FOR_NUMPY + 1))
    jax.eval_shape(lambda: jaxcg.minimize(bowl, np.zeros(2)))
    assert on_numpy == [False] * 4
    assert jaxcg.minimize(jax.jit(bowl), np.zeros(2), jit=False).success and jaxcg.minimize(bowl, [0, 0]).success
    assert on_numpy[4:] == [True, True]


def test_only_the_users_own_arrays_on_an_accelerator_compile_at_once(on_numpy, monkeypatch):
    gpu = mock.Mock(platform="gpu")
    monkeypatch.setattr(drivers.programs, "call", lambda *_: jaxcg.Result(*[jnp.zeros(())] * 11))
    monkeypatch.setattr(type(jnp.zeros(())), "devices", lambda _: {gpu})
    for x0, target in (np.zeros(2), np.ones(2)), (jnp.zeros(2), np.ones(2)), (np.zeros(2), jnp.ones(2)):
        jaxcg.minimize(lambda x, target: bowl(x - target), x0, (target,), bounds=(-5, 5))
    assert on_numpy == [True, False, False]


def test_many_calls_compile_once_and_at_the_same_call_each_time(on_numpy, monkeypatch):
    monkeypatch.setattr(work, "ITERATION", 50)

    def solve(target):
        return jaxcg.minimize(lambda x: jnp.cosh(x - target), 0.0, beta="FR", gtol=1e-9).x

    targets = np.linspace(1, 2, 60).tolist()
    assert_allclose(list(map(solve, targets)), targets)
    switch = on_numpy.index(False)
    assert 3 < switch < 50 and not any(on_numpy[switch:])
    jax.clear_caches()
    monkeypatch.setattr(drivers.programs, "call", lambda *_: jaxcg.Result(*[jnp.zeros(())] * 11))
    list(map(solve, targets))
    assert on_numpy[:60] == on_numpy[60:]


@pytest.mark.parametrize(
    "options",
    [
        {"gtol": 1e-8, "history": True, "maxiter": 500},
        {"covariance": True, "callback": len},
        {"constraints": jaxcg.Constraint(lambda x: x @ x, None, 4), "has_aux": True},
    ],
)
@pytest.mark.grid
def test_a_long_solve_is_compiled_on_its_way(options, monkeypatch):
    def fun(x):
        return (rosenbrock(x), x[0]) if options.get("has_aux") else rosenbrock(x)

    whole, resumed, advance = (
        jaxcg.minimize(fun, -np.ones(6), jit=False, **options),
        [],
        numpy_steps.CompiledSteps.advance,
    )
    monkeypatch.setattr(work, "_price", lambda plan: work.SOLVE + 5)
    monkeypatch.setattr(work, "STEP", 0)
    monkeypatch.setattr(
        numpy_steps.CompiledSteps, "advance", lambda *given: resumed.append(int(given[1].nit)) or advance(*given)
    )
    result = jaxcg.minimize(fun, -np.ones(6), **options)
    assert (
        resumed[0] == numpy_steps.STRIDE and result.success and result.nfev == pytest.approx(int(whole.nfev), rel=0.3)
    )
    for name in "x", "aux", "stderr", "multipliers":
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4), getattr(result, name), getattr(whole, name))
    if "history" in options:
        assert_array_equal(result.history.fun[: numpy_steps.STRIDE], whole.history.fun[: numpy_steps.STRIDE])
        assert result.history.nfev[result.nit] == result.nfev
    resumed.clear()
    with compilations() as compiled:
        assert jaxcg.minimize(fun, -np.ones(6), **options).success
    assert resumed[0] == 0 and not compiled


def test_it_runs_where_jit_is_disabled():
    with jax.disable_jit():
        assert jaxcg.minimize(bowl, [0, 0]).success


def test_the_start_may_be_changed_after_the_call():
    x0 = np.array([1.0, -2])
    result = jaxcg.minimize(bowl, x0, gtol=1e-6)
    x0[:] = 0
    assert_array_equal(result.x, [1, -2])


def test_a_callback_gets_jaxs_arrays_and_may_solve_a_problem_itself():
    inner = []

    def callback(now):
        inner.append(jaxcg.minimize(lambda t: (t - now.x.at[1].get()) ** 2, 0.0).x - now.x[1])

    assert jaxcg.minimize(bowl, [0, 0], callback=callback).success and len(inner) > 1
    assert_allclose(inner, 0, atol=1e-9)


@pytest.mark.slow
def test_arrays_on_another_device_are_solved_there():
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxcg
jax.config.update("jax_num_cpu_devices", 2)
fun, other = lambda x, t: jnp.sum(jnp.cosh(x - t)), jax.devices()[1]
for t in np.ones(2), jax.device_put(np.ones(2), other):
    assert abs(jaxcg.minimize(fun, np.zeros(2), (t,), jit=False).x - 1).max() < 1e-3
assert jaxcg.minimize(fun, np.zeros(2), (t,), gtol=1e-4).x.devices() == {other}
"""
    python("-c", program)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"a": False, "k": False, "c": True}},
        {"bounds": (0, 5), "sigma": np.ones(20), "loss": "huber", "f_scale": 2.0},
        {"constraints": jaxcg.Constraint(lambda p: p["a"], np.zeros(()))},
    ],
)
def test_numpys_arrays_are_solved_on_numpy_where_the_default_device_is_a_gpu(options, on_numpy, monkeypatch):
    devices, gpu = drivers._devices, mock.Mock(platform="gpu")
    monkeypatch.setattr(drivers, "_devices", lambda *trees: {gpu for _ in devices(*trees)})
    assert jaxcg.least_squares(decay, START, **options).success and on_numpy == [True]

    monkeypatch.setattr(drivers.programs, "call", mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        jaxcg.least_squares(decay, jax.device_put(START), **options)
    assert on_numpy == [True, False]
