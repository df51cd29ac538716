"""What a jaxpr computes, as a value that can be hashed and compared.

Equal fingerprints must mean equal results, so anything that is not understood here is compared by identity.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base import internals


class Fingerprint(NamedTuple):
    key: Hashable
    has_rules: bool  # whether there are custom derivatives, which the key does not cover


_KNOWN: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()  # jitted functions recur


def of_equations(inputs: Sequence, equations: Sequence, outputs: Sequence) -> Fingerprint:
    numbers = {variable: k for k, variable in enumerate(inputs)}
    inner: list[Fingerprint] = []

    def atom(each: Any) -> Hashable:
        return (each.aval, digest(each.val)) if isinstance(each, internals.Literal) else numbers[each]

    def setting(value: Any) -> Any:
        if internals.is_jaxpr(value):
            inner.append(_of_jaxpr(value))
            return inner[-1].key
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
            return digest(value)
        return type(value), value if _is_hashable(value) else _Identity(value)

    lines: list[tuple] = []
    for each in equations:
        if (expanded := internals.expansion(each)) is not None:
            inner.append(_of_jaxpr(expanded)._replace(has_rules=True))
            settings: tuple = tuple(
                (name, (type(op), _Shown(inner[-1].key, repr(op)))) for name, op in each.params.items()
            )
        else:
            skipped = internals.LAZY_RULES.get(each.primitive.name, ())
            settings = tuple((name, setting(value)) for name, value in each.params.items() if name not in skipped)
        lines.append((each.primitive, tuple(map(atom, each.invars)), settings, each.ctx))
        numbers.update({variable: (len(lines), k) for k, variable in enumerate(each.outvars)})  # type: ignore[misc]
    has_rules = any(each.primitive.name in internals.LAZY_RULES for each in equations)
    has_rules |= any(each.has_rules for each in inner)
    return Fingerprint((tuple(each.aval for each in inputs), tuple(lines), tuple(map(atom, outputs))), has_rules)


def digest(array: Any) -> Hashable:
    """The contents of an array."""
    array = internals.unwrapped(array)
    if isinstance(array, jax.Array):
        if isinstance(array, internals.Tracer) or not array.is_fully_addressable:
            return _Identity(array)
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with internals.eval_context():
                return array.dtype, digest(jax.random.key_data(array))
        array = jax.device_get(array)
    if not isinstance(array, np.ndarray | np.generic | int | float | complex):
        return _Identity(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest() if array.ndim else array.tobytes()


def shown(part: Any) -> str:
    """A part of a fingerprint as text that another process would repeat, but for addresses."""
    if isinstance(part, _Identity):
        return type(part.value).__name__
    return repr(sorted(map(repr, part))) if isinstance(part, frozenset) else repr(part)


def _of_jaxpr(given: Any) -> Fingerprint:
    if given not in _KNOWN:
        jaxpr, constants = internals.opened(given)
        key, has_rules = of_equations([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
        _KNOWN[given] = Fingerprint((key, *map(digest, constants)), has_rules)
    return _KNOWN[given]


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _Shown:
    """A key with the text by which stored studies know it."""

    key: Hashable
    text: str = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.text


class _Identity:
    """Equal only for the same object, which it keeps alive so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
