"""What can be told near a minimum. A tolerance is a share of f, plus what rounding x does to f, plus any noise."""

from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Scalar, Vector
from jaxcg._core.point import Point
from jaxcg._core.region import Region
from jaxcg._core.rounding import MARGIN

NEGLIGIBLE = 1e-12  # nobody waits for more digits of f than this, even where the type has them
COARSE = 2.0**-23  # a function with a solver or a difference inside it may be no finer than float32, whatever its type
CLEARANCE = -0.4  # a probe exceeds the rounding of f by eps to this power, which balances that against cubic terms
VANISHED = 1e-10  # an unknown that has shrunk so far from its start counts as 0, which has no rounding of its own
SHRUNK = 1e-5  # and where the terms of f have, those at the start say how much cancels in f


class Sizes(NamedTuple):
    floor: Scalar  # the sum of H_ii (eps x_i)^2: what rounding x does to f at a minimum
    terms: Scalar  # the sum of H_ii x_i^2: how large the terms of f must be
    error: Scalar  # the most by which values and slopes have disagreed

    @classmethod
    def none(cls, at: "Candidate") -> "Sizes":
        return cls(*[xp.zeros_like(at.point.fun)] * 3)

    @classmethod
    def of(cls, at: "Candidate", at_x: Scalar, at_start: Scalar) -> "Sizes":
        """An unknown may shrink while its curvature grows, so the start counts for little more than f was there."""
        most = MARGIN * at.first_size
        if at.gauss_newton:  # it shrinks an amplitude by any factor in a step, so all unknowns must have shrunk
            stays = xp.tree_map(lambda x, start: (start != 0) & (abs(x) > SHRUNK**0.5 * abs(start)), *at.ends)
            at_start = xp.where(vectors.any_of(stays), at_x, at_start)
        floor = at.eps**2 * at_x + min(at.eps, VANISHED) ** 2 * xp.fmin(at_start, most)
        return cls(floor, xp.where((at_x < SHRUNK * at_start) & (at_start <= most), at_start, at_x), 0 * floor)


class Candidate(NamedTuple):
    """A point that may be a minimum, and what the check knows of it beforehand."""

    region: Region
    point: Point
    start: Vector  # of the solve
    first_size: Scalar  # |f| there
    noise: Scalar | float  # as the user gave it, or else the Python number 0
    autodiff: bool  # whether a slope that stays 0 means a frozen unknown, and not a wrong gradient
    gauss_newton: bool  # whether that is the method
    steps: Count  # that linear CG should take

    @property
    def eps(self) -> float:
        return vectors.epsilon(self.point.x)

    @property
    def has_noise(self) -> bool:
        return type(self.noise) is not float  # NumPy's float64 is a subclass

    @property
    def ends(self) -> tuple[Vector, Vector]:
        return self.region.sizes(self.point.x), self.region.sizes(self.start)

    @property
    def extent(self) -> Vector:
        return vectors.larger(*self.ends)

    @property
    def gradient(self) -> Vector:
        return self.restrict(self.point.jac)

    def restrict(self, vector: Vector) -> Vector:
        return self.region.restriction(self.point.x, self.point.jac)(vector)

    def least(self, sizes: Sizes) -> Scalar:
        """The least decrease that counts, however small f is."""
        return MARGIN * sizes.floor + self._underflow + self.noise

    def tolerance(self, sizes: Sizes) -> Scalar:
        return negligible(self.point) + self.least(sizes) + sizes.error

    def loose_tolerance(self, sizes: Sizes) -> Scalar:
        """The most that errors in the gradient may promise, and the iteration then seek in vain."""
        return loose_share(self.eps) * self.point.size + self.least(sizes) + 2 * MARGIN * COARSE**2 * sizes.terms

    def value_error(self, sizes: Sizes) -> Scalar:
        """That of a sum of squares, from the rounding of its residuals."""
        return MARGIN * xp.sqrt(abs(self.point.fun)) * xp.sqrt(sizes.floor)

    def most_error(self, sizes: Sizes) -> Scalar:
        """By which values and slopes may disagree at a minimum. Only a user's gradient is likely to be wrong."""
        rounded = self.eps * sizes.terms + COARSE * xp.sqrt(self.point.size) * xp.sqrt(sizes.terms)
        return (self.loose_tolerance(sizes) + MARGIN * (rounded + self.noise)) * (MARGIN if self.autodiff else 1)

    def target(self, sizes: Sizes) -> Scalar:
        """The s·y of a probe: clear of the errors in f, yet small enough for f to be a quadratic."""
        rounded = self.eps * self.point.size + sizes.floor + self._underflow
        return self.eps**CLEARANCE * rounded + self.value_error(sizes) + MARGIN**2 * sizes.error + self.noise

    @property
    def _underflow(self) -> float:
        """Below this the terms of f lose digits."""
        return float(vectors.finfo(self.point.fun.dtype).tiny / vectors.finfo(self.point.fun.dtype).eps)


def negligible(point: Point) -> Scalar:
    return max(MARGIN * vectors.epsilon(point.x), NEGLIGIBLE) * point.size


def loose_share(eps: float) -> float:
    return max(eps**0.5, MARGIN * COARSE)
