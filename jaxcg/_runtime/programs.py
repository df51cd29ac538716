"""The compiled programs, each found by what it computes.

A plain function is traced at every call, so no answer can be stale. One under `jax.jit` is found by its identity, and
its program lives only as long as it does.
"""

import collections
import functools
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcg._base.types import Tree, Vector
from jaxcg._core.curved import Curved
from jaxcg._core.method import Method, Options
from jaxcg._core.region import Region
from jaxcg._input import arguments, manifold
from jaxcg._input.options import Choices
from jaxcg._input.problem import Functions, Problem, traced_rule
from jaxcg._input.tracing import Traced
from jaxcg._runtime import xla

MAX_PROGRAMS = 256  # a few megabytes each

_PROGRAMS: collections.OrderedDict[tuple, Callable] = collections.OrderedDict()

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_plain_call() -> bool:
    """Whether we are outside `jit`, `vmap`, `grad` and their kin."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def _in_shard_map() -> bool:
    """There the type of x depends on what the function reads, so it cannot be traced ahead, and nothing is kept."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def current(problem: Problem, x: Vector, row: tuple = ()) -> Problem | Functions:
    """`problem` as it is now, in a form by which `call` can find its program."""
    if problem.is_jitted or _in_shard_map():
        return problem
    functions = problem.traced(x, row)
    if is_plain_call():
        return to_device(functions)
    # A transformation may differentiate the gradient, and so run custom rules that hold the data of an earlier call.
    return jax.tree.map(
        lambda each: each.pinned() if isinstance(each, Traced) and each.code.has_rules else each,
        functions,
        is_leaf=lambda each: isinstance(each, Traced),
    )


def current_region(choices: Choices, x: Vector, mask: Vector = None) -> Region:
    area = manifold.region(choices, x)
    if mask is not None:
        return to_device(manifold.with_mask(area, mask))
    return area if type(area) is Region else to_device(area)


def check_starts(area: Region, starts: Vector, several: bool = False) -> None:
    """Refuse a start that cannot be moved onto its manifold. One that is traced ends its solve with NOT_FINITE."""
    if isinstance(area, Curved) and is_plain_call():
        with jax.debug_nans(False):
            possible = jax.device_get(_can_start(area, to_device(starts), several))
        for row, factor in np.argwhere(~possible)[:1]:
            raise manifold.refusal(area, factor, f"starts[{row}]" if several else "x0")


@functools.partial(jax.jit, static_argnums=2)
def _can_start(area: Curved, starts: Vector, several: bool) -> jax.Array:
    return manifold.can_start(area, starts if several else jax.tree.map(lambda leaf: leaf[None], starts))


def current_method(method: Method, x: Vector) -> Method:
    if _in_shard_map():
        return method
    rule = traced_rule(method.rule, x)
    return method if rule is method.rule else method._replace(rule=to_device(rule))


def to_device(tree: Tree) -> Tree:
    """Copies of the NumPy arrays in `tree`, which the caller may change while a program still runs."""
    copies: dict[int, Any] = {}

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and id(leaf) not in copies:
            copies[id(leaf)] = jax.device_put(np.array(leaf) if leaf.flags.writeable else leaf)
        return copies.get(id(leaf), leaf)

    return jax.tree.map(copied, tree) if is_plain_call() else tree


def settings(choices: Choices) -> tuple[Method, Options]:
    """The checked settings. Checking a dozen numbers and copying them would take longer than a small solve."""
    if is_plain_call() and not callable(choices.beta):
        numbers = choices._replace(  # only whether there is a preconditioner or a jac matters here
            precondition=None if choices.precondition is None else abs,
            precondition_at=None if choices.precondition_at is None else abs,
            bounds=None,
            manifold=None,
            fixed=None,
            jac=abs if callable(choices.jac) else choices.jac is True,
        )
        try:
            found = _settings_on_device(jax.config.jax_enable_x64, jax.config.jax_default_device, *numbers)  # type: ignore[attr-defined]
        except TypeError:  # an array among the choices, or a mistake that is about to be raised again
            pass
        else:
            if not found[1].rtol.is_deleted():  # as it is once a program has freed all of `jax.live_arrays()`
                return found
            _settings_on_device.cache_clear()
    return jax.device_put(choices.settings()) if is_plain_call() else choices.settings()


@functools.lru_cache(maxsize=MAX_PROGRAMS, typed=True)
def _settings_on_device(x64: bool, device: Any, *choices: Any) -> tuple[Method, Options]:
    return jax.device_put(Choices(*choices).settings())


class Program(NamedTuple):
    jitted: Any
    data: list

    def __call__(self, *arrays: Tree) -> Tree:
        with jax.debug_nans(False):  # the method's own NaNs mean "no such step", and a history ends in them
            return self.jitted(self.data, *arrays)

    def compiled(self, *arrays: Tree) -> "Program":
        """Fixed under the caller's settings, for threads, which do not see them."""
        with jax.debug_nans(False):
            return self._replace(jitted=self.jitted.lower(self.data, *arrays).compile())


def call(function: Callable, given: Tree, *arrays: Tree) -> Tree:
    """`function(given, *arrays)`, compiled. The leaves of `given` that are not numbers or arrays are static."""
    return function(given, *arrays) if _in_shard_map() else find(function, given, *arrays)(*arrays)


def find(function: Callable, given: Tree, *arrays: Tree) -> Program:
    leaves, structure = jax.tree.flatten(given)
    data = [leaf if arguments.is_data(leaf) else None for leaf in leaves]
    statics = [leaf if datum is None else None for leaf, datum in zip(leaves, data, strict=True)]
    plain = is_plain_call()
    # Each shape of x gets its own program, since the tuning of the compiler depends on it.
    shape = getattr(arrays[0], "shape", None)
    key = (function, plain, shape, structure, *map(_identity, statics))
    jitted = _PROGRAMS.get(key)
    if jitted is None:
        program = _with_statics(function, structure, [_reference(static, key) for static in statics])
        jitted = _PROGRAMS[key] = xla.jit(program, data, *arrays) if plain else jax.jit(program)
        if len(_PROGRAMS) > MAX_PROGRAMS:
            _PROGRAMS.popitem(last=False)
    return Program(jitted, data)


def _identity(value: Any) -> Any:
    if isinstance(value, types.MethodType):  # made anew each time that it is looked up
        return id(value.__self__), id(value.__func__)
    return (value,) if isinstance(value, bool | str) else id(value)


def _with_statics(function: Callable, structure: Any, statics: list) -> Callable:
    def jaxcg(data: list, *arrays: Tree) -> Tree:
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
