import chex
import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm

import jaxcg
from jaxcg import Products, rules

DIRECTIONS = "TTPRP TTHS MFR CHENG BM THREECG TTCG PS".split()  # test_directions has these
BETAS = [name for name in rules.names() if name not in DIRECTIONS]

vectors = st.integers(0, 2**32).map(
    lambda seed: (rng := np.random.default_rng(seed)).normal(size=(3, 4)) * 10 ** rng.uniform(-1.5, 1.5, (3, 1))
)


def on_raw_vectors(g, p, d, a):
    """Every rule at its defaults, written again from the vectors themselves."""
    y, r = g - p, norm(g) / norm(p)
    wyl, nprp = g @ (g - r * p), g @ g - r * abs(g @ p)
    b = {
        "MMSSS2": max(0, g @ g - (norm(g) / norm(y) + 1) * abs(g @ p)) / (0.4 * d @ d + 0.6 * p @ p),
        "AMIPRP": nprp / (d @ d),
        "AO": max(0, nprp) / max(d @ d, p @ p),
        "NDCG": g @ (g + y) / 2 / (0.1 * p @ p + 0.9 * d @ y),
        "FR": r**2,
        "PRP": g @ y / (p @ p),
        "HS": g @ y / (d @ y),
        "CD": -g @ g / (p @ d),
        "LS": -g @ y / (p @ d),
        "DY": g @ g / (d @ y),
        "WYL": wyl / (p @ p),
        "NPRP": nprp / (p @ p),
        "VHS": wyl / (d @ y),
        "NHS": nprp / (d @ y),
        "DPRP": nprp / (2 * abs(g @ d) + p @ p),
        "RMIL": g @ y / (d @ d),
        "RMIL+": g @ (y - d) / (d @ d),
        "NHMR": wyl / (p @ (g - d)),
        "SMR": max(0, (g @ g - abs(g @ p)) / (d @ d)),
        "SMAR": g @ (g - r * d) / (d @ d),
        "SMARZ": g @ (g - r * d) / (d @ (d - g)),
        "SM": g @ (g - r * d - d) / (d @ d),
        "DY1": 2 * g @ g / (p @ p + d @ y),
        "SLB": g @ g / (0.1 * p @ p - 0.4 * p @ d + 0.5 * d @ y),
        "DY3": g @ (g + y) / (p @ p + d @ y),
        "HZ": max((y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y), -1 / (norm(d) * min(0.01, norm(p)))),
        "HZ+": max((y - d * (y @ y) / (d @ y)) @ g / (d @ y), 0.4 * p @ d / (d @ d)),
        "DK+": max((y - d * (y @ y) / (d @ y)) @ g / (d @ y), 0.5 * g @ d / (d @ d)),
        "DL+": max(g @ y / (d @ y), 0) - 0.1 * g @ (a * d) / (d @ y),
        "SD": 0,
        "PERRY": g @ (y - a * d) / (d @ y),
    }
    clipped = {"HSNHMR": "HS NHMR", "HHUS": "PRP FR", "HDY": "HS DY", "HLSCD": "LS CD", "HSMR": "SMR RMIL"}
    for name, parents in (clipped | {"ISM": "SMAR SM", "PRP+": "PRP", "HS+": "HS"}).items():
        b[name] = max(0, min(b[parent] for parent in parents.split()))
    b["KK"] = max(min(-b["PRP"] / 3, b["FR"]), min(b["FR"], b["PRP"]))
    b["ISM1"] = max(b["SMAR"], min(b["SMARZ"], b["SM"]))
    return b


def all_betas(g, p, d, step):
    return {name: rules.get(name)(Products.of(g, p, d, step)) for name in BETAS}


compiled_betas = jax.jit(all_betas)


@given(vectors)
def test_every_rule_equals_its_formula(v):
    assert jax.tree.map(float, compiled_betas(*v, 0.7)) == pytest.approx(on_raw_vectors(*v, 0.7), rel=1e-8)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_rules(self):
        v = np.random.default_rng(0).normal(size=(3, 5))
        betas = self.variant(all_betas)(*v, 2.0)
        assert len(betas) == 41
        assert jax.tree.map(float, betas) == pytest.approx(on_raw_vectors(*v, 2.0))

    @chex.variants(with_jit=True, without_jit=True)
    def test_minimize(self):
        result = self.variant(lambda x0: jaxcg.minimize(lambda x: ((x - 3) ** 2).sum(), x0, beta="MMSSS2"))(np.ones(2))
        np.testing.assert_allclose(result.x, 3)


@given(vectors, st.floats(0, 0.99))
def test_bounds_on_beta(v, mu):
    s = Products.of(*v)
    assert 0 <= rules.get("MMSSS2", mu=mu)(s) <= s.gg / ((1 - mu) * s.dd) * (1 + 1e-12)
    assert 0 <= rules.get("AMIPRP")(s) <= s.gg / s.dd
    assert 0 <= rules.get("AO")(s) <= s.gg / s.dd


@given(vectors)
def test_ndcg_contains_three_classical_rules(v):
    s = Products.of(*v)
    assume(abs(s.dy) > 1e-6)
    for name, (lam, mu) in {"PRP": (0, 0), "HS": (0, 1), "DY": (1, 0)}.items():
        assert float(rules.get("NDCG", lam=lam, mu=mu)(s)) == pytest.approx(float(rules.get(name)(s)))


@pytest.mark.parametrize("v", [np.zeros((3, 2)), [[1, 0], [1, 0], [-1, 0]], [[1, 0], [0, 0], [0, 0]]])
def test_a_zero_denominator_gives_a_finite_beta(v):
    assert np.isfinite(list(compiled_betas(*np.array(v, float), 1.0).values())).all()


def test_products_of_close_gradients_do_not_cancel():
    s = Products.of(np.array([1e8, 1.5]), np.array([1e8, 1.0]), np.ones(2))
    assert (s.yy, s.gy) == (0.25, 0.75)


def test_products_of_complex_pytrees():
    g, p = {"z": np.array(1 + 2j), "w": 3.0}, {"z": np.array(2 - 3j), "w": 1.0}
    assert Products.of(g, p, p).gp == 1 * 2 - 2 * 3 + 3


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("MMSS2", {}, "MMSSS2"),
        ("NDCG", {"lam": 0.7, "mu": 0.4}, "lam"),
        ("dprp", {"mu": 1}, "mu > 1"),
        ("MMSSS2", {"mu": float("nan")}, "mu"),
        ("FR", {"mu": 1}, "no parameter 'mu'"),
        ("HZ", {"eta": "big"}, "eta must be a real number"),
    ],
)
def test_bad_rules_are_refused(name, parameters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rules.get(name, **parameters)
