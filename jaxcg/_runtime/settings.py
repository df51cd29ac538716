"""The settings of JAX and NumPy under which our own part of the work runs."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxcg._arrays import on_numpy, using
from jaxcg._base import internals
from jaxcg._input import debugging


@contextlib.contextmanager
def numpy_alone() -> Iterator[None]:
    """The NumPy back end, with JAX's settings left as the caller has them."""
    with using(on_numpy), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def for_numpy() -> Iterator[None]:
    """The same for a solve that calls the user's compiled functions."""
    with numpy_alone(), _unwatched():
        yield


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For studies and for SciPy's callers, whatever precision JAX is set to."""
    with internals.enable_x64(True), _unwatched():
        yield


@contextlib.contextmanager
def _unwatched() -> Iterator[None]:
    """The method uses infinities and NaN as values, crosses between host and device, and calls compiled programs."""
    with debugging.off(), jax.transfer_guard("allow"), jax.disable_jit(False):
        yield
