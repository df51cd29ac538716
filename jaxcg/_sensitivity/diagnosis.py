"""Why a fit ended with NOT_FINITE."""

from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Tree, Vector
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._result import Result

NEARBY = 0.01  # of each unknown: a solve stops just short of where the derivative fails, as at an exponent of 1


class Diagnosis(NamedTuple):
    not_finite: Count  # the number of such residuals
    residual: Count  # the first whose derivative is NaN, or -1
    unknowns: Tree  # a mask of those by which it is

    @classmethod
    def blank(cls, x: Vector) -> "Diagnosis":
        return cls(xp.int32(0), xp.int32(-1), xp.tree_map(lambda leaf: xp.zeros_like(leaf, bool), x))

    @classmethod
    def at(cls, objective: Objective, region: Region, result: Result) -> "Diagnosis":
        fit, x = objective.fit, result.x
        assert fit is not None
        is_here = ~xp.isfinite(result.fun) | vectors.any_of(xp.tree_map(xp.isnan, result.jac))
        nearby = xp.select(is_here, x, region.start(vectors.scale(1 - NEARBY, x)))
        r, rows = fit.residuals(nearby), fit.second_derivative(nearby, x)
        unknowns = xp.tree_map(xp.isnan, region.unfixed(objective.value_and_grad(nearby)[1]))
        residual = xp.int32(-1)
        if rows is not None:
            failed = xp.concatenate([xp.isnan(leaf).reshape(-1) for leaf in rows])
            is_cause = (r.not_finite == 0) & vectors.any_of(unknowns) & xp.any(failed)
            residual = xp.where(is_cause, failed.argmax().astype("int32"), residual)
        return cls(xp.where(is_here, r.not_finite, 0), residual, unknowns)
