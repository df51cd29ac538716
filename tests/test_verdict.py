"""With no options, the answer is right and `success` is true, in any units and either precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_method import METHODS, assert_all, every_method
from helpers import MANY, bowl, linear_cg, path, quadratic, rosenbrock, spd
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status

CRAWLING = np.array([beta == "SD" or search == "armijo" for beta, search in METHODS])
both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def solutions(fun, x0, **options):
    """The default method's result, and that of every rule with every search."""
    return jax.device_get(jaxcg.minimize(fun, x0, **options)), every_method(fun, x0, **options)


def assert_all_reach(fun, x0, x, rtol, **options):
    default, every = solutions(fun, x0, **options)
    assert default.success
    assert_allclose(default.x, x, rtol=rtol)
    assert_all(every.success | CRAWLING & (every.status == Status.MAX_ITERATIONS))
    assert_all(~every.success | [np.allclose(each, x, rtol=rtol, atol=0) for each in every.x])


@pytest.mark.slow
def test_unknowns_in_different_units(float32):
    assert_all_reach(lambda x: (x[0] / 1e4 - 2) ** 2 + (1e4 * x[1] - 2) ** 2, [1e4, 1e-4], [2e4, 2e-4], 1e-5)


@pytest.mark.slow
def test_a_regressor_far_from_zero(float32):
    default, every = solutions(lambda x: jnp.sum((x[0] + x[1] * (1e4 + np.arange(5)) - np.arange(5)) ** 2), [0, 0])
    assert default.success and abs(default.x[1] - 1) < 0.01
    assert every.success.mean() > 0.9
    assert_all(~every.success | (abs(every.x[:, 1] - 1) < 0.01))


@both_precisions
@pytest.mark.parametrize("start", [15, 60])
@pytest.mark.slow
@pytest.mark.grid
def test_a_steep_start_excuses_no_wrong_gradient(start, x64):
    def fun(x):
        return jnp.exp(x[0]) - x[0] + (x[1] - 5) ** 2

    with jax.enable_x64(x64):
        default, every = solutions(fun, [start, 0], jac=lambda x: jnp.array([jnp.exp(x[0]) - 1, 2 * (x[1] - 3)]))
    assert default.status == Status.LINE_SEARCH_FAILED
    assert_all(~every.success)


def decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) + p[4] * jnp.exp(-p[5] * t)


@pytest.mark.parametrize("options", [{}, {"memory": 0}, {"memory": 5}, {"beta": "MMSSS2"}])
@pytest.mark.grid
def test_a_small_gradient_in_a_flat_valley_is_no_end(options):
    t, truth = np.linspace(0, 1.2, 25), np.array([0.2, 1, 0.9, 3.2, 1.4, 5.5])
    data = decays(truth, t)
    result = jaxcg.minimize(lambda p: jnp.sum((decays(p, t) - data) ** 2), [0.5, 0.7, 2, 4, 3, 6.5], **options)
    assert result.success and np.allclose(np.sort(result.x[1::2]), truth[1::2], rtol=1e-6)


@both_precisions
@pytest.mark.slow
@pytest.mark.grid
def test_a_tiny_function_is_solved_like_any_other(x64):
    with jax.enable_x64(x64):
        assert_all_reach(lambda x: 1e-12 * (1 + bowl(x)), [0, 0], [1, -2], 1e-5)


@both_precisions
@pytest.mark.slow
@pytest.mark.grid
def test_the_answer_is_no_failure_for_the_rounding_of_its_gradient(x64):
    rng = np.random.default_rng(0)
    areas = rng.uniform(500, 4000, 500)
    prices = 2e5 + 90 * areas + 2e4 * rng.normal(size=500)
    with jax.enable_x64(x64):
        fit = np.polyfit(areas, prices, 1)
        assert_all_reach(lambda x: jnp.sum((x[0] * areas + x[1] - prices) ** 2), [0, 0], fit, 1e-6 if x64 else 1e-3)


@pytest.mark.parametrize("options", [{}, {"memory": 0}])
@pytest.mark.slow
@pytest.mark.grid
def test_it_does_not_linger(options, float32):
    starts = [[s, -1.2, 1] for s in range(1, 21)]
    runs = jaxcg.sweep(lambda x: x[0] ** 2 + rosenbrock(x[1:]), starts, **options)
    assert runs.success.all() and runs.nfev.max() < 600


@pytest.mark.slow
def test_a_bound_nearer_than_any_tolerance():
    assert_all_reach(lambda c: (c / 1e-9 - 47) ** 2, 1e-7, 4.7e-8, 1e-9, bounds=(0, None))
    slope = jax.grad(lambda t: jaxcg.minimize(lambda c: (c / 1e-9 - t) ** 2 + c / 3e-9, 1e-7, bounds=(0, None)).x)
    assert float(slope(47.0)) == pytest.approx(1e-9)


@pytest.mark.slow
def test_an_infinite_slope_on_a_bound():
    assert_all_reach(lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, [1, 0], [0, 2], 1e-7, bounds=(0, 10))


@pytest.mark.slow
def test_a_trial_that_lands_where_the_slope_is_infinite():
    assert_all_reach(lambda x: jnp.sum(xlogy(x, x)) + 5 * x[1], [0.9, 0.9], np.exp([-1, -6]), 1e-5, bounds=(0, 10))


@pytest.mark.parametrize(
    ("fun", "least"), [(lambda x: jnp.sum(x**4 - x**2), -0.5), (lambda x: (x[0] * x[1] - 1) ** 2, 0)]
)
@pytest.mark.grid
def test_a_start_on_a_maximum_or_a_saddle_is_left(fun, least):
    result = jaxcg.minimize(fun, np.zeros(2))
    assert result.success and float(result.fun) == pytest.approx(least, abs=1e-12)


@both_precisions
@pytest.mark.parametrize("n", [5, 40, MANY])
def test_a_start_at_0_that_is_the_minimum_is_confirmed_in_few_probes(n, x64):
    a = spd(n, 1e4)[0]
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda x: jnp.sum((a @ x) ** 2), np.zeros(n))
    assert result.success and not result.x.any() and result.nfev < 3 * n


def test_a_plateau_is_crossed(float32):
    result = jaxcg.minimize(lambda x: 1 - jnp.exp(-((x[0] - 450) ** 2) / 50) + (x[1] - 1) ** 2, [490, 0])
    assert result.success
    assert_allclose(result.x, [450, 1], rtol=1e-4)


@pytest.mark.parametrize("memory", ["auto", "full"])
def test_an_unknown_that_shrinks_by_many_orders_keeps_its_digits(memory):
    result = jaxcg.minimize(lambda x: (jnp.log(x[0]) + 60) ** 2 + (x[1] - 1) ** 2, [1.0, 0.0], memory=memory)
    assert result.success
    assert_allclose(result.x, [np.exp(-60), 1], rtol=1e-7)


@both_precisions
@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.parametrize(
    "term",
    [lambda x: jnp.exp(x) - 1 - x, lambda x: 1 - jnp.cos(x), lambda x: x**4, lambda x: jnp.maximum(x, 0) ** 2],
    ids=["cancelling", "stepped", "singular", "level"],
)
def test_a_minimum_at_zero_with_no_size_to_go_by(term, n, x64):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda x: jnp.sum(term(x)), np.linspace(0.1, 1, n))
    assert result.success and result.x.max() < 1e-4 and result.nfev < 600


@both_precisions
@pytest.mark.parametrize("rows", [4, 30])
def test_a_curved_valley_of_equal_minima(rows, x64):
    matrix = np.outer(np.arange(1, rows + 1) / rows, np.cos(np.arange(rows))) + 0.1 * np.sin(
        np.arange(rows**2) ** 2
    ).reshape(rows, rows)
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda x: jnp.sum((jnp.outer(*x) - matrix) ** 2), np.ones((2, rows)))
    assert result.success and float(result.fun) == pytest.approx(np.sum(np.linalg.svd(matrix)[1][1:] ** 2), rel=1e-5)


@both_precisions
@pytest.mark.slow
@pytest.mark.grid
def test_kinks_are_no_success(x64):
    fun = jax.jit(lambda x, design, data: jnp.sum(abs(design @ x - data)))
    for draw in (np.random.default_rng(seed).normal for seed in range(20)):
        with jax.enable_x64(x64):
            runs = jaxcg.sweep(fun, args=(draw(size=(20, 3)), draw(size=20)), starts=draw(size=(50, 3)))
        assert not (runs.success & (runs.fun > runs.fun.min() * (1 + 1e-4))).any()


SMOOTH = {"ext_wood": 4, "ext_beale": 2, "ext_powell": 8, "raydan1": 12, "ext_rosenbrock": 30, "hager": 60}


def in_units(x, fun, units, factor):
    return factor * fun(x / units)


@both_precisions
@pytest.mark.parametrize("name", SMOOTH)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**16))
@pytest.mark.slow
@pytest.mark.grid
def test_units_do_not_matter(name, x64, seed):
    problem, decades = jaxcg.problems.get(name), 6 if x64 else 4
    x0 = problem.start(SMOOTH[name])
    factor, *units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, len(x0) + 1)
    least = jaxcg.minimize(problem.fun, x0, beta="HZ+", gtol=1e-11).fun
    with jax.enable_x64(x64):
        result = jaxcg.minimize(in_units, x0 * units, (problem.fun, np.array(units), factor))
    assert result.success
    assert problem.fun(np.asarray(result.x) / units) - least <= (1e-11 if x64 else 1e-5) * (1 + abs(least))


@pytest.mark.parametrize(("n", "options"), [(200, {"beta": "MMSSS2"}), (200, {"memory": 3}), (1_000_000, {})])
@pytest.mark.slow
@pytest.mark.grid
def test_many_unknowns_in_two_units(n, options, float32):
    units = np.resize([1e4, 1e-4], n)
    result = jaxcg.minimize(lambda x: 1 + jnp.mean((x / units - 2) ** 2), units * (np.arange(n) % 3), **options)
    assert result.success
    assert_allclose(result.x / units, 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("n", "offset", "must_succeed"),
    [
        (40, 1, True),
        (40, 1000, False),
        (600, 1, True),  # so costly a function gets L-BFGS only beyond 512 unknowns
        (600, 1000, False),
    ],
)
def test_a_valley_across_many_axes_is_no_success_beyond_the_type(n, offset, must_succeed, float32):
    own = np.random.default_rng(1)
    design = np.column_stack([np.ones(5 * n), offset + own.normal(size=(5 * n, n - 1))])
    data = design @ own.normal(size=n) + own.normal(size=5 * n) + 3 * offset
    result = jaxcg.minimize(lambda x: jnp.sum((design @ x - data) ** 2), np.zeros(n))
    error = np.sum((design @ np.asarray(result.x) - data) ** 2)
    assert result.success or not must_succeed
    assert not result.success or error < 1.01 * np.linalg.lstsq(design, data)[1][0]


@pytest.mark.parametrize("x0", [[0, 0, 0], [1e-20, 0, 1], [1, 1e-9, 1e-30]])
@pytest.mark.parametrize("gradient", ["jac", "custom_vjp"])
def test_it_needs_no_second_derivative_and_no_size_in_the_start(x0, gradient, float32):
    units = np.array([1e3, 1.0, 1e-3], "float32")

    def on_host(function, shape, x):
        return jax.pure_callback(
            lambda x: np.float32(function(np.asarray(x) / units - 2)), jax.ShapeDtypeStruct(shape, x.dtype), x
        )

    @jax.custom_vjp
    def fun(x):
        return on_host(lambda r: r @ r, (), x)

    def jac(x):
        return on_host(lambda r: 2 * r / units, (3,), x)

    fun.defvjp(lambda x: (fun(x), x), lambda x, weight: (weight * jac(x),))
    result = jaxcg.minimize(fun, x0, jac=jac if gradient == "jac" else None)
    assert result.success
    assert_allclose(result.x, 2 * units, rtol=1e-5)


def test_a_function_with_errors_of_its_own_still_succeeds():
    result = jaxcg.minimize(rosenbrock, [-1.2, 1], jac=lambda x: jax.grad(rosenbrock)(x) + 1e-8)
    assert result.success and abs(result.x - 1).max() < 1e-6


def test_few_unknowns_follow_linear_cg():
    a, b = spd(8, 50)
    _, points = path(lambda x: quadratic(x, a, b), np.zeros(8), line_search="exact", maxiter=7)
    assert_allclose(points[1:], list(linear_cg(a, b, 7)), atol=1e-9)


@pytest.mark.parametrize("n", [5, 100])
def test_a_well_scaled_problem_ends_on_a_small_gradient(n):
    a, b = spd(n, 1000)
    for offset in 0, 1e10:
        result = jaxcg.minimize(lambda x, offset=offset: offset + x @ a @ x / 2 - b @ x + jnp.sum(x**4), np.zeros(n))
        assert result.success and result.grad_norm <= (1e-6 if n == 5 else 1e-5)  # 1e-12 of f is a gradient of 3e-6


def test_a_named_rule_keeps_the_helm_until_its_gradient_is_small():
    by_gradient, default = [], []
    jaxcg.minimize(rosenbrock, [-1.2, 1], beta="AO", gtol=1e-6, callback=lambda it: by_gradient.append(it.x))
    jaxcg.minimize(rosenbrock, [-1.2, 1], beta="AO", callback=lambda it: default.append(it.x))
    assert_allclose(default[: len(by_gradient)], by_gradient, atol=1e-9)


@pytest.mark.parametrize("n", [3, 100])
def test_a_wrong_slope_that_leads_to_its_own_zero_is_no_success(n):
    targets = np.arange(n) % 3 + 1.0
    result = jaxcg.minimize(
        lambda x: jnp.sum((x - targets - 2 * (np.arange(n) == 1)) ** 2), np.zeros(n), jac=lambda x: 2 * (x - targets)
    )
    assert result.status == Status.LINE_SEARCH_FAILED


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.slow
def test_a_float32_model_inside_a_float64_solve(noise):
    t = np.linspace(0, 3, 30)
    data = 2.1 * np.exp(-1.3 * t) + noise * np.sin(np.arange(30) ** 2)

    def fun(p):
        p = p.astype("float32")
        return jnp.sum(((p[0] * jnp.exp(-p[1] * t.astype("float32"))).astype(float) - data) ** 2)

    runs = jaxcg.sweep(fun, np.random.default_rng(0).uniform(0.5, 3, (30, 2)))
    assert runs.success.all() and abs(runs.x[0] - np.array([[2.1, 1.3]])).max() < 1e-5 + 2 * noise


@pytest.mark.slow
def test_a_random_step_up_a_wall_does_not_loosen_the_check():
    cliff = jaxcg.problems.get("ext_cliff")
    for rng in map(np.random.default_rng, range(24)):
        units = 10 ** rng.uniform(-6, 6, MANY)
        result = jaxcg.minimize(in_units, cliff.start(MANY) * units, (cliff.fun, units, 1.0), maxiter=1500, jit=False)
        assert not result.success or result.fun < MANY / 10


@pytest.mark.slow
def test_a_failed_probe_on_a_slope_is_no_minimum():
    cliff, results = jaxcg.problems.get("ext_cliff"), []
    for seed, decades in enumerate([6, 3, 0]):
        units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, MANY)
        results.append(jaxcg.minimize(in_units, cliff.start(MANY) * units, (cliff.fun, units, 1.0), maxiter=3000))
    assert any(result.success for result in results)
    assert all(not result.success or result.fun < MANY / 10 for result in results)
