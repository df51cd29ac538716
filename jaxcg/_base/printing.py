"""Unknowns as text: their names, and their values with standard errors."""

import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxcg._base.types import Tree

MAX_LINES = 30
MAX_NAMES = 6
ERROR_DIGITS = 2


def with_errors(x: Tree, stderr: Tree, unfixed: Tree, at_bound: Tree) -> str:
    """A line for each number in `x`, named by its place. The last two are masks, or None if they are not known."""
    entries = list(itertools.islice(_entries(x, stderr, unfixed, at_bound), MAX_LINES))
    widths = [max(map(len, column)) for column in zip(*entries, strict=True)]
    lines = []
    for name, value, error in entries:
        label = f"{name:{widths[0]}}  " if widths[0] else ""  # a single number has no name
        lines.append(f"{label}{value:>{widths[1]}} +/- {error}")
    if (rest := sum(map(np.size, jax.tree.leaves(stderr))) - len(lines)) > 0:
        lines.append(f"and {rest:,} more")
    return "\n".join(lines)


def names(mask: Tree) -> str:
    """Of the first few unknowns that `mask` marks."""
    leaves = jax.tree.leaves_with_path(mask)
    marked = (f"x{_place(path, tuple(index))}" for path, leaf in leaves for index in np.argwhere(leaf))
    shown = list(itertools.islice(marked, MAX_NAMES))
    if rest := sum(np.count_nonzero(leaf) for _, leaf in leaves) - len(shown):
        shown.append(f"{rest:,} more")
    *others, last = shown or [""]
    return f"{', '.join(others)} and {last}" if others else last


def _place(path: tuple, index: tuple) -> str:
    return jax.tree_util.keystr(path) + (f"[{', '.join(map(str, index))}]" if index else "")


def _entries(x: Tree, stderr: Tree, unfixed: Tree, at_bound: Tree) -> Iterator[tuple[str, str, str]]:
    values, moving, bound = (dict(jax.tree.leaves_with_path(tree)) for tree in (x, unfixed, at_bound))
    for path, errors in jax.tree.leaves_with_path(stderr):
        for index, error in np.ndenumerate(errors):
            value, shown = _rounded(values[path][index], float(error))
            if moving and not (path in moving and moving[path][index]):  # a fixed integer has no mask
                shown += " (fixed)"
            elif path in bound and bound[path][index]:
                shown += " (at a bound)"
            if error == math.inf:
                shown += " (undetermined)"
            yield _place(path, index), value, shown


def _rounded(value: np.number, error: float) -> tuple[str, str]:
    """The value goes as far as the error's last digit, or as far as its own type does."""
    if not (0 < error < math.inf and np.isfinite(value) and value != 0):
        return str(value), f"{error:.{ERROR_DIGITS}g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + ERROR_DIGITS
    digits = min(max(digits, ERROR_DIGITS), jax.numpy.finfo(value.dtype).precision + 1)
    return _figures(float(value), digits), _figures(error, ERROR_DIGITS)


def _figures(number: float, digits: int) -> str:
    text = f"{number:#.{digits}g}"
    return f"{float(text):.0f}" if 1 <= abs(number) < 1e6 and "e" in text else text.removesuffix(".")
