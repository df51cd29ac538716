"""`jax_debug_nans` and `jax_debug_infs`, which our programs run without: a trial outside the domain is no fault."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._base import internals
from jaxcg._base.types import Scalar, Tree, Vector
from jaxcg._input.problem import Problem

_FAULTS: dict[str, Any] = {"debug_nans": np.isnan, "debug_infs": np.isinf}


def off() -> contextlib.AbstractContextManager:
    return _off() if any(map(internals.setting, _FAULTS)) else contextlib.nullcontext()  # the usual case is quicker


@contextlib.contextmanager
def _off() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def is_on() -> bool:
    return any(map(internals.setting, _FAULTS)) and internals.is_plain_call()


def is_faulty(values: Tree) -> Any:
    """For each entry, whether JAX has been asked to report it."""
    return np.any([test(jax.device_get(values)) for name, test in _FAULTS.items() if internals.setting(name)], axis=0)


def locate_nan(problem: Problem, x: Vector, fun: Scalar, grad_norm: Scalar, row: Tree = ()) -> None:
    """If a solve has ended on such a value, evaluate the user's function there, so that JAX raises at the operation."""
    if is_on() and is_faulty([fun, grad_norm]).any():
        problem.evaluate(x, row)
