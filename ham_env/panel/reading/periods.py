"""From the time column to whole-numbered periods, and the step between a survey's waves."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np

from ham_env.checks import Array, require
from ham_env.panel.reading.dates import as_date, as_number, as_split_year, unpack_dates
from ham_env.panel.reading.table import Table, option

MAX_LABELS = 100_000
_YEARS = {"year": 1.0, "quarter": 1 / 4, "month": 1 / 12, "day": 1 / 365.25}
_NOT_A_PERIOD = "is not a period. Use a year, a wave number, a quarter (2001Q3), a month (2001-07) or a date"


@dataclass(frozen=True)
class Periods:
    number: Array  # of each row, in units
    unit: str  # "year", "quarter", "month", "day", or "wave" where the column does not say
    note: str | None = None

    def describe(self, step: int) -> str:
        return f"{step} {self.unit}{'s' * (step != 1)}"

    def years(self, step: int) -> float | None:
        return step * _YEARS[self.unit] if self.unit in _YEARS else None

    def label(self, number: int) -> str:
        if self.unit == "quarter":
            return f"{number // 4}Q{number % 4 + 1}"
        if self.unit == "month":
            return f"{number // 12}-{number % 12 + 1:02}"
        return str(date.fromordinal(number) if self.unit == "day" else number)


def parse_periods(table: Table, household: Array, day_first: bool | None) -> Periods:
    """Only the distinct labels are parsed, so the work in Python does not grow with the rows."""
    pd = require("pandas", "pandas")
    column = table.frame["time"]
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        column = column.astype("datetime64[s]") if isinstance(column.dtype, pd.ArrowDtype) else column
        column = column.dt.tz_localize(None).dt.normalize()
    codes, distinct = pd.factorize(column)
    if len(distinct) > MAX_LABELS:
        raise table.fault("time", 0, f"is one of over {MAX_LABELS:,} values. Is this the column of periods?")
    labels = [" ".join(str(label).lower().split())[:80] for label in distinct]

    def fault(label: int, cause: str) -> ValueError:
        return table.fault("time", int((codes == label).argmax()), cause)

    split = [as_split_year(label) for label in labels]
    if None not in split:
        return Periods(np.array(split)[codes], "year")

    numbers = [number for label in labels if (number := as_number(label)) is not None]
    if len(numbers) == len(labels):
        if dates := unpack_dates(numbers):
            return _from_dates(dates, codes, household)
        values = np.array(numbers)
        if (values % 1).any():
            raise fault(int((values % 1 != 0).argmax()), _NOT_A_PERIOD)
        unit = "year" if 1800 <= np.median(values) <= 2200 else "wave"
        return Periods(values.astype(np.int64)[codes], unit)

    orders = (True, False) if day_first is None else (day_first,)
    if day_first is None and not any("/" in label or "-" in label for label in labels):
        orders = (True,)  # 01.02.2001 is never American
    readings = [[as_date(label, order) for label in labels] for order in orders]
    complete = [[day for day in reading if day] for reading in readings if None not in reading]
    if not complete:
        closest = min(readings, key=lambda reading: reading.count(None))
        unread = [i for i, day in enumerate(closest) if day is None]
        for i in unread:
            if as_date(labels[i], True) or as_date(labels[i], False):
                raise fault(i, f"has day and month in another order than other rows or {option('day_first')}")
            if as_number(labels[i]) is None:
                raise fault(i, _NOT_A_PERIOD)
        raise fault(unread[0], "is a number, and other rows hold dates. Write all periods the same way")

    first = _from_dates(complete[0], codes, household)
    if complete[0] == complete[-1]:
        return first
    second = _from_dates(complete[1], codes, household)
    if first.unit == second.unit and np.array_equal(first.number, second.number):
        return first
    # 01/04/2001 and 01/07/2001 are quarters, not two days in January, when other years repeat them.
    if (first.unit == "day") != (second.unit == "day") and len({day.year for day in complete[0]}) > 1:
        chosen, order = (second, "month") if first.unit == "day" else (first, "day")
        return Periods(chosen.number, chosen.unit, f"Dates were read with the {order} first.")
    i = next(i for i, (one, other) in enumerate(zip(*complete, strict=True)) if one != other)
    raise fault(i, f"could be {complete[0][i]} or {complete[1][i]}. Say which with {option('day_first')}")


def _from_dates(dates: list[date], codes: Array, household: Array) -> Periods:
    """The calendar unit comes from how far apart a household's dates are."""
    days = np.array([day.toordinal() for day in dates])[codes]
    months = np.array([12 * day.year + day.month - 1 for day in dates])[codes]
    order = np.lexsort((days, household))
    day_gaps = np.diff(days[order])
    later = (np.diff(household[order]) == 0) & (day_gaps > 0)
    if not later.any() or np.quantile(day_gaps[later], 0.25) < 20:
        return Periods(days, "day")
    gaps = np.diff(months[order])[later]
    grid = np.gcd.reduce(gaps)
    # Interview dates lie on no grid. They count for the calendar year or quarter they fall in.
    usual = np.median(gaps) if np.quantile(gaps, 0.25) > grid else 0
    if grid % 12 == 0 or usual >= 9:
        return Periods(months // 12, "year")
    if grid % 3 == 0 or usual >= 2.5:
        return Periods(months // 3, "quarter")
    return Periods(months, "month")


def infer_step(distances: Array) -> int:
    """The shortest distance between a household's rows, unless it is so rare as to be a slip."""
    steps, counts = np.unique(distances, return_counts=True)
    return int(steps[np.argmax(counts >= 0.05 * counts.max())])
