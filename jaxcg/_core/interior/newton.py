"""Newton's step. With the slacks and all multipliers eliminated, its matrix is

    K = H + J'WJ + the barrier's curvature + damping

H is the Hessian of the Lagrangian. W is the penalty rho for an equality, and less for an inequality with room to spare.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Flag, Scalar
from jaxcg._core.interior.barrier import Barrier, Bounds

LEAST_DAMPING = 1e-4  # of the scale of the curvature, if there is any
DAMPING_GROWTH = 8  # until K is positive definite (Wächter and Biegler 2006)
MOST_DAMPING = 1e12  # x no longer moves


class Expansion(NamedTuple):
    """The problem at x, in flat arrays."""

    fun: Scalar
    grad: Array
    c: Array
    columns: Array  # J'
    hessian: Array

    def without(self, held: Array) -> "Expansion":
        """The slopes of unknowns that cannot move do not matter, and may not be finite."""
        hessian = xp.where(held[:, None] | held[None, :], 0, self.hessian)
        return self._replace(
            grad=xp.where(held, 0, self.grad), columns=xp.where(held[:, None], 0, self.columns), hessian=hessian
        )


class NewtonStep(NamedTuple):
    v: Array
    y: Array
    barrier: Barrier
    errors: Array  # e after the step, if c is linear


class System(NamedTuple):
    model: Expansion
    bounds: Bounds
    barrier: Barrier
    y: Array
    rho: Array
    damping: Scalar
    factor: Any  # of K
    is_solved: Flag

    @classmethod
    def of(
        cls, model: Expansion, bounds: Bounds, barrier: Barrier, y: Array, rho: Array, damping: Scalar, scales: Array
    ) -> "System":
        """With at least this damping, in multiples of the `scales`."""
        blank = cls(model, bounds, barrier, y, rho, damping, None, xp.bool_(False))
        matrix, diagonal = blank.matrix

        def attempt(carry: tuple) -> tuple:
            damping = carry[1]
            factor, is_solved = xp.positive_factor(matrix, diagonal + damping * scales)
            return damping, xp.maximum(DAMPING_GROWTH * damping, LEAST_DAMPING), factor, is_solved

        is_finite = xp.isfinite(xp.sum(0 * matrix))
        start = damping, damping, xp.zeros_like(matrix), xp.bool_(False)
        damping, _, factor, is_solved = xp.while_loop(
            lambda carry: ~carry[3] & is_finite & (carry[1] < MOST_DAMPING), attempt, xp.varying_like(start, model)
        )
        return blank._replace(damping=damping, factor=factor, is_solved=is_solved)

    @property
    def matrix(self) -> tuple[Array, Array]:
        """H + J'WJ, and the barrier's diagonal. An unknown that is held is given an enormous one."""
        columns, n = self.model.columns, len(self.model.grad)
        matrix = self.model.hessian + xp.matmul(columns * self._slacks[1][None, :], columns.T)
        return matrix, xp.where(
            self.bounds.is_held[:n], vectors.finfo(columns.dtype).max / 2, self.barrier.curvature[:n]
        )

    @property
    def gradient(self) -> Array:
        """Of the Lagrangian by v, without the bounds."""
        whole = xp.concatenate([self.model.grad + xp.matvec(self.model.columns, self.y), -self.y])
        return xp.where(self.bounds.is_held, 0, whole)

    def step(self, errors: Array, target: Array | Scalar | float) -> NewtonStep:
        """To where e is 0 but for the penalty's give, and each distance times its multiplier is `target`."""
        columns, n, (yielding, weights) = self.model.columns, len(self.model.grad), self._slacks
        by_x, by_s = xp.split(self.gradient - self.barrier.force(self.bounds, target), [n, len(errors)])
        pull = xp.where(self.bounds.is_held[:n], 0, by_x + xp.matvec(columns, weights * errors + yielding * by_s))
        dx = -xp.factor_solve(self.factor, pull)
        linear = errors + xp.vecmat(dx, columns)
        ds = yielding * (linear - by_s / self.rho)
        dv = xp.concatenate([dx, ds])
        return NewtonStep(
            dv, weights * linear + yielding * by_s, self.barrier.change(self.bounds, dv, target), linear - ds
        )

    @property
    def _slacks(self) -> tuple[Array, Array]:
        """The share of a change in c that its slack follows, and W."""
        n = len(self.model.grad)
        is_held, curvature = self.bounds.is_held[n:], self.barrier.curvature[n:]
        yielding = xp.where(is_held, 0, self.rho / (self.rho + curvature))
        return yielding, xp.where(is_held, self.rho, yielding * curvature)
