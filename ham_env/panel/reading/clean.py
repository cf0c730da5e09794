"""From a table's cells to scaled incomes: the steps of `read_panel`, in order."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ham_env.checks import Array, shown
from ham_env.panel.age_profile import FEW_NUMBERS, MAX_CATEGORIES, AgeProfile, control_effects, regressors
from ham_env.panel.data import PanelData, moments, variance
from ham_env.panel.reading import diagnostics
from ham_env.panel.reading.cells import Codes, apply_labels, is_amount, parse_numbers, text_bytes, tidy
from ham_env.panel.reading.columns import stack
from ham_env.panel.reading.periods import periods_in_year
from ham_env.panel.reading.rows import Rows, age_values, check_ageing, keep_working_ages
from ham_env.panel.reading.table import Table, check_bytes, plain

_SUMMARY_ROW = "(totals?|grand total|all|sum|mean|average|median|summe|gesamt):*"
_LEAST_AGE_VARIATION = 0.01  # the share of the variance of age that must be left to identify its effect
_FIXED_TRAIT = 0.1  # a control that changes in a smaller share of households is a fixed trait


def clean(
    table: Table,
    names: dict[str, str],
    codes: Mapping[str, Codes],
    *,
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
    # Choose the rows.
    table = _tidied(table, codes)
    rows = Rows(table if "time" in table.columns else stack(table, names), day_first)
    _parse_values(rows, codes, decimal, log_income)
    if "age" in names:
        keep_working_ages(rows, *working_ages)
    diagnostics.check_incomes(rows.table, rows.values["income"], rows.household, log_income)
    for role in rows.table.roles("weight", "control"):
        diagnostics.check_codes(rows.table, role, rows.values[role])
    step = rows.keep_step(period_step, periods_per_year)
    periods_per_year = periods_in_year(rows.table, rows.unit, step, periods_per_year)

    # Number their households and periods from 0.
    table = rows.table
    gaps = rows.gaps()
    household = np.append(0, np.diff(rows.household) != 0).cumsum()
    times = np.unique(rows.time)
    period = np.searchsorted(times, rows.time)
    weight = rows.values.get("weight", np.ones(len(period)))
    weight = weight / weight.max()  # so that their sum is finite
    weight /= weight.mean()

    # Scale the incomes, take out what age and the controls predict, and scale them again.
    amounts = _amounts(table, rows.values["income"], log_income)
    group = period if detrend else np.zeros_like(period)
    income, floored = _scale(table, amounts, weight, group, floor)
    diagnostics.check_ids(table, income, rows.followed)
    explained = 0.0
    profile = None
    if table.roles("age", "control"):
        logs = np.log(income)
        counted = weight * (income > floor)  # an income at the floor says little, and stays at the floor
        predicted = np.zeros_like(logs)
        if "age" in names:
            check_ageing(rows, step, periods_per_year)
            profile = _fit_profile(rows, logs, counted, household, group, working_ages)
            predicted += profile.effects()[profile.age - profile.ages[0]]
        if "control" in names:
            # Age is a regressor here too, or a control that moves with it would keep a part of its effect.
            controls = [rows.values[role] for role in table.roles("control", "age")]
            predicted += control_effects(controls, logs - predicted, counted, group, household[-1] + 1)
        income, floored = _scale(table, amounts / np.exp(predicted), weight, group, floor)
        if before := variance(logs, weight):
            explained = 1 - variance(np.log(income), weight) / before

    report: dict[str, Any] = {
        "rows_read": rows.read,
        "rows_used": len(income),
        "dropped": rows.dropped,
        "households": int(household[-1]) + 1,
        "moves": len(gaps),
        "gaps": int((gaps > step).sum()),
        "period": rows.unit.describe(step),
        "period_years": rows.unit.years(step),
        "periods_per_year": periods_per_year,
        "periods": len(times),
        "first_period": rows.unit.label(times[0]),
        "last_period": rows.unit.label(times[-1]),
        "floor": floor,
        "rows_floored": floored,
        "rows_zero": int((amounts == 0).sum()),
        "rows_negative": int((amounts < 0).sum()),
        "detrended": detrend,
        "weighted": "weight" in names,
        "controls": [table.columns[role] for role in table.roles("control")],
        "variance_explained": explained,
        "notes": table.notes,
    }
    if profile:
        report["age"] = {"column": table.columns["age"], **profile.summary()}
    _add_notes(report)
    time = (rows.time - times[0]) // step
    moves = rows.followed[gaps == step, None] + [0, 1]
    return PanelData(
        income,
        household,
        period,
        weight,
        moves,
        report["households"],
        report,
        time,
        periods_per_year,
        profile,
    )


def _tidied(table: Table, codes: Mapping[str, Codes]) -> Table:
    """The table without empty rows, with NA for every kind of missing value, and with stored dates read."""
    check_bytes(table.name, sum(text_bytes(table.frame[role]) for role in table.columns))
    columns = {}
    filled = np.zeros(len(table.frame), dtype=bool)
    for role, name in table.columns.items():
        declared = codes[role.partition("@")[0]]
        column = tidy(apply_labels(table, role, declared), role)
        filled |= column.notna().to_numpy()
        columns[role] = column = declared.blank(column)
        if (storage := table.dates.get(name)) and column.dtype.kind in "iuf":
            cause = "counts days of a business calendar. Convert it in Stata, with dofb()"
            table.refuse(role, storage.unit == "business day", cause)
            dates = storage.dates(
                column.to_numpy(np.float32 if column.dtype == "float32" else float, na_value=np.nan)
            )
            years = dates.astype("datetime64[Y]").astype(float) + 1970
            cause = "is not a date, as its format says. Correct it, or declare it with missing (--missing)"
            table.refuse(role, column.notna() & ((years < 1) | (years > 9999)), cause)
            columns[role] = dates
    # In a wide table, a spreadsheet's last row would pass for a very rich household.
    last = np.flatnonzero(filled)[-10:]
    filled[last] = [not re.fullmatch(_SUMMARY_ROW, plain(cell)) for cell in columns["id"].iloc[last]]
    table = replace(table, frame=table.frame.assign(**columns))
    return table if filled.all() else table.select(filled)


def _parse_values(rows: Rows, codes: Mapping[str, Codes], decimal: str | None, log_income: bool) -> None:
    """Fill in `rows.values`, and drop the rows that lack one or have no weight."""
    rows.drop_missing("income")
    for role in rows.table.roles("weight", "income", "age", "control"):
        rows.drop_missing(role)
        if role.startswith("control"):
            values = _control_values(rows.table, role, decimal)
        elif role == "age":
            values = age_values(rows.table, decimal)
        else:
            values = parse_numbers(rows.table, role, decimal, log_income and role == "income")
        rows.values[role] = values
        if codes[role].numbers and values.dtype.kind == "f":
            rows.drop_missing(role, codes[role].among(values))
        values = rows.values[role]
        # Minus infinity is the logarithm of a zero income.
        magnitude = values if log_income and role == "income" else np.abs(values)
        rows.table.refuse(role, magnitude == np.inf, "is not a finite number")
        if role == "weight":
            cause = "is not a weight, which must be 0 or more. Declare a code with missing (--missing)"
            rows.table.refuse(role, values < 0, cause)
            rows.drop(values == 0, "zero weight")


def _control_values(table: Table, role: str, decimal: str | None) -> Array:
    """Floats for a column of numbers or dates, and integers from 0 for categories."""
    column = table.frame[role]
    if column.dtype.kind == "M":
        return np.asarray((column - column.min()).dt.days, float)
    codes, distinct = pd.factorize(column)
    amounts = [is_amount(str(cell)) for cell in distinct[:1000]]
    # A stray word among many numbers is an error in the column, and does not make categories of them.
    if all(amounts) or sum(amounts) > max(FEW_NUMBERS, 0.9 * len(amounts)):
        return parse_numbers(table, role, decimal)
    if len(distinct) > min(MAX_CATEGORIES, max(len(column) / 5, FEW_NUMBERS)):
        raise ValueError(
            f"{table.name}: {shown(table.columns[role])} has {len(distinct):,} categories, too many for a "
            "control (--control) in this panel: it would absorb the risk too. Merge some of them"
        )
    return np.asarray(codes)


def _amounts(table: Table, values: Array, log_income: bool) -> Array:
    """Incomes in levels, in a unit that keeps their sums finite."""
    if log_income:
        table.refuse(
            "income",
            values > 50,
            "is too large for a logarithm. Leave out log_income (--log-income) if these are amounts, or "
            "declare a code with missing (--missing)",
        )
        values = np.exp(values)
    return np.asarray(values / (np.abs(values).max() or 1))


def _scale(table: Table, amounts: Array, weight: Array, group: Array, floor: float) -> tuple[Array, int]:
    """Incomes with a mean of 1 in each group of rows and none below `floor`, and the number raised to it."""
    if not floor:
        table.refuse("income", amounts <= 0, "needs a floor (--floor) above 0")
    amounts = np.maximum(amounts, 0)
    size, total, _ = moments(group, weight, amounts)
    table.refuse("income", (total == 0)[group], "is from a period in which no income is positive. Remove it")
    # The floor is a share of the mean after raising, so that raised incomes are equal in every period.
    # Raising some incomes lifts that mean, which may put more below the floor.
    low = np.flatnonzero(amounts < (floor * total / size / (1 - floor))[group])  # no other can be raised
    raised = low[amounts[low] == 0]
    while True:
        mass, lost = (np.bincount(group[raised], weight[raised] * x, len(size)) for x in (1, amounts[raised]))
        mean = (total - lost) / (size - floor * mass)
        below = low[amounts[low] < floor * mean[group[low]]]
        if len(below) <= len(raised):
            amounts /= mean[group]
            amounts[raised] = floor
            return amounts, len(raised)
        raised = below


def _fit_profile(
    rows: Rows, logs: Array, weight: Array, household: Array, group: Array, working_ages: tuple[int, int]
) -> AgeProfile:
    """Regress on age, beside a constant for each `group` and the controls that are fixed traits.

    What changes over a life, such as experience or marriage, is left as a part of the profile.
    """
    followed = household[rows.followed]
    traits = [
        values
        for values in map(rows.values.__getitem__, rows.table.roles("control"))
        if len(np.unique(followed[np.diff(values)[rows.followed] != 0]))
        < _FIXED_TRAIT * len(np.unique(followed))
    ]
    others, _ = regressors(traits, group, household[-1] + 1)
    profile = AgeProfile(rows.values["age"].astype(np.int64), logs, weight, household, others, working_ages)
    if profile.trend_variation < _LEAST_AGE_VARIATION or profile.covered.sum() < 2:
        raise rows.error(
            "has households of about one age in each period, so the effect of age cannot be separated from "
            "that of the period",
            "Leave out any control for the year of birth. If incomes are already net of inflation and "
            "growth, turn detrend off (--no-detrend)",
        )
    return profile


def _add_notes(report: dict[str, Any]) -> None:
    """Add the warnings that follow from the report's figures."""
    notes = report["notes"]
    for reason, count in report["dropped"].items():
        # Surveys often lack incomes, and often have retirees. These other losses point to a wrong column.
        if re.match("missing (age|weight|control)|age under", reason) and count > report["rows_used"] / 3:
            notes.append(
                f"Many rows were dropped ({reason}: {count:,}). Check that the column is filled in in every "
                "period, and that an age counts the years since birth."
            )
    if report["controls"] and report["variance_explained"] > 0.9:
        notes.append(
            "The controls explain over 90% of the variance. Check that none of them is a component of income."
        )
    if negative := report["rows_negative"]:
        notes.append(
            f"Negative incomes ({negative:,}) were raised to the floor. If they are missing-value codes, "
            "declare them with missing (--missing); if the column holds logarithms, set log_income "
            "(--log-income)."
        )
