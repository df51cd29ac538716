"""The user's functions, each compiled on its own, for the method to call with NumPy's arrays."""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcg._arrays import on_jax, using
from jaxcg._arrays.on_jax import xla
from jaxcg._base.types import Tree
from jaxcg._runtime import programs


class Call:
    """`function(given, *arrays)`, for arrays like the `examples`. It is compiled when it is first needed.

    `given` is a pytree of code and data. A program is known by that code and by `key`, and new data compile nothing.
    `cost` is that of the user's function, in the units of `CallCosts`.
    """

    def __init__(self, function: Callable, given: Tree, *examples: Tree, cost: float = 0, key: Tree = None) -> None:
        self.function, self.given, self.examples, self.cost, self.key = function, given, examples, cost, key

    def __call__(self, *arrays: Tree) -> Tree:
        return on_host(self.on_device(*arrays))

    @functools.cached_property
    def on_device(self) -> Callable:
        """The same, with JAX's arrays for its outputs."""
        if "executable" not in self.slot:
            self.slot["executable"] = self.lowered.compile()
        return functools.partial(self.slot["executable"], self._data)

    @property
    def is_possible(self) -> bool:
        """Whether JAX has the derivatives that it needs."""
        try:
            return "executable" in self.slot or self.lowered is not None
        except Exception:  # JAX has no one type for a rule that is missing
            return False

    @functools.cached_property
    def slot(self) -> dict:
        return programs.slot_for(self.function, self.key, self.given, self.examples)

    @functools.cached_property
    @using(on_jax)
    def lowered(self) -> Any:
        function, structure = self.function, jax.tree.structure(self.given)

        def jaxcg(data: list, *arrays: Tree) -> Tree:
            return function(jax.tree.unflatten(structure, data), *arrays)

        return jax.jit(jaxcg, compiler_options=xla.for_function(self.cost)).lower(self._data, *self.examples)

    @functools.cached_property
    def _data(self) -> list:
        leaves = jax.tree.leaves(self.given)
        return [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in leaves]


def compile_together(calls: Iterable[Call]) -> None:
    """XLA compiles each on another core while Python lowers the next."""
    waiting = [call for call in calls if "executable" not in call.slot]
    if len(waiting) > 1:
        with ThreadPoolExecutor(len(waiting)) as pool:
            futures = [pool.submit(call.lowered.compile) for call in waiting]
        for call, future in zip(waiting, futures, strict=True):
            call.slot["executable"] = future.result()
    for call in waiting:
        call.on_device  # noqa: B018


def on_host(tree: Tree) -> Tree:
    """With NumPy's arrays and scalars in place of JAX's."""
    return _to_numpy(tree) if isinstance(tree, jax.Array) else jax.tree.map(_to_numpy, tree)


def _to_numpy(leaf: Any) -> Any:
    return np.asarray(leaf)[()] if isinstance(getattr(leaf, "dtype", None), np.dtype) else leaf  # a key stays JAX's
