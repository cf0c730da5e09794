"""Which rows are used, and in what order."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.periods import Periods, parse_periods
from ham_env.panel.reading.table import Table, is_text, kind, option, plain


class Rows:
    """The rows still in use, with a count of those dropped."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.read = len(self.table.frame)
        if not self.read:
            raise ValueError(f"{table.name} has no rows of data")
        self.dropped: dict[str, int] = {}
        self.household = self.period = np.zeros(self.read, dtype=np.int64)
        self.numbers: dict[str, Array] = {}  # the columns parsed so far, by role
        time = self.table.frame["time"]
        if is_text(time) or time.dtype == object:  # files joined end to end repeat their header
            headers = [cell for cell in time.unique() if plain(cell) == plain(table.columns["time"])]
            self.drop(time.isin(headers).to_numpy(dtype=bool), "repeated header")

    def drop(self, rows: Array, reason: str) -> None:
        if not rows.any():
            return
        self.dropped[reason] = self.dropped.get(reason, 0) + int(rows.sum())
        if rows.all():
            counts = ", ".join(f"{why}: {count:,}" for why, count in self.dropped.items())
            raise ValueError(f"{self.table.name} has no usable rows ({counts})")
        self._select(~rows)

    def drop_missing(self, role: str, rows: Array | None = None) -> None:
        """By default, the rows whose cell is empty."""
        reason = "missing period" if role == "time" else f"missing {kind(role)}"
        self.drop(self.table.frame[role].isna().to_numpy() if rows is None else rows, reason)

    def sort(self, day_first: bool | None) -> Periods:
        """Put the rows in the one order that everything after depends on."""
        first, *others = (_rank_ids(self.table.frame[role]) for role in self.table.roles("id"))
        self.household = first
        for ranks in others:
            self.household = np.unique(self.household * (ranks.max() + 1) + ranks, return_inverse=True)[1]
        periods = parse_periods(self.table, self.household, day_first)
        self.period = periods.number
        ahead = np.diff(self.household)
        if ((ahead < 0) | ((ahead == 0) & (np.diff(self.period) < 0))).any():  # most surveys come sorted
            self._select(np.lexsort((self.period, self.household)))
        twice = np.flatnonzero(
            (self.household[1:] == self.household[:-1]) & (self.period[1:] == self.period[:-1])
        )
        if len(twice):
            raise self._repeated(twice, periods)
        return periods

    def _repeated(self, twice: Array, periods: Periods) -> ValueError:
        table, row = self.table, int(twice[0])
        ids = [table.frame[role].iloc[row] for role in table.roles("id")]
        more = f" {len(twice):,} rows repeat another in this way." if len(twice) > 1 else ""
        advice = f"Keep one row for each household and period, or give {option('id')} further columns"
        advice += " that distinguish them, such as a person's number"
        if re.fullmatch(r"[\d.,]+e\+?(1[1-9]|[2-9]\d)", str(ids[0]).lower()):
            advice = (
                "The ids were stored as rounded numbers, and have lost their last digits. Save them as text"
            )
        return ValueError(
            f"{table.name}, {table.place(row)} and {table.place(row + 1)}: household "
            f"{', '.join(map(shown, ids))} appears twice in period "
            f"{periods.label(int(self.period[row]))}.{more} {advice}"
        )

    def _select(self, rows: Array) -> None:
        self.table = replace(self.table, frame=self.table.frame.iloc[rows])
        self.household, self.period = self.household[rows], self.period[rows]
        self.numbers = {role: values[rows] for role, values in self.numbers.items()}


def _rank_ids(column: Any) -> Array:
    """Households numbered in an order that is the same for 1007, 1007.0, "01007" and "1,007"."""
    pd = require("pandas", "pandas")
    codes, distinct = pd.factorize(column)
    ids = pd.Series(distinct)
    if ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**63)).all():
        ids = ids.astype("int64")
    if ids.dtype.kind in "iu" and ids.min() >= 0:
        return np.asarray(np.argsort(np.argsort(ids.to_numpy()))[codes])
    text = ids.astype("string[pyarrow]")
    if ids.dtype.kind not in "iuf":
        grouped = text.str.fullmatch("[1-9]\\d{0,2}(?:[,.' \u00a0\u202f]\\d{3})+")
        text = text.mask(grouped, text[grouped].str.replace(r"\D", "", regex=True))
    text = text.str.replace(r"^0*(\d+)(?:[.,]0+)?$", r"\1", regex=True)
    alphabetical, names = pd.factorize(text, sort=True)
    by_length = np.argsort(names.str.len().to_numpy(dtype=np.int64), kind="stable")
    return np.asarray(np.argsort(by_length)[alphabetical][codes])
