"""Which rows are used, and in what order."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.periods import Periods, parse_periods
from ham_env.panel.reading.table import Table, is_text, plain, tidy


class Rows:
    """The rows still in use, with a count of those dropped."""

    def __init__(self, table: Table) -> None:
        frame = table.frame.assign(**{role: tidy(table.frame[role]) for role in table.wanted})
        self.table = replace(table, frame=frame).keep(frame.notna().any(axis=1).to_numpy())
        self.read = len(self.table.frame)
        if not self.read:
            raise ValueError(f"{table.name} has no rows of data")
        self.dropped: dict[str, int] = {}
        self.household = self.period = np.zeros(self.read, dtype=np.int64)
        self.weight: Array = np.ones(self.read)
        time = self.table.frame["time"]
        if is_text(time) or time.dtype == object:  # files joined end to end repeat their header
            headers = [cell for cell in time.unique() if plain(cell) == plain(table.wanted["time"])]
            self.drop(time.isin(headers).to_numpy(dtype=bool), "repeated header")

    def drop(self, rows: Array, reason: str) -> None:
        if not rows.any():
            return
        self.dropped[reason] = int(rows.sum())
        if rows.all():
            counts = ", ".join(f"{why}: {count:,}" for why, count in self.dropped.items())
            raise ValueError(f"{self.table.name} has no usable rows ({counts})")
        self._select(~rows)

    def drop_missing(self, role: str) -> None:
        reason = "missing period" if role == "time" else f"missing {role}"
        self.drop(self.table.frame[role].isna().to_numpy(), reason)

    def sort(self, day_first: bool | None) -> Periods:
        """Put the rows in the one order that everything after depends on."""
        self.household = _rank_ids(self.table.frame["id"])
        periods = parse_periods(self.table, self.household, day_first)
        self.period = periods.number
        order = np.lexsort((self.period, self.household))
        if (order[1:] < order[:-1]).any():  # most surveys come sorted
            self._select(order)
        twice = np.flatnonzero(
            (self.household[1:] == self.household[:-1]) & (self.period[1:] == self.period[:-1])
        )
        if len(twice):
            table, row = self.table, int(twice[0])
            more = f" {len(twice):,} rows repeat another in this way." if len(twice) > 1 else ""
            raise ValueError(
                f"{table.name}, {table.place(row)} and {table.place(row + 1)}: household "
                f"{shown(table.frame['id'].iloc[row])} appears twice in period "
                f"{periods.label(int(self.period[row]))}.{more} Keep one row for each household and period"
            )
        return periods

    def _select(self, rows: Array) -> None:
        self.table = replace(self.table, frame=self.table.frame.iloc[rows])
        self.household, self.period, self.weight = self.household[rows], self.period[rows], self.weight[rows]


def _rank_ids(column: Any) -> Array:
    """Households numbered in an order that is the same for 1007, 1007.0, "01007" and "1,007"."""
    pd = require("pandas", "pandas")
    codes, distinct = pd.factorize(column)
    ids = pd.Series(distinct)
    if ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**63)).all():
        ids = ids.astype("int64")
    text = ids.astype("string[pyarrow]")
    if ids.dtype.kind not in "iuf":
        grouped = text.str.fullmatch("[1-9]\\d{0,2}(?:[,.' \u00a0\u202f]\\d{3})+")
        text = text.mask(grouped, text[grouped].str.replace(r"\D", "", regex=True))
    text = text.str.replace(r"^0*(\d+)(?:[.,]0+)?$", r"\1", regex=True)
    alphabetical, names = pd.factorize(text, sort=True)
    by_length = np.argsort(names.str.len().to_numpy(dtype=np.int64), kind="stable")
    return np.asarray(np.argsort(by_length)[alphabetical][codes])
