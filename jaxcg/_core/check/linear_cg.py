"""The conjugate directions of linear CG on Hz = -g (Nocedal and Wright, algorithm 7.1), for many unknowns.

A residual r can still hide a decrease of r·r / 2λ, where λ is the least eigenvalue of H. Ruling out the narrowest
valley that the type can hold takes as long as the whole solve. So that long check is kept for a problem that has shown
bad conditioning, and any other gets a short one, which assumes a far larger λ.
"""

from math import inf
from typing import NamedTuple, Self

from jaxcg._arrays import vectors, xp
from jaxcg._arrays.random_signs import signs_like
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.check.equilibration import Shares, cancels, first_lengths
from jaxcg._core.check.probe import MAX_FACTOR, MEASURED, SMOOTH, WINDOW, Measurement, NextProbe, Probe, main_entries
from jaxcg._core.check.tolerances import COARSE, Candidate, Sizes

MAX_DRAWS = 12  # of random steps, each of which halves the logarithm of the error in the lengths
LEEWAY = 20  # the metric keeps a scale that is within this factor, since it may know better
OVERTIME = 4  # times its usual steps while the residual could still hide a decrease; a short check takes one in so many
LEAST_EIGENVALUE = COARSE**1.5  # of the equilibrated Hessian: below it, the rounding of g alone promises too much
UNEXPLORED = 1 / 300  # times that, until CG has met a null space, since the equilibration is rough
USUAL_EIGENVALUE = 1e-4  # the least that a short check assumes, so a smaller Rayleigh quotient makes it long

# g is perturbed so that CG also meets the negative curvature that a symmetry hides. It has done so once the square of
# the residual has fallen well below that of the perturbation. A long check has time to keep Newton's step accurate.
SHORT_PERTURBATION, SHORT_REDUCTION = 0.3, 0.05
LONG_PERTURBATION, LONG_REDUCTION = 1e-3, 1e-12


class LinearCG(NamedTuple):
    lengths: Vector | None  # h, from `equilibration`
    residual: Vector | None  # times the lengths, over `unit`, so that its entries start near 1
    unit: Scalar
    mean: Scalar  # of h_i |y_i|, as is the next
    active: Scalar
    steps: Count  # of CG so far; until it begins, minus the random steps that may yet be taken
    least: Scalar  # the least square of the residual
    ill_conditioned: Flag

    # `Check` says what these mean.
    is_single, is_conclusive, renews_metric, sums_every_term = False, True, True, False  # type: ignore[misc]

    @classmethod
    def first(cls, at: Candidate, scale: Tree) -> tuple[Self, Vector]:
        lengths, zero, steps = first_lengths(at, scale), xp.zeros_like(at.point.fun), xp.int32(-MAX_DRAWS)
        residual = vectors.zeros_like(at.point.x)
        directions = cls(lengths, residual, zero, zero, zero, steps, zero + inf, at.ill_conditioned)
        return directions, vectors.weighted(lengths, _random(at, steps))

    @property
    def is_equilibrating(self) -> Flag:
        return self.steps < 0

    def without_effect(self, at: Candidate, tried: Vector, y: Vector) -> Tree:
        """A mask of the unknowns that the first random step moves, and whose slopes are 0 at both its ends."""
        is_first = self.steps == -MAX_DRAWS
        return xp.tree_map(lambda s, y, g: is_first & (s != 0) & (y == 0) & (g == 0), tried, y, at.gradient)

    def equilibrate(self, at: Candidate, old: Sizes, tried: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Vector]:
        """After a random step: the lengths, the sizes, and another such step or the first of CG."""
        # A step that has run up a wall, as of exp, says nothing of the Hessian at x, and would inflate the tolerances.
        is_wild = ~p.fits(SMOOTH) & (p.size > at.point.size + at.target(old) * WINDOW) & (p.change > at.point.size)
        shares, is_usable = Shares.of(at, self.lengths, y, old.error), xp.isfinite(p.misfit) & ~is_wild
        sizes = xp.select(is_usable, shares.sizes, old)
        is_noisy = (p.misfit > (p.size + at.target(sizes) / WINDOW) / 2) & (p.size <= at.target(sizes) * WINDOW)
        # The first step moves frozen unknowns too, which no slope accounts for.
        shows_error = is_noisy & ((self.steps > -MAX_DRAWS) | (not at.autodiff))
        sizes = sizes._replace(error=xp.where(shows_error, xp.maximum(old.error, p.misfit), old.error))

        shows_trouble = shares.are_badly_scaled | cancels(at, sizes)
        is_even = is_usable & shares.are_even(self.ill_conditioned | shows_trouble) & ~is_noisy
        is_settled, growth = xp.shared((is_even | (self.steps == -1), at.target(sizes) / shares.total))
        later = self._replace(
            lengths=xp.select(is_settled, self.lengths, shares.adjusted(at, growth, is_usable)),
            unit=shares.pull / shares.active,
            mean=shares.mean,
            active=shares.active,
            steps=xp.where(is_settled, 0, self.steps + 1),
            ill_conditioned=self.ill_conditioned | is_settled & shows_trouble,
        )
        random = _random(at, self.steps + 1)
        if at.autodiff:
            random = xp.tree_map(lambda share, entry: xp.where(share == 0, 0, entry), shares.each, random)
        r = later._first_residual(at, random, is_settled)
        factor = xp.where(is_settled, -xp.fmin(xp.sqrt(growth), MAX_FACTOR), 1)
        return later._replace(residual=r), sizes, vectors.scale(factor, vectors.weighted(later.lengths, r))

    def _first_residual(self, at: Candidate, random: Vector, is_settled: Flag) -> Vector:
        """The perturbed gradient, or the perturbation alone if g is 0. Until CG begins, it is the next random step."""
        usual = xp.where(self.ill_conditioned, LONG_PERTURBATION, xp.full_like(self.unit, SHORT_PERTURBATION))
        weight, perturbation = xp.select(1 / self.unit < inf, (1 / self.unit, usual), (0, 1))
        weight, perturbation = xp.select(is_settled, (weight, perturbation), (0, -1))
        return vectors.add_scaled(
            vectors.scale(weight, vectors.weighted(self.lengths, at.gradient)), -perturbation, random
        )

    def weigh(self, at: Candidate, sizes: Sizes, s: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Scalar]:
        return self, sizes, self.mean * self._products(s)[0]

    def conjugate(self, s: Vector, y: Vector, g: Vector, p: Probe, target: Scalar) -> tuple[Vector, Probe]:
        """The slope of g has the errors of the earlier steps, and that of the residual has the perturbation."""
        slope = self.unit * self._products(s)[1]
        return s, p._replace(own_slope=xp.where(abs(slope) < abs(p.slope), slope, p.slope))

    def after(self, at: Candidate, sizes: Sizes, m: Measurement) -> NextProbe:
        """One step of CG, in the scaled unknowns. The next probe is given the length that would suit this one."""
        s, y = self._relative(m.step), vectors.scale(1 / m.curvature, vectors.weighted(self.lengths, m.y))
        (ss, rs), done = self._products(m.step), m.kind >= MEASURED
        r = xp.select(m.kind == MEASURED, vectors.add_scaled(self.residual, -rs, y), self.residual)
        rr, beta = vectors.inner_products((r, r), (r, y))
        length = xp.sqrt(m.target / m.curvature * ss / (rr + beta * beta * ss))
        step = vectors.weighted(self.lengths, vectors.scale(length, vectors.subtract(vectors.scale(beta, s), r)))

        quotient = m.curvature / (self.mean * ss)
        ill_conditioned = self.ill_conditioned | done & (quotient < USUAL_EIGENVALUE)
        later = self._replace(residual=r, least=xp.fmin(self.least, rr), ill_conditioned=ill_conditioned)
        is_singular = (m.kind > MEASURED) | (quotient < at.eps**1.5)
        beyond = later._hidden_decrease(at, sizes, is_singular)
        finished = done & (is_singular | later._suffices(at, rr, beyond <= at.loose_tolerance(sizes)))
        later = later._replace(steps=xp.where(done, self.steps + 1, self.steps))
        return NextProbe(later, step, finished, xp.where(finished, beyond, 0))

    def _hidden_decrease(self, at: Candidate, sizes: Sizes, is_singular: Flag) -> Scalar:
        """Where H is singular CG ends in its null space. But where f cancels, a narrow valley looks just the same."""
        least = LEAST_EIGENVALUE * xp.where(is_singular & ~cancels(at, sizes), 1, xp.full_like(self.unit, UNEXPLORED))
        eigenvalue = xp.where(self.ill_conditioned, least, USUAL_EIGENVALUE)
        return xp.where(self.unit > 0, self.least * (self.unit / self.mean) * (self.unit / (2 * eigenvalue)), 0)

    def _suffices(self, at: Candidate, rr: Scalar, hides_nothing: Flag) -> Flag:
        long_enough = (self.steps >= at.steps) | ~(rr > LONG_REDUCTION * self.active)
        short_enough = (self.steps >= at.steps // OVERTIME) & (rr < SHORT_REDUCTION * self.active)
        # The residual grows as CG closes in on negative curvature, so a short check waits for it to fall again.
        is_falling = ~(rr > self.least)
        explored = xp.where(self.ill_conditioned, long_enough, short_enough | long_enough & is_falling)
        return explored & hides_nothing | (self.steps >= OVERTIME * at.steps)

    def moving(self, s: Vector, target: Scalar) -> Tree:
        """A mask of the unknowns that move most along s."""
        return main_entries(xp.tree_map(abs, self._relative(s)))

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
    is_single = True

    @classmethod
    def first(cls, at: Candidate, scale: Tree) -> tuple[Self, Vector]:
        directions, step = super().first(at, scale)
        return directions._replace(lengths=None, residual=None), step

    def equilibrate(self, at: Candidate, old: Sizes, tried: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Vector]:
        """With one step, a large perturbation would only spoil it."""
        lengths = vectors.entrywise(lambda s, r: abs(s / r), tried, signs_like(tried, self.steps))
        whole = self._replace(lengths=lengths, ill_conditioned=xp.bool_(True))
        directions, sizes, step = LinearCG.equilibrate(whole, at, old, tried, y, p)
        return directions._replace(lengths=None, residual=None, ill_conditioned=self.ill_conditioned), sizes, step

    def weigh(self, at: Candidate, sizes: Sizes, s: Vector, y: Vector, p: Probe) -> tuple[Self, Sizes, Scalar]:
        return self, sizes, p.curvature

    def conjugate(self, s: Vector, y: Vector, g: Vector, p: Probe, target: Scalar) -> tuple[Vector, Probe]:
        return s, p

    def after(self, at: Candidate, sizes: Sizes, m: Measurement) -> NextProbe:
        return NextProbe(self, m.step, m.kind >= MEASURED, xp.zeros_like(m.curvature))

    def moving(self, s: Vector, target: Scalar) -> None:
        return None


def _random(at: Candidate, draw: Count) -> Vector:
    """Entries near 1 in size, of either sign unless a bound bars one."""
    random = signs_like(at.point.x, draw)
    return at.restrict(vectors.subtract(vectors.scale(2, at.region.inward(at.point.x, random)), random))
