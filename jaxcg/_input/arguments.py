"""Users' further arguments: which are data, and how to read pandas objects."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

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
    """`attempt(args)`. If that fails, pandas objects in `args` become arrays, or dicts of their columns."""
    try:
        return attempt(args)
    except Exception as error:  # the function may take the arrays out itself, so it gets the objects first
        if not any(map(is_pandas, jax.tree.leaves(args))):
            raise
        errors = [error]
    for convert in as_array, _as_columns:
        try:
            return attempt(jax.tree.map(convert, args))
        except FloatingPointError:  # from jax_debug_nans
            raise
        except Exception as error:
            errors.append(error)
    raise TypeError(
        "fun failed on the pandas objects in args, and on their arrays. Pass the numeric columns that it needs, "
        f"with .to_numpy(). With arrays it raised {type(errors[1]).__name__}: {errors[1]}"
    ) from errors[1]


def as_array(leaf: Any) -> Any:
    if not is_pandas(leaf):
        return leaf
    array = leaf.to_numpy()
    return array if array.dtype.kind in "biufc" else leaf.to_numpy(float, na_value=np.nan)  # such as nullable types


def _as_columns(leaf: Any) -> Any:
    if not (is_pandas(leaf) and hasattr(leaf, "columns")):
        return as_array(leaf)
    return {name: as_array(column) for name, column in leaf.select_dtypes(["number", "bool"]).items()}
