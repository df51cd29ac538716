"""Models that are awkward for a convergence check, though nothing about them is contrived."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import MANY
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.manifolds import Manifold, PositiveDefinite, Sphere, Stiefel

both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
PROMISED = 3e-4  # the share of f that success leaves at most, in float32


def each_seed(fun, x0, data, seeds=20, **options):
    """The data that `data(rng)` draws, with their results."""
    draws = map(data, map(np.random.default_rng, range(seeds)))
    return [(drawn, jax.device_get(jaxcg.minimize(fun, x0, (drawn,), **options))) for drawn in draws]


def successes(runs):
    return np.mean([result.success for _, result in runs])


@pytest.mark.parametrize(("x64", "jit"), [(True, False), (False, True), (False, False)])
@pytest.mark.grid
def test_a_parameter_whose_best_value_is_infinite(x64, jit):
    def fun(p, draws):
        return -jnp.sum(stats.t.logpdf(draws, jnp.exp(p[2]), p[0], jnp.exp(p[1])))

    with jax.enable_x64(x64):
        runs = each_seed(fun, np.zeros(3), lambda rng: rng.normal(size=200), jit=jit)
        # The density's terms cancel before the limit, and then both its value and its slope fall away. In float64 one
        # solve in a hundred follows them, and fails.
        assert successes(runs) >= (0.9 if x64 else 0.75)
        for draws, result in runs:
            normal_limit = 100 * (np.log(2 * np.pi * draws.var()) + 1)
            if result.success and scipy.stats.kurtosis(draws) < 0:
                mean, scale, freedom = result.x[0], *np.exp(result.x[1:], dtype=float)
                value = -scipy.stats.t.logpdf(draws, freedom, mean, scale).sum()
                # The promise adds the error in f itself, which that cancellation makes as large as the share.
                error = 0 if x64 else min(abs(float(result.fun) - value), PROMISED * normal_limit)
                assert abs(value - normal_limit) <= (1e-6 if x64 else PROMISED) * normal_limit + error
                assert result.fun == pytest.approx(value, rel=1e-6 if x64 else 1e-2)  # it has followed no error down


def regression(n):
    design = np.random.default_rng(0).normal(size=(n + 50, n))

    def fun(p, data):
        sigma = lax.stop_gradient(p["sigma"])
        return -jnp.sum(stats.norm.logpdf(data, design @ p["w"], sigma))

    return fun, design


@both_precisions
@pytest.mark.parametrize("n", [3, 600])
@pytest.mark.slow
@pytest.mark.grid
def test_a_parameter_frozen_by_stop_gradient_stays(n, x64):
    (fun, design), start = regression(n), {"w": np.zeros(n), "sigma": 2.0}
    with jax.enable_x64(x64):
        for data, result in each_seed(fun, start, lambda rng: rng.normal(size=n + 50), seeds=5):
            assert result.success and result.x["sigma"] == 2
            assert_allclose(result.x["w"], np.linalg.lstsq(design, data)[0], atol=1e-6 if x64 else 1e-2)


@pytest.mark.parametrize("n", [3, 600])
@pytest.mark.grid
def test_a_slope_of_zero_in_a_users_gradient_is_no_frozen_parameter(n):
    fun, data = regression(n)[0], np.random.default_rng(1).normal(size=n + 50)
    result = jaxcg.minimize(fun, {"w": np.zeros(n), "sigma": 2.0}, (data,), jac=jax.grad(fun))
    assert result.status == Status.LINE_SEARCH_FAILED


@both_precisions
@pytest.mark.parametrize("n", [2, 50])
@pytest.mark.slow
@pytest.mark.grid
def test_an_answer_with_entries_of_zero_on_a_sphere(n, x64):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda x: -jnp.sum(x[:, 0]), np.tile([0.0, 0, 1], (n, 1)), manifold=Sphere())
    assert result.success and float(result.fun) == pytest.approx(-n, rel=1e-6)


@both_precisions
@pytest.mark.parametrize("n", [MANY, 400])
@pytest.mark.slow
@pytest.mark.grid
def test_an_answer_with_entries_of_zero_on_a_bound(n, x64):
    def fun(s, squares):
        return jnp.sum(jnp.log(1 + s**2) + squares / (1 + s**2))

    with jax.enable_x64(x64):
        for squares, result in each_seed(fun, np.ones(n), lambda rng: rng.uniform(0.5, 3, n), 30, bounds=(0, None)):
            variances = np.maximum(squares, 1)
            assert result.success
            assert result.fun == pytest.approx(
                np.sum(np.log(variances) + squares / variances), rel=1e-11 if x64 else PROMISED
            )


@pytest.mark.slow
def test_four_charges_reach_the_tetrahedron_from_every_start():
    def energy(x):
        i, j = np.triu_indices(4, 1)
        return jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))

    runs = jaxcg.sweep(energy, np.random.default_rng(0).normal(size=(500, 4, 3)), manifold=Sphere())
    assert runs.success.all()
    assert_allclose(runs.fun, 6 / np.sqrt(8 / 3), rtol=1e-12)


@both_precisions
@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.slow
@pytest.mark.grid
def test_a_start_at_a_maximum_goes_downhill(n, x64):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda v: jnp.sum(v[1:] * v[:-1]), np.tile([1.0, 0], (n, 1)), manifold=Sphere())
    assert result.success and float(result.fun) == pytest.approx(1 - n, rel=PROMISED)


@pytest.mark.parametrize(("n", "stiffness", "share"), [(3, 1e2, 0.9), (3, 1e5, 0), (30, 1e5, 0)])
@pytest.mark.slow
@pytest.mark.grid
def test_one_stiff_direction_does_not_hide_the_rest(n, stiffness, share, float32):
    """A stiffness of 1e5 is beyond float32, so there no success is due."""

    def problem(rng):
        q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        rotation = q * np.sign(np.linalg.det(q)) ** np.eye(n)[:1]
        return rng.normal(size=(2 * n, n)) * np.where(np.arange(n), 1, stiffness), rotation

    def fun(x, given):
        return jnp.sum((given[0] @ x - given[0] @ given[1]) ** 2)

    runs = each_seed(fun, np.eye(n), problem, 20 if n == 3 else 2, manifold=Stiefel(), maxiter=2000, jit=True)
    assert successes(runs) >= share
    for (_, q), result in runs:
        assert not result.success or abs(result.x - q).max() < 0.1


@pytest.mark.parametrize(
    ("columns", "first_year", "share"), [(57, 2000, 0), (57, -10, 1), (597, 2000, 0), (597, -10, 1)]
)
@pytest.mark.slow
@pytest.mark.grid
def test_a_year_and_its_square_among_many_columns(columns, first_year, share, float32):
    """Float32 can tell the minimum only once the years are centred."""

    def problem(rng):
        year = first_year + rng.uniform(0, 20, 1000)
        design = np.column_stack([rng.normal(size=(1000, columns)), year**0, year, year**2])
        trend = (year - first_year - 10) ** 2 / 300
        return design, design[:, :columns] @ rng.normal(size=columns) + trend + rng.normal(size=1000)

    def fun(w, given):
        return jnp.sum((given[0] @ w - given[1]) ** 2)

    runs = each_seed(fun, np.zeros(columns + 3), problem, 20 if columns < 100 else 3, maxiter=500)
    assert successes(runs) >= share
    for (design, data), result in runs:
        least = np.linalg.lstsq(design / abs(design).max(axis=0), data)[1][0]
        assert not result.success or np.sum((design @ result.x - data) ** 2) < (1 + PROMISED) * least


@pytest.mark.parametrize(("lowest", "least", "share"), [((-0.5, -1), 1.25, 0), ((0.5, 0.01), 0, 0.9)])
@pytest.mark.slow
def test_the_edge_of_a_manifold(lowest, least, share, float32):
    """With negative eigenvalues the least value is on the edge, which is no part of the manifold."""

    def matrix(rng):
        q = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        return q @ np.diag([3, 2, 1, *lowest]) @ q.T

    runs = each_seed(lambda x, a: jnp.sum((x - a) ** 2), np.eye(5), matrix, 40, manifold=PositiveDefinite(), jit=True)
    assert successes(runs) >= share
    for _, result in runs:
        assert not result.success or result.fun < max(least * (1 + PROMISED), 1e-9)


@pytest.mark.slow
def test_a_users_manifold_does_not_drift(float32):
    def exponential(x, v):
        angle = jnp.sqrt(v @ v + 1e-30)
        return jnp.cos(angle) * x + jnp.sin(angle) / angle * v

    sphere = Manifold(exponential, lambda x, v: v - (x @ v) * x)
    result = jaxcg.minimize(lambda x: jnp.arange(1, 101) @ x**2, np.full(100, 0.1), manifold=sphere)
    assert result.success
    assert_allclose([result.fun, jnp.linalg.norm(result.x)], 1, rtol=1e-4)


def test_a_badly_conditioned_fit_of_hundreds_of_unknowns():
    t = np.linspace(0, 199, 400)
    bumps = np.exp(-(((t[:, None] - np.arange(200)) / 2) ** 2) / 2)
    data = np.sin(t / 10) + 0.1 * np.random.default_rng(0).normal(size=400)
    result = jaxcg.minimize(lambda w: jnp.sum((bumps @ w - data) ** 2), np.zeros(200))
    least = np.sum((bumps @ np.linalg.lstsq(bumps, data)[0] - data) ** 2)
    assert result.success and float(result.fun) == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_a_rough_ode_fit_names_its_noise_and_succeeds_with_it():
    t, truth, noise = np.linspace(0, 10, 30), np.array([1.1, 0.4, 0.4, 0.1]), 1.0

    def animals(p, rtol):
        def rate(u, _, p):
            return jnp.array([p[0] * u[0] - p[1] * u[0] * u[1], p[3] * u[0] * u[1] - p[2] * u[1]])

        return odeint(rate, jnp.array([10.0, 5]), t, p, rtol=rtol, atol=rtol, mxstep=1000)

    def fun(p, counts, rtol=1e-3):
        return jnp.sum((animals(p, rtol) - counts) ** 2)

    exact, accurate = np.asarray(animals(truth, 1e-10)), jax.jit(lambda p, counts: fun(p, counts, 1e-10))
    runs = functools.partial(each_seed, fun, 1.1 * truth, lambda rng: exact + rng.normal(size=exact.shape) / 2, 8)
    sizes = [re.search(r"suggests noise=(\S+) or more", result.message) for _, result in runs() if not result.success]
    assert len(sizes) > 4 and noise / 1000 < np.median([float(size[1]) for size in sizes]) <= noise
    for counts, result in runs(noise=noise):
        assert result.success
        assert accurate(result.x, counts) < jaxcg.minimize(accurate, truth, (counts,), jit=False).fun + 4 * noise


@both_precisions
@pytest.mark.parametrize("players", [20, 600])
@pytest.mark.slow
@pytest.mark.grid
def test_unknowns_that_are_identified_only_up_to_a_shift(players, x64):
    def games(rng):
        (home, away), skill = rng.integers(players, size=(2, 40 * players)), rng.normal(size=players) / 2
        won = rng.logistic(size=len(home)) < skill[home] - skill[away]
        return np.where(won, [home, away], [away, home])

    def fun(skill, games):
        return jnp.sum(jax.nn.softplus(skill[games[1]] - skill[games[0]]))

    with jax.enable_x64(x64):
        for _, result in each_seed(fun, np.zeros(players), games, seeds=8):
            assert result.success and result.nfev < 300 and abs(result.x.mean()) < 10


@both_precisions
@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.slow
@pytest.mark.grid
def test_noise_of_a_known_size(n, x64):
    def fun(x):
        return jnp.sum(jnp.arange(1, n + 1) * (x - 2) ** 2) + 1e-3 * lax.stop_gradient(jnp.sin(1e7 * jnp.sum(x)))

    with jax.enable_x64(x64):
        runs = jaxcg.sweep(fun, np.random.default_rng(0).normal(size=(20, n)), noise=1e-3)
    assert runs.success.all() and runs.fun.max() < 1e-2


@pytest.mark.parametrize("noise", [-1, np.nan, np.inf, "small"])
def test_noise_must_be_a_size(noise):
    with pytest.raises((ValueError, TypeError), match="noise"):
        jaxcg.minimize(jnp.cosh, 1.0, noise=noise)


@pytest.mark.parametrize(("span", "noise", "least_successes"), [((0, 100), 3e-4, 30), ((20, 50), 3e-5, 0)])
@pytest.mark.slow
@pytest.mark.grid
def test_a_fit_in_a_bending_valley_succeeds_only_at_its_lowest_point(span, noise, least_successes):
    t, truth = np.linspace(*span, 40), np.array([16.4, 3900, 230])

    def residuals(p, data, exp=np.exp):
        return exp(p[0] - p[1] / (t + p[2])) - data

    def pressures(rng):
        exact = residuals(truth, 0)
        return exact + noise * exact.max() * rng.normal(size=40)

    with jax.enable_x64(False):
        runs = each_seed(lambda p, data: jnp.sum(residuals(p, data, jnp.exp) ** 2), 0.9 * truth, pressures, 40)
    assert sum(result.success for _, result in runs) >= least_successes
    for data, result in runs:
        least = 2 * scipy.optimize.least_squares(residuals, truth, x_scale=truth, args=(data,), gtol=None).cost
        assert not result.success or np.sum(residuals(result.x.astype(float), data) ** 2) < 1.1 * least
