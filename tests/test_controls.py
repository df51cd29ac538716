"""`ftol`, `xtol` and `max_step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import MANY, SEARCHES, path, rosenbrock
from test_optax import train

import jaxcg
from jaxcg import Status

X0 = np.array([-1.2, 1.0, 0.5])


def raised(x):
    return 1 + rosenbrock(x)


def first_pair(small):
    """The iteration that completes the first two in a row."""
    return 2 + np.flatnonzero(small[:-1] & small[1:])[0]


@pytest.mark.parametrize("options", [{}, {"beta": "PRP+", "gtol": 1e-12}])
def test_ftol_and_xtol_stop_at_the_first_two_small_changes_in_a_row(options):
    points = np.array(path(raised, X0, **options)[1])
    values, moves = jax.vmap(raised)(points), abs(np.diff(points, axis=0)).max(axis=1)

    result = jaxcg.minimize(raised, X0, ftol=1e-3, **options)
    assert result.success and result.status == Status.SMALL_DECREASE
    assert result.nit == first_pair(np.asarray(-np.diff(values) <= 1e-3 * values[:-1]))
    result = jaxcg.minimize(raised, X0, xtol=1e-3, **options)
    assert result.success and result.status == Status.SMALL_STEP
    assert result.nit == first_pair(moves <= 1e-3 * (1 + abs(points[1:]).max(axis=1)))


@pytest.mark.slow
def test_a_failed_search_is_no_small_change():
    assert not jaxcg.minimize(jnp.square, 1.0, jac=lambda x: -2 * x, ftol=1e-3, xtol=1e-3).success


@pytest.mark.parametrize(
    ("n", "options"),
    [(2, {}), (50, {}), (2, {"bounds": (-2, 0.9)})] + [(2, {"beta": "HZ", "line_search": s}) for s in SEARCHES],
)
def test_no_trial_goes_further_than_max_step(n, options):
    current, distances = [np.zeros(n)], []

    def fun(x):
        jax.debug.callback(lambda x: distances.append(abs(x - current[-1]).max()), x)
        return jnp.sum(jnp.arange(1, n + 1) * (x - 3) ** 2)

    result = jaxcg.minimize(
        fun, current[0], max_step=0.1, callback=lambda it: current.append(np.array(it.x)), **options
    )
    assert result.success and len(distances) == result.nfev
    assert max(distances) == pytest.approx(0.1) and result.nit < 150


@pytest.mark.parametrize("n", [2, MANY])
@pytest.mark.parametrize("size", [1e6, 1e8], ids=["too short to show a fall", "lost in the rounding of x"])
@pytest.mark.parametrize("power", [1, 2])
def test_a_max_step_that_is_tiny_beside_x_is_no_bound(power, size, n, float32):
    def fun(x):
        return jnp.sum((3 - x / size) ** power)

    assert not jaxcg.minimize(fun, np.full(n, size), max_step=1, maxiter=100).success


@pytest.mark.parametrize("n", [2, MANY])
def test_a_minimum_is_confirmed_by_probes_that_max_step_shortens(n, float32):
    result = jaxcg.minimize(lambda x: 100 + jnp.sum((x - 1) ** 2), np.full(n, 0.98), max_step=1e-3)
    assert result.success and abs(result.x - 1).max() < 5e-3


@pytest.mark.slow
def test_the_other_front_ends_take_them():
    runs = jaxcg.sweep(raised, X0[None], betas=[None, "FR"], ftol=1e-3, max_step=0.05)
    assert (runs.status == Status.SMALL_DECREASE).all() and runs.success.all()

    init, step, result = jaxcg.solver(raised, xtol=1e-3, max_step=0.01)
    assert abs(step(init(X0)).x - X0).max() == pytest.approx(0.01)
    assert result(step(init(X0), 5000)).status == Status.SMALL_STEP

    assert abs(train(jaxcg.cg(max_step=0.01), raised, X0, 1)[1][0] - X0).max() == pytest.approx(0.01)

    options = {"max_step": 0.01, "xtol": 1e-3, "return_all": True}
    found = scipy.optimize.minimize(raised, X0, jac=jax.grad(raised), method=jaxcg.scipy_method, options=options)
    assert (
        found.success and "xtol" in found.message and abs(np.diff(found.allvecs, axis=0)).max() == pytest.approx(0.01)
    )


@pytest.mark.parametrize("option", [{"ftol": -1}, {"xtol": np.nan}, {"max_step": 0}, {"memory": "most"}])
def test_a_wrong_value_names_its_option(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jaxcg.minimize(raised, X0, **option)
