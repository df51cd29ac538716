"""One compiled program for each user function, kept only as long as that function lives.

`jax.jit` with static functions would keep every closure alive, with the arrays that it holds.
"""

import collections
import dis
import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcg import _kernel

MAX_PROGRAMS = 256
_DATA = (jax.Array, np.ndarray, np.number, float, int, complex)


class _Entry(NamedTuple):
    program: Callable
    snapshot: list  # the identities of what the functions read by name
    references: list  # to those things, so that an identity cannot pass to another object


_PROGRAMS: collections.OrderedDict[tuple, _Entry] = collections.OrderedDict()

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_plain_call() -> bool:
    """Whether we are outside `jit`, `vmap`, `grad` and their kin."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def call(function: Callable, given: Any, *arrays: Any) -> Any:
    """`function(given, *arrays)`, compiled. The leaves of `given` that are not numbers or arrays are static."""
    leaves, structure = jax.tree.flatten(given)
    data = [leaf if isinstance(leaf, _DATA) and not isinstance(leaf, bool) else None for leaf in leaves]
    statics = [leaf if datum is None else None for leaf, datum in zip(leaves, data, strict=True)]
    reads = [read for static in statics if static is not None for read in _read_by(static, 3)]
    plain = is_plain_call()
    # Each shape of x gets its own program, since the tuning of the compiler depends on it.
    key = (function, plain, getattr(arrays[0], "shape", None), structure, *map(_identity, statics))
    entry, snapshot = _PROGRAMS.get(key), list(map(_identity, reads))
    if entry is None or entry.snapshot != snapshot:
        program = _with_statics(function, structure, [_reference(static, key) for static in statics])
        program = _kernel.jit(program, data, *arrays) if plain else jax.jit(program)
        entry = _PROGRAMS[key] = _Entry(program, snapshot, [_reference(read, key) for read in reads])
        if len(_PROGRAMS) > MAX_PROGRAMS:
            _PROGRAMS.popitem(last=False)
    output = entry.program(data, *arrays)
    return output[0] if plain else output


def _identity(value: Any) -> Any:
    if isinstance(value, types.MethodType):  # made anew each time that it is looked up
        return id(value.__self__), id(value.__func__)
    return (value,) if isinstance(value, int | float | str) else id(value)


def _with_statics(function: Callable, structure: Any, statics: list) -> Callable:
    def jaxcg(data: list, *arrays: Any) -> Any:
        leaves = [static() if datum is None else datum for datum, static in zip(data, statics, strict=True)]
        return function(structure.unflatten(leaves), *arrays)

    return jaxcg


def _reference(value: Any, key: tuple) -> Callable[[], Any]:
    """A reference, weak if it can be, whose death drops the program under `key`."""
    kind: Any = weakref.WeakMethod if isinstance(value, types.MethodType) else weakref.ref
    try:
        return kind(value, lambda _, programs=_PROGRAMS: programs.pop(key, None))
    except TypeError:
        return lambda: value


def _read_by(function: Any, depth: int) -> Iterator[Any]:
    """What a function and the helpers beside it read by name.

    A loop that rebinds a global between solves would otherwise get the first answer every time.
    """
    function = getattr(function, "__func__", function)
    if not (depth and isinstance(function, types.FunctionType)):
        return
    names, cells = _names_read(function.__code__)
    scope = function.__globals__
    for read in [scope.get(name) for name in names] + [_contents(function.__closure__, cell) for cell in cells]:
        if read is not None and not isinstance(read, types.ModuleType):
            yield read
            if isinstance(read, types.FunctionType) and read.__globals__ is scope:
                yield from _read_by(read, depth - 1)


def _contents(closure: Any, index: int) -> Any:
    try:
        return closure[index].cell_contents
    except ValueError:  # not assigned yet
        return None


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[list[str], list[int]]:
    """The globals and closure cells that `code` reads and does not assign, such as a counter of calls."""
    blocks, steps = [code], []
    while blocks:
        block = blocks.pop()
        steps += list(dis.get_instructions(block))
        blocks += [const for const in block.co_consts if isinstance(const, types.CodeType)]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned
    return sorted(names), [index for index, name in enumerate(code.co_freevars) if name not in assigned]
