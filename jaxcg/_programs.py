"""One compiled program for each user function, kept only as long as that function lives.

`jax.jit` with static functions would keep every closure alive, with the arrays that it holds.
"""

import collections
import dis
import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcg import _kernel

MAX_PROGRAMS = 256
_DATA = (jax.Array, np.ndarray, np.number, float, int, complex)
_PROGRAMS: collections.OrderedDict[tuple, tuple[Callable, list]] = collections.OrderedDict()

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_plain_call() -> bool:
    """Whether we are outside `jit`, `vmap`, `grad` and their kin."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def call(function: Callable, given: Any, *arrays: Any) -> Any:
    """`function(given, *arrays)`, compiled. The leaves of `given` that are not numbers or arrays are static."""
    leaves, structure = jax.tree.flatten(given)
    data: list = []
    identities: list = []
    watched: list = []
    for leaf in leaves:
        if isinstance(leaf, bool | str):
            data.append(None)
            identities.append(leaf)
        elif isinstance(leaf, _DATA):
            data.append(leaf)
            identities.append(None)
        else:
            data.append(None)
            parts = list(_parts(leaf, 3))
            watched += parts
            identities.append(tuple([(part,) if isinstance(part, int | float) else id(part) for part in parts]))
    plain = is_plain_call()
    # Each shape of x gets its own program, since the tuning of the compiler depends on it.
    key = (function, plain, getattr(arrays[0], "shape", None), structure, *identities)
    entry = _PROGRAMS.get(key)
    if entry is None:
        statics = [None if datum is not None else _reference(leaf) for leaf, datum in zip(leaves, data, strict=True)]
        program = _with_statics(function, structure, statics)
        program = _kernel.jit(program, data, *arrays) if plain else jax.jit(program)
        entry = program, [_reference(part, key) for part in watched]
        _PROGRAMS[key] = entry
        if len(_PROGRAMS) > MAX_PROGRAMS:
            _PROGRAMS.popitem(last=False)
    output = entry[0](data, *arrays)
    return output[0] if plain else output


def _with_statics(function: Callable, structure: Any, statics: list) -> Callable:
    def jaxcg(data: list, *arrays: Any) -> Any:
        leaves = [datum if static is None else static() for datum, static in zip(data, statics, strict=True)]
        return function(structure.unflatten(leaves), *arrays)

    return jaxcg


def _reference(value: Any, key: tuple | None = None) -> Callable[[], Any]:
    """A reference, weak if it can be, whose death drops the program under `key`."""
    kind: Any = weakref.WeakMethod if isinstance(value, types.MethodType) else weakref.ref
    try:
        return kind(value, lambda _, programs=_PROGRAMS: programs.pop(key, None))
    except TypeError:
        return lambda: value


def _parts(value: Any, depth: int) -> Iterator[Any]:
    """What identifies `value`. For a function that includes the numbers, arrays and helpers that it reads by name.

    A loop that rebinds a global between solves would otherwise get the first answer every time.
    """
    if isinstance(value, types.MethodType):
        yield value.__self__
        yield from _parts(value.__func__, depth)
        return
    yield value
    if not (depth and isinstance(value, types.FunctionType)):
        return
    names, cells = _reads(value.__code__)
    scope = value.__globals__
    for read in [scope.get(name) for name in names] + [_contents(value.__closure__, cell) for cell in cells]:
        if isinstance(read, types.FunctionType):
            yield from _parts(read, depth - 1 if read.__globals__ is scope else 0)
        elif isinstance(read, _DATA):
            yield read


def _contents(closure: Any, index: int) -> Any:
    try:
        return closure[index].cell_contents
    except ValueError:  # not assigned yet
        return None


@functools.lru_cache(maxsize=1024)
def _reads(code: types.CodeType) -> tuple[list[str], list[int]]:
    """The globals and closure cells that `code` reads and does not assign, such as a counter of calls."""
    blocks, steps = [code], []
    while blocks:
        block = blocks.pop()
        steps += list(dis.get_instructions(block))
        blocks += [const for const in block.co_consts if isinstance(const, types.CodeType)]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned
    return sorted(names), [index for index, name in enumerate(code.co_freevars) if name not in assigned]
