"""Users' text files, as Windows editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ham_env.checks import shown

MAX_TOML_BYTES = 10 * 2**20

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOML_HINTS = (
    (r"[“”„‘’]", 'Use straight quotes (").'),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*-?\.\d", "Write a digit before the decimal point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r'"[^"]*\\', "Put a Windows path in single quotes."),
)


def named(path: str | os.PathLike[str]) -> str:
    """A path for a message: whole, with control characters escaped."""
    return repr(os.fspath(path))


def read_bytes(path: str | os.PathLike[str], limit: int, count: int | None = None) -> bytes:
    """The file's first `count` bytes, or all of them. A file of over `limit` bytes is refused unread."""
    file = Path(path).expanduser()
    try:
        if file.exists() and not file.is_file():
            raise ValueError(f"{named(path)} is a folder or a device, not a file")
        if (size := file.stat().st_size) > limit:
            raise ValueError(f"{named(path)} has {size:,} bytes, and the limit is {limit:,}")
        with file.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise ValueError(f"cannot read {named(path)}: {error.strerror}") from error


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text with "\\n" for every line end. `name` is the file's, for messages.

    Unless `encoding` is given: what a byte-order mark says, else UTF-16, UTF-8 or Windows-1252.
    """
    encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data)
    except LookupError:
        raise ValueError(f"unknown encoding {shown(encoding)}; try 'utf-8' or 'cp1250'") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        expected = encoding or "UTF-8 or Windows-1252"
        raise ValueError(f"{name}, line {line}: this is not {expected} text. Save it as UTF-8") from None
    # Joined files carry a mark in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{name} is not a text file, or is damaged: line {line} holds a zero byte")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _decode_unmarked(data: bytes) -> str:
    """Text without a byte-order mark: UTF-8, Windows-1252 or a mixture of the two."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        if data.decode(errors="ignore").isascii():
            return data.decode("cp1252")
    # A file joined from two can hold both: take UTF-8 wherever it is valid.
    text = data.decode(errors="surrogateescape")
    return text.translate(
        {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    )


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or the pattern of zero bytes shows, if either does."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's settings. Any fault is a `ValueError` that names the file and the line."""
    text = decode(read_bytes(path, MAX_TOML_BYTES), named(path))
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text pasted from a web page brings spaces that nobody can see to remove.
            return tomllib.loads(re.sub("[\u00a0\u202f]", " ", text).replace("\u200b", ""))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{named(path)}, {_toml_fault(text, str(error))}") from None
    except RecursionError:
        raise ValueError(f"{named(path)} is nested too deeply to read") from None


def _toml_fault(text: str, message: str) -> str:
    """tomllib's message, with the line that it is about and a remedy for the common mistakes."""
    lines = text.split("\n")
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip().count("\n") + 1
    line = lines[number - 1].strip()
    hint = next((f" {hint}" for pattern, hint in _TOML_HINTS if re.search(pattern, line[:500])), "")
    return f"line {number}: not valid TOML ({cause}): {shown(line)}.{hint}"
