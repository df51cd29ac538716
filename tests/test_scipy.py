import jax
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
    with pytest.raises(ValueError, match="constraints"):
        solve(constraints={"type": "eq", "fun": sum})


def test_callbacks():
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
