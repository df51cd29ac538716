"""The iteration for an objective that JAX cannot trace.

The objective is called from Python, between compiled pieces that depend only on the size of x. So it can be any code,
it runs under the caller's own JAX settings, its exceptions pass straight through, and a new one compiles nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.types import Scalar
from jaxcg._core import iteration, loop
from jaxcg._core.inverse_hessian import Passes, Solution
from jaxcg._core.loop import Solve
from jaxcg._core.setup import Setup
from jaxcg._core.state import blank
from jaxcg._input import debugging
from jaxcg._input.differences import HostObjective
from jaxcg._result import Status


class Report(NamedTuple):
    """The solve after a search, and any convergence check that follows it."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int
    status: Status
    trials: int  # of that search
    noise: float
    extras: dict[str, Any] | None = None  # further fields of the result


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For our part of the work, which is in float64 and crosses to the host at every evaluation."""
    with jax.enable_x64(True), debugging.off(), jax.transfer_guard("allow"):
        yield


def iterates(objective: HostObjective, x0: np.ndarray, *settings: Any) -> Iterator[Report]:
    """A report after each search, to the end. `settings` is the method, the options and the region."""
    solve, x, (wants_value, _, running, checking) = _blank(settings, x0)
    trials = 0
    while running:
        value, trials = objective.value(x), trials + (not checking)
        if wants_value:
            solve, x, flags = _answer_value(settings, solve, value)
        else:
            solve, x, flags = _answer_gradient(settings, solve, x, value, objective.gradient(x, value))
        wants_value, concluded, running, checking = flags
        if concluded and not (checking and running):
            state = jax.device_get(solve.state._replace(descent=None))
            point, nit, status, progress = state.point, state.nit, state.status, state.progress
            yield Report(
                np.array(point.x),
                float(point.fun),
                np.array(point.jac),
                int(nit),
                Status(int(status)),
                trials,
                0.0 if progress is None else float(progress.noise),
            )
            trials = 0


def inverse_hessian(objective: HostObjective, last: Report, noise: float) -> np.ndarray:
    """At a solution, by central differences of the gradient."""
    x, lower, upper, eps = last.x, objective.lower, objective.upper, float(objective.eps)
    free = ~((x <= lower) & (last.jac >= 0) | (x >= upper) & (last.jac <= 0) | (lower == upper))
    at = Solution(abs(x), np.where(free, last.jac, 0), free, last.fun, noise)  # type: ignore[arg-type]
    with own_settings():
        passes = jax.device_get(_first_pass(at, eps))
    while passes.running:
        with own_settings():
            centre, lengths = x + np.asarray(passes.offset), passes.lengths[:, None]
        s, y = np.zeros((2, len(x), len(x)))
        for k in np.flatnonzero(np.any(passes.rows * free, axis=1)):
            ends = [np.clip(centre + sign * lengths[k] * passes.rows[k] * free, lower, upper) for sign in (1, -1)]
            s[k], y[k] = (
                np.subtract(*ends),
                np.subtract(*(objective.gradient(end, objective.value(end)) for end in ends)),
            )
        with own_settings():
            passes = jax.device_get(_next_pass(passes, at, eps, s / (2 * lengths), y / (2 * lengths), True))
    with own_settings():
        return np.array(_inverse(passes, at, eps))


_first_pass = jax.jit(Passes.first, static_argnums=1)
_next_pass = jax.jit(Passes.after, static_argnums=(2, 5))
_inverse = jax.jit(lambda passes, at, eps: passes.factors(at, eps).covariance()[0], static_argnums=2)


def _piece(function: Callable) -> Callable:
    """Compile `function(setup, start or solve, ...)`, and bring the question that follows it to the host."""

    @jax.jit
    def compiled(settings: tuple, first: Any, *rest: Any) -> tuple:
        setup = Setup.of(first.state.x if isinstance(first, Solve) else first, *settings)
        solve = function(setup, first, *rest)
        state, line = solve.state, solve.state.search
        flags = line.wants_value, line.trials == 0, state.running, solve.checking
        return solve, iteration.trial_x(setup, state, line), jnp.stack(flags)

    return asking(compiled)


def asking(compiled: Callable) -> Callable:
    """`compiled` under our own settings, with all but its first output brought to the host."""

    def called(*arguments: Any) -> tuple:
        with own_settings():
            kept, *wanted = compiled(*arguments)
            return kept, *map(np.asarray, wanted)

    return called


@_piece
def _blank(setup: Setup, x0: Array) -> Solve:
    return Solve.of(setup, blank(setup, x0))


@_piece
def _answer_value(setup: Setup, solve: Solve, value: Scalar) -> Solve:
    state = solve.state
    return solve._replace(state=state._replace(search=iteration.take_value(setup, state, state.search, value)))


_answer_gradient = _piece(loop.take_gradient)
