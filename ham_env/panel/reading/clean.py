"""From a table's rows to scaled incomes and the transitions between periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ham_env.checks import Array, require
from ham_env.panel.data import PanelData
from ham_env.panel.reading import ages, controls, diagnostics, frequency
from ham_env.panel.reading.missing import Codes, apply_labels
from ham_env.panel.reading.numbers import parse_numbers
from ham_env.panel.reading.periods import Periods
from ham_env.panel.reading.rows import Rows
from ham_env.panel.reading.scaling import as_amounts, check_finite, scale
from ham_env.panel.reading.table import Table, check_bytes, option, plain, text_bytes, tidy
from ham_env.panel.reading.wide import stack

_SUMMARIES = ("total", "totals", "grand total", "all", "sum", "mean", "average", "median", "summe", "gesamt")


def clean(
    table: Table,
    names: dict[str, str],
    codes: dict[str, Codes],
    *,
    wide: bool,
    log_income: bool,
    floor: float,
    detrend: bool,
    decimal: str | None,
    day_first: bool | None,
    period_step: int | None,
    periods_per_year: float | None,
    working_ages: tuple[int, int],
) -> PanelData:
    """The options are those of `read_panel`, already checked. `names` and `codes` are by role."""
    notes: list[str] = []
    table = _tidied(table, codes, notes)
    rows = Rows(stack(table, names) if wide else table)
    periods = _parse(rows, codes, day_first, decimal, log_income)
    if "age" in names:
        notes += ages.keep_working_ages(rows, periods, working_ages)
    check_finite(rows.table, rows.numbers["income"], log_income)
    notes += diagnostics.check_incomes(rows.table, rows.numbers["income"], rows.household, log_income)
    for role in (*rows.table.roles("weight"), *rows.table.roles("control")):
        notes += diagnostics.check_codes(rows.table, role, rows.numbers[role])

    periods = replace(periods, number=rows.period)
    step = frequency.choose_step(rows.table, periods, rows.household, period_step, periods_per_year)
    rows.drop(frequency.off_step(rows.period, rows.household, step), "between periods")
    per_year, frequency_notes = frequency.periods_in_year(rows.table, periods, step, periods_per_year)
    notes += frequency_notes

    return _assemble(rows, periods, step, per_year, log_income, floor, detrend, working_ages, notes)


def _tidied(table: Table, codes: dict[str, Codes], notes: list[str]) -> Table:
    """The table without its empty rows, and with NA for every kind of missing value."""
    check_bytes(table.name, sum(text_bytes(table.frame[role]) for role in table.columns))
    notes += table.notes
    columns, filled = {}, np.zeros(len(table.frame), dtype=bool)
    for role in table.columns:
        own = codes[role.partition("@")[0]]
        column = tidy(apply_labels(table, role, own, notes), role)
        filled |= column.notna().to_numpy()
        columns[role] = own.blank(column)
        if role in table.dates and column.dtype.kind in "iuf":
            columns[role] = _as_dates(table, role, columns[role])
    # In a wide table, a spreadsheet's last row would pass for a very rich household.
    for row in np.flatnonzero(filled)[-10:]:
        if plain(columns["id"].iloc[row]).rstrip(":") in _SUMMARIES:
            filled[row] = False
    return replace(table, frame=table.frame.assign(**columns)).keep(filled)


def _as_dates(table: Table, role: str, column: Any) -> Any:
    """The dates that a column's numbers stand for. Codes for no answer must be gone by now."""
    storage = table.dates[role]
    if storage.unit == "business day":
        raise table.fault(role, 0, "counts days of a business calendar. Convert it in Stata, with dofb()")
    days = storage.days(column.to_numpy(np.float32 if column.dtype == np.float32 else float, na_value=np.nan))
    if np.isinf(days).any():
        cause = f"is not a date, as its format says. Correct it, or declare it with {option('missing')}"
        raise table.fault(role, int(np.isinf(days).argmax()), cause)
    dates = np.where(np.isnan(days), np.datetime64("NaT", "s"), np.nan_to_num(days).astype("datetime64[D]"))
    return require("pandas", "pandas").Series(dates, index=column.index)


def _parse(
    rows: Rows, codes: dict[str, Codes], day_first: bool | None, decimal: str | None, logs: bool
) -> Periods:
    """Sort the rows, drop those that lack a value, and fill in `rows.numbers`."""
    for role in (*rows.table.roles("id"), "time"):
        rows.drop_missing(role)
    periods = rows.sort(day_first)
    rows.drop_missing("income")
    table = rows.table
    for role in (*table.roles("weight"), "income", *table.roles("age"), *table.roles("control")):
        rows.drop_missing(role)
        if role.startswith("control"):
            values = controls.control_values(rows.table, role, decimal)
        elif role == "age":
            values = ages.age_values(rows.table, decimal)
        else:
            values = parse_numbers(rows.table, role, decimal, logs and role == "income")
        rows.numbers[role] = values
        if codes[role].numbers and values.dtype.kind == "f":
            rows.drop_missing(role, codes[role].among(values))
        if role == "weight":
            rows.drop(_checked_weights(rows) == 0, "zero weight")
    return periods


def _checked_weights(rows: Rows) -> Array:
    values = rows.numbers["weight"]
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        cause = (
            f"is not a weight, which must be finite and 0 or more. Declare a code with {option('missing')}"
        )
        raise rows.table.fault("weight", int(valid.argmin()), cause)
    return values


def _assemble(
    rows: Rows,
    periods: Periods,
    step: int,
    per_year: float,
    logs: bool,
    floor: float,
    detrend: bool,
    working_ages: tuple[int, int],
    notes: list[str],
) -> PanelData:
    table = rows.table
    same = rows.household[1:] == rows.household[:-1]
    household, followed = np.append(False, ~same).cumsum(), np.flatnonzero(same)
    if not len(followed):
        raise ValueError(
            f"{table.name} has no household with two incomes {periods.describe(step)} apart, as "
            f"{option('periods_per_year')} asks"
        )
    households = int(household[-1]) + 1
    numbers = np.unique(rows.period)
    period, time = np.searchsorted(numbers, rows.period), (rows.period - numbers[0]) // step
    origin = np.flatnonzero(same & (np.diff(time) == 1))

    weights = np.ones(len(period))
    if "weight" in rows.numbers:
        weights = rows.numbers["weight"] / rows.numbers["weight"].max()
        weights /= weights.mean()
    amounts = as_amounts(table, rows.numbers["income"], logs)
    group = period if detrend else np.zeros_like(period)
    scaled, floored = scale(table, amounts, weights, group, floor)
    notes += diagnostics.check_ids(table, scaled, followed)

    explained, roles = 0.0, table.roles("control")
    values, profile = [rows.numbers[role] for role in roles], None
    if roles or "age" in rows.numbers:
        # An income at the floor says little about the regression, and stays at the floor.
        observed, counted = np.log(scaled), weights * (scaled > floor)
        predicted = np.zeros(len(observed))
        if (age := rows.numbers.get("age")) is not None:
            ages.check_ageing(table, age, household, time, per_year)
            profile = ages.fit_profile(table, age, observed, counted, household, group, values, working_ages)
            predicted = profile.effects()[profile.age - profile.ages[0]]
            values.append(age)  # or a control that moves with age would keep a part of its effect
        if roles:
            predicted += controls.predicted(values, observed - predicted, counted, group, households)
        before = np.cov(observed, aweights=weights, ddof=0)
        scaled, floored = scale(table, amounts / np.exp(predicted), weights, group, floor)
        explained = float(1 - np.cov(np.log(scaled), aweights=weights, ddof=0) / before) if before else 0.0

    report: dict[str, Any] = {
        "rows_read": rows.read,
        "rows_used": len(scaled),
        "dropped": rows.dropped,
        "households": households,
        "moves": len(followed),
        "gaps": len(followed) - len(origin),
        "period": periods.describe(step),
        "period_years": periods.years(step),
        "periods_per_year": per_year,
        "periods": len(numbers),
        "first_period": periods.label(int(numbers[0])),
        "last_period": periods.label(int(numbers[-1])),
        "floor": floor,
        "rows_floored": floored,
        "rows_zero": int((amounts == 0).sum()),
        "rows_negative": int((amounts < 0).sum()),
        "detrended": detrend,
        "weighted": "weight" in rows.numbers,
        "controls": [table.columns[role] for role in roles],
        "variance_explained": explained,
        "notes": notes,
    }
    if profile:
        report["age"] = {"column": table.columns["age"], **profile.summary()}
    notes += ([periods.note] if periods.note else []) + _notes(report)
    moves = np.column_stack([origin, origin + 1])
    return PanelData(scaled, household, period, weights, moves, households, report, time, per_year, profile)


def _notes(report: dict[str, Any]) -> list[str]:
    notes = []
    if between := report["dropped"].get("between periods"):
        notes.append(
            f"A period is {report['period']}, and rows that fall between two periods ({between:,}) were "
            f"dropped. To keep them, set a shorter {option('period_step')}."
        )
    if report["controls"] and report["variance_explained"] > 0.9:
        notes.append(
            f"The controls explain {report['variance_explained']:.0%} of the variance. Check that none "
            "of them is a component of income."
        )
    if report["rows_negative"]:
        notes.append(
            f"Negative incomes ({report['rows_negative']:,}) were raised to the floor. If they are "
            f"missing-value codes, declare them with {option('missing')}; if the column holds logarithms, "
            f"set {option('log_income')}."
        )
    return notes
