"""The panel's frequency: the length of a period in the time column's units, and the periods in a year."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array, shown
from ham_env.panel.reading.periods import Periods
from ham_env.panel.reading.table import Table, option


def choose_step(
    table: Table, periods: Periods, household: Array, step: int | None, per_year: float | None
) -> int:
    distances = np.diff(periods.number)[household[1:] == household[:-1]]
    if not len(distances):
        raise ValueError(
            f"{table.name} has no household with an income in two periods, so it shows no transitions "
            f"between consecutive periods. "
            f"Check that {shown(table.columns['id'])} follows a household over time"
        )
    usual = _common_step(distances, periods.number)
    if step is not None:
        if usual % step and not (distances == step).any():
            raise ValueError(
                f"{table.name} has no successive rows {periods.describe(step)} apart, as "
                f"{option('period_step')} asks. The usual step is {periods.describe(usual)}"
            )
        return step
    if per_year is not None and (unit := periods.years(1)):
        asked = round(min(1 / (per_year * unit), 1e9))
        if _agree(asked * unit, per_year) and not (asked % usual and usual % asked):
            return asked
    return usual


def _common_step(distances: Array, numbers: Array) -> int:
    """The longest step that divides every distance between a household's rows, other than rare errors."""
    if distances.min() == distances.max():
        return int(distances[0])
    steps, counts = np.unique(distances, return_counts=True)
    wave = np.median(np.unique(numbers, return_counts=True)[1])
    return int(np.gcd.reduce(steps[counts >= min(0.05 * counts.max(), max(wave / 2, 2))]))


def _agree(years: float, per_year: float) -> bool:
    return abs(years * per_year - 1) < 0.02  # 0.33 is every third year, and 52 is weekly


def periods_in_year(
    table: Table, periods: Periods, step: int, given: float | None
) -> tuple[float, list[str]]:
    """The number of periods in a year, and any warning about it."""
    name, years = shown(table.columns["time"]), periods.years(step)
    if given is None and years is None:
        return 1.0, [
            f"{name} numbers the waves, and does not say how far apart they are. A period was taken to be a "
            f"year. If it is not, set {option('periods_per_year')}: 0.5 for every second year, or 4 for "
            "quarters."
        ]
    if given is not None and years is not None and not _agree(years, given):
        return given, [
            f"{name} says that a period is {periods.describe(step)}, but it was counted as {1 / given:.3g} "
            f"years, as {option('periods_per_year')} asks."
        ]
    return given or 1 / (years or 1), []


def off_step(numbers: Array, household: Array, step: int) -> Array:
    """The rows that are no whole number of steps from most of their household's."""
    if step == 1 or not (np.diff(numbers) % step)[household[1:] == household[:-1]].any():
        return np.zeros(len(numbers), dtype=bool)
    _, phase, overall = np.unique(numbers % step, return_inverse=True, return_counts=True)
    _, pair, own = np.unique(household * len(overall) + phase, return_inverse=True, return_counts=True)
    # Ties go to the phase that is most common in the whole panel.
    rank = own[pair] * len(overall) + np.argsort(np.argsort(overall, kind="stable"))[phase]
    best = np.zeros(household[-1] + 1, dtype=np.int64)
    np.maximum.at(best, household, rank)
    return np.asarray(rank < best[household])
