"""Users' names in CSV, Markdown and LaTeX, where they must stay text."""

import csv
import io
import re
import unicodedata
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
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi"
_GREEK += " psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_SYMBOLS = {
    unicodedata.lookup(f"GREEK {'CAPITAL' if name.istitle() else 'SMALL'} LETTER {name.replace('mbda', 'mda')}"): name
    for name in _GREEK.split()
} | {"\u221e": "infty", "\u2264": "leq", "\u2265": "geq", "\u2207": "nabla", "\u00d7": "times", "\u2020": "dagger"}
_LATEX |= {symbol: rf"$\{name}$" for symbol, name in _SYMBOLS.items()}
_FROM_LATEX = (
    {source: symbol for symbol, source in _LATEX.items()}
    | {rf"\{name}": symbol for symbol, name in _SYMBOLS.items()}
    | {r"\ast": "*", r"\star": "*", r"\ge": "\u2265", r"\|": "\u2016", r"\textemdash": "-", r"\textendash": "-"}
)
_OGONEK = "\u0328"  # the one accent that LaTeX's default font lacks
_SETTABLE = (
    "\u00df\u00f8\u00d8\u00e6\u00c6\u0153\u0152\u0142\u0141\u2013\u2014\u2018\u2019\u201c\u201d\u00b0\u00b1\u00b5"
)


class Bold(str):
    """A cell to be stressed where the format can."""


def one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def as_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe marks it as text."""
    return "'" + text if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_csv(rows: Sequence[Sequence]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_cell(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    return text.getvalue()


def to_markdown(rows: Rows, text_columns: int = 1) -> str:
    def escape(cell: str) -> str:
        plain = re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", cell)
        return f"**{plain}**" if isinstance(cell, Bold) else plain

    rule = ["---" if column < text_columns else "--:" for column in range(len(rows[0]))]
    lines = [list(map(escape, rows[0])), rule, *(list(map(escape, row)) for row in rows[1:])]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def to_latex(rows: Rows, environment: str = "tabular", columns: str | None = None, headers: int = 1) -> str:
    """In a header of several rows, a cell of the first spans the blanks after it."""

    def line(row: Sequence[str], spanning: bool) -> str:
        cells: list[list] = []
        for cell in row:
            if spanning and not cell and cells and cells[-1][0]:
                cells[-1][1] += 1
            else:
                cells.append([rf"\textbf{{{in_latex(cell)}}}" if isinstance(cell, Bold) else in_latex(cell), 1])
        return (
            " & ".join(text if span == 1 else rf"\multicolumn{{{span}}}{{c}}{{{text}}}" for text, span in cells)
            + r" \\"
        )

    lines = [line(row, spanning=k < headers - 1) for k, row in enumerate(rows)]
    head = [*lines[:headers], r"\hline", *[r"\endhead"] * (environment == "longtable")]
    begin = rf"\begin{{{environment}}}{{{columns or 'l' + 'r' * (len(rows[0]) - 1)}}}"
    table = "\n".join([begin, r"\hline", *head, *lines[headers:], r"\hline", rf"\end{{{environment}}}", ""])
    return engine_note(table) + table


def in_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def from_latex(source: str) -> str:
    """The text that a cell shows, as far as a table of results needs."""
    source = re.sub(r"\s*\\(?:times|cdot)\s*10\s*\^\s*\{?([+-]?\d+)\}?", r"e\1", source)

    def shown(found: re.Match) -> str:
        token = found[0].strip()
        if token in _FROM_LATEX:
            return _FROM_LATEX[token]
        return " " if token in ("~", r"\,", r"\;", "\\") else "" if token in "${}" or token.startswith("\\") else token

    known = "|".join(map(re.escape, sorted(_FROM_LATEX, key=len, reverse=True)))
    return one_line(
        re.sub(rf"\\(?:text)?color\{{\w+\}}|(?:{known})(?!(?<=[a-z])[a-z])|\\[a-zA-Z]+\s*|\\.|[${{}}~]", shown, source)
    )


def engine_note(latex: str) -> str:
    """A comment for the top of a file that pdflatex cannot set."""

    def is_settable(character: str) -> bool:
        parts = unicodedata.normalize("NFD", character)
        return character in _SETTABLE or (character < "\u0180" and parts[0].isascii() and _OGONEK not in parts)

    foreign = "".join(dict.fromkeys(character for character in latex if not is_settable(character)))
    return f"% !TEX program = xelatex\n% This needs xelatex or lualatex, and a font with {foreign}\n" if foreign else ""


def to_plain(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
