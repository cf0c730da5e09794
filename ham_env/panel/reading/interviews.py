"""From dates to waves. Interviews lie on no grid, and one wave's may fall on both sides of New Year."""

from __future__ import annotations

from datetime import date

import numpy as np

from ham_env.checks import Array

_MONTH = 365.25 / 12


def to_waves(dates: list[date], codes: Array, household: Array) -> tuple[Array, str]:
    """Each row's period and its unit, which comes from how far apart a household's dates are."""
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

    def disorder(waves: Array) -> tuple[int, float]:
        gaps = np.diff(waves)[same]
        return int((gaps == 0).sum()), round(float(gaps.var()), 12)

    best = np.floor(times)
    if (np.diff(best) != np.round(np.diff(times)))[same].any():
        # Fieldwork may run from autumn to spring, or all year round with each household in its own season.
        least = disorder(best)
        for start in (*np.arange(1, 12) / 12, None):
            waves = _by_household(times, same) if start is None else np.floor(times - start)
            if (found := disorder(waves)) < least:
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
