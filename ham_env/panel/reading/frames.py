"""From a DataFrame to a `Table`, and what the readers of binary formats share."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from typing import Any

from ham_env.checks import require, shown
from ham_env.panel.reading.columns import Unreadable, Wanted
from ham_env.panel.reading.stored_dates import DateStorage
from ham_env.panel.reading.table import Labels, Table, check_rows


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
        raise Unreadable(f"cannot read {name} as {what}: {shown(str(error))}{advice}") from error


def from_frame(frame: Any, wanted: Wanted, name: str, first_row: int = 1) -> Table:
    pd = require("pandas", "pandas")
    check_rows(name, len(frame))
    # A pivot's columns have several levels, as in ("income", 2001).
    header = [" ".join(map(str, cell)).strip() if isinstance(cell, tuple) else cell for cell in frame.columns]
    levels = [level for level in frame.index.names if level is not None and level not in header]
    found, width = wanted.find([*header, *levels], name), len(header)
    columns = {}
    for role, i in found.positions.items():
        values = frame.iloc[:, i] if i < width else frame.index.get_level_values(levels[i - width])
        # With its dtype named, pandas does not copy text that many rows share.
        columns[role] = pd.Series(values.array, dtype=values.dtype, copy=False)
    return Table(pd.DataFrame(columns, copy=False), found.names, name, lambda row: f"row {row + first_row}")


def with_metadata(
    table: Table, labels: Mapping[str, Labels], dates: Mapping[str, DateStorage | None], epoch: date
) -> Table:
    """`labels` and `dates` are by the source's column names."""
    return replace(
        table,
        labels={role: labels[name] for role, name in table.columns.items() if name in labels},
        dates={role: storage for role, name in table.columns.items() if (storage := dates.get(name))},
        epoch=epoch,
    )
