"""Users' text files, in any common encoding."""

import codecs
import re
import warnings
from pathlib import Path

MAX_BYTES = 20_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    return decoded(path, read_bytes(path), None, "save it as UTF-8")


def read_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB")
    return data


def decoded(path: Path, data: bytes, encoding: str | None, remedy: str) -> str:
    """`remedy` is what the user can do about another encoding."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    for candidate in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            text = data.decode(str(candidate))
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}") from None
        except UnicodeError:
            continue
        if "\0" in text:
            break
        if candidate == "cp1252" and encoding is None:
            warnings.warn(f"{path} is not UTF-8; read as Windows-1252. If names look wrong, {remedy}.", stacklevel=1)
        return re.sub("\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    raise ValueError(f"Cannot read {path} as text. If it is in a Windows code page, {remedy}.")
