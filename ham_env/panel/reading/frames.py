"""DataFrames, and the files in which Arrow stores them: Parquet, Feather and Arrow streams."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import feather, ipc, parquet

from ham_env.checks import shown
from ham_env.panel.reading.columns import Source, Wanted
from ham_env.panel.reading.table import Table, check_bytes, check_rows


def from_frame(frame: pd.DataFrame, wanted: Wanted, name: str, first_row: int = 1, **metadata: Any) -> Table:
    """The wanted columns, which may be levels of the index. `metadata` are further fields of the `Table`."""
    check_rows(name, len(frame))
    header = _header(frame)
    found = wanted.find(header, name)
    columns = {}
    for role, i in found.positions.items():
        values = frame.iloc[:, i] if i < frame.shape[1] else frame.index.get_level_values(header[i])
        # With its dtype named, pandas does not copy text that many rows share.
        columns[role] = pd.Series(values.array, dtype=values.dtype, copy=False)
    cells = pd.DataFrame(columns, copy=False)
    return Table(cells, found.names, name, lambda row: f"row {row + first_row}", **metadata)


def _header(frame: pd.DataFrame) -> list[Any]:
    """The names of the columns, and then those of the index. A pivot's ("pay", 2001) becomes "pay 2001"."""
    header = [" ".join(map(str, cell)).strip() if isinstance(cell, tuple) else cell for cell in frame.columns]
    return header + [level for level in frame.index.names if level is not None and level not in header]


def read_parquet(source: Source) -> Table:
    # Importing pandas' Arrow types is a side effect of writing. Without them, periods are read as numbers.
    pd.DataFrame().to_parquet()
    with parquet.ParquetFile(source.path) as file:
        schema = file.schema_arrow

        def batches(columns: list[str]) -> Any:
            # Parquet stores a long text once however many rows hold it, so text is read in small batches.
            numeric = all(pa.types.is_primitive(schema.field(name).type) for name in columns)
            return file.iter_batches(2**18 if numeric else 512, columns=columns)

        return _read_arrow(source, schema, batches)


def read_feather_v1(source: Source) -> Table:
    """The first version has no compression, so mapping the whole file takes no memory."""
    table = feather.read_table(source.path, memory_map=True)
    return _read_arrow(source, table.schema, lambda columns: table.select(columns).to_batches())


def read_ipc(open_reader: Callable[..., Any], source: Source) -> Table:
    """Feather's second version, with `ipc.open_file`, or an Arrow stream, with `ipc.open_stream`."""
    pd.DataFrame().to_parquet()  # as in read_parquet
    with pa.memory_map(str(source.path)) as file:
        content = file.read_buffer()
    schema = open_reader(content).schema

    def batches(columns: list[str]) -> Any:
        options = ipc.IpcReadOptions(included_fields=list(map(schema.names.index, columns)))
        reader = open_reader(content, options=options)
        return (
            reader
            if open_reader is ipc.open_stream
            else map(reader.get_batch, range(reader.num_record_batches))
        )

    return _read_arrow(source, schema, batches)


def _read_arrow(source: Source, schema: Any, batches: Callable[[list[str]], Iterable[Any]]) -> Table:
    """Read the wanted columns, given a function that yields the record batches of some columns."""
    # pandas records its index and its levels of column names in the schema. It stores the index as columns
    # or, if that is a range, only as a dict with its name and ends.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    header = _header(schema.empty_table().to_pandas())
    header += [level["name"] for level in index if isinstance(level, dict) and level["name"] not in header]
    found = source.wanted.find(header, source.name)
    columns = found.among([name for name in schema.names if name not in index])
    fields = [field for field in schema if field.name in columns + index]
    for field in fields:
        if pa.types.is_nested(field.type):
            raise ValueError(f"{source.name}: column {shown(field.name)} holds lists or records, not values")
    selected = pa.schema(fields, schema.metadata)

    # A few bytes can hold millions of rows, so the file is first measured, without keeping any batch.
    rows = 0
    for batch in batches(selected.names[:1]):
        rows += len(batch)
        check_rows(source.name, rows * found.periods)
    size = 0
    for batch in batches(selected.names):
        size += batch.nbytes
        check_bytes(source.name, size)

    table = pa.Table.from_batches(batches(selected.names), selected)
    # Beside a null, whole numbers would become floats, and long ids would lose their last digits.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return from_frame(table.to_pandas(types_mapper=exact.get), source.wanted, source.name)
