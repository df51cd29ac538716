"""The search alone, on functions of one variable."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg.line_search import search
from jaxcg.line_search.conditions import SEARCHES
from jaxcg.line_search.interpolation import Trial, cubic, cubic_from_values, quadratic, secant

EPS = np.finfo(float).eps
begin, after_value, after_slope = (
    jax.jit(f, static_argnums=1) for f in (search.begin, search.after_value, search.after_slope)
)


def run(kind, phi, slope, guess, allowance=60):
    c, noise = kind._conditions(), EPS * abs(phi(0.0))
    accuracy = search.Accuracy(*np.array([0, noise, 8 * noise]))
    line, steps = begin(c, EPS, *np.array([phi(0.0), slope(0.0), guess]), accuracy, allowance), []
    with np.errstate(all="ignore"):
        while not line.is_over:
            steps.append(a := np.float64(line.step))
            answer = np.array([phi(a), slope(a)], float)
            line = after_value(c, EPS, line, answer[0]) if line.wants_value else after_slope(c, EPS, line, *answer)
    assert steps[-1] == line.step and len(steps) == line.trials <= allowance
    return line


WINDOWS = [
    (jaxcg.StrongWolfe(1e-4, 1e-3), 1e-4, 1e-3, 1e-3),
    (jaxcg.WeakWolfe(0.2, 0.3), 0.2, 0.3, math.inf),
    (jaxcg.GeneralizedWolfe(0.01, 0.4, 0.02), 0.01, 0.4, 0.02),
    (jaxcg.ApproximateWolfe(0.1, 0.5), 0.1, 0.5, math.inf),
    (jaxcg.Exact(), 0, 1e-11, 1e-11),
    (jaxcg.Armijo(0.3), 0.3, math.inf, math.inf),
]


@pytest.mark.parametrize(("kind", "c1", "below", "above"), WINDOWS)
@given(power=st.floats(1.5, 8), wiggle=st.floats(0, 0.9), rate=st.floats(0.1, 30), log_guess=st.floats(-8, 8))
def test_the_step_meets_the_conditions(kind, c1, below, above, power, wiggle, rate, log_guess):
    def phi(a):
        return a**power - a + wiggle * np.sin(rate * a) / rate

    def slope(a):
        return power * a ** (power - 1) - 1 + wiggle * np.cos(rate * a)

    line = run(kind, phi, slope, 10**log_guess)
    a = float(line.step)
    assert not line.failed and a > 0
    assert phi(a) <= c1 * a * slope(0.0)
    assert below * slope(0.0) <= slope(a) <= -above * slope(0.0)


@pytest.mark.parametrize("kind", SEARCHES.values(), ids=SEARCHES)
class TestTrouble:
    @pytest.mark.parametrize("wall", [math.nan, math.inf, -math.inf])
    def test_a_trial_outside_the_domain(self, kind, wall):
        line = run(kind, lambda a: (a - 1) ** 2 if a < 1.5 else wall, lambda a: 2 * (a - 1) if a < 1.5 else wall, 1e30)
        assert not line.failed and 0 < line.step < 1.5

    def test_a_decrease_lost_in_rounding(self, kind):
        line = run(kind, lambda a: 1e20 + (a - 1) ** 2, lambda a: 2 * (a - 1), 7.0)
        assert not line.failed and 0.1 <= line.step < 2

    def test_a_wrong_slope_returns_to_the_start(self, kind):
        line = run(kind, lambda a: 1 + a, lambda a: -1.0, 1.0)
        assert line.failed and line.step == 0

    def test_an_uphill_direction(self, kind):
        line = run(kind, lambda a: a, lambda a: 1.0, 1.0)
        assert line.failed and line.step == 0


def test_an_endless_fall():
    line = run(jaxcg.StrongWolfe(), lambda a: -a, lambda a: -1.0, 1e-30)
    assert line.failed and line.unbounded and 1e200 < line.step < math.inf


def test_a_spent_allowance_retreats_to_the_best_step():
    line = run(jaxcg.Exact(), lambda a: (a - 100) ** 4, lambda a: 4 * (a - 100) ** 3, 1.0, allowance=2)
    assert line.failed and line.step == 1


def test_interpolation_is_exact_on_polynomials():
    def at(a, cube):
        return Trial(*jnp.array([a, cube * a**3 + a**2 - 5 * a, 3 * cube * a**2 + 2 * a - 5]))

    assert float(cubic(at(0.5, 1), at(4.0, 1))) == pytest.approx(1)
    assert float(cubic_from_values(at(0.0, 1), at(3.0, 1), at(0.2, 1))) == pytest.approx(1)
    assert float(quadratic(at(1.0, 0), at(9.0, 0))) == pytest.approx(2.5)
    assert float(secant(at(1.0, 0), at(9.0, 0))) == pytest.approx(2.5)


def test_a_value_too_high_to_model_shortens_the_step():
    c, accuracy = jaxcg.ApproximateWolfe()._conditions(), search.Accuracy(*np.zeros(3))
    line = begin(c, EPS, *np.array([1.0, -1.0, 1.0]), accuracy, 60)
    assert after_value(c, EPS, line, np.float64(1e300)).step < 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_armijo_takes_the_first_power_of_rho_that_lowers_f_enough(dtype):
    def fun(x):
        return 500 * x @ x + (x @ x) ** 2

    x0 = np.array([1.0, -2.0], dtype)
    grad = np.asarray(jax.grad(fun)(x0))
    for rho in 0.1, 0.5, 0.9:
        k = next(k for k in range(200) if fun(x0 - rho**k * grad) <= fun(x0) - 0.1 * rho**k * grad @ grad)
        result = jaxcg.minimize(fun, x0, beta="FR", line_search=jaxcg.Armijo(0.1, rho=rho), gtol=0, maxiter=1)
        assert (
            np.allclose(result.x, x0 - rho**k * grad, rtol=1e-4, atol=1e-5) and result.nfev == k + 3
        )  # with the start, and the accepted point's gradient
