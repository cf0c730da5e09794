"""From a table's rows to scaled incomes and the moves between consecutive periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array, shown
from ham_env.panel.moments import moments
from ham_env.panel.reading.files import read_table
from ham_env.panel.reading.numbers import parse_numbers
from ham_env.panel.reading.periods import Periods, infer_step
from ham_env.panel.reading.rows import Rows
from ham_env.panel.reading.table import Table, option, plain

DEFAULT_FLOOR = 0.05


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows in use, sorted by household and period. The arrays are read-only."""

    income: Array  # positive, with a weighted mean of 1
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
    missing: float | str | Sequence[float | str] | None = None,
    control: str | Sequence[str] | None = None,
    wide: bool = False,
    periods_per_year: float | None = None,
) -> Panel:
    """Read and clean a panel with one row for each household and period.

    Args:
        source: A pandas DataFrame, or the path of a CSV, TSV, Excel, Stata or Parquet file.
        id, time, income, weight: Column names. Case and stray spaces do not matter.
        log_income: The income column holds natural logarithms.
        floor: Lower incomes, zero and negative ones too, are raised to this share of the mean.
        detrend: Divide incomes by their period's mean. Otherwise, by the overall mean.
        decimal: "." or ",", where numbers such as 1,234 leave it open.
        day_first: Whether 01/02/2001 is in February, where the dates leave it open.
        period_step: How many years, quarters, months or waves a move spans. Inferred by default.
        sheet: The Excel sheet, where several have the columns.
        encoding: A text file's encoding, if neither Unicode nor Windows-1252.
    """
    ids = [id] if isinstance(id, str) else list(id)
    if missing or control or wide or len(ids) != 1:
        raise ValueError("missing, control, wide and several id columns cannot be read yet")
    wanted = {"id": ids[0], "time": time or "", "income": income} | (
        {} if weight is None else {"weight": weight}
    )
    for role, column in wanted.items():
        if not plain(column):
            raise ValueError(f"{option(role)} must name a column, got {shown(column)}")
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

    rows = Rows(read_table(source, wanted, sheet, encoding))
    rows.drop_missing("id")
    rows.drop_missing("time")
    periods = rows.sort(day_first)
    rows.drop_missing("income")
    if weight is not None:
        rows.drop_missing("weight")
        rows.weight = _weights(rows.table, decimal)
        rows.drop(rows.weight == 0, "zero weight")
    amounts = _amounts(rows.table, decimal, log_income)

    household = np.append(False, rows.household[1:] != rows.household[:-1]).cumsum()
    origin, step = _moves(rows.table, household, replace(periods, number=rows.period), period_step)
    numbers = np.unique(rows.period)
    period = np.searchsorted(numbers, rows.period)
    weights = rows.weight / rows.weight.mean()
    pool = period if detrend else np.zeros_like(period)
    scaled, floored = _scale(rows.table, amounts, weights, pool, floor)

    years = periods.years(step)
    if periods_per_year is None:
        periods_per_year = 1 / (years or 1)
    periods_per_year = checks.number("periods_per_year", periods_per_year, 0, 366, "(]")
    dates = (rows.period - numbers[0]) // step
    households = int(household[-1]) + 1
    report: dict[str, Any] = {
        "rows_read": rows.read,
        "rows_used": len(scaled),
        "dropped": rows.dropped,
        "households": households,
        "moves": len(origin),
        "gaps": len(scaled) - households - len(origin),
        "period": periods.describe(step),
        "period_years": periods.years(step),
        "periods_per_year": periods_per_year,
        "periods": len(numbers),
        "first_period": periods.label(int(numbers[0])),
        "last_period": periods.label(int(numbers[-1])),
        "floor": floor,
        "rows_floored": floored,
        "rows_zero": int((amounts == 0).sum()),
        "rows_negative": int((amounts < 0).sum()),
        "detrended": detrend,
        "weighted": weight is not None,
    }
    report["notes"] = ([periods.note] if periods.note else []) + _notes(report)
    moves = np.column_stack([origin, origin + 1])
    return Panel(scaled, household, period, weights, moves, households, report, dates, periods_per_year)


def _weights(table: Table, decimal: str | None) -> Array:
    values = parse_numbers(table, "weight", decimal)
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        raise table.fault(
            "weight", int(valid.argmin()), "is not a weight, which must be finite and 0 or more"
        )
    return np.asarray(values / (values.max() or 1))


def _amounts(table: Table, decimal: str | None, logs: bool) -> Array:
    """Incomes in a unit that keeps their sums finite."""
    values = parse_numbers(table, "income", decimal, logs)
    if logs:
        if (values > 50).any():
            cause = f"is too large for a logarithm. Leave out {option('log_income')} if these are amounts"
            raise table.fault("income", int((values > 50).argmax()), cause)
        values = np.exp(values)
    if not (finite := np.isfinite(values)).all():
        raise table.fault("income", int(finite.argmin()), "is not a finite number")
    return np.asarray(values / (np.abs(values).max() or 1))


def _moves(table: Table, household: Array, periods: Periods, step: int | None) -> tuple[Array, int]:
    """The rows whose household is seen again one step later, and that step."""
    followed = np.flatnonzero(household[1:] == household[:-1])
    if not len(followed):
        raise ValueError(
            f"{table.name} has no household with an income in two periods, so it shows no moves between "
            f"consecutive periods. Check that {shown(table.wanted['id'])} follows a household over time"
        )
    distances = np.diff(periods.number)[followed]
    usual = infer_step(distances)
    step = step or usual
    if not (distances == step).any():
        raise ValueError(
            f"{table.name} has no successive rows {periods.describe(step)} apart, as {option('period_step')} "
            f"asks. The usual step is {periods.describe(usual)}"
        )
    return followed[distances == step], step


def _scale(table: Table, amounts: Array, weights: Array, pool: Array, floor: float) -> tuple[Array, int]:
    """Incomes with a mean of 1 in each pool and none below `floor`, and how many were raised to it."""
    if floor == 0 and (amounts <= 0).any():
        raise table.fault("income", int((amounts <= 0).argmax()), f"needs a {option('floor')} above 0")
    amounts = np.maximum(amounts, 0)
    size, total, _ = moments(pool, weights, amounts)
    if not total.all():
        cause = "is from a period in which no income is positive. Remove that period"
        raise table.fault("income", int((total[pool] == 0).argmax()), cause)
    # The floor is a share of the mean after raising, so that raised incomes are equal in every period.
    low = np.flatnonzero(amounts < (floor * total / size / (1 - floor))[pool])  # no other can be raised
    raised = amounts[low] == 0
    while True:
        rows = low[raised]
        share, lost = (np.bincount(pool[rows], weights[rows] * x, len(size)) for x in (1, amounts[rows]))
        mean = (total - lost) / (size - floor * share)
        below = (amounts[low] < floor * mean[pool[low]]) & ~raised
        if not below.any():
            amounts /= mean[pool]
            amounts[rows] = floor
            return amounts, len(rows)
        raised |= below


def _notes(report: dict[str, Any]) -> list[str]:
    notes = []
    if report["period_years"] not in (None, 1):
        notes.append(
            f"A period is {report['period']}. The discount factor, depreciation and the interest rate "
            "are per period, so set them to match."
        )
    if report["gaps"] > report["moves"]:
        notes.append(
            f"Most successive rows are not {report['period']} apart, and make no move. "
            f"To use another step, set {option('period_step')}."
        )
    if report["rows_negative"]:
        notes.append(
            f"Negative incomes ({report['rows_negative']:,}) were raised to the floor. If they are codes for "
            f"no answer, empty those cells; if the column holds logarithms, set {option('log_income')}."
        )
    return notes
