"""Users' further arguments: which are data, and how to read lists and pandas objects."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.types import Tree

T = TypeVar("T")
_DATA = (jax.Array, np.ndarray, np.number, float, int, complex)


def is_data(leaf: Any) -> bool:
    return isinstance(leaf, _DATA) and not isinstance(leaf, bool)


def check_numeric(args: Tree, name: str) -> None:
    for leaf in filter(is_data, jax.tree.leaves(args)):
        kind = leaf.dtype.kind if isinstance(leaf, np.ndarray | np.number) else ""
        if kind in ("M", "m"):
            raise TypeError(
                f"{name} holds {leaf.dtype}, which JAX has no type for. "
                'Pass numbers in a unit that suits, such as (t - t[0]) / np.timedelta64(1, "D") for days.'
            )
        if kind in ("O", "S", "U"):
            raise TypeError(
                f"{name} holds an array of {leaf.dtype}. Pass its numbers with .astype(float), or close over it."
            )


def is_pandas(leaf: Any) -> bool:
    return type(leaf).__module__.partition(".")[0] == "pandas" and hasattr(leaf, "to_numpy")


def split(args: Tree) -> tuple[list, Callable[[list], Tree]]:
    """The numbers and arrays among `args`, and the function that puts others in their places."""
    leaves, structure = jax.tree.flatten(args)

    def merge(data: list) -> Tree:
        given = iter(data)
        return jax.tree.unflatten(structure, [next(given) if is_data(leaf) else leaf for leaf in leaves])

    return list(filter(is_data, leaves)), merge


def first_that_works(attempt: Callable[[tuple], T], args: tuple) -> T:
    """`attempt(args)`. If that fails, lists and pandas objects become arrays, or else tables become dicts."""
    try:
        return attempt(args)
    except Exception as error:  # the function may take the arrays out itself, so it gets the objects first
        leaves, errors = jax.tree.leaves(args, is_leaf=is_table), [error]
        if isinstance(error, FloatingPointError) or not any(is_pandas(leaf) or is_table(leaf) for leaf in leaves):
            raise
    if not any(map(is_pandas, leaves)):
        return attempt(with_arrays(args))
    for convert in as_array, _as_columns:
        try:
            return attempt(jax.tree.map(convert, args, is_leaf=is_table))
        except FloatingPointError:  # from jax_debug_nans
            raise
        except Exception as error:
            errors.append(error)
    raise TypeError(
        "fun failed on the pandas objects in args, and on their arrays. Pass the numeric columns that it needs, "
        f"with .to_numpy(). With arrays it raised {type(errors[1]).__name__}: {errors[1]}"
    ) from errors[1]


def is_table(rows: Any) -> bool:
    """Whether it is a list, or nested lists, with scalars in a rectangle."""
    if not isinstance(rows, list):
        return False
    if all(isinstance(row, list) for row in rows):
        return len({len(row) for row in rows}) == 1 and is_table([entry for row in rows for entry in row])
    return all(isinstance(row, int | float | complex) or getattr(row, "shape", None) == () for row in rows)


def with_arrays(tree: Tree) -> Tree:
    """In place of its lists of numbers and its pandas objects."""
    return jax.tree.map(as_array, tree, is_leaf=is_table)


def as_array(leaf: Any) -> Any:
    if is_table(leaf):
        return jnp.array(leaf) if checks.is_traced(leaf) else np.array(jax.device_get(leaf))
    if not is_pandas(leaf):
        return leaf
    array = leaf.to_numpy()
    return array if array.dtype.kind in "biufc" else leaf.to_numpy(float, na_value=np.nan)  # such as nullable types


def _as_columns(leaf: Any) -> Any:
    if not (is_pandas(leaf) and hasattr(leaf, "columns")):
        return as_array(leaf)
    return {name: as_array(column) for name, column in leaf.select_dtypes(["number", "bool"]).items()}
