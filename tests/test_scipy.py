import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, rosenbrock
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, basinhopping, minimize, rosen, rosen_der

import jaxcg

X0 = np.array([-1.2, 1.0, 0.5])


def solve(fun=rosen, x0=X0, **options):
    return minimize(fun, x0, method=jaxcg.scipy_method, **options)


@pytest.mark.parametrize("jac", [rosen_der, None, "3-point", True])
def test_it_stands_in_for_scipys_cg_in_float64(jac, float32):
    calls = []

    def fun(x):
        calls.append(x.dtype)
        return (rosen(x), rosen_der(x)) if jac is True else rosen(x)

    result = solve(fun, jac=jac)
    assert result.success is True and result.status == 0 and abs(rosen_der(result.x)).max() <= 1.1e-5
    assert result.nfev == len(calls) and set(calls) == {np.dtype(float)}
    assert result.keys() == minimize(rosen, X0, method="CG").keys() and not jax.config.jax_enable_x64


@pytest.mark.parametrize("options", [{}, {"beta": "MMSSS2"}, {"memory": 3}])
def test_it_takes_the_steps_of_minimize(options):
    result = solve(jac=rosen_der, options={"maxiter": 10, "return_all": True, **options})
    ours = jaxcg.minimize(rosenbrock, X0, maxiter=10, **options)
    assert (result.status, result.nit, result.nfev, result.njev) == (1, 10, ours.nfev, ours.njev)
    assert len(result.allvecs) == 11
    assert_allclose(result.x, ours.x, atol=1e-9)


def test_statuses_and_options(capsys):
    assert solve(jac=lambda x: -rosen_der(x)).status == 2
    assert solve(lambda x: np.nan).status == 3
    assert abs(solve(jac=rosen_der, tol=1e-11).jac).max() <= 1e-11
    assert solve(options={"c2": 0.1, "eps": 1e-9, "gtol": 1e-3, "disp": True}).success
    assert "Converged" in capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="gtoll"):
        solve(options={"gtoll": 1})


def test_each_form_of_callback_gets_what_scipy_gives_it():
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.x)
        raise StopIteration

    result = solve(callback=modern)
    assert (result.status, result.success, result.nit) == (99, False, 1) and (seen[0] == result.x).all()
    assert solve(callback=seen.append).nit == len(seen) - 1


@pytest.mark.parametrize("bounds", [[(None, 0.5), (0.3, 0.3), (-1, None)], Bounds(-0.5, 0.5)])
def test_bounds_hold_for_finite_differences_too(bounds):
    seen = []
    result = solve(lambda x: seen.append(x) or rosen(x), [0, 0, 0], bounds=bounds)
    assert result.success and np.max(seen, axis=0)[0] <= 0.5
    assert np.isnan(result.jac).tolist() == [False, isinstance(bounds, list), False]
    assert_allclose(
        result.x, minimize(rosen, [0, 0, 0], jac=rosen_der, bounds=bounds, method="SLSQP", tol=1e-14).x, atol=1e-5
    )


def test_exceptions_pass_through():
    error = KeyError("mine")

    def fun(x):
        raise error

    with pytest.raises(KeyError) as raised:
        solve(fun)
    assert raised.value is error


def test_basinhopping_compiles_nothing_new():
    solve(lambda x: (x - 2) ** 2, [0.0])
    with compilations() as compiled:
        options = {"method": jaxcg.scipy_method}
        result = basinhopping(
            lambda x: np.cos(14.5 * x - 0.3) + (x + 0.2) * x, [1.0], 30, minimizer_kwargs=options, rng=0
        )
    assert result.x[0] == pytest.approx(-0.1951, abs=1e-4) and not compiled


def test_the_function_runs_under_the_users_settings(float32):
    def fun(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (3,))) ** 2)

    for jac in jax.grad(fun), None:
        result = solve(fun, jac=jac)
        assert result.success
        assert_allclose(result.x, jax.random.normal(jax.random.key(0), (3,)), atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "x0", "x"),
    [
        (lambda v: np.log(v[0]) + 4e-6 / v[0] if v[0] > 0 else np.nan, 2e-6, 4e-6),
        (lambda v: np.log(v[0]) + 4e-6 / v[0] if v[0] > 0 else np.nan, 1, 4e-6),
        (lambda v: 1 + (v[0] - 3) ** 2, 1e-14, 3),
        (lambda v: 1e-12 * (v[0] - 3) ** 2, 0, 3),
    ],
)
def test_differences_suit_the_size_of_each_unknown(fun, x0, x):
    result = solve(fun, [x0])
    assert result.success and result.x[0] == pytest.approx(x, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"eps": -1e-8}, {"eps": [1e-8] * 3}, {"maxiter": 100.1}, {"maxiter": 2.5}, {"workers": map}, {"workers": 2}],
)
@pytest.mark.slow
def test_options_of_cg(options):
    ours, theirs = (
        minimize(rosen, X0, method=method, options=options | more)
        for method, more in ((jaxcg.scipy_method, {}), ("CG", {"workers": None, "gtol": 1e-4}))
    )
    assert ours.status == theirs.status
    assert np.allclose(ours.x, theirs.x, atol=1e-3) if ours.success else ours.nit == theirs.nit


@pytest.mark.parametrize("norm", [1, 3, -np.inf])
def test_gtol_applies_in_any_norm(norm):
    points = solve(jac=rosen_der, options={"norm": norm, "gtol": 1e-2, "return_all": True}).allvecs
    assert [np.linalg.norm(rosen_der(x), norm) <= 1e-2 for x in points] == [False] * (len(points) - 1) + [True]


def test_disp_warns_of_a_failure():
    with pytest.warns(OptimizeWarning, match="iteration limit") as caught:
        solve(options={"maxiter": 1, "disp": True})
    assert caught[0].filename == __file__


def test_options_of_l_bfgs_b():
    whole = solve(jac=rosen_der)
    loose = solve(jac=rosen_der, options={"ftol": 1e-4})
    assert loose.success and loose.nit < whole.nit and "ftol" in loose.message
    spent = solve(options={"maxfun": 50})
    assert spent.status == 1 and 50 <= spent.nfev < 100
    assert (solve(jac=rosen_der, options={"maxcor": 3}).x == solve(jac=rosen_der, options={"memory": 3}).x).all()
    assert (
        solve(jac=rosen_der, options={"maxls": 1}).status == 2 and solve(jac=rosen_der, options={"maxls": 20}).success
    )
