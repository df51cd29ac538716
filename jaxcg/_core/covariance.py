"""What a result says beyond the solve: the covariance of its unknowns, and how many residuals are not finite."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import matrices, vectors
from jaxcg._base.types import Vector
from jaxcg._core.hessian import COLUMNS_AT_ONCE
from jaxcg._core.inverse_hessian import DAMPING, Factors, Passes, Solution
from jaxcg._core.method import Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.residuals import Fit
from jaxcg._result import Result, Status


def completed(objective: Objective, region: Region, options: Options, result: Result) -> Result:
    if (fit := objective.fit) is not None:
        failed = result.status == int(Status.NOT_FINITE)
        count = vectors.when(failed, lambda _: fit.residuals(result.x).not_finite, jnp.zeros_like(result.nit))
        result = dataclasses.replace(result, _not_finite=count)
    if options.covariance is None:
        return result
    around = _Around(region, result, options)
    factors = _of_likelihood(objective, around, result, options) if fit is None else _of_residuals(fit, around, result)
    matrix, stderr = (jnp.where(result.success, each, jnp.nan) for each in around.in_x(factors).covariance())
    return dataclasses.replace(result, covariance=matrix, stderr=vectors.unflat(stderr, result.x))


class _Around:
    """Coordinates z around the solution, along the axes on which it is free to move."""

    def __init__(self, region: Region, result: Result, options: Options) -> None:
        self.region, self.x, self.eps = region, result.x, vectors.epsilon(result.x)
        self.chart = chart = region.chart(self.x, result.jac, options.gtol is not None)
        self.axes = region.axes(lambda u: region.unfixed(chart.free(u)), chart.origin)
        self.free = jnp.any(self.axes != 0, axis=1)
        self.inside = region.off_infinite_slopes(self.x, result.jac)

    def place(self, z: Array) -> Vector:
        x = self.chart.place(self._in_chart(z), self.region)
        return x if self.inside is None else vectors.add_scaled(x, 1, self.inside)

    def nearest(self, z: Array) -> Array:
        """z as the region and rounding leave it."""
        return self.along_axes(vectors.subtract(self.chart.nearest(self._in_chart(z)), self.chart.origin))

    def along_axes(self, vector: Vector) -> Array:
        return jnp.where(self.free, self.region.rotated(self.axes, vectors.flat(vector)), 0)

    def step(self, z: Array) -> Vector:
        """The change of x, to first order."""
        return self.region.lifted(self.x, self._from_axes(z))

    def in_x(self, factors: Factors) -> Factors:
        return jax.tree.map(jax.vmap(lambda z: vectors.flat(self.step(z))), factors)

    def _from_axes(self, z: Array) -> Vector:
        return vectors.unflat(self.region.rotated(self.axes.T, jnp.where(self.free, z, 0)), self.x)

    def _in_chart(self, z: Array) -> Vector:
        return vectors.add_scaled(self.chart.origin, 1, self._from_axes(z))


def _of_residuals(fit: Fit, around: _Around, result: Result) -> Factors:
    """s² (J'J)⁻¹, as `scipy.optimize.curve_fit` has it under each loss."""
    identity = jnp.eye(len(around.free), dtype=result.fun.dtype)
    r, changes = fit.linearised(around.place(0 * identity[0]), jax.vmap(around.step)(identity))
    columns = jax.vmap(r.by_curvature)(changes)
    norms = matrices.norms(columns)
    scales = 1 / jnp.where(norms > 0, norms, 1)
    rows, _ = matrices.damped_least_squares(scales[:, None] * columns, columns[0], around.eps**DAMPING)
    spare = (fit.count - jnp.sum(around.free)).astype(norms.dtype)
    factors = Factors.of(rows, scales, around.eps, spare > 0)
    # An exact fit has s = 0, which must not hide the unknowns that it leaves open.
    s = jnp.maximum(jnp.sqrt(2 * result.fun / jnp.maximum(spare, 1)), float(jnp.finfo(norms.dtype).tiny) ** 0.5)
    return jax.tree.map(lambda rows: s * rows, factors)


def _of_likelihood(objective: Objective, around: _Around, result: Result, options: Options) -> Factors:
    def gradient(z: Array) -> Array:
        x = around.place(z)
        return around.along_axes(around.chart.residual(x, objective.value_and_grad(x)[1], around.region))

    def by_autodiff(passes: Passes) -> tuple[Array, Array]:
        product = jax.linearize(gradient, around.nearest(passes.offset))[1]
        return passes.rows, lax.map(product, passes.rows, batch_size=COLUMNS_AT_ONCE)

    def by_differences(passes: Passes) -> tuple[Array, Array]:
        steps = passes.lengths[:, None] * passes.rows
        ends = jax.vmap(around.nearest)(passes.offset[None, :] + jnp.vstack([steps, -steps]))
        halves = (jnp.split(each, 2) for each in (ends, lax.map(gradient, ends)))
        s, y = ((ahead - behind) / (2 * passes.lengths[:, None]) for ahead, behind in halves)
        return s, y

    def run(changes: Callable) -> Factors:
        def one_pass(passes: Passes) -> Passes:
            s, y = changes(passes)
            return passes.after(at, around.eps, s, y, changes is by_differences)

        passes = vectors.vary(Passes.first(at, around.eps), vectors.varying_axes(result.x))
        return vectors.while_loop(lambda passes: passes.running, one_pass, passes).factors(at, around.eps)

    slopes = around.along_axes(around.chart.residual(result.x, result.jac, around.region))
    sizes = abs(vectors.flat(around.region.sizes(result.x)))
    at = Solution(sizes, slopes, around.free, result.fun, 0.0 if options.noise is None else options.noise)
    try:
        return run(by_autodiff)
    except Exception:  # JAX cannot differentiate this gradient, as when it comes from a callback
        return run(by_differences)
