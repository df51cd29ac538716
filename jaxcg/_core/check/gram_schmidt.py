"""All n conjugate directions, where a matrix is affordable: the axes in turn, by Gram-Schmidt in the product s·Hs.

They form a square root of the inverse Hessian. Differencing the Hessian's columns would lose a narrow valley in the
errors of its steep sides; here the valley itself is probed.
"""

from typing import NamedTuple

from jax import Array

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Tree, Vector
from jaxcg._core.check.probe import MEASURED, QUADRATIC, SMOOTH, WINDOW, Measurement, NextProbe, Probe, main_entries
from jaxcg._core.check.tolerances import Candidate, Sizes
from jaxcg._core.rounding import MARGIN

MOST_SHARED = 4  # times s·y, which is all that a convex quadratic can share with the earlier directions


class GramSchmidt(NamedTuple):
    rows: Array  # of unit curvature before `position`, and from there on the steps to try
    free: Array  # the rows along which x may move
    position: Count
    scale: Array  # the root of the Hessian's diagonal, as far as it is known

    # `Check` says what these mean.
    is_single, is_equilibrating, is_conclusive = False, None, True  # type: ignore[misc]
    ill_conditioned, renews_metric, sums_every_term = False, True, True  # type: ignore[misc]

    @classmethod
    def first(cls, at: Candidate, scale: Tree) -> tuple["GramSchmidt", Vector]:
        """The directions, and the first step. `scale` is the metric's, or None."""
        sizes, axes = abs(vectors.flat(at.extent)), at.region.axes(at.restrict, at.point.x)
        lengths = at.eps ** (1 / 3) * xp.where(sizes > 0, sizes, 1)  # as for a central difference
        lengths = lengths if scale is None else xp.fmax(lengths, xp.sqrt(at.target(Sizes.none(at))) * scale)
        free = xp.sum(axes * axes, axis=1) > 0
        return cls(lengths[:, None] * axes, free, xp.int32(-1), xp.zeros_like(sizes))._moved_on(at, True)

    def weigh(self, at: Candidate, sizes: Sizes, s: Vector, y: Vector, p: Probe) -> tuple["GramSchmidt", Sizes, Scalar]:
        """With what y shows of the diagonal, since y_i² <= H_ii s·y; and the sum of H_ii s_i²."""
        is_smooth = p.misfit < SMOOTH * abs(p.curvature) + MARGIN * sizes.error
        shows = (is_smooth | (p.change == 0)) & (p.curvature != 0)  # f may be too coarse to change at all
        roots = abs(vectors.flat(y)) / xp.sqrt(abs(p.curvature))
        scale = xp.maximum(self.scale, xp.where(shows, roots, 0))
        along_s, here, first = ((scale * vectors.flat(v)) ** 2 for v in (s, *at.ends))
        length, *sums = vectors.sums(along_s, *Sizes.summands(here, first))
        return self._replace(scale=scale), Sizes.of(at, sums, sizes.error), length

    def conjugate(self, s: Vector, y: Vector, g: Vector, p: Probe, target: Scalar) -> tuple[Vector, Probe]:
        """s without its parts along the earlier rows. If f is flat along s these can show a saddle, as that of a b."""
        shares = xp.where(self._places < self.position, xp.matvec(self.rows, vectors.flat(y)), 0)
        shared = xp.sum(shares * shares)
        fits_quadratic = p.fits(QUADRATIC) | (shared <= MOST_SHARED * abs(p.curvature))
        is_plausible = xp.where(p.is_flat, (p.change == 0) & (shared > target / WINDOW), fits_quadratic)
        own = vectors.flat(s) - xp.where(is_plausible, xp.vecmat(shares, self.rows), 0)
        slope, curvature = xp.sum(own * vectors.flat(g)), p.curvature - xp.where(is_plausible, shared, 0)
        return vectors.unflat(own, s), p._replace(own_slope=slope, own_curvature=curvature)

    def after(self, at: Candidate, sizes: Sizes, m: Measurement) -> NextProbe:
        """Make the later rows conjugate to this one, and give this one a unit curvature."""
        s, done = vectors.flat(m.step)[None, :], m.kind >= MEASURED
        shares = xp.matvec(self.rows, vectors.flat(m.y))[:, None] / m.curvature
        places = self._places[:, None]
        rows = xp.where((places > self.position) & (m.kind == MEASURED), self.rows - shares * s, self.rows)
        rows = xp.where((places == self.position) & done, s / xp.sqrt(m.curvature), rows)
        later, step = self._replace(rows=rows)._moved_on(at, done)
        return NextProbe(later, step, later.position >= len(rows), xp.zeros_like(m.curvature))

    def moving(self, s: Vector, target: Scalar) -> Tree:
        """A mask of this row's own unknown, and of those that must move far to make up for it."""
        effects = self.scale * abs(vectors.flat(s))
        mask = (self._places == self.position) | main_entries(effects) & (effects * effects > target / WINDOW)
        return xp.tree_map(lambda leaf: leaf != 0, vectors.unflat(mask.astype(effects.dtype), s))

    def measured_scale(self, old: Array) -> Array:
        """For the metric. A held unknown keeps the scale that it had."""
        return xp.where(self.free[:, None], self.rows, xp.diag(old))

    @property
    def _places(self) -> Array:
        return xp.arange(len(self.free), dtype="int32")

    def _moved_on(self, at: Candidate, done: Flag | bool) -> tuple["GramSchmidt", Vector]:
        following = xp.min(xp.where(self.free & (self._places > self.position), self._places, len(self.free)))
        row = xp.sum(xp.where(self._places[:, None] == following, self.rows, 0), axis=0)
        # With no slope to go by, go towards 0: unknowns on a plateau have usually run off the other way.
        slope, outward = vectors.sums(*(row * vectors.flat(v) for v in (at.gradient, at.point.x)))
        step = vectors.unflat(xp.where(xp.where(slope == 0, outward, slope) > 0, -row, row), at.point.x)
        return self._replace(position=xp.where(done, following, self.position)), step
