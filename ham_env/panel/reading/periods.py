"""From the time column to whole-numbered periods."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.dates import (
    as_date,
    as_number,
    as_split_year,
    as_waves,
    unpack_dates,
    unpack_timestamps,
)
from ham_env.panel.reading.table import Table, option, plain

MAX_LABELS = 100_000
_YEARS = {"year": 1.0, "quarter": 1 / 4, "month": 1 / 12, "day": 1 / 365.25}
_NOT_A_PERIOD = (
    "is not a period. Use a year, a wave number, a quarter (2001Q3), a month (2001-07) or a date, or "
    f"declare it with {option('missing')}"
)

_MONTH = 365.25 / 12


@dataclass(frozen=True)
class Periods:
    number: Array  # of each row, in units
    unit: str  # "year", "quarter", "month", "day", or "wave" where the column does not say
    note: str | None = None

    def describe(self, step: int) -> str:
        return f"{step} {self.unit}{'s' * (step != 1)}"

    def years(self, step: int) -> float | None:
        return step * _YEARS[self.unit] if self.unit in _YEARS else None

    def calendar_years(self, numbers: Array) -> Array:
        """Of periods that are not mere wave numbers."""
        distinct, index = np.unique(numbers, return_inverse=True)
        return np.asarray(np.array([int(self.label(int(number))[:4]) for number in distinct])[index])

    def label(self, number: int) -> str:
        if self.unit == "quarter":
            return f"{number // 4}Q{number % 4 + 1}"
        if self.unit == "month":
            return f"{number // 12}-{number % 12 + 1:02}"
        return str(date.fromordinal(number) if self.unit == "day" else number)


def parse_periods(table: Table, household: Array, day_first: bool | None) -> Periods:
    """Only the distinct labels are parsed, so the work in Python does not grow with the rows."""
    pd = require("pandas", "pandas")
    codes, distinct = pd.factorize(_without_clock(table.frame["time"]))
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
        if dates := unpack_dates(numbers, table.epoch):
            return _from_dates(dates, codes, household)
        if stamps := unpack_timestamps(numbers, table.epoch):
            note = f"The numbers in {shown(table.columns['time'])} were read as {stamps[1]}."
            return Periods(*to_waves(stamps[0], codes, household), note)
        values = np.array(numbers)
        if (values % 1).any():
            raise fault(int((values % 1 != 0).argmax()), _NOT_A_PERIOD)
        whole = values.astype(np.int64)
        years = (whole >= 1800) & (whole <= 2200)
        if years[codes].mean() <= 0.5:
            periods = _from_small_numbers(whole, codes, plain(table.columns["time"]))
            if periods.unit == "wave" and (stray := _stray(whole, codes)).any():
                cause = f"is far from the other waves. Correct it, or declare it with {option('missing')}"
                raise fault(int(stray.argmax()), cause)
            return periods
        if not years.all():
            raise fault(
                int(years.argmin()), f"is not a year. Correct it, or declare it with {option('missing')}"
            )
        return Periods(whole[codes], "year")

    orders = (True, False) if day_first is None else (day_first,)
    if day_first is None and not any("/" in label or "-" in label for label in labels):
        orders = (True,)  # 01.02.2001 is never American
    readings = [[as_date(label, order) for label in labels] for order in orders]
    complete = [[day for day in reading if day] for reading in readings if None not in reading]
    if not complete:
        if waves := as_waves(labels):
            return Periods(np.array(waves)[codes], "year" if 1800 <= min(waves) <= 2200 else "wave")
        closest = min(readings, key=lambda reading: reading.count(None))
        unread = [i for i, day in enumerate(closest) if day is None]
        for i in unread:
            if as_date(labels[i], True) or as_date(labels[i], False):
                raise fault(i, f"orders day and month differently from other rows or {option('day_first')}")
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


def _without_clock(column: Any) -> Any:
    """Times become the dates that they were where they were taken."""
    pd = require("pandas", "pandas")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind != "M":
        return column
    if isinstance(column.dtype, pd.ArrowDtype):
        column = require("pyarrow", "pandas").array(column).to_pandas(date_as_object=False)
    return column.dt.tz_localize(None).dt.normalize()


def _from_small_numbers(numbers: Array, codes: Array, name: str) -> Periods:
    """Wave numbers, or years without their century."""
    ordered = np.unique(numbers)
    if len(ordered) > 1 and ordered[0] >= 0 and 50 <= ordered[-1] <= 99:
        gaps = np.diff(ordered)
        jump = int(gaps.argmax())
        # 98, 99, 0, 1 are as close across the century as within it.
        if gaps[jump] > 25 and ordered[0] + 100 - ordered[-1] <= np.delete(gaps, jump).max(initial=1):
            return Periods((numbers + np.where(numbers > ordered[jump], 1900, 2000))[codes], "year")
        if ordered[0] >= 50 and re.search("year|yr|jahr", name):
            return Periods((numbers + 1900)[codes], "year")
    return Periods(numbers[codes], "wave")


def _stray(waves: Array, codes: Array) -> Array:
    """Which of the wave numbers are rare codes for no answer, such as -9 or 99."""
    odd = (waves < 0) | np.isin(waves, [97, 98, 99, 997, 998, 999, 9999])
    if odd[codes].mean() > 0.1:
        return np.zeros_like(odd)
    return np.asarray(odd & np.where(waves < 0, waves[~odd].min() > 0, waves > 2 * waves[~odd].max()))


def _from_dates(dates: list[date], codes: Array, household: Array) -> Periods:
    return Periods(*to_waves(dates, codes, household))


def to_waves(dates: list[date], codes: Array, household: Array) -> tuple[Array, str]:
    """Each row's period and its unit, which comes from how far apart a household's dates are.

    Interviews lie on no grid, and one wave's may fall on both sides of New Year.
    """
    days = np.array([day.toordinal() for day in dates])[codes]
    months = np.array([12 * day.year + day.month - 1 + (day.day - 0.5) / 31 for day in dates])[codes]
    order = np.lexsort((days, household))
    day_gaps = np.diff(days[order])
    same = np.diff(household[order]) == 0
    later = same & (day_gaps > 0)
    if not later.any():
        return days, "day"
    usual = np.median(day_gaps[later])
    if np.quantile(day_gaps[later], 0.25) < 20:
        weeks = 7 * round(usual / 7)
        if weeks and abs(usual - weeks) <= 1 and (day_gaps[later] % 7).any():
            return weeks * _align(days / weeks, order, same), "day"
        return days, "day"

    calendar = months.astype(np.int64)
    gaps = np.diff(calendar[order])[later]
    grid = int(np.gcd.reduce(gaps))
    if gaps.min() > 0 and (grid % 12 == 0 or np.quantile(gaps, 0.25) == grid > 1):
        length, waves = 1, calendar
    else:
        usual = 1 if np.quantile(gaps, 0.25) <= 1 else usual / _MONTH
        grid = length = 12 if usual >= 9 else min((1, 2, 3, 4, 6), key=lambda span: abs(np.log(usual / span)))
        waves = _align(months / length, order, same)
    unit, size = ("year", 12) if grid % 12 == 0 else ("quarter", 3) if grid % 3 == 0 else ("month", 1)
    return waves * length // size, unit


def _align(times: Array, order: Array, same: Array) -> Array:
    """Whole numbers for `times`, which are in waves: by the calendar, unless another way is more regular."""
    times = times[order]

    def irregularity(waves: Array) -> tuple[int, float]:
        gaps = np.diff(waves)[same]
        return int((gaps == 0).sum()), round(float(gaps.var()), 12)

    best = np.floor(times)
    if (np.diff(best) != np.round(np.diff(times)))[same].any():
        # Fieldwork may run from autumn to spring, or all year round with each household in its own season.
        least = irregularity(best)
        for start in (*np.arange(1, 12) / 12, None):
            waves = _by_household(times, same) if start is None else np.floor(times - start)
            if (found := irregularity(waves)) < least:
                best, least = waves, found
    result = np.empty(len(times), dtype=np.int64)
    result[order] = best
    return result


def _by_household(times: Array, same: Array) -> Array:
    """Count each household's waves by the time between its interviews."""
    gaps = np.diff(times)
    steps = np.where(same & (gaps > 0.25), np.maximum(np.round(gaps), 1), 0)
    count, household = np.append(0, steps).cumsum(), np.append(0, ~same).cumsum()
    offset = np.bincount(household, times - count) / np.bincount(household)
    # A wave starts where the fewest households have their season, if some part of the year is quiet.
    seasons = np.bincount((offset % 1 * 12).astype(int) % 12, minlength=12)
    if seasons[0] > 2 * seasons.min():
        offset -= (seasons.argmin() + 0.5) / 12
    waves = count + np.floor(offset)[household]

    # Households near the turn can land a wave early or late, alone in a period before or after the survey.
    numbers, sizes = np.unique(waves, return_counts=True)
    for edge, shift, near in ((0, 1, offset % 1 > 0.7), (-1, -1, offset % 1 < 0.3)):
        if sizes[edge] < np.median(sizes) / 4:
            waves += shift * (near & (np.bincount(household, waves == numbers[edge]) > 0))[household]
    return np.asarray(waves)
