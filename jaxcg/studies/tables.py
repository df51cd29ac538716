"""Read costs from a file: a table with a column for each method, or one with a row for each run, as ours has."""

import math
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcg.studies import entries, layout, sorting, vocabulary
from jaxcg.studies.cells import Cell, Row, read_cells
from jaxcg.studies.layout import Column, Overrules
from jaxcg.studies.profiles import Costs
from jaxcg.studies.sorting import COST

MAX_METHODS = 200
MOST_LISTED = 12  # names in an account, before the rest are counted

_OURS = {"problem", "method", "status", "iterations", "nfev", "njev", "time"}
_IDENTIFYING = "problem name", "size", "start", "number", "text"


class Reading(NamedTuple):
    tables: list[Costs]  # one for each metric
    account: str  # of what was used and left out


class _Figure(NamedTuple):
    line: int
    problem: tuple  # its name, then what tells it from others of that name
    method: str
    metric: str
    cell: Cell


def read_costs(
    path: Path, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> list[Costs]:
    return read(path, Overrules(), encoding, decimal, sheet).tables


def read(
    path: Path,
    overrules: Overrules,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    table: int | None = None,
) -> Reading:
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {decimal!r}")
    rows, separator = read_cells(path, encoding, sheet, table)
    try:
        return _read(path, rows, separator, decimal, overrules)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, rows: list[Row], separator: str, decimal: str | None, overrules: Overrules) -> Reading:
    # A line of text without any separator is a title or a note, not a problem that every method failed.
    notes = {line: entries.name(cells[0]) for line, cells in rows if separator and len(cells) == 1}
    rows = [row for row in rows if row[0] not in notes]
    columns, body, titles, unused = layout.of(layout.transposed(rows) if overrules.transpose else rows, overrules)
    for line in [line for line in notes if line > body[0][0]] if body else []:
        warnings.warn(f"{path}: line {line} has no costs, and is left out: {notes[line]!r}", stacklevel=1)
    body = [
        (line, ["F" if entries.name(cell) in overrules.failure else cell for cell in cells]) for line, cells in body
    ]

    is_ours = {column.name.lower() for column in columns} >= _OURS
    by_run = _method_column(columns, body, overrules)
    if is_ours:
        kinds = {"problem": "problem name", "method": "method", "status": "status", "n": "size"} | dict.fromkeys(
            _OURS - {"problem", "method", "status"}, COST
        )
        roles = {column: kinds.get(column.name.lower(), "not a cost") for column in columns}
    else:
        roles = sorting.roles(
            [each for each in columns if each != by_run], body, overrules._replace(method=()) if by_run else overrules
        )
    costly = [column for column, role in roles.items() if role == COST]
    cells = [(line, part) for line, row in body for column in costly for part in entries.parts(row[column.place])]
    mark = decimal or entries.decimal_mark(cells, separator)

    if by_run:
        figures, dropped = _from_runs(body, roles, by_run, overrules)
    else:
        _refuse_metrics_as_methods(costly, roles)
        body, dropped = sorting.problem_rows(body, roles, overrules, lambda cell: _number(cell, mark))
        figures = _from_columns(body, roles, [*titles, *notes.values()], overrules)
    tables, never_run = _tabulated(figures, mark)
    if is_ours:
        named = {costs.metric.lower(): costs for costs in tables}
        evaluations = named["nfev"]._replace(values=named["nfev"].values + 2 * named["njev"].values)
        chosen = {"iterations": named["iterations"], "evaluations": evaluations, "time": named["time"]}
        tables = [costs._replace(metric=metric) for metric, costs in chosen.items()]

    lines = sorted([*unused, *dropped, *((line, repr(note)) for line, note in notes.items())])
    left_rows = [f"line {line} ({reason})" for line, reason in lines] + never_run
    left_columns = [f"{column} ({role})" for column, role in roles.items() if role not in (COST, "method", "status")]
    account = {
        "Methods": ", ".join(dict.fromkeys(method for costs in tables for method in costs.methods)),
        "Columns of costs": ", ".join(map(str, costly)),
        "Columns left out": ", ".join(left_columns) or "none",
        f"Rows used, {len(tables[0].problems)} problems": _listed(tables[0].problems),
        "Rows left out": ", ".join(left_rows) or "none",
    }
    return Reading(tables, "\n".join(f"{title}: {text}" for title, text in account.items()))


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= MOST_LISTED else [*names[: MOST_LISTED - 1], "...", names[-1]])


def _number(cell: Cell, mark: str) -> float:
    return (
        entries.cost(cell, mark, 0, "") if mark in entries.marks(cell) and not str(cell).startswith("-") else math.nan
    )


def _method_column(columns: list[Column], body: list[Row], overrules: Overrules) -> Column | None:
    """The column that names the method, if each row is one run."""
    if overrules.method_column is not None:
        for column in columns:
            if column.name == overrules.method_column:
                return column
        raise ValueError(f"has no column {overrules.method_column!r}. It has {', '.join(map(str, columns))}.")
    for column in columns:
        names = [cells[column.place] for _, cells in body]
        if (
            vocabulary.kind(column.name) == "method"
            and column.name not in overrules.ignore
            and not all(map(entries.is_cost, names))
        ):
            if any(vocabulary.kind(other.name) in _IDENTIFYING for other in columns) or len(set(names)) < len(names):
                return column
            if not overrules.transpose:
                raise ValueError(
                    f"column {column.name!r} seems to name the methods. "
                    "If the other columns are problems, pass --transpose."
                )
    return None


def _refuse_metrics_as_methods(costly: list[Column], roles: dict[Column, str]) -> None:
    metrics = [column.name for column in costly if not column.metric and vocabulary.kind(column.name) == "metric"]
    if metrics and (len(costly) > 1 or "text" in roles.values()):
        raise ValueError(
            f"column {metrics[0]!r} is a metric, not a method. If a column names the methods, give it as "
            "--method-column; otherwise name the methods with --method."
        )
    if mixed := [column.name for column in costly if not column.metric and any(each.metric for each in costly)]:
        raise ValueError(f"column {mixed[0]!r} does not say its metric, as others do. Leave it out with --ignore.")
    for column, role in roles.items():
        if role == "metric name" or (role == "status" and not column.metric):
            raise ValueError(
                f"cannot tell what column {column.name!r} says of each method. Leave it out with --ignore."
            )


def _problems(body: list[Row], roles: dict[Column, str]) -> list[tuple]:
    """For each row, the problem's name and what else describes it. A blank repeats what stands above it."""
    columns = [column for kind in _IDENTIFYING for column, role in roles.items() if role == kind]
    names = [column for kind in ("problem name", "text", "number") for column in columns if roles[column] == kind]
    names.sort(
        key=lambda column: all(entries.is_cost(cells[column.place]) for _, cells in body)
    )  # words before numbers
    found, above = [], dict.fromkeys(columns, "")
    for k, (_, cells) in enumerate(body, 1):
        above = {column: entries.name(cells[column.place]) or above[column] for column in columns}
        found.append((above[names[0]] if names else str(k), *above.values()))
    return found


def _has_failed(status: Cell, line: int, column: Column) -> bool:
    word = entries.name(status)
    if vocabulary.kind(column.metric or column.name) == "status" and re.search("succ|conv|solv", str(column), re.I):
        word = {"1": "yes", "0": "no"}.get(word, word)
    if (succeeded := vocabulary.succeeded(word)) is None and not entries.is_failure(status):
        raise ValueError(
            f"line {line}, column {str(column)!r}: {word!r} is not a status. "
            "Write converged or failed, or pass --ignore."
        )
    return not succeeded


def _from_runs(
    body: list[Row], roles: dict[Column, str], by_run: Column, overrules: Overrules
) -> tuple[list[_Figure], list]:
    costly = [column for column, role in roles.items() if role == COST]
    figures, dropped, above = [], [], ""
    for (line, cells), problem in zip(body, _problems(body, roles), strict=True):
        method = above = entries.name(cells[by_run.place]) or above
        handles = {str(line), problem[0]}
        summary = (
            vocabulary.is_summary(problem[0])
            and not handles & set(overrules.keep_row)
            and "not a cost" not in roles.values()
        )
        if handles & set(overrules.skip_row) or summary or (overrules.method and method not in overrules.method):
            dropped.append((line, f"{problem[0]!r}, {'a summary' if summary else 'skipped'}"))
            continue
        failed = any(_has_failed(cells[each.place], line, each) for each, role in roles.items() if role == "status")
        named = [entries.name(cells[each.place]) for each, role in roles.items() if role == "metric name"]
        for column in costly:
            metric = " ".join(named) or (column.name if costly[1:] else COST)
            figures.append(_Figure(line, problem, method, metric, "F" if failed else cells[column.place]))
    return figures, dropped


def _from_columns(body: list[Row], roles: dict[Column, str], titles: list[str], overrules: Overrules) -> list[_Figure]:
    costly = [column for column, role in roles.items() if role == COST]
    if repeated := [name for name, count in Counter(map(str, costly)).items() if count > 1]:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    statuses = {column.name: column for column, role in roles.items() if role == "status"}
    figures, problems = [], _problems(body, roles)
    for column in costly:
        metrics = _metrics(column, body, titles, overrules)
        for (line, cells), problem in zip(body, problems, strict=True):
            status = statuses.get(column.name)
            cell = "F" if status and _has_failed(cells[status.place], line, status) else cells[column.place]
            parts = [cell] * len(metrics) if entries.is_failure(cell) else entries.parts(cell)
            if len(parts) != len(metrics):
                raise ValueError(
                    f"line {line}, column {column.name!r}: {cell!r} does not have the form {'/'.join(metrics)}"
                )
            for metric, part in zip(metrics, parts, strict=True):
                if vocabulary.kind(metric) != "final value" or metric in overrules.metric:
                    figures.append(_Figure(line, (*problem, line), column.name, metric, part))
    return figures


def _metrics(column: Column, body: list[Row], titles: list[str], overrules: Overrules) -> list[str]:
    """What the figures in each of a column's cells are."""
    line, cell = max(
        ((line, cells[column.place]) for line, cells in body), key=lambda each: len(entries.parts(each[1]))
    )
    count = len(entries.parts(cell))
    phrases = [column.metric, *re.findall(r"\w+(?:\s*/\s*\w+)+", " ; ".join(titles))]
    options = [list(overrules.metric), *([part.strip() for part in phrase.split("/")] for phrase in phrases)]
    if count == 1:
        return (
            options[1] if "/" in column.metric and vocabulary.kind(column.metric) is None else [column.metric or COST]
        )
    for names in options:
        if len(names) == count and any(map(overrules.is_metric, names)):
            return names
    raise ValueError(
        f"line {line}, column {column.name!r}: {cell!r} has {count} figures. Name each in turn with --metric."
    )


def _tabulated(figures: list[_Figure], mark: str) -> tuple[list[Costs], list[str]]:
    """A table for each metric, and the problems that they leave out because a method was never run on them."""
    methods, metrics = (list(dict.fromkeys(getattr(each, field) for each in figures)) for field in ("method", "metric"))
    if not 0 < len(methods) <= MAX_METHODS:
        raise ValueError(f"found {len(methods)} methods, where there must be 1 to {MAX_METHODS}")
    values: dict[tuple, float] = {}
    for line, problem, method, metric, cell in sorted(figures, key=lambda each: each.line):
        if (problem, method, metric) in values:
            raise ValueError(f"line {line}: {method!r} has two results on {problem[0]!r}")
        values[problem, method, metric] = entries.cost(cell, mark, line, method)
    # A run that reached a limit may still show its time.
    failed = {(each.problem, each.method) for each in figures if each.cell != "" and entries.is_failure(each.cell)}
    run = {key[:2] for key in values}
    missing = {key[0]: [method for method in methods if (key[0], method) not in run] for key in values}
    problems = [problem for problem, absent in missing.items() if not absent]
    never_run = [f"{problem[0]} ({', '.join(absent)} never run)" for problem, absent in missing.items() if absent]
    if not problems:
        raise ValueError(f"no problem has a result for every method: {never_run[0]}. Choose some with --method.")

    tables = []
    for metric in metrics:
        having = [method for method in methods if any((problem, method, metric) in values for problem in problems)]
        grid = [
            [math.inf if (p, m) in failed else values.get((p, m, metric), math.inf) for m in having] for p in problems
        ]
        tables.append(Costs(metric, [problem[0] for problem in problems], having, np.array(grid)))
    return tables, never_run
