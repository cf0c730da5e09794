"""DataFrames, and the files that libraries read into one: Parquet, Feather, Stata, SPSS, SAS and R."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ham_env.checks import require, shown
from ham_env.panel.reading.columns import Found, Wanted
from ham_env.panel.reading.table import MAX_ROWS, Labels, Table, check_rows


@contextmanager
def reading(name: str, what: str, advice: str = "") -> Iterator[None]:
    """The libraries meet a damaged file with a dozen kinds of exception."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and classes, which are not read
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and (name in str(error) or "(--" in str(error)):
            raise
        raise ValueError(f"cannot read {name} as {what}: {shown(str(error))}{advice}") from error


def from_frame(frame: Any, wanted: Wanted, name: str, first_row: int = 1) -> Table:
    pd = require("pandas", "pandas")
    check_rows(name, len(frame))
    # A pivot's columns have several levels, as in ("income", 2001).
    header = [" ".join(map(str, cell)).strip() if isinstance(cell, tuple) else cell for cell in frame.columns]
    levels = [level for level in frame.index.names if level is not None and level not in header]
    found, width = wanted.find([*header, *levels], name), len(header)
    columns = {
        role: frame.iloc[:, i].array if i < width else frame.index.get_level_values(levels[i - width]).array
        for role, i in found.positions.items()
    }
    return Table(pd.DataFrame(columns, copy=False), found.names, name, lambda row: f"row {row + first_row}")


def _needed(header: list[str], found: Found) -> list[str]:
    return [header[i] for i in sorted(set(found.positions.values()))]


def _labelled(table: Table, labels: Mapping[str, Labels]) -> Table:
    """`labels` is by the source's column names."""
    return replace(
        table, labels={role: labels[name] for role, name in table.columns.items() if name in labels}
    )


def read_parquet(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    parquet = require("pyarrow.parquet", "pandas")
    check_rows(name, parquet.read_metadata(path).num_rows)
    header = parquet.read_schema(path).names
    return _from_arrow(
        parquet.read_table(path, columns=_needed(header, wanted.find(header, name))), wanted, name
    )


def read_feather(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    feather, ipc = require("pyarrow.feather", "pandas"), require("pyarrow.ipc", "pandas")
    with path.open("rb") as stream:
        header = ipc.open_file(stream).schema.names
    return _from_arrow(
        feather.read_table(path, columns=_needed(header, wanted.find(header, name))), wanted, name
    )


def _from_arrow(table: Any, wanted: Wanted, name: str) -> Table:
    pd, arrow = require("pandas", "pandas"), require("pyarrow", "pandas")
    pd.DataFrame().to_parquet()  # which teaches Arrow the types of pandas, such as its periods
    # Beside a null, whole numbers would become floats, and long ids would lose their last digits.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    nulls = any(column.null_count for column in table.columns)
    return from_frame(table.to_pandas(types_mapper=exact.get if nulls else None), wanted, name)


def read_stata(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    """With pandas, which reads this format many times faster than pyreadstat."""
    pd = require("pandas", "pandas")
    with pd.read_stata(path, iterator=True) as reader:
        header, sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to ask which set of labels a column uses.
        labels = {
            column: sets[key] for column, key in zip(header, reader._lbllist, strict=True) if key in sets
        }
    columns = _needed(header, wanted.find(header, name))
    parts, rows = [], 0
    with pd.read_stata(path, columns=columns, convert_categoricals=False, chunksize=50_000) as reader:
        for part in reader:
            rows += len(part)
            check_rows(name, rows)
            parts.append(part)
    if not parts:
        raise ValueError(f"{name} has no rows")
    return _labelled(from_frame(pd.concat(parts, ignore_index=True), wanted, name), labels)


def read_stat(suffix: str, path: Path, wanted: Wanted, name: str, encoding: str | None) -> Table:
    """SPSS and SAS. Values that the file itself defines as missing come back empty."""
    read = getattr(require("pyreadstat", "surveys"), f"read_{suffix}")
    options = {"encoding": encoding} if encoding and suffix != "por" else {}
    header = read(str(path), metadataonly=True, **options)[1].column_names
    columns = _needed(header, wanted.find(header, name))
    frame, about = read(str(path), usecols=columns, row_limit=MAX_ROWS + 1, **options)
    return _labelled(from_frame(frame, wanted, name), about.variable_value_labels)


@dataclass(frozen=True)
class _Labelled:
    """A column that R's haven package read from Stata or SPSS."""

    values: Any
    labels: Labels


def read_r(path: Path, name: str, encoding: str | None) -> dict[str, dict[str, Any]]:
    """The columns of each data frame in the file."""
    pd, rdata = require("pandas", "pandas"), require("rdata", "surveys")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: dict(columns),
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D"),
        "POSIXct": _r_times,
        "integer64": lambda bits, _: pd.arrays.IntegerArray(ints := bits.view(np.int64), ints == -(2**63)),
        "factor": _r_factor,
        "ordered": _r_factor,
        "haven_labelled": _r_labelled,
    }
    content = rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding or "utf-8")
    if not isinstance(content, dict):
        return {}
    tables = {str(key): value for key, value in content.items() if isinstance(value, dict)}
    return tables or {name: content}


def _r_times(seconds: Any, about: Mapping[str, Any]) -> Any:
    times = require("pandas", "pandas").to_datetime(
        np.ma.filled(seconds.astype(float), np.nan), unit="s", utc=True
    )
    return times.tz_convert(str(about.get("tzone", [""])[0]) or "UTC")


def _r_factor(codes: Any, about: Mapping[str, Any]) -> Any:
    return np.array([None, *about["levels"]], dtype=object)[np.ma.filled(codes, 0)]


def _r_labelled(values: Any, about: Mapping[str, Any]) -> Any:
    if values.dtype.kind not in "if":
        return values
    values = np.ma.filled(values.astype(float), np.nan)
    low, high = about.get("na_range", (np.inf, np.inf))
    absent = np.isin(values, about.get("na_values", ())) | ((values >= low) & (values <= high))
    named = about.get("labels", ())
    texts = named.coords[named.dims[0]].to_numpy() if hasattr(named, "coords") else ()
    labels = {float(code): str(text) for code, text in zip(np.ravel(named), texts, strict=False)}
    return _Labelled(np.where(absent, np.nan, values), labels)


def from_r(columns: dict[str, Any], wanted: Wanted, name: str) -> Table:
    pd = require("pandas", "pandas")
    header = [str(key) for key in columns]
    cells, labels = {}, {}
    for key in _needed(header, wanted.find(header, name)):
        values = columns[key]
        if isinstance(values, _Labelled):
            values, labels[key] = values.values, values.labels
        cells[key] = values if hasattr(values, "isna") or np.ma.isMA(values) else np.ravel(values)
    with reading(name, "an R data frame"):
        return _labelled(from_frame(pd.DataFrame(cells), wanted, name), labels)
