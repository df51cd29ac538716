"""The cache of compiled programs, each found by what it computes.

Numbers and arrays are a program's arguments. Anything else is known by its identity, and the program lives only as long
as that does.
"""

import functools
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._arrays.on_jax import xla
from jaxcg._base import caches, internals
from jaxcg._base.types import Tree
from jaxcg._input import arguments, custom_rules, debugging, plan

MAX_PROGRAMS = 256  # a few megabytes each
MAX_SLOTS = 1024  # a solve on NumPy takes about four, and each is far smaller


@jax.tree_util.register_static
class _Statics:
    """All of this call's `given` but its data.

    The cache has already matched it, so `jit` takes all for equal. When `jit` traces again, for a new rule or shape, it
    then sees this call's code, and never an earlier call's, whose Python functions may since have changed.
    """

    def __init__(self, structure: Any, references: list[Callable]) -> None:
        self.structure, self.references = structure, references

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Statics)

    def __hash__(self) -> int:
        return 0

    def around(self, data: list) -> Tree:
        pairs = zip(data, self.references, strict=True)
        return self.structure.unflatten([static() if datum is None else datum for datum, static in pairs])


class Program(NamedTuple):
    jitted: Any
    statics: _Statics
    data: list

    def __call__(self, *arrays: Tree) -> Tree:
        with debugging.off():  # the method's own NaNs mean "no such step", and a history ends in them
            return self.jitted(self.statics, self.data, *arrays)

    def compiled(self, *arrays: Tree) -> "Program":
        """Fixed under the caller's settings, for threads, which do not see them."""
        with debugging.off():
            return self._replace(jitted=self.jitted.lower(self.statics, self.data, *arrays).compile())


def call(function: Callable, given: Tree, *arrays: Tree) -> Tree:
    """`function(given, *arrays)`, compiled. The leaves of `given` that are not numbers or arrays are static."""
    if plan.in_shard_map():
        return function(given, *arrays)
    if internals.is_plain_call():
        arrays = jax.tree.map(_owned, arrays[0]), *arrays[1:]  # the rest have been prepared
    else:
        given, arrays = custom_rules.covered((given, jax.tree.map(_owned, arrays)))
    return find(function, given, *arrays)(*arrays)


def find(function: Callable, given: Tree, *arrays: Tree) -> Program:
    leaves, structure = jax.tree.flatten(given)
    data = [_owned(leaf) if arguments.is_data(leaf) else None for leaf in leaves]
    statics = [leaf if datum is None else None for leaf, datum in zip(leaves, data, strict=True)]
    plain = internals.is_plain_call()
    # Each shape of x gets its own program, since the tuning of the compiler depends on it.
    with caches.LOCK:
        slot = _slot(function, plain, getattr(arrays[0], "shape", None), structure, *map(_identity, statics))
    if (found := slot.get("program")) is not None:
        return Program(found[0], _Statics(structure, found[1]), data)

    def jaxcg(statics: _Statics, data: list, *arrays: Tree) -> Tree:
        return function(statics.around(data), *arrays)

    current = _Statics(structure, [_reference(static, slot) for static in statics])
    jitted = xla.jit(jaxcg, current, data, *arrays) if plain else jax.jit(jaxcg)
    slot["program"] = jitted, current.references
    return Program(jitted, current, data)


def slot_for(*given: Tree) -> dict:
    """A place for whatever depends only on the code in `given`, the types of its data, and JAX's settings."""
    leaves, structure = jax.tree.flatten(given)
    kinds = [jax.typeof(leaf) if arguments.is_data(leaf) else leaf for leaf in leaves]
    places = frozenset(leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array))
    with caches.LOCK:
        return _small_slot(internals.trace_context(), structure, places, *kinds)


@functools.lru_cache(maxsize=MAX_SLOTS)
def _small_slot(*key: Any) -> dict:
    return {}


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def _slot(*key: Any) -> dict:
    """The place of a program."""
    return {}


def _owned(leaf: Any) -> Any:
    """JAX may read a NumPy array in place, after the call has returned."""
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf


def _identity(value: Any) -> Any:
    if isinstance(value, types.MethodType):  # made anew each time that it is looked up
        return id(value.__self__), id(value.__func__)
    return (value,) if isinstance(value, bool | str) else id(value)


def _reference(value: Any, slot: dict) -> Callable[[], Any]:
    """A reference, weak if it can be, whose death empties the slot."""
    kind: Any = weakref.WeakMethod if isinstance(value, types.MethodType) else weakref.ref
    try:
        return kind(value, lambda _: slot.clear())
    except TypeError:
        return lambda: value
