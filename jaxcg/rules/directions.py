"""Spectral and three-term rules, d = -theta g + beta d + gamma y. Each docstring gives the formula, then its source."""

from jax import Array

from jaxcg.rules.formulas import fr, hs, prp, rule
from jaxcg.rules.products import Direction, Products

# These four have g·d = -gg under any search.


@rule("TTPRP")
def ttprp(s: Products) -> Direction:
    """direction(beta=PRP, gamma=-gd / pp)

    Zhang, Zhou and Li 2006.
    """
    return Direction(beta=prp(s), gamma=-s.gd / s.pp)


@rule("TTHS")
def tths(s: Products) -> Direction:
    """direction(beta=HS, gamma=-gd / dy)

    Zhang, Zhou and Li 2007.
    """
    return Direction(beta=hs(s), gamma=-s.gd / s.dy)


@rule("MFR")
def mfr(s: Products) -> Direction:
    """direction(beta=FR, theta=dy / pp)

    Zhang, Zhou and Li 2006.
    """
    return Direction(beta=fr(s), theta=s.dy / s.pp)


@rule("CHENG")
def cheng(s: Products) -> Direction:
    """direction(beta=PRP, theta=1 + PRP * gd / gg)

    Cheng 2007.
    """
    return Direction(beta=prp(s), theta=1 + prp(s) * s.gd / s.gg)


# These come from the secant equation.


@rule("PERRY")
def perry(s: Products) -> Array:
    """(gy - gs) / dy

    Perry 1978.
    """
    return (s.gy - s.gs) / s.dy


@rule("BM")
def bm(s: Products) -> Direction:
    """theta = ss / sy; direction(beta=(theta * gy - gs) / dy, theta=theta)

    Birgin and Martínez 2001.
    """
    theta = s.step * s.dd / s.dy
    return Direction(beta=(theta * s.gy - s.gs) / s.dy, theta=theta)


def _andrei(s: Products, weight: float) -> Direction:
    return Direction(beta=hs(s) - (s.step + weight * s.yy / s.dy) * (s.gd / s.dy), gamma=-s.gd / s.dy)


@rule("THREECG")
def threecg(s: Products) -> Direction:
    """direction(beta=HS - (step + yy / dy) * gd / dy, gamma=-gd / dy)

    Andrei 2013, without his acceleration of the step.
    """
    return _andrei(s, 1)


@rule("TTCG")
def ttcg(s: Products) -> Direction:
    """direction(beta=HS - (step + 2 * yy / dy) * gd / dy, gamma=-gd / dy)

    Andrei 2013, likewise.
    """
    return _andrei(s, 2)


@rule("PS")
def ps(s: Products) -> Direction:
    """theta = sy / yy; direction(beta=theta * (HS - 2 * yy * gd / dy^2), theta=theta, gamma=theta * gd / dy)

    Perry and Shanno: memoryless BFGS.
    """
    theta = s.sy / s.yy
    return Direction(theta * (hs(s) - 2 * (s.yy / s.dy) * (s.gd / s.dy)), theta, theta * s.gd / s.dy)
