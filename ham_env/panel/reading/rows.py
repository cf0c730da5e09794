"""Which rows are used and in what order, and the column of ages, which decides that too."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ham_env.checks import Array, shown
from ham_env.panel.age_profile import OLDEST
from ham_env.panel.reading.cells import parse_numbers
from ham_env.panel.reading.dates import as_date, is_year
from ham_env.panel.reading.periods import TimeUnit, off_step, parse_times, step_for, usual_step
from ham_env.panel.reading.table import Table, kind, plain


class Rows:
    """The rows still in use, sorted by household and time.

    Attributes:
        table: Their cells, as the source has them.
        household: Each row's household, numbered in the order of the ids.
        time: Each row's time, in `unit`s.
        values: The columns that have been parsed so far, by role.
        read: The number of rows at the start.
        dropped: The number of rows dropped since, by reason.
    """

    def __init__(self, table: Table, day_first: bool | None) -> None:
        self.table = table
        self.read = len(table.frame)
        if not self.read:
            raise ValueError(f"{table.name} has no rows of data")
        self.dropped: dict[str, int] = {}
        self.household = self.time = np.zeros(self.read, dtype=np.int64)
        self.values: dict[str, Array] = {}

        time = table.frame["time"]
        if time.dtype.kind == "O":  # files joined end to end repeat their header
            headers = [cell for cell in time.unique() if plain(cell) == plain(table.columns["time"])]
            self.drop(time.isin(headers), "repeated header")
        for role in table.roles("id", "time"):
            self.drop_missing(role)

        self.household, *others = (_rank_ids(self.table.frame[role]) for role in table.roles("id"))
        for ranks in others:
            _, self.household = np.unique(self.household * len(ranks) + ranks, return_inverse=True)
        self.time, unit = parse_times(self.table, self.household, day_first)
        self.unit = TimeUnit(unit)
        # Most surveys come sorted.
        if (np.diff(self.household) < 0).any() or (np.diff(self.time)[self.followed] < 0).any():
            self._select(np.lexsort((self.time, self.household)))
        self._refuse_repeats()

    @cached_property
    def followed(self) -> Array:
        """The positions of the rows whose household is also the next row's."""
        return np.flatnonzero(np.diff(self.household) == 0)

    def drop(self, rows: Array, reason: str) -> None:
        """Drop the rows for which `rows` is true, and count them under `reason`."""
        if count := int(rows.sum()):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            if count == len(rows):
                raise self.error("has no usable rows")
            self._select(~np.asarray(rows))

    def drop_missing(self, role: str, rows: Array | None = None) -> None:
        """Drop rows that lack a value in this column: by default, those whose cell is empty."""
        reason = "missing period" if role == "time" else f"missing {kind(role)}"
        self.drop(self.table.frame[role].isna() if rows is None else rows, reason)

    def error(self, problem: str, advice: str = "") -> ValueError:
        """An error about the rows that are left. It lists those that were dropped, which may be the cause."""
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())
        return ValueError(
            f"{self.table.name} {problem} ({counts or 'no rows were dropped'}). {advice}".strip()
        )

    def keep_step(self, step: int | None, periods_per_year: float | None) -> int:
        """Choose the period's length in `unit`s, unless `step` gives it, and drop the rows in between."""
        gaps = self.gaps()
        usual = usual_step(gaps, self.time)
        if step and usual % step and step not in gaps:
            raise self.error(
                f"has no successive rows {self.unit.describe(step)} apart",
                f"Check period_step (--period-step): the usual step is {self.unit.describe(usual)}",
            )
        step = step or step_for(periods_per_year, self.unit, usual)
        if (gaps % step).any():
            between = off_step(self.time, self.household, step)
            self.drop(between, "between periods")
            self.table.notes.append(
                f"A period is {self.unit.describe(step)}, and rows that fall between two periods "
                f"({between.sum():,}) were dropped. To keep them, set a shorter period_step (--period-step)."
            )
        return step

    def gaps(self) -> Array:
        """The time from each row to its household's next. Raises if no household has two rows."""
        gaps = np.diff(self.time)[self.followed]
        if not len(gaps):
            raise self.error(
                "has no household with an income in two periods, so it shows no transitions between "
                "consecutive periods",
                "Check any rows that were dropped, and that id (--id) follows a household over time",
            )
        return gaps

    def _refuse_repeats(self) -> None:
        for row in self.followed[np.diff(self.time)[self.followed] == 0]:
            ids = ", ".join(shown(self.table.frame[role].iloc[row]) for role in self.table.roles("id"))
            raise ValueError(
                f"{self.table.name}, {self.table.place(row)} and {self.table.place(row + 1)}: household "
                f"{ids} appears twice in period {self.unit.label(self.time[row])}. Keep one row for each "
                "household and period, or give id (--id) further columns, such as a person's number. If "
                "long ids have lost their last digits, save them as text"
            )

    def _select(self, rows: Array) -> None:
        self.table = self.table.select(rows)
        self.household = self.household[rows]
        self.time = self.time[rows]
        self.values = {role: values[rows] for role, values in self.values.items()}
        vars(self).pop("followed", None)  # cached for the rows as they were


def _rank_ids(column: pd.Series) -> Array:
    """Number the households in an order that is the same for 1007, 1007.0, "01007" and "1,007"."""
    codes, ids = pd.factorize(column)
    if ids.dtype.kind == "f" and np.all((ids % 1 == 0) & (abs(ids) < 2**63)):
        ids = ids.astype("int64")
    if ids.dtype.kind in "iu" and ids.min() >= 0:
        return np.asarray(ids.argsort().argsort()[codes])
    text = pd.Series(ids, dtype="string[pyarrow]")
    if ids.dtype.kind not in "iuf":
        grouped = text.str.fullmatch("[1-9]\\d{0,2}(?:[,.' \u00a0\u202f]\\d{3})+")
        text[grouped] = text[grouped].str.replace(r"\D", "", regex=True)
    alphabetical, names = pd.factorize(
        text.str.replace(r"^0*(\d+)(?:[.,]0+)?$", r"\1", regex=True), sort=True
    )
    # Shorter ids come first, so that numbers in text are in their order as numbers.
    return np.asarray(names.str.len().argsort(kind="stable").argsort()[alphabetical][codes])


def age_values(table: Table, decimal: str | None) -> Array:
    """The numbers in the column of ages. Dates of birth give their years."""
    if table.frame["age"].dtype.kind not in "iuf":
        codes, distinct = pd.factorize(table.frame["age"])
        years: Array = np.array([_year_of_date(plain(cell)) for cell in distinct])[codes]
        if np.isnan(years).mean() < 0.5:
            cause = (
                "is not a date with a year of four digits. Correct it, or declare it with missing (--missing)"
            )
            table.refuse("age", ~is_year(years), cause)
            return years
    return parse_numbers(table, "age", decimal)


def _year_of_date(text: str) -> float:
    """NaN for what is no date, and 0 for a date whose two digits leave the century open."""
    day = as_date(text, day_first=True) or as_date(text, day_first=False)
    return day.year * (str(day.year) in text) if day else np.nan


def keep_working_ages(rows: Rows, youngest: int, oldest: int) -> None:
    """Turn the column of ages or years of birth into whole years of age, and drop the rows of other ages."""
    table = rows.table
    ages = stated = rows.values["age"]
    if is_year(stated).sum() > ((stated > 0) & (stated <= OLDEST)).sum():
        table.refuse(
            "age",
            is_year(stated) & (rows.unit.name == "wave"),
            "is a year of birth, which gives no age beside wave numbers. Give time (--time) a column of "
            "years or dates, or age (--age) a column of ages",
        )
        times, index = np.unique(rows.time, return_inverse=True)
        ages = np.array([int(rows.unit.label(time)[:4]) for time in times])[index] - stated
    impossible = (ages < 0) | (ages > OLDEST)
    if impossible.mean() > 0.5:
        table.refuse("age", impossible, "is neither an age in years nor a year of birth")
    if impossible.any():
        table.warn(
            "age",
            f"gives an impossible age in {impossible.sum():,} rows, which were dropped. If "
            f"{shown(np.unique(stated[impossible]))} are codes, declare them with missing (--missing).",
        )
    # Brackets crowd the rows onto a few values. From each whole number to the next, the counts then change
    # by twice the rows in all. True ages change by little more than the noise of sampling households.
    counts = np.bincount(stated[~impossible].astype(int))
    if np.abs(np.diff(counts)).sum() > (1 + 4 / np.sqrt(rows.household[-1] + 1)) * counts.sum():
        table.warn(
            "age",
            f"holds mostly a few values, {shown(np.flatnonzero(counts > counts.max() / 4))}, which look like "
            "brackets. They were read as exact, which distorts the profile. Give age (--age) single years.",
        )
    rows.values["age"] = np.floor(ages + 1e-6)
    rows.drop(impossible, "impossible age")
    rows.drop(rows.values["age"] < youngest, f"age under {youngest}")
    rows.drop(rows.values["age"] > oldest, f"age over {oldest}")


def check_ageing(rows: Rows, step: int, periods_per_year: float) -> None:
    """Raise unless households age as fast as the periods pass."""
    households = len(np.unique(rows.household[rows.followed]))
    # Both are means over those households, from the first row of each to its last.
    aged = np.diff(rows.values["age"])[rows.followed].sum() / households
    years = rows.gaps().sum() / households / step / periods_per_year
    if abs(aged - years) > max(0.9, 0.25 * years):  # whole years of age can be off by almost one
        raise rows.error(
            f"has an age that does not rise with time: within a household, it rises by "
            f"{aged / years / periods_per_year:z.2g} a period, and a year has {periods_per_year:.3g} periods",
            "Give age (--age) the age in years in each period, or the year of birth in four digits, or set "
            "periods_per_year (--periods-per-year)",
        )
