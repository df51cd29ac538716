"""jaxcg solves the problem that the user has now, and compiles only for a computation that it has not seen."""

import dataclasses
import functools
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations, python, rosenbrock
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._runtime import programs


def stepped(fun, x0, *args, **options):
    init, step, result = jaxcg.solver(fun, *args, **options)
    return result(step(init(x0), 100))


both_ways = pytest.mark.parametrize("jit", [False, True])
FRONT_ENDS = {
    "minimize": jaxcg.minimize,
    "compiled": functools.partial(jaxcg.minimize, jit=True),
    "callback": functools.partial(jaxcg.minimize, callback=len, jit=True),
    "solver": stepped,
    "sweep": lambda fun, x0, *args, **options: jaxcg.sweep(fun, [x0], *args, **options).best(),
    "vmap": lambda fun, x0, *args, **options: jax.vmap(lambda x: jaxcg.minimize(fun, x, *args, **options))(
        np.array([x0])
    ),
}


@dataclasses.dataclass
class Model:
    y: object

    def loss(self, x):
        return jnp.sum((x - self.y) ** 2)


@pytest.mark.parametrize("solve", FRONT_ENDS.values(), ids=FRONT_ENDS)
@pytest.mark.slow
@pytest.mark.grid
def test_changes_are_seen_and_compile_nothing(solve):
    model, array = Model(1.0), np.ones(())

    def loss(x):
        return (x - target) ** 2

    def answers():
        calls = [(model.loss, 0.0), (lambda x, model: model.loss(x), 0.0, (model,)), (lambda x: (x - array) ** 2, 0.0)]
        return [solve(*call).x for call in calls] + [solve(joint, 0.0, jac=True).x]

    target, joint = 1.0, jax.value_and_grad(loss)
    first = answers()
    model.y = target = array[()] = 5.0
    with compilations() as compiled:
        second = answers()
    assert not compiled
    assert_allclose(np.ravel(first), 1)
    assert_allclose(np.ravel(second), 5)


def shifted_in_a_rule(shift):
    @jax.custom_jvp
    def fun(x):
        return x**2

    fun.defjvp(lambda primals, tangents: (fun(*primals), 2 * (primals[0] - shift) * tangents[0]))
    return fun


HIDING_PLACES = {
    "a jitted helper": lambda t: lambda x: jax.jit(lambda x: (x - t) ** 2)(x),
    "its constants": lambda t: lambda x: jax.jit(lambda x: jnp.sum((x - np.full(3, t)) ** 2))(x),
    "a loop": lambda t: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + (x - t) ** 2, 0.0),
    "a branch": lambda t: lambda x: jax.lax.cond(x < 100, lambda: (x - t) ** 2, lambda: x),
    "an index": lambda t: lambda x: (x - jnp.arange(9.0)[int(t)]) ** 2,
    "a shape": lambda t: lambda x: (x - jnp.ones(int(t)).sum()) ** 2,
    "an exponent": lambda t: lambda x: (x - jnp.log2((2 + 0 * x) ** t)) ** 2,
    "a custom derivative": shifted_in_a_rule,
}


@pytest.mark.parametrize("make", HIDING_PLACES.values(), ids=HIDING_PLACES)
@both_ways
@pytest.mark.grid
def test_a_change_cannot_hide(make, jit):
    for t in 1.0, 5.0:
        assert float(jaxcg.minimize(make(t), 0.0, maxiter=0, gtol=0, jit=jit).jac) == pytest.approx(
            jax.grad(make(t))(0.0)
        )


@pytest.mark.slow
def test_a_custom_rule_is_current_in_derivatives_of_the_solution():
    def slope(curvature):
        @jax.custom_jvp
        def pull(x):
            return curvature * x

        pull.defjvp(lambda primals, tangents: (pull(*primals), curvature * tangents[0]))
        return jax.grad(lambda t: jaxcg.minimize(lambda x: pull(x) * x / 2 - t * x, 0.0, gtol=1e-9).x)(1.0)

    assert_allclose([slope(2.0), slope(4.0)], [1 / 2, 1 / 4])


@pytest.mark.slow
def test_gradients_preconditioners_and_rules_are_current_too():
    state = Model(0.0)

    def rule(s):
        return state.y * s.gg / s.pp

    def precondition(v):
        return v * np.array([1, state.y])

    for state.y in 1.0, 0.5:
        assert jaxcg.minimize(jnp.square, 1.0, jac=lambda x: state.y * x, maxiter=0).jac == state.y
        options = {"maxiter": 3, "line_search": "strong_wolfe", "restart": None}
        same = jaxcg.rules.Rule("same", lambda s, share: share * s.gg / s.pp, {"share": state.y})
        expected = jax.jit(lambda x, same=same, options=options: jaxcg.minimize(rosenbrock, x, beta=same, **options).x)(
            np.zeros(2)
        )
        assert_allclose(jaxcg.minimize(rosenbrock, np.zeros(2), beta=rule, **options).x, expected)
        assert_allclose(jaxcg.sweep(rosenbrock, np.zeros((1, 2)), betas=[rule], **options).x[0, 0], expected)
        found = scipy.optimize.minimize(
            rosenbrock, [0, 0], jac=jax.grad(rosenbrock), method=jaxcg.scipy_method, options={"beta": rule, **options}
        )
        assert_allclose(found.x, expected)
        x = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), precondition=precondition, maxiter=1).x
        assert float(x[1] / x[0]) == pytest.approx(state.y)


@both_ways
@pytest.mark.grid
def test_fresh_closures_share_one_program_and_are_not_kept(jit):
    def solve(seed):
        data = jnp.asarray(np.random.default_rng(seed).normal(size=1000))
        result = jaxcg.minimize(lambda x: jnp.mean((x - data) ** 2) + seed * 1e-3 * x, 0.0, jit=jit)
        assert float(result.x) == pytest.approx(np.mean(data) - seed * 5e-4)
        return weakref.ref(data)

    def misses():
        return programs._slot.cache_info().misses, programs._small_slot.cache_info().misses

    references, known = [solve(1)], misses()
    with compilations() as compiled:
        references += map(solve, range(2, 50))
    gc.collect()
    assert not compiled and misses() == known and not any(reference() is not None for reference in references)


@pytest.fixture
def small_cache(monkeypatch):
    assert programs._slot.cache_info().maxsize == programs.MAX_PROGRAMS
    monkeypatch.setattr(programs, "_slot", functools.lru_cache(2)(programs._slot.__wrapped__))
    monkeypatch.setattr(programs, "_small_slot", functools.lru_cache(6)(programs._small_slot.__wrapped__))  # 3 a solve


@both_ways
@pytest.mark.grid
def test_the_least_recently_used_program_goes(jit, small_cache):
    def compiles(power):
        with compilations() as compiled:
            jaxcg.minimize(lambda x: x**power, 1.0, beta="SD", gtol=1e-3, jit=jit)
        return bool(compiled)

    assert list(map(compiles, [2, 4, 2, 6, 2, 4])) == [True, True, False, True, False, True]


@pytest.mark.slow
def test_a_jitted_function_is_not_traced_again(monkeypatch):
    fun = jax.jit(lambda x, t: (x - t) ** 2)
    jaxcg.minimize(fun, 0.0, (1.0,))
    monkeypatch.setattr(jax, "make_jaxpr", None)
    assert float(jaxcg.minimize(fun, 0.0, (5.0,)).x) == pytest.approx(5)


@pytest.mark.slow
def test_deleting_every_array_does_no_harm():
    solve = "assert jaxcg.minimize(lambda x: (x - 2.5) ** 2, 0.0, bounds=(0, 9)).success; "
    solve += "assert jaxcg.minimize(lambda x: (x - 2.5) ** 2, 0.0, bounds=(0, 9), jit=True).success; "
    solve += "assert jaxcg.sweep(lambda x: (x - 2.5) ** 2, [0.0]).success.all(); "
    python("-c", f"import jax, jaxcg; {solve}[array.delete() for array in jax.live_arrays()]; {solve}")


@pytest.mark.parametrize("name", ["minimize", "compiled", "solver", "sweep", "vmap"])
@pytest.mark.parametrize("shape", [lambda r: r**2, lambda r: jax.nn.relu(r) ** 2 + jax.nn.relu(-r) ** 2])
@pytest.mark.grid
def test_an_array_changed_in_place_is_seen_though_jax_converts_it(name, shape, float32):
    array, results = np.ones(3), []
    for array[:] in 1.0, 5.0, 7.0:
        results.append(FRONT_ENDS[name](lambda x: jnp.sum(shape(x - array)), 0.0))
    assert_allclose([result.x.ravel()[0] for result in results], [1, 5, 7], rtol=1e-5)


@pytest.mark.slow
def test_threads_share_a_cache_that_evicts(small_cache):
    def work(thread):
        for power in 1, 2, 3:

            def fun(x, power=power + thread % 2):
                return (x - thread) ** 2 + (x - thread) ** (2 * power)

            options = {"beta": "SD", "gtol": 1e-5}
            assert abs(jaxcg.minimize(jax.jit(fun) if power == 3 else fun, thread + 0.5, **options).x - thread) < 1e-5
        assert abs(jaxcg.sweep(fun, [thread + 0.5], betas=["SD"], gtol=1e-5).x - thread) < 1e-5

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


@pytest.mark.slow
def test_threads_find_programs_while_others_evict_them():
    program = """
import sys, jax, numpy as np
from concurrent.futures import ThreadPoolExecutor
from jaxcg._input.tracing import trace
from jaxcg._arrays.on_jax import xla
from jaxcg._runtime import programs
sys.setswitchinterval(1e-6)
xla.jit = lambda *_: abs
functions = [trace("f", lambda x, k=k: x**k, 1.0) for k in range(400)]
def work(thread):
    for k in np.random.default_rng(thread).integers(400, size=3000):
        programs.find(abs, functions[k], 1.0)
with ThreadPoolExecutor(4) as pool:
    list(pool.map(work, range(4)))
"""
    python("-c", program)


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize("x64", [True, False])
@both_ways
@pytest.mark.grid
def test_cached_code_does_not_read_an_old_array(x64, shape, jit):
    def objective(data):
        helper = jax.jit(lambda x: jnp.sum((x - data) ** 2))
        return lambda x: helper(x)

    def solve(fun, beta):
        return float(jaxcg.minimize(fun, 0.0, beta=beta, gtol=1e-3, jit=jit).x)

    with jax.enable_x64(x64):
        data = np.ones(shape)
        first = objective(data)
        assert solve(first, "FR") == pytest.approx(1)
        data[...] = 5
        assert solve(objective(np.ones(shape)), "PRP") == pytest.approx(1)
        assert solve(first, "HS") == pytest.approx(1)  # as under jit, its first call has fixed what it reads
        assert solve(objective(np.ones(shape)), "HS") == pytest.approx(1)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_a_buffer_may_be_refilled_just_after_the_call(wrap):
    n, room = 2**18, np.ones(2**18 + 8)
    buffer = room[-room.ctypes.data % 64 // 8 :][:n]  # so aligned that JAX uses it in place

    @wrap
    def fun(x, data):
        return jnp.mean(jnp.cosh(x - data))

    for _ in range(3):
        buffer[:] = 1
        result = jaxcg.minimize(fun, 9.0, (np.broadcast_to(buffer, n),), beta="SD", gtol=1e-9, jit=True)
        buffer[:] = 5
        assert float(result.x) == pytest.approx(1)


@pytest.mark.parametrize("solve", FRONT_ENDS.values(), ids=FRONT_ENDS)
@pytest.mark.grid
def test_clearing_the_cache_of_a_jitted_function_is_seen(solve):
    model = Model(1.0)
    fun = jax.jit(model.loss)
    for model.y in 1.0, 5.0:
        fun.clear_cache()
        assert_allclose(solve(fun, 0.0, gtol=1e-9).x, model.y)


def with_a_ref(x, t):
    total = jax.new_ref(0 * t)
    total[...] += jnp.sum((x - t * np.array([1, 2], "float32")) ** 2)
    return total[...]


def with_a_wide_block(x, t):
    with jax.enable_x64(True):
        residuals = (x.astype("float64") + 1e9) - (t.astype("float64") * np.array([1.0, 2.0]) + 1e9)
        return jnp.sum(residuals**2).astype("float32")


@pytest.mark.parametrize("fun", [with_a_ref, with_a_wide_block])
@pytest.mark.slow
@pytest.mark.grid
def test_all_of_jax_is_open_to_an_objective(fun, float32):
    for name in "minimize", "sweep", "vmap":
        assert_allclose(FRONT_ENDS[name](fun, [0.0, 0.0], (jnp.float32(3),)).x.ravel(), [3, 6], rtol=1e-5)
    assert_allclose(jax.jacrev(lambda t: jaxcg.minimize(fun, [0.0, 0.0], (t,)).x)(jnp.float32(3)), [1, 2], rtol=1e-5)


def test_a_ref_that_the_objective_reads_is_current():
    target = jax.new_ref(1.0)

    def fun(x):
        return (x - target[...]) ** 2

    jitted = jax.jit(fun) if jax.__version_info__ >= (0, 8) else fun  # JAX 0.7 cannot nest such a function
    for value in 1.0, 5.0:
        target[...] = value
        assert_allclose([jaxcg.minimize(each, 0.0, gtol=1e-9).x for each in (fun, jitted)], value)
    with pytest.raises(TypeError, match="writes to a ref"):
        jaxcg.minimize(lambda x: (jax.ref.set(target, (), 2.0), x**2)[1], 0.0)


def through_a_root(x, data):
    def newton(f, y):
        return jax.lax.fori_loop(0, 30, lambda _, y: y - f(y) / (3 * y**2 + 1), y)

    return (jax.lax.custom_root(lambda y: y**3 + y - x, x, newton, lambda g, y: y / g(1.0)) - data[0]) ** 2


@pytest.mark.parametrize("name", ["minimize", "compiled", "vmap"])
@pytest.mark.parametrize(
    ("fun", "answer"),
    [(lambda x, data: (jax.nn.relu(x) - data[0]) ** 2, 2), (through_a_root, 10)],
    ids=["relu", "root"],
)
@pytest.mark.grid
def test_custom_rules_compile_once(fun, answer, name):
    def solve(data):
        return FRONT_ENDS[name](lambda x: fun(x, data), 0.5, gtol=1e-9).x

    solve(np.ones(1))
    with compilations() as compiled:
        found = solve(np.full(1, 2.0))
    assert not compiled
    assert_allclose(found, answer, rtol=1e-6)


@pytest.mark.parametrize("mode", ["custom_jvp", "custom_vjp"])
@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_jacobian_sees_a_number_that_only_a_custom_derivative_uses(mode, jit):
    def error(slope, shift=0.0):
        identity = getattr(jax, mode)(lambda x: x)
        if mode == "custom_jvp":
            identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        else:
            identity.defvjp(lambda x: (x, None), lambda _, weight: (slope * weight,))
        data = np.array([1.0, 3]) + shift
        return float(jaxcg.least_squares(lambda x: identity(x) - data, 0.0, covariance=True, gtol=1e-9, jit=jit).stderr)

    assert [error(1.0), error(1.25)] == pytest.approx([1, 1 / 1.25])
    with compilations() as seen:
        assert error(1.25, shift=5.0) == pytest.approx(1 / 1.25)
    assert not seen
