"""From the time column to numbered periods, and the length of the model's period.

A row's time is first counted in the column's own unit, such as years. The model's period is a whole number of
those, which is called the step.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from ham_env.checks import Array
from ham_env.panel.reading.dates import (
    as_date,
    as_number,
    as_split_year,
    as_waves,
    is_year,
    lost_storage,
    unpack_dates,
)
from ham_env.panel.reading.table import Table, plain

_MAX_LABELS = 100_000
_YEARS = {"year": 1.0, "quarter": 1 / 4, "month": 1 / 12, "day": 1 / 365.25}
_DAYS_IN_MONTH = 365.25 / 12
_WAVE_CODES = (97, 98, 99, 997, 998, 999, 9999)  # for no answer, as negative numbers are


@dataclass(frozen=True)
class TimeUnit:
    """What times count: "year", "quarter", "month", "day", or "wave" where the column does not say."""

    name: str

    def describe(self, step: int) -> str:
        """So many units in words, as in "2 years"."""
        return f"{step} {self.name}{'s' * (step != 1)}"

    def years(self, step: int) -> float | None:
        """So many units in years, if that is known."""
        return None if self.name == "wave" else step * _YEARS[self.name]

    def label(self, time: int) -> str:
        """A time as people write it, with any year first."""
        if self.name == "quarter":
            return f"{time // 4}Q{time % 4 + 1}"
        if self.name == "month":
            return f"{time // 12}-{time % 12 + 1:02}"
        return str(date.fromordinal(time) if self.name == "day" else time)


def parse_times(table: Table, household: Array, day_first: bool | None) -> tuple[Array, str]:
    """Each row's time as a whole number, and the name of its `TimeUnit`.

    Only the distinct labels are parsed. Throughout, `codes` has each row's index among them.
    """
    codes, distinct = pd.factorize(_without_clock(table.frame["time"]))
    table.refuse(
        "time", codes >= _MAX_LABELS, "is one of over 100,000 values. Is this the column of periods?"
    )
    labels = [" ".join(str(label).lower().split())[:80] for label in distinct]

    tax_years = list(map(as_split_year, labels))
    if all(tax_years):
        return np.array(tax_years)[codes], "year"
    numbers = np.array(list(map(as_number, labels)), dtype=float)
    if not np.isnan(numbers).any():
        return _from_numbers(table, numbers, codes, household)

    orders = [True, False] if day_first is None else [day_first]
    if not re.search("[-/]", "".join(labels)):
        del orders[1:]  # 01.02.2001 is never American
    readings = [[as_date(label, order) for label in labels] for order in orders]
    if complete := [list(filter(None, dates)) for dates in readings if all(dates)]:
        return _from_either_order(table, complete[0], complete[-1], codes, household)

    waves = np.array(as_waves(labels) or ())
    if not len(waves):
        unread = ~np.array(min(readings, key=lambda dates: dates.count(None)), dtype=bool)
        for bad in (unread & np.isnan(numbers), unread):  # a word among years is at fault, not the years
            table.refuse(
                "time",
                bad[codes],
                "is not a period, or other rows hold dates in another form. Write all as years, wave "
                "numbers, quarters (2001Q3), months (2001-07) or dates, with day and month in one order "
                "(--day-first), and declare any code with missing (--missing)",
            )
    return waves[codes], "year" if is_year(waves.min()) else "wave"


def _without_clock(column: pd.Series) -> pd.Series:
    """Timestamps become the local dates on which they were taken."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind != "M":
        return column
    return pa.array(column).to_pandas(date_as_object=False).dt.tz_localize(None).dt.normalize()


def _from_numbers(table: Table, numbers: Array, codes: Array, household: Array) -> tuple[Array, str]:
    """Times from numbers, which may be dates in disguise, years, years without their century, or waves."""
    if dates := unpack_dates(numbers):
        return _from_dates(dates, codes, household)
    if storage := lost_storage(numbers, table.epoch):
        if storage.unit != "D":
            unit = "seconds" if storage.unit == "s" else "milliseconds"
            table.warn("time", f"was read as {unit} since {storage.epoch}.")
        return _from_dates(storage.dates(numbers).tolist(), codes, household)

    times = numbers.astype(np.int64)
    unit = "year"
    if is_year(times)[codes].mean() > 0.5:
        bad = ~is_year(times)
    elif earliest := _earliest_short_year(np.unique(times), plain(table.columns["time"])):
        times += np.where(times >= earliest, 1900, 2000)
        bad = np.zeros(len(times), dtype=bool)
    else:
        unit = "wave"
        bad = _stray_waves(times, codes)
    table.refuse(
        "time",
        (bad | (numbers % 1 != 0))[codes],
        "is not a year or a whole wave number, or is far from the other waves. Correct it, or declare it "
        "with missing (--missing)",
    )
    return times[codes], unit


def _earliest_short_year(numbers: Array, column: str) -> int | None:
    """If these sorted numbers are years of two digits, the earliest of them, which is in the 1900s."""
    if len(numbers) > 1 and numbers[0] >= 0 and 50 <= numbers[-1] <= 99:
        gaps = np.diff(numbers)
        jump = gaps.argmax()
        # 98, 99, 0, 1 are as close across the century as within it.
        if gaps[jump] > 25 and numbers[0] + 100 - numbers[-1] <= np.delete(gaps, jump).max(initial=1):
            return int(numbers[jump + 1])
        if numbers[0] >= 50 and re.search("year|yr|jahr", column):
            return int(numbers[0])
    return None


def _stray_waves(waves: Array, codes: Array) -> Array:
    """Which of the wave numbers are rare codes for no answer, such as -9 or 99."""
    suspect = (waves < 0) | np.isin(waves, _WAVE_CODES)
    if suspect[codes].mean() > 0.1:
        return np.zeros_like(suspect)
    return np.asarray(
        suspect & np.where(waves < 0, waves[~suspect].min() > 0, waves > 2 * waves[~suspect].max())
    )


def _from_either_order(
    table: Table, day_first: list[date], month_first: list[date], codes: Array, household: Array
) -> tuple[Array, str]:
    """Times from two readings of the same dates. Raises if they differ, and nothing shows which is right."""
    times, unit = _from_dates(day_first, codes, household)
    if day_first == month_first:
        return times, unit
    other_times, other_unit = _from_dates(month_first, codes, household)
    # 01/04/2001 and 01/07/2001 are quarters, not two days in January, when other years repeat them.
    if (unit == "day") != (other_unit == "day") and len({day.year for day in day_first}) > 1:
        table.notes.append(f"Dates were read with the {'month' if unit == 'day' else 'day'} first.")
        return (other_times, other_unit) if unit == "day" else (times, unit)
    if unit != other_unit or (times != other_times).any():
        label = np.argmax(np.array(day_first) != month_first)
        cause = f"could be {day_first[label]} or {month_first[label]}. Say which with day_first (--day-first)"
        table.refuse("time", codes == label, cause)
    return times, unit


def _from_dates(dates: list[date], codes: Array, household: Array) -> tuple[Array, str]:
    """Times from dates, in a unit that comes from how far apart a household's dates are.

    Interviews lie on no grid, and one wave's may fall on both sides of New Year.
    """
    days = np.array(list(map(date.toordinal, dates)))[codes]
    months = np.array([12 * day.year + day.month - 1 + (day.day - 0.5) / 31 for day in dates])[codes]
    order = np.lexsort((days, household))
    same = np.diff(household[order]) == 0  # whether each row in that order has the next one's household
    later = same & (np.diff(days[order]) > 0)
    day_gaps = np.diff(days[order])[later]
    if not len(day_gaps):
        return days, "day"
    usual = np.median(day_gaps)
    if np.quantile(day_gaps, 0.25) < 20:
        step = 7 * round(usual / 7)
        if step and abs(usual - step) <= 1 and (day_gaps % 7).any():  # weekly, but on varying weekdays
            days = step * _number_waves(days / step, order, same)
        return days, "day"

    # The step between waves is in months from here on.
    times = months.astype(np.int64)
    gaps = np.diff(times[order])[later]
    step = np.gcd.reduce(gaps)
    short_gap = np.quantile(gaps, 0.25)
    if not (gaps.all() and (step % 12 == 0 or short_gap == step > 1)):  # the calendar's months give no grid
        usual = 1 if short_gap <= 1 else usual / _DAYS_IN_MONTH
        step = 12 if usual >= 9 else min((1, 2, 3, 4, 6), key=lambda span: abs(np.log(usual / span)))
        times = step * _number_waves(months / step, order, same)
    if step % 12 == 0:
        return times // 12, "year"
    return (times // 3, "quarter") if step % 3 == 0 else (times, "month")


def _number_waves(times: Array, order: Array, same: Array) -> Array:
    """Whole numbers for `times`, which are in waves: rounded down, unless another way is more regular."""
    times = times[order]

    def irregularity(waves: Array) -> tuple[int, float]:
        gaps = np.diff(waves)[same]
        return (gaps == 0).sum(), gaps.var().round(12)

    waves = np.floor(times)
    if (np.diff(waves) != np.diff(times).round())[same].any():
        # Fieldwork may run from autumn to spring, or all year round with each household in its own season.
        shifted = (np.floor(times - start) for start in np.arange(12) / 12)
        waves = min(min(shifted, key=irregularity), _by_household(times, same), key=irregularity)
    return waves.astype(np.int64)[np.argsort(order)]


def _by_household(times: Array, same: Array) -> Array:
    """Count each household's waves by the time between its interviews. `times` are sorted, and in waves."""
    gaps = np.diff(times)
    count = np.append(0, np.where(same & (gaps > 0.25), np.maximum(gaps.round(), 1), 0)).cumsum()
    household = np.append(0, ~same).cumsum()
    offset = np.bincount(household, times - count) / np.bincount(household)
    # A wave starts where the fewest households have their season, if some part of the year is quiet.
    seasons = np.bincount((12 * offset % 12).astype(int), minlength=12)
    if seasons[0] > 2 * seasons.min():
        offset -= (seasons.argmin() + 0.5) / 12
    waves = count + np.floor(offset)[household]

    # Households near the turn can land a wave early or late, alone in a period before or after the survey.
    numbers, sizes = np.unique(waves, return_counts=True)
    for edge, shift, near in ((0, 1, offset % 1 > 0.7), (-1, -1, offset % 1 < 0.3)):
        if sizes[edge] < np.median(sizes) / 4:
            waves += shift * (near & (np.bincount(household, waves == numbers[edge]) > 0))[household]
    return np.asarray(waves)


def usual_step(gaps: Array, times: Array) -> int:
    """The longest step that divides the `gaps` between a household's rows, other than rare errors."""
    if gaps.min() == gaps.max():
        return int(gaps[0])
    steps, counts = np.unique(gaps, return_counts=True)
    rows_in_wave = np.median(np.unique(times, return_counts=True)[1])
    return int(np.gcd.reduce(steps[counts >= min(0.05 * counts.max(), max(rows_in_wave / 2, 2))]))


def step_for(periods_per_year: float | None, unit: TimeUnit, usual: int) -> int:
    """The step that gives so many periods a year, if it fits the `usual` one. Otherwise the usual one."""
    if periods_per_year and (years := unit.years(1)):
        step = round(1 / (periods_per_year * years))
        if _agree(step * years, periods_per_year) and (step % usual == 0 or usual % step == 0):
            return step
    return usual


def periods_in_year(table: Table, unit: TimeUnit, step: int, given: float | None) -> float:
    """The `given` number of periods in a year, or else the column's. Warns if it is a guess or a conflict."""
    years = unit.years(step)
    if not (given or years):
        table.warn(
            "time",
            "numbers the waves, and does not say how far apart they are. A period was taken to be a year. If "
            "it is not, set periods_per_year (--periods-per-year): 0.5 for every second year, or 4 for "
            "quarters.",
        )
    if given and years and not _agree(years, given):
        table.warn(
            "time",
            f"says that a period is {unit.describe(step)}, but it was counted as {1 / given:.3g} years, as "
            "periods_per_year (--periods-per-year) asks.",
        )
    return given or 1 / (years or 1)


def _agree(years: float, periods_per_year: float) -> bool:
    return abs(years * periods_per_year - 1) < 0.02  # 0.33 is every third year, and 52 is weekly


def off_step(times: Array, household: Array, step: int) -> Array:
    """Whether each row is no whole number of steps from most of its household's."""
    _, phase, in_panel = np.unique(times % step, return_inverse=True, return_counts=True)
    phases = len(in_panel)
    _, pair, in_household = np.unique(household * phases + phase, return_inverse=True, return_counts=True)
    # Ties go to the phase that is most common in the whole panel.
    rank = in_household[pair] * phases + np.argsort(np.argsort(in_panel, kind="stable"))[phase]
    return np.asarray(rank < pd.Series(rank).groupby(household).transform("max"))
