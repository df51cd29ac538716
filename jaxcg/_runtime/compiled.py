"""The whole solve as one program. On the CPU all of its loop is native, or else all that lies between two gradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._arrays import vectors
from jaxcg._arrays.on_jax import native
from jaxcg._base.types import Count, Tree, Vector
from jaxcg._core import loop
from jaxcg._core.augmented.outer import unpacked
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input.problem import Functions, Problem, bind
from jaxcg._result import Result
from jaxcg._runtime import solving
from jaxcg._sensitivity import covariance, implicit


def run(objective: Objective, setup: Setup, last: Any, until: Count | None = None) -> Any:
    return solving.run(objective, setup, last, until, unconstrained)


def solve(
    problem: Problem | Functions, x0: Vector, region: Region, method: Method, options: Options, run: Callable = run
) -> Result:
    """With the derivatives of the solution, and ready to be compiled."""

    def whole(objective: Objective, region: Region, precondition: Any, x0: Vector, settings: tuple) -> Result:
        setup = solving.setup_for(objective, x0, settings[0], settings[1], region, precondition)
        return solving.result(run(objective, setup, solving.blank(objective, setup, x0)))

    objective, precondition, x0 = bind(problem, x0)
    found = native.call(whole, *jax.lax.stop_gradient((objective, region, precondition, x0, (method, options))))
    found = covariance.completed(*jax.lax.stop_gradient((objective, region, options)), found)
    return differentiable(implicit.Ending(options.gtol is not None), objective, region, precondition, x0, found)


def differentiable(
    ending: implicit.Ending, objective: Objective, region: Region, precondition: Any, x0: Vector, found: Result
) -> Result:
    """A result as the user gets it."""
    found = implicit.differentiable(ending, objective, region, precondition, x0, found)
    return unpacked(found, objective.constraints, region.unfixed)


def unconstrained(
    objective: Objective, setup: Setup, state: State, until: Count | None, suffices: Callable | None = None
) -> State:
    """As `loop.run`."""
    ours_suits = native.is_unshared() and vectors.size(state.x) <= native.MAX_ARRAY
    if ours_suits and not is_native(objective, state.x):
        return loop.run(objective, setup, state, until, suffices, native.once)
    whole = functools.partial(loop.run, objective, setup, until=until, suffices=suffices)
    return native.loop(whole, state) if setup.region.is_manifold else whole(state)  # its start may call a library


def is_native(objective: Objective, x: Vector) -> bool:
    def outputs(x: Vector) -> Tree:
        if objective.constraints is None:
            return objective.value_and_grad(x)
        c, transposed = objective.constraints.linearised(x)
        return objective.value_and_grad(x), transposed(c)

    return native.suits(jax.make_jaxpr(outputs)(x))
