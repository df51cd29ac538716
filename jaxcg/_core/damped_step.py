"""The step d that minimises |Jd + r|² + mu |d|², and its geodesic acceleration (Transtrum and Sethna 2012).

The acceleration a solves the same problem for the second derivative of r along d, so that the path t d + t² a / 2
follows a valley that bends. An a that is large beside d shows that the linear model will not hold, and mu is raised.
"""

from collections.abc import Callable
from math import inf, nan
from typing import NamedTuple

from jax import Array

from jaxcg._arrays import matrices, xp
from jaxcg._base.types import Count, Flag, Scalar

FIRST_DAMPING = 1e-2  # Marquardt's. It is left out if the whole step is already as short as it would guarantee.
LEAST_DAMPING = 1.6  # as a power of eps: with less, the rounding of a singular J would move x
MOST_ACCELERATION = 1.5  # over |d|: with more, unknowns run off to where they have no effect; less wastes steps
SHRINKAGE = 2, 10  # of d, from one try to the next
MAX_TRIES = 10


class Problem(NamedTuple):
    columns: Array  # J', with rows of at most unit length
    r: Array
    second_derivative: Callable[[Array], Array | None]  # of r along a step, if it can be had


class Step(NamedTuple):
    damping: Scalar
    rows: Array  # B, with B'B the inverse of J'J + mu
    step: Array
    stiffness: Scalar  # the rise in mu that would halve the step (Nocedal and Wright, algorithm 4.3)
    acceleration: Array
    missing: Scalar  # the curvature of f along the path that J'J leaves out, or NaN if it is unknown
    evaluations: Count  # of the second derivative


def solve(problem: Problem, damping: Scalar, eps: float, allowance: Count | int) -> Step:
    """With at least this damping, which is 0 for the first step, and at most `allowance` evaluations."""
    columns, r, _ = problem
    longest = xp.where(damping == 0, xp.sum(r * r) / (4 * FIRST_DAMPING), inf)

    def attempt(carry: tuple[Flag, Step]) -> tuple[Flag, Step]:
        last = carry[1]
        rows, step = matrices.damped_least_squares(columns, r, last.damping)
        square = xp.sum(step * step)
        stiffness = xp.where(square > 0, square / xp.sum(xp.matvec(rows, step) ** 2), last.damping)
        d = _accelerated(problem, last._replace(rows=rows, step=step, stiffness=stiffness))
        excess = xp.sqrt(xp.sum(d.acceleration**2) / square) / MOST_ACCELERATION
        first = (square > longest) & (d.damping < FIRST_DAMPING)
        again = (first | (excess > 1)) & (d.evaluations < xp.minimum(allowance, MAX_TRIES))
        raised = xp.where(first, FIRST_DAMPING, d.damping + (xp.clip(excess, *SHRINKAGE) - 1) * stiffness)
        damping, acceleration = xp.where(again, raised, d.damping), xp.where(excess <= 1, d.acceleration, 0)
        return again, d._replace(damping=damping, acceleration=acceleration)

    rows, damping = xp.zeros_like(columns, shape=(len(columns),) * 2), xp.clip(damping, eps**LEAST_DAMPING, 1 / eps)
    blank = Step(damping, rows, rows[0], damping, rows[0], damping + nan, xp.int32(0))
    return xp.while_loop(lambda carry: carry[0], attempt, (xp.bool_(True), blank))[1]


def _accelerated(problem: Problem, d: Step) -> Step:
    """By the seminormal equations, with the one correction that they need to be accurate (Björck 1987)."""
    columns, second = problem.columns, problem.second_derivative(d.step)
    if second is None:
        return d
    a, rest = 0 * d.step, second
    for _ in range(2):
        a -= xp.matvec(d.rows.T, xp.matvec(d.rows, xp.matvec(columns, rest) + d.damping * a))
        rest = second + xp.matvec(columns.T, a)
    return d._replace(acceleration=a, missing=xp.sum(problem.r * rest), evaluations=d.evaluations + 1)
