"""Read costs from a file: a table with a column for each method, or one with a row for each run, as ours has."""

import warnings
from pathlib import Path
from typing import NamedTuple

from jaxcg.studies.profiles import Costs
from jaxcg.studies.tables import entries, layout, records, vocabulary
from jaxcg.studies.tables.cells import Row, read_cells
from jaxcg.studies.tables.columns import COST, refuse_what_is_no_method, roles
from jaxcg.studies.tables.layout import Column, Overrules
from jaxcg.studies.tables.rows import problems

MOST_LISTED = 12  # names in an account, before the rest are left out

# The columns of results.csv, with their roles.
_OURS = {"problem": "problem name", "method": "method", "status": "status"}
_OURS |= dict.fromkeys(["iterations", "nfev", "njev", "time"], COST)


class Reading(NamedTuple):
    tables: list[Costs]  # one for each metric
    account: str  # of what was used and left out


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
    for line in [line for line in notes if body and line > body[0][0]]:
        warnings.warn(f"{path}: line {line} has no costs, and is left out: {notes[line]!r}", stacklevel=1)
    if overrules.failure:
        body = [
            (line, ["F" if entries.name(cell) in overrules.failure else cell for cell in row]) for line, row in body
        ]

    is_ours = {column.name.lower() for column in columns} >= _OURS.keys()
    found = (
        {each: _OURS.get(each.name.lower(), "not a cost") for each in columns}
        if is_ours
        else _roles(columns, body, overrules)
    )
    costly = [column for column, role in found.items() if role == COST]
    cells = [(line, part) for line, row in body for column in costly for part in entries.parts(row[column.place])]
    mark = decimal or entries.decimal_mark(cells, separator)

    if by_run := next((column for column, role in found.items() if role == "method"), None):
        listed, dropped = records.from_runs(body, found, by_run, overrules)
    else:
        refuse_what_is_no_method(found, overrules)
        body, dropped = problems(body, found, overrules, mark)
        listed = records.from_columns(body, found, [*titles, *notes.values()], overrules)
    tables, never_run = records.tabulated(listed, mark)

    lines = sorted([*unused, *dropped, *((line, repr(note)) for line, note in notes.items())])
    left_rows = [f"line {line} ({reason})" for line, reason in lines] + never_run
    return Reading(_our_metrics(tables) if is_ours else tables, _account(tables, found, left_rows))


def _roles(columns: list[Column], body: list[Row], overrules: Overrules) -> dict[Column, str]:
    by_run = _method_column(columns, body, overrules)
    if by_run is None:
        return {each: "remark" if role == "method" else role for each, role in roles(columns, body, overrules).items()}
    return roles([each for each in columns if each != by_run], body, overrules._replace(method=())) | {by_run: "method"}


def _our_metrics(tables: list[Costs]) -> list[Costs]:
    named = {costs.metric.lower(): costs for costs in tables}
    named["evaluations"] = named["nfev"]._replace(values=named["nfev"].values + 2 * named["njev"].values)
    return [named[metric]._replace(metric=metric) for metric in ("iterations", "evaluations", "time")]


def _account(tables: list[Costs], found: dict[Column, str], left_rows: list[str]) -> str:
    names = tables[0].problems
    shown = names if len(names) <= MOST_LISTED else [*names[: MOST_LISTED - 1], "...", names[-1]]
    parts = {
        "Methods": list(dict.fromkeys(method for costs in tables for method in costs.methods)),
        "Columns of costs": [str(column) for column, role in found.items() if role == COST],
        "Columns left out": [
            f"{each} ({role})" for each, role in found.items() if role not in (COST, "method", "status")
        ],
        f"Rows used, {len(names)} problems": shown,
        "Rows left out": left_rows,
    }
    return "\n".join(f"{title}: {', '.join(listed) or 'none'}" for title, listed in parts.items())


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
            if any(vocabulary.kind(other.name) in records.IDENTIFYING for other in columns) or len(set(names)) < len(
                names
            ):
                return column
            if not overrules.transpose:
                raise ValueError(
                    f"column {column.name!r} seems to name the methods. "
                    "If the other columns are problems, pass --transpose."
                )
    return None
