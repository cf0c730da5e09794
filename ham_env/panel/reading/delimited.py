"""Text tables: the separator and the header are found by the wanted column names."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ham_env.checks import shown
from ham_env.data.text import decode, read_bytes
from ham_env.panel.reading.columns import Source, Wanted
from ham_env.panel.reading.table import (
    BLOCK_BYTES,
    HEADER_ROWS,
    MAX_BYTES,
    ColumnsNotFound,
    Table,
    check_rows,
)

_SEPARATORS = ",;\t|"
_CELL = re.compile(r'"[^"]*"|\S+')  # where spaces separate the cells
_RULE = re.compile(r"[-=+_| ]*")  # a line that is drawn under a header


def read_text(source: Source) -> Table:
    """Read a table whose cells are separated by commas, semicolons, tabs, bars or spaces."""
    try:
        _check_size(source.path, source.name)
        data = decode(read_bytes(source.path, MAX_BYTES), source.name, source.encoding).encode()
        return _read_delimited(data, source.wanted, source.name)
    except ValueError as error:
        if _names_the_columns(source.path, source.wanted):
            raise
        # An archive may go on to its next file: this is a readme in another encoding, say, or a PDF.
        raise ColumnsNotFound(str(error)) from None


def _check_size(path: Path, name: str) -> None:
    """Count the lines before the file is loaded."""
    lines = 0
    with path.open("rb") as stream:
        while block := stream.read(BLOCK_BYTES):
            ends = block.count(b"\n") or block.count(b"\r")
            if len(block) == BLOCK_BYTES and not ends:
                raise ValueError(f"{name} has a line of over {BLOCK_BYTES:,} bytes, which is the limit")
            lines += ends
            check_rows(name, lines - HEADER_ROWS)


def _names_the_columns(path: Path, wanted: Wanted) -> bool:
    """Whether a line near the top could be the header, whatever the file's encoding."""
    top = read_bytes(path, MAX_BYTES, count=2**20).replace(b"\0", b"").decode(errors="ignore")
    lines = top.replace("\ufeff", "").splitlines()[:HEADER_ROWS]
    patterns = (f"[{_SEPARATORS}]", r"\s+")
    return any(wanted.complete(wanted.score(re.split(each, line))) for line in lines for each in patterns)


def _read_delimited(data: bytes, wanted: Wanted, name: str) -> Table:
    """Find the header, and read the rows below it. `data` is UTF-8 with "\\n" line ends."""
    lines = [line.decode() for line in islice(io.BytesIO(data), HEADER_ROWS)]
    score, separator, header, above = _find_header(lines, wanted, name)
    if not wanted.complete(score):
        spaced_score, first = _find_spaced_header(lines, wanted)
        if spaced_score[0] > score[0] and (wanted.complete(spaced_score) or separator not in lines[first]):
            data = _with_tabs(data, first, wanted, name)
            separator = "\t"
            above = first + 1
            header = [cell.strip('"') for cell in data.split(b"\n", above)[first].decode().split("\t")]
    found = wanted.find(header, name)
    check_rows(name, (data.count(b"\n") - HEADER_ROWS) * found.periods)
    start = sum(map(len, islice(io.BytesIO(data), above)))  # of the rows, in bytes
    records = partial(_records, data, above, separator, name)

    def locate(row: int) -> str:
        return f"line {next(islice(records(), row, None))[0]}"

    def read(width: int, positions: dict[str, int]) -> pd.DataFrame:
        frame = _read_regular(data, start, separator, width, positions)
        return _read_ragged(records(), separator, width, positions, name) if frame is None else frame

    frame = None
    # R writes each row's name before its cells, and nothing above the names.
    top = [cells for _, cells in islice(records(), HEADER_ROWS) if cells]
    if {len(cells) for cells in top} == {len(header) + 1} and any(cells[-1].strip() for cells in top):
        frame = read(len(header) + 1, {"": 0} | {role: i + 1 for role, i in found.positions.items()})
        row_names = frame.pop("")
        if not row_names[row_names != ""].is_unique:
            frame = None  # the cell too many is something else, such as a decimal comma
    if frame is None:
        frame = read(len(header), found.positions)
    return Table(frame, found.names, name, locate, comma_separated=separator == ",")


def _find_header(lines: list[str], wanted: Wanted, name: str) -> tuple[tuple[int, int], str, list[str], int]:
    """The header's score, the separator, the header's cells, and the number of lines up to its last."""
    best = (0, 0)
    found = None
    for first in range(len(lines)):
        for separator in _SEPARATORS:
            # Each line gets a fresh start, so that a stray quote in a title cannot swallow the header.
            reader = csv.reader(lines[first:], delimiter=separator, skipinitialspace=True)
            try:
                cells = next(reader)
            except csv.Error:
                continue
            score = wanted.score(cells)
            if score > best:
                best = score
                found = separator, cells, first + reader.line_num
        if wanted.complete(best):
            break
    if found is None:
        raise ColumnsNotFound(f"{name} is empty: no header was found in its first {HEADER_ROWS} lines")
    return best, *found


def _read_regular(data: bytes, start: int, separator: str, width: int, positions: dict[str, int]) -> Any:
    """Read a file with one full row on every line, which Arrow does quickly. For any other, return None."""
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                include_columns=[str(i) for i in set(positions.values())],
                column_types={str(i): pa.large_string() for i in positions.values()},
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != data.count(b"\n", start) + (not data.endswith(b"\n")):
        return None  # a cell of several lines, or a quote that is never closed
    return pd.DataFrame({role: pd.arrays.ArrowStringArray(table[str(i)]) for role, i in positions.items()})


def _records(data: bytes, above: int, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row below the first `above` lines, with the number of the line that it starts on."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from map(bytes.decode, islice(io.BytesIO(data), above, None))
        ended = True

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    line = above + 1
    try:
        for cells in reader:
            if ended:  # the reader ran off the end in search of a closing quote
                raise csv.Error
            yield line, cells
            line = above + reader.line_num + 1
    except csv.Error:
        raise ValueError(f"{name}, line {line}: a quote is never closed, or a cell is far too long") from None


def _read_ragged(
    records: Iterator[tuple[int, list[str]]],
    separator: str,
    width: int,
    positions: dict[str, int],
    name: str,
) -> Any:
    """Read row by row. A short row, such as a footnote, is padded. A long one would shift the columns."""
    parts = []
    while batch := list(islice(records, 100_000)):
        rows = []
        for line, cells in batch:
            if any(cell.strip() for cell in cells[width:]):
                raise ValueError(
                    f"{name}, line {line}: {shown(separator.join(cells))} has {len(cells)} cells and the "
                    f"header has {width}. Put quotes around a value that holds {separator!r}"
                )
            rows.append([cells[i] if i < len(cells) else "" for i in positions.values()])
        parts.append(pd.DataFrame(rows, columns=list(positions), dtype="string[pyarrow]"))
    if not parts:
        raise ValueError(f"{name} has no rows below its header")
    return pd.concat(parts, ignore_index=True)


def _find_spaced_header(lines: Sequence[str], wanted: Wanted) -> tuple[tuple[int, int], int]:
    """The line that is most like a header whose cells are separated by spaces: its score and its index."""
    scores = [max(map(wanted.score, (_CELL.findall(line), re.split(r"\s\s+", line)))) for line in lines]
    for first, score in enumerate(scores):
        below = next((line for line in lines[first + 1 :] if not _RULE.fullmatch(line.strip())), "")
        # A title can hold the same words, but has no numbers right below it.
        if wanted.complete(score) and len(re.findall(r"(?<!\S)\W?\d", below)) > 1:
            return score, first
    best = max(range(len(lines)), key=lambda i: (scores[i][0], -i))
    return scores[best], best


def _with_tabs(data: bytes, first: int, wanted: Wanted, name: str) -> bytes:
    """Columns that are separated by spaces, rewritten with tabs. The header stays on line `first`."""
    lines = ["" if _RULE.fullmatch(line) else line for line in data.decode().expandtabs().split("\n")[first:]]
    split = _CELL.findall if b'"' in data else str.split
    header = split(lines[0])
    rows = ["\t".join(split(line)) for line in lines]
    widths = {row.count("\t") + 1 for row in rows[1:] if row}
    # One cell more in every row is R's row names.
    if widths not in ({len(header)}, {len(header) + 1}, set()) or not wanted.complete(wanted.score(header)):
        if " ".join(header) == lines[0] and {line.count(" ") + 1 for line in lines if line} == {len(header)}:
            rows = [line.replace(" ", "\t") for line in lines]  # one space to a cell, and some cells empty
        elif aligned := _by_position(lines, wanted, name):
            rows = aligned
        elif wanted.complete(wanted.score(header)):
            odd = next(i for i, row in enumerate(rows) if row and row.count("\t") + 1 != len(header))
            raise ValueError(
                f"{name}, line {first + odd + 1}: {shown(lines[odd])} has {len(split(lines[odd]))} cells "
                f"and the header has {len(header)}. Write NA in an empty cell, and put quotes around one "
                "with spaces"
            )
    return ("\n" * first + "\n".join(rows)).encode()


def _by_position(lines: list[str], wanted: Wanted, name: str) -> list[str] | None:
    """The lines with tabs between their aligned columns, or None if the alignment is not clear.

    Where cells are empty or hold spaces, only the alignment tells the columns apart.
    """
    text = io.StringIO("\n".join(line for line in lines if line))
    cells = pd.read_fwf(text, header=None, dtype=str, na_filter=False, infer_nrows=len(lines)).to_numpy()
    if not wanted.complete(wanted.score(cells[0])):
        return None
    # A column without a name may be a part of its neighbour, as 12 is of "12 345". The first is row names.
    nameless = {i for i, cell in enumerate(cells[0]) if i and not cell}
    if any({i - 1, i + 1} & nameless for i in wanted.find(list(cells[0]), name).positions.values()):
        return None
    rows = map("\t".join, cells)
    return [next(rows) if line else "" for line in lines]
