"""A solve in compiled pieces, for a loop in Python."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import internals, vectors
from jaxcg._base.types import Number, Vector
from jaxcg._core import covariance, kkt
from jaxcg._core.method import Method, Options
from jaxcg._core.region import Region
from jaxcg._core.state import State
from jaxcg._input import debugging, solving
from jaxcg._input.problem import Functions, Problem, bind
from jaxcg._input.solving import blank, setup_for
from jaxcg._result import Result
from jaxcg._runtime import loops, native, programs
from jaxcg.line_search.state import no_bracket


def initial(problem: Problem | Functions, x0: Vector, region: Region, method: Method, options: Options) -> State:
    unevaluated = programs.call(_blank, problem, x0, region, method, options)
    return advance(problem, unevaluated, region, method, options, 1)


def advance(
    problem: Problem | Functions, state: State, region: Region, method: Method, options: Options, iterations: Number
) -> State:
    iterations = jax.device_put(iterations) if internals.is_plain_call() else iterations
    return programs.call(_advance, problem, state, region, method, options, iterations)


def result(state: State) -> Result:
    with debugging.off(), jax.transfer_guard("allow"):  # a history ends in NaN, and a status is a constant
        return solving.result(state)


def completed(problem: Problem | Functions, state: State, region: Region, options: Options) -> Result:
    """`result`, with what must be worked out from the problem."""
    return programs.call(_completed, problem, state.x, result(state), region, options)


def _completed(problem: Problem | Functions, x: Vector, found: Result, region: Region, options: Options) -> Result:
    objective = bind(problem, x)[0]
    return kkt.unpacked(covariance.completed(objective, region, options, found), objective.constraints, region.unfixed)


def _blank(problem: Problem | Functions, x0: Vector, region: Region, method: Method, options: Options) -> State:
    objective, precondition, x0 = bind(problem, x0)
    return blank(objective, setup_for(objective, x0, method, options, region, precondition), x0)


def _advance(
    problem: Problem | Functions, state: State, region: Region, method: Method, options: Options, iterations: Number
) -> State:
    objective, precondition, x = bind(problem, state.x)
    setup = setup_for(objective, x, method, options, region, precondition)
    until = state.nit + jnp.asarray(iterations, state.nit.dtype)
    if objective.constraints is not None:  # its state never reaches a user
        return native.loop(lambda outer: loops.run(objective, setup, outer, until), state)
    # Between iterations a search has no bracket. That is marked by infinities, which `jax_debug_infs` would report.
    state = _with_bracket(state, vectors.vary(no_bracket(state.fun), vectors.varying_axes(state)))
    state = native.loop(lambda state: loops.run(objective, setup, state, until), state)
    return _with_bracket(state, vectors.zeros_like(state.search.high))


def _with_bracket(state: State, high: Any) -> State:
    return state._replace(search=state.search._replace(high=high))
