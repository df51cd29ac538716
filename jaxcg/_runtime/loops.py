"""The solve's loop, arranged for the CPU: all of it native, or else all that lies between two gradients."""

import functools

import jax
from jax import lax

from jaxcg._base import vectors
from jaxcg._base.types import Count, Tree, Vector
from jaxcg._core import iteration, surveying
from jaxcg._core.point import Objective
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input import problem
from jaxcg._runtime import native


def run(objective: Objective, setup: Setup, state: State, until: Count | None = None) -> State:
    """As `surveying.run`."""
    ours_suits = native.is_unshared() and vectors.size(state.x) <= native.MAX_ARRAY
    if ours_suits and not is_native(objective, state.x):
        return surveying.run(objective, setup, state, until, _iterate_apart)
    whole = functools.partial(surveying.run, objective, setup, until=until)
    return native.loop(whole, state) if setup.region.is_curved else whole(state)  # its start may call a library


solve = functools.partial(problem.solve, loop=run, call=native.call)


def is_native(objective: Objective, x: Vector) -> bool:
    return native.suits(jax.make_jaxpr(objective.value_and_grad)(x).jaxpr)


def _iterate_apart(objective: Objective, setup: Setup, state: State, until: Count | None) -> State:
    """As `iteration.iterate`, with our work in a loop of one pass, which can be native whatever the objective."""

    def answered(state: State, x: Vector, outputs: Tree, velocity: Vector) -> State:
        value, grad, aux = outputs
        line, point = iteration.take_gradient(setup, state, state.search, x, value, grad, aux, velocity)
        state = state._replace(search=line)
        return lax.while_loop(lambda s: s.search.is_over, lambda s: iteration.conclude(setup, s, point), state)

    def trial(state: State) -> State:
        state = state._replace(search=iteration.finish_probing(objective, setup, state))
        x, velocity = setup.region.path(state.x, state.search.step, state.heading.direction)
        outputs = objective.value_and_grad(x)
        return native.once(lambda state: answered(state, x, outputs, velocity), state)

    return lax.while_loop(functools.partial(iteration.goes_on, until), trial, state)
