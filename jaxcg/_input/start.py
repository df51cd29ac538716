"""Users' starts, checked and turned into pytrees of arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.types import Tree, Vector


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fixed:
    """Stands in for a leaf that is no unknown, such as the activation function of an Equinox module."""

    value: Any


def as_start(x0: Any, name: str = "x0") -> Vector:
    """`x0` as a pytree of arrays, a list of numbers being one array."""
    if isinstance(x0, Array | np.ndarray) and x0.size and getattr(x0.dtype, "kind", None) == "f":
        return x0
    leaves = jax.tree.leaves(x0)
    if isinstance(x0, list) and is_table(x0) and not all(isinstance(leaf, Array) for leaf in leaves):
        x0 = jnp.array(x0) if any(isinstance(leaf, Array) for leaf in leaves) else np.array(x0)

    def as_array(leaf: Any) -> Any:
        if callable(leaf) and leaf is not x0:
            return Fixed(leaf)
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            raise TypeError(f"{name} holds a random key. Pass the parameters alone, and the rest in args.")
        if array.dtype.kind in "biu":
            return array.astype(float)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            raise TypeError(
                f"{name} must hold only numbers, but holds {leaf!r}. "
                "Move that to args, or register its class as a pytree."
            )
        return array

    x0 = jax.tree.map(as_array, x0)
    if not vectors.size(x0):
        raise ValueError(f"{name} is empty: there is nothing to minimise over")
    return x0


def as_given(x: Vector) -> Tree:
    """`x` with the leaves back in it that are no unknowns."""
    return jax.tree.map(lambda leaf: leaf.value if _is_fixed(leaf) else leaf, x, is_leaf=_is_fixed)


def as_gradient(vector: Tree) -> Tree:
    """`vector` with None for the leaves that are no unknowns, as Equinox has its gradients."""
    return jax.tree.map(lambda leaf: None if _is_fixed(leaf) or callable(leaf) else leaf, vector, is_leaf=_is_fixed)


def for_user(outcome: Any) -> Any:
    """A result or an iterate, with `x` and `jac` in the user's own structure."""
    if isinstance(outcome.x, Array):
        return outcome
    return type(outcome)(**_fields(outcome) | {"x": as_given(outcome.x), "jac": as_gradient(outcome.jac)})


def is_table(rows: list) -> bool:
    """Whether nested lists hold scalars in a rectangle."""
    if all(isinstance(row, list) for row in rows):
        return len({len(row) for row in rows}) == 1 and is_table([entry for row in rows for entry in row])
    return all(isinstance(row, int | float | complex) or getattr(row, "shape", None) == () for row in rows)


def _fields(outcome: Any) -> dict[str, Any]:
    return outcome._asdict() if hasattr(outcome, "_asdict") else vars(outcome)


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)
