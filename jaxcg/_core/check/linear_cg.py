"""The conjugate directions of linear CG on Hz = -g (Nocedal and Wright, algorithm 7.1), for many unknowns.

Its preconditioner comes first: a step length h for each unknown, which is adjusted over a few random steps until
h_i |y_i| is about the same for all. That equilibrates the Hessian (Ruiz 2001; Bradley and Murray 2011).
"""

import operator
from math import inf
from typing import NamedTuple, Self

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.random_signs import signs_like
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.check.probe import MAX_FACTOR, MEASURED, WINDOW, Measurement, NextProbe, Probe
from jaxcg._core.check.tolerances import COARSE, Candidate, Sizes

MAX_DRAWS = 12  # each halves the logarithm of the error in the lengths
BELOW, ABOVE = 100, 10  # h_i |y_i| may be this far from the mean; further below, since a row can cancel
SETTLED = 25  # and the random steps end once none is out by this factor more
LEEWAY = 20  # the metric keeps a scale that is within this factor, since it may know better
RESOLVED = 64  # the shortest step, in roundings of x
OVERSIZED = 100  # an unknown this many times smaller than the rest is likely to be in other units
PERTURBATION = 1e-3  # of g, so that CG also meets the negative curvature that a symmetry hides
REDUCTION = 1e-6  # of the residual, by which CG has met every direction that the perturbation brought in
LEAST_EIGENVALUE = COARSE**1.5  # of the equilibrated Hessian: below it, the rounding of g alone promises too much
UNEXPLORED = 1 / 300  # times that, since the equilibration may be out by a factor of BELOW
OVERTIME = 4  # times its usual steps, while the residual could still hide a decrease


class LinearCG(NamedTuple):
    lengths: Vector | None
    residual: Vector | None  # times the lengths, over `unit`
    unit: Scalar
    mean: Scalar  # of h_i |y_i|
    steps: Count  # of CG so far; until it begins, minus the random steps that may yet be taken
    least: Scalar  # the least square of the residual

    @classmethod
    def first(cls, at: Candidate, scale: Tree) -> tuple[Self, Vector]:
        sizes = vectors.entrywise(abs, at.extent)
        scale = xp.tree_map(xp.ones_like, sizes) if scale is None else vectors.cast_like(scale, sizes)
        mean = vectors.sums(xp.tree_map(operator.truediv, sizes, scale))[0] / float(vectors.size(sizes))

        def length(scale: Array, size: Array) -> Array:
            usual = xp.where(mean > 0, mean, 1) * scale
            return at.eps ** (1 / 3) * xp.where(
                size > 0, xp.clip(usual, size / OVERSIZED**0.5, size * OVERSIZED), usual
            )

        lengths, zero, steps = xp.tree_map(length, scale, sizes), xp.zeros_like(mean), xp.int32(-MAX_DRAWS)
        directions = cls(lengths, vectors.zeros_like(at.point.x), zero, zero, steps, zero + inf)
        return directions, vectors.weighted(lengths, _random(at, steps))

    @property
    def is_single(self) -> bool:
        return False

    @property
    def equilibrates(self) -> bool:
        return True

    def with_rounding(self, decrease: Scalar, measured: Flag, hidden: Scalar) -> Scalar:
        """The residual already holds what the rounding of g may hide."""
        return decrease

    def equilibrate(self, at: Candidate, old: Sizes, tried: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Vector]:
        """After a random step: the lengths, the sizes, and another such step or the first of CG."""
        h, g, n, finite = self.lengths, at.gradient, float(vectors.size(y)), xp.isfinite(p.misfit)
        # A change below half the digits of the gradient may be its rounding.
        shares = vectors.times(h, vectors.entrywise(lambda y, g: xp.maximum(abs(y), at.eps**0.5 * abs(g)), y, g))
        ends = [vectors.entrywise(abs, each) for each in at.ends]
        squares = (
            xp.tree_map(lambda share, v, h: xp.where(share > 0, share * (v / h) ** 2, 0), shares, each, h)
            for each in ends
        )
        total, pull, *sums = vectors.sums(shares, vectors.times(h, vectors.entrywise(abs, g)), *squares)
        sizes = xp.select(finite, Sizes.of(at, *sums)._replace(error=old.error), old)
        mean, target = total / n, at.target(sizes)

        # The first step moves frozen unknowns too, which no slope accounts for.
        disagrees = (p.misfit > (p.size + target / WINDOW) / 2) & (p.size <= target * WINDOW)
        counts = disagrees & ((self.steps > -MAX_DRAWS) | (not at.autodiff))
        sizes = sizes._replace(error=xp.where(counts, xp.maximum(old.error, p.misfit), old.error))

        # Of n rows, some will cancel to one part in n.
        low = xp.tree_map(lambda share: (share > 0) & (share * max(n, BELOW) * SETTLED < mean), shares)
        high = xp.tree_map(lambda share: share > mean * ABOVE * SETTLED, shares)
        even = finite & ~vectors.any_of(xp.tree_map(operator.or_, low, high))
        settled, growth = xp.shared((even & ~disagrees | (self.steps == -1), at.target(sizes) / total))

        def adjusted(h: Array, share: Array, size: Array) -> Array:
            correction = xp.where(share > 0, xp.clip(share, mean / BELOW, mean * ABOVE) / share, 1)
            factor = xp.where(total > 0, xp.fmin(xp.sqrt(correction * growth), MAX_FACTOR), 1)
            return xp.where(
                settled, h, xp.maximum(h * xp.where(finite, factor, 1 / MAX_FACTOR), RESOLVED * at.eps * size)
            )

        h, random = xp.tree_map(adjusted, h, shares, ends[0]), _random(at, self.steps + 1)
        if at.autodiff:
            random = xp.tree_map(lambda share, entry: xp.where(share == 0, 0, entry), shares, random)
        weight, nudge = xp.select(n / pull < inf, (n / pull, PERTURBATION), (0, 1))
        weight, nudge = xp.select(settled, (weight, nudge), (0, -1))
        r = vectors.add_scaled(vectors.scale(weight, vectors.weighted(h, g)), -nudge, random)
        step = vectors.scale(xp.where(settled, -xp.fmin(xp.sqrt(growth), MAX_FACTOR), 1), vectors.weighted(h, r))
        steps = xp.where(settled, 0, self.steps + 1)
        return self._replace(lengths=h, residual=r, unit=pull / n, mean=mean, steps=steps), sizes, step

    def weigh(self, at: Candidate, sizes: Sizes, s: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Scalar]:
        return self, sizes, self.mean * self._products(s)[0]

    def conjugate(self, s: Vector, y: Vector, g: Vector, p: Probe, target: Scalar) -> tuple[Vector, Probe]:
        """The slope of g has the errors of the earlier steps, and that of the residual has the perturbation."""
        slope = self.unit * self._products(s)[1]
        return s, p._replace(own_slope=xp.where(abs(slope) < abs(p.slope), slope, p.slope))

    def after(self, at: Candidate, sizes: Sizes, m: Measurement) -> NextProbe:
        s, y = self._relative(m.step), vectors.scale(1 / m.curvature, vectors.weighted(self.lengths, m.y))
        ss, rs = self._products(m.step)
        r = xp.select(m.kind == MEASURED, vectors.add_scaled(self.residual, -rs, y), self.residual)
        rr, beta = vectors.inner_products((r, r), (r, y))
        length = xp.sqrt(m.target / m.curvature * ss / (rr + beta * beta * ss))
        step = vectors.weighted(self.lengths, vectors.scale(length, vectors.subtract(vectors.scale(beta, s), r)))
        steps, least = xp.where(m.kind >= MEASURED, self.steps + 1, self.steps), xp.fmin(self.least, rr)

        # Where H is singular CG ends up in its null space. Until then the residual may belong to a narrow valley.
        singular = (m.kind > MEASURED) | (m.curvature < at.eps**1.5 * self.mean * ss)
        eigenvalue = LEAST_EIGENVALUE * xp.where(singular, 1, UNEXPLORED)
        beyond = xp.where(self.unit > 0, least * (self.unit / self.mean) * (self.unit / (2 * eigenvalue)), 0)
        explored = (self.steps >= at.steps) | ~(rr > REDUCTION**2 * vectors.size(r))
        enough = singular | explored & (beyond <= at.loose_tolerance(sizes)) | (self.steps >= OVERTIME * at.steps)
        finished = (m.kind >= MEASURED) & enough
        return NextProbe(
            self._replace(residual=r, steps=steps, least=least), step, finished, xp.where(finished, beyond, 0)
        )

    def measured_scale(self, old: Vector) -> Vector:
        old = vectors.cast_like(old, self.lengths)
        (logs,) = vectors.sums(xp.tree_map(lambda new, old: xp.log(new / old), self.lengths, old))
        new = vectors.scale(xp.exp(-logs / float(vectors.size(old))), self.lengths)
        return xp.tree_map(lambda old, new: xp.clip(old, new / LEEWAY, new * LEEWAY), old, new)

    def _relative(self, s: Vector) -> Vector:
        return xp.tree_map(lambda leaf, h: leaf / h.astype(leaf.dtype), s, self.lengths)

    def _products(self, s: Vector) -> list[Scalar]:
        s = self._relative(s)
        return vectors.inner_products((s, s), (self.residual, s))


class OneStep(LinearCG):
    """The first step alone, where there is no room to keep the lengths or a residual."""

    __slots__ = ()

    @classmethod
    def first(cls, at: Candidate, scale: Tree) -> tuple[Self, Vector]:
        directions, step = super().first(at, scale)
        return directions._replace(lengths=None, residual=None), step

    @property
    def is_single(self) -> bool:
        return True

    def equilibrate(self, at: Candidate, old: Sizes, tried: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Vector]:
        lengths = vectors.entrywise(lambda s, r: abs(s / r), tried, signs_like(tried, self.steps))
        directions, sizes, step = LinearCG.equilibrate(self._replace(lengths=lengths), at, old, tried, y, p)
        return directions._replace(lengths=None, residual=None), sizes, step

    def weigh(self, at: Candidate, sizes: Sizes, s: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Scalar]:
        return self, sizes, p.curvature

    def conjugate(self, s: Vector, y: Vector, g: Vector, p: Probe, target: Scalar) -> tuple[Vector, Probe]:
        return s, p

    def after(self, at: Candidate, sizes: Sizes, m: Measurement) -> NextProbe:
        return NextProbe(self, m.step, m.kind >= MEASURED, 0)


def _random(at: Candidate, draw: Count) -> Vector:
    """Entries near 1 in size, of either sign unless a bound bars one."""
    random = signs_like(at.point.x, draw)
    return at.restrict(vectors.subtract(vectors.scale(2, at.region.inward(at.point.x, random)), random))
