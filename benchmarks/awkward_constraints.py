"""Problems in two unknowns that are awkward for the loop around the augmented Lagrangian."""

import jax
import numpy as np

from benchmarks.cases import Case
from jaxcg import Constraint

STARTS = 8
NEAR = {True: 1e-3, False: 3e-2}  # to the answer, in float64 and float32, since some are degenerate

# f, each constraint with its limits, and the answer, which is None if the problem is infeasible or unbounded.
PROBLEMS = {
    "discs apart": (
        lambda a, b: a + b,
        [(lambda a, b: a * a + b * b, None, 1), (lambda a, b: (a - 3) ** 2 + b * b, None, 1)],
        None,
    ),
    "parallel lines": (
        lambda a, b: a * a + b * b,
        [(lambda a, b: a + b, 1, 1), (lambda a, b: 1e3 * (a + b), 2e3, 2e3)],
        None,
    ),
    "a negative square": (lambda a, b: (a - 1) ** 2 + b, [(lambda a, b: a * a + b * b, -1, -1)], None),
    "a ray": (lambda a, b: -a - b, [(lambda a, b: a - 2 * b, 1, 1)], None),
    "an open parabola": (lambda a, b: -b, [(lambda a, b: b - a * a, 0, None)], None),
    "a cubic that runs off": (lambda a, b: a**3 + b * b, [(lambda a, b: a, -1, None)], [-1, 0]),
    "a steep saddle": (lambda a, b: b * b - 1e3 * (a - 1) ** 4 - a * a, [(lambda a, b: a, 1, 1)], [1, 0]),
    "terms that vanish": (lambda a, b: (a - 1) ** 2 + (b - 2) ** 2, [(lambda a, b: a, 0, 0)], [0, 2]),
    "an answer of 0": (lambda a, b: a + b, [(lambda a, b: a, 0, None), (lambda a, b: b - a, 0, None)], [0, 0]),
    "no multiplier": (lambda a, b: a + (b - 1) ** 2, [(lambda a, b: a * a, 0, 0)], [0, 1]),
    "a cusp": (lambda a, b: -a, [(lambda a, b: (1 - a) ** 3 - b, 0, None), (lambda a, b: b, 0, None)], [1, 0]),
    "one said twice": (
        lambda a, b: a * a + b * b,
        [(lambda a, b: a + b, 2, 2), (lambda a, b: 3 * a + 3 * b, 6, 6)],
        [1, 1],
    ),
    "a flat function": (lambda a, b: 0 * a, [(lambda a, b: a + b, 3, 3), (lambda a, b: a - b, 1, 1)], [2, 1]),
    "a large offset": (lambda a, b: 1e3 + a + b, [(lambda a, b: a * a + b * b, None, 2)], [-1, -1]),
}


def cases(name, x64):
    fun, limits, answer = PROBLEMS[name]
    constraints = [Constraint(lambda x, one=one: one(*x), lower, upper) for one, lower, upper in limits]

    def judge(x):
        return (answer is not None and abs(x - answer).max() < NEAR[x64],) * 2

    starts = np.random.default_rng(0).normal(size=(STARTS, 2)) * np.geomspace(0.1, 30, STARTS)[:, None]
    jitted = jax.jit(lambda x: fun(*x))
    return [Case(jitted, x0, (), judge, {"constraints": constraints, "maxiter": 3000}) for x0 in starts]
