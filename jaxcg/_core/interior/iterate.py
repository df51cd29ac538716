"""The state between iterations. The sizes of x, of f and of the rows of J measure it all, so units do not matter."""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, vectors, xp
from jaxcg._base.types import Count, Flag, Scalar
from jaxcg._core.interior.barrier import Barrier, Bounds
from jaxcg._core.interior.newton import LEAST_DAMPING, Expansion
from jaxcg._core.rounding import MARGIN

FIRST_MARGIN = 1e-2  # of the sizes, by which a start moves off its bounds, for a `start_error` of 1
FIRST_GAP = 1e-1  # of what f can gain, likewise
FADE = 0.7  # of what f can gain, in one iteration: scales that jump would undo the search's work
LEAST_TERMS = 0.1  # of those at the start, or a constraint whose slope vanishes would outweigh all others
STIFFNESS = 100  # at first, times the root of the number of constraints: with less, a least time collapses to 0
LATE_STIFFNESS = 1e6  # with given multipliers, or at the end. In float32 the rounding of K allows only 1 / eps^(2/3).
ROUNDINGS = 2  # by which a constraint may be missed, and as many again for each step that has not come so near
VANISHING = 1e-2  # of a constraint's terms at full size, for the rounding of one whose terms go to 0

RUNNING, CONVERGED, NEARLY, FAILED = range(4)


class Magnitudes(NamedTuple):
    worth: Scalar  # by how much f would change if x did by its own size
    terms: Array  # the same for each constraint

    @classmethod
    def first(cls, model: Expansion, sizes: Array) -> "Magnitudes":
        worth, terms = xp.sum((abs(model.grad) + abs(xp.diag(model.hessian)) * sizes) * sizes), _terms(model, sizes)
        return cls(xp.where(worth > 0, worth, 1), xp.where(terms > 0, terms, xp.where(model.c != 0, abs(model.c), 1)))

    def after(self, first: "Magnitudes", model: Expansion, sizes: Array) -> "Magnitudes":
        worth = xp.sum(abs(model.grad) * sizes) + vectors.epsilon(sizes) ** 0.5 * first.worth
        terms = xp.maximum(_terms(model, sizes), LEAST_TERMS * first.terms)
        return Magnitudes(xp.maximum(worth, FADE * self.worth), terms)


class PrimalDual(NamedTuple):
    v: Array
    y: Array
    barrier: Barrier
    binds: Array  # the constraints that have a multiplier
    stiffness: Scalar  # the penalties, over what balances f against each constraint's terms
    damping: Scalar  # in multiples of `curvatures`
    least_sizes: Array  # of x
    start_error: Scalar  # in the conditions for a minimum, from 0 to 1. Without multipliers it is 1.
    first_scales: Magnitudes
    scales: Magnitudes
    rounding: Array  # of c
    stride: Scalar  # the length of the last of Newton's steps, in sizes of x
    nit: Count
    slow: Count  # steps in a row that have shrunk only linearly
    endings: Count  # steps with nothing left to gain
    stalls: Count  # steps in a row that could do nothing about the violation
    outcome: Count

    @classmethod
    def first(cls, x: Array, y: Array, least_sizes: Array) -> "PrimalDual":
        """Its slacks, its barrier and its scales wait for the first model."""
        v, zero, none, is_warm = xp.concatenate([x, y]), xp.zeros((), y.dtype), xp.int32(0), xp.any(y != 0)
        return cls(
            v=v,
            y=y,
            barrier=Barrier(xp.vstack([v, v]), xp.vstack([v, v])),
            binds=y != 0,
            stiffness=xp.where(is_warm, late_stiffness(y), zero + least_stiffness(y)),
            damping=xp.where(is_warm, zero, LEAST_DAMPING),
            least_sizes=least_sizes,
            start_error=zero + 1,
            first_scales=Magnitudes(zero, y),
            scales=Magnitudes(zero, y),
            rounding=y,
            stride=zero + inf,
            nit=none,
            slow=none,
            endings=none,
            stalls=none,
            outcome=xp.int32(RUNNING),
        )

    @property
    def x(self) -> Array:
        return self.v[: len(self.least_sizes)]

    @property
    def sizes(self) -> Array:
        return xp.maximum(abs(self.x), self.least_sizes)

    @property
    def curvatures(self) -> Array:
        """Those that f would have along each unknown, if all mattered alike."""
        return self.scales.worth / len(self.least_sizes) / self.sizes / self.sizes

    @property
    def rho(self) -> Array:
        return self.stiffness * self.scales.worth / len(self.least_sizes) / self.scales.terms / self.scales.terms

    @property
    def multipliers(self) -> Array:
        return xp.where(self.binds, self.y, 0)

    def is_feasible(self, missed: Array) -> Flag:
        return xp.all(missed <= ROUNDINGS * xp.maximum(self.endings, 1).astype(missed.dtype) * self.rounding)

    def off_bounds(self, bounds: Bounds) -> "PrimalDual":
        """At the start."""
        x = Bounds(*(side[: len(self.x)] for side in bounds)).inside(self.x, self.sizes, self._margin)
        return self._replace(v=xp.concatenate([x, self.v[len(x) :]]))

    def started(self, bounds: Bounds, model: Expansion) -> "PrimalDual":
        """From the first model."""
        n, scales = len(self.x), Magnitudes.first(model, self.sizes)
        limits = Bounds(*(side[n:] for side in bounds))
        sizes = xp.maximum(scales.terms, xp.maximum(limits.lower - model.c, model.c - limits.upper))
        v = xp.concatenate([self.x, limits.inside(model.c, sizes, self._margin)])
        gradient = xp.concatenate([model.grad + xp.matvec(model.columns, self.y), -self.y])
        is_pressed = xp.any(self.y != 0) & (
            bounds.inside(v, xp.concatenate([self.sizes, sizes]), 2 * self._margin) != v
        )
        mu = FIRST_GAP * self.start_error * scales.worth / bounds.number
        barrier = Barrier.first(bounds, v, mu, xp.where(is_pressed, gradient, 0))
        below, above = xp.unstack(barrier.z)
        y = xp.where(limits.is_held, self.y, (above - below)[n:])
        return self._replace(v=v, y=y, barrier=barrier, first_scales=scales, scales=scales)

    def measured(self, model: Expansion) -> "PrimalDual":
        scales = self.scales.after(self.first_scales, model, self.sizes)
        terms = xp.vecmat(abs(self.x), abs(model.columns)) + abs(model.c) + VANISHING * scales.terms
        return self._replace(scales=scales, rounding=vectors.epsilon(self.v) * terms)

    @property
    def _margin(self) -> Scalar:
        return xp.maximum(FIRST_MARGIN * self.start_error, MARGIN * vectors.epsilon(self.v))


def late_stiffness(y: Array) -> float:
    return min(LATE_STIFFNESS, vectors.epsilon(y) ** (-2 / 3))


def least_stiffness(y: Array) -> float:
    return STIFFNESS * len(y) ** 0.5


def _terms(model: Expansion, sizes: Array) -> Array:
    return matrices.norms((model.columns * sizes[:, None]).T)
