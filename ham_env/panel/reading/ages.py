"""The column of ages, which may hold years or dates of birth, and the regression that gives the profile."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ham_env.checks import Array, shown
from ham_env.panel.age_profile import OLDEST, AgeProfile
from ham_env.panel.reading import controls
from ham_env.panel.reading.dates import as_date
from ham_env.panel.reading.numbers import parse_numbers
from ham_env.panel.reading.periods import Periods
from ham_env.panel.reading.rows import Rows
from ham_env.panel.reading.table import Table, option, plain

_LEAST_VARIATION = 0.01  # the share of the variance of age that must be left to identify its effect
_SELDOM = 0.1  # a control that changes in a smaller share of households is a fixed trait


def age_values(table: Table, decimal: str | None) -> Array:
    """The column's numbers. Dates of birth give their years."""
    column = table.frame["age"]
    if column.dtype.kind not in "iuf":
        codes, distinct = column.factorize()
        years = np.array([_year_of_date(plain(cell)) for cell in distinct])[codes]
        if (undated := np.isnan(years)).mean() < 0.5:
            if undated.any():
                cause = (
                    f"is not a date, unlike other rows. Correct it, or declare it with {option('missing')}"
                )
                raise table.fault("age", int(undated.argmax()), cause)
            return np.asarray(years)
    try:
        return parse_numbers(table, "age", decimal)
    except ValueError as error:
        needs = "needs ages in years, or years or dates of birth with the year in four digits"
        raise ValueError(f"{error}. {option('age')} {needs}") from error


def _year_of_date(text: str) -> float:
    """The order of day and month does not matter here, but two digits would leave the century open."""
    day = as_date(text, day_first=True) or as_date(text, day_first=False)
    return day.year if day and str(day.year) in text else np.nan


def keep_working_ages(rows: Rows, periods: Periods, working_ages: tuple[int, int]) -> list[str]:
    """Turn the column into whole years of age, and drop the rows of other ages. Returns its warnings."""
    table, values, notes = rows.table, rows.numbers["age"], []
    name, (youngest, oldest) = shown(table.columns["age"]), working_ages
    born = (values >= 1800) & (values <= 2200)
    if born.sum() > ((values > 0) & (values <= OLDEST)).sum():
        if periods.unit == "wave":
            raise ValueError(
                f"{table.name}: {name} holds years of birth, which give no ages beside wave numbers. Give "
                f"{option('time')} a column of years or dates, or {option('age')} a column of ages"
            )
        values = periods.calendar_years(rows.period) - values
    possible = (values >= 0) & (values <= OLDEST)
    if possible.mean() < 0.5:
        raise table.fault("age", int(possible.argmin()), "is neither an age in years nor a year of birth")
    if not possible.all():
        codes = ", ".join(f"{code:g}" for code in np.unique(rows.numbers["age"][~possible])[:5])
        notes.append(
            f"Rows with an impossible age ({(~possible).sum():,}) were dropped: {name} holds {codes}. If "
            f"those are missing-value codes, declare them with {option('missing')}."
        )
    rows.numbers["age"] = np.floor(values + 1e-6)
    rows.drop(~possible, "impossible age")
    young = rows.numbers["age"] < youngest
    if young.mean() > 0.25:
        notes.append(
            f"{young.mean():.0%} of the rows are under {youngest}, and were dropped. Check that {name} "
            "counts years since birth, and not experience."
        )
    rows.drop(young, f"age under {youngest}")
    rows.drop(rows.numbers["age"] > oldest, f"age over {oldest}")
    return notes


def check_ageing(table: Table, age: Array, household: Array, time: Array, periods_per_year: float) -> None:
    """Raise unless households age as fast as the periods pass."""
    last = np.flatnonzero(np.diff(household, append=-1))
    first = np.append(0, last[:-1] + 1)
    first, last = first[first < last], last[first < last]
    aged, periods = (age[last] - age[first]).mean(), (time[last] - time[first]).mean()
    years, name = periods / periods_per_year, shown(table.columns["age"])
    # Whole years of age can be off by almost one.
    if abs(aged - years) <= max(0.9, 0.25 * years):
        return
    if aged < 0.05 * years:
        raise ValueError(
            f"{table.name}: {name} does not rise within a household. {option('age')} needs the age in each "
            "period, or the year of birth in four digits"
        )
    raise ValueError(
        f"{table.name}: {name} rises by {aged / periods:.2g} a period, but a period is taken as "
        f"{1 / periods_per_year:.3g} years. Check that it holds ages in years, or set "
        f"{option('periods_per_year')}"
    )


def fit_profile(
    table: Table,
    age: Array,
    logs: Array,
    weights: Array,
    household: Array,
    group: Array,
    control_values: Sequence[Array],
    working_ages: tuple[int, int],
) -> AgeProfile:
    """Beside a constant for each `group`, and the controls that are fixed traits, such as schooling.

    What changes over a life, such as experience or marriage, is a part of the profile.
    """
    households, same = int(household[-1]) + 1, np.diff(household) == 0
    followed = len(np.unique(household[1:][same]))
    traits = [
        values
        for values in control_values
        if len(np.unique(household[1:][same & (np.diff(values) != 0)])) < _SELDOM * followed
    ]
    others = controls.design(traits, group, households)[0]
    profile = AgeProfile(age.astype(np.int64), logs, weights, household, others, working_ages)
    if profile.trend_variation < _LEAST_VARIATION or profile.covered.sum() < 2:
        remedy = "Leave out any control for the year of birth. " * bool(traits)
        raise ValueError(
            f"{table.name}: the effect of {shown(table.columns['age'])} cannot be separated from that of the "
            f"period, because the households of a period are all of about one age. {remedy}If incomes are "
            "already net of inflation and growth, turn detrend off (--no-detrend)"
        )
    return profile
