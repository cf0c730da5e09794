"""From a file or a DataFrame to a `Table`. A file's kind is told by its first bytes, not by its name."""

from __future__ import annotations

import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ham_env.checks import require, shown
from ham_env.data.text import decode, named, read_bytes
from ham_env.panel.reading import archives, excel, frames
from ham_env.panel.reading.columns import NotThere, Wanted
from ham_env.panel.reading.delimited import read_delimited
from ham_env.panel.reading.table import MAX_BYTES, Table, option, plain

_MAX_LAYERS = 3  # a compressed file in a compressed archive

# A pattern for the first bytes, what the file is, and its reader.
_FORMATS: tuple[tuple[bytes, str, Callable[[Path, Wanted, str, str | None], Table]], ...] = (
    (rb"PAR1", "a Parquet file", frames.read_parquet),
    (rb"ARROW1", "a Feather file", frames.read_feather),
    # Before Stata 13, a file starts with its version, its byte order and a 1.
    (rb"<stata_dta>|.[\x01\x02]\x01", "a Stata file", frames.read_stata),
    (rb"\$FL[23]", "an SPSS file", partial(frames.read_stat, "sav")),
    (rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", partial(frames.read_stat, "por")),
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS file", partial(frames.read_stat, "sas7bdat")),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", partial(frames.read_stat, "xport")),
)
_R = rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n"
_UNSUPPORTED = {
    rb"7z\xbc\xaf|Rar!\x1a": "is a 7-Zip or RAR archive. Unpack it first",
    rb"\*\*COMPRESSED\*\*": "was written by SAS's PROC CPORT, which only SAS reads. Save it as .sas7bdat",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "is an OpenDocument file. Save it as .xlsx or CSV",
}


def read_table(source: Any, wanted: Wanted, sheet: str | None, encoding: str | None) -> Table:
    pd = require("pandas", "pandas")
    require("pyarrow", "pandas")
    if isinstance(source, pd.DataFrame):
        return frames.from_frame(source, wanted, "the DataFrame", first_row=0)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"the panel must be a path or a pandas DataFrame, got {shown(source)}")
    return _read_file(Path(source).expanduser(), wanted, named(source), sheet, encoding)


def _read_file(
    path: Path, wanted: Wanted, name: str, sheet: str | None, encoding: str | None, layers: int = 0
) -> Table:
    head = read_bytes(path, MAX_BYTES, count=512)

    def starts(pattern: bytes) -> bool:
        return bool(re.match(pattern, head, re.DOTALL))

    for pattern, advice in _UNSUPPORTED.items():
        if starts(pattern):
            raise ValueError(f"{name} {advice}")
    if starts(rb"PK\x03\x04") and _is_workbook(path):
        with frames.reading(name, "an Excel workbook (.xlsx) or a zip archive"):
            return excel.read_xlsx(path, wanted, name, sheet)
    if starts(rb"\xd0\xcf\x11\xe0"):
        with frames.reading(
            name, "an Excel workbook (.xls)", ". Save it as .xlsx or CSV, without a password"
        ):
            return excel.read_xls(path, wanted, name, sheet)
    if starts(_R):
        with frames.reading(name, "an R file"):
            tables = frames.read_r(path, name, encoding)
        readers = {key: partial(frames.from_r, table, wanted, name) for key, table in tables.items()}
        return _choose(readers, name, sheet)
    if archives.is_packed(head):
        if layers == _MAX_LAYERS:
            raise ValueError(f"{name} is packed over {_MAX_LAYERS} times. Unpack it first")
        return _read_packed(path, head, wanted, name, sheet, encoding, layers + 1)
    if sheet is not None:
        raise ValueError(
            f"{option('sheet')} is for Excel workbooks, R files and archives, and {name} is not one"
        )
    for pattern, what, reader in _FORMATS:
        if starts(pattern):
            with frames.reading(name, what):
                return reader(path, wanted, name, encoding)
    return read_delimited(decode(read_bytes(path, MAX_BYTES), name, encoding).encode(), wanted, name)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except zipfile.BadZipFile:
        return True  # and its reader says what is wrong


def _read_packed(
    path: Path, head: bytes, wanted: Wanted, name: str, sheet: str | None, encoding: str | None, layers: int
) -> Table:
    with frames.reading(name, "a compressed file"):
        members = archives.members(path, head)

    def read(member: str, inner_sheet: str | None) -> Table:
        inner = f"{name}, file {shown(member)}" if member else name
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, "unpacked")  # never the member's own name, which could point anywhere
            with frames.reading(name, "a compressed file"):
                archives.unpack(path, head, member, target, name)
            return _read_file(target, wanted, inner, inner_sheet, encoding, layers)

    if len(members) == 1 and not (sheet and _is_called(members[0], sheet)):
        return read(members[0], sheet)
    return _choose({member: partial(read, member, None) for member in members}, name, sheet)


def _is_called(key: str, sheet: str) -> bool:
    return plain(sheet) in (plain(key), plain(Path(key).name), plain(Path(key).stem))


def _choose(readers: Mapping[str, Callable[[], Table]], name: str, sheet: str | None) -> Table:
    """Of the tables in one file, the one that has the columns."""
    tables, errors = {}, []
    for key, read in readers.items():
        if sheet is None or _is_called(key, sheet):
            try:
                tables[key] = read()
            except NotThere as error:
                errors.append(error)
        if len(tables) > 1:
            both = " and ".join(map(shown, tables))
            raise ValueError(f"{name} has the columns in both {both}. Choose with {option('sheet')}")
    if tables:
        return tables.popitem()[1]
    if errors:
        raise errors[0]
    if not readers:
        raise NotThere(f"{name} holds no table")
    raise ValueError(f"{name} has no table {shown(sheet)}. Its tables are: {', '.join(map(shown, readers))}")
