"""An objective in plain Python, with its gradient or with finite differences that stay within the bounds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

RESIZE = 30  # a central difference is taken again if its step was wrong by this factor
MAX_RESIZES = 4  # each may span many orders of magnitude


@dataclasses.dataclass
class HostObjective:
    fun: Callable
    args: tuple
    jac: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    forward_step: Any = None  # absolute, and backward if negative; None means central differences
    relative_step: Any = None  # for those; None suits the type of the value
    mapper: Callable = map
    nfev: int = 0
    njev: int = 0
    eps: float = float(np.finfo(float).eps)  # of the values
    spans: np.ndarray | None = None  # the distance in each unknown over which f last changed by its own size

    def value(self, x: np.ndarray) -> np.float64:
        return self._checked(_at(self.fun, self.args, x.copy()))

    def gradient(self, x: np.ndarray, value: np.float64) -> np.ndarray:
        self.njev += 1
        if self.jac is not None:
            grad = np.array(self.jac(x.copy(), *self.args), float).ravel()
            if grad.shape != x.shape:
                raise ValueError(f"jac must return the shape of x0, {x.shape}, but returned {grad.shape}")
            return grad
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        return self._central(x, value) if self.forward_step is None else self._forward(x, value)

    def _checked(self, value: Any) -> np.float64:
        self.nfev += 1
        value = np.asarray(value)
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise ValueError(
                f"fun must return a scalar value that is real, but returned {value.dtype} of shape {value.shape}"
            )
        if value.dtype.kind == "f":
            self.eps = max(self.eps, float(np.finfo(value.dtype).eps))
        return np.float64(value.item())

    def _chords(self, x: np.ndarray, value: np.float64, ends: np.ndarray) -> np.ndarray:
        """The slope of f from x to each of `ends` in turn, or 0 for an end that is x's own."""
        moving = np.flatnonzero(ends != x)
        points = (np.where(np.arange(len(x)) == i, ends[i], x) for i in moving)
        values = [self._checked(each) for each in self.mapper(functools.partial(_at, self.fun, self.args), points)]
        chords = np.zeros_like(x)
        with np.errstate(all="ignore"):
            chords[moving] = (np.array(values) - value) / (ends - x)[moving]
        return chords

    def _ends(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x + steps and x - steps within the bounds, the first being the further if a bound cuts it short."""
        first, second = (np.clip(end, self.lower, self.upper) for end in (x + steps, x - steps))
        swap = (first != x + steps) & (abs(first - x) < abs(second - x))
        return np.where(swap, second, first), np.where(swap, first, second)

    def _forward(self, x: np.ndarray, value: np.float64) -> np.ndarray:
        steps = np.broadcast_to(self.forward_step, x.shape)
        steps = np.where(x + steps == x, self.eps**0.5 * np.maximum(abs(x), 1), steps)  # as in SciPy
        return self._chords(x, value, self._ends(x, steps)[0])

    def _central(self, x: np.ndarray, value: np.float64) -> np.ndarray:
        """Steps are relative to each unknown, but grow towards 1 where f changes too slowly for that to show."""
        relative = self.eps ** (1 / 3) if self.relative_step is None else abs(np.asarray(self.relative_step))
        least, most = np.maximum(abs(x), np.finfo(float).tiny ** 0.5), np.maximum(abs(x), 1)
        sizes = np.clip(np.where(x == 0, 1, 0) if self.spans is None else self.spans, least, most)
        slopes, waiting = np.zeros_like(x), np.ones(len(x), bool)
        for _ in range(MAX_RESIZES):
            found, curvatures = self._parabolas(x, value, np.where(waiting, relative * sizes, 0))
            with np.errstate(all="ignore"):
                spans = np.where(curvatures == 0, np.inf, np.sqrt(abs(value / curvatures)))
                # A curvature within rounding gives a span that is too small, but still far larger than the last.
                better = np.clip(
                    np.where(np.isfinite(found), spans, np.where(x == 0, sizes / RESIZE**2, 0)), least, most
                )
            better = np.where((value == 0) & (x == 0) & np.isfinite(found), sizes, better)
            slopes, sizes, last = np.where(waiting, found, slopes), np.where(waiting, better, sizes), sizes
            waiting &= (sizes > last * RESIZE) | (sizes < last / RESIZE)
            if not waiting.any():
                break
        self.spans = sizes
        return slopes

    def _parabolas(self, x: np.ndarray, value: np.float64, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and curvature at x of the parabola through three values, along each axis."""
        far, near = self._ends(x, steps)
        near = np.where(abs(near - x) < abs(far - x) / 2, (x + far) / 2, near)  # next to a bound both lie on one side
        a, b = near - x, far - x
        to_near, to_far = self._chords(x, value, near), self._chords(x, value, far)
        with np.errstate(all="ignore"):
            bends = np.where((a == 0) | (a == b), 0, (to_far - to_near) / (b - a))
            return to_far - b * bends, 2 * bends


def _at(fun: Callable, args: tuple, x: np.ndarray) -> Any:
    return fun(x, *args)
