"""Read costs from a file: our own results, or a user's table with a row per problem and a column per method."""

import math
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from jaxcg._result import Status
from jaxcg.studies.cells import Cell, Row, read_cells
from jaxcg.studies.profiles import Costs
from jaxcg.studies.results import METRICS, Run
from jaxcg.studies.text import from_cell, one_line

MAX_METHODS = 200
FAILURES = frozenset(
    ["", "f", "fail", "failed", "failure", "-", "--", "\u2013", "\u2014", "\u2212", "nan", "inf", "na", "n/a", "#n/a"]
)
SIZE_COLUMNS = frozenset(["n", "dim", "dimension", "size"])
TOTAL_ROWS = frozenset(["total", "totals", "sum", "average", "mean"])

_RESULT_TEXTS = "problem", "method", "status"
_RESULT_COSTS = "iterations", "nfev", "njev", "time"
_STATUSES = {status.name.lower() for status in Status} | {"error"}

# For each decimal mark, a number with or without grouped thousands.
_NUMBER = {
    mark: re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}


def read_costs(
    path: Path, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> list[Costs]:
    """One table of costs from a user's file, or one for each metric from a `results.csv`."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {decimal!r}")
    rows, separator = read_cells(path, encoding, sheet)
    try:
        # A line of text without any separator is a title or a note, not a problem that every method failed.
        notes = [row for row in rows if separator and len(row[1]) == 1]
        header, body = _header_and_body([row for row in rows if not separator or len(row[1]) > 1])
        for line, (note,) in notes:
            if line > body[0][0]:
                warnings.warn(f"{path}: line {line} has no costs, and is left out: {note!r}", stacklevel=1)
        columns = {name.lower(): k for k, name in enumerate(header)}
        ours = columns.keys() >= {*_RESULT_TEXTS, *_RESULT_COSTS}
        if ours:
            wanted = [columns[name] for name in _RESULT_COSTS]
        else:
            wanted = [k for k, name in enumerate(header) if k and name.lower() not in SIZE_COLUMNS]
        mark = decimal or _decimal_mark([(line, cells[k]) for line, cells in body for k in wanted], separator)
        values = np.array([[_cost(cells[k], mark, line, header[k]) for k in wanted] for line, cells in body])
        return _from_results(body, columns, values) if ours else [_from_table(header, body, wanted, values)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _name(cell: Cell) -> str:
    return unicodedata.normalize("NFC", one_line(from_cell(cell))) if isinstance(cell, str) else f"{cell:.15g}"


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop titles above the header, totals below the problems, and empty columns."""
    filled = [[k for k, cell in enumerate(cells) if cell != ""] for _, cells in rows]
    margin = min((columns[0] for columns in filled), default=0)
    width = Counter(columns[-1] for columns in filled if columns[-1] > margin)

    def is_heading(k: int) -> bool:
        """Whether row k only introduces the next, which has more names and no costs."""
        cells = [cell for cell in rows[k + 1][1][margin + 1 :] if cell != ""]
        fuller = len(cells) > sum(column > margin for column in filled[k])
        return fuller and not any(_marks(cell) or _all_failures([cell]) for cell in cells)

    # A title is narrower than the table; a heading over groups of columns has gaps.
    reach = width.most_common(1)[0][0] if width else math.inf
    start = next((k for k, columns in enumerate(filled) if columns[-1] >= reach), len(rows))
    while start + 1 < len(rows) and is_heading(start):
        start += 1
    if start + 1 >= len(rows):
        raise ValueError(
            "found no table. It needs a header row, then a row for each problem with a cost for each method."
        )
    if all(_marks(cell) or _all_failures([cell]) for cell in rows[start][1][margin + 1 :]):
        raise ValueError(f"line {rows[start][0]} should be the header, with the methods' names, but has only numbers")

    used = sorted({margin, *(k for columns in filled[start:] for k in columns)})
    table = [(line, [cells[k] if k < len(cells) else "" for k in used]) for line, cells in rows[start:]]
    header = [_name(cell) for cell in table[0][1]]
    if "" in header[1:]:
        column = header.index("", 1)
        line = next(line for line, cells in table if cells[column] != "")
        raise ValueError(
            f"line {line} has a value in column {used[column] + 1}, which has no name in the header. "
            "If a number or a name holds the separator, put it in quotes."
        )
    body = [(line, cells) for line, cells in table[1:] if [_name(cell) for cell in cells] != header]
    body = [(line, cells) for line, cells in body if cells[0] != "" or any(map(_marks, cells))]  # a row of units
    while body and _name(body[-1][1][0]).lower().rstrip(":") in TOTAL_ROWS:
        body.pop()
    if not body:
        raise ValueError("the table has no problems")
    return header, body


def _all_failures(cells: list[Cell]) -> bool:
    return all(isinstance(cell, str) and cell.lower() in FAILURES for cell in cells)


def _tidy(cell: str) -> str:
    return re.sub(r"\s", " ", cell).replace("\u2019", "'").lstrip("'")


def _marks(cell: Cell) -> str:
    """The decimal marks under which `cell` is a number."""
    if not isinstance(cell, str):
        return ".,"
    text = _tidy(cell)
    return "".join(
        mark for mark, number in _NUMBER.items() if re.match(r"[+-]?[.,]?\d", text) and number.fullmatch(text)
    )


def _decimal_mark(cells: list[tuple[int, Cell]], separator: str) -> str:
    """The mark that the numbers prove. 1,234 or 1.234 alone could be either."""
    readings = [(line, cell, _marks(cell)) for line, cell in cells if isinstance(cell, str) and re.search("[.,]", cell)]
    proof = {marks: (line, cell) for line, cell, marks in reversed(readings) if marks}
    if "." in proof and "," in proof:
        raise ValueError("line {} has {!r} but line {} has {!r}: use one decimal mark".format(*proof["."], *proof[","]))
    if "." in proof or "," in proof:
        return "." if "." in proof else ","
    doubtful = [(line, cell) for line, cell, marks in readings if marks and (separator == ";" or "," in cell)]
    if doubtful:
        line, cell = doubtful[0]
        raise ValueError(
            f"{cell!r} on line {line} may be a decimal or have grouped thousands. Pass --decimal , or --decimal ."
        )
    return "."


def _cost(cell: Cell, mark: str, line: int, column: str) -> float:
    if _all_failures([cell]):
        return math.inf
    if mark not in _marks(cell):
        raise ValueError(
            f"line {line}, column {column!r}: {cell!r} is neither a number nor a failure (F, Fail, - or empty)"
        )
    value = float(re.sub(rf"[^\d{mark}eE+-]", "", _tidy(cell)).replace(",", ".")) if isinstance(cell, str) else cell
    if value < 0:
        raise ValueError(
            f"line {line}, column {column!r}: a cost cannot be negative, as {cell!r} is. Mark a failure with F."
        )
    return value


def _from_table(header: list[str], body: list[Row], wanted: list[int], values: np.ndarray) -> Costs:
    methods = [header[k] for k in wanted]
    if not 0 < len(methods) <= MAX_METHODS:
        raise ValueError(f"found {len(methods)} methods, where there must be 1 to {MAX_METHODS}")
    if repeated := [name for name, count in Counter(methods).items() if count > 1]:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    return Costs("cost", [_name(cells[0]) for _, cells in body], methods, values)


def _from_results(body: list[Row], columns: dict[str, int], values: np.ndarray) -> list[Costs]:
    runs = []
    for (line, cells), costs in zip(body, values.tolist(), strict=True):
        problem, method, status = (_name(cells[columns[name]]) for name in _RESULT_TEXTS)
        if status.lower() not in _STATUSES:
            raise ValueError(f"line {line}: {status!r} is not a status")
        runs.append(Run(problem, 0, method, status.lower(), *costs))
    if repeated := [pair for pair, count in Counter((run.method, run.problem) for run in runs).items() if count > 1]:
        raise ValueError("{!r} has two results on {!r}".format(*repeated[0]))
    if len({run.method for run in runs}) > MAX_METHODS:
        raise ValueError(f"found more than the limit of {MAX_METHODS} methods")
    return [Costs.of(runs, metric) for metric in METRICS]
