"""Parquet, Feather and Arrow streams. A few bytes can hold millions of rows, so sizes are checked first."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ham_env.checks import require, shown
from ham_env.panel.reading.columns import Wanted
from ham_env.panel.reading.frames import from_frame
from ham_env.panel.reading.table import Table, check_bytes, check_rows


def read_parquet(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    arrow, parquet = require("pyarrow", "pandas"), require("pyarrow.parquet", "pandas")
    _register_pandas_types()
    metadata, schema = parquet.read_metadata(path), parquet.read_schema(path)
    columns, periods = _columns(schema, wanted, name)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_rows(name, rows * periods)

    leaves = {
        i: leaf for i in range(metadata.num_columns) if (leaf := metadata.schema.column(i)).path in columns
    }
    chunks = [group.column(i) for group in groups for i in leaves]
    check_bytes(name, sum(chunk.total_uncompressed_size for chunk in chunks))
    check_bytes(name, rows * sum(max(leaf.length, 1) for leaf in leaves.values()))
    # Text is kept as a dictionary, so that a repeated value is stored once. Arrow cannot do that for text
    # stored as differences, which is read in small batches instead.
    delta = {chunk.path_in_schema for chunk in chunks if any("DELTA" in each for each in chunk.encodings)}
    text = {leaf.path for leaf in leaves.values() if leaf.physical_type == "BYTE_ARRAY"}
    with parquet.ParquetFile(path, read_dictionary=list(text - delta)) as file:
        if not text & delta or not rows:
            return _from_arrow(file.read(columns), wanted, name)
        batches, size = [], 0
        for batch in file.iter_batches(256, columns=columns):
            size += sum(batch[column].nbytes for column in text & delta)
            check_bytes(name, size)
            batches.append(batch)
    return _from_arrow(arrow.Table.from_batches(batches), wanted, name)


def read_feather_v1(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    """The first version has no compression, so mapping the file takes no memory."""
    table = require("pyarrow.feather", "pandas").read_table(path, memory_map=True)
    columns, periods = _columns(table.schema, wanted, name)
    check_rows(name, table.num_rows * periods)
    return _from_arrow(table.select(columns), wanted, name)


def read_ipc(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    """Feather's second version, which is Arrow's file format, or Arrow's stream format."""
    arrow, ipc = require("pyarrow", "pandas"), require("pyarrow.ipc", "pandas")
    _register_pandas_types()
    with arrow.memory_map(str(path)) as source:
        content = source.read_buffer()
    is_file = content[:6].to_pybytes() == b"ARROW1"
    open_reader = ipc.open_file if is_file else ipc.open_stream
    schema = open_reader(content).schema
    columns, periods = _columns(schema, wanted, name)
    messages = _file_messages(content) if is_file else ipc.MessageReader.open_stream(content)
    rows, size = _unpacked_size(messages, len(columns))
    check_rows(name, rows * periods)
    check_bytes(name, size)
    options = ipc.IpcReadOptions(included_fields=[schema.names.index(column) for column in columns])
    return _from_arrow(open_reader(content, options=options).read_all(), wanted, name)


def _register_pandas_types() -> None:
    """Without this, Arrow reads the periods of pandas as bare numbers."""
    require("pandas", "pandas").DataFrame().to_parquet()


def _columns(schema: Any, wanted: Wanted, name: str) -> tuple[list[str], int]:
    """The columns to read, and the number of periods in each row."""
    found = wanted.find(schema.names, name)
    for i in found.positions.values():
        if getattr(schema.types[i], "storage_type", schema.types[i]).num_fields:
            raise ValueError(f"{name}: column {shown(schema.names[i])} holds lists or records, not values")
    return found.among(schema.names), found.periods


def _from_arrow(table: Any, wanted: Wanted, name: str) -> Table:
    pd, arrow = require("pandas", "pandas"), require("pyarrow", "pandas")
    for column in table.columns:
        if str(column.type) in ("string_view", "binary_view"):
            # Views may all point at the same text. The first of each view's four words is its length.
            views = (np.frombuffer(part.buffers()[1], np.int32)[::4] for part in column.chunks if len(part))
            check_bytes(name, sum(int(lengths.sum(dtype=np.int64)) for lengths in views))
    # Beside a null, whole numbers would become floats, and long ids would lose their last digits.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    nulls = any(column.null_count for column in table.columns)
    return from_frame(table.to_pandas(types_mapper=exact.get if nulls else None), wanted, name)


class _FlatTable:
    """A table in the FlatBuffers encoding of Arrow's metadata, which pyarrow does not expose.

    Fields are numbered as in Arrow's File.fbs and Message.fbs.
    """

    def __init__(self, data: bytes, pointer: int = 0) -> None:
        self.data = data
        self.start = pointer + self._read("<I", pointer)

    def _read(self, layout: str, position: int) -> int:
        return int(struct.unpack_from(layout, self.data, position)[0])

    def position(self, field: int) -> int:
        """Where the field is, or 0 if it is absent."""
        index, slot = self.start - self._read("<i", self.start), 4 + 2 * field
        offset = self._read("<H", index + slot) if slot < self._read("<H", index) else 0
        return offset and self.start + offset

    def integer(self, field: int) -> int:
        return self.position(field) and self._read("<q", self.position(field))

    def table(self, field: int) -> _FlatTable:
        return _FlatTable(self.data, self.position(field))

    def vector(self, field: int, layout: str) -> list[tuple[int, ...]]:
        if not (pointer := self.position(field)):
            return []
        start = pointer + self._read("<I", pointer) + 4
        end = start + self._read("<I", start - 4) * struct.calcsize(layout)
        return list(struct.iter_unpack(layout, self.data[start:end]))


def _file_messages(content: Any) -> Iterator[Any]:
    """The dictionaries and record batches that the file's footer lists."""
    (length,) = struct.unpack("<i", content[-10:-6].to_pybytes())
    footer = _FlatTable(content[-10 - length : -10].to_pybytes())
    for offset, *_ in footer.vector(2, "<qi4xq") + footer.vector(3, "<qi4xq"):
        yield require("pyarrow.ipc", "pandas").read_message(content[offset:])


def _unpacked_size(messages: Iterable[Any], columns: int) -> tuple[int, int]:
    """The number of rows, and the most bytes that so many columns can take once they are decompressed."""
    rows = size = 0
    for message in messages:
        if message.type == "schema":
            continue
        batch = _FlatTable(message.metadata.to_pybytes()).table(2)
        if message.type == "dictionary":
            batch = batch.table(1)
        else:
            rows += max(batch.integer(0), 0)
        lengths = []
        for offset, length in batch.vector(2, "<qq"):
            # A compressed buffer starts with its full length.
            full = struct.unpack_from("<q", message.body, offset)[0] if length and batch.position(3) else 0
            lengths.append(max(length, full))
        # A column has up to three buffers, and one of views says how many more.
        buffers = 3 * columns + sum(count for (count,) in batch.vector(4, "<q"))
        size += sum(sorted(lengths, reverse=True)[:buffers])
    return rows, size
