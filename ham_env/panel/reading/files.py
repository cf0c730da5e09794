"""From a file or a DataFrame to a `Table`. A file's kind is told by its first bytes, not by its name."""

from __future__ import annotations

import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from ham_env.checks import require, shown
from ham_env.data.text import decode, named, read_bytes
from ham_env.panel.reading.delimited import read_delimited
from ham_env.panel.reading.table import (
    HEADER_ROWS,
    MAX_BYTES,
    Table,
    Wanted,
    check_rows,
    find_columns,
    header_score,
    option,
    plain,
)

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "is an old (.xls) or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"$FL2": "is an SPSS file. Save it as CSV, Stata or .xlsx",
}


def read_table(source: Any, wanted: Wanted, sheet: str | None, encoding: str | None) -> Table:
    pd = require("pandas", "pandas")
    require("pyarrow", "pandas")
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, wanted, "the DataFrame", first_row=0)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"the panel must be a path or a pandas DataFrame, got {shown(source)}")

    path, name = Path(source).expanduser(), named(source)
    head = read_bytes(source, MAX_BYTES, count=16)
    for start, advice in _UNSUPPORTED.items():
        if head.startswith(start):
            raise ValueError(f"{name} {advice}")
    if head.startswith(b"PK\x03\x04"):
        return _read_excel(path, wanted, name, sheet)
    if sheet is not None:
        raise ValueError(f"{option('sheet')} is for Excel workbooks, and {name} is not one")
    if head.startswith(b"PAR1"):
        return _read_parquet(path, wanted, name)
    # Before Stata 13, a file starts with its version, its byte order and a 1.
    if head.startswith(b"<stata_dta>") or head[1:3] in (b"\x01\x01", b"\x02\x01"):
        return _read_stata(path, wanted, name)
    return read_delimited(decode(read_bytes(source, MAX_BYTES), name, encoding).encode(), wanted, name)


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """The libraries meet a damaged file with a dozen kinds of exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and labels, which are not read
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and name in str(error):
            raise
        raise ValueError(f"cannot read {name} as {kind}: {shown(str(error))}") from error


def _from_frame(frame: Any, wanted: Wanted, name: str, first_row: int) -> Table:
    pd = require("pandas", "pandas")
    check_rows(name, len(frame))
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    width = frame.shape[1]
    columns = {
        role: frame.iloc[:, i].array if i < width else frame.index.get_level_values(levels[i - width]).array
        for role, i in find_columns([*frame.columns, *levels], wanted, name).items()
    }
    return Table(pd.DataFrame(columns, copy=False), wanted, name, lambda row: f"row {row + first_row}")


def _read_parquet(path: Path, wanted: Wanted, name: str) -> Table:
    pd, parquet = require("pandas", "pandas"), require("pyarrow.parquet", "pandas")
    with _reading(name, "a Parquet file"):
        check_rows(name, parquet.read_metadata(path).num_rows)
        header = parquet.read_schema(path).names
        columns = [header[i] for i in find_columns(header, wanted, name).values()]
        return _from_frame(pd.read_parquet(path, columns=columns), wanted, name, first_row=1)


def _read_stata(path: Path, wanted: Wanted, name: str) -> Table:
    pd = require("pandas", "pandas")
    with _reading(name, "a Stata file"):
        with pd.read_stata(path, iterator=True) as reader:
            header, labelled = list(reader.variable_labels()), bool(reader.value_labels())
        columns = [header[i] for i in find_columns(header, wanted, name).values()]
        parts, rows = [], 0
        with pd.read_stata(path, columns=columns, convert_categoricals=False, chunksize=50_000) as reader:
            for part in reader:
                rows += len(part)
                check_rows(name, rows)
                parts.append(part)
        if not parts:
            raise ValueError(f"{name} has no rows")
        frame = pd.concat(parts, ignore_index=True)
        if labelled:
            for column in columns[1:]:
                frame[column] = _decoded(path, frame[column])
        return _from_frame(frame, wanted, name, first_row=1)


def _decoded(path: Path, codes: Any) -> Any:
    """Stata's `encode` stores "2001" and "2004" as 1 and 2, and only the labels hold the real values."""
    pd = require("pandas", "pandas")
    try:
        column = pd.read_stata(path, columns=[codes.name])[codes.name]
    except ValueError:  # repeated labels, which `encode` never makes
        return codes
    labels = column.cat.categories if column.dtype == "category" else []
    if len(labels) and all(isinstance(label, str) and label[:1].isdigit() for label in labels):
        return column
    return codes


def _read_excel(path: Path, wanted: Wanted, name: str, sheet: str | None) -> Table:
    pd, openpyxl = require("pandas", "pandas"), require("openpyxl", "pandas")
    with _reading(name, "an Excel workbook (.xlsx)"), path.open("rb") as stream:
        if sum(part.file_size for part in zipfile.ZipFile(stream).infolist()) > MAX_BYTES:
            raise ValueError(f"{name} unpacks to over {MAX_BYTES:,} bytes, which is the limit")
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            page, header, above = _find_sheet(book, wanted, name, sheet)
            where = f"{name}, sheet {shown(page.title)}"
            positions = find_columns(header, wanted, where)
            cells = page.iter_rows(min_row=above + 1, max_col=len(header), values_only=True)
            rows = [[row[i] for i in positions.values()] for row in cells]
    frame = pd.DataFrame(rows, columns=list(positions), dtype=object)
    return Table(frame, wanted, where, lambda row: f"row {above + row + 1}")


def _find_sheet(book: Any, wanted: Wanted, name: str, sheet: str | None) -> tuple[Any, Any, int]:
    """The sheet that has the columns, its header, and the header's row number."""
    found = []
    for page in book.worksheets:
        if sheet is None or plain(page.title) == plain(sheet):
            page.reset_dimensions()  # some programs record a wrong size
            top = list(islice(page.iter_rows(values_only=True), HEADER_ROWS)) or [()]
            scores = [header_score(row, wanted) for row in top]
            full = [i for i, score in enumerate(scores) if score[0] == len(wanted)]
            row = full[0] if full else scores.index(max(scores))
            found.append((scores[row], page, top[row], row + 1))
    if not found:
        titles = ", ".join(map(shown, book.sheetnames))
        raise ValueError(f"{name} has no sheet {shown(sheet)}. Its sheets are: {titles}")
    complete = [shown(page.title) for score, page, *_ in found if score[0] == len(wanted)]
    if len(complete) > 1:
        raise ValueError(
            f"{name} has the columns on sheets {', '.join(complete)}. Choose with {option('sheet')}"
        )
    return max(found, key=lambda entry: entry[0])[1:]
