"""Solves that report as they go, through a callback or a progress bar.

A plain call drives the compiled steps from Python, so exceptions and Ctrl-C behave as they do anywhere else.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import internals, vectors
from jaxcg._base.types import Count, Flag, Scalar, Vector
from jaxcg._core.method import Method, Options
from jaxcg._core.point import Objective
from jaxcg._core.region import Region
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input import solving
from jaxcg._input.fixed import Constants
from jaxcg._input.problem import Functions, Problem, needs_completion
from jaxcg._input.start import for_user
from jaxcg._result import Result, Status
from jaxcg._runtime import bars, programs, steps


class Iterate(NamedTuple):
    """What a callback receives. The fields are as in `Result`."""

    x: Vector
    fun: Scalar
    jac: Vector
    grad_norm: Scalar
    nit: Count


def solve(
    problem: Problem | Functions,
    x0: Vector,
    region: Region,
    method: Method,
    options: Options,
    callback: Any,
    progress: bool,
    constants: Constants | None,
) -> Result:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {callback!r}")
    settings = region, method, options
    if not internals.is_plain_call():
        if progress:
            raise ValueError("progress=True needs a plain call, outside jit, vmap and grad. A callback works there.")
        return programs.call(_solve_calling_back, (problem, callback, constants), x0, *settings)

    with bars.bar(int(options.maxiter), progress) as update:

        def show(state: State) -> None:
            if progress:
                update(int(state.nit), f"f = {float(state.fun):.8g}  |g| = {float(state.grad_norm):.2e}")

        state, stride = steps.initial(problem, x0, *settings), 1
        show(state)
        while _is_running(state):
            began, nit = time.perf_counter(), int(state.nit)
            state = steps.advance(problem, state, *settings, stride)
            show(state)
            if callback is None:
                stride = 2 * stride if time.perf_counter() - began < bars.REFRESH_SECONDS else max(stride // 2, 1)
            elif int(state.nit) > nit and _wants_stop(callback, _iterate(state), constants) and _is_running(state):
                state = state._replace(status=jax.device_put(np.int32(Status.STOPPED_BY_CALLBACK)))
    if needs_completion(problem, options) or problem.constraints:
        return steps.completed(problem, state, region, options)
    return steps.result(state)


def _is_running(state: State) -> bool:
    return jax.device_get(state.status) == Status.RUNNING


def _wants_stop(callback: Callable, argument: Iterate, constants: Constants | None) -> bool:
    try:
        answer = callback(for_user(argument, constants))
    except StopIteration:
        return True
    return getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)  # not any count that it returns


def _stopped(state: State, stop: Flag) -> State:
    """A solve that has ended anyway keeps its own status."""
    return state._replace(status=jnp.where(stop & state.running, int(Status.STOPPED_BY_CALLBACK), state.status))


def _iterate(state: State) -> Iterate:
    return Iterate(state.x, state.fun, state.jac, state.grad_norm, state.nit)


def _solve_calling_back(given: tuple[Problem | Functions, Callable, Constants | None], *arrays: Any) -> Result:
    problem, callback, constants = given

    def on_host(iterate: Iterate, constants: Constants | None, is_new: Flag) -> np.bool_:
        return np.bool_(bool(is_new) and _wants_stop(callback, iterate, constants))

    def loop(objective: Objective, setup: Setup, state: State) -> State:
        def body(last: State) -> State:
            state = solving.run(objective, setup, last, until=last.nit + 1)
            is_new = state.nit > jnp.maximum(last.nit, 0)
            answer = jax.ShapeDtypeStruct((), bool)
            return _stopped(
                state,
                jax.pure_callback(
                    on_host, answer, _iterate(state), jax.lax.stop_gradient(constants), is_new, vmap_method="sequential"
                ),
            )

        return vectors.while_loop(lambda state: state.running, body, state)

    x0, region, method, options = arrays
    return solving.solve(problem, x0, region, method, options, loop=loop)
