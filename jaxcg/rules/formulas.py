"""The rules for beta. Each docstring gives the formula, then its source; r is |g| / |p|."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcg._arrays import xp
from jaxcg.rules.products import Products


class Entry(NamedTuple):
    formula: Callable[..., Any]
    needs: str
    holds: Callable[..., bool]


RULES: dict[str, Entry] = {}


def rule(name: str, needs: str = "", holds: Callable[..., bool] = lambda: True) -> Callable[[Callable], Callable]:
    """Register a formula, with the condition on its parameters in words and as a test."""

    def register(formula: Callable) -> Callable:
        RULES[name] = Entry(formula, needs, holds)
        return formula

    return register


def r(s: Products) -> Array:
    return xp.sqrt(s.gg / s.pp)


def _is_mixture(first: float, second: float) -> bool:
    return first >= 0 and second >= 0 and first + second <= 1 + 1e-7  # 0.6 + 0.4 exceeds 1 when read from float32


# The five papers


@rule("MMSSS2", "0 <= mu <= 1", lambda mu: 0 <= mu <= 1)
def mmsss2(s: Products, *, mu: float = 0.6) -> Array:
    """max(0, gg - (sqrt(gg/yy) + 1) abs(gp)) / ((1-mu) dd + mu pp)

    Malik et al. 2020a (2.2).
    """
    numerator = s.gg - (xp.sqrt(s.gg / s.yy) + 1) * abs(s.gp)
    return xp.maximum(0, numerator) / ((1 - mu) * s.dd + mu * s.pp)


@rule("AMIPRP")
def amiprp(s: Products) -> Array:
    """(gg - r abs(gp)) / dd

    Alhawarat et al. (9).
    """
    return (s.gg - r(s) * abs(s.gp)) / s.dd


@rule("AO")
def ao(s: Products) -> Array:
    """max(0, gg - r abs(gp)) / max(dd, pp)

    Abashar et al. 2022 (9).
    """
    return xp.maximum(0, s.gg - r(s) * abs(s.gp)) / xp.maximum(s.dd, s.pp)


@rule("NDCG", "lam >= 0, mu >= 0 and lam + mu <= 1", lambda lam, mu: _is_mixture(lam, mu))
def ndcg(s: Products, *, lam: float = 0.5, mu: float = 0.4) -> Array:
    """(lam gg + (1-lam) gy) / ((1-lam-mu) pp + (lam+mu) dy)

    Sellami and Chaib 2016 (1.18).
    """
    return (lam * s.gg + (1 - lam) * s.gy) / ((1 - lam - mu) * s.pp + (lam + mu) * s.dy)


@rule("HSNHMR")
def hsnhmr(s: Products) -> Array:
    """max(0, min(HS, NHMR))

    Malik et al. 2020b (7).
    """
    return xp.maximum(0, xp.minimum(hs(s), nhmr(s)))


# The classical rules


@rule("FR")
def fr(s: Products) -> Array:
    """gg / pp

    Fletcher and Reeves 1964.
    """
    return s.gg / s.pp


@rule("PRP")
def prp(s: Products) -> Array:
    """gy / pp

    Polak, Ribière and Polyak 1969.
    """
    return s.gy / s.pp


@rule("PRP+")
def prp_plus(s: Products) -> Array:
    """max(0, PRP)

    Gilbert and Nocedal 1992.
    """
    return xp.maximum(0, prp(s))


@rule("HS")
def hs(s: Products) -> Array:
    """gy / dy

    Hestenes and Stiefel 1952.
    """
    return s.gy / s.dy


@rule("CD")
def cd(s: Products) -> Array:
    """-gg / pd

    Fletcher 1987.
    """
    return -s.gg / s.pd


@rule("LS")
def ls(s: Products) -> Array:
    """-gy / pd

    Liu and Storey 1991.
    """
    return -s.gy / s.pd


@rule("DY")
def dy(s: Products) -> Array:
    """gg / dy

    Dai and Yuan 1999.
    """
    return s.gg / s.dy


# Their modifications


@rule("WYL")
def wyl(s: Products) -> Array:
    """(gg - r gp) / pp

    Wei, Yao and Liu 2006.
    """
    return (s.gg - r(s) * s.gp) / s.pp


@rule("NPRP")
def nprp(s: Products) -> Array:
    """(gg - r abs(gp)) / pp

    Malik et al. 2020a (2.1), after Zhang 2009.
    """
    return (s.gg - r(s) * abs(s.gp)) / s.pp


@rule("VHS")
def vhs(s: Products) -> Array:
    """(gg - r gp) / dy

    As in Alhawarat et al.
    """
    return (s.gg - r(s) * s.gp) / s.dy


@rule("NHS")
def nhs(s: Products) -> Array:
    """(gg - r abs(gp)) / dy

    As in Alhawarat et al.
    """
    return (s.gg - r(s) * abs(s.gp)) / s.dy


@rule("DPRP", "mu > 1", lambda mu: mu > 1)
def dprp(s: Products, *, mu: float = 2.0) -> Array:
    """(gg - r abs(gp)) / (mu abs(gd) + pp)

    Dai and Wen 2012; the default is ours.
    """
    return (s.gg - r(s) * abs(s.gp)) / (mu * abs(s.gd) + s.pp)


@rule("RMIL")
def rmil(s: Products) -> Array:
    """gy / dd

    Abashar et al. 2022 (6).
    """
    return s.gy / s.dd


@rule("RMIL+")
def rmil_plus(s: Products) -> Array:
    """(gy - gd) / dd

    Abashar et al. 2022 (7); others give this name to a clipped RMIL.
    """
    return (s.gy - s.gd) / s.dd


@rule("NHMR")
def nhmr(s: Products) -> Array:
    """(gg - r gp) / (gp - pd)

    As in Malik et al. 2020b.
    """
    return (s.gg - r(s) * s.gp) / (s.gp - s.pd)


@rule("SMR")
def smr(s: Products) -> Array:
    """max(0, (gg - abs(gp)) / dd)

    As in Malik et al. 2020b.
    """
    return xp.maximum(0, (s.gg - abs(s.gp)) / s.dd)


@rule("SMAR")
def smar(s: Products) -> Array:
    """(gg - r gd) / dd

    As in Malik et al. 2020b.
    """
    return (s.gg - r(s) * s.gd) / s.dd


@rule("SMARZ")
def smarz(s: Products) -> Array:
    """(gg - r gd) / (dd - gd)

    As in Malik et al. 2020b.
    """
    return (s.gg - r(s) * s.gd) / (s.dd - s.gd)


@rule("SM")
def sm(s: Products) -> Array:
    """(gg - r gd - gd) / dd

    As in Malik et al. 2020b.
    """
    return (s.gg - r(s) * s.gd - s.gd) / s.dd


# Hybrids


@rule("HHUS")
def hhus(s: Products) -> Array:
    """max(0, min(PRP, FR))

    As in Malik et al. 2020b.
    """
    return xp.maximum(0, xp.minimum(prp(s), fr(s)))


@rule("HDY")
def hdy(s: Products) -> Array:
    """max(0, min(HS, DY))

    As in Malik et al. 2020b.
    """
    return xp.maximum(0, xp.minimum(hs(s), dy(s)))


@rule("HLSCD")
def hlscd(s: Products) -> Array:
    """max(0, min(LS, CD))

    As in Malik et al. 2020b.
    """
    return xp.maximum(0, xp.minimum(ls(s), cd(s)))


@rule("KK", "c >= 0", lambda c: c >= 0)
def kk(s: Products, *, c: float = 1 / 3) -> Array:
    """max(min(-c PRP, FR), min(FR, PRP))

    As in Malik et al. 2020b; the default is ours.
    """
    return xp.maximum(xp.minimum(-c * prp(s), fr(s)), xp.minimum(fr(s), prp(s)))


@rule("HSMR")
def hsmr(s: Products) -> Array:
    """max(0, min(SMR, RMIL))

    As in Malik et al. 2020b.
    """
    return xp.maximum(0, xp.minimum(smr(s), rmil(s)))


@rule("ISM")
def ism(s: Products) -> Array:
    """max(0, min(SMAR, SM))

    As in Malik et al. 2020b.
    """
    return xp.maximum(0, xp.minimum(smar(s), sm(s)))


@rule("ISM1")
def ism1(s: Products) -> Array:
    """max(SMAR, min(SMARZ, SM))

    As in Malik et al. 2020b.
    """
    return xp.maximum(smar(s), xp.minimum(smarz(s), sm(s)))


# Families; the defaults are ours


@rule("DY1", "0 <= lam <= 1", lambda lam: 0 <= lam <= 1)
def dy1(s: Products, *, lam: float = 0.5) -> Array:
    """gg / (lam pp + (1-lam) dy)

    Sellami and Chaib 2016 (1.11).
    """
    return s.gg / (lam * s.pp + (1 - lam) * s.dy)


@rule("SLB", "lam >= 0, mu >= 0 and lam + mu <= 1", lambda lam, mu: _is_mixture(lam, mu))
def slb(s: Products, *, lam: float = 0.5, mu: float = 0.4) -> Array:
    """gg / ((1-lam-mu) pp - mu pd + lam dy)

    Sellami and Chaib 2016 (1.14), solved for beta.
    """
    return s.gg / ((1 - lam - mu) * s.pp - mu * s.pd + lam * s.dy)


@rule(
    "DY3",
    "0 <= lam <= 1, mu >= 0, omega >= 0 and mu + omega <= 1",
    lambda lam, mu, omega: 0 <= lam <= 1 and _is_mixture(mu, omega),
)
def dy3(s: Products, *, lam: float = 0.5, mu: float = 0.5, omega: float = 0.0) -> Array:
    """((1-lam) gg + lam gy) / ((1-mu-omega) pp + mu dy - omega pd)

    Sellami and Chaib 2016 (1.16).
    """
    return ((1 - lam) * s.gg + lam * s.gy) / ((1 - mu - omega) * s.pp + mu * s.dy - omega * s.pd)


# Rules that allow for an inexact search. Dividing by dy twice keeps its square from overflowing.


@rule("HZ", "eta > 0", lambda eta: eta > 0)
def hz(s: Products, *, eta: float = 0.01) -> Array:
    """max(HS - 2 yy gd / dy^2, -1 / (sqrt(dd) min(eta, sqrt(pp))))

    Hager and Zhang 2005.
    """
    return xp.maximum(hs(s) - 2 * (s.yy / s.dy) * (s.gd / s.dy), -1 / (xp.sqrt(s.dd) * xp.minimum(eta, xp.sqrt(s.pp))))


@rule("HZ+", "theta > 1/4 and eta >= 0", lambda theta, eta: theta > 0.25 and eta >= 0)
def hz_plus(s: Products, *, theta: float = 1.0, eta: float = 0.4) -> Array:
    """max(HS - theta yy gd / dy^2, eta pd / dd)

    Hager and Zhang 2013.
    """
    return xp.maximum(hs(s) - theta * (s.yy / s.dy) * (s.gd / s.dy), eta * s.pd / s.dd)


@rule("DK+", "0 <= eta < 1", lambda eta: 0 <= eta < 1)
def dk_plus(s: Products, *, eta: float = 0.5) -> Array:
    """max(HS - yy gd / dy^2, eta gd / dd)

    Dai and Kou 2013.
    """
    return xp.maximum(hs(s) - (s.yy / s.dy) * (s.gd / s.dy), eta * s.gd / s.dd)


@rule("DL+", "t >= 0", lambda t: t >= 0)
def dl_plus(s: Products, *, t: float = 0.1) -> Array:
    """max(HS, 0) - t step gd / dy

    Dai and Liao 2001.
    """
    return xp.maximum(hs(s), 0) - t * s.step * s.gd / s.dy


@rule("HS+")
def hs_plus(s: Products) -> Array:
    """max(0, HS)

    Gilbert and Nocedal 1992.
    """
    return xp.maximum(0, hs(s))


@rule("SD")
def sd(s: Products) -> Array:
    """0

    Steepest descent, as a baseline.
    """
    return xp.zeros_like(s.gg)
