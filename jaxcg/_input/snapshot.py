"""Code that owns its NumPy constants. JAX does not copy them, and we may compile the code again much later."""

import operator
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcg._base import internals

_KNOWN: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # None for a jaxpr with nothing to copy


def of(value: Any) -> Any:
    """A constant, a jaxpr or a setting of an operation, with copies of the arrays in it. With none, `value` itself."""
    if isinstance(internals.unwrapped(value), np.ndarray):
        return internals.copied(value)
    if isinstance(value, internals.Literal):
        return value if (copy := of(value.val)) is value.val else internals.Literal(copy, value.aval)
    if isinstance(value, tuple):
        parts = list(map(of, value))
        return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)
    if not internals.is_jaxpr(value):
        return value
    if value not in _KNOWN:  # so a jitted helper keeps the data that it had at its first call
        _KNOWN[value] = _of_jaxpr(value)
    return _KNOWN[value] or value


def of_equation(equation: Any) -> Any:
    inputs, settings = list(map(of, equation.invars)), list(map(of, equation.params.values()))
    if _are_same(inputs + settings, [*equation.invars, *equation.params.values()]):
        return equation
    return equation.replace(invars=inputs, params=dict(zip(equation.params, settings, strict=True)))


def _of_jaxpr(given: Any) -> Any:
    jaxpr, constants = internals.opened(given)
    parts = list(map(of_equation, jaxpr.eqns)), list(map(of, jaxpr.outvars)), list(map(of, constants))
    unchanged = all(map(_are_same, parts, (jaxpr.eqns, jaxpr.outvars, constants)))
    return None if unchanged else internals.rebuilt(given, *parts)


def _are_same(new: Sequence, old: Sequence) -> bool:
    return all(map(operator.is_, new, old))
