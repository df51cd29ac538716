"""Tell a table's methods from its other columns. In doubt, refuse."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from jaxcg.studies.tables import entries, statuses, vocabulary
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column

COST, UNSELECTED = "cost", "not selected"
IDENTIFYING = "problem name", "size", "start", "number", "text"  # the roles of the columns that tell problems apart
LEAST_PATTERN = 4  # rows, before numbers that rise or are round mean anything


def roles(columns: list[Column], body: list[Row], flags: Flags) -> dict[Column, str]:
    """What each column holds: COST, or a kind from the vocabulary."""
    check_names([*flags.method, *flags.ignore], columns)
    rows = [cells for _, cells in body if _may_be_a_problem(cells)]
    found: dict[Column, str] = {}
    for column in columns:
        found[column] = _role(column, [cells[column.place] for cells in rows], found, columns, flags)
    if not flags.method:
        _refuse_sizes_in_disguise([column for column in columns if found[column] == COST], rows)
    found = {column: "remark" if role == "method" else role for column, role in found.items()}
    _refuse_what_is_no_method(found, rows, flags)
    return found


def check_names(names: Iterable[str], columns: list[Column], ignoring_case: bool = False) -> None:
    spelt = str.casefold if ignoring_case else str
    known = {spelt(name) for column in columns for name in column.names}
    if unknown := [name for name in names if spelt(name) not in known]:
        raise ValueError(f"has no column {unknown[0]!r}. It has {', '.join(map(str, columns))}.")


def _perhaps_no_method(column: Column, reason: str) -> Doubt:
    return Doubt(
        f"column {str(column)!r} {reason}. Pass --ignore if it is no method, or name every method with --method.",
        f"{str(column)!r} is no method",
        ignore=[str(column)],
    )


def _may_be_a_problem(cells: list[Cell]) -> bool:
    names = [cell for cell in cells[:2] if isinstance(cell, str)]
    return sum(cell != "" for cell in cells) > 1 and not any(map(vocabulary.is_summary, names))


def _role(column: Column, cells: list[Cell], earlier: dict[Column, str], columns: list[Column], flags: Flags) -> str:
    kind, leading = vocabulary.kind(column.name), COST not in earlier.values()
    if column.names & set(flags.ignore):
        return "ignored"
    if column.metric and (not flags.method or column.name in flags.method):
        return _role_of_metric(column, list(map(entries.name, cells)), flags)
    if flags.method:
        return COST if column.name in flags.method else kind or ("ignored" if earlier else "problem name")
    if flags.selects(column.name) or kind == "metric":
        return COST
    if kind and column.name.isupper() and len(column.name) <= 3:  # such as N: methods are named like this too
        is_no_size = kind == "size" and not _whole_numbers([cell for cell in cells if cell != ""])
        if kind in earlier.values() or (is_no_size and all(map(entries.is_cost, cells))):
            return COST
        if not leading:
            raise _perhaps_no_method(column, "may or may not be a method")
    if kind or (column.name == "m" and leading):
        return kind or "size"
    if _is_ratio(column.name, columns):
        return "summary"

    filled = [cell for cell in cells if cell != ""]
    is_text = not all(entries.is_cost(cell) or entries.time_unit(cell) for cell in filled)
    if not earlier and (
        is_text or (len(column.name) < 2 and not column.name.isupper()) or (column.name in "PF" and _rises(filled))
    ):
        return "problem name"
    if leading and is_text and len(set(filled)) > 1 and not any(re.match(r"[\d=<>]", str(cell)) for cell in filled):
        return "text"
    if leading and len(filled) > 2 and _counts(filled) and not earlier:
        return "number"
    if leading and len(filled) >= LEAST_PATTERN and (_counts(filled) or (not earlier and _rises(filled))):
        raise _perhaps_no_method(column, "only rises")
    return COST if column.name else "text"


def _role_of_metric(column: Column, words: list[str], flags: Flags) -> str:
    """For a column that has both a method and a metric."""
    kind = vocabulary.kind(column.metric)
    if flags.selects(column.metric) or "/" in column.metric:
        return COST
    if kind == "final value":
        return kind
    is_text = not all(map(entries.is_cost, words)) and not any(map(entries.has_number, words))
    if kind == "status" or (is_text and kind != "metric") or statuses.is_named(column, words, flags):
        return "status"
    return UNSELECTED if flags.metric else COST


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
            raise _perhaps_no_method(methods[0], "looks like sizes")


def _refuse_what_is_no_method(found: dict[Column, str], rows: list[list[Cell]], flags: Flags) -> None:
    words = {column: [entries.name(cells[column.place]) for cells in rows] for column in found}
    costly = [column for column, role in found.items() if role == COST]
    bare = [column for column in costly if not column.metric]
    metrics = [each.name for each in bare if flags.is_metric(each.name) and each.name not in flags.method]
    if metrics and (len(costly) > 1 or "text" in found.values()):
        raise _without_method_column(f"column {metrics[0]!r} is a metric, not a method", words)
    for column, role in found.items():
        has_statuses = role == "status" or (role == COST and any(map(vocabulary.succeeded, words[column])))
        is_passed_over = role in ("ignored", "remark") and not column.names & set(flags.ignore)
        has_statuses |= is_passed_over and statuses.is_named(column, words[column], flags)
        if role == "metric name" or (has_statuses and not column.metric):
            raise _without_method_column(f"cannot tell which method column {column.name!r} speaks of", words)
    for column in bare:
        if not any(entries.has_number(word) or entries.is_cost(word) or word[0] == "=" for word in words[column]):
            raise _perhaps_no_method(column, "has no numbers")
        if any(each.metric for each, role in found.items() if role in (COST, UNSELECTED)):
            raise _perhaps_no_method(column, "does not say its metric, as others do")


def _without_method_column(reason: str, words: dict[Column, list[str]]) -> ValueError:
    message = (
        f"{reason}. If a column names the methods, give it as --method-column. If each method has a file, give them "
        "all. Otherwise name the methods with --method, or the columns with --header."
    )
    counts = {column: len(set(listed)) for column, listed in words.items() if column.name and _repeats_names(listed)}
    if not (candidates := [column for column in reversed(counts) if not vocabulary.kind(column.name)]):
        return ValueError(message)
    likely = min(candidates, key=counts.__getitem__).name
    return Doubt(message, f"{likely!r} names the methods", method_column=likely)


def _repeats_names(words: list[str]) -> bool:
    are_names = not all(map(entries.is_cost, words)) and not any(map(vocabulary.succeeded, words))
    return are_names and 1 < len(set(words)) < len(words)
