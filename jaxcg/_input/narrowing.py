"""What JAX does to 64-bit data when float64 is off: it rounds floats and wraps integers, and says nothing."""

from typing import Any

import jax
import numpy as np

from jaxcg._base import checks, internals

LEAST_LEVELS = 100  # that float32 must have across the range of the data, or else its rounding is over 1% of that range
LEAST_DISTINCT = 4  # values: fewer may well be meant as one
SAME_NUMBER = 1e-13  # values that differ by less than this share are one number, computed in different ways
_USE_FLOAT64 = 'or turn on float64 with jax.config.update("jax_enable_x64", True)'


def is_spoilt(leaf: Any, leading: int = 0) -> bool:
    """`leading` counts the axes along which a leaf holds the data of different solves."""
    if not isinstance(leaf, np.ndarray | np.number) or internals.setting("enable_x64") or not leaf.size:
        return False
    if leaf.dtype.kind in "iu" and leaf.dtype.itemsize == 8:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        return bool(leaf.min() < limits.min or leaf.max() > limits.max)
    return leaf.dtype == np.float64 and leaf.ndim > leading and _merges(np.asarray(leaf), leading)


def report(leaf: Any, name: str) -> None:
    """Of one that `is_spoilt`."""
    cure = f"Subtract an offset before the call, as in t - t[0], {_USE_FLOAT64}."
    if leaf.dtype.kind in "iu":
        raise ValueError(
            f"{name} holds integers as large as {abs(leaf).max()}, which JAX would wrap to 32 bits. {cure}"
        )
    checks.warn(f"{name} holds values that differ too little for float32, which rounds most of them together. {cure}")


@np.errstate(all="ignore")
def _merges(array: np.ndarray, leading: int) -> bool:
    """Whether that befalls any series along the longest axis, such as one column of a table."""
    series = np.moveaxis(array, leading + int(np.argmax(array.shape[leading:])), -1)
    low, high = np.fmin.reduce(series, -1), np.fmax.reduce(series, -1)
    spread = (high - low) / np.maximum(abs(low), abs(high))
    suspects = series[(spread > SAME_NUMBER) & (spread < LEAST_LEVELS * np.finfo("float32").eps)]
    counts = ((len(np.unique(each)), len(np.unique(each.astype("float32")))) for each in suspects)
    return any(before >= max(2 * after, LEAST_DISTINCT) for before, after in counts)
