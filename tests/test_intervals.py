import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxcg

T = np.linspace(0, 4, 20)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.3 * np.random.default_rng(0).normal(size=20)
BOTH = pytest.mark.parametrize("x64", [True, False])


def decay(p):
    return p[0] * jnp.exp(-p[1] * T.copy()) + p[2] - Y.copy()  # JAX remembers the type that it gave an array


def squares_at(rate):
    """The other two unknowns are linear."""
    return np.linalg.lstsq(np.stack([np.exp(-rate * T), np.ones(20)], axis=1), Y)[1][0]


@BOTH
@pytest.mark.parametrize("level", [0.6827, 0.99])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_poisson_rate_has_its_asymmetric_interval(x64, level, unit):
    def excess(rate):
        return rate - 3 * np.log(rate / 3) - 3 - scipy.stats.chi2.ppf(level, 1) / 2

    with jax.enable_x64(x64):
        found = jaxcg.profile_intervals(lambda rate: rate / unit - 3 * jnp.log(rate / unit), 3 * unit, level=level)
    wanted = [scipy.optimize.brentq(excess, *bracket) for bracket in ((0.01, 3), (3, 30))]
    assert_allclose(np.array(found) / unit, wanted, rtol=2e-3)


@BOTH
@pytest.mark.parametrize("options", [{}, {"sigma": 0.3, "absolute_sigma": True}])
def test_a_rate_follows_its_profile_in_closed_form(x64, options):
    with jax.enable_x64(x64):
        fit = jaxcg.least_squares(decay, np.ones(3), **options)
        lower, upper = jaxcg.profile_intervals(decay, fit.x, residuals=True, level=0.95, **options)
    least = squares_at(float(fit.x[1]))
    rises = [(squares_at(float(limit[1])) - least) / (0.09 if options else least / 17) for limit in (lower, upper)]
    assert_allclose(rises, scipy.stats.chi2.ppf(0.95, 1), rtol=3e-3)
    assert lower.dtype == fit.x.dtype


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_for_a_line_they_are_the_standard_errors(loss):
    t = np.linspace(1990, 2020, 400)
    y, options = 0.3 * t + np.random.default_rng(0).normal(size=400), {"residuals": True, "loss": loss}
    fit = jaxcg.minimize(lambda p: p[0] + p[1] * t - y, [0, 0], covariance=True, **options)
    lower, upper = jaxcg.profile_intervals(lambda p: p[0] + p[1] * t - y, fit.x, **options)
    assert_allclose([fit.x - lower, upper - fit.x], [fit.stderr] * 2, rtol=1e-3 if loss == "linear" else 0.05)


def test_bounds_fixed_and_free_unknowns_in_a_pytree():
    def fun(p, pull):
        return (p["held"] + pull) ** 2 / 2 + jnp.sum((p["pair"] - 1) ** 2) / 2 + p["count"] + 0 * p["idle"]

    x = {"held": 0.0, "pair": np.array([1.0, 4]), "count": 3, "idle": 2.0}
    options = {"bounds": ({"held": 0, "pair": 0.5}, None), "fixed": {"count": True, "pair": [False, True]}}
    lower, upper = jaxcg.profile_intervals(fun, x, (1.0,), **options)
    assert lower["count"] == upper["count"] == 3 and lower["held"] == 0 and lower["pair"].tolist() == [0.5, 4]
    assert (lower["idle"], upper["idle"]) == (-np.inf, np.inf)
    assert_allclose([upper["held"], *upper["pair"]], [2**0.5 - 1, 2, 4], rtol=1e-3)


@BOTH
def test_a_profile_that_levels_off_has_no_limit(x64):
    with jax.enable_x64(x64):
        lower, upper = jaxcg.profile_intervals(lambda x: (jnp.exp(-x) - 0.5) ** 2 / 2, np.log(2))
    assert lower == pytest.approx(-np.log(1.5), rel=2e-3) and upper == np.inf


def test_a_profile_that_rises_slowly_has_one():
    _, upper = jaxcg.profile_intervals(lambda x: jnp.log1p(x**2) / 80, 0.0)
    assert np.log(upper) == pytest.approx(20, rel=1e-3)


def test_a_product_leaves_each_factor_without_an_upper_limit():
    lower, upper = jaxcg.profile_intervals(lambda p: (p[0] * p[1] - 6) ** 2 * 50, [2, 3], bounds=(0.1, None))
    assert lower.tolist() == [0.1, 0.1] and upper.tolist() == [pytest.approx(61, rel=1e-3)] * 2


def test_the_edge_of_the_domain_is_a_limit():
    lower, _ = jaxcg.profile_intervals(lambda x: (jnp.sqrt(x) - 0.5) ** 2 / 2, 0.25)
    assert 0 <= lower < 1e-3


def test_a_start_outside_the_domain_is_not_taken_for_its_edge():
    def fun(p):  # a narrow valley that bends, with NaN beside it
        return p[0] ** 2 / 2 - jnp.log(1 - (p[1] - p[0] ** 2) ** 2 / 0.04)

    lower, upper = jaxcg.profile_intervals(fun, [0, 0])
    assert_allclose([lower[0], upper[0]], [-1, 1], rtol=2e-3)


def test_a_lower_minimum_gets_a_warning():
    def wells(x):
        return (x**2 - 1) ** 2 / 5 + x / 10

    with pytest.warns(UserWarning, match="local minimum"):
        jaxcg.profile_intervals(wells, jaxcg.minimize(wells, 1.0).x)


def test_a_rise_that_rounding_hides_gets_a_warning(float32):
    with pytest.warns(UserWarning, match="float64"):
        jaxcg.profile_intervals(lambda x: 1e7 + (x - 1) ** 2, 1.0)


@pytest.mark.parametrize(
    ("x", "options", "error", "words"),
    [
        (0.0, {"level": 95}, ValueError, "level"),
        (9.0, {}, ValueError, "must be the solution"),
        (np.nan, {}, ValueError, "a solve from it failed"),
        (0j, {}, ValueError, "real unknowns"),
        (0.0, {"constraints": []}, TypeError, "Eliminate"),
        (0.0, {"residuals": True}, ValueError, "no degrees of freedom"),
    ],
)
def test_what_has_no_interval_is_refused(x, options, error, words):
    with pytest.raises(error, match=words):
        jaxcg.profile_intervals((lambda x: x) if "residuals" in options else lambda x: x**2, x, **options)
