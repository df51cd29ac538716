"""The iteration for an objective that JAX cannot trace.

The objective is called from Python, between compiled pieces that depend only on the size of x. So it can be any code,
its exceptions pass straight through, and a new objective compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _iteration
from jaxcg._iteration import Setup, State

CENTRAL_STEP = np.finfo(float).eps ** (1 / 3)


@dataclasses.dataclass
class HostObjective:
    """A NumPy function with its gradient, or with finite differences that stay within the bounds."""

    fun: Callable
    args: tuple
    jac: Callable | None
    forward_step: Any
    relative_step: Any
    lower: np.ndarray
    upper: np.ndarray
    nfev: int = 0
    njev: int = 0

    def value(self, x: np.ndarray) -> np.float64:
        self.nfev += 1
        value = np.asarray(self.fun(x.copy(), *self.args))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ValueError(f"fun must return a real scalar, but returned {value.dtype} of shape {value.shape}")
        return np.float64(value.item())

    def gradient(self, x: np.ndarray, value: np.float64) -> np.ndarray:
        self.njev += 1
        if self.jac is None:
            return self._differences(x, value)
        grad = np.array(self.jac(x.copy(), *self.args), float).ravel()
        if grad.shape != x.shape:
            raise ValueError(f"jac must return the shape of x0, {x.shape}, but returned {grad.shape}")
        return grad

    def _differences(self, x: np.ndarray, value: np.float64) -> np.ndarray:
        central = self.forward_step is None
        relative = CENTRAL_STEP if self.relative_step is None else self.relative_step
        steps = relative * np.maximum(abs(x), 1) if central else np.maximum(self.forward_step, np.spacing(abs(x)))
        above, below = np.minimum(x + steps, self.upper), np.maximum(x - steps, self.lower)

        def chord(i: int, entry: float) -> float:
            moved = x.copy()
            moved[i] = entry
            return (float(self.value(moved)) - float(value)) / float(entry - x[i])

        def slope(i: int) -> float:
            near, far = sorted(
                (above[i], below[i]), key=lambda entry: abs(entry - x[i]) + (entry > x[i]) * steps[i] / 1e3
            )
            if far == x[i]:
                return 0.0  # the bounds fix this unknown
            if not central:
                return chord(i, far)
            if abs(near - x[i]) < abs(far - x[i]) / 2:
                near = (x[i] + far) / 2  # next to a bound both points lie on one side
            if near in (x[i], far):
                return chord(i, far)
            a, b = float(near - x[i]), float(far - x[i])
            return (b * chord(i, near) - a * chord(i, far)) / (b - a)  # the slope of the parabola through all three

        return np.array([slope(i) for i in range(len(x))]) if np.isfinite(value) else np.full_like(x, np.nan)


def iterates(objective: HostObjective, x0: np.ndarray, *fixed: Any) -> Iterator[State]:
    """The state after each search, to the end. `fixed` is the method, the options and the region."""
    state, x, _ = _blank(x0, fixed)
    wants_value, running = False, True
    while running:
        x = np.asarray(x)
        value = objective.value(x)
        if wants_value:
            state, x, flags = _answer_value(state, fixed, value)
        else:
            state, x, flags = _answer_gradient(state, fixed, x, value, objective.gradient(x, value))
        wants_value, concluded, running = np.asarray(flags)
        if concluded:
            yield state


def _question(setup: Setup, state: State) -> tuple[State, Array, Array]:
    line = state.search
    return state, _iteration.trial_x(setup, state, line), jnp.stack([line.wants_value, line.trials == 0, state.running])


@jax.jit
def _blank(x0: Array, fixed: tuple) -> tuple:
    setup = Setup.of(x0, *fixed)
    return _question(setup, _iteration.blank(setup, x0))


@jax.jit
def _answer_value(state: State, fixed: tuple, value: Array) -> tuple:
    setup = Setup.of(state.x, *fixed)
    return _question(setup, state._replace(search=_iteration.take_value(setup, state, state.search, value)))


@jax.jit
def _answer_gradient(state: State, fixed: tuple, x: Array, value: Array, grad: Array) -> tuple:
    setup = Setup.of(x, *fixed)
    point = _iteration.trial_point(setup, state, x, value, grad)
    state = state._replace(search=_iteration.take_gradient(setup, state, state.search, point))
    return _question(
        setup, lax.cond(state.search.is_over, lambda: _iteration.conclude(setup, state, point), lambda: state)
    )
