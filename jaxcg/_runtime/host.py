"""The iteration for an objective that JAX cannot trace.

The objective is called from Python, between compiled pieces that depend only on the size of x. So it can be any code,
it runs under the caller's own JAX settings, its exceptions pass straight through, and a new one compiles nothing.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base.types import Scalar
from jaxcg._core import iteration, surveying
from jaxcg._core.setup import Setup
from jaxcg._core.state import State, blank
from jaxcg._core.surveying import Underway
from jaxcg._input.differences import HostObjective
from jaxcg._result import Status


class Report(NamedTuple):
    """The solve after a search, and any survey that follows it."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int
    status: Status
    trials: int  # of that search


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For our part of the work, which is in float64 and crosses to the host at every evaluation."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.transfer_guard("allow"):
        yield


def iterates(objective: HostObjective, x0: np.ndarray, *fixed: Any) -> Iterator[Report]:
    """A report after each search, to the end. `fixed` is the method, the options and the region."""
    state, x, (wants_value, _, running, _) = _blank(fixed, x0)
    trials = 0
    while running:
        value, trials = objective.value(x), trials + 1
        if wants_value:
            state, x, flags = _answer_value(fixed, state, value)
        else:
            state, x, flags = _answer_gradient(fixed, state, x, value, objective.gradient(x, value))
        if flags[3]:
            state, x, flags = _survey(objective, fixed, state)
        wants_value, concluded, running, _ = flags
        if concluded:
            point, nit, status = jax.device_get((state.point, state.nit, state.status))
            yield Report(
                np.array(point.x), float(point.fun), np.array(point.jac), int(nit), Status(int(status)), trials
            )
            trials = 0


def _survey(objective: HostObjective, fixed: tuple, state: State) -> tuple:
    underway, x, goes_on = _begin_survey(fixed, state)
    while goes_on:
        value = objective.value(x)
        underway, x, goes_on = _answer_survey(fixed, state, underway, x, value, objective.gradient(x, value))
    return _finish_survey(fixed, state, underway)


def _piece(function: Callable) -> Callable:
    """Compile `function(setup, start or state, ...)`, and bring all but the first of its outputs to the host."""

    @jax.jit
    def compiled(fixed: tuple, first: Any, *rest: Any) -> tuple:
        return function(Setup.of(first.x if isinstance(first, State) else first, *fixed), first, *rest)

    @functools.wraps(function)
    def called(*arguments: Any) -> tuple:
        with own_settings():
            kept, *wanted = compiled(*arguments)
            return kept, *map(np.asarray, wanted)

    return called


def _question(setup: Setup, state: State) -> tuple[State, Array, Array]:
    line = state.search
    flags = line.wants_value, line.trials == 0, state.running, surveying.is_due(state)
    return state, iteration.trial_x(setup, state, line), jnp.stack(flags)


def _sounding(setup: Setup, state: State, underway: Underway) -> tuple:
    return underway, surveying.trial_x(setup, state, underway), surveying.goes_on(setup, state, underway)


@_piece
def _blank(setup: Setup, x0: Array) -> tuple:
    return _question(setup, blank(setup, x0))


@_piece
def _answer_value(setup: Setup, state: State, value: Scalar) -> tuple:
    return _question(setup, state._replace(search=iteration.take_value(setup, state, state.search, value)))


@_piece
def _answer_gradient(setup: Setup, state: State, x: Array, value: Scalar, grad: Array) -> tuple:
    line, point = iteration.take_gradient(setup, state, state.search, x, value, grad)
    state = state._replace(search=line)
    return _question(
        setup, lax.cond(state.search.is_over, lambda: iteration.conclude(setup, state, point), lambda: state)
    )


@_piece
def _begin_survey(setup: Setup, state: State) -> tuple:
    return _sounding(setup, state, surveying.begin(setup, state))


@_piece
def _answer_survey(setup: Setup, state: State, underway: Underway, x: Array, value: Scalar, grad: Array) -> tuple:
    return _sounding(setup, state, surveying.take(setup, state, underway, x, value, grad))


@_piece
def _finish_survey(setup: Setup, state: State, underway: Underway) -> tuple:
    return _question(setup, surveying.finish(setup, state, underway))
