"""When to survey, and what a survey's findings mean."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core import rounding
from jaxcg._core.point import Point
from jaxcg._core.stopping import Record
from jaxcg._core.survey.site import Findings
from jaxcg.line_search.search import Search

PROGRESS = 4  # a gain that shrinks by this factor, or a gradient by its root, is progress that f is too coarse to show
DOUBTFUL = 1e-2  # the share of f that a bound on what a valley may hide, which is generous, must stay below


class Schedule(NamedTuple):
    """When a method needs a survey. These are Python numbers."""

    patience: int  # iterations without progress
    share: float  # of the iterations so far, which adds to that
    failures: int  # searches that fail in a row
    routine: float = math.inf  # the iteration of the first survey that is made anyway; each such doubles the wait
    newton: bool = False  # whether, from the first survey on, its steps alone finish the solve


PROMPT = Schedule(patience=4, share=0, failures=1)  # BFGS gains at every step, and has nothing else to try
PATIENT = Schedule(patience=10, share=1 / 4, failures=2)  # CG can go long without visible progress, and can restart


class Watch(NamedTuple):
    """The progress since the last survey."""

    start: Vector
    fun: Scalar  # at the last progress, as is the next
    norm: Scalar
    quiet: Count  # iterations since then
    routine: Scalar  # the iteration of the next routine survey
    due: Flag
    arrived: Flag  # whether the iteration seems to have ended
    trouble: Count  # the status, should the survey lead nowhere
    floor: Scalar  # from the last survey
    surveyed_fun: Scalar  # the least at any survey, as is the next
    surveyed_gain: Scalar

    @classmethod
    def first(cls, start: Vector, routine: float) -> "Watch":
        zero, no, count = jnp.zeros((), vectors.scalar_type(start)), jnp.bool_(False), jnp.int32(0)
        most = zero + jnp.finfo(zero.dtype).max
        return cls(start, most, most, count, zero + routine, no, no, count, zero, most, most)

    @property
    def has_surveyed(self) -> Flag:
        return self.surveyed_fun < jnp.finfo(self.fun.dtype).max

    def has_fallen(self, point: Point) -> Flag:
        return self.surveyed_fun - point.fun > rounding.worthwhile(point, self.floor)


def after_search(
    schedule: Schedule, watch: Watch, record: Record, search: Search, point: Point, norm: Scalar, nit: Count
) -> Watch:
    """Note the progress to `point`, and whether a survey is due there."""
    resolved = ~rounding.is_tiny(search)
    falls = resolved & (watch.fun - point.fun > rounding.worthwhile(point, watch.floor))
    flattens = resolved & (norm < watch.norm / PROGRESS**0.5) & (norm > record.tolerance)
    quiet, age = jnp.where(falls | flattens, 0, watch.quiet + 1), nit.astype(norm.dtype)
    patience = schedule.patience + schedule.share * age
    idle = (quiet.astype(norm.dtype) >= patience) | (record.failures >= schedule.failures)
    arrived = idle | (norm == 0) | jnp.where(watch.has_surveyed, schedule.newton, norm <= record.tolerance)
    return watch._replace(
        fun=jnp.where(falls, point.fun, watch.fun),
        norm=jnp.where(falls | flattens, norm, watch.norm),
        quiet=quiet,
        due=arrived | (age >= watch.routine),
        arrived=arrived,
    )


class Verdict(NamedTuple):
    minimum: Flag  # no worthwhile decrease is left
    hopeless: Flag  # some is, but it is out of reach


def judge(watch: Watch, point: Point, found: Findings, complete: bool, small_gradient: Flag) -> Verdict:
    """`complete` says that every direction was sounded."""
    floor, size, fall = found.floors.near, point.size, watch.surveyed_fun - point.fun
    worthwhile, nought = rounding.worthwhile(point, floor), rounding.nought(found.floors)
    ended = watch.arrived & (fall <= worthwhile) & ~(found.gain < watch.surveyed_gain / PROGRESS)
    if complete:
        negligible = (found.gain <= worthwhile) & (small_gradient | (found.gain <= floor))
    else:  # the iteration since the last survey must have found next to nothing, unless there is nothing to find
        idle = watch.arrived & (fall <= worthwhile + vectors.epsilon(point.x) ** 0.5 * size)
        idle |= small_gradient & (found.gain == 0)  # on a slope, a gain of 0 means only that the sounding failed
        negligible = (found.gain <= worthwhile) & idle | small_gradient & (size + found.gain <= nought)
    spent = ended & (size < rounding.coarse_nought(point, found.floors))  # never where no curvature was seen
    negligible |= spent | ended & (found.gain <= rounding.spurious(point, found.floors))

    # A valley may hide more than was measured, but not where a sum of squares has come down to 0.
    hidden = found.doubt + rounding.MARGIN * jnp.maximum(found.gain - floor, 0)
    exact = (size <= 2 * floor) | spent | (not complete) & (size <= nought)
    return Verdict(found.trusted & negligible & ((hidden <= worthwhile + DOUBTFUL * size) | exact), ended)


def after_survey(watch: Watch, point: Point, norm: Scalar, found: Findings, nit: Count) -> Watch:
    return watch._replace(
        fun=point.fun,
        norm=norm,
        quiet=jnp.zeros_like(watch.quiet),
        routine=jnp.maximum(watch.routine, 2 * nit.astype(norm.dtype)),
        due=jnp.zeros_like(watch.due),
        floor=found.floors.near,
        surveyed_fun=jnp.minimum(watch.surveyed_fun, point.fun),
        surveyed_gain=jnp.where(watch.has_fallen(point), found.gain, jnp.fmin(watch.surveyed_gain, found.gain)),
    )
