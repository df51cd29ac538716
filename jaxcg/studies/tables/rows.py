"""Tell a table's problems from its other rows. In doubt, refuse."""

import numpy as np

from jaxcg.studies.tables import entries, vocabulary
from jaxcg.studies.tables.cells import Cell, Row
from jaxcg.studies.tables.columns import COST, LEAST_PATTERN, UNSELECTED
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.tables.layout import Column

SUM_TOLERANCE = 0.005  # printed totals are rounded
MOST_SUMMARIES = 3  # more rows than this after a total are a further group of problems

Unused = list[tuple[int, str]]  # lines, each with the reason


def problems(body: list[Row], roles: dict[Column, str], flags: Flags, mark: str) -> tuple[list[Row], Unused]:
    """The rows of problems, and the other lines."""
    table = _Table(body, roles, mark)
    check_rows(flags, set().union(*map(table.handles, body)))
    unused, totals = [], set()
    for row in body:
        handles = table.handles(row)
        if handles & set(flags.skip_row):
            reason = "skipped"
        else:
            reason = "" if handles & set(flags.keep_row) else table.objection(row)
        if not reason:
            table.keep(row)
            continue
        unused.append((row[0], f"{table.label(row)!r}, {reason}" if table.label(row) else reason))
        totals |= {len(table.kept)} if reason == "a summary" else set()

    if not table.kept:
        raise ValueError("the table has no problems")
    after = table.kept[min(totals) :] if len(totals) == 1 and min(totals) else []
    for row in after if len(after) <= MOST_SUMMARIES else []:
        if not table.handles(row) & set(flags.keep_row):
            raise table.unclear(row, "a summary, since it follows one")
    return table.kept, unused


def check_rows(flags: Flags, handles: set[str]) -> None:
    if unknown := {*flags.skip_row, *flags.keep_row} - handles:
        raise ValueError(f"has no row {min(unknown)!r}. Give a row's name or its line number.")


class _Table:
    """What is known of a table, as its rows are read from the top."""

    def __init__(self, body: list[Row], roles: dict[Column, str], mark: str) -> None:
        self.mark, self.last_line = mark, body[-1][0] if body else 0
        self.costly = [column.place for column, role in roles.items() if role == COST]
        self.others = [column.place for column, role in roles.items() if role not in (COST, UNSELECTED)]
        costs = list(map(self._costs, body))
        self.blank_fails = any(0 < cells.count("") < len(cells) for cells in costs)
        self.marks_fail = any(cell != "" and entries.is_failure(cell) for cells in costs for cell in cells)
        self.kept: list[Row] = []
        self.sums = np.zeros(len(self.costly))

    def keep(self, row: Row) -> None:
        self.kept.append(row)
        self.sums += np.nan_to_num(self._numbers(row))

    def label(self, row: Row) -> str:
        """Its first cell that is text. Without a column of names, that may stand among the costs."""
        cells = (row[1][k] for k in self.others or [0])
        return next((entries.name(cell) for cell in cells if not entries.is_cost(cell)), "")

    def handles(self, row: Row) -> set[str]:
        """The names by which the user may refer to it."""
        return {str(row[0]), self.label(row)}

    def objection(self, row: Row) -> str:
        """Why it is no problem, or "" if it is one."""
        costs, label = self._costs(row), self.label(row)
        described = sum(row[1][k] != "" for k in self.others)
        if vocabulary.is_summary(label) or any(str(cell).endswith("%") for cell in costs):
            return "a summary"
        if self._adds_up(row):
            if label and (row[0] < self.last_line or len(self.kept) < LEAST_PATTERN):
                raise self.unclear(row, "a total")
            return "a summary"
        if not described and not any(map(entries.has_number, costs)):
            # Marks of failure repeat the name above. With none above they are units, such as a dash.
            fails = any(cell != "" and entries.is_failure(cell) for cell in costs)
            return "" if fails and all(map(entries.is_cost, costs)) and (self.kept or not self.others) else "no costs"
        if described == 1 and costs.count("") == len(costs):
            if vocabulary.is_heading(label) or (not self.blank_fails and (self.marks_fail or not self.kept)):
                return "a heading"
            if not self.blank_fails:
                raise self.unclear(row, "a heading")
        return ""

    def unclear(self, row: Row, other: str) -> Doubt:
        line = row[0]
        return Doubt(
            f"line {line}, {self.label(row)!r}, may be a problem or {other}. "
            f"Pass --keep-row {line} or --skip-row {line}.",
            f"line {line} is no problem",
            skip_row=[str(line)],
        )

    def _adds_up(self, row: Row) -> bool:
        several = len(self.kept) > 1 and len(self.costly) > 1 and self.sums.all()
        return bool(several and np.allclose(self._numbers(row), self.sums, rtol=SUM_TOLERANCE, atol=0))

    def _costs(self, row: Row) -> list[Cell]:
        return [row[1][k] for k in self.costly]

    def _numbers(self, row: Row) -> list[float]:
        return [entries.number(cell, self.mark) for cell in self._costs(row)]
