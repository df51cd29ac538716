"""Why a fit ended with NOT_FINITE: for its residuals, or for their derivatives."""

import dataclasses

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Tree
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.residuals import Fit
from jaxcg._result import Result
from jaxcg._status import Status

OFFSET = 0.01  # of each unknown: a solve stops just short of where the derivative fails, as at an exponent of 1


def diagnosed(objective: Objective, fit: Fit, region: Region, result: Result) -> Result:
    failed = result.status == int(Status.NOT_FINITE)
    count = xp.when(failed, lambda _: fit.residuals(result.x).not_finite, xp.zeros_like(result.nit))
    result = dataclasses.replace(result, _not_finite=count)
    if not fit.has_roots:  # the rest would add a sixth to the time of compiling
        return result
    blank = xp.zeros_like(result.nit) - 1, xp.tree_map(lambda leaf: xp.zeros_like(leaf, bool), result.x)
    row, columns = xp.when(failed & (count == 0), lambda _: _nan_derivative(objective, fit, region, result), blank)
    return dataclasses.replace(result, _nan_row=row, _nan_columns=columns)


def _nan_derivative(objective: Objective, fit: Fit, region: Region, result: Result) -> tuple[Count, Tree]:
    """The first residual whose derivative is NaN, or -1; and a mask of the unknowns by which it is.

    Forward mode spreads a NaN along its row of the Jacobian, and reverse mode down its column, so each shows one.
    """
    is_here = vectors.any_of(xp.tree_map(xp.isnan, result.jac))
    x = xp.select(is_here, result.x, region.start(vectors.add_scaled(result.x, -OFFSET, region.unfixed(result.x))))
    value, grad, _ = objective.value_and_grad(x)
    columns, changes = xp.tree_map(xp.isnan, region.unfixed(grad)), fit.second_derivative(x, x)
    if changes is None:
        return xp.int32(-1), columns
    rows = xp.concatenate([xp.isnan(leaf).reshape(-1) for leaf in changes])
    is_cause = xp.isfinite(value) & vectors.any_of(columns) & xp.any(rows)
    return xp.where(is_cause, rows.argmax().astype("int32"), -1), columns
