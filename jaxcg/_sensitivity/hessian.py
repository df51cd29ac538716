"""The linear solve with the Hessian at a solution, whatever the units of f and of each unknown.

Both ways first scale the Hessian, so that its rows are of one size. For few unknowns `inverse_hessian` then factors it.
For many, linear CG needs only its products with vectors. Vectors here are pytrees of real arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._arrays.random_signs import signs_like
from jaxcg._base.types import Flag, Operator, Scalar, Vector
from jaxcg._core.region import Region
from jaxcg._sensitivity.inverse_hessian import AGAIN, Passes, Solution

SINGULAR = 32  # in roundings of the largest eigenvalue: a smaller one may be 0
RESIDUAL = 10  # times the root of eps: the most for the true relative residual of CG
DRIFT = 4  # the curvature may change by this factor over a Newton step; near the minimum of a power it is under e
SCALINGS = 10  # each halves the logarithm of the error in the scales, so these cross the range of float64
DRAWS = 4  # for each scaling, since one random vector may all but cancel in a row
POWERS = 2  # steps of the power method; after one, all the other directions together may still outweigh the first
CG_TOLERANCE = 0.75  # as a power of eps
MAX_STEPS = 50_000  # of CG
COLUMNS_AT_ONCE = 16  # of the matrix, since each needs the memory of a gradient


class Subspace(NamedTuple):
    """The directions in which the solution is free to move."""

    project: Operator
    axes: Callable[[], Array]  # orthonormal rows that span them, and rows of 0
    nearest: Operator  # from a point to one at which the Hessian may be evaluated


class _Inverse(NamedTuple):
    times: Callable[[Vector], tuple[Vector, Flag]]  # H⁻¹b, and whether that succeeded
    drifts: Callable[[Operator], Flag]  # whether the Hessian nearby differs. A NaN, as of `norm` at 0, says nothing.
    regular: Flag


def times(value_and_grad: Callable, region: Region, x: Vector, directions: Vector) -> Vector:
    """The derivative at x of the gradient in the tangent space, along each of a stack of vectors."""
    product = jax.linearize(lambda x: region.tangent(x, value_and_grad(x)[1]), x)[1]
    return lax.map(product, directions, batch_size=COLUMNS_AT_ONCE)


def most_steps(unknowns: int) -> int:
    """For linear CG, which in floating point can need several times as many as there are unknowns."""
    return min(10 * unknowns + 100, MAX_STEPS)


def inverse_of(
    gradient: Operator, u: Vector, space: Subspace, eps: float, factor: bool, precondition: Operator | None
) -> Operator:
    """b -> H⁻¹b, where H is the derivative of `gradient` at the solution u. NaN if H is singular or CG falls short."""
    g, product = jax.linearize(gradient, u)
    inverse = _factored(product, u, space, eps) if factor else _by_cg(product, u, space, eps, precondition)

    # Along a curved valley of solutions the curvature is only as large as the error in u, and a Newton step removes it.
    nearby = jax.linearize(gradient, space.nearest(vectors.subtract(u, inverse.times(g)[0])))[1]
    in_valley = inverse.drifts(nearby)

    def times(b: Vector) -> Vector:
        v, solved = inverse.times(b)
        v = vectors.scale(jnp.where(solved & inverse.regular & ~in_valley, 1, jnp.nan), v)
        return xp.select(vectors.max_abs(b) == 0, vectors.zeros_like(v), v)

    return times


def _factored(product: Operator, u: Vector, space: Subspace, eps: float) -> _Inverse:
    """By the passes at the solution. In place of the last, which would move the rows, their drift is only judged."""
    axes = space.axes()
    zeros, is_free = jnp.zeros_like(axes[0]), jnp.any(axes != 0, axis=1)
    at = Solution(sizes=zeros, gradient=zeros, free=is_free, fun=zeros[0], noise=0)

    def changes(product: Operator, rows: Array) -> Array:
        def along(step: Array) -> Array:
            return vectors.flat(product(vectors.unflat(step, u)))

        return xp.matmul(lax.map(along, xp.matmul(rows, axes), batch_size=COLUMNS_AT_ONCE), axes.T)

    passes = xp.while_loop(
        lambda passes: passes.stage < AGAIN,
        lambda passes: passes.after(at, eps, passes.rows, changes(product, passes.rows)),
        xp.varying_like(Passes.first(at, eps), u),
    )
    basis, widths = xp.matmul(passes.rows, axes), matrices.norms(passes.rows / passes.scales[None, :])

    def times(b: Vector) -> tuple[Vector, Flag]:
        return vectors.unflat(xp.vecmat(passes.signs * xp.matvec(basis, vectors.flat(b)), basis), u), jnp.bool_(True)

    def drifts(nearby: Operator) -> Flag:
        y, identity = jnp.where(is_free[None, :], changes(nearby, passes.rows), passes.rows), jnp.diag(zeros + 1)
        ratios = matrices.hermitian(passes.signs[:, None] * xp.matmul(passes.rows, y.T))
        margins, _ = xp.cholesky(jnp.stack([ratios - identity / DRIFT, DRIFT * identity - ratios]))
        return jnp.all(jnp.isfinite(ratios)) & ~jnp.all(jnp.isfinite(margins))

    return _Inverse(times, drifts, jnp.min(widths) ** 2 > SINGULAR * eps * jnp.max(widths) ** 2)


def _by_cg(product: Operator, u: Vector, space: Subspace, eps: float, precondition: Operator | None) -> _Inverse:
    scales = _equilibrated(product, u)
    inverses = jax.tree.map(jnp.reciprocal, scales)

    def scaled(w: Vector) -> Vector:
        return vectors.weighted(scales, product(vectors.weighted(scales, w)))

    def preconditioner(w: Vector) -> Vector:
        assert precondition is not None
        return vectors.weighted(inverses, space.project(precondition(space.project(vectors.weighted(inverses, w)))))

    def times(b: Vector) -> tuple[Vector, Flag]:
        b, size = _normalised(vectors.weighted(scales, space.project(b)))
        w, _ = jax.scipy.sparse.linalg.cg(
            scaled,
            b,
            tol=eps**CG_TOLERANCE,
            maxiter=most_steps(vectors.size(b)),
            M=None if precondition is None else preconditioner,
        )
        residual = vectors.subtract(scaled(w), b)
        solved = vectors.dot(residual, residual) <= RESIDUAL**2 * eps * vectors.dot(b, b)
        return space.project(vectors.weighted(scales, vectors.scale(size, w))), solved

    def inverse_iteration(w: Vector, _: None) -> tuple[Vector, Flag]:
        v, solved = times(vectors.weighted(inverses, w))
        return _normalised(vectors.weighted(inverses, v))[0], solved

    # A singular system can be consistent by luck; it cannot be for an arbitrary right-hand side.
    w, solved = lax.scan(inverse_iteration, signs_like(u, jnp.int32(-1)), length=POWERS)

    def drifts(nearby: Operator) -> Flag:
        """The weakest direction must do: among so many unknowns, one that crosses a kink would be the most changed."""
        weakest = vectors.weighted(scales, w)
        ratio = vectors.dot(weakest, nearby(weakest)) / vectors.dot(weakest, product(weakest))
        return (ratio > DRIFT) | (ratio < 1 / DRIFT)

    return _Inverse(times, drifts, jnp.asarray(solved)[0])


def _normalised(v: Vector) -> tuple[Vector, Scalar]:
    size = vectors.max_abs(v)
    return vectors.scale(jnp.where(size > 0, 1 / size, 1), v), size


def _equilibrated(product: Operator, u: Vector) -> Vector:
    """Scales D that bring the rows of DHD near 1 in size (Ruiz 2001), from random products (Bradley and Murray 2011).

    The iteration's own scales will not do: most methods learn none, and none are learnt where it did not have to move.
    """

    def with_draw(carry: tuple) -> tuple:
        draw, scales, sums = carry
        rows = vectors.weighted(scales, product(vectors.weighted(scales, signs_like(u, draw))))
        sums = jax.tree.map(lambda total, row: total + abs(row) / DRAWS, sums, rows)
        rescaled = jax.tree.map(lambda scale, size: jnp.where(size > 0, scale * lax.rsqrt(size), scale), scales, sums)
        return draw + 1, *xp.select((draw + 1) % DRAWS == 0, (rescaled, vectors.zeros_like(u)), (scales, sums))

    start = jnp.int32(0), jax.tree.map(jnp.ones_like, u), vectors.zeros_like(u)
    return xp.while_loop(lambda carry: carry[0] < SCALINGS * DRAWS, with_draw, start)[1]
