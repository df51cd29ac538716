"""The noise of a fit's data, as its residuals show it.

With psi the slope of the loss at a residual, the covariance is the sandwich A⁻¹BA⁻¹, where A = sum psi' J_i J_i' and
B = sum psi² J_i J_i' (Huber 1981). A few residuals may decide an unknown, and their own psi and psi' would be too
noisy. So all but the outliers share their means. Under the linear loss that leaves s² (J'J)⁻¹.
"""

from math import nan
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core.residuals import ROBUST, Residuals

OUTLIER = 6  # times the median |r|, which is four standard deviations of normal noise
PEAK = 1.5  # in f_scale, the width of the peak of psi' under a loss that is not convex
PLENTY = 60  # residuals: with more, the width of the smoothing shrinks slowly, and its bias with it


class Noise(NamedTuple):
    dof: Count
    is_known: Flag
    deviation: Scalar  # s: an unknown is one standard error out where f has risen by s² / 2
    curvatures: Array | None = None  # under a robust loss, the root of each residual's psi'
    slopes: Array | None = None  # and its |psi| over s

    @classmethod
    def of(cls, r: Residuals, columns: Array, unknowns: Count) -> "Noise":
        """`columns` is J', and `unknowns` the number that are free."""
        values = vectors.flat(r.values)
        counts = (values != 0) | xp.any(columns != 0, axis=0)  # a masked residual does not
        dof = xp.sum(counts, dtype="int32") - unknowns

        def root_mean_square(terms: Array, among: Array) -> Scalar:
            spare = xp.maximum(xp.sum(among, dtype="int32") - unknowns, 1).astype(terms.dtype)
            return matrices.norms(xp.where(among, terms, 0)[None])[0] / xp.sqrt(spare)

        if r.scale is None:
            return cls(dof, dof > 0, root_mean_square(values, counts))
        median = xp.nanmedian(xp.where(counts, abs(values), nan))
        inlier = counts & (abs(values) <= xp.maximum(OUTLIER * median, r.scale))
        psi, curvatures = r.slopes(0), _smoothed_curvatures(r, r.scale, median, dof)
        mean = xp.sum(xp.where(inlier, curvatures, 0)) / xp.sum(inlier, dtype=values.dtype)
        is_known, mean = (dof > 0) & (mean > 0), xp.where(mean > 0, mean, 1)
        deviation = root_mean_square(psi, inlier) / xp.sqrt(mean)
        curvatures = xp.where(inlier, mean, xp.maximum(curvatures, 0))
        slopes = xp.where(inlier | (deviation == 0), xp.sqrt(mean), abs(psi) / deviation)
        return cls(dof, is_known, deviation, xp.sqrt(curvatures), slopes)


def _smoothed_curvatures(r: Residuals, scale: Scalar, median: Scalar, dof: Count) -> Array:
    """psi' over the width of the noise. A fit draws residuals to 0, and at each one alone it would come out too high.

    The mean psi' of a loss that is not convex is what is left of a peak between two troughs, and that needs a finer
    look. The cube root gave the best coverage.
    """
    finest = median if ROBUST[r.loss].is_convex else xp.minimum(median, PEAK * scale)
    width = median ** (2 / 3) * finest ** (1 / 3) / xp.maximum(dof.astype(median.dtype) / PLENTY, 1) ** (1 / 7)
    width = xp.fmax(width, vectors.epsilon(median) ** 0.5 * scale)
    return (r.slopes(width) - r.slopes(-width)) / (2 * width)
