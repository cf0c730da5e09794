"""From a table's rows to scaled incomes and the moves between periods."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array, require, shown
from ham_env.panel.reading import controls, labels, steps
from ham_env.panel.reading.columns import Wanted
from ham_env.panel.reading.doubts import about_ids, about_incomes, about_numbers
from ham_env.panel.reading.files import read_table
from ham_env.panel.reading.missing import Codes, Missing, declared
from ham_env.panel.reading.numbers import parse_numbers
from ham_env.panel.reading.periods import Periods
from ham_env.panel.reading.rows import Rows
from ham_env.panel.reading.scaling import as_amounts, check_finite, scale
from ham_env.panel.reading.table import Table, check_bytes, option, plain, text_bytes, tidy
from ham_env.panel.reading.wide import stack

DEFAULT_FLOOR = 0.05
_SUMMARIES = ("total", "totals", "grand total", "all", "sum", "mean", "average", "median", "summe", "gesamt")


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows in use, sorted by household and period. The arrays are read-only."""

    income: Array  # positive, with a weighted mean of 1, and net of the controls
    household: Array  # from 0 to households - 1
    period: Array  # from 0, counting only the periods that have rows
    weight: Array  # positive, with a mean of 1
    moves: Array  # shape (moves, 2): the rows moved from and to, one period apart
    households: int
    report: dict[str, Any]
    time: Array  # in model periods from 0, gaps included
    periods_per_year: float

    def __post_init__(self) -> None:
        for values in (self.income, self.household, self.period, self.weight, self.moves, self.time):
            values.flags.writeable = False

    @cached_property
    def logs(self) -> Array:
        logs = np.asarray(np.log(self.income))
        logs.flags.writeable = False
        return logs


def read_panel(
    source: Any,
    *,
    id: str | Sequence[str],
    time: str | None = None,
    income: str,
    weight: str | None = None,
    log_income: bool = False,
    floor: float = DEFAULT_FLOOR,
    detrend: bool = True,
    decimal: str | None = None,
    day_first: bool | None = None,
    period_step: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
    control: str | Sequence[str] | None = None,
    wide: bool = False,
    periods_per_year: float | None = None,
) -> Panel:
    """Read and clean a panel. Each doubt about it is a warning, and is kept in `report["notes"]`.

    Args:
        source: A pandas DataFrame, or the path of a text, Excel, Stata, SPSS, SAS, R or Parquet file, which
            may be compressed.
        id, time, income, weight: Column names. Case and stray spaces do not matter. `id` may be several.
        log_income: The income column holds natural logarithms.
        floor: Lower incomes, zero and negative ones too, are raised to this share of the mean.
        detrend: Divide incomes by their period's mean. Otherwise, by the overall mean.
        decimal: "." or ",", where numbers such as 1,234 leave it open.
        day_first: Whether 01/02/2001 is in February, where the dates leave it open.
        period_step: How many years, quarters, months or waves a period spans. Inferred by default.
        sheet: The Excel sheet, R data frame or file in an archive, where several have the columns.
        encoding: A text file's encoding, if neither Unicode nor Windows-1252.
        missing: Codes for "no answer", as numbers, text or value labels. "educ=99" is for one column.
        control: Columns such as age or education, whose effect on income is not counted as risk.
        wide: The table has a column for each period, and `income` is the part that their names share.
        periods_per_year: 4 for quarters, or 0.5 for every second year. Inferred from years and dates.
    """
    given = {"id": id, "time": time, "income": income, "weight": weight, "control": control}
    wanted = Wanted.of(given, checks.flag("wide", wide))
    names = {"time": time or "year", **wanted.names}
    codes = declared(missing, names)
    log_income, detrend = checks.flag("log_income", log_income), checks.flag("detrend", detrend)
    floor = checks.number("floor (a share of mean income)", floor, 0, 0.9)
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} must be '.' or ',', got {shown(decimal)}")
    if day_first is not None:
        day_first = checks.flag("day_first", day_first)
    if period_step is not None:
        period_step = checks.integer("period_step", period_step, 1, 10_000)
    if encoding is not None and not isinstance(encoding, str):
        raise ValueError(f"{option('encoding')} must be a name such as 'cp1250', got {shown(encoding)}")
    if periods_per_year is not None:
        periods_per_year = checks.number(option("periods_per_year"), periods_per_year, 0.01, 366)

    notes: list[str] = []
    table = _tidied(read_table(source, wanted, sheet, encoding), codes, notes)
    rows = Rows(stack(table, names) if wide else table)
    periods = _parse(rows, codes, day_first, decimal, log_income)
    check_finite(rows.table, rows.numbers["income"], log_income)
    notes += about_incomes(rows.table, rows.numbers["income"], rows.household, log_income)
    for role in (*rows.table.roles("weight"), *rows.table.roles("control")):
        notes += about_numbers(rows.table, role, rows.numbers[role])

    periods = replace(periods, number=rows.period)
    step = steps.choose_step(rows.table, periods, rows.household, period_step, periods_per_year)
    rows.drop(steps.off_step(rows.period, rows.household, step), "between periods")
    per_year, doubts = steps.periods_in_year(rows.table, periods, step, periods_per_year)
    notes += doubts

    panel = _assemble(rows, periods, step, per_year, log_income, floor, detrend, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return panel


def _tidied(table: Table, codes: dict[str, Codes], notes: list[str]) -> Table:
    """The table without its empty rows, and with NA for every kind of missing value."""
    check_bytes(table.name, sum(text_bytes(table.frame[role]) for role in table.columns))
    notes += table.notes
    columns, filled = {}, np.zeros(len(table.frame), dtype=bool)
    for role in table.columns:
        own = codes[role.partition("@")[0]]
        column = tidy(labels.resolve(table, role, own, notes), role)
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
    for role in (*rows.table.roles("weight"), "income", *rows.table.roles("control")):
        rows.drop_missing(role)
        if role.startswith("control"):
            values = controls.control_values(rows.table, role, decimal)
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
    notes: list[str],
) -> Panel:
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
    pool = period if detrend else np.zeros_like(period)
    scaled, floored = scale(table, amounts, weights, pool, floor)
    notes += about_ids(table, scaled, followed)

    explained, roles = 0.0, table.roles("control")
    if roles:
        values = [rows.numbers[role] for role in roles]
        # An income at the floor says little about the profile, and stays at the floor.
        profile = controls.predicted(values, np.log(scaled), weights * (scaled > floor), pool, households)
        before = np.cov(np.log(scaled), aweights=weights, ddof=0)
        scaled, floored = scale(table, amounts / np.exp(profile), weights, pool, floor)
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
    notes += ([periods.note] if periods.note else []) + _notes(report)
    moves = np.column_stack([origin, origin + 1])
    return Panel(scaled, household, period, weights, moves, households, report, time, per_year)


def _notes(report: dict[str, Any]) -> list[str]:
    notes = []
    if between := report["dropped"].get("between periods"):
        notes.append(
            f"A period is {report['period']}, and rows that fall between two periods ({between:,}) were "
            f"dropped. To keep them, set a shorter {option('period_step')}."
        )
    if report["variance_explained"] > 0.9:
        notes.append(
            f"The controls explain {report['variance_explained']:.0%} of the variance. Is one a part of "
            "income?"
        )
    if report["rows_negative"]:
        notes.append(
            f"Negative incomes ({report['rows_negative']:,}) were raised to the floor. If they are codes for "
            f"no answer, declare them with {option('missing')}; if the column holds logarithms, set "
            f"{option('log_income')}."
        )
    return notes
