"""All that stays fixed during a solve, and the choice of the default method by size."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.types import Tree, Vector
from jaxcg._core.limited_memory import LimitedMemory
from jaxcg._core.method import Method, Options
from jaxcg._core.metric import Metric, Preconditioned, Scaled
from jaxcg._core.point import Costs
from jaxcg._core.quasi_newton import Full
from jaxcg._core.region import Preconditioner, Region
from jaxcg._core.survey import few, many
from jaxcg._core.verdict import PATIENT, PROMPT, Schedule
from jaxcg.line_search.conditions import LOOSE

FEW = 32  # up to here a matrix costs less than the stored steps, and sounding every direction is cheap
HUGE = 1_000_000  # from here on there is no room for stored steps
ROUTINE_FEW = 6  # iterations for each unknown, and for four more, by which BFGS has usually ended
ROUTINE_MANY = 200  # iterations, beside which a survey costs little

ITERATION = 2000  # the least that one costs, in the units of `Costs`, as is the next
PAIR = 3  # for each unknown: three times the cost of a stored step, so that memory adds a third to an iteration
LEAST_MEMORY, MOST_MEMORY = 3, 60  # less is slower than CG, and more gains little
ROOM = 11 * HUGE  # numbers in the stored steps
PROBE_SHARE = 1 / 4  # a probe spares about this share of an iteration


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
        cls,
        x: Vector,
        method: Method,
        options: Options,
        region: Region,
        precondition: Preconditioner | None = None,
        costs: Costs = Costs(),  # noqa: B008
    ) -> "Setup":
        unknowns, default = vectors.real_size(x), options.memory is None
        are_few = unknowns <= FEW and not vectors.is_explicitly_sharded(x) and not region.is_curved
        precondition = None if precondition is None else region.preconditioner(precondition)
        quasi_newton, learns = default and unknowns < HUGE, default and precondition is None
        survey = (few.Survey if are_few else many.Survey) if (learns and are_few) or options.gtol is None else None

        metric: Metric
        if learns and are_few:
            metric = Full()
        elif quasi_newton or options.memory:
            metric = LimitedMemory(options.memory or _memory(unknowns, costs), precondition, alone=default)
        elif precondition is not None:
            metric = Preconditioned(precondition, options.preconditioner_varies or region.is_curved)
        else:
            metric = Scaled() if survey is many.Survey and unknowns < HUGE else Metric()

        if learns and are_few:
            schedule = PROMPT._replace(routine=ROUTINE_FEW * (unknowns + 4))
        else:
            schedule = PATIENT._replace(routine=ROUTINE_MANY if learns else math.inf, newton=are_few)

        search = method.search
        if quasi_newton and not options.own_search:
            worth_probing = costs.value <= PROBE_SHARE * (costs.both + ITERATION * are_few) and not options.joint
            search = LOOSE._conditions() if worth_probing else LOOSE._conditions()._replace(probes=None)
        search, restarts, options = _in_type_of(x, (search, method.restarts, options))
        method = Method(method.rule, search, restarts)
        return cls(method, options, region.cast_like(x), metric, quasi_newton, survey, schedule)


def _memory(unknowns: int, costs: Costs) -> int:
    affordable = LEAST_MEMORY + int((costs.both + ITERATION) / (PAIR * unknowns))
    return min(affordable, MOST_MEMORY, ROOM // unknowns, 2 * unknowns)


def _in_type_of(x: Vector, numbers: Tree) -> Tree:
    """Cast `numbers`, so that they cannot promote the iteration's scalars."""

    def cast(number: Any) -> Any:
        dtype = {"f": vectors.scalar_type(x), "i": "int32"}.get(jnp.result_type(number).kind)
        return number if dtype is None else jnp.asarray(number, dtype)

    return jax.tree.map(cast, numbers)
