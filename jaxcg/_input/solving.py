"""A bound problem from its start to its result, with or without constraints."""

import operator
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base import vectors
from jaxcg._base.types import Count, Vector
from jaxcg._core import covariance, implicit, kkt, state
from jaxcg._core import loop as _loop
from jaxcg._core.augmented import loop as outer_loop
from jaxcg._core.augmented.outer import Outer
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input.covariance import check_residuals
from jaxcg._input.problem import Functions, Problem, bind
from jaxcg._result import Result

Loop = Callable[[Objective, Setup, Any], Any]  # from a State to a State, or from an Outer to an Outer


def setup_for(objective: Objective, x: Vector, method: Method, options: Options, region: Region, inverse: Any) -> Setup:
    if objective.constraints is not None:
        return outer_loop.setup_for(x, method, options, region, inverse, objective.costs)
    return Setup.of(x, method, options, region, inverse, objective.costs, objective.fit)


def blank(objective: Objective, setup: Setup, x0: Vector) -> Any:
    """A State, or an Outer if there are constraints."""
    check_residuals(objective.fit, setup.options, x0)
    aux = jax.eval_shape(objective.value_and_grad, x0)[2]
    limits = objective.constraints
    first = state.blank(setup, x0, aux) if limits is None else Outer.blank(setup, x0, aux, limits)
    return vectors.vary(first, vectors.varying_axes(x0))


def run(objective: Objective, setup: Setup, last: Any, until: Count | None = None, inner: Callable = _loop.run) -> Any:
    """To the end, or until `nit` reaches `until`. `inner` is `loop.run` or does the same."""
    if objective.constraints is None:
        return inner(objective, setup, last, until)
    return outer_loop.run(inner, objective, setup, last, until)


def result(last: State | Outer) -> Result:
    return last.result() if isinstance(last, Outer) else state.result(last)


def differentiable(
    plan: implicit.Plan, objective: Objective, region: Region, precondition: Any, x0: Vector, found: Result
) -> Result:
    """A `result` as the user gets it."""
    found = implicit.differentiable(plan, objective, region, precondition, x0, found)
    return kkt.unpacked(found, objective.constraints, region.unfixed)


def solve(
    problem: Problem | Functions,
    x0: Vector,
    region: Region,
    method: Method,
    options: Options,
    row: tuple = (),
    loop: Loop = run,
    call: Callable = operator.call,
) -> Result:
    """The whole solve with its derivatives, ready to be compiled."""

    def whole(objective: Objective, region: Region, precondition: Any, x0: Vector, settings: tuple) -> Result:
        setup = setup_for(objective, x0, settings[0], settings[1], region, precondition)
        return result(loop(objective, setup, blank(objective, setup, x0)))

    objective, precondition, x0 = bind(problem, x0, row)
    found = call(whole, *jax.lax.stop_gradient((objective, region, precondition, x0, (method, options))))
    found = covariance.completed(*jax.lax.stop_gradient((objective, region, options)), found)
    return differentiable(implicit.Plan(options.gtol is not None), objective, region, precondition, x0, found)
