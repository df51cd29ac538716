"""What can be told near a minimum. A tolerance is a share of f, plus what rounding x does to f, plus any noise."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core.point import Point
from jaxcg._core.region import Region
from jaxcg._core.rounding import MARGIN

NEGLIGIBLE = 1e-12  # nobody waits for more digits of f than this, even where the type has them
COARSE = 2.0**-23  # a function with a solver or a difference inside it may be no finer than float32, whatever its type
CLEARANCE = -0.4  # a probe exceeds the rounding of f by eps to this power, which balances that against cubic terms
VANISHED = 1e-10  # x counts as 0 once it has shrunk so far from its start, since 0 has no rounding of its own
SHRUNK = 1e-5  # where the terms of f have all shrunk by this, those at the start say how much cancels in f


class Sizes(NamedTuple):
    floor: Scalar  # the sum of H_ii (eps x_i)²: what rounding x does to f at a minimum
    terms: Scalar  # the sum of H_ii x_i²: how large the terms of f must be
    own_terms: Scalar  # that sum at x, whereas the first two go by the start if x has shrunk towards 0
    error: Scalar  # the most by which values and slopes have disagreed

    @classmethod
    def none(cls, at: "Candidate") -> "Sizes":
        return cls(*[xp.zeros_like(at.point.fun)] * 4)

    @staticmethod
    def summands(here: Vector, first: Vector) -> tuple[Vector, Vector, Vector]:
        """From H_ii x_i² for each unknown, at x and at the start. The third is 1 for those that keep their size."""
        return here, first, xp.tree_map(lambda a, b: ((b > 0) & (a > SHRUNK * b)).astype(a.dtype), here, first)

    @classmethod
    def of(cls, at: "Candidate", sums: Sequence[Scalar], error: Scalar) -> "Sizes":
        at_x, at_start, staying = sums
        # While one unknown keeps its size, x is not going to 0, and the others are small for their units alone.
        at_start = xp.where(staying > 0, at_x, at_start)
        # An unknown may shrink while its curvature grows, so the start counts for little more than f was there.
        most = MARGIN * at.first_size
        vanished = min(at.eps, VANISHED) ** 2
        # A function that has fallen by as much, until its terms lose digits to underflow, also counts as 0.
        underflow = xp.minimum(vanished * at.first_size, at.tiny / at.eps / MARGIN)
        floor = at.eps**2 * at_x + vanished * xp.fmin(at_start, most) + underflow
        terms = xp.where((at_x < SHRUNK * at_start) & (at_start <= most), at_start, at_x)
        return cls(floor, terms, at_x, error)

    def without_start(self, eps: float) -> "Sizes":
        return self._replace(floor=eps**2 * self.own_terms, terms=self.own_terms)


class Candidate(NamedTuple):
    """A point that may be a minimum, and what the check knows of it beforehand."""

    region: Region
    point: Point
    start: Vector  # of the solve
    first_size: Scalar  # |f| there
    noise: Scalar | float  # as the user gave it, or else the Python number 0
    autodiff: bool  # whether a slope that stays 0 means a frozen unknown, and not a wrong gradient
    steps: Count  # that linear CG takes as a rule in a long check; 0 if the check is only to renew the metric
    ill_conditioned: Flag  # whether there is evidence of that already

    @property
    def eps(self) -> float:
        return vectors.epsilon(self.point.x)

    @property
    def tiny(self) -> float:
        return float(vectors.finfo(self.point.fun.dtype).tiny)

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
        return MARGIN * (sizes.floor + self.tiny) + self.noise

    def tolerance(self, sizes: Sizes) -> Scalar:
        return negligible(self.point) + self.least(sizes) + sizes.error

    def loose_tolerance(self, sizes: Sizes) -> Scalar:
        """The most that errors in the gradient may promise, and the iteration then seek in vain."""
        return self._loose_tolerance(sizes, 2 * MARGIN * COARSE**2 * sizes.terms)

    def excusable(self, sizes: Sizes) -> Scalar:
        """The same for the verdict, where f counts as coarser than its type only as far as it has shown errors."""
        shown = MARGIN**2 * ((MARGIN * self.eps) ** 2 * sizes.terms + sizes.error)
        return xp.minimum(self.loose_tolerance(sizes), self._loose_tolerance(sizes, shown))

    def is_in_range(self, sizes: Sizes) -> Flag:
        """Whether a decrease that matters would be large enough not to underflow."""
        matters = loose_share(self.eps) * self.point.size + self.eps * sizes.terms + sizes.floor + self.noise
        return (matters >= MARGIN * self.tiny) | (vectors.max_abs(self.gradient) == 0)

    def value_error(self, sizes: Sizes) -> Scalar:
        """That of a sum of squares, from the rounding of its residuals."""
        return MARGIN * xp.sqrt(abs(self.point.fun)) * xp.sqrt(sizes.floor)

    def most_error(self, sizes: Sizes) -> Scalar:
        """By which values and slopes may disagree at a minimum. Only a user's gradient is likely to be wrong."""
        rounded = self.eps * sizes.terms + COARSE * xp.sqrt(self.point.size) * xp.sqrt(sizes.terms)
        return (self.loose_tolerance(sizes) + MARGIN * (rounded + self.noise)) * (MARGIN if self.autodiff else 1)

    def target(self, sizes: Sizes) -> Scalar:
        """The s·y of a probe: clear of the errors in f, yet small enough for f to be a quadratic."""
        rounded = self.eps * self.point.size + sizes.floor + self.tiny / self.eps
        return self.eps**CLEARANCE * rounded + self.value_error(sizes) + MARGIN**2 * sizes.error + self.noise

    def _loose_tolerance(self, sizes: Sizes, rounding: Scalar) -> Scalar:
        return loose_share(self.eps) * self.point.size + self.least(sizes) + rounding


def negligible_share(eps: float) -> float:
    return max(MARGIN * eps, NEGLIGIBLE)


def negligible(point: Point) -> Scalar:
    return negligible_share(vectors.epsilon(point.x)) * point.size


def loose_share(eps: float) -> float:
    return max(eps**0.5, MARGIN * COARSE)
