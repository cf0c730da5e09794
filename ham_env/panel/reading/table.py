"""The wanted columns of a file, still unparsed, and what the readers of all formats share."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ham_env.checks import Array, shown
from ham_env.panel.reading.dates import DateStorage

MAX_ROWS = 20_000_000
MAX_BYTES = 2 * 2**30
BLOCK_BYTES = 2**23  # read at a time, where a file is measured before it is loaded
HEADER_ROWS = 200  # how far down a header is looked for


class ColumnsNotFound(ValueError):
    """The table lacks the columns, so another in the same file may be the one."""


class Unreadable(ValueError):
    """The file cannot be opened, so whether it has the columns is unknown."""


@dataclass(frozen=True)
class Table:
    """The cells of the columns that the user named.

    Each column has a role: "id", "time", "income", "weight", "age" or "control". Further columns of one kind
    are "id 2" and so on, and those of a wide table are "income@2001" and so on.

    Attributes:
        frame: A column for each role. Its index identifies each row in the source.
        columns: The source's name for each role.
        name: The source, as messages name it.
        locate: From a value of the index to its place in the source, such as "line 12" or "row 12".
        labels: The text that a statistical package shows for each stored number, by the column's name.
        dates: How a column's numbers stand for dates, by the column's name.
        epoch: The day from which the source's program counts, for dates that have lost their format.
        notes: The warnings so far. Every table that is derived from this one adds to the same list.
    """

    frame: pd.DataFrame
    columns: Mapping[str, str]
    name: str
    locate: Callable[[int], str]
    comma_separated: bool = False
    labels: Mapping[str, Mapping[float, str] | None] = field(default_factory=dict)
    dates: Mapping[str, DateStorage | None] = field(default_factory=dict)
    epoch: str | None = None
    notes: list[str] = field(default_factory=list)

    def roles(self, *kinds: str) -> list[str]:
        """The roles of these kinds, in the order of `kinds`."""
        return [role for wanted in kinds for role in self.columns if kind(role) == wanted]

    def select(self, rows: Array) -> Table:
        """The table with only these rows, given as a mask or as positions."""
        return replace(self, frame=self.frame.iloc[rows])

    def place(self, row: int) -> str:
        """Where the row at this position is in the source."""
        return self.locate(self.frame.index[row])

    def refuse(self, role: str, bad: ArrayLike, cause: str) -> None:
        """Raise an error that names the first cell of the column for which `bad` is true, if there is one."""
        if np.any(bad):
            row = int(np.argmax(bad))
            raise ValueError(
                f"{self.name}, {self.place(row)}: {shown(self.frame[role].iloc[row])} in column "
                f"{shown(self.columns[role])} {cause}"
            )

    def warn(self, role: str, remark: str) -> None:
        """Note something about a column. `remark` continues a sentence that starts with the column's name."""
        self.notes.append(f"{shown(self.columns[role])} {remark}")


def kind(role: str) -> str:
    """The role without its number or period: "id" for "id 2", and "income" for "income@2001"."""
    return re.split("[ @]", role)[0]


def plain(name: object) -> str:
    """A name without case, stray spaces or quotes."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name)).replace("\u200b", "")
    return " ".join(text.casefold().split()).strip("\"'# ")


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"{name} has over {MAX_ROWS:,} rows, which is the limit. Sample its households")


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise Unreadable(f"{name} unpacks to over {MAX_BYTES:,} bytes, which is the limit")


@contextmanager
def reading(name: str, file_format: str) -> Iterator[None]:
    """Turn the dozen kinds of exception with which libraries meet a damaged file into one that names it."""
    try:
        with warnings.catch_warnings(
            action="ignore"
        ):  # they are about styles and classes, which are not read
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and (name in str(error) or "(--" in str(error)):
            raise  # one of this package's, which already names the file or an option
        raise Unreadable(
            f"cannot read {name} as {file_format}: {shown(str(error))}. Save it as .xlsx or CSV, without a "
            "password"
        ) from error


def choose(readers: Mapping[str, Callable[[], Table]], name: str, sheet: str | None = None) -> Table:
    """Of a file's sheets, data frames or members, read the one called `sheet`, or that with the columns."""
    keys = [key for key in readers if sheet is None or plain(key) == plain(sheet)]
    if readers and not keys:
        raise ColumnsNotFound(
            f"{name} has no table {shown(sheet)}. Its tables are: {', '.join(map(shown, readers))}"
        )
    tables = {}
    lacking = []
    unopened = []
    for key in keys:
        try:
            tables[key] = readers[key]()
        except ColumnsNotFound as error:
            lacking.append(str(error))
        except (Unreadable, ImportError) as error:
            unopened.append(error)
        if len(tables) > 1:
            both = " and ".join(map(shown, tables))
            raise ValueError(f"{name} has the columns in both {both}. Choose with sheet (--sheet)")
    if not tables:
        raise unopened[0] if unopened else ColumnsNotFound("\n".join(lacking[:5]) or f"{name} holds no table")
    key, table = tables.popitem()
    # One of these might have been the panel that the user meant.
    table.notes.extend(f"{shown(key)} was read, and another was skipped: {error}." for error in unopened[:3])
    return table
