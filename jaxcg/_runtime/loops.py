"""The solve's loop, arranged for the CPU: all of it native, or else all that lies between two gradients."""

import functools
from collections.abc import Callable

import jax

from jaxcg._base import vectors
from jaxcg._base.types import Count, Tree, Vector
from jaxcg._core import loop
from jaxcg._core.point import Objective
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input import solving
from jaxcg._runtime import native


def unconstrained(
    objective: Objective, setup: Setup, state: State, until: Count | None, suffices: Callable | None = None
) -> State:
    """As `loop.run`."""
    ours_suits = native.is_unshared() and vectors.size(state.x) <= native.MAX_ARRAY
    if ours_suits and not is_native(objective, state.x):
        return loop.run(objective, setup, state, until, suffices, native.once)
    whole = functools.partial(loop.run, objective, setup, until=until, suffices=suffices)
    return native.loop(whole, state) if setup.region.is_manifold else whole(state)  # its start may call a library


run = functools.partial(solving.run, inner=unconstrained)
solve = functools.partial(solving.solve, loop=run, call=native.call)


def is_native(objective: Objective, x: Vector) -> bool:
    def outputs(x: Vector) -> Tree:
        if objective.constraints is None:
            return objective.value_and_grad(x)
        c, transposed = objective.constraints.linearised(x)
        return objective.value_and_grad(x), transposed(c)

    return native.suits(jax.make_jaxpr(outputs)(x))
