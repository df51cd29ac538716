"""Solves that report as they go, through a callback or a progress bar.

A plain call drives the steps from Python, so exceptions and Ctrl-C behave as they do anywhere else.
Pickles look for `Iterate` here.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._arrays import xp
from jaxcg._base.types import Flag
from jaxcg._core.point import Objective
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._input.fixed import Constants
from jaxcg._input.plan import Plan
from jaxcg._input.problem import Functions, Problem
from jaxcg._input.start import for_user
from jaxcg._result import Iterate, Result
from jaxcg._runtime import bars, compiled, programs, solving
from jaxcg._runtime.numpy_steps import NumPySteps
from jaxcg._runtime.solving import iterate_of
from jaxcg._runtime.steps import CompiledSteps
from jaxcg._status import Status


def solve(steps: NumPySteps | CompiledSteps, plan: Plan, callback: Callable | None, progress: bool) -> Result:
    with bars.bar(int(plan.settings.options.maxiter), progress) as update:

        def shown(state: State) -> Iterate:
            now = steps.iterate(state)
            if progress:
                update(int(now.nit), f"f = {float(now.fun):.8g}  |g| = {float(now.grad_norm):.2e}")
            return now

        state, stride = steps.initial(), 1
        now = shown(state)
        while _is_running(state):
            began, nit = time.perf_counter(), int(now.nit)
            state = steps.advance(state, stride)
            now = shown(state)
            if callback is None:
                stride = 2 * stride if time.perf_counter() - began < bars.REFRESH_SECONDS else max(stride // 2, 1)
            elif int(now.nit) > nit and _wants_stop(callback, now, plan.start.constants) and _is_running(state):
                state = state._replace(status=_like(np.int32(Status.STOPPED_BY_CALLBACK), state.status))
    return steps.result(state)


def solve_in_program(plan: Plan, callback: Callable | None) -> Result:
    """Under a transformation, the compiled loop calls back."""
    given = plan.problem, callback, plan.start.constants
    return programs.call(_solve_calling_back, given, plan.start.x, *plan.settings)


def _like(value: Any, model: Any) -> Any:
    """On the same back end."""
    return jax.device_put(value) if isinstance(model, jax.Array) else value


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


def _solve_calling_back(given: tuple[Problem | Functions, Callable, Constants | None], *arrays: Any) -> Result:
    problem, callback, constants = given

    def on_host(iterate: Iterate, constants: Constants | None, is_new: Flag) -> np.bool_:
        return np.bool_(bool(is_new) and _wants_stop(callback, iterate, constants))

    def loop(objective: Objective, setup: Setup, state: State) -> State:
        def body(last: State) -> State:
            state = solving.run(objective, setup, last, until=last.nit + 1)
            is_new = state.nit > jnp.maximum(last.nit, 0)
            answer, question = jax.ShapeDtypeStruct((), bool), (iterate_of(state), jax.lax.stop_gradient(constants))
            return _stopped(state, jax.pure_callback(on_host, answer, *question, is_new, vmap_method="sequential"))

        return xp.while_loop(lambda state: state.running, body, state)

    x0, region, method, options = arrays
    return compiled.solve(problem, x0, region, method, options, run=loop)
