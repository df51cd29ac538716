"""The unknowns that keep their start: those that `fixed` names, and the state inside a module.

A leaf that is fixed whole becomes an argument. Fixed entries of other leaves stay in the iteration, under a mask.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._arrays import xp
from jaxcg._base import checks
from jaxcg._base.types import Tree, Vector
from jaxcg._input import modules, prefixes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placeholder:
    """Stands in for a fixed leaf among the unknowns."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constants:
    """The fixed leaves, in the structure of the start, with None for the others."""

    values: Tree

    def around(self, x: Vector) -> Tree:
        return jax.tree.map(
            lambda leaf, value: value if is_placeholder(leaf) else leaf, x, self.values, is_leaf=is_placeholder
        )

    def zeros_around(self, vector: Vector) -> Tree:
        """A gradient is 0 for a fixed leaf, or None if that is not of a floating type."""

        def zeros(leaf: Any) -> Any:
            return xp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else None

        return Constants(jax.tree.map(zeros, self.values)).around(vector)


class Split(NamedTuple):
    x: Tree  # with a Placeholder for each fixed leaf
    constants: Constants | None
    masks: list | None  # of the fixed entries, for each of the other arrays


def is_placeholder(node: Any) -> bool:
    return isinstance(node, Placeholder)


def taken_from(args: tuple) -> tuple[Constants | None, tuple]:
    """The constants that a front end has put among the arguments, and the user's own."""
    constants = [arg for arg in args if isinstance(arg, Constants)]
    return (constants[0] if constants else None), tuple(arg for arg in args if not isinstance(arg, Constants))


def freed(x: Vector, constants: Constants) -> tuple[Vector, Constants | None, list[bool]]:
    """x with the fixed leaves of a floating type back in it, the other constants, and which leaves were in x before."""

    def is_floating(value: Any) -> bool:
        return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)

    def choose(put_back: Callable, keep: Callable) -> Tree:
        def chosen(leaf: Any, value: Any) -> Any:
            return put_back(value) if is_floating(value) else jax.tree.map(keep, leaf)

        return jax.tree.map(chosen, x, constants.values, is_leaf=is_placeholder)

    rest = Constants(jax.tree.map(lambda value: None if is_floating(value) else value, constants.values))
    were_in_x = jax.tree.leaves(choose(lambda _: False, lambda _: True))
    return choose(lambda value: value, lambda leaf: leaf), rest if jax.tree.leaves(rest) else None, were_in_x


def places(x: Vector, constants: Constants | None, leading: int = 0) -> tuple[np.ndarray, int]:
    """Where the unknowns stand among all the numbers of the start, fixed leaves included, and how many those are."""
    nodes = jax.tree.leaves(x, is_leaf=is_placeholder)
    fixed = iter(jax.tree.leaves(constants))
    leaves = [next(fixed) if is_placeholder(node) else node for node in nodes]
    sizes = [0 if checks.is_key(leaf) else math.prod(leaf.shape[leading:]) for leaf in leaves]
    return np.flatnonzero(~np.repeat(list(map(is_placeholder, nodes)), sizes)), sum(sizes)


def split(x0: Tree, fixed: Tree, name: str, rows: bool) -> Split:
    """With `rows`, each leaf of `x0` has a leading axis that `fixed` lacks."""
    x0, is_state = modules.with_stand_ins(x0)
    if fixed is None and not any(is_state):
        return Split(x0, None, None)
    named, structure = jax.tree.flatten_with_path(x0)
    unknowns, constants, masks = [], [], []
    for (path, leaf), given, state in zip(named, _spread(fixed, x0, name), is_state, strict=True):
        mask = state if given is None else _mask(given, leaf, name, path, rows, state)
        unknowns.append(Placeholder() if mask is True else leaf)
        constants.append(_as_array(leaf, name, path) if mask is True else None)
        if mask is not True:
            masks.append(np.False_ if mask is False else mask)
    return Split(
        jax.tree.unflatten(structure, unknowns),
        Constants(jax.tree.unflatten(structure, constants)) if any(map(is_placeholder, unknowns)) else None,
        None if all(mask is np.False_ for mask in masks) else masks,
    )


def _spread(fixed: Tree, x0: Tree, name: str) -> list:
    """The entry of `fixed` for each leaf of `x0`."""

    def spread(fixed: Tree, node: Tree, where: str) -> list:
        if (
            fixed is None
            or isinstance(node, modules.Static | modules.Tied)
            or jax.tree_util.all_leaves([fixed])
            or (hasattr(node, "shape") and isinstance(fixed, list | tuple))
        ):
            return [fixed] * len(jax.tree.leaves(node))
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        try:
            if jax.tree_util.all_leaves([node]):
                raise ValueError(f"it is one leaf, but fixed has a {type(fixed).__name__}")
            parts = prefixes.parts(fixed, node)
        except ValueError as error:
            raise ValueError(f"fixed must be a prefix of {name}, but differs at {where}: {error}") from None
        return [
            entry
            for (path, child), part in zip(children, parts, strict=True)
            for entry in spread(part, child, where + jax.tree_util.keystr(path))
        ]

    return spread(fixed, x0, name)


def _mask(given: Any, leaf: Any, name: str, path: tuple, rows: bool, state: bool) -> Any:
    """True or False for a whole leaf, and otherwise an array."""
    key, traced = jax.tree_util.keystr(path), checks.is_traced(given)
    mask, shape = jnp.asarray(given) if traced else np.array(given), np.shape(leaf)[rows:]
    if mask.dtype != bool:
        raise TypeError(f"fixed{key} must be True, False or an array of booleans, not of {mask.dtype}")
    if mask.shape not in ((), shape):
        raise ValueError(f"fixed{key} must be one boolean or have the shape of {name}{key}, {shape}, not {mask.shape}")
    return True if state or (not traced and mask.all()) else mask if traced or mask.any() else False


def _as_array(leaf: Any, name: str, path: tuple) -> jax.Array:
    if isinstance(leaf, jax.Array):
        return leaf
    if not jnp.issubdtype((array := np.array(leaf)).dtype, jnp.number) and array.dtype != bool:
        raise TypeError(f"{name}{jax.tree_util.keystr(path)} must hold numbers, but is {leaf!r}. Move that to args.")
    return jax.device_put(array)
