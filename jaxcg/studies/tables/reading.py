"""Read costs from files: a table with a column for each method, or one with a row for each run, as ours has."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcg.studies.profiles import Costs
from jaxcg.studies.results import METRICS, SOLVED, STATUSES
from jaxcg.studies.tables import columns, entries, flag_use, layout, records, rows, runs, stacking, statuses, units
from jaxcg.studies.tables.cells import Row, read_cells
from jaxcg.studies.tables.columns import COST, UNSELECTED
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column, Layout

MOST_LISTED = 12  # names in an account, before the rest are left out
MOST_GUESSES = 30  # a table that needs more is better mended by its owner

# The columns of results.csv, with their roles.
_OURS = {"problem": "problem name", "method": "method", "status": "status"}
_OURS |= dict.fromkeys(["iterations", "nfev", "njev", "time"], COST)


class Reading(NamedTuple):
    tables: list[Costs]  # one for each metric
    account: str  # of what was used and left out


def read(paths: Sequence[Path], flags: Flags) -> Reading:
    if flags.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {flags.decimal!r}")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("The same file is given twice")
    tables, separators, texts = {}, set(), set()
    for path in paths:
        cells, separator = read_cells(path, flags)
        if paths[1:]:
            cells = [(stacking.Line.of(line, path), row) for line, row in cells]
        with _naming(path):
            tables[path] = _layout(path, cells, separator, flags)
        separators.add(separator)
        texts |= {entries.name(cell) for _, row in cells for cell in row} if flags.failure else set()
    with _naming(*paths):
        table = stacking.stacked(tables, flags) if paths[1:] else tables[paths[0]]
        by_run = stacking.METHOD if paths[1:] else runs.method_column(table.columns, table.body, flags)
        return _costs(table, by_run, ";" if ";" in separators else min(separators), flags, texts)


def settled(paths: Sequence[Path], flags: Flags) -> tuple[Flags, list[str]] | None:
    """Flags with which the files can be read, and the guesses that they stand for."""
    guesses: list[str] = []
    for _ in range(MOST_GUESSES):
        try:
            with warnings.catch_warnings(action="ignore"):
                read(paths, flags)
            return flags, guesses
        except Doubt as doubt:
            if flags.adding(doubt.flags) == flags:
                return None
            flags, guesses = flags.adding(doubt.flags), [*guesses, doubt.guess]
        except ValueError:
            return None
    return None


@contextlib.contextmanager
def _naming(*paths: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.args = (f"{', '.join(map(str, paths))}: {error}",)
        raise


def _layout(path: Path, cells: list[Row], separator: str, flags: Flags) -> Layout:
    # A line of text without any separator is a title or a note, not a problem that every method failed.
    notes = {line: entries.name(row[0]) for line, row in cells if separator and len(row) == 1}
    cells = [row for row in cells if row[0] not in notes]
    table = layout.of(layout.transposed(cells) if flags.transpose else cells, flags)
    for line in [line for line in notes if table.body and line > table.body[0][0]]:
        warnings.warn(f"{path}: line {int(line)} has no costs, and is left out: {notes[line]!r}", stacklevel=1)
    body = [(line, ["F" if entries.name(c) in flags.failure else c for c in row]) for line, row in table.body]
    left_out = [*table.unused, *((line, repr(note)) for line, note in notes.items())]
    return Layout(table.columns, body, [*table.titles, *notes.values()], left_out)


def _costs(table: Layout, by_run: Column | None, separator: str, flags: Flags, texts: set[str]) -> Reading:
    """`texts` are those of the cells, before --failure replaced any."""
    is_ours = by_run is not None and {column.name.lower() for column in table.columns} >= _OURS.keys()
    if is_ours:
        columns.check_names(set(flags.ignore) - METRICS.keys(), table.columns)
        roles = {each: _OURS.get(each.name.lower(), "not a cost") for each in table.columns}
    elif by_run:
        roles = runs.roles(table.columns, table.body, by_run, flags)
    else:
        roles = columns.roles(layout.split(table.columns, flags), table.body, flags)
    body = _without_notes(table.body, roles, by_run, flags)
    costly = [column.place for column, role in roles.items() if role == COST]
    numbers = [(line, part) for line, cells in body for k in costly for part in entries.parts(cells[k])]
    mark = flags.decimal or entries.decimal_mark(numbers, separator)
    body = flag_use.with_failures(body, costly, mark, flags, texts)

    body, dropped = runs.used(body, roles, flags, not is_ours) if by_run else rows.problems(body, roles, flags, mark)
    flag_use.check_success(table.body, roles, flags)
    judged = [column for column, role in roles.items() if role == "status"]
    if is_ours and not flags.success:
        verdicts = _our_verdicts(judged[0], body)
    else:
        verdicts = statuses.verdicts(judged, body, flags)
    if by_run:
        listed = records.from_runs(body, roles, verdicts, Flags() if is_ours else flags)
    else:
        listed = records.from_columns(body, roles, verdicts, table.titles, flags)
    tables, never_run = records.tabulated(listed, mark)

    left_rows = [f"line {line} ({reason})" for line, reason in sorted([*table.unused, *dropped])] + never_run
    return Reading(_our_metrics(tables, flags) if is_ours else tables, _account(tables, roles, verdicts, left_rows))


def _without_notes(body: list[Row], roles: dict[Column, str], by_run: Column | None, flags: Flags) -> list[Row]:
    metrics = {each.place: each if by_run else each.metric for each, role in roles.items() if role == COST}
    for metric in dict.fromkeys(metrics.values()):
        body = units.dropped(body, [k for k in metrics if metrics[k] == metric], flags)
    noted = {column.place for column, role in roles.items() if role in (COST, UNSELECTED)}
    return [
        (line, [entries.without_note(cell, flags) if k in noted else cell for k, cell in enumerate(cells)])
        for line, cells in body
    ]


def _our_verdicts(column: Column, body: list[Row]) -> statuses.Verdicts:
    """Our own words need no asking, but another program may have borrowed our headings."""
    words = statuses.words(column, body)
    if set(words) <= STATUSES:
        return {column: {word: word in SOLVED for word in words}}
    return statuses.verdicts([column], body, Flags())


def _our_metrics(tables: list[Costs], flags: Flags) -> list[Costs]:
    named = {costs.metric.lower(): costs for costs in tables}
    named["evaluations"] = named["nfev"]._replace(values=named["nfev"].values + 2 * named["njev"].values)
    wanted = list(dict.fromkeys(map(str.lower, flags.metric))) or [each for each in METRICS if each not in flags.ignore]
    if not wanted:
        raise ValueError("--ignore leaves no cost to rank by")
    if unknown := [metric for metric in wanted if metric not in named]:
        raise ValueError(f"has no metric {unknown[0]!r}. It has {', '.join(named)}.")
    return [named[metric]._replace(metric=metric) for metric in wanted]


def _account(tables: list[Costs], roles: dict[Column, str], verdicts: statuses.Verdicts, left_rows: list[str]) -> str:
    names = tables[0].problems
    shown = names if len(names) <= MOST_LISTED else [*names[: MOST_LISTED - 1], "...", names[-1]]
    parts = {
        "Methods": list(dict.fromkeys(method for costs in tables for method in costs.methods)),
        "Columns of costs": [str(column) for column, role in roles.items() if role == COST],
        "Columns left out": [
            f"{each} ({role})" for each, role in roles.items() if role not in (COST, "method", "status")
        ],
        f"Rows used, {len(names)} problems": shown,
        "Rows left out": left_rows,
    }
    pairs = dict.fromkeys(pair for meanings in verdicts.values() for pair in meanings.items())
    for title, wanted in (("Statuses of success", True), ("Statuses of failure", False)) if verdicts else ():
        parts[title] = [word or "a blank" for word, succeeded in pairs if succeeded == wanted]
    return "\n".join(f"{title}: {', '.join(listed) or 'none'}" for title, listed in parts.items())
