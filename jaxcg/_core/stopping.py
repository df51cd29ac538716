"""The reasons to stop, and the running record of the solve that they need. Without gtol, `check` decides."""

from math import inf
from typing import NamedTuple

from jaxcg._arrays import vectors, xp
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core import rounding
from jaxcg._core.method import Options
from jaxcg._core.point import Point
from jaxcg._core.rounding import ErrorEstimate
from jaxcg._status import Status
from jaxcg.line_search.search import Search, is_near_overflow

# With no gtol, a gradient below both of these prompts the convergence check.
SMALL_GRADIENT = 1e-6
SMALL_SHARE = 1e-7  # of the largest at any iterate, since the start may be a saddle

MAX_FAILURES = 4  # searches in a row, however much each gained; two will do if the second gained nothing
MAX_IDLE = 60  # gradients without a new low, and half as many again as there have been iterations
RESOLVED_IDLENESS = 0.05  # CG can go long without a new low, so a step that x can resolve counts for little
IN_A_ROW = 2  # for ftol and xtol, since CG often follows a short step with a long one


class Record(NamedTuple):
    tolerance: Scalar  # for the gradient's norm
    sufficient: Scalar  # a norm that ends the solve by itself; negative if none does
    lowest_fun: Scalar
    lowest_norm: Scalar
    steepest: Scalar  # the largest gradient met, trials included
    idle: Scalar  # gradients spent without a new low in f or in the gradient
    failures: Count  # searches that have failed in a row
    small_decreases: Count  # iterations in a row within ftol
    small_steps: Count  # and within xtol
    errors: ErrorEstimate

    @classmethod
    def first(cls, options: Options, point: Point, norm: Scalar) -> "Record":
        relative, zero, count = options.rtol * norm, xp.zeros_like(norm), xp.int32(0)
        if options.gtol is None:
            tolerance, sufficient = SMALL_SHARE * norm, xp.where(relative > 0, relative, -1)
        else:
            tolerance = sufficient = xp.maximum(options.gtol, relative)
        errors = ErrorEstimate.first(point)
        return cls(tolerance, sufficient, point.fun, norm, point.one_norm, zero, count, count, count, errors)

    def after(self, options: Options, search: Search, old: Point, new: Point, norm: Scalar) -> "Record":
        def in_a_row(count: Count, small: Flag) -> Count:
            return xp.where(small & ~search.failed, count + 1, 0)

        record = self
        if options.ftol is not None:
            small = old.fun - new.fun <= options.ftol * abs(old.fun)
            record = record._replace(small_decreases=in_a_row(self.small_decreases, small))
        if options.xtol is not None:
            small = vectors.max_abs(vectors.subtract(new.x, old.x)) <= options.xtol * (1 + vectors.max_abs(new.x))
            record = record._replace(small_steps=in_a_row(self.small_steps, small))

        if options.gtol is None:  # then `check.progress` says when the solve has stalled
            record = record._replace(tolerance=xp.fmax(self.tolerance, SMALL_SHARE * norm))
        else:
            improved = (new.fun < self.lowest_fun) | (norm < self.lowest_norm)
            idleness = xp.where(rounding.is_tiny(search), xp.ones_like(norm), RESOLVED_IDLENESS)
            record = record._replace(
                lowest_fun=xp.minimum(self.lowest_fun, new.fun),
                lowest_norm=xp.minimum(self.lowest_norm, norm),
                idle=xp.where(improved, 0, self.idle + idleness * search.slopes.astype(norm.dtype)),
            )
        return record._replace(
            steepest=xp.fmax(self.steepest, old.one_norm * xp.maximum(search.steepest / -search.origin.slope, 1)),
            failures=xp.where(search.failed, self.failures + 1, 0),
            errors=self.errors.after(search, old, new),
        )


def gradient_norm(options: Options, gradient: Vector, one_norm: Scalar) -> Scalar:
    """`one_norm` is at least the norm, and keeps its square within the floats."""
    if options.max_norm:
        return vectors.max_abs(gradient)
    tiny = float(vectors.finfo(one_norm.dtype).tiny)
    size = xp.clip(one_norm, tiny**0.5, 1 / tiny)  # where a slope is a constant 0, XLA may square 1 / size by itself
    scaled = vectors.scale(1 / size, gradient)
    return xp.sqrt(vectors.dot(scaled, scaled)) * size


def outcome(record: Record, search: Search, point: Point, norm: Scalar) -> Count:
    """The status at `point` that no further work could change, or RUNNING."""
    # Only an indefinite preconditioner heads uphill, unless the gradient is just the rounding of its projection.
    uphill = (search.origin.slope > 0) & (record.failures > 1)
    uphill &= point.ambient is None or norm > rounding.MARGIN * rounding.x_rounding(point)
    return first_of(
        (~point.is_finite, Status.NOT_FINITE),
        ((norm <= record.sufficient) & ~record.errors.is_gradient_noise(search), Status.CONVERGED),
        (search.unbounded | is_near_overflow(point.fun), Status.UNBOUNDED),
        (uphill, Status.LINE_SEARCH_FAILED),
        (record.small_decreases >= IN_A_ROW, Status.SMALL_DECREASE),
        (record.small_steps >= IN_A_ROW, Status.SMALL_STEP),
    )


def budget(options: Options, nit: Count, nfev: Count) -> Count:
    return first_of(
        (nit >= options.maxiter, Status.MAX_ITERATIONS),
        (nfev >= options.max_evals - 1, Status.MAX_EVALUATIONS),  # a search needs one trial and one to retreat
    )


def is_stuck(record: Record, search: Search, point: Point, nit: Count) -> Flag:
    no_gain = point.fun >= search.origin.phi - search.accuracy.slack
    stalled = record.idle >= (MAX_IDLE + nit // 2).astype(record.idle.dtype)
    return stalled | (record.failures >= MAX_FAILURES) | (record.failures >= 2) & no_gain


def failure(record: Record, search: Search, point: Point, norm: Scalar) -> Count:
    """The likeliest reason why the iteration can get no further than `search` did."""
    # At the limit of precision the slope turns upwards within rounding, and the gradient is far below what it was.
    # At a kink it is not small; with a wrong gradient it does not turn.
    small = norm <= vectors.epsilon(point.x) ** 0.5 * record.steepest
    return first_of(
        (search.failed & (search.high.phi == -inf), Status.UNBOUNDED),
        (small & (~search.failed | (search.high.slope >= 0)), Status.PRECISION_LIMIT),
        (search.failed & search.ends_at_nonfinite, Status.NOT_FINITE),
        (True, Status.LINE_SEARCH_FAILED),
    )


def first_of(*cases: tuple[Flag | bool, Status | Count]) -> Count:
    """The status of the first case that holds, or RUNNING."""
    return xp.first_of(*cases, otherwise=int(Status.RUNNING))


def ends(status: Count) -> tuple[Flag, Count]:
    """A case for `first_of`: this status, unless it is RUNNING."""
    return status != int(Status.RUNNING), status
