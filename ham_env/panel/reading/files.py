"""From a file or a DataFrame to a `Table`. A file's kind is told by its first bytes, not by its name."""

from __future__ import annotations

import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ham_env.checks import require, shown
from ham_env.data.text import named, read_bytes
from ham_env.panel.reading import archives, arrow, excel, frames, r
from ham_env.panel.reading.columns import ColumnsNotFound, Unreadable, Wanted
from ham_env.panel.reading.delimited import read_text
from ham_env.panel.reading.statistical import read_spss_or_sas, read_stata
from ham_env.panel.reading.table import MAX_BYTES, Table, option, plain

_MAX_LAYERS = 3  # a compressed file in a compressed archive

# A pattern for the first bytes, what the file is, and its reader.
_FORMATS: tuple[tuple[bytes, str, Callable[[Path, Wanted, str, str | None], Table]], ...] = (
    (rb"PAR1", "a Parquet file", arrow.read_parquet),
    (rb"ARROW1", "a Feather file", arrow.read_ipc),
    (rb"FEA1", "a Feather file of version 1", arrow.read_feather_v1),
    (rb"\xff{4}", "an Arrow stream", arrow.read_ipc),
    # Before Stata 13, a file starts with its version, its byte order and a 1.
    (rb"<stata_dta>|.[\x01\x02]\x01|f\0\x01", "a Stata file", read_stata),
    (rb"\$FL[23]", "an SPSS file", partial(read_spss_or_sas, "sav")),
    (rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", partial(read_spss_or_sas, "por")),
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS file", partial(read_spss_or_sas, "sas7bdat")),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", partial(read_spss_or_sas, "xport")),
)
_XLS = (
    rb"\xd0\xcf\x11\xe0|\x09[\0\x02\x04\x08][\x04\x06\x08\x10]\0"  # before Excel 5, a sheet has no container
)
_UNSUPPORTED = {
    rb"7z\xbc\xaf|Rar!\x1a": "is a 7-Zip or RAR archive. Unpack it first",
    rb"\x1f\x9d": "was packed by Unix's compress (.Z). Unpack it first",
    rb"\*\*COMPRESSED\*\*": "was written by SAS's PROC CPORT, which only SAS reads. Save it as .sas7bdat",
    rb"SAS {5}6\.": "is a data set of SAS 6. Save it as .sas7bdat or .xpt",
    rb"\0{12}\xc2\xea\x81\x63": "is a SAS catalogue of formats. The data are in a .sas7bdat file",
    rb"\x02\0\0\0\0\0\0\0.{252}SPSS": "is an SPSS/PC+ file. Save it as .sav",
    rb"\x5b\xc6\xd3[\xf2\xf3]": "is an SPSS file in EBCDIC. Save it again in a current SPSS",
    rb".{8}ENCRYPTEDSAV": "is an encrypted SPSS file. Save it without a password",
    rb"RD[XAB]1\r?\n": "is a workspace from before R 1.4. Load it in R, and save it again",
    rb"PARE.{0,60}[\0-\x08]": "is an encrypted Parquet file. Save it without encryption",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "is an OpenDocument file. Save it as .xlsx or CSV",
    rb"(\xef\xbb\xbf)?<\?xml.*(office:spreadsheet|Excel\.Sheet)": "is Excel 2003 XML. Save it as .xlsx",
    rb"\0\0[\x02\x1a]\0[\0-\x06][\x04\x10]": "is a Lotus 1-2-3 worksheet. Save it as .xlsx or CSV",
    rb"\x89HDF\r\n": "is an HDF5 file. Save the table as Parquet or CSV",
    rb"SQLite format 3\0": "is an SQLite database. Save the table as Parquet or CSV",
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
            raise Unreadable(f"{name} {advice}")
    if starts(rb"PK\x03\x04") and _is_workbook(path, name):
        with frames.reading(name, "an Excel workbook (.xlsx) or a zip archive"):
            return excel.read_xlsx(path, wanted, name, sheet)
    if starts(_XLS):
        with frames.reading(
            name, "an Excel workbook (.xls)", ". Save it as .xlsx or CSV, without a password"
        ):
            return excel.read_xls(path, wanted, name, sheet)
    if starts(r.SIGNATURE):
        readers = r.r_tables(path, wanted, name, encoding)
        chosen = {key: read for key, read in readers.items() if sheet is None or _is_called(key, sheet)}
        if sheet is not None and readers and not chosen:
            raise _no_table(name, sheet, readers)
        return _choose(chosen, name)
    if archives.is_packed(head):
        if layers == _MAX_LAYERS:
            raise Unreadable(f"{name} is packed over {_MAX_LAYERS} times. Unpack it first")
        return _read_packed(path, head, wanted, name, sheet, encoding, layers + 1)
    if sheet is not None:
        raise ColumnsNotFound(
            f"{option('sheet')} is for Excel workbooks, R files and archives, and {name} is not one"
        )
    for pattern, what, reader in _FORMATS:
        if starts(pattern):
            with frames.reading(name, what):
                return reader(path, wanted, name, encoding)
    return read_text(path, wanted, name, encoding)


def _is_workbook(path: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.namelist()
    except zipfile.BadZipFile:
        return True  # and its reader says what is wrong
    if "xl/workbook.bin" in parts:
        raise Unreadable(f"{name} is a binary Excel workbook (.xlsb). Save it as .xlsx or CSV")
    return "[Content_Types].xml" in parts


def _read_packed(
    path: Path, head: bytes, wanted: Wanted, name: str, sheet: str | None, encoding: str | None, layers: int
) -> Table:
    with frames.reading(name, "a compressed file"):
        members = archives.members(path, head)

    def read(member: str, inner_sheet: str | None) -> Table:
        inner = f"{name}, file {shown(member)}" if member else name
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            target = Path(folder, "unpacked")  # never the member's own name, which could point anywhere
            try:
                with frames.reading(inner, "a compressed file"):
                    archives.unpack(path, head, member, target, inner)
            except ValueError as error:
                raise Unreadable(str(error)) from error
            return _read_file(target, wanted, inner, inner_sheet, encoding, layers)

    def choose(candidates: list[str], inner_sheet: str | None = None) -> Table:
        return _choose({member: partial(read, member, inner_sheet) for member in candidates}, name)

    if sheet is not None:
        if called := [member for member in members if _is_called(member, sheet)]:
            return choose(called)
        try:
            return choose(members, sheet)  # it may name a sheet of a workbook in the archive
        except ColumnsNotFound:
            if len(members) == 1:
                raise
            raise _no_table(name, sheet, members) from None
    # A readme may quote the table's first lines, so it is tried only if no other file has the columns.
    likely = [member for member in members if archives.looks_like_data(member)]
    try:
        return choose(likely or members)
    except ColumnsNotFound as error:
        if not likely or likely == members:
            raise
        try:
            return choose([member for member in members if member not in likely])
        except (ColumnsNotFound, Unreadable):
            raise error from None


def _is_called(key: str, sheet: str) -> bool:
    return plain(sheet) in (plain(key), plain(Path(key).name), plain(Path(key).stem))


def _no_table(name: str, sheet: str, tables: Iterable[str]) -> ColumnsNotFound:
    return ColumnsNotFound(
        f"{name} has no table {shown(sheet)}. Its tables are: {', '.join(map(shown, tables))}"
    )


def _choose(readers: Mapping[str, Callable[[], Table]], name: str) -> Table:
    """Of the tables in one file, the one that has the columns."""
    tables: dict[str, Table] = {}
    lacking: list[Exception] = []
    unopened: list[Exception] = []
    for key, read in readers.items():
        try:
            tables[key] = read()
        except ColumnsNotFound as error:
            lacking.append(error)
        except (Unreadable, ImportError) as error:
            unopened.append(error)
        if len(tables) > 1:
            both = " and ".join(map(shown, tables))
            raise ValueError(f"{name} has the columns in both {both}. Choose with {option('sheet')}")
    if not tables:
        raise next(iter(unopened + lacking), ColumnsNotFound(f"{name} holds no table"))
    key, table = tables.popitem()
    # One of these might have been the panel that the user meant.
    notes = (f"{shown(key)} was read, and another file was skipped: {error}." for error in unopened[:3])
    return replace(table, notes=(*table.notes, *notes))
