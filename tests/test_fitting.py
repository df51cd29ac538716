"""Fits as people make them: from rough starts, with weights, masks and outliers, in SciPy's spellings."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxcg

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
SIGMA = 0.1 + T / 10
Y = 2 + 3 * T + SIGMA * NOISE
DESIGN = np.stack([np.ones(30), T], axis=1)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** abs(np.subtract.outer(np.arange(30), np.arange(30)))
BOTH = pytest.mark.parametrize("x64", [True, False])


def line(p, t=T, y=Y):
    return p[0] + p[1] * t.copy() - y.copy()  # JAX remembers the type that it gave an array


def generalised(covariance):
    """The closed form of a line's fit: its parameters, their covariance and the chi-square."""
    weights = np.linalg.inv(covariance)
    inverse = np.linalg.inv(DESIGN.T @ weights @ DESIGN)
    p = inverse @ DESIGN.T @ weights @ Y
    return p, inverse, line(p) @ weights @ line(p)


@BOTH
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_rate_is_not_thrown_onto_a_plateau(x64, unit):
    t, y = unit * np.array([1.0, 2, 3, 5, 7, 10]), np.array([23.2, 33.9, 42.4, 46.8, 50.7, 48.4])
    with jax.enable_x64(x64):
        fit = jaxcg.least_squares(lambda p: p[0] * (1 - jnp.exp(-p[1] * t)) - y, [1, 1 / unit])
    assert fit.success and fit.fun == pytest.approx(3.278, rel=1e-3)
    assert_allclose(fit.x, [49.72, 0.608 / unit], rtol=1e-3)


@pytest.mark.slow
def test_two_decays_are_found_from_as_many_starts_as_by_scipy():
    t, rng = np.linspace(1, 10, 40), np.random.default_rng(0)
    y = 3 * np.exp(-t / 2) - 5 * np.exp(-t / 10) + 0.1 * rng.normal(size=40)

    def residuals(p):
        return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]) - y

    best = scipy.optimize.least_squares(residuals, [3, 2, -5, 10]).cost
    runs = jaxcg.sweep(residuals, rng.uniform(1, [5, 10, 5, 10], (40, 4)), residuals=True)
    assert np.sum(runs.fun < 1.001 * best) >= 27


def test_a_linear_fit_takes_one_step_however_far_its_answer():
    fit = jaxcg.least_squares(lambda p: line(p, y=1e9 * Y), [1, 1], history=True)
    assert_allclose(fit.history.fun[1], fit.fun, rtol=1e-9)


@pytest.mark.parametrize(
    ("sigma", "covariance"),
    [
        (0.3, 0.09 * np.eye(30)),
        (SIGMA, np.diag(SIGMA**2)),
        (SIGMA.tolist(), np.diag(SIGMA**2)),
        (pd.Series(SIGMA), np.diag(SIGMA**2)),
        (CORRELATED, CORRELATED),
    ],
    ids=["scalar", "array", "list", "series", "matrix"],
)
@pytest.mark.parametrize("jac", [None, lambda p: DESIGN])
def test_sigma_gives_generalised_least_squares(sigma, covariance, jac):
    p, inverse, chi_square = generalised(covariance)
    for is_absolute, factor in (True, 1), (False, chi_square / 28):
        fit = jaxcg.least_squares(line, [0, 0], jac=jac, sigma=sigma, absolute_sigma=is_absolute, covariance=True)
        assert_allclose([*fit.x, 2 * fit.fun, fit.dof], [*p, chi_square, 28], rtol=1e-9)
        assert_allclose(fit.covariance, factor * inverse, rtol=1e-9)


@pytest.mark.parametrize("sigma", [SIGMA, {"a": SIGMA[:10], "b": SIGMA[10:].reshape(4, 5)}, np.diag(SIGMA**2)])
def test_sigma_for_a_pytree_of_residuals(sigma):
    fit = jaxcg.least_squares(lambda p: {"a": line(p)[:10], "b": line(p)[10:].reshape(4, 5)}, [0, 0], sigma=sigma)
    assert_allclose(fit.x, generalised(np.diag(SIGMA**2))[0], rtol=1e-9)


@pytest.mark.slow
def test_sigma_when_compiled_traced_and_swept(float32):
    p, inverse, _ = generalised(CORRELATED)
    options = {"absolute_sigma": True, "covariance": True}
    traced = jax.jit(lambda sigma: jaxcg.least_squares(line, [0, 0], sigma=sigma, **options))(CORRELATED.copy())
    jitted = jaxcg.least_squares(jax.jit(line), [0, 0], sigma=CORRELATED, **options)
    swept = jaxcg.sweep(line, np.zeros((3, 2)), residuals=True, sigma=CORRELATED, **options)
    assert swept.dof.tolist() == [[28] * 3]
    for fit in traced, jitted, swept.best():
        assert_allclose(fit.x, p, rtol=1e-4)
        assert_allclose(fit.covariance, inverse, rtol=1e-4)


@pytest.mark.slow
def test_the_solution_has_a_derivative_by_sigma():
    def mean(sigma):
        return jaxcg.least_squares(lambda p: p - Y, 0.0, sigma=sigma).x

    wanted = jax.grad(lambda sigma: jnp.sum(Y / sigma**2) / jnp.sum(1 / sigma**2))(SIGMA)
    assert_allclose(jax.grad(mean)(SIGMA), wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("sigma", "words"),
    [
        (SIGMA[1:], r"shape of the residuals, \(30,\).*\(29,\)"),
        (np.ones((30, 2)), "shape"),
        ({"a": 1}, "shape"),
        (np.where(T[7] == T, -1, 1), r"positive.*-1 at \[7\]"),
        (0, "positive.*inf"),
        (np.nan * T, "positive"),
        (np.ones((30, 30)), "positive definite"),
        (np.tril(CORRELATED), "symmetric"),
        (np.inf * CORRELATED, "finite"),
    ],
)
def test_a_wrong_sigma_is_named(sigma, words):
    with pytest.raises(ValueError, match=f"sigma.*{words}"):
        jaxcg.least_squares(line, [0, 0], sigma=sigma)


@pytest.mark.parametrize("options", [{"sigma": SIGMA}, {"absolute_sigma": True}])
def test_sigma_needs_residuals(options):
    with pytest.raises(TypeError, match="residuals=True"):
        jaxcg.minimize(jnp.sum, [0, 0], **options)


@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
def test_masked_rows_count_for_nothing(loss):
    real, options = np.arange(30) % 3 == 0, {"loss": loss, "f_scale": 0.2, "covariance": True}
    alone = jaxcg.least_squares(lambda p: line(p)[real], [2, 3], **options)
    weighted = jaxcg.least_squares(lambda p: real * line(p), [2, 3], **options)
    left_out = jaxcg.least_squares(line, [2, 3], sigma=np.where(real, 1, np.inf), **options)
    for fit in weighted, left_out:
        assert fit.dof == alone.dof == 8
        assert_allclose(fit.covariance, alone.covariance, rtol=1e-6)


@pytest.mark.parametrize("start", [0, 1e-18, 1])
def test_the_errors_of_tiny_data(start, float32):
    fit = jaxcg.least_squares(lambda p: line(p, y=5e-19 * Y), [start, start], covariance=True)
    _, inverse, chi_square = generalised(np.eye(30))
    assert_allclose(fit.stderr, 5e-19 * np.sqrt(np.diag(inverse) * chi_square / 28), rtol=1e-3)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_errors_are_hubers_for_normal_noise(loss):
    """With many data the variance of a mean is E psi² / (E psi')² / n, and E psi' is E r psi."""
    count, sample = 20_000, scipy.stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    rho = {
        "huber": lambda z: jnp.where(z < 1, z, 2 * jnp.sqrt(z) - 1),
        "soft_l1": lambda z: 2 * jnp.sqrt(1 + z),
        "cauchy": jnp.log1p,
        "arctan": jnp.arctan,
    }[loss]
    psi = jax.vmap(jax.grad(lambda r: 2 * rho((r / 2) ** 2)))(sample)
    fit = jaxcg.least_squares(lambda p: p - sample, 0.3, loss=loss, f_scale=2, covariance=True)
    assert_allclose(fit.stderr, np.sqrt(np.mean(psi**2) / count) / np.mean(sample * psi), rtol=0.05)


def test_robust_errors_of_complex_residuals_are_the_scatter():
    rng = np.random.default_rng(0)
    points = rng.normal(size=400) + 1j * rng.normal(size=400)
    fit = jaxcg.least_squares(lambda p: p[0] + 1j * p[1] - points, [0, 0], loss="huber", f_scale=0.01, covariance=True)
    assert_allclose(fit.stderr, np.sqrt(4 / np.pi / 400), rtol=0.1)  # that of a spatial median (Brown 1983)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_the_size_of_an_outlier_does_not_reach_the_errors(loss):
    clean = jaxcg.least_squares(line, [2, 3], covariance=True)
    spoilt = jaxcg.least_squares(lambda p: line(p, y=np.where(T[9] == T, -9999, Y)), [2, 3], loss=loss, covariance=True)
    assert_allclose(spoilt.stderr, clean.stderr, rtol=0.4)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.slow
@pytest.mark.grid
def test_robust_intervals_cover_the_truth_at_any_noise(loss):
    t, rng = np.linspace(0, 4, 60), np.random.default_rng(0)
    for size, share in (0.1, 0), (1, 0.1), (10, 0), (10, 0.1):
        noise = size * (rng.normal(size=(2000, 60)) + (rng.random((2000, 60)) < share) * rng.normal(0, 30, (2000, 60)))
        rows = {"batched_args": 2 + 3 * t + noise, "residuals": True}
        runs = jaxcg.sweep(line, np.ones((2000, 2)), (t,), loss=loss, covariance=True, **rows)
        assert 0.92 < np.mean(abs(runs.x[0, :, 1] - 3) < 2 * runs.stderr[0, :, 1]) < 0.975


def test_arctan_is_scipys():
    y, options = Y + 5 * (T[9] == T), {"loss": "arctan", "f_scale": 0.5}
    fit = jaxcg.least_squares(lambda p: line(p, y=y), [2, 3], **options)
    peer = scipy.optimize.least_squares(lambda p: line(p, y=y), [2, 3], ftol=1e-14, **options)
    assert_allclose([*fit.x, fit.fun], [*peer.x, peer.cost], rtol=1e-6)


DOSES = np.r_[0, np.geomspace(0.1, 100, 11)]
RESPONSES = 100 / (1 + (DOSES / 4) ** 0.7) + NOISE[:12]


def hill(p):
    return p["top"] / (1 + (DOSES.copy() / p["mid"]) ** p["h"]) - RESPONSES.copy()


@BOTH
@pytest.mark.parametrize("h", [0.5, 1, 2])
def test_a_datum_at_0_is_solved_as_by_scipys_differences(x64, h):
    peer = scipy.optimize.curve_fit(lambda d, h, mid, top: top / (1 + (d / mid) ** h), DOSES, RESPONSES, [1, 1, 90])
    with jax.enable_x64(x64):
        fit = jaxcg.least_squares(hill, {"top": 1, "mid": 1, "h": h}, covariance=True)
    assert fit.success
    assert_allclose(jax.tree.leaves(fit.x), peer[0], rtol=1e-4)
    assert_allclose(fit.covariance, peer[1], rtol=1e-2)


def test_a_datum_of_0_below_the_line():
    fit = jaxcg.least_squares(lambda p: p[0] / (1 + p[1] / DOSES) - 80 * DOSES / (DOSES + 4), [1, 1])
    assert_allclose(fit.x, [80, 4], rtol=1e-7)


def test_those_differences_stay_within_the_bounds():
    seen = []

    def watched(p):
        jax.debug.callback(lambda h: seen.append(np.max(h)), p["h"])
        return hill(p)

    fit = jaxcg.least_squares(watched, {"top": 90, "mid": 3, "h": 0.4}, bounds=(None, {"h": 0.5}))
    jax.effects_barrier()
    assert fit.success and fit.x["h"] == max(seen) == 0.5


def test_both_solves_of_such_a_fit_count_and_share_one_budget():
    start = {"top": 90, "mid": 3, "h": 0.5}
    whole, second = (jaxcg.least_squares(hill, start, history=True, max_evals=limit) for limit in (None, 9))
    assert whole.nfev > whole.history.nfev[whole.nit] and second.nfev <= 9 and not second.success


@pytest.mark.slow
def test_in_a_sweep_the_message_names_that_datum():
    runs = jaxcg.sweep(hill, {"top": np.ones(2), "mid": np.ones(2), "h": np.array([0.5, 2])}, residuals=True)
    assert "2 of 2: The derivative of residual 0 by x['mid'] is NaN" in runs.message and "tiny number" in runs.message


def test_a_kink_does_not_pass_for_a_solution():
    fit = jaxcg.least_squares(lambda p: jnp.sqrt(p**2) - 3, 0.0)
    assert fit.success and abs(fit.x) == pytest.approx(3)


def test_the_report_marks_each_unknown():
    def residuals(p):
        return p["a"] + p["b"][0] * T + p["b"][1] * T**2 + p["c"] * T**3 + 0 * p["d"] - Y

    start, fixed = {"a": 1, "b": np.zeros(2), "c": 1, "d": 1}, {"b": [False, True]}
    fit = jaxcg.least_squares(residuals, start, fixed=fixed, bounds=({"c": 0.1}, None), sigma=SIGMA, covariance=True)
    lines = [" ".join(line.split()) for line in str(fit).splitlines()]
    assert not lines[4].endswith(")") and not lines[5].endswith(")")
    assert lines[6:10] == [
        "['b'][1] 0.0 +/- 0 (fixed)",
        "['c'] 0.1 +/- 0 (at a bound)",
        "['d'] 1.0 +/- inf (undetermined)",
        f"dof: 27, for a reduced chi-square of {np.sum((residuals(fit.x) / SIGMA) ** 2) / 27:.4g}",
    ]


def test_dof_is_none_without_residuals_and_covariance():
    assert jaxcg.least_squares(line, [0, 0]).dof is None
    assert jaxcg.minimize(lambda x: x**2, 1.0, covariance=True).dof is None


def test_dicts_may_leave_keys_out_at_any_depth():
    def distance(p):
        return sum((leaf - 5) ** 2 for leaf in jax.tree.leaves(p))

    start = {"a": 0.0, "b": {"c": 0.0, "d": 0.0}, "e": 0.0}
    x = jaxcg.minimize(distance, start, fixed={"b": {"c": True}}, bounds=({"e": 7}, {"b": {"d": 2}})).x
    assert_allclose(jax.tree.leaves(x), [5, 0, 2, 7])
    for options in {"fixed": {"z": True}}, {"bounds": (None, {"b": {"z": 1}})}:
        with pytest.raises(ValueError, match="no key 'z'"):
            jaxcg.minimize(distance, start, **options)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("spell", [lambda *sides: list(map(tuple, sides)), lambda *sides: np.array(sides)])
def test_scipys_spellings_of_bounds(n, spell):
    fit = jaxcg.least_squares(lambda p: p - np.array([12, -3, 4])[:n], np.ones(n), bounds=spell([0] * n, [9] * n))
    assert_allclose(fit.x, [9, 0, 4][:n])


def test_a_pair_for_each_of_three_unknowns_is_still_refused():
    with pytest.raises(ValueError, match="pair"):
        jaxcg.least_squares(lambda p: p, np.ones(3), bounds=np.array([[0, 9]] * 3))


def test_lists_serve_as_data():
    fit = jaxcg.least_squares(lambda p, t, y: p[0] + p[1] * t - y, [0, 0], (T.tolist(), list(Y)))
    assert_allclose(fit.x, generalised(np.eye(30))[0])
