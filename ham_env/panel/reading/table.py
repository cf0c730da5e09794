"""The wanted columns of a table, still unparsed, and how to find them by name."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ham_env.checks import Array, require, shown

MAX_ROWS = 20_000_000
MAX_BYTES = 2 * 2**30
HEADER_ROWS = 200  # how far down a header is looked for

# The column's name for each role: "id", "time", "income" and perhaps "weight".
Wanted = Mapping[str, str]

_MISSING = [
    *("", ".", "..", "...", "-", "--", "–", "—", "?", "\\n"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "missing"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's
]
_SPACES = " \t\n\u00a0\u2009\u202f\u200b\u3000"


@dataclass(frozen=True)
class Table:
    """`frame` has a column for each role, and its index counts the source's rows from 0."""

    frame: Any
    wanted: Wanted
    name: str
    locate: Callable[[int], str]  # from the index to "line 12" or "row 12"
    comma_separated: bool = False

    def keep(self, rows: Array) -> Table:
        return self if rows.all() else replace(self, frame=self.frame[rows])

    def place(self, row: int) -> str:
        return self.locate(int(self.frame.index[row]))

    def fault(self, role: str, row: int, cause: str) -> ValueError:
        cell, column = shown(self.frame[role].iloc[row]), shown(self.wanted[role])
        return ValueError(f"{self.name}, {self.place(row)}: {cell} in column {column} {cause}")


def option(name: str) -> str:
    """An option as both Python and the command line spell it."""
    return f"{name} (--{name.replace('_', '-')})"


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"{name} has over {MAX_ROWS:,} rows, which is the limit. Sample its households")


def plain(name: object) -> str:
    """A column name without case, stray spaces or quotes."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name)).replace("\u200b", "")
    return " ".join(text.casefold().split()).strip("\"'# ")


def header_score(row: Sequence[object], wanted: Wanted) -> tuple[int, int]:
    """Highest for the row most like a header: by wanted names, then by filled cells."""
    cells = [plain(cell) for cell in row]
    return sum(plain(name) in cells for name in wanted.values()), sum(map(bool, cells))


def find_columns(header: Sequence[object], wanted: Wanted, name: str) -> dict[str, int]:
    """The position of each role's column."""
    cells = [plain(cell) for cell in header]
    positions: dict[str, int] = {}
    for role, column in wanted.items():
        exact = [i for i, cell in enumerate(header) if cell == column]
        found = exact or [i for i, cell in enumerate(cells) if cell == plain(column)]
        if not found:
            there = [shown(cell) for cell in header if plain(cell)]
            more = f" and {len(there) - 60:,} more" if len(there) > 60 else ""
            close = difflib.get_close_matches(plain(column), cells, n=1)
            hint = f" Did you mean {shown(header[cells.index(close[0])])}?" if close else ""
            raise ValueError(
                f"{name} has no column {shown(column)} for {option(role)}.{hint} "
                f"Its columns are: {', '.join(there[:60]) or 'none'}{more}"
            )
        if len(found) > 1:
            raise ValueError(
                f"{name}: columns {found[0] + 1} and {found[1] + 1} are both called {shown(column)}"
            )
        for other, position in positions.items():
            if position == found[0]:
                raise ValueError(f"{option(other)} and {option(role)} both name the column {shown(column)}")
        positions[role] = found[0]
    return positions


def is_text(column: Any) -> bool:
    return bool(column.dtype == "string")


def tidy(column: Any) -> Any:
    """The column with its text trimmed and every spelling of "missing" made NA."""
    pd = require("pandas", "pandas")
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.to_numpy(), index=column.index)
    if pd.api.types.infer_dtype(column) == "string":
        text = column.astype("string[pyarrow]").str.strip(_SPACES)
        if text.str.startswith(("'", '="', '"')).any():  # how spreadsheets mark a number as text
            text = text.str.replace(r"""^=?["']([^"']*)["']?$""", r"\1", regex=True)
        return text.mask(text.str.lower().isin(_MISSING))
    if column.dtype == object:  # a spreadsheet's mix of text, numbers and dates
        return column.map(_tidy_cell).infer_objects()
    return column


def _tidy_cell(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = cell.strip(_SPACES)
    return None if text.lower() in _MISSING else text
