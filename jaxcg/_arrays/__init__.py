"""The array namespace `xp`, against which the method is written once, and the two back ends behind it.

`xp.where` is JAX's, unless this thread is inside `using(on_numpy)`. The names are those of `on_jax.__all__`, and mean
what they do in `jax.numpy` or `jax.lax` unless a docstring there says otherwise. Code that runs on both must keep to
three rules:

- A Python number takes the type of whatever it meets, but `xp.sqrt(2)` is a float64 on NumPy, and so is an int32 times
  a float32. Convert integers with `astype`.
- `~` is wrong on a Python bool. Use `xp.logical_not` where one can occur.
- A branch that is not taken may or may not be computed, so it must have no effect and raise no error.
"""

import contextlib
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from jaxcg._arrays import on_jax, on_numpy

__all__ = ["on_jax", "on_numpy", "using", "xp"]

_FUNCTIONS = {backend: {name: getattr(backend, name) for name in on_jax.__all__} for backend in (on_jax, on_numpy)}


class _Namespace(threading.local):
    """Each thread's own. It holds the functions themselves, since a solve looks up hundreds for each gradient."""

    def __init__(self) -> None:
        self.choose(on_jax)

    def choose(self, backend: ModuleType) -> None:
        vars(self).update(_FUNCTIONS[backend], backend=backend)


xp: Any = _Namespace()


@contextlib.contextmanager
def using(backend: ModuleType) -> Iterator[None]:
    """A block, or a function, in which this thread's `xp` is `backend`."""
    outer = xp.backend
    xp.choose(backend)
    try:
        yield
    finally:
        xp.choose(outer)
