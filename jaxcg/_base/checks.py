"""Checks of users' arguments, with errors that name the cause."""

import difflib
import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg._base.internals import Tracer

T = TypeVar("T")
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def warn(message: str) -> None:
    """At the line of the nearest caller outside jaxcg."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    levels = (level for level, module in enumerate(modules, 1) if module.partition(".")[0] != "jaxcg")
    warnings.warn(message, stacklevel=next(levels, 1))


def lookup(table: Mapping[str, T], name: str, kind: str) -> T:
    """Find `name` in any letter case, or say which names come closest."""
    spelling = {key.lower(): key for key in table}
    wanted = str(name).strip().lower()
    if wanted in spelling:
        return table[spelling[wanted]]
    nearest = [spelling[key] for key in difflib.get_close_matches(wanted, spelling, n=3, cutoff=0.5)]
    hint = f"Did you mean {' or '.join(nearest)}?" if nearest else f"Choose from {', '.join(table)}."
    raise ValueError(f"Unknown {kind} {name!r}. {hint}")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def real(name: str, value: Any) -> Any:
    """A real scalar as a Python float. A traced one has no value to check yet, and passes as it is."""
    if isinstance(value, Tracer) and value.shape == ():
        return value
    if isinstance(value, str | bool) or np.ndim(value) or np.iscomplexobj(value) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    return float(value)


def require(owner: str, wording: str, holds: Callable[..., bool], **values: Any) -> None:
    """Refuse real `values` for which `holds` is false."""
    numbers = {name: real(name, value) for name, value in values.items()}
    if not is_traced(numbers) and not holds(**numbers):
        given = ", ".join(f"{name}={value:g}" for name, value in numbers.items())
        raise ValueError(f"{owner} needs {wording}, but has {given}")


def count(name: str, value: Any, least: int = 0) -> Any:
    """A whole number, capped at what an int32 holds. 1e4 and infinity pass, and so does a traced value."""
    number = real(name, value)
    if is_traced(number):
        return number
    if not number >= least or number != np.floor(number):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(min(number, np.iinfo(np.int32).max))
