"""The wanted columns of a table, still unparsed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.stored_dates import DateStorage

MAX_ROWS = 20_000_000
MAX_BYTES = 2 * 2**30
HEADER_ROWS = 200  # how far down a header is looked for

Labels = Mapping[float, str]  # what a statistical package shows in place of a stored number

_MISSING = [
    *("", ".", "..", "...", "-", "--", "–", "—", "?", "\\n", "._"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "#null!", "missing"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's
]
_SPACES = " \t\n\u00a0\u2009\u202f\u200b\u3000"
_FULL_WIDTH = "\uff01-\uff5e"


@dataclass(frozen=True)
class Table:
    """`frame` has a column for each role, and its index counts the source's rows from 0.

    The roles are "id", "time", "income", "weight", "age" and "control". Further columns of one kind are
    "id 2" and so on, and a wide table's are "income@2001" and so on.
    """

    frame: Any
    columns: Mapping[str, str]  # the source's name for each role
    name: str
    locate: Callable[[int], str]  # from the index to "line 12" or "row 12"
    comma_separated: bool = False
    labels: Mapping[str, Labels] = field(default_factory=dict)  # by role
    dates: Mapping[str, DateStorage] = field(default_factory=dict)  # by role, where numbers stand for dates
    epoch: date | None = None  # from which the source's program counts dates that have lost their format
    notes: tuple[str, ...] = ()

    def roles(self, of_kind: str) -> list[str]:
        return [role for role in self.columns if kind(role) == of_kind]

    def keep(self, rows: Array) -> Table:
        return self if rows.all() else replace(self, frame=self.frame[rows])

    def place(self, row: int) -> str:
        return self.locate(int(self.frame.index[row]))

    def fault(self, role: str, row: int, cause: str) -> ValueError:
        cell, column = shown(self.frame[role].iloc[row]), shown(self.columns[role])
        return ValueError(f"{self.name}, {self.place(row)}: {cell} in column {column} {cause}")


def kind(role: str) -> str:
    return re.split("[ @]", role)[0]


def option(name: str) -> str:
    """An option as both Python and the command line spell it."""
    return f"{name} (--{name.replace('_', '-')})"


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"{name} has over {MAX_ROWS:,} rows, which is the limit. Sample its households")


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} unpacks to over {MAX_BYTES:,} bytes, which is the limit")


def text_bytes(column: Any) -> int:
    """The least that a column takes once each row has its own copy of a text that rows now share."""
    if column.dtype == "category":
        lengths = np.array([*(len(str(text)) for text in column.cat.categories.tolist()), 0])
        return int(lengths[column.cat.codes.to_numpy()].sum())
    if column.dtype == object:
        return sum(len(cell) for cell in column.to_numpy() if isinstance(cell, str | bytes))
    return 0


def plain(name: object) -> str:
    """A column name without case, stray spaces or quotes."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name)).replace("\u200b", "")
    return " ".join(text.casefold().split()).strip("\"'# ")


def is_text(column: Any) -> bool:
    return bool(column.dtype == "string")


def tidy(column: Any, role: str) -> Any:
    """The column with its text trimmed and every spelling of "missing" made NA."""
    pd = require("pandas", "pandas")
    empty = _MISSING if kind(role) == "control" else [*_MISSING, "none"]  # which is a level of schooling
    if isinstance(column.dtype, pd.CategoricalDtype):
        names, codes = column.cat.categories, column.cat.codes.to_numpy()
        names = pd.array(names.to_numpy()) if names.dtype.kind in "iu" else names.array
        column = pd.Series(names.take(codes, allow_fill=True), index=column.index)
    if pd.api.types.infer_dtype(column) == "string":
        return _tidy_text(column.astype("string[pyarrow]").str.strip(_SPACES), empty)
    if column.dtype == object:  # a spreadsheet's mix of text, numbers and dates
        cells = pd.Series([_tidy_cell(cell, empty) for cell in column], index=column.index, dtype=object)
        # Beside an empty cell, whole numbers would become floats, and long ids would lose their last digits.
        return (
            cells.astype("string") if pd.api.types.infer_dtype(cells) == "integer" else cells.infer_objects()
        )
    return column


def _tidy_text(text: Any, empty: list[str]) -> Any:
    arrow, compute = require("pyarrow", "pandas"), require("pyarrow.compute", "pandas")
    cells = arrow.array(text)
    if compute.all(compute.ascii_is_decimal(cells)).as_py():
        return text
    if not compute.all(compute.string_is_ascii(cells)).as_py():
        foreign = compute.match_substring_regex(cells, rf"[^\P{{Nd}}0-9]|[{_FULL_WIDTH}]").fill_null(False)
        rows = foreign.to_numpy(zero_copy_only=False)
        text = text.mask(rows, text[rows].map(_western_digits)) if rows.any() else text
    if text.str.startswith(("'", '="', '"')).any():  # how spreadsheets mark a number as text
        text = text.str.replace(r"""^=?["']([^"']*)["']?$""", r"\1", regex=True)
    return text.mask(text.str.lower().isin(empty))


def _western_digits(text: str) -> str:
    """Not all of Unicode's normal form, which would make a digit of a footnote's raised number."""
    text = re.sub(f"[{_FULL_WIDTH}]", lambda found: unicodedata.normalize("NFKC", found[0]), text)
    return re.sub(r"\d", lambda found: str(int(found[0])), text)


def _tidy_cell(cell: object, empty: list[str]) -> object:
    if not isinstance(cell, str):
        return cell
    text = (cell if cell.isascii() else _western_digits(cell)).strip(_SPACES)
    return None if text.lower() in empty else text
