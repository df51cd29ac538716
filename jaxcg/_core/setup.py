"""All that stays fixed during a solve, and the choice of the default method by size."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Tree, Vector
from jaxcg._core.method import Method, Options
from jaxcg._core.metric import Metric, Operator, Plain, Preconditioned, Scaled
from jaxcg._core.quasi_newton import TUNE, Full, LimitedMemory
from jaxcg._core.region import Region, in_types_of
from jaxcg._core.survey import few, many
from jaxcg._core.verdict import Schedule
from jaxcg.line_search.conditions import LOOSE

FEW = TUNE.get("few", 32)  # up to here a matrix costs less than the stored steps, and sounding every direction is cheap
HUGE = 1_000_000  # from here on there is no room for stored steps
MEMORY = TUNE["mem"]


class Setup(NamedTuple):
    method: Method
    options: Options
    region: Region
    metric: Metric
    quasi_newton: bool  # whether the metric alone gives the direction
    survey: Any  # the kind of survey, or None for a solve that makes none
    schedule: Schedule

    @classmethod
    def of(
        cls, x: Vector, method: Method, options: Options, region: Region, precondition: Operator | None = None
    ) -> "Setup":
        unknowns, default = vectors.real_size(x), options.memory is None
        are_few = unknowns <= FEW and not vectors.is_explicitly_sharded(x)
        quasi_newton, learns = default and unknowns < HUGE, default and precondition is None
        survey = (few.Survey if are_few else many.Survey) if learns or options.gtol is None else None

        metric: Metric
        if learns and are_few:
            metric = Full()
        elif quasi_newton or options.memory:
            metric = LimitedMemory(options.memory or MEMORY, precondition, keeps_diagonal=default)
        elif precondition is not None:
            metric = Preconditioned(precondition)
        else:
            metric = Scaled() if survey is many.Survey else Plain()

        if learns and are_few:
            schedule = Schedule(TUNE["patience"], TUNE["patience"], 0, TUNE["routine"] * (unknowns + 4), 1)
        else:
            # CG goes long without visible progress. After a survey of few unknowns, Newton's steps finish the solve.
            schedule = Schedule(10, 0 if are_few else 10, 1 / 4, 200 if learns else math.inf, 2)

        search = LOOSE._conditions() if quasi_newton and not options.own_search else method.search
        if quasi_newton and not options.own_search:
            search = search._replace(probes=search.probes if TUNE["probe"] else None, below=TUNE["c2"], above=TUNE["c2"])
        search, restarts, options = _in_type_of(x, (search, method.restarts, options))
        method = Method(method.rule, search, restarts)
        return cls(method, options, in_types_of(region, x), metric, quasi_newton, survey, schedule)


def _in_type_of(x: Vector, numbers: Tree) -> Tree:
    """Cast the floats among `numbers`, so that they cannot promote the iteration's scalars."""

    def cast(number: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(number), jnp.floating)
        return jnp.asarray(number, vectors.scalar_type(x)) if is_float else number

    return jax.tree.map(cast, numbers)
