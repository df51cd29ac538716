import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
NOISE = RNG.normal(size=30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * NOISE
LINE = np.stack([np.ones(30), T], axis=1)
SAMPLE = RNG.normal(3, 2, 200)
BOTH = pytest.mark.parametrize("x64", [True, False])


def curve(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def normal(p):
    return jnp.sum(((SAMPLE.copy() - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1]))


NORMAL_ERRORS = SAMPLE.std() / np.sqrt([200, 400])


def opaque(gradient):
    """A gradient that JAX cannot differentiate."""

    def on_host(x):
        with jax.enable_x64(x.dtype == "float64"):
            return np.asarray(gradient(jnp.asarray(x)))

    return lambda x: jax.pure_callback(on_host, x, x)


def fitted(residuals, x0, way, sigma=0.05, **options):
    """By least squares, or as a likelihood whose Hessian comes from autodiff or from differences."""

    def likelihood(p):
        return jnp.sum(residuals(p) ** 2) / (2 * sigma**2)

    if way == "residuals":
        return jaxcg.least_squares(residuals, x0, covariance=True, **options)
    jac = None
    if way == "differences":  # a custom_vjp whose forward pass calls it again has no second derivative
        hidden = jax.custom_vjp(jax.grad(likelihood))
        hidden.defvjp(lambda p: (hidden(p), None), lambda _, v: (v,))
        jac = hidden
    return jaxcg.minimize(likelihood, x0, jac=jac, covariance=True, **options)


WAYS = pytest.mark.parametrize("way", ["residuals", "autodiff", "differences"])


def test_it_is_curve_fits():
    result = jaxcg.least_squares(lambda p: curve(T, *p) - Y, np.ones(3), covariance=True)
    _, peer = scipy.optimize.curve_fit(curve, T, Y, method="trf", jac="3-point", ftol=1e-15, xtol=1e-15)
    np.testing.assert_allclose(result.covariance, peer, rtol=1e-4)
    np.testing.assert_allclose(result.stderr**2, np.diag(peer), rtol=1e-4)


def test_complex_residuals_count_twice():
    matrix, b = LINE + 1j * LINE[::-1], Y + 1j * NOISE
    result = jaxcg.least_squares(lambda p: matrix @ (p + 0j) - b, [0, 0], covariance=True)
    real = np.vstack([matrix.real, matrix.imag])
    np.testing.assert_allclose(result.covariance, 2 * result.fun / 58 * np.linalg.inv(real.T @ real), rtol=1e-10)


@BOTH
@pytest.mark.parametrize("jac", [None, jax.grad, lambda f: opaque(jax.grad(f))], ids=["none", "given", "opaque"])
@pytest.mark.grid
def test_a_likelihood_in_any_units(x64, jac):
    units = np.array([1e-7, 1e6])

    def scaled(p):
        return 1e-6 * normal(p / units)

    with jax.enable_x64(x64):
        result = jaxcg.minimize(scaled, units, jac=jac and jac(scaled), covariance=True)
    np.testing.assert_allclose(result.stderr, 1e3 * units * NORMAL_ERRORS, rtol=1e-5 if x64 else 3e-3)


@WAYS
@pytest.mark.grid
def test_a_trend_in_years_in_float32(way, float32):
    years = np.arange(1990.0, 2020)
    design = np.stack([np.ones(30), years], axis=1)
    result = fitted(lambda p: p[0] + p[1] * years - (0.3 * (years - 2000) + NOISE), [-500, 0.25], way, 1)
    variance = 2 * result.fun / 28 if way == "residuals" else 1
    np.testing.assert_allclose(result.covariance, variance * np.linalg.inv(design.T @ design), rtol=0.02)


@BOTH
@WAYS
@pytest.mark.grid
def test_only_unknowns_that_the_data_leave_open_have_no_finite_error(way, x64):
    t, y = T.copy(), Y.copy()  # JAX remembers the type that it gave an array

    def residuals(p):  # a straight valley, one that bends, an unknown that is not used, and one that is determined
        return p[0] + 3 * p[1] + p[2] * p[3] * t + p[5] * t**2 - y

    with jax.enable_x64(x64):
        result = fitted(residuals, [1.0, 0.7, 1.3, -0.4, 2.0, 1.0], way)
    design = np.stack([np.ones(30), T, T**2], axis=1)
    sigma = np.sqrt(2 * result.fun / 24) if way == "residuals" else 0.05
    assert result.success and np.isinf(result.stderr[:5]).all() and not np.isfinite(result.covariance[:5]).any()
    assert result.stderr[5] == pytest.approx(sigma * np.linalg.inv(design.T @ design)[2, 2] ** 0.5, rel=0.03)


@pytest.mark.parametrize("condition", [1e3, 1e13])
def test_it_is_the_inverse_however_well_conditioned(condition):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    roots = np.geomspace(1, condition**0.5, 40)
    result = jaxcg.minimize(lambda x: jnp.sum((roots * (basis @ x)) ** 2) / 2, np.zeros(40), covariance=True)
    whitened = roots[:, None] * (basis @ result.covariance @ basis.T) * roots[None, :]
    np.testing.assert_allclose(whitened, np.eye(40), atol=1e-15 * condition + 1e-9)


def test_a_minimum_with_no_curvature_has_no_finite_error():
    result = jaxcg.minimize(lambda x: 1 + (x[0] - 1) ** 4 + (x[1] - 2) ** 2, [0, 0], covariance=True)
    np.testing.assert_allclose(result.stderr, [np.inf, 0.5**0.5])


@pytest.mark.slow
def test_an_exact_fit():
    result = jaxcg.least_squares(lambda p: LINE @ p[:2] - T, [0.0, 1.0, 5.0], covariance=True)
    assert result.stderr[:2].max() < 1e-12 and result.stderr[2] == np.inf
    assert np.isinf(jaxcg.least_squares(lambda p: p - 1, [0, 0], covariance=True).stderr).all()  # s is unknown


@WAYS
@pytest.mark.slow
@pytest.mark.grid
def test_held_unknowns_have_no_variance(way):
    def residuals(p):
        return LINE @ p[:2] + p[2] * T**2 + p[3] * T**3 - Y

    lower = [-np.inf, -np.inf, 1, -np.inf]
    result = fitted(residuals, [0, 0, 2, 0.1], way, bounds=(lower, None), fixed=[False, False, False, True])
    wanted = np.zeros((4, 4))
    wanted[:2, :2] = np.linalg.inv(LINE.T @ LINE) * (2 * result.fun / 28 if way == "residuals" else 0.05**2)
    assert result.x[2] == 1
    np.testing.assert_allclose(result.covariance, wanted, rtol=1e-6)


@pytest.mark.slow
def test_fixed_leaves_keep_their_places_in_a_sweep():
    def misfit(p, shift):
        return normal([p["a"], p["c"]]) + shift * p["b"].sum()

    starts = {"a": np.ones(2), "b": np.ones((2, 2), int), "c": np.ones(2)}
    fixed = {"a": False, "b": True, "c": False}
    runs = jaxcg.sweep(misfit, starts, batched_args=np.array([0, np.nan]), fixed=fixed, covariance=True)
    mean, deviation = NORMAL_ERRORS
    np.testing.assert_allclose(runs.covariance[0, 0], np.diag([mean, 0, 0, deviation]) ** 2, rtol=1e-5, atol=1e-8)
    assert runs.stderr["b"][0, 0].tolist() == [0, 0]
    assert np.isnan(runs.covariance[0, 1]).all() and np.isnan(runs.stderr["b"][0, 1]).all()


@pytest.mark.parametrize("way", ["residuals", "autodiff"])
@pytest.mark.grid
def test_on_a_sphere_it_is_tangent(way):
    points = np.array([1, 2, 2]) / 3 + 0.05 * np.random.default_rng(1).normal(size=(40, 3))
    result = fitted(lambda u: points - u[None], [1.0, 0, 0], way, manifold=jaxcg.manifolds.Sphere())
    variance = 2 * result.fun / 118 / 40 if way == "residuals" else 0.05**2 / np.linalg.norm(points.sum(axis=0))
    np.testing.assert_allclose(result.covariance, variance * (np.eye(3) - np.outer(result.x, result.x)), rtol=1e-5)


@pytest.mark.slow
def test_intervals_cover_the_truth(float32):
    truth, rng = np.array([2.5, 1.3, 0.5]), np.random.default_rng(0)
    t = T.copy()
    data = curve(t, *truth)[None] + 0.05 * rng.normal(size=(4000, 30))
    solve = jax.vmap(lambda y: jaxcg.least_squares(lambda p: curve(t, *p) - y, np.ones(3), covariance=True))
    result = jax.jit(solve)(data)
    inside = abs(result.x - truth[None]) < scipy.stats.t.ppf(0.975, 27) * result.stderr
    assert result.success.all() and abs(inside.mean(axis=0) - 0.95).max() < 0.012


@pytest.mark.parametrize("jac", [None, jax.grad])
@pytest.mark.slow
def test_scipy_gets_hess_inv(jac):
    units = np.array([1e-7, 1e6, 1])

    def scaled(p):
        return normal(p[:2] / units[:2]) + p[2]

    options = {"method": jaxcg.scipy_method, "jac": jac and jac(scaled), "bounds": [(None, None), (1, None), (0, 2)]}
    result = scipy.optimize.minimize(scaled, units, options={"covariance": True}, **options)
    np.testing.assert_allclose(np.diag(result.hess_inv) ** 0.5, units * [*NORMAL_ERRORS, 0], rtol=1e-4)
    failed = scipy.optimize.minimize(scaled, units, options={"covariance": True, "maxiter": 1}, **options)
    assert np.isnan(failed.hess_inv).all()


@pytest.mark.slow
def test_errors_do_not_pass_for_having_a_derivative():
    def solve(shift):
        result = jaxcg.minimize(lambda x: shift * (x - shift) ** 2, 0.0, covariance=True)
        return result.x, result.stderr

    assert jax.grad(lambda shift: solve(shift)[0])(2.0) == pytest.approx(1)
    assert np.isnan(jax.grad(lambda shift: solve(shift)[1])(2.0))


@pytest.mark.slow
def test_a_result_prints_each_value_with_its_error():
    def misfit(p):
        return ((p["rate"] - 1.23456e-5) / 6.7e-8) ** 2 / 2 + jnp.sum(((p["sizes"] - 4321.987) / 250) ** 2) / 2

    result = jaxcg.minimize(
        misfit,
        {"rate": 1e-5, "sizes": np.ones(40), "k": 3},
        fixed={"rate": False, "sizes": False, "k": True},
        covariance=True,
    )
    lines = [" ".join(line.split()) for line in str(pickle.loads(pickle.dumps(result))).splitlines()]
    assert lines[4:7] == ["x: ['k'] 3 +/- 0 (fixed)", "['rate'] 1.2346e-05 +/- 6.7e-08", "['sizes'][0] 4320 +/- 250"]
    assert "and 12 more" in lines
    assert dataclasses.replace(result, fun=0).stderr is result.stderr


def test_they_are_none_unless_asked_for():
    result = jaxcg.minimize(normal, [1, 1])
    assert result.covariance is None and result.stderr is None and "+/-" not in str(result)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxcg.minimize(jnp.sum, np.ones(10**5), covariance=True), "covariance.*100,000 by 100,000"),
        (lambda: jaxcg.sweep(jnp.sum, np.ones((2000, 500)), covariance=True), "each of 2,000 runs"),
        (lambda: jaxcg.least_squares(lambda p: jnp.tile(p, 10**4), np.ones(400), covariance=True), "Jacobian"),
        (lambda: jaxcg.least_squares(lambda p: p[:2], np.ones(3), covariance=True), "2 residuals for 3 unknowns"),
        (lambda: jaxcg.solver(lambda p: p[:2], residuals=True, covariance=True).init(np.ones(3)), "2 residuals"),
        (lambda: jaxcg.minimize(abs, 1j, covariance=True), "covariance.*real unknowns"),
    ],
)
def test_what_has_no_covariance_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_fixed_unknowns_need_no_residuals():
    result = jaxcg.least_squares(lambda p: p[0] - Y[:2], np.ones(3), fixed=[False, True, True], covariance=True)
    np.testing.assert_allclose(result.stderr, [abs(Y[0] - Y[1]) / 2, 0, 0])
