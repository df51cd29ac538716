"""A plateau or a valley of equal minima is announced, with the names of its unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import MANY, bowl, rosenbrock

import jaxcg

both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
T, Y = np.array([1.0, 2, 3, 5, 7, 10]), np.array([23.2, 33.9, 42.4, 46.8, 50.7, 48.4])


def saturation(p, t, y):
    return p["top"] * (1 - jnp.exp(-p["rate"] * t)) - y


def product(x):
    return (x[0] * x[2] - 3) ** 2 + (x[1] - 2) ** 2 + 1


@both_precisions
@pytest.mark.parametrize("n", [2, 10, MANY])
def test_a_strict_minimum_has_none(n, x64):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(rosenbrock, np.zeros(n))
    assert result.undetermined == 0 and result.message == "Converged."


@both_precisions
@pytest.mark.parametrize("rate", [89.0, 2000.0])
@pytest.mark.parametrize("residuals", [True, False])
def test_a_fit_that_ends_on_a_plateau_names_the_unknown(residuals, rate, x64):
    fun = saturation if residuals else lambda *given: jnp.sum(saturation(*given) ** 2) / 2
    with jax.enable_x64(x64):
        result = jaxcg.minimize(fun, {"top": 40.0, "rate": rate}, (T, Y), residuals=residuals)
    assert result.success and result.undetermined == (result.fun > 3.3)  # unless it has found its way off
    if result.undetermined:
        assert "leaves x['rate'] undetermined" in result.message and "another start" in result.message
    assert result.undetermined or rate < 2000


def test_two_decays_that_merge_leave_their_amplitudes_open():
    t = np.linspace(1, 10, 30)

    def residuals(p, data):
        return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]) - data

    rng = np.random.default_rng(0)
    data = 3 * np.exp(-t / 2) - 5 * np.exp(-t / 10) + 0.1 * rng.normal(size=30)
    fits = [jaxcg.least_squares(residuals, start, (data,), jit=False) for start in rng.uniform(1, [5, 10] * 2, (20, 4))]
    least = min(float(fit.fun) for fit in fits)
    astray = [fit for fit in fits if fit.success and abs(np.asarray(fit.x)).max() > 1e4]
    assert astray and all(fit.undetermined > 0 for fit in astray)
    assert all(fit.undetermined == 0 for fit in fits if fit.fun < least * (1 + 1e-9))


@both_precisions
@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_valley_of_equal_minima_is_one_direction_of_two_unknowns(jit, x64):
    with jax.enable_x64(x64):
        result = jaxcg.minimize(product, [1.0, 1, 2], jit=jit)
    assert result.success and result.undetermined == 1 and "x[0] and x[2]" in result.message


@both_precisions
@pytest.mark.parametrize(("rank", "n"), [(1, 3), (4, 9), (6, 6)])
def test_the_count_is_the_nullity_of_the_hessian(rank, n, x64):
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(30, rank)) @ rng.normal(size=(rank, n)), rng.normal(size=30)
    with jax.enable_x64(x64):
        result = jaxcg.minimize(lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.ones(n), (design, data))
    assert result.success and result.undetermined == n - rank


@pytest.mark.parametrize("n", [12, 200])
def test_unknowns_without_effect_are_counted_and_the_first_few_named(n):
    result = jaxcg.minimize(lambda x: jnp.sum((x[8:] - 2) ** 2), np.ones(n))
    assert result.undetermined == 8 and "x[0], x[1], x[2], x[3], x[4], x[5] and 2 more" in result.message


def test_fixed_and_held_unknowns_do_not_count():
    assert jaxcg.minimize(product, [1.0, 1, 2], fixed=np.arange(3) == 0).undetermined == 0
    assert jaxcg.minimize(lambda x: x[0] + (x[1] - 1) ** 2, [1.0, 3], bounds=(0, None)).undetermined == 0
    start, fixed = {"a": 1.0, "b": np.ones(2), "c": 1.0}, {"a": True, "b": False, "c": False}
    result = jaxcg.minimize(lambda p: (p["b"][0] - p["a"] - 1) ** 2 + p["c"] ** 2, start, fixed=fixed)
    assert result.undetermined == 1 and "leaves x['b'][1] undetermined" in result.message


def test_a_constraint_can_determine_what_the_function_leaves_open():
    on_line = jaxcg.minimize(product, [1.0, 1, 2], constraints=jaxcg.Constraint(lambda x: x[0] - x[2], 0, 0))
    slack = jaxcg.minimize(product, [1.0, 1, 2], constraints=jaxcg.Constraint(jnp.sum, None, 100))
    assert on_line.success and slack.success and (on_line.undetermined, slack.undetermined) == (0, 1)


@pytest.mark.parametrize(
    ("fun", "limit"),
    [
        (product, jaxcg.Constraint(jnp.sum, None, 100)),
        (lambda x: (x[0] + x[2] - 3) ** 2 + (x[1] - 2) ** 2, jaxcg.Constraint(lambda x: x[1], None, 1)),
        (lambda x: x[0] ** 2 + x[2] ** 2 + (x[1] - 2) ** 2, jaxcg.Constraint(lambda x: x[0] ** 2 + x[2] ** 2, 4, 4)),
    ],
)
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.grid
def test_newtons_method_takes_no_valley_for_a_strict_minimum(fun, limit, x64):
    with jax.enable_x64(x64):
        for x0 in np.random.default_rng(0).uniform(0.5, 3, (8, 3)):
            result = jaxcg.minimize(fun, x0, constraints=limit, jit=False)
            assert result.success and result.undetermined == 1


def test_it_is_none_where_no_check_runs():
    result = jaxcg.minimize(product, [1.0, 1, 2], gtol=1e-6)
    assert result.undetermined is None and result.message == "Converged."


def test_scipys_callers_are_told_too():
    found = scipy.optimize.minimize(lambda x: (x[1] - 1) ** 2 + 1, [3.0, 3.0], method=jaxcg.scipy_method)
    assert found.success and "leaves x[0] undetermined" in found.message


@pytest.mark.slow
def test_a_sweep_and_a_saved_state_keep_the_count(tmp_path):
    def shelf(x):
        return bowl(jnp.stack([jnp.minimum(x[0], 5), x[1]]))

    runs = jaxcg.sweep(shelf, [[0.0, 0], [1e6, 0]])
    assert runs.undetermined.tolist() == [[0, 1]] and "In 1 of those" in runs.message and runs.best().undetermined == 0
    init, step, result = jaxcg.solver(shelf)
    jaxcg.save_state(tmp_path / "state.npz", step(init(np.array([1e6, 0])), 100))
    assert "x[0] undetermined" in result(jaxcg.load_state(tmp_path / "state.npz", init(np.zeros(2)))).message
