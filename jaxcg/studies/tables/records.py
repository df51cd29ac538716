"""From a table's cells to costs: each figure with its problem, method and metric, then a table for each metric."""

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxcg.studies.profiles import Costs
from jaxcg.studies.tables import entries, vocabulary
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.columns import COST
from jaxcg.studies.tables.layout import Column, Overrules

MAX_METHODS = 200
IDENTIFYING = "problem name", "size", "start", "number", "text"  # the roles of the columns that tell problems apart


class Figure(NamedTuple):
    line: int
    problem: tuple  # its name, then what tells it from others of that name
    method: str
    metric: str
    cell: Cell


def _problems(body: list[Row], roles: dict[Column, str]) -> list[tuple]:
    """For each row, the problem's name and what else describes it. A blank repeats what stands above it."""
    columns = [column for kind in IDENTIFYING for column, role in roles.items() if role == kind]
    names = [column for kind in ("problem name", "text", "number") for column in columns if roles[column] == kind]
    # Words come before numbers.
    names.sort(key=lambda column: all(entries.is_cost(cells[column.place]) for _, cells in body))
    found, above = [], dict.fromkeys(columns, "")
    for k, (_, cells) in enumerate(body, 1):
        above = {column: entries.name(cells[column.place]) or above[column] for column in columns}
        found.append((above[names[0]] if names else str(k), *above.values()))
    return found


def _has_failed(status: Cell, line: int, column: Column) -> bool:
    word = entries.name(status)
    if re.search("succ|conv|solv", column.metric or column.name, re.IGNORECASE):
        word = {"1": "yes", "0": "no"}.get(word, word)
    if (succeeded := vocabulary.succeeded(word)) is None and not entries.is_failure(status):
        raise ValueError(
            f"line {line}, column {str(column)!r}: {word!r} is not a status. "
            "Write converged or failed, or pass --ignore."
        )
    return not succeeded


def from_runs(
    body: list[Row], roles: dict[Column, str], by_run: Column, overrules: Overrules
) -> tuple[list[Figure], list]:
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
            figures.append(Figure(line, problem, method, metric, "F" if failed else cells[column.place]))
    return figures, dropped


def from_columns(body: list[Row], roles: dict[Column, str], titles: list[str], overrules: Overrules) -> list[Figure]:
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
                    figures.append(Figure(line, (*problem, line), column.name, metric, part))
    return figures


def _metrics(column: Column, body: list[Row], titles: list[str], overrules: Overrules) -> list[str]:
    """What the figures in each of a column's cells are."""
    line, cell = max(
        ((line, cells[column.place]) for line, cells in body), key=lambda each: len(entries.parts(each[1]))
    )
    count = len(entries.parts(cell))
    phrases = [column.metric, *re.findall(r"\w+(?:\s*/\s*\w+)+", " ; ".join(titles))]
    options = [list(overrules.metric), *([part.strip() for part in phrase.split("/")] for phrase in phrases)]
    if count == 1:  # as it also is where every run failed
        return [part.strip() for part in (column.metric or COST).split("/")]
    for names in options:
        if len(names) == count and any(map(overrules.is_metric, names)):
            return names
    raise ValueError(
        f"line {line}, column {column.name!r}: {cell!r} has {count} figures. Name each in turn with --metric."
    )


def tabulated(figures: list[Figure], mark: str) -> tuple[list[Costs], list[str]]:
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
