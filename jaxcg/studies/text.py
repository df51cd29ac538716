"""Numbers and users' names in CSV, Markdown and LaTeX, where the names must stay text."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

Rows = Sequence[Sequence[str]]

STORED, PRINTED = 4, 2  # decimals in the exponent form. Three would look like a thousands separator.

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
    | {rf"\ding{{{code}}}": "\u2713" if code < 53 else "\u2717" for code in range(51, 57)}
)
# A command without an argument, other than those that only set a font, a size or a space.
_SYMBOL = re.compile(
    r"\\(?!(?:bf|it|em|rm|sf|tt|sc|sl|cal|tiny|small|[lL]arge|q?quad|hfill|left|right|centering|ragged\w+|newline|par"
    r"|strut|relax|\w+(?:series|shape|family|size|style|math|space|font|backslash))$)[a-zA-Z]+"
)
_OGONEK = "\u0328"  # the one accent that LaTeX's default font lacks
_SETTABLE = (
    "\u00df\u00f8\u00d8\u00e6\u00c6\u0153\u0152\u0142\u0141\u2013\u2014\u2018\u2019\u201c\u201d\u00b0\u00b1\u00b5"
)


class Bold(str):
    """A cell to be stressed where the format can."""


def number_format(values: np.ndarray, decimals: int) -> str:
    """One for all of `values`: a fixed point if that shows each exactly, and otherwise the exponent form."""
    finite = values[np.isfinite(values)]
    places = next((k for k in (0, 1, 2, 4) if np.allclose(finite, finite.round(k), rtol=1e-12, atol=0)), None)
    return f".{decimals}e" if places is None else f".{places}f"


def number(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "F"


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


def to_latex(rows: Rows, columns: str | None = None, headers: int = 1, caption: str | None = None) -> str:
    """A tabular, or with a `caption` command a longtable. A cell in an upper header spans the blanks after it."""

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
    environment, head = "longtable" if caption else "tabular", [r"\hline", *lines[:headers], r"\hline"]
    if caption:
        head = [rf"{caption}\\", *head, r"\endfirsthead", r"\caption[]{continued}\\", *head, r"\endhead"]
    begin = rf"\begin{{{environment}}}{{{columns or 'l' + 'r' * (len(rows[0]) - 1)}}}"
    table = "\n".join([begin, *head, *lines[headers:], r"\hline", rf"\end{{{environment}}}", ""])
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
        if _SYMBOL.fullmatch(token) and not source.startswith("{", found.end()):
            return f"{token} "  # it may be an author's own mark of failure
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
