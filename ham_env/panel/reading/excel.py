"""Excel workbooks: the sheet and the header are found by the wanted column names."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any

import pandas as pd

from ham_env.checks import require, shown
from ham_env.panel.reading.columns import Source
from ham_env.panel.reading.table import BLOCK_BYTES, HEADER_ROWS, Table, check_bytes, check_rows, choose

_MAX_COLUMNS = 16_384  # Excel's own limit


def read_xlsx(source: Source, archive: zipfile.ZipFile) -> Table:
    """`archive` is the same file, opened as the zip archive that it is."""
    _check_size(archive, source.name)
    load = require("openpyxl", "pandas").load_workbook
    with source.path.open("rb") as stream, closing(load(stream, read_only=True, data_only=True)) as book:
        readers = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
            readers[sheet.title] = partial(_read_sheet, source, sheet.title, sheet.values)
        return choose(readers, source.name, source.sheet)


def _check_size(archive: zipfile.ZipFile, name: str) -> None:
    """Count the tags of rows and cells. That takes no memory, where parsing them could take gigabytes."""
    check_bytes(name, sum(part.file_size for part in archive.infolist()))
    for part in archive.namelist():
        with archive.open(part) as stream:
            rows = 0
            while block := stream.read(BLOCK_BYTES):
                new_rows = sum(map(block.count, (b"<row", b":row ", b"<si>", b"<si/")))  # si is a shared text
                rows += new_rows
                check_rows(name, rows)
                cells = sum(map(block.count, (b"<c ", b"<c>", b"<c/")))
                if "worksheets/" in part and cells > (new_rows + 2) * _MAX_COLUMNS:
                    raise ValueError(f"{name} has over 16,384 columns, which is the limit")


def read_xls(source: Source) -> Table:
    xlrd = require("xlrd", "surveys")
    book = xlrd.open_workbook(source.path, logfile=io.StringIO(), ragged_rows=True)  # it logs to stdout

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # stored as a small number
            return xlrd.error_text_from_code[cell.value]
        return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value

    readers = {
        sheet.name: partial(_read_sheet, source, sheet.name, (list(map(value, row)) for row in sheet))
        for sheet in book.sheets()
    }
    return choose(readers, source.name, source.sheet)


def _read_sheet(source: Source, title: str, rows: Iterator[Sequence[object]]) -> Table:
    name = f"{source.name}, sheet {shown(title)}"
    top = list(islice(rows, HEADER_ROWS)) or [()]
    header = max(top, key=source.wanted.score)
    found = source.wanted.find(header, name)
    above = top.index(header) + 1
    cells: dict[int, list[object]] = {}  # by Excel's number of the row
    for number, row in enumerate(chain(top[above:], rows), above + 1):
        check_rows(name, max(number, len(cells) * found.periods))
        if row:  # a sheet may skip any number of rows
            cells[number] = [row[i] if i < len(row) else None for i in found.positions.values()]
    frame = pd.DataFrame(cells.values(), list(cells), list(found.positions), dtype=object)
    return Table(frame, found.names, name, "row {}".format)
