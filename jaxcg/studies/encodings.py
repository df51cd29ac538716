"""Users' text files, in any common encoding."""

import re
import warnings
from pathlib import Path

import chardet

MAX_BYTES = 20_000_000

# A table has too few words to tell one code page from another, so only the commonest is among these.
_USUAL = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_WITHOUT_CONTROLS = bytes.maketrans(b"\x1a\x1b", b"  ")  # DOS's end of file and a log's colours would pass for binary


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
    name = encoding or _detected(data)
    try:
        text = data.decode(name) if name else None
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}") from None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise ValueError(f"Cannot read {path} as text. If it is in a Windows code page, {remedy}.")
    if name == "Windows-1252" and not encoding:
        warnings.warn(f"{path} is not UTF-8; read as Windows-1252. If names look wrong, {remedy}.", stacklevel=1)
    return re.sub("\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _detected(data: bytes) -> str | None:
    return chardet.detect(data.translate(_WITHOUT_CONTROLS), max_bytes=MAX_BYTES, include_encodings=_USUAL)["encoding"]
