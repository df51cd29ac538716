"""The stages of a solve on either back end, with or without constraints: its setup, first state, loop and result."""

from collections.abc import Callable
from typing import Any

from jaxcg._arrays import xp
from jaxcg._base.types import Vector
from jaxcg._core import loop, state
from jaxcg._core.augmented import loop as outer_loop
from jaxcg._core.augmented.outer import Outer
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input.covariance import check_residuals
from jaxcg._result import Iterate, Result


def setup_for(objective: Objective, x: Vector, method: Method, options: Options, region: Region, inverse: Any) -> Setup:
    check_residuals(objective.fit, options, x)
    if objective.constraints is not None:
        return outer_loop.setup_for(objective, x, method, options, region, inverse)
    return Setup.of(x, method, options, region, inverse, objective.costs, objective.fit)


def blank(objective: Objective, setup: Setup, x0: Vector) -> Any:
    """A State, or an Outer if there are constraints."""
    aux, limits = xp.placeholder(lambda: objective.value_and_grad(x0)[2]), objective.constraints
    first = state.blank(setup, x0, aux) if limits is None else Outer.blank(setup, x0, aux, limits.y)
    return xp.varying_like(first, x0)


def run(objective: Objective, setup: Setup, last: Any, until: Any = None, inner: Callable = loop.run) -> Any:
    """To the end, or until `nit` reaches `until`. `inner` is `loop.run` or does the same."""
    if objective.constraints is None:
        return inner(objective, setup, last, until)
    return outer_loop.run(inner, objective, setup, last, until)


def iterate_of(last: State | Outer) -> Iterate:
    return Iterate(last.x, last.fun, last.jac, last.grad_norm, last.nit)


def result(last: State | Outer) -> Result:
    return last.result() if isinstance(last, Outer) else state.result(last)
