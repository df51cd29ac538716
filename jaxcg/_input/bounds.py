"""Users' bounds, checked and turned into a region."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._arrays import vectors
from jaxcg._base import checks, internals
from jaxcg._base.types import Vector
from jaxcg._core.region import Box, Region
from jaxcg._input import prefixes
from jaxcg._input.start import is_stand_in


def region(bounds: Any, x0: Vector, of_fit: bool = False) -> Region:
    """Check users' `bounds`, and give each side a leaf for every leaf of `x0`. Scalars stay scalars."""
    if bounds is None:
        return Region()
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds, which keeps a scalar in an array
        bounds = tuple(side.reshape(()) if side.size == 1 else side for side in map(np.asarray, (bounds.lb, bounds.ub)))
    is_listed = isinstance(bounds, list) and hasattr(x0, "shape") and all(isinstance(pair, tuple) for pair in bounds)
    if isinstance(bounds, np.ndarray | Array) and bounds.ndim:
        is_listed, bounds = bounds.ndim > 1, list(bounds)
    # For two unknowns SciPy's minimize reads these spellings as pairs, and its least_squares as we do.
    pairs = is_listed and vectors.size(x0) == 2 and not of_fit
    if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be (lower, upper), each None, a scalar or shaped like x0; not one pair per unknown. "
            "For pairs, pass scipy.optimize.Bounds(lower, upper), or a tuple of a list of each."
        )
    _query_pairs(bounds, x0)
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(x0)):
        raise ValueError("bounds cannot apply to complex unknowns: split x0 into real and imaginary parts")
    box = Box(_side(bounds[0], x0, -np.inf), _side(bounds[1], x0, np.inf))
    for lower, upper in zip(jax.tree.leaves(box.lower), jax.tree.leaves(box.upper), strict=True):
        if not checks.is_traced((lower, upper)):
            lower, upper = map(_on_host, (lower, upper))
            with internals.eval_context(), jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
                if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                    raise ValueError("bounds leave no room: they need lower <= upper everywhere, and no NaN")
    return box


def _on_host(side: Any) -> Any:
    """If it can be had there, since JAX would compile each comparison."""
    return jax.device_get(side) if getattr(side, "is_fully_addressable", True) else side


def _query_pairs(bounds: tuple | list, x0: Vector) -> None:
    """For two unknowns, SciPy's pairs look just like (lower, upper). Only a tuple of two lists is beyond doubt."""
    if vectors.size(x0) != 2 or not all(isinstance(side, tuple | list | np.ndarray) for side in bounds):
        return
    if isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds):
        return
    entries = [entry for side in bounds if np.shape(np.array(side, object)) == (2,) for entry in side]
    if len(entries) != 4 or not all(entry is None or isinstance(entry, numbers.Real) for entry in entries):
        return

    def box(*ranges: tuple) -> np.ndarray:
        return np.array(
            [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in ranges], float
        )

    a, b, c, d = entries
    as_sides, as_pairs = box((a, c), (b, d)), box((a, b), (c, d))
    if (as_sides == as_pairs).all() or not (as_pairs[:, 0] <= as_pairs[:, 1]).all() or (a == b and c == d):
        return

    def shown(ranges: np.ndarray) -> str:
        spelling = tuple([None if np.isinf(entry) else float(entry) for entry in side] for side in ranges.T)
        return (
            " and ".join(f"{low:g} <= x[{k}] <= {high:g}" for k, (low, high) in enumerate(ranges))
            + f", write {spelling}"
        )

    message = (
        f"bounds={bounds} can be read in two ways. For (lower, upper), which is how jaxcg reads it, with "
        f"{shown(as_sides)}. For a pair for each unknown, with {shown(as_pairs)}."
    )
    if ((as_sides[:, 0] >= as_sides[:, 1]) & (as_pairs[:, 0] < as_pairs[:, 1])).any():
        raise ValueError(message)
    checks.warn(message)


def _side(bound: Any, x0: Vector, default: float) -> Vector:
    if is_stand_in(x0):
        return x0
    if hasattr(x0, "shape"):
        if isinstance(bound, list | tuple):
            bound = jax.tree.map(lambda entry: default if entry is None else entry, bound, is_leaf=lambda e: e is None)
        if not isinstance(bound, Array):
            bound = (jnp if checks.is_traced(bound) else np).asarray(default if bound is None else bound, float)
        if bound.shape not in ((), x0.shape):
            raise ValueError(f"bounds must be scalars or have the shape of x0, {x0.shape}, not {bound.shape}")
        return bound
    if bound is None or isinstance(bound, int | float) or getattr(bound, "shape", None) == ():
        return jax.tree.map(lambda leaf: _side(bound, leaf, default), x0)
    children, structure = jax.tree.flatten(x0, is_leaf=lambda node: node is not x0)
    try:
        parts = prefixes.parts(bound, x0)
    except ValueError as error:
        raise ValueError(f"bounds must have the structure of x0: {error}") from None
    return jax.tree.unflatten(
        structure, [_side(part, child, default) for part, child in zip(parts, children, strict=True)]
    )
