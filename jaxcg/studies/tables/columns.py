"""Tell a table's methods from its other columns. In doubt, refuse."""

import itertools
import re

import numpy as np

from jaxcg.studies.tables import entries, vocabulary
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.layout import Column, Overrules

COST = "cost"
LEAST_PATTERN = 4  # rows, before numbers that rise or are round mean anything

_EITHER = "Pass --ignore {0!r} if it is not, or name every method with --method."


def roles(columns: list[Column], body: list[Row], overrules: Overrules) -> dict[Column, str]:
    """What each column holds: COST, or a kind from the vocabulary."""
    known = {word for column in columns for word in (column.name, column.metric, str(column))}
    if unknown := {*overrules.method, *overrules.ignore} - known:
        raise ValueError(f"has no column {min(unknown)!r}. It has {', '.join(map(str, columns))}.")
    rows = [cells for _, cells in body if _may_be_a_problem(cells)]
    found: dict[Column, str] = {}
    for column in columns:
        found[column] = _role(column, [cells[column.place] for cells in rows], found, columns, overrules)
    if not overrules.method:
        _refuse_sizes_in_disguise([column for column in columns if found[column] == COST], rows)
    return found


def _may_be_a_problem(cells: list[Cell]) -> bool:
    names = [cell for cell in cells[:2] if isinstance(cell, str)]
    return sum(cell != "" for cell in cells) > 1 and not any(map(vocabulary.is_summary, names))


def _role(
    column: Column, cells: list[Cell], earlier: dict[Column, str], columns: list[Column], overrules: Overrules
) -> str:
    kind, leading = vocabulary.kind(column.name), COST not in earlier.values()
    if {column.name, column.metric, str(column)} & set(overrules.ignore) - {""}:
        return "ignored"
    if column.metric and (not overrules.method or column.name in overrules.method):
        part = vocabulary.kind(column.metric)
        return part if part in ("final value", "status") and column.metric not in overrules.metric else COST
    if overrules.method:
        return COST if column.name in overrules.method else kind or ("ignored" if earlier else "problem name")
    if column.name in overrules.metric or kind == "metric":
        return COST
    if kind and column.name.isupper() and len(column.name) <= 3:  # such as N: methods are named like this too
        is_no_size = kind == "size" and not _whole_numbers([cell for cell in cells if cell != ""])
        if kind in earlier.values() or (is_no_size and all(map(entries.is_cost, cells))):
            return COST
        if not leading:
            raise ValueError(f"cannot tell whether column {column.name!r} is a method. {_EITHER.format(column.name)}")
    if kind or (column.name == "m" and leading):
        return kind or "size"
    if _is_ratio(column.name, columns):
        return "summary"

    filled = [cell for cell in cells if cell != ""]
    is_text = not all(map(entries.is_cost, filled))
    if not earlier and (
        is_text or (len(column.name) < 2 and not column.name.isupper()) or (column.name in "PF" and _rises(filled))
    ):
        return "problem name"
    if leading and is_text and len(set(filled)) > 1 and not any(re.match(r"[\d=<>]", str(cell)) for cell in filled):
        return "text"
    if leading and len(filled) > 2 and _counts(filled) and not earlier:
        return "number"
    if leading and len(filled) >= LEAST_PATTERN and (_counts(filled) or (not earlier and _rises(filled))):
        raise ValueError(f"column {column.name!r} only rises: is it a method? {_EITHER.format(column.name)}")
    return COST if column.name else "text"


def _is_ratio(name: str, columns: list[Column]) -> bool:
    sides = [side.strip() for side in name.split("/")]
    return "%" in name or (len(sides) == 2 and set(sides) <= {column.name for column in columns})


def _whole_numbers(cells: list[Cell]) -> list[int]:
    """Or none, unless all are."""
    names = list(map(entries.name, cells))
    return list(map(int, names)) if all(re.fullmatch(r"[0-9]{1,9}", name) for name in names) else []


def _counts(cells: list[Cell]) -> bool:
    numbers = _whole_numbers(cells)
    return bool(numbers) and numbers[0] <= 1 and set(np.diff(numbers)) == {1}


def _rises(cells: list[Cell]) -> bool:
    numbers = _whole_numbers(cells)
    return bool(numbers) and all(a < b for a, b in itertools.pairwise(numbers))


def _refuse_sizes_in_disguise(methods: list[Column], rows: list[list[Cell]]) -> None:
    """Sizes are round, and costs seldom."""

    def roundness(column: Column) -> float:
        numbers = _whole_numbers([cells[column.place] for cells in rows if entries.marks(cells[column.place])])
        return float(np.mean([number % 50 == 0 or number in (2, 3, 4, 10) for number in numbers])) if numbers else 0

    if len(rows) >= LEAST_PATTERN and methods[1:] and not methods[0].metric:
        first, *others = map(roundness, methods)
        if first == 1 and max(others) < 1 / 2:
            raise ValueError(
                f"column {methods[0].name!r} looks like sizes: is it a method? {_EITHER.format(methods[0].name)}"
            )


def refuse_what_is_no_method(found: dict[Column, str], overrules: Overrules) -> None:
    """For a table with a column for each method."""
    costly = [column for column, role in found.items() if role == COST]
    bare = [column.name for column in costly if not column.metric]
    metrics = [name for name in bare if vocabulary.kind(name) == "metric" and name not in overrules.method]
    if metrics and (len(costly) > 1 or "text" in found.values()):
        raise ValueError(
            f"column {metrics[0]!r} is a metric, not a method. If a column names the methods, give it as "
            "--method-column; otherwise name the methods with --method."
        )
    if 0 < len(bare) < len(costly):
        raise ValueError(f"column {bare[0]!r} does not say its metric, as others do. Leave it out with --ignore.")
    for column, role in found.items():
        if role == "metric name" or (role == "status" and not column.metric):
            raise ValueError(f"cannot tell what column {column.name!r} says of each method. Pass --ignore.")
