"""Tell a table's methods from its other columns, and its problems from its other rows. In doubt, refuse."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from jaxcg.studies import entries, vocabulary
from jaxcg.studies.cells import Cell, Row
from jaxcg.studies.layout import Column, Overrules

COST = "cost"
LEAST_PATTERN = 4  # rows, before numbers that rise or are round mean anything
SUM_TOLERANCE = 0.005  # printed totals are rounded
MOST_SUMMARIES = 3  # more rows than this after a total are a further group of problems

_EITHER = "Pass --ignore {0!r} if it is not, or name every method with --method."


def roles(columns: list[Column], body: list[Row], overrules: Overrules) -> dict[Column, str]:
    """What each column holds: COST, or a kind from the vocabulary."""
    for name in {*overrules.method, *overrules.ignore} - {
        word for each in columns for word in (each.name, each.metric, str(each))
    }:
        raise ValueError(f"has no column {name!r}. It has {', '.join(map(str, columns))}.")
    rows = [cells for _, cells in body if sum(cell != "" for cell in cells) > 1]
    rows = [
        cells for cells in rows if not any(vocabulary.is_summary(cell) for cell in cells[:2] if isinstance(cell, str))
    ] or rows
    found: dict[Column, str] = {}
    for column in columns:
        found[column] = _role(column, [cells[column.place] for cells in rows], found, columns, overrules)
    if not overrules.method:
        _refuse_sizes_in_disguise([column for column in columns if found[column] == COST], rows)
    return found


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
        if kind in earlier.values():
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


def problem_rows(
    body: list[Row], found: dict[Column, str], overrules: Overrules, number: Callable[[Cell], float]
) -> tuple[list[Row], list[tuple[int, str]]]:
    """The rows of problems, and the other lines, each with its reason. `number` gives NaN for what is none."""
    costs = [column.place for column, role in found.items() if role == COST]
    others = [column.place for column, role in found.items() if role != COST]
    kept: list[Row] = []
    unused, totals, said = [], [], set()

    def blanks(cells: list[Cell]) -> int:
        return sum(cells[k] == "" for k in costs)

    blank_fails = any(0 < blanks(cells) < len(costs) for _, cells in body)
    marks_fail = any(cells[k] != "" and entries.is_failure(cells[k]) for _, cells in body for k in costs)
    for line, cells in body:
        labels = [entries.name(cells[k]) for k in others if cells[k] != ""]
        texts = [label for label in labels if not entries.is_cost(label)] or [entries.name(cells[0])][
            : not others and not entries.is_cost(cells[0])
        ]
        handles, label, reason = {str(line), *texts}, next(iter(texts), ""), ""
        said |= handles
        if handles & set(overrules.skip_row):
            reason = "skipped"
        elif handles & set(overrules.keep_row):
            pass
        elif vocabulary.is_summary(label) or any(str(cells[k]).endswith("%") for k in costs):
            reason = "a summary"
        elif _adds_up(cells, kept, costs, number):
            if (label and not any(each[0] > line for each in body) and len(kept) < LEAST_PATTERN) or (
                label and any(each[0] > line for each in body)
            ):
                raise _unclear(line, label, "a total")
            reason = "a total"
        elif not labels and not any(entries.is_cost(cells[k]) and cells[k] != "" for k in costs):
            reason = "no costs"
        elif others and not labels and not kept and not any(entries.has_number(cells[k]) for k in costs):
            reason = "units"  # such as a dash for none; there is no name above it to repeat
        elif blanks(cells) == len(costs) and len(labels) == 1:
            if vocabulary.is_heading(label) or (not blank_fails and (marks_fail or not kept)):
                reason = "a heading"
            elif not blank_fails:
                raise _unclear(line, label, "a heading")
        if reason:
            unused.append((line, f"{label!r}, {reason}" if label else reason))
            totals += [len(kept)] if reason in ("a summary", "a total") else []
        else:
            kept.append((line, cells))

    for name in {*overrules.skip_row, *overrules.keep_row} - said:
        raise ValueError(f"has no row {name!r}. Give a row's name or its line number.")
    if len(set(totals)) == 1 and 0 < len(after := kept[totals[0] :]) <= MOST_SUMMARIES and totals[0]:
        for line, cells in after:
            if not {str(line), *map(entries.name, cells)} & set(overrules.keep_row):
                raise _unclear(line, entries.name(cells[0]), "a summary, since it follows one")
    if not kept:
        raise ValueError("the table has no problems")
    return kept, unused


def _adds_up(cells: list[Cell], above: list[Row], costs: list[int], number: Callable[[Cell], float]) -> bool:
    """Whether a row holds the sums of all the problems above it."""
    if (
        len(above) < 2
        or len(costs) < 2
        or not number(cells[costs[0]]) > number(above[-1][1][costs[0]]) * (1 + SUM_TOLERANCE)
    ):
        return False
    return all(
        np.isclose(number(cells[k]), np.nansum([number(row[k]) for _, row in above]), rtol=SUM_TOLERANCE, atol=0)
        for k in costs
    )


def _unclear(line: int, label: str, other: str) -> ValueError:
    return ValueError(
        f"line {line}, {label!r}, may be a problem or {other}. Pass --keep-row {line} or --skip-row {line}."
    )
