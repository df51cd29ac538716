"""Find the header and the body among a file's rows, and what each column is called."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from jaxcg.studies.tables import entries, vocabulary
from jaxcg.studies.tables.cells import Row
from jaxcg.studies.tables.flags import Doubt, Flags


class Column(NamedTuple):
    place: int  # in each row
    name: str
    metric: str = ""  # from a second header, or a part of the name

    @property
    def heading(self) -> str:
        """The one that says what it holds."""
        return self.metric or self.name

    @property
    def names(self) -> set[str]:
        """By which the user may refer to it."""
        return {self.name, self.metric, str(self)} - {""}

    def __str__(self) -> str:
        return f"{self.name} {self.metric}".strip() or f"column {self.place + 1}"


class Layout(NamedTuple):
    columns: list[Column]
    body: list[Row]
    titles: list[str]
    unused: list[tuple[int, str]]  # lines left out, each with the reason


def of(rows: list[Row], flags: Flags) -> Layout:
    used = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell != ""})
    rows = [(line, [cells[k] if k < len(cells) else "" for k in used]) for line, cells in rows]
    first = _first_of_body(rows)
    top, body = rows[:first], rows[first:]
    headers = [(line, list(map(entries.name, cells))) for line, cells in top if _is_wide(cells, body)]
    if flags.header:
        headers = [(0, _given_header(text, used)) for text in flags.header]
    if not headers and body:
        raise _no_header(body)
    if not headers or not body:
        raise ValueError(
            "found no table. It needs a header row, then a row for each problem with a cost for each method."
        )

    columns, lines = _columns(headers, flags)
    filled = {k for _, cells in body for k, cell in enumerate(cells) if cell != ""}
    columns = [column for column in columns if column.name or column.place in filled]
    for column in columns[1:]:
        if not column.name and any(
            other.name and not vocabulary.kind(other.name) for other in columns[1 : column.place]
        ):
            line = next(line for line, cells in body if cells[column.place] != "")
            raise ValueError(
                f"line {line} has a value in column {used[column.place] + 1}, which has no name in the header. "
                "If a number or a name holds the separator, put it in quotes."
            )
    names = [cells for _, cells in headers]
    repeats = [line for line, cells in body if list(map(entries.name, cells)) in names]
    unused = [(line, "above the costs") for line, _ in top if line not in lines]
    unused += [(line, "the header again") for line in repeats]
    has_names = bool(vocabulary.kind(columns[0].name)) or not all(entries.is_cost(cells[0]) for _, cells in body)
    dashes = [line for k, (line, cells) in enumerate(body) if _has_only_dashes(cells, has_names, is_first=k == 0)]
    dashes = [line for line in dashes if str(line) not in flags.keep_row]
    unused += [(line, "only dashes") for line in dashes]
    titles = [entries.name(cell) for _, cells in top for cell in cells]
    return Layout(columns, [row for row in body if row[0] not in repeats + dashes], titles, unused)


def _given_header(text: str, used: list[int]) -> list[str]:
    """The names for the columns that are `used`. The user may have counted the empty ones too."""
    separator = next((each for each in ",;&|\t" if each in text), " ")
    names = [entries.name(name) for name in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
    if len(names) == len(used):
        return names
    if used and len(names) > used[-1] >= len(used):
        return [names[k] for k in used]
    raise ValueError(f"--header has {len(names)} names, but the table has {len(used)} columns")


def _no_header(body: list[Row]) -> Doubt:
    line, cells = body[0]
    names = [f"column{k}" for k in range(1, len(cells) + 1)]
    names[0] = names[0] if entries.is_cost(cells[0]) else "problem"
    return Doubt(
        f"line {line} has costs, and no header stands above it. Give one with --header, as in problem,n,FR,PRP.",
        "you put each column's name in its place",
        header=[",".join(names)],
    )


def _has_only_dashes(cells: list, has_names: bool, is_first: bool) -> bool:
    """A rule, or the units of columns that have none. A problem that every method failed has a name or a size."""
    is_unnamed = entries.is_dash(cells[0]) or (is_first and entries.name(cells[0]).lower() in ("", "unit", "units"))
    return has_names and is_unnamed and all(cell == "" or entries.is_dash(cell) for cell in cells[1:])


def _first_of_body(rows: list[Row]) -> int:
    """The first row with a cost after its first cell, or a named row above it that heads a group or is amiss."""
    grid = [cells for _, cells in rows]
    counts = [sum(cell != "" for cell in cells) for cells in grid]
    # A title may hold a number, but is narrower than the table.
    first = next(
        (k for k, cells in enumerate(grid) if _has_costs(cells) and (k or 2 * counts[k] > max(counts))), len(grid)
    )
    header = next(
        (k for k, cells in enumerate(grid[:first]) if counts[k] > 1 and "" not in (cells[0], cells[-1])), first
    )
    return next((k for k in range(header + 1, first) if not _continues_a_header(grid[k])), first)


def _has_costs(cells: list) -> bool:
    rest = [cell for cell in cells[1:] if cell != ""]
    only_costs = bool(rest) and all(map(entries.is_cost, rest))
    is_header = vocabulary.kind(entries.name(cells[0])) == "problem name"  # whose methods may be named by numbers
    return only_costs or (any(map(entries.has_number, rest)) and not is_header)


def _continues_a_header(cells: list) -> bool:
    has_units = bool(re.search(r"[(\[]", str(cells[-1])))
    has_units &= not any(map(entries.cross_in, cells))
    return (
        cells[0] == ""
        or entries.is_dash(cells[0])
        or has_units
        or any(vocabulary.kind(entries.name(cell)) for cell in cells)
    )


def _is_wide(cells: list, body: list[Row]) -> bool:
    """A title is narrower than the table; a heading over groups of columns has gaps."""
    ends = Counter(max(k for k, cell in enumerate(row) if cell != "") for _, row in body)
    reach = max(ends, key=lambda end: (end > 0, ends[end]), default=math.inf)
    filled = [k for k, cell in enumerate(cells) if cell != ""]
    return filled[-1] >= reach or (len(filled) > 1 and filled[-1] > 1) or (len(filled) == 1 and filled[0] > 0)


def _columns(headers: list[tuple[int, list[str]]], flags: Flags) -> tuple[list[Column], list[int]]:
    """The columns, and the lines that name them."""
    for (upper_line, upper), (lower_line, lower) in reversed(list(itertools.pairwise(headers))):
        if (paired := _paired(upper, lower, lower_line, flags)) is not None:
            return paired, [upper_line, lower_line]
    line, names = max(reversed(headers), key=lambda header: len(set(header[1]) - {""}))
    # A heading that spans both lines of a header may stand in either.
    names = [
        name or next((other[k] for _, other in headers if vocabulary.kind(other[k])), "")
        for k, name in enumerate(names)
    ]
    return [Column(k, name) for k, name in enumerate(names)], [line]


def _paired(upper: list[str], lower: list[str], line: int, flags: Flags) -> list[Column] | None:
    """Methods over metrics, or metrics over methods; None if the two lines are neither."""
    places = [k for k, name in enumerate(lower) if name and (lower.count(name) > 1 or flags.is_metric(name))]
    distinct = {lower[k] for k in places}
    if len(distinct) == 1 and "/" in lower[places[0]] and all(upper[k] for k in places):
        return [Column(k, name or lower[k], lower[k] if k in places else "") for k, name in enumerate(upper)]
    if len(distinct) < 2 or len(distinct) == len(places):
        return None

    aside = {k for k, name in enumerate(upper) if vocabulary.kind(name) in ("remark", "summary")} - set(places)
    places = [k for k in range(places[0], len(lower)) if lower[k] and k not in aside]
    groups: list[list[int]] = [[]]
    for k in places:
        groups += [[]] if lower[k] in [lower[j] for j in groups[-1]] else []
        groups[-1].append(k)
    above: dict[int, str] = {}
    for group in groups:
        labels = {upper[k] for k in group} - {""}
        if len(labels) != 1:
            raise ValueError(
                f"line {line}: cannot tell which heading stands over {lower[group[0]]!r} in column {group[0] + 1}. "
                "Repeat it over each of its columns, or name the columns with --header, as in FR NI."
            )
        above |= dict.fromkeys(group, labels.pop())
    below_known, above_known = (any(map(flags.is_metric, names)) for names in (distinct, above.values()))
    if below_known == above_known:
        raise Doubt(
            f"line {line}: cannot tell whether {min(distinct)!r} is a method or a metric. "
            "Name each metric with --metric.",
            "the metrics stand under the methods",
            metric=list(dict.fromkeys(lower[k] for k in places)),
        )
    return [
        Column(k, *((above[k], lower[k]) if below_known else (lower[k], above[k])))
        if k in above
        else Column(k, upper[k] or lower[k])
        for k in range(len(lower))
    ]


def split(columns: list[Column], flags: Flags) -> list[Column]:
    """Take names such as FR NOI apart, if they speak of more than one metric, or of another column's status."""
    if any(column.metric for column in columns):
        return columns

    def parted(column: Column, known: Collection[str] = ()) -> Column:
        if vocabulary.kind(column.name):
            return column
        cuts = [
            (column.name[: gap.start()], column.name[gap.end() :])
            for gap in re.finditer(r"[\s_.:(\[-]+|/", column.name)
        ]
        options = [(left, right) for left, right in cuts] + [(right, left) for left, right in reversed(cuts)]
        for method, metric in options:
            method, metric = (
                part.strip(" _.:-") if "(" in part else part.strip(" _.:-)]") for part in (method, metric)
            )
            if method and (all(map(flags.is_metric, metric.split("/"))) or (metric and method in known)):
                return Column(column.place, method, metric)
        return column

    parts = list(map(parted, columns))
    # Beside FR iter, which --metric selects, FR f is another metric of the same method, whatever it is called.
    selected = {column.name for column in parts if flags.selects(column.metric)}
    parts = [column if column.metric else parted(column, selected) for column in parts]
    metrics = {column.metric for column in parts} - {""}
    if len(metrics) > 1 or any("/" in metric or flags.selects(metric) for metric in metrics):
        return parts
    names = [column.name for column in columns]
    return [
        column if column.name in flags.ignore else _as_status(part, names) or column
        for column, part in zip(columns, parts, strict=True)
    ]


def _as_status(part: Column, names: list[str]) -> Column | None:
    """`part` under the name of the method whose statuses it holds, which may differ in letter case."""
    alike = [name for name in names if name.casefold() == part.name.casefold()]
    if vocabulary.kind(part.metric) != "status" or not alike:
        return None
    return part if part.name in alike else part._replace(name=alike[-1])


def transposed(rows: list[Row]) -> list[Row]:
    width = max((len(cells) for _, cells in rows), default=0)
    columns = ([cells[k] if k < len(cells) else "" for _, cells in rows] for k in range(width))
    return [(k, cells) for k, cells in enumerate(columns, 1) if any(cell != "" for cell in cells)]
