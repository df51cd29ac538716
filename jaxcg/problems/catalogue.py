"""The record of a test function, and the catalogue that holds them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

Formula = Callable[[jax.Array], jax.Array]
Start = Sequence[float] | Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Function:
    """A test function: `fun(x)` is its value and `start(n)` its standard starting point."""

    name: str
    fun: Formula
    _start: Start
    min_size: int = 1
    multiple_of: int = 1
    fixed_size: int | None = None

    @property
    def sizes(self) -> str:
        """The sizes at which the function is defined, in words."""
        if self.fixed_size:
            return f"n = {self.fixed_size}"
        return f"n >= {self.min_size}" + (f", a multiple of {self.multiple_of}" if self.multiple_of > 1 else "")

    def start(self, n: int | None = None) -> np.ndarray:
        """The standard start with `n` unknowns, in float64. A function of fixed size needs no `n`."""
        n = self.fixed_size if n is None else n
        if n is None or n < self.min_size or n % self.multiple_of or self.fixed_size not in (None, n):
            raise ValueError(f"{self.name} needs {self.sizes}, not n = {n}")
        if callable(self._start):
            return self._start(np.arange(1.0, n + 1))
        return np.resize(np.array(self._start, float), n)


FUNCTIONS: dict[str, Function] = {}


def function(start: Start, min_size: int = 1, multiple_of: int = 1) -> Callable[[Formula], Formula]:
    """Register a function of the whole vector. `start` is a pattern to repeat, or a function of i = 1..n."""

    def register(fun: Formula) -> Formula:
        FUNCTIONS[fun.__name__] = Function(fun.__name__, fun, start, max(min_size, multiple_of), multiple_of)
        return fun

    return register


def blocks(start: Sequence[float], *, single: bool = False) -> Callable[[Callable], Callable]:
    """Register the sum of a term over blocks of `len(start)` unknowns, or over a `single` block."""
    width = len(start)

    def register(term: Callable) -> Callable:
        def fun(x: jax.Array) -> jax.Array:
            return jnp.sum(term(*(x[k::width] for k in range(width))))

        fun.__name__ = fun.__qualname__ = term.__name__
        FUNCTIONS[term.__name__] = Function(term.__name__, fun, start, width, width, width if single else None)
        return term

    return register


def indices(x: jax.Array) -> jax.Array:
    """1, 2, ..., n in the type of `x`."""
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)
