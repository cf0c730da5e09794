"""Excel workbooks: the sheet and the header are found by the wanted column names."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ham_env.checks import require, shown
from ham_env.panel.reading.columns import ColumnsNotFound, Wanted
from ham_env.panel.reading.table import HEADER_ROWS, MAX_ROWS, Table, check_bytes, check_rows, option, plain

Row = Sequence[object]

_MAX_COLUMNS = 16_384  # Excel's own limit


def read_xlsx(path: Path, wanted: Wanted, name: str, sheet: str | None) -> Table:
    openpyxl = require("openpyxl", "pandas")

    def rows(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs record a wrong size
        yield from page.iter_rows(values_only=True)

    with path.open("rb") as stream:
        _check_size(zipfile.ZipFile(stream), name)
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            return _read({page.title: rows(page) for page in book.worksheets}, wanted, name, sheet)


def _check_size(book: zipfile.ZipFile, name: str) -> None:
    """Counting tags takes a moment and no memory, where parsing them takes minutes and gigabytes."""
    check_bytes(name, sum(part.file_size for part in book.infolist()))
    for part in book.infolist():
        if part.file_size > MAX_ROWS:
            with book.open(part) as stream:
                rows = 0
                while block := stream.read(2**22):
                    found = sum(map(block.count, (b"<row", b":row ", b"<si>", b"<si/")))  # si: a shared text
                    rows, cells = rows + found, sum(map(block.count, (b"<c ", b"<c>", b"<c/")))
                    check_rows(name, rows)
                    if "worksheets/" in part.filename and cells > (found + 2) * _MAX_COLUMNS:
                        raise ValueError(f"{name} has over {_MAX_COLUMNS:,} columns, which is the limit")


def read_xls(path: Path, wanted: Wanted, name: str, sheet: str | None) -> Table:
    xlrd = require("xlrd", "surveys")
    book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True)  # it logs to stdout

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # stored as a small number
            return xlrd.error_text_from_code[cell.value]
        return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value

    pages = {page.name: ([value(cell) for cell in row] for row in page.get_rows()) for page in book.sheets()}
    return _read(pages, wanted, name, sheet)


def _read(pages: Mapping[str, Iterator[Row]], wanted: Wanted, name: str, sheet: str | None) -> Table:
    pd = require("pandas", "pandas")
    title, top, above = _find_sheet(pages, wanted, name, sheet)
    where = f"{name}, sheet {shown(title)}"
    found = wanted.find(top[above - 1], where)
    rows: list[Row] = []
    index = []
    for number, row in enumerate(chain(top[above:], pages[title])):
        check_rows(name, max(number, len(rows) * found.periods))
        if row:  # a sheet may skip any number of rows
            rows.append([row[i] if i < len(row) else None for i in found.positions.values()])
            index.append(number)
    frame = pd.DataFrame(rows, index=index, columns=list(found.positions), dtype=object)
    return Table(frame, found.names, where, lambda row: f"row {above + row + 1}")


def _find_sheet(
    pages: Mapping[str, Iterator[Row]], wanted: Wanted, name: str, sheet: str | None
) -> tuple[str, list[Row], int]:
    """The sheet that has the columns, the rows read from it so far, and the header's row number."""
    found = []
    for title, rows in pages.items():
        if sheet is None or plain(title) == plain(sheet):
            top = list(islice(rows, HEADER_ROWS)) or [()]
            scores = [wanted.score(row) for row in top]
            full = [i for i, score in enumerate(scores) if wanted.complete(score)]
            row = full[0] if full else scores.index(max(scores))
            found.append((scores[row], title, top, row + 1))
    if not found:
        raise ColumnsNotFound(
            f"{name} has no sheet {shown(sheet)}. Its sheets are: {', '.join(map(shown, pages))}"
        )
    complete = [shown(title) for score, title, *_ in found if wanted.complete(score)]
    if len(complete) > 1:
        raise ValueError(
            f"{name} has the columns on sheets {', '.join(complete)}. Choose with {option('sheet')}"
        )
    return max(found, key=lambda entry: entry[0])[1:]
