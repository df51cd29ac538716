"""When the convergence check is due, and when its verdict ends the solve.

The check runs once the iteration has stalled. Its verdict stands until f falls again, and ends the solve at the next
stall. So success needs both that the check predicts no decrease, and that the search along Newton's step finds none.
"""

from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core import rounding
from jaxcg._core.check.decrement import Check, Undetermined
from jaxcg._core.check.probe import WINDOW
from jaxcg._core.check.tolerances import CLEARANCE, NEGLIGIBLE, Candidate, loose_share, negligible, negligible_share
from jaxcg._core.point import Point
from jaxcg._core.rounding import MARGIN
from jaxcg._core.stopping import Record
from jaxcg.line_search.search import Search

UNCHECKED, MINIMUM, NO_MINIMUM, DISAGREEMENT, UNDERFLOW = range(5)
SHRINKS = 2  # a gradient or a decrement that shrinks by this factor is progress, though f be too coarse to show it
PERSISTENCE = 4  # times the usual patience, where the check has seen that f can still fall
WITHIN_NOISE = 1e-2  # of a stated noise: a larger decrement may be the start of a long, gentle slope
NEARLY_SMALL = 100  # times a small gradient
STALLED = 2**30  # iterations, which no patience outlasts


class Schedule(NamedTuple):
    """When a method counts as stalled. These are Python numbers."""

    patience: int  # iterations without progress
    share: float  # of the iterations so far, which adds to that
    failures: int  # searches that fail in a row
    routine: int | None = None  # from this iteration on, the check renews the metric at each power of 2
    restarts: bool = False  # whether a restart does that instead, for lack of a check
    haste: float = 1  # the share of that patience which will do until the problem has shown bad conditioning
    newton: bool = False  # whether, from the first check on, its steps alone finish the solve

    def is_routine(self, nit: Count) -> Flag | bool:
        return self.routine is not None and (nit >= self.routine) & (nit & (nit - 1) == 0)


PROMPT = Schedule(patience=4, share=0, failures=1)  # BFGS gains at every step, and has nothing else to try
PATIENT = Schedule(patience=10, share=1 / 8, failures=2)  # CG can go long without visible progress, and can restart


class Progress(NamedTuple):
    start: Vector  # of the solve, or a later point if the start has proved to be in the wrong units
    fun: Scalar  # at the last progress, as is the next
    norm: Scalar
    idle: Count  # iterations since then
    verdict: Count  # of the last check, as are the rest
    decrease: Scalar
    floor: Scalar  # the least fall that counts, however small f is
    error: Scalar  # in f
    # These are None in a state that an earlier release pickled.
    ill_conditioned: Flag = None  # type: ignore[assignment]
    undetermined: Undetermined = None  # type: ignore[assignment]

    @classmethod
    def first(cls, start: Vector, has_room: bool) -> "Progress":
        zero = xp.zeros((), vectors.scalar_type(start))
        most = zero + vectors.finfo(zero.dtype).max
        return cls(
            start,
            most,
            most,
            xp.int32(0),
            xp.int32(UNCHECKED),
            most,
            zero,
            zero,
            xp.bool_(False),
            Undetermined.none(start, has_room),
        )

    @property
    def has_checked(self) -> Flag:
        return self.floor > 0

    @property
    def findings(self) -> Undetermined:
        """Those of the last check, unless f has fallen since."""
        return self.undetermined._replace(
            directions=xp.where(self.verdict == UNCHECKED, 0, self.undetermined.directions)
        )

    @property
    def noise(self) -> Scalar:
        """The error in f that would account for what the last check saw."""
        return self.has_checked.astype(self.error.dtype) * (self.error + self.decrease)

    def after(self, record: Record, search: Search, point: Point, norm: Scalar, noise: Scalar | float) -> "Progress":
        fall = self.fun - point.fun - negligible(point) - xp.maximum(self.floor, noise)
        resolved = ~rounding.is_tiny(search)  # until a check has found the floor, this stands in for it
        falls = (fall > 0) & (resolved | self.has_checked)
        flattens = resolved & (norm < self.norm / SHRINKS) & (norm > _small_norm(record, point))
        return self._replace(
            fun=xp.where(falls, point.fun, self.fun),
            norm=xp.where(falls | flattens, norm, self.norm),
            idle=xp.where(falls | flattens, 0, self.idle + 1),
            verdict=xp.where(falls, UNCHECKED, self.verdict),
        )

    def after_check(self, check: Check, at: Candidate, norm: Scalar, decisive: Flag) -> "Progress":
        sizes, verdict = check.sizes, xp.shared(self._verdict(check, at, decisive & check.directions.is_conclusive))
        error = xp.where(verdict == MINIMUM, MARGIN, xp.where(verdict == DISAGREEMENT, 0, 1)) * sizes.error
        tolerance = at.tolerance(check.sizes_for_verdict(at)) + error - (1 - WITHIN_NOISE) * at.noise
        # With a single direction, only the iteration can try the others.
        is_reached = (verdict == MINIMUM) & (check.decrease <= tolerance) & (not check.directions.is_single)
        # With a single direction there is no room for a start that changes.
        start_misleads = check.outgrows_x & (sizes.terms > sizes.own_terms)
        return self._replace(
            start=self.start if check.directions.is_single else xp.select(start_misleads, at.point.x, self.start),
            fun=xp.minimum(self.fun, at.point.fun),
            norm=norm,
            idle=xp.where(is_reached, xp.int32(STALLED), 0),
            verdict=verdict,
            decrease=check.decrease,
            floor=at.least(check.sizes_for_verdict(at)) + error,
            error=sizes.error + at.value_error(sizes) / 2,
            ill_conditioned=self.ill_conditioned | check.directions.ill_conditioned,
            undetermined=check.undetermined,
        )

    def _verdict(self, check: Check, at: Candidate, decisive: Flag) -> Count:
        """A check that only renews the metric is not `decisive`, nor is one that fails by less than the last."""
        agrees = check.sizes.error <= at.most_error(check.sizes)
        return xp.first_of(
            (decisive & agrees & ~at.is_in_range(check.sizes), UNDERFLOW),
            (decisive & agrees & check.shows_minimum(at), MINIMUM),
            (~decisive | agrees & (check.decrease < self.decrease / SHRINKS), UNCHECKED),
            (agrees, NO_MINIMUM),
            otherwise=DISAGREEMENT,
        )

    def seems_easy(self, record: Record, point: Point, norm: Scalar) -> Flag:
        """If f has stopped falling while the gradient is still large, a valley or a constant term hides its fall."""
        return ~self.ill_conditioned & (norm <= NEARLY_SMALL * _small_norm(record, point))

    def is_walled(self, search: Search, point: Point) -> Flag:
        """Whether the decrease that the check saw lies where f is not finite. The search has then refuted nothing."""
        return search.failed & search.ends_at_nonfinite & (self.decrease > negligible(point) + self.floor)

    def has_stalled(
        self, schedule: Schedule, record: Record, point: Point, small: Flag, norm: Scalar, nit: Count
    ) -> Flag:
        """`small` says that the gradient suggests a minimum."""
        patience = schedule.patience + schedule.share * nit.astype(norm.dtype)
        patience = xp.where(self.seems_easy(record, point, norm), patience * schedule.haste, patience)
        patience = xp.where(self.verdict == NO_MINIMUM, PERSISTENCE * patience, patience)
        small = small & (~self.has_checked | (self.verdict == MINIMUM)) | (norm == 0)
        stuck = (self.idle.astype(norm.dtype) >= patience) | (record.failures >= schedule.failures)
        return small | stuck | self.has_checked & schedule.newton

    def is_erratic(self, search: Search, point: Point, value: Scalar, slope: Scalar, noise: Scalar | float) -> Flag:
        """Whether a trial's value has gone where its slopes cannot explain. A search would follow that error down."""
        eps, step, origin = vectors.epsilon(point.x), search.step, search.origin
        below_a_probe = eps ** (1 + CLEARANCE) / WINDOW * point.size
        allowed = below_a_probe + MARGIN * (search.accuracy.noise + noise) + 2 * self.error
        # Near the end a step is short enough for the slope to stay between those at its two ends.
        fall = xp.maximum(search.first_guess * -origin.slope, origin.phi - search.low.phi)  # expected, or found so far
        is_late = (fall < loose_share(eps) * point.size) | (self.verdict == MINIMUM)
        misfit = abs(value - origin.phi - step * (origin.slope + slope) / 2) - step * abs(slope - origin.slope) / 2
        return is_late & (misfit > allowed)


def _small_norm(record: Record, point: Point) -> Scalar:
    """Of a gradient that is not worth shrinking further. It goes as the root of the decrease that is negligible."""
    return record.tolerance * (negligible_share(vectors.epsilon(point.x)) / NEGLIGIBLE) ** 0.5
