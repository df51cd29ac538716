"""At the limits of a number type the answer is right, or there is no success, and the advice fits the case."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import MANY, rosenbrock
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status

SEEDS = range(20)


def squared_errors(p, t, data):
    return jnp.sum((sum(p[k] * t**k for k in range(len(p))) - data) ** 2)


def excess(p, t, data):
    """Of the sum of squares, over the least of a polynomial of that degree."""
    fitted = np.polyval(np.asarray(p, np.longdouble)[::-1], t)
    return np.sum((fitted - data) ** 2) / np.sum((np.polynomial.Polynomial.fit(t, data, len(p) - 1)(t) - data) ** 2) - 1


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 540), marks=pytest.mark.slow)])
def test_a_parabola_in_julian_days(seeds):
    """In about one run in a hundred, rounding errors reverse the probe along the valley."""
    u, solved = np.linspace(0, 1, 20), 0
    for seed in seeds:
        t, data = 2460000 + 10 * u, 1 + 2 * u + 3 * u**2 + 0.07 * np.random.default_rng(seed).normal(size=20)
        result = jaxcg.minimize(squared_errors, np.zeros(3), (t, data), jit=False)
        assert not result.success or excess(result.x, t, data) < 0.01
        solved += result.success
    assert solved >= 0.75 * len(seeds)


@pytest.mark.parametrize("start", [[1, 1], [0, 1], [0, 0]])
@pytest.mark.parametrize(("first", "x64"), [(1.7e12, False), (1.7e18, True)])
def test_a_line_in_timestamps(first, x64, start):
    t, solved = first * (1 + 1.7e-6 * np.arange(30)), 0
    for seed in SEEDS:
        data = 20 + 0.1 * np.arange(30) + 0.1 * np.random.default_rng(seed).normal(size=30)
        with jax.enable_x64(x64):
            result = jaxcg.minimize(squared_errors, start, (t, data), jit=False)
        assert excess(result.x, t, data) < (1e-6 if x64 else 0.2) if result.success else "centring" in result.message
        solved += result.success
    assert solved >= 15


@pytest.mark.parametrize("residuals", [False, True])
@pytest.mark.parametrize("size", [1e-14, 1e-16, 1e-18, 5e-20, 1e-22])
def test_data_whose_squares_underflow(size, residuals, float32):
    t = np.linspace(0, 1, 24)
    data = size * (1 + t + 0.05 * np.random.default_rng(0).normal(size=24))
    fun = (lambda p, t, data: p[0] + p[1] * t - data) if residuals else squared_errors
    result = jaxcg.minimize(fun, np.zeros(2), (t, data), residuals=residuals)
    assert result.success or size < 1e-16
    assert excess(result.x, t, data) < 0.01 if result.success else "underflow" in result.message


def test_a_wall_where_exp_overflows_is_no_minimum(float32):
    walls = 0
    for rng in map(np.random.default_rng, SEEDS):
        t = np.sort(rng.uniform(0, 10, 20))
        data = (t > 5.1) + 0.1 * rng.normal(size=20)

        def exact(p, t=t, data=data):
            return np.sum((p[0] * scipy.special.expit(p[1] + p[2] * t) - data) ** 2)

        def fun(p, t, data):
            return jnp.sum((p[0] / (1 + jnp.exp(-(p[1] + p[2] * t))) - data) ** 2)

        result = jaxcg.minimize(fun, np.full(3, 0.5), (t, data), jit=False)
        x, walls = np.array(result.x, float), walls + (result.status == Status.NOT_FINITE)
        least = scipy.optimize.minimize(exact, x, method="Nelder-Mead", tol=0).fun
        assert not result.success or exact(x) < least * (1 + 3e-4)
    assert 5 < walls < 20


@pytest.mark.slow
def test_a_stated_noise_does_not_excuse_a_long_gentle_slope():
    runs = jaxcg.sweep(rosenbrock, np.random.default_rng(0).uniform(-2, 2, (300, MANY)), noise=1.0)
    assert runs.success.all() and runs.fun.max() < 4 + 4  # the chain has a second minimum, near 4


@pytest.mark.parametrize("size", [50, 200])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_the_likelihood_of_a_sample_far_from_zero(order, size, float32):
    mean, deviation = order
    for seed in range(10):
        sample = np.random.default_rng(seed).normal(1e5, 1, size)
        result = jaxcg.minimize(
            lambda p, sample: -jnp.sum(stats.norm.logpdf(sample, p[mean], p[deviation])),
            {mean: 9e4, deviation: 10.0},
            (sample,),
            jit=False,
        )
        assert result.success and result.undetermined == 0
        assert_allclose([result.x[mean], abs(result.x[deviation])], [sample.mean(), sample.std()], atol=0.04)


@pytest.mark.parametrize(("width", "bottom"), [(1.5, 1.2), (1.9, 0.74), (0.8, 3.1)])
def test_finite_differences_reach_a_minimum_of_zero(width, bottom):
    for start in np.linspace(bottom - 0.7 / width, bottom + 3 / width, 70):
        found = scipy.optimize.minimize(
            lambda r: (1 - np.exp(-width * (r[0] - bottom))) ** 2, [start], method=jaxcg.scipy_method
        )
        assert found.success and abs(found.x[0] - bottom) < 1e-8


@pytest.mark.parametrize("x64", [True, False])
def test_only_float32_is_told_to_use_float64(x64):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda x: jnp.sum(jnp.exp(x) - jnp.arange(2, 22) * x), np.zeros(20), gtol=1e-30)
    assert result.status == Status.PRECISION_LIMIT and "gtol" in result.message
    assert ("float64" in result.message) != x64


def centred(p, t, data):
    return jnp.sum((p[0] + p[1] * (t - t[0]) - data) ** 2)


SECONDS, READINGS = 1.7e9 + 5 * np.arange(20), 3 + 0.5 * np.arange(20)
CALLS = {
    "plain": lambda t: jaxcg.minimize(centred, np.zeros(2), (t, READINGS), maxiter=0, gtol=0),
    "jitted": lambda t: jaxcg.minimize(jax.jit(centred), np.zeros(2), (t, READINGS), maxiter=0, gtol=0, jit=False),
    "in a table": lambda t: jaxcg.minimize(
        lambda p, table: centred(p, *table.T), np.zeros(2), np.column_stack([t, np.arange(20)]), maxiter=0, gtol=0
    ),
    "batched": lambda t: jaxcg.sweep(centred, np.zeros((1, 2)), batched_args=(t[None], READINGS[None]), gtol=0),
}


@pytest.mark.parametrize("call", CALLS)
def test_data_that_32_bits_cannot_hold_are_reported(call, float32):
    with pytest.raises(UserWarning, match=r"args holds values .* float32.*t - t\[0\]"):  # warnings are errors here
        CALLS[call](SECONDS)
    with pytest.raises(ValueError, match=r"args holds integers as large as 1700000095000.*float64"):
        CALLS[call]((1000 * SECONDS).astype("int64"))


def test_the_warning_points_at_the_users_line(float32):
    with pytest.warns(UserWarning, match="float32") as seen:
        CALLS["plain"](SECONDS)
    assert seen[0].filename == __file__


@pytest.mark.parametrize("wrap", [jax.jit, lambda fun: fun])
def test_ordinary_data_and_those_that_go_unused_are_silent(wrap, float32):
    rng = np.random.default_rng(0)
    ordinary = [
        rng.normal(size=100_000),
        rng.normal(1e5, 1, 10_000),
        np.diff(np.linspace(0, 1, 50)),
        np.exp(-(np.arange(50.0) ** 2)),
        np.array([np.nan, 0, np.inf]),
        1.7e9 + 3600 * np.arange(50),
        np.arange(-50, 50),
    ]

    def fun(x, used, unused):
        return (x - 1) ** 2 + 0 * sum(jnp.sum(each > 0) for each in used)

    assert jaxcg.minimize(wrap(fun), 0.0, (ordinary, {"id": np.arange(5) + 2**40, "t": SECONDS}), jit=False).success


def test_float64_holds_them():
    for t in SECONDS, (1000 * SECONDS).astype("int64"):
        assert_allclose(jaxcg.minimize(centred, np.zeros(2), (t, READINGS)).x, [3, 0.5 / (t[1] - t[0])])


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (np.arange("2020-01", "2020-04", dtype="datetime64[D]"), "timedelta64"),
        (np.arange(3).astype("timedelta64[s]"), "timedelta64"),
        (np.array(["1", "2"]), r"astype\(float\)"),
    ],
)
def test_data_that_are_no_numbers_get_advice(data, advice):
    with pytest.raises(TypeError, match=f"^args holds .*{advice}"):
        jaxcg.minimize(lambda x, data: x**2, 0.0, {"t": data})
    with pytest.raises(TypeError, match=f"^batched_args holds .*{advice}"):
        jaxcg.sweep(lambda x, data: x**2, np.zeros(1), batched_args=data[None])


@pytest.mark.parametrize("size", [0, 1e-36, 1e-25, 1, 1e36])
def test_the_norm_of_a_gradient_with_a_leaf_that_is_not_used(size, float32):
    def norm(slopes):
        x0 = {"used": jnp.zeros(2), "unused": 1.0}
        return jaxcg.minimize(lambda p: slopes @ p["used"], x0, gtol=0, maxiter=0).grad_norm

    assert_allclose(jax.jit(norm)(size * jnp.array([3.0, 4.0])), 5 * size, rtol=1e-6)


@pytest.mark.slow
def test_a_ray_that_ends_where_the_terms_of_f_overflow_is_no_minimum(float32):
    """A max_step keeps f itself from overflowing."""
    ray = jaxcg.Constraint(lambda x: x[0] - 2 * x[1], 1, 1)
    for x0 in np.random.default_rng(0).normal(size=(8, 2)) * np.geomspace(0.1, 30, 8)[:, None]:
        assert not jaxcg.minimize(
            lambda x: -x.sum(), x0, constraints=ray, max_step=1e30, maxiter=3000, jit=False
        ).success
