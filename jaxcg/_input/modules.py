"""Which leaves of a start are no unknowns: functions, and what an Equinox or NNX module holds beside its parameters.

A module of either library has imported it, so they are looked for in `sys.modules`.
"""

import dataclasses
import enum
import sys
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base.types import Tree


class Role(enum.Enum):
    UNKNOWN = enum.auto()
    STATE = enum.auto()  # an array that keeps its start
    STATIC = enum.auto()  # a Python value that does


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """Stands in for a leaf that is no array, such as the activation function or the dropout rate of a module."""

    value: Any

    def __eq__(self, other: object) -> bool:
        """The types count, since 1, 1.0 and True are equal."""
        return isinstance(other, Static) and (type(self.value), self.value) == (type(other.value), other.value)

    def __hash__(self) -> int:
        return hash(self.value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Tied:
    """Stands in for an NNX variable that is the very same object as an earlier one."""

    position: int  # of that one, among the variables


def with_stand_ins(x0: Tree) -> tuple[Tree, list[bool]]:
    """`x0` with only arrays and unknowns for leaves, and for each of those whether it is a module's state."""
    x0 = _with_ties(x0)
    leaves, structure = jax.tree.flatten(x0)
    roles = _roles(x0, strict=True)
    if Role.UNKNOWN not in roles:  # a module with no parameters is just a record of numbers
        roles = _roles(x0, strict=False)
    marked = [Static(leaf) if role is Role.STATIC else leaf for leaf, role in zip(leaves, roles, strict=True)]
    return jax.tree.unflatten(structure, marked), [role is Role.STATE for role in roles if role is not Role.STATIC]


def without_stand_ins(x: Tree) -> Tree:
    x = jax.tree.map(lambda leaf: leaf.value if _is_static(leaf) else leaf, x, is_leaf=_is_static)
    nodes, structure = jax.tree.flatten(x, is_leaf=lambda node: _is_variable(node) or isinstance(node, Tied))
    variables = list(filter(_is_variable, nodes))
    untied = [variables[node.position] if isinstance(node, Tied) else node for node in nodes]
    return jax.tree.unflatten(structure, untied)


def _with_ties(x0: Tree) -> Tree:
    positions: dict[int, int] = {}

    def tied(node: Any) -> Any:
        if id(node) in positions:
            return Tied(positions[id(node)])
        if _is_variable(node):
            positions[id(node)] = len(positions)
        return node

    return jax.tree.map(tied, x0, is_leaf=_is_variable)


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def _is(node: Any, library: str, name: str) -> bool:
    return library in sys.modules and isinstance(node, getattr(sys.modules[library], name))


def _is_variable(node: Any) -> bool:
    return _is(node, "flax.nnx", "Variable")


def _is_holder(node: Any) -> bool:
    return _is_variable(node) or _is(node, "flax.nnx", "Module") or _is(node, "equinox", "Module")


def _roles(node: Tree, strict: bool, holder: Any = None) -> list[Role]:
    """For each leaf. `holder` is the innermost module or variable around `node`."""
    holder = node if _is_holder(node) and not _is_variable(holder) else holder
    parts = jax.tree.leaves(node, is_leaf=lambda part: part is not node and _is_holder(part))
    if len(parts) == 1 and parts[0] is node:
        return [_role(node, strict, holder)]
    return [role for part in parts for role in _roles(part, strict, holder)]


def _role(leaf: Any, strict: bool, holder: Any) -> Role:
    """If it is `strict`, the unknowns are what `equinox.filter_grad` or `nnx.grad` would differentiate."""
    if callable(leaf):
        return Role.STATIC
    if holder is None:
        return Role.UNKNOWN
    is_array = hasattr(leaf, "dtype")
    is_number = jnp.issubdtype(leaf.dtype, jnp.inexact) if is_array else type(leaf) in (int, float, complex)
    if _is_variable(holder):
        is_parameter = _is(holder, "flax.nnx", "Param")
    else:
        is_parameter = not strict or (is_array and _is(holder, "equinox", "Module"))
    return Role.UNKNOWN if is_number and is_parameter else Role.STATE if is_array else Role.STATIC
