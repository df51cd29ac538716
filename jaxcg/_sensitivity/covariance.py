"""What a result says beyond the solve: the covariance of its unknowns, and why a fit was not finite."""

import dataclasses
from collections.abc import Callable
from functools import partial
from math import nan

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Vector
from jaxcg._core.method import Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.residuals import Fit
from jaxcg._result import Result
from jaxcg._sensitivity import hessian
from jaxcg._sensitivity.diagnosis import diagnosed
from jaxcg._sensitivity.inverse_hessian import DAMPING, Factors, Passes, Solution
from jaxcg._sensitivity.noise import Noise

HessianTimes = Callable[[Vector, Vector], Vector]  # at x, with each of a stack of vectors


def completed(
    objective: Objective, region: Region, options: Options, result: Result, hessian_times: HessianTimes | None = None
) -> Result:
    """On NumPy it must be handed `hessian.times` for this objective and region, compiled."""
    if (fit := objective.fit) is not None:
        result = diagnosed(objective, fit, region, result)
    if options.covariance is None:
        return result
    around = _Around(region, result, options, vectors.epsilon(result.x))
    if fit is not None:
        factors, noise = _of_residuals(fit, around, options.absolute_sigma)
        result = dataclasses.replace(result, dof=noise.dof, _deviation=noise.deviation)
    else:
        try:
            factors = _by_autodiff(hessian_times or partial(hessian.times, objective.value_and_grad, region), around)
        except Exception:  # JAX cannot differentiate this gradient, as when it comes from a callback
            factors = _by_differences(objective, around)
    errors = around.in_x(factors).covariance(1 if fit is None else noise.deviation)
    matrix, stderr = (xp.where(result.success, each, nan) for each in errors)
    return dataclasses.replace(result, covariance=matrix, stderr=vectors.unflat(stderr, result.x), **around.masks())


def by_differences(objective: Objective, region: Region, options: Options, result: Result, eps: float) -> Array:
    """The inverse Hessian alone, of a function outside JAX whose values have the precision `eps`."""
    around = _Around(region, result, options, eps)
    return around.in_x(_by_differences(objective, around)).covariance()[0]


class _Around:
    """Coordinates z around the solution, along the axes on which it is free to move."""

    def __init__(self, region: Region, result: Result, options: Options, eps: float) -> None:
        self.region, self.x, self.fun, self.jac, self.eps = region, result.x, result.fun, result.jac, eps
        self.noise = 0.0 if options.noise is None else options.noise
        self.chart = chart = region.chart(self.x, result.jac, options.gtol is not None)
        self.axes = region.axes(lambda u: region.unfixed(chart.free(u)), chart.origin)
        self.free = xp.any(self.axes != 0, axis=1)
        self.inside = region.off_infinite_slopes(self.x, result.jac)

    def place(self, z: Array) -> Vector:
        x = self.chart.place(self._in_chart(z), self.region)
        return x if self.inside is None else vectors.add_scaled(x, 1, self.inside)

    def nearest(self, z: Array) -> Array:
        """z as the region and rounding leave it."""
        return self.along_axes(vectors.subtract(self.chart.nearest(self._in_chart(z)), self.chart.origin))

    def along_axes(self, vector: Vector) -> Array:
        return xp.where(self.free, self.region.rotated(self.axes, vectors.flat(vector)), 0)

    def slopes(self, x: Vector, grad: Vector) -> Array:
        """By z, from the gradient at an x nearby."""
        return self.along_axes(self.chart.residual(x, grad, self.region))

    def step(self, z: Array) -> Vector:
        """The change of x, to first order."""
        return self.region.lifted(self.x, self._from_axes(z))

    def in_x(self, factors: Factors) -> Factors:
        return xp.tree_map(xp.vmap(lambda z: vectors.flat(self.step(z))), factors)

    def masks(self) -> dict[str, Vector]:
        """Those of a result."""
        ones = xp.tree_map(xp.ones_like, self.x)
        unfixed = xp.tree_map(lambda one: one != 0, self.region.unfixed(ones))
        free = ones if self.region.is_manifold else self.chart.free(ones)
        return {"_unfixed": unfixed, "_at_bound": xp.tree_map(lambda moves, one: moves & (one == 0), unfixed, free)}

    def _from_axes(self, z: Array) -> Vector:
        return vectors.unflat(self.region.rotated(self.axes.T, xp.where(self.free, z, 0)), self.x)

    def _in_chart(self, z: Array) -> Vector:
        return vectors.add_scaled(self.chart.origin, 1, self._from_axes(z))


def _of_residuals(fit: Fit, around: _Around, is_absolute: bool) -> tuple[Factors, Noise]:
    """s² (J'J)⁻¹, or under a robust loss the sandwich of `noise`. With absolute sigmas it is A⁻¹ alone."""
    identity, damping = xp.eye(len(around.free), dtype=around.fun.dtype), around.eps**DAMPING
    r, changes = fit.linearised(around.place(0 * identity[0]), xp.vmap(around.step)(identity))
    jacobian = xp.vmap(vectors.flat)(changes)
    noise = Noise.of(r, jacobian, xp.sum(around.free, dtype="int32"))
    columns = jacobian if noise.curvatures is None else jacobian * noise.curvatures[None, :]
    norms = matrices.norms(columns)
    scales = 1 / xp.where(norms > 0, norms, 1)
    rows, _ = matrices.damped_least_squares(scales[:, None] * columns, columns[0], damping)
    if is_absolute:
        return Factors.of(rows, scales, around.eps), noise._replace(deviation=xp.ones_like(noise.deviation))
    factors = Factors.of(rows, scales, around.eps, noise.is_known)
    if noise.slopes is not None:
        half = xp.hstack([xp.matmul(rows, scales[:, None] * jacobian * noise.slopes[None, :]), damping**0.5 * rows])
        middle, _ = xp.cholesky(xp.matmul(half, half.T))  # B, in the coordinates in which A is the identity
        factors = factors._replace(rows=xp.matmul(middle.T, factors.rows))
    return factors, noise


def _by_autodiff(hessian_times: HessianTimes, around: _Around) -> Factors:
    def changes(passes: Passes) -> tuple[Array, Array]:
        products = hessian_times(around.place(around.nearest(passes.offset)), xp.vmap(around.step)(passes.rows))
        return passes.rows, xp.vmap(partial(around.slopes, around.x))(products)

    return _inverse(changes, around, differences=False)


def _by_differences(objective: Objective, around: _Around) -> Factors:
    def gradient(z: Array) -> Array:
        x = around.place(z)
        return around.slopes(x, objective.value_and_grad(x)[1])

    def changes(passes: Passes) -> tuple[Array, Array]:
        steps = passes.lengths[:, None] * passes.rows
        ends = xp.vmap(around.nearest)(passes.offset[None, :] + xp.vstack([steps, -steps]))
        halves = (xp.split(each, [len(steps)] * 2) for each in (ends, xp.sequential_map(gradient, ends)))
        s, y = ((ahead - behind) / (2 * passes.lengths[:, None]) for ahead, behind in halves)
        return s, y

    return _inverse(changes, around, differences=True)


def _inverse(changes: Callable[[Passes], tuple[Array, Array]], around: _Around, differences: bool) -> Factors:
    """Of the Hessian, from the steps along the rows of each pass and the `changes` of the gradient over them."""
    sizes, eps = abs(vectors.flat(around.region.sizes(around.x))), around.eps
    at = Solution(sizes, around.slopes(around.x, around.jac), around.free, around.fun, around.noise)

    def one_pass(passes: Passes) -> Passes:
        return passes.after(at, eps, *changes(passes), differences)

    first = xp.varying_like(Passes.first(at, eps), around.x)
    return xp.while_loop(lambda passes: passes.running, one_pass, first).factors(at, eps)
