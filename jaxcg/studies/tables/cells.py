"""The cells of a table, however it was saved: text in any common encoding and separator, markup, or .xlsx."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from jaxcg.studies.encodings import MAX_BYTES, decoded, read_bytes
from jaxcg.studies.tables import markup
from jaxcg.studies.tables.flags import Doubt, Flags

MAX_CELLS = 2_000_000

Cell = str | float  # only a workbook has numbers
Row = tuple[int, list[Cell]]  # with its line number


def read_cells(path: Path, flags: Flags) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator ("" for a workbook)."""
    data, sheet, table = read_bytes(path), flags.sheet, flags.table
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        if table not in (None, 1):
            raise ValueError(f"--table applies to LaTeX and Markdown. Choose a sheet of {path} with --sheet.")
        return _workbook(path, data, sheet), ""
    if sheet is not None:
        raise ValueError(f"--sheet applies to .xlsx files, and {path} is not one")
    text = decoded(path, data, flags.encoding, "name its encoding, as in --encoding cp1250")
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # a solver's log may be in colour
    if tables := markup.latex(text) or markup.markdown(text):
        if (table is None and tables[1:]) or (table is not None and not 1 <= table <= len(tables)):
            message = f"{path} has {len(tables)} table(s). Choose one with --table, counting from 1."
            raise Doubt(message, "you mean the first table", table=1)
        return [(line, list(cells)) for line, cells in tables[(table or 1) - 1]], "|"
    if table not in (None, 1):
        raise ValueError(f"--table applies to LaTeX and Markdown, and {path} is neither")
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    separator = declared[1] if declared else max("\t;,|", key=lambda separator: _regularity(text, separator))
    try:
        rows = _split(text, separator)[1 if declared else 0 :]
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable table: {error}") from None
    # Between spaces a comma is a decimal mark, and so is missing from the header.
    spaced = markup.aligned(text) if separator in ",\t" and not declared else None
    split_lines = {line for line, cells in rows if len(cells) > 1}
    if spaced and spaced[0][0] not in split_lines and len(spaced) > len(split_lines):
        return [(line, list(cells)) for line, cells in spaced], " "
    return rows, separator


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(map(str.strip, row))]


def _regularity(text: str, separator: str) -> int:
    """How many of the first rows `separator` splits alike. Ties go to tabs, then semicolons: a comma may be decimal."""
    try:
        widths = Counter(len(cells) for _, cells in _split(text[:100_000], separator) if len(cells) > 1)
    except csv.Error:
        return 0
    return (
        sum(widths.values()) + max(widths.values(), default=0) // 2 if separator in ",|" else 2 * sum(widths.values())
    )


def _workbook(path: Path, data: bytes, name: str | None) -> list[Row]:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > 5 * MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {5 * MAX_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
            books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)]
            sheets = {
                sheet.title: _sheet(sheet, books[1][sheet.title])
                for sheet in books[0].worksheets
                if name in (None, sheet.title)
            }
    except Exception as error:  # a damaged archive can fail anywhere in the XML readers
        raise ValueError(f"Cannot read {path} as an .xlsx workbook: {error}") from None
    filled = [title for title, rows in sheets.items() if any(len(cells) > 1 for _, cells in rows)]
    if len(filled) > 1 or not sheets:
        message = f"Choose a sheet of {path} with --sheet. It has {', '.join(books[0].sheetnames)}."
        first = (filled or books[0].sheetnames)[0]
        raise Doubt(message, f"you mean the sheet {first!r}", sheet=first)
    return sheets[filled[0]] if filled else []


def _sheet(values: Any, formulas: Any) -> list[Row]:
    rows, count = [], 0
    values.reset_dimensions()  # some writers declare them wrongly
    formulas.reset_dimensions()
    for line, (row, written) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        count += len(row) + 1
        if count > MAX_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
        cells = [_cell(_shown(stored, formula)) for stored, formula in zip(row, written, strict=True)]
        if any(cell != "" for cell in cells):
            rows.append((line, cells))
    return rows


def _shown(stored: Any, formula: Any) -> Any:
    """A formula without a stored result shows as its text, so that it is not taken for a failure."""
    gave_empty_text = stored.data_type == "str"
    return formula if stored.value is None and not gave_empty_text else stored.value


def _cell(value: Any) -> Cell:
    return float(value) if type(value) in (int, float) else "" if value is None else str(value).strip()
