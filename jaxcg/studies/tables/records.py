"""From a table's cells to costs: a record of each with its problem, method and metric, then a table for each metric."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxcg.studies.profiles import Costs
from jaxcg.studies.tables import entries, statuses, vocabulary
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.columns import COST, IDENTIFYING, UNSELECTED
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column

MAX_METHODS = 200


class Observation(NamedTuple):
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


def _has_failed(cells: list[Cell], verdicts: statuses.Verdicts, unselected: list[Column]) -> bool:
    """A mark of failure in one metric counts for all, even if that one is not wanted."""
    others = [cells[column.place] for column in unselected if vocabulary.mentions_a_cost(column.heading)]
    marked = any(cell != "" and (entries.is_failure(cell) or entries.cross_in(cell)) for cell in others)
    return marked or statuses.has_failed(cells, verdicts)


def _having(role: str, roles: dict[Column, str]) -> list[Column]:
    return [column for column in roles if roles[column] == role]


def from_runs(
    body: list[Row], roles: dict[Column, str], verdicts: statuses.Verdicts, flags: Flags
) -> list[Observation]:
    costly, unselected, naming = (_having(role, roles) for role in (COST, UNSELECTED, "metric name"))
    (by_run,), records = _having("method", roles), []
    for (line, cells), problem in zip(body, _problems(body, roles), strict=True):
        method, failed = entries.name(cells[by_run.place]), _has_failed(cells, verdicts, unselected)
        named = " ".join(entries.name(cells[column.place]) for column in naming)
        for column in costly:
            metric = named or (str(column) if costly[1:] or unselected else COST)
            records.append(Observation(line, problem, method, metric, "F" if failed else cells[column.place]))
    return _selected(records, flags) if naming and not any(flags.selects(str(each)) for each in costly) else records


def from_columns(
    body: list[Row], roles: dict[Column, str], verdicts: statuses.Verdicts, titles: list[str], flags: Flags
) -> list[Observation]:
    costly, unselected = _having(COST, roles), _having(UNSELECTED, roles)
    if repeated := [name for name, count in Counter(map(str, costly)).items() if count > 1]:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    records, problems = [], _problems(body, roles)
    for column in costly:
        metrics = _metrics(column, body, titles, flags)
        its_verdicts = {each: meanings for each, meanings in verdicts.items() if each.name == column.name}
        its_others = [each for each in unselected if each.name == column.name]
        for (line, cells), problem in zip(body, problems, strict=True):
            cell = "F" if _has_failed(cells, its_verdicts, its_others) else cells[column.place]
            if not entries.is_cost(cell):
                raise entries.unreadable(cell, line, str(column))
            parts = [cell] * len(metrics) if entries.is_failure(cell) else entries.parts(cell)
            if len(parts) != len(metrics):
                raise ValueError(
                    f"line {line}, column {column.name!r}: {cell!r} does not have the form {'/'.join(metrics)}"
                )
            for metric, part in zip(metrics, parts, strict=True):
                if vocabulary.kind(metric) != "final value" or flags.selects(metric):
                    records.append(Observation(line, (*problem, line), column.name, metric, part))
    if {record.metric for record in records} != {COST}:
        return _selected(records, flags, [column.metric for column in unselected])
    if flags.metric:
        warnings.warn("The table has one metric, which it does not name, so --metric selects nothing.", stacklevel=1)
    return records


def _selected(records: list[Observation], flags: Flags, others: Sequence[str] = ()) -> list[Observation]:
    metrics = dict.fromkeys([*(record.metric for record in records), *others])
    for name in [name for name in flags.metric if name.casefold() not in map(str.casefold, metrics)]:
        raise ValueError(f"has no metric {name!r}. It has {', '.join(metrics)}.")
    failed = _failed(records)
    return [
        record._replace(cell="F") if (record.problem, record.method) in failed else record
        for record in records
        if not flags.metric or flags.selects(record.metric)
    ]


def _failed(records: list[Observation]) -> set[tuple]:
    """A run that reached a limit may still show its time."""
    return {(each.problem, each.method) for each in records if each.cell != "" and entries.is_failure(each.cell)}


def _metrics(column: Column, body: list[Row], titles: list[str], flags: Flags) -> list[str]:
    """What the figures in each of a column's cells are."""
    line, cell = max(
        ((line, cells[column.place]) for line, cells in body), key=lambda each: len(entries.parts(each[1]))
    )
    count = len(entries.parts(cell))
    phrases = [column.metric, *re.findall(r"\w+(?:\s*/\s*\w+)+", " ; ".join(titles))]
    printed = [[part.strip() for part in phrase.split("/")] for phrase in phrases]
    # The flags select among the table's own names if they can, and otherwise give the names in turn.
    selectable = [names for names in printed if sum(map(flags.selects, names)) == len(flags.metric)]
    options = [*selectable, list(flags.metric), *printed]
    if count == 1:  # as it also is where every run failed
        return [part.strip() for part in (column.metric or COST).split("/")]
    for names in options:
        if len(names) == count and any(map(flags.is_metric, names)):
            return names
    raise Doubt(
        f"line {line}, column {column.name!r}: {cell!r} has {count} figures. Name each in turn with --metric.",
        "each figure in a cell is a cost",
        metric=[f"figure{k}" for k in range(len(flags.metric) + 1, count + 1)],
    )


def _refuse_negative_values(records: list[Observation], mark: str) -> None:
    """One negative whole number among costs may mark the failures. Others are values of the function."""
    negative: dict[str, dict[float, Observation]] = {each.metric: {} for each in records}
    for record in records:
        if (value := entries.number(record.cell, mark)) < 0:
            negative[record.metric].setdefault(value, record)
    costs = [metric for metric, found in negative.items() if not found or _marks_failures(metric, found, len(negative))]
    for metric in [each for each in negative if each not in costs]:
        line, _, method, _, cell = next(iter(negative[metric].values()))
        name = metric if len(negative) > 1 else method
        raise Doubt(
            f"line {line}, column {name!r}: a cost cannot be negative, as {cell!r} is. Name the costs with --metric, "
            "or leave this out with --ignore.",
            f"{name!r} is no cost",
            **{"metric": costs} if costs else {"ignore": [name]},
        )


def _marks_failures(metric: str, values: Collection[float], metrics: int) -> bool:
    return len(values) == 1 and min(values).is_integer() and (metrics == 1 or vocabulary.mentions_a_cost(metric))


def tabulated(records: list[Observation], mark: str) -> tuple[list[Costs], list[str]]:
    """A table for each metric, and the problems that they leave out because a method was never run on them."""
    methods, metrics = (list(dict.fromkeys(getattr(each, field) for each in records)) for field in ("method", "metric"))
    if not 0 < len(methods) <= MAX_METHODS:
        raise ValueError(f"found {len(methods)} methods, where there must be 1 to {MAX_METHODS}")
    _refuse_negative_values(records, mark)
    values: dict[tuple, float] = {}
    for line, problem, method, metric, cell in sorted(records, key=lambda each: each.line):
        if (problem, method, metric) in values:
            raise ValueError(f"line {line}: {method!r} has two results on {problem[0]!r}")
        values[problem, method, metric] = entries.cost(
            cell, mark, line, f"{method} {metric}" if metrics[1:] else method
        )
    failed, run = _failed(records), {key[:2] for key in values}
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
