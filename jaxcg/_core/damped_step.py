"""The step d that minimises |Jd + r|² + mu |d|², and its geodesic acceleration (Transtrum and Sethna 2012).

The acceleration a solves the same problem for the second derivative of r along d, so that the path t d + t² a / 2
follows a valley that bends. An a that is large beside d shows that the linear model will not hold, and mu is raised.
So it is while that second derivative is large beside both r and the radius of the trust region, so a linear fit takes
one step from any start. Where the second derivative cannot be had, d itself must stay within the radius.
"""

from collections.abc import Callable
from math import nan
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, xp
from jaxcg._base.types import Count, Flag, Scalar

LEAST_DAMPING = 1.6  # as a power of eps: with less, the rounding of a singular J would move x
MOST_ACCELERATION = 1.5  # over |d|: with more, unknowns run off to where they have no effect; less wastes steps
MOST_NONLINEARITY = 0.3  # over the radius or |r|: with more, rough starts lose fits; less wastes steps
SHRINKAGE = 2, 10  # of d, from one try to the next
RADIUS_TOLERANCE = 1.1  # times the radius will do (Moré 1978)
MAX_TRIES = 10


class Subproblem(NamedTuple):
    columns: Array  # J'
    lengths: Array  # of its rows, at most 1. They weigh a against d, since it is in r that a valley bends.
    r: Array
    radius: Scalar  # of the trust region
    second_derivative: Callable[[Array], Array | None]  # of r along a step, if it can be had


class DampedStep(NamedTuple):
    damping: Scalar
    rows: Array  # B, with B'B the inverse of J'J + mu
    step: Array
    stiffness: Scalar  # the rise in mu that would halve the step (Nocedal and Wright, algorithm 4.3)
    acceleration: Array
    nonlinearity: Scalar  # the norm of the second derivative of r along the step, or NaN if it is unknown
    missing: Scalar  # the curvature of f along the path that J'J leaves out, or NaN if it is unknown
    evaluations: Count  # of the second derivative


def solve(problem: Subproblem, damping: Scalar, eps: float, allowance: Count | int) -> DampedStep:
    """With at least this damping, which is 0 for the first step, and at most `allowance` evaluations."""
    columns, lengths, r, radius, _ = problem
    allowed = MOST_NONLINEARITY * xp.maximum(radius, xp.sqrt(xp.sum(r * r)))

    def attempt(carry: tuple[Flag, Count, DampedStep]) -> tuple[Flag, Count, DampedStep]:
        _, tries, last = carry
        rows, step = matrices.damped_least_squares(columns, r, last.damping)
        square = xp.sum(step * step)
        stiffness = xp.where(square > 0, square / xp.sum(xp.matvec(rows, step) ** 2), last.damping)
        d = _accelerated(problem, last._replace(rows=rows, step=step, stiffness=stiffness))
        bend = xp.sqrt(xp.sum((lengths * d.acceleration) ** 2) / xp.sum((lengths * step) ** 2))
        strays = xp.minimum(xp.sqrt(d.nonlinearity / allowed), eps**-0.5)  # it may overflow
        too_far = xp.where(xp.isnan(strays), xp.sqrt(square) / radius, strays)
        too_bent = xp.where(bend > MOST_ACCELERATION, xp.clip(bend / MOST_ACCELERATION, *SHRINKAGE), 0)
        excess = xp.fmax(too_bent, too_far)
        again = (excess > RADIUS_TOLERANCE) & (d.evaluations < allowance) & (tries < MAX_TRIES)
        raised = d.damping + (excess - 1) * stiffness
        acceleration = xp.where(bend <= MOST_ACCELERATION, d.acceleration, 0)
        return again, tries + 1, d._replace(damping=xp.where(again, raised, d.damping), acceleration=acceleration)

    rows, damping = xp.zeros_like(columns, shape=(len(columns),) * 2), xp.clip(damping, eps**LEAST_DAMPING, 1 / eps)
    blank = DampedStep(damping, rows, rows[0], damping, rows[0], damping + nan, damping + nan, xp.int32(0))
    return xp.while_loop(lambda carry: carry[0], attempt, (xp.bool_(True), xp.int32(1), blank))[2]


def _accelerated(problem: Subproblem, d: DampedStep) -> DampedStep:
    """By the seminormal equations, with the one correction that they need to be accurate (Björck 1987)."""
    columns, second = problem.columns, problem.second_derivative(d.step)
    if second is None:
        return d
    a, rest = 0 * d.step, second
    for _ in range(2):
        a -= xp.matvec(d.rows.T, xp.matvec(d.rows, xp.matvec(columns, rest) + d.damping * a))
        rest = second + xp.matvec(columns.T, a)
    nonlinearity, missing = xp.sqrt(xp.sum(second * second)), xp.sum(problem.r * rest)
    return d._replace(acceleration=a, nonlinearity=nonlinearity, missing=missing, evaluations=d.evaluations + 1)
