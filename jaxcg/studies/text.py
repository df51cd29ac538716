"""Users' names in CSV, Markdown and LaTeX, where they must stay text."""

import csv
import io
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, [ and * would be read as its options
    "*": "{*}",
} | {symbol: "\\" + symbol for symbol in "&%$#_{}"}


def one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def as_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe marks it as text."""
    return "'" + text if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_csv(rows: Rows) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(as_cell, row) for row in rows)
    return text.getvalue()


def to_markdown(rows: Rows, text_columns: int = 1) -> str:
    def escape(cell: str) -> str:
        return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", cell)

    rule = ["---" if column < text_columns else "--:" for column in range(len(rows[0]))]
    lines = [list(map(escape, rows[0])), rule, *(list(map(escape, row)) for row in rows[1:])]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def to_latex(rows: Rows, environment: str = "tabular") -> str:
    head, *body = (" & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\" for row in rows)
    head += "\n\\hline" + ("\n\\endhead" if environment == "longtable" else "")
    columns = "l" + "r" * (len(rows[0]) - 1)
    return "\n".join(
        [rf"\begin{{{environment}}}{{{columns}}}", r"\hline", head, *body, r"\hline", rf"\end{{{environment}}}", ""]
    )


def to_plain(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
