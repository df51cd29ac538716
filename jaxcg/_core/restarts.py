"""When to set beta to 0, besides when the direction would not go downhill."""

import math
from typing import NamedTuple

from jaxcg._arrays import xp
from jaxcg._base.types import Count, Flag, Number, Scalar
from jaxcg.rules import Products

SETTLED = 500  # f is quadratic once a step's misfit is this many times below the sum of the earlier ones
SETTLING_AGE = 10  # younger directions have too little history to be worth dropping


class Restarts(NamedTuple):
    aligned: Number = math.inf  # when gp >= aligned gg
    opposed: Number = math.inf  # when gp <= -opposed gg
    every: Number = math.inf  # after this many iterations
    per_unknown: Number = math.inf  # after this many iterations for each unknown
    drift: Number = math.inf  # when f turns quadratic, after its misfits to a parabola have added up to this


POWELL = Restarts(aligned=0.2, opposed=0.2)  # Powell 1977
SPARING = Restarts(opposed=0.7, per_unknown=10.0, drift=0.03)  # for rules that shrink beta by themselves


def misfit(s: Products, fall: Scalar, error: Scalar) -> Scalar:
    """The relative error of a parabola over the last step, beyond the `error` of the `fall` in f."""
    excess = abs(fall + s.step * (s.pd + s.gd) / 2) - error
    return xp.where(excess > 0, xp.minimum(excess / abs(fall), 1), 0)


def is_due(restarts: Restarts, s: Products, age: Count, drift: Scalar, misfit: Scalar, unknowns: int) -> Flag:
    stale = age.astype(s.gg.dtype) >= xp.minimum(restarts.every, restarts.per_unknown * float(unknowns))
    # After Dai and Kou 2013: directions built while the Hessian drifted are not conjugate, and CG never repairs that,
    # so start afresh once f has settled into a quadratic.
    settled = (drift > restarts.drift) & (misfit < drift / SETTLED) & (age > SETTLING_AGE)
    return stale | settled | (s.gp >= restarts.aligned * s.gg) | (s.gp <= -restarts.opposed * s.gg)
