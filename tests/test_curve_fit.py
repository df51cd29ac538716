"""SciPy's own tests of `curve_fit`, as installed, against ours; and what they leave out."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg

theirs = pytest.importorskip("scipy.optimize.tests.test_minpack")

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)


class EitherNumPy:
    """It turns the models in SciPy's tests into JAX's."""

    def __getattr__(self, name):
        def either(*args, **options):
            is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
            return getattr(jnp if is_traced else np, name)(*args, **options)

        return either if name in ("exp", "log", "sin", "sqrt", "vstack") else getattr(np, name)


@pytest.mark.slow
class TestCurveFit(theirs.TestCurveFit):
    # The manual lists these differences.
    test_full_output = None  # it wants MINPACK's factors
    test_curvefit_covariance = None  # its model calls a method of a NumPy array
    test_gh13670 = None  # its model compares its parameters with those of its last call
    test_gh4555 = None  # it wants finite errors for unknowns that the data do not determine
    test_gh4555b = None  # it wants the seventh digit of a covariance that SciPy took short of the minimum

    @pytest.fixture(autouse=True)
    def _ours(self, monkeypatch, float32):
        monkeypatch.setattr(theirs, "np", EitherNumPy())
        monkeypatch.setattr(theirs, "curve_fit", jaxcg.curve_fit)
        monkeypatch.setattr(scipy.optimize, "curve_fit", jaxcg.curve_fit)


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.05 + T / 50, "absolute_sigma": True},
        {"sigma": 0.01 * 0.5 ** abs(np.subtract.outer(np.arange(30), np.arange(30)))},
        {"bounds": (0, [2, 9, 9])},
    ],
)
def test_it_agrees_with_scipy_in_float64_whatever_jax_is_set_to(options):
    peer = scipy.optimize.curve_fit(decay, T, Y, full_output=True, ftol=1e-14, xtol=1e-14, **options)
    with jax.enable_x64(False):
        popt, pcov, info, message, code = jaxcg.curve_fit(decay, T, Y, full_output=True, **options)
    assert type(popt) is type(pcov) is np.ndarray and popt.dtype == pcov.dtype == float
    assert_allclose(popt, peer[0], rtol=1e-6)
    assert_allclose(pcov, peer[1], rtol=1e-4)
    assert_allclose(info["fvec"], peer[2]["fvec"], atol=1e-5)
    assert (message, code) == ("Converged.", 1)


def test_a_point_at_the_origin_counts_as_in_scipy_but_one_left_out_does_not():
    y, sigma = 2 * T + (Y - 1) * (T > 0), np.where(T > 3, np.inf, 1)
    peer = scipy.optimize.curve_fit(lambda t, a: a * t, T[T <= 3], y[T <= 3])
    assert_allclose(jaxcg.curve_fit(lambda t, a: a * t, T, y, sigma=sigma)[1], peer[1], rtol=1e-6)


def test_columns_of_a_table():
    table = pd.DataFrame({"t": T, "y": Y, "error": 0.05})
    wanted = jaxcg.curve_fit(decay, T, Y)[0]
    assert_allclose(jaxcg.curve_fit(decay, table.t, table.y, sigma=table.error)[0], wanted, rtol=1e-6)
    assert_allclose(jaxcg.curve_fit(lambda x, *p: decay(x["t"], *p), table, table.y, [1, 1, 1])[0], wanted, rtol=1e-6)


def test_a_failure_is_scipys_error():
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*evaluation limit"):
        jaxcg.curve_fit(decay, T, Y, maxfev=3)


def test_a_numpy_model_is_told_what_to_change():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jaxcg.curve_fit(lambda t, rate: np.exp(-rate * t), T, Y)
