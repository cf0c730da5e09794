"""From a file or a DataFrame to a `Table`. A file's format is told by its first bytes, not by its name."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import ipc

from ham_env.checks import shown
from ham_env.data.text import named, read_bytes
from ham_env.panel.reading import excel, frames, statistical
from ham_env.panel.reading.columns import Source, Wanted
from ham_env.panel.reading.delimited import read_text
from ham_env.panel.reading.table import (
    BLOCK_BYTES,
    MAX_BYTES,
    ColumnsNotFound,
    Table,
    Unreadable,
    check_bytes,
    choose,
    plain,
    reading,
)

_MAX_LAYERS = 3  # a compressed file in a compressed archive
# An archive's documents, programs and hidden files. A readme may well quote the table's first lines.
_NOT_DATA = (
    r"(?i)^\.|read_?me|codebook|licen[cs]e|changelog"
    r"|\.(pdf|docx?|odt|rtf|pptx?|html?|xml|md|log|png|jpe?g|gif|svg|do|sas|sas7bcat|sps|r|py)$"
)


def read_table(source: Any, wanted: Wanted, sheet: str | None, encoding: str | None) -> Table:
    """The wanted columns of a DataFrame, or of the file at a path."""
    if isinstance(source, pd.DataFrame):
        return frames.from_frame(source, wanted, "the DataFrame", first_row=0)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"the panel must be a path or a pandas DataFrame, got {shown(source)}")
    return _read_file(Source(Path(source).expanduser(), named(source), wanted, sheet, encoding))


def _read_file(source: Source) -> Table:
    head = read_bytes(source.path, MAX_BYTES, count=512)
    for pattern, advice in _UNSUPPORTED.items():
        if re.match(pattern, head, re.DOTALL):
            raise Unreadable(f"{source.name} {advice}")
    for pattern, file_format, reader in _CONTAINERS if source.sheet else _CONTAINERS + _SINGLE_TABLES:
        if re.match(pattern, head, re.DOTALL):
            with reading(source.name, file_format):
                return reader(source)
    if source.sheet:
        raise ColumnsNotFound(
            f"sheet (--sheet) is for Excel workbooks, R files and archives, and {source.name} is not one"
        )
    return read_text(source)


def _read_zip(source: Source) -> Table:
    with zipfile.ZipFile(source.path) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise Unreadable(f"{source.name} is a binary Excel workbook (.xlsb). Save it as .xlsx or CSV")
        if "[Content_Types].xml" in names:
            return excel.read_xlsx(source, archive)
        return _read_members(source, archive.open, [name for name in names if not name.endswith("/")])


def _read_tar(source: Source) -> Table:
    with tarfile.open(source.path) as archive:
        return _read_members(source, archive.extractfile, [entry.name for entry in archive if entry.isfile()])


def _read_members(source: Source, open_member: Callable[[str], Any], members: list[str]) -> Table:
    """Read the archive's member that has the columns. `sheet` may name a member, or a sheet inside one."""
    candidates = [name for name in members if not re.search(_NOT_DATA, Path(name).name)] or members
    if called := [
        name
        for name in members
        if plain(source.sheet) in map(plain, (name, Path(name).name, Path(name).stem))
    ]:
        candidates = called
        source = replace(source, sheet=None)

    def read(member: str) -> Table:
        inner = replace(source, name=f"{source.name}, file {shown(member)}")
        return _read_packed(lambda _: open_member(member), inner)

    return choose({member: partial(read, member) for member in sorted(candidates)}, source.name)


def _read_packed(open_stream: Callable[[Path], Any], source: Source) -> Table:
    """Unpack a stream into a temporary file, as far as the limit on bytes, and read that."""
    if source.layers == _MAX_LAYERS:
        raise Unreadable(f"{source.name} is packed too many times. Unpack it first")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        target = Path(folder, "unpacked")  # never the member's own name, which could point anywhere
        with (
            reading(source.name, "a compressed file"),
            open_stream(source.path) as stream,
            target.open("wb") as copy,
        ):
            while block := stream.read(BLOCK_BYTES):
                check_bytes(source.name, copy.tell() + len(block))
                copy.write(block)
        return _read_file(replace(source, path=target, layers=source.layers + 1))


# Each format has a pattern for its first bytes, its name and its reader. These may hold several tables.
_CONTAINERS: tuple[tuple[bytes, str, Callable[[Source], Table]], ...] = (
    (rb"PK(\x03\x04|\x05\x06)", "an Excel workbook or a zip archive", _read_zip),
    # Before Excel 5, a sheet has no container.
    (
        rb"\xd0\xcf\x11\xe0|\x09[\0\x02\x04\x08][\x04\x06\x08\x10]\0",
        "an Excel workbook (.xls)",
        excel.read_xls,
    ),
    (rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n", "an R file", statistical.read_r),
    (rb".{148}[ 0-7]{6}[ 0-7\0][ \0]..{100}(ustar|\0{5})", "a tar archive", _read_tar),
    (rb"\x1f\x8b", "a gzip file", partial(_read_packed, gzip.open)),
    (rb"BZh\d1AY", "a bzip2 file", partial(_read_packed, bz2.open)),
    (rb"\xfd7zXZ|\x5d\0\0(...\xff{7}|.{7}\0{3})", "an xz or LZMA file", partial(_read_packed, lzma.open)),
    (rb"\x04\x22\x4d\x18", "an LZ4 file", partial(_read_packed, partial(pa.input_stream, compression="lz4"))),
    (
        rb"\x28\xb5\x2f\xfd",
        "a Zstandard file",
        partial(_read_packed, partial(pa.input_stream, compression="zstd")),
    ),
)
_SINGLE_TABLES: tuple[tuple[bytes, str, Callable[[Source], Table]], ...] = (
    (rb"PAR1", "a Parquet file", frames.read_parquet),
    (rb"ARROW1", "a Feather file", partial(frames.read_ipc, ipc.open_file)),
    (rb"FEA1", "a Feather file of version 1", frames.read_feather_v1),
    (rb"\xff{4}", "an Arrow stream", partial(frames.read_ipc, ipc.open_stream)),
    # Before Stata 13, a file starts with its version, its byte order and a 1.
    (rb"<stata_dta>|.[\x01\x02]\x01|f\0\x01", "a Stata file", statistical.read_stata),
    (rb"\$FL[23]", "an SPSS file", partial(statistical.read_spss_or_sas, "sav")),
    (rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", partial(statistical.read_spss_or_sas, "por")),
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS file", partial(statistical.read_spss_or_sas, "sas7bdat")),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", partial(statistical.read_spss_or_sas, "xport")),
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
