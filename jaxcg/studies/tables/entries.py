"""What a cell holds: a name, a number under either decimal mark, or a mark of failure."""

import math
import re
import unicodedata

from jaxcg.studies.tables.cells import Cell
from jaxcg.studies.tables.flags import Doubt, Flags
from jaxcg.studies.text import from_cell, one_line

_FAILURE = re.compile(
    r"|f|x|fail(?:s|ed|ure)?|[-\u2013\u2014\u2212]+|\*+|[\u00d7\u2715-\u2718\u274c\u2020]|nan|\+?(?:inf|infinity|\u221e)|n\.?a\.?|#?n/a"
    r"|dnf|nc|overflow|timeout|diverged|(?:>=?|\u2265)\s*\d[\d.,' e+^]*",
    re.IGNORECASE,
)
# For each decimal mark, a number with or without grouped thousands.
_NUMBER = {
    mark: re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
# A cell's figures, with a note before or after them.
_NOTED = re.compile(r"([^\d(\[]*?)([>\u2212+-]?\.?\d(?:[\d.,'/]|[eE][+-]?\d| (?=[\d/])|(?<=/) )*)(.*)")
# A further digit belongs to the number, as in 1:30, unless a bracket, a footnote's sign or a plus-minus comes first.
_MORE_DIGITS = re.compile(r"[^(\[^*\\\u00b1]*\d")
_FORTRAN_POWER = re.compile(r"(\.\d+)[dD]([+-]\d\d+)$")
# A plain hyphen opens no exponent without a caret, since 20x10-1 may name a problem.
_PRINTED_POWER = re.compile(
    r" ?[\u00d7\u00b7x*] ?10(\^[\u2212+-]?\d+|\u2212\d+|\u207b?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+)$"
)
_TIME_UNIT = re.compile(r"[num\u00b5\u03bc]?s|(?:m?sec|second|min|minute|hour)s?|h")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


class _Absent(str):
    pass


ABSENT = _Absent()  # in place of a cell, for a file that lacks the column


def name(cell: Cell) -> str:
    return unicodedata.normalize("NFC", one_line(from_cell(cell))) if isinstance(cell, str) else f"{cell:.15g}"


def is_failure(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_FAILURE.fullmatch(cell.lstrip("'")))


def marks(cell: Cell) -> str:
    """The decimal marks under which `cell` is a number."""
    if not isinstance(cell, str):
        return ".,"
    text = _tidy(cell)
    return "".join(
        mark for mark, number in _NUMBER.items() if re.match(r"[+-]?[.,]?\d", text) and number.fullmatch(text)
    )


def parts(cell: Cell) -> list[Cell]:
    """The figures of a cell such as 40/90/0.4, or the cell itself."""
    pieces: list[Cell] = [piece.strip() for piece in cell.split("/")] if isinstance(cell, str) else []
    several = len(pieces) > 1 and not is_failure(cell) and all(marks(piece) or is_failure(piece) for piece in pieces)
    return pieces if several else [cell]


def has_number(cell: Cell) -> bool:
    """It may have a note, as in 41 (3), but 3TCG is a name."""
    note = _trailing_note(cell)
    return bool(re.match(r"[(\[^*\\]|[^\w -~]", note) or _TIME_UNIT.fullmatch(note)) or any(map(marks, parts(cell)))


def time_unit(cell: Cell) -> str:
    note = _trailing_note(cell)
    return note if _TIME_UNIT.fullmatch(note) else ""


def is_dash(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(r"'?[-\u2013\u2014\u2212]+", cell))


def _split_note(cell: Cell) -> tuple[str, str]:
    found = _NOTED.fullmatch(name(cell))
    if not found or _MORE_DIGITS.match(found[3]):
        return "", name(cell)
    return found[2].strip(), f"{found[1]} {found[3]}".strip()


def _trailing_note(cell: Cell) -> str:
    """What follows the figures, if the cell opens with them."""
    figures, note = _split_note(cell)
    return note if figures and name(cell).startswith(figures) else ""


def cross_in(cell: Cell) -> str:
    """The mark of failure in a cell's note, if any. A lone letter or a dash could be anything."""
    tokens = re.findall(r"[^\W\d_]{2,}|[^\w\s]", "" if is_cost(cell) else _split_note(cell)[1])
    return next((token for token in tokens if is_failure(token) and not is_dash(token) and token != "'"), "")


def without_note(cell: Cell, flags: Flags) -> Cell:
    """A cell such as 41 (a) is a failure, or its number, if a flag names a part of its note."""
    if not (flags.failure or flags.success) or is_cost(cell):
        return cell
    figures, note = _split_note(cell)
    if _has_any(flags.failure, note):
        return "F"
    return figures if figures and not cross_in(cell) and _has_any(flags.success, note) else cell


def _has_any(signs: tuple[str, ...], note: str) -> bool:
    """Words count only whole, or the unit s would also pass ms."""
    words = re.findall(r"[^\W\d_]+", note)
    return any(sign in (words if sign.isalpha() else note) for sign in signs if sign)


def is_cost(cell: Cell) -> bool:
    return all(marks(part) or is_failure(part) for part in parts(cell))


def decimal_mark(cells: list[tuple[int, Cell]], separator: str) -> str:
    """The mark that the numbers prove. 1,234 or 1.234 alone could be either."""
    texts = [(line, _tidy(cell)) for line, cell in cells if isinstance(cell, str)]
    readings = [(line, cell, marks(cell)) for line, cell in texts if re.search("[.,]", cell)]
    proof = {found: (line, cell) for line, cell, found in reversed(readings) if found}
    if "." in proof and "," in proof:
        raise ValueError("line {} has {!r} but line {} has {!r}: use one decimal mark".format(*proof["."], *proof[","]))
    if "." in proof or "," in proof:
        return "." if "." in proof else ","
    doubtful = [(line, cell) for line, cell, found in readings if found and (separator == ";" or "," in cell)]
    if doubtful:
        line, cell = doubtful[0]
        likely = "," if "," in cell and separator != "," else "."
        raise Doubt(
            f"{cell!r} on line {line} may be a decimal or have grouped thousands. Pass --decimal , or --decimal .",
            f"{cell!r} is {number(cell, likely):g}",
            decimal=likely,
        )
    return "."


def number(cell: Cell, mark: str) -> float:
    """NaN if it is none."""
    if not isinstance(cell, str):
        return cell
    return float(re.sub(rf"[^\d{mark}eE+-]", "", _tidy(cell)).replace(",", ".")) if mark in marks(cell) else math.nan


def cost(cell: Cell, mark: str, line: int, column: str) -> float:
    if is_failure(cell):
        return math.inf
    if math.isnan(value := number(cell, mark)):
        raise unreadable(cell, line, column)
    if value < 0:
        raise Doubt(
            f"line {line}, column {column!r}: a cost cannot be negative, as {cell!r} is. "
            "If it marks a failure, name it with --failure.",
            f"{name(cell)} marks a failure",
            failure=[name(cell)],
        )
    return value


def unreadable(cell: Cell, line: int, column: str) -> ValueError:
    message = f"line {line}, column {column!r}: {cell!r} is neither a number nor a failure (F, Fail, - or empty). "
    figures, note = _split_note(cell)
    if figures and re.match(r"[^\d\s]*[^\W\d][^\d\s]*\d", name(cell)) and not cross_in(cell):
        figures, note = "", name(cell)  # the digits belong to a word, as in #DIV/0!
    sign = cross_in(cell) or (re.sub(r"\d.*", "", note).strip() if figures else note)
    if not sign or sign.startswith("=") or (not figures and re.match(r"[+-]?\d", note)):
        return ValueError(f"{message}Mend it, or leave its row out with --skip-row.")
    message += "Name a mark in it with --failure, or with --success if its number counts."
    if figures and not cross_in(cell) and not re.search(r"[^\W\d]{2}", note):
        return Doubt(message, f"a number with {sign!r} counts", success=[sign])
    return Doubt(message, f"{sign!r} marks a failure", failure=[sign])


def _tidy(cell: str) -> str:
    text = re.sub(r"\s", " ", cell).translate(_FULL_WIDTH)
    text = _PRINTED_POWER.sub(lambda found: "e" + unicodedata.normalize("NFKC", found[1]).lstrip("^"), text)
    return _FORTRAN_POWER.sub(r"\1e\2", text).replace("\u2019", "'").replace("\u2212", "-").lstrip("'")
