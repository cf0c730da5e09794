"""What `ham transition` prints and saves: the path, and who gains."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cli.equilibrium_report import age_tables, heading, informative, provenance, some_ages
from ham_agents.cli.output import Report, Table, write_columns, write_rows
from ham_agents.cli.solving import Comparison, summary
from ham_env import plotting
from ham_env.economy.parts import plain
from ham_env.market.figures import ages as plot_ages
from ham_env.market.paths.reform import Reform, brief
from ham_env.market.paths.transition import ECONOMY_SERIES, GOVERNMENT_SERIES, RATES, Transition
from ham_env.market.paths.welfare import Welfare

FILES = ("path.csv", "welfare.csv", "cohorts.csv", "ages.csv")
PLOTS = ("path", "welfare", "ages")
# Each gain's title and format.
GAINS = {
    "welfare_gain": ("Welfare gain", "+z.3%"),
    "share_gaining": ("Share who gain", ".1%"),
    "steady_state_gain": ("Steady-state gain (no transition)", "+z.3%"),
    "newborn_gain": ("Long-run newborn's gain", "+z.3%"),
}
INTERVAL = "95% interval"
_GAINS_BY_GROUP = ("gain_by_decile", "gain_by_income", "gain_by_age", "gain_by_birth")
_DATES = (0, 1, 5, 10, 25, 50)  # that tables show


def report(start: Comparison, transition: Transition) -> Report:
    result = _result(start, transition)
    tables = _path_tables(transition)
    if transition.after is not transition.before:
        tables += age_tables({"Before": result["before"], "After": result["after"]})
    if welfare := transition.welfare:
        tables += _welfare_tables(welfare)
        if welfare.by_age is not None:
            tables += _cohort_tables(welfare)
    return Report(
        f"{heading(start)}\n{_timing(transition.reform)}\n{closure(start, transition.reform)}",
        tables,
        result,
        partial(_save, transition),
    )


def table(header: list[str], rows: list[list[str]]) -> Table:
    """A table without the columns whose cells are all empty, such as the intervals of an exact result."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    header, *rows = map(list, zip(*columns, strict=True))
    return header, rows


def cell(values: Any, form: str = "+z.2%") -> str:
    """A number, or an interval as "low to high". NaN and an empty tuple give an empty cell."""
    return " to ".join(format(value, form) for value in np.ravel(values) if not np.isnan(value))


def closure(start: Comparison, reform: Reform) -> str:
    """A line that says how the government's budget is balanced."""
    instrument = start.main.economy.government.balance
    rule = (
        "jumps once, and debt takes up the difference"
        if reform.constant_instrument
        else "balances the budget at every date"
    )
    held = f"Held in levels: {', '.join(reform.hold)}" if reform.hold else "Outlays are shares of output"
    return f"Closure: {instrument} {rule}. {held}"


def _timing(reform: Reform) -> str:
    words = [f"{name}={brief(value)}" for name, value in reform.change.items()]
    if reform.phase_in > 1:
        words.append(f"phased in over {reform.phase_in} periods")
    lasting = "permanently" if reform.decay is None else f"fading by a factor of {reform.decay:g} a period"
    return f"From t = 0: {', '.join(words)}, {lasting}"


def _path_tables(transition: Transition) -> list[Table]:
    """The economy at a few dates, and the government in a table of its own, if there is one."""
    series = {name: np.append(transition.baseline[name], path) for name, path in transition.path.items()}
    shown = informative(series)
    complete = transition.reform.length(1) - 1  # the date at which the whole change has come
    rows = {"Before": 0} | {f"t = {t}": t + 1 for t in sorted({*_DATES, complete})} | {"Long run": -1}
    tables = []
    for titles in (ECONOMY_SERIES, GOVERNMENT_SERIES):
        if forms := {name: "z.3%" if name.endswith(RATES) else "z#.5g" for name in titles if name in shown}:
            cells = [
                [date, *(cell(series[name][row], form) for name, form in forms.items())]
                for date, row in rows.items()
            ]
            tables.append((["", *(titles[name] for name in forms)], cells))
    return tables


def _welfare_tables(welfare: Welfare) -> list[Table]:
    """The gains of all households, and then by wealth decile and income group."""
    figures = welfare.figures
    overall = [
        [title, cell(figures[name], form), cell(welfare.intervals.get(name, ()), form)]
        for name, (title, form) in GAINS.items()
        if name in figures
    ]
    everybody, *deciles = welfare.rows()[:11]
    by_decile = [
        [label, *map(cell, gains), *_group_cells(row)]
        for label, gains, row in zip(
            [*map(str, range(1, 11)), "All"],
            [*welfare.table, welfare.by_income],
            [*deciles, everybody],
            strict=True,
        )
    ]
    incomes = (f"Labour {level:.3g}" for level in welfare.income_groups)
    return [
        table(["Gains, as shares of consumption", "", INTERVAL], overall),
        table(["Gain by wealth decile", *incomes, "All", INTERVAL, "Share who gain"], by_decile),
    ]


def _cohort_tables(welfare: Welfare) -> list[Table]:
    """A few of the ages that are alive at the change, and a few of the later dates of birth."""
    rows = welfare.rows()

    def cohorts(title: str, by: str, shown: Iterable[int]) -> Table:
        groups = [row for row in rows if row["by"] == by and row["group"] in shown]
        cells = [
            [cell(row.get("age_in_years", np.nan), "g") or str(row["group"]), *_group_cells(row)]
            for row in groups
        ]
        return table([title, "Gain", INTERVAL, "Share who gain"], cells)

    ages = len(welfare.figures["gain_by_age"])
    return [
        cohorts("Age at t = 0", "age", some_ages(ages)),
        cohorts("Born at t", "birth_date", (*_DATES[1:], ages)),
    ]


def _group_cells(row: dict[str, Any]) -> list[str]:
    """The gain, its interval and the share who gain, from one of `Welfare.rows`."""
    interval = row.get("gain_low", np.nan), row.get("gain_high", np.nan)
    return [cell(row["gain"]), cell(interval), cell(row["share_gaining"], ".0%")]


def _result(start: Comparison, transition: Transition) -> dict[str, Any]:
    """The keys of `result.json`. The gains are null if preferences change."""
    gains = dict.fromkeys([*GAINS, *_GAINS_BY_GROUP, "income_groups", "gain_by_decile_and_income"])
    if welfare := transition.welfare:
        gains = welfare.figures | {
            "income_groups": welfare.income_groups,
            "gain_by_decile_and_income": welfare.table,
        }
        if welfare.by_age is not None:
            gains["share_gaining_by_age"] = welfare.gaining_by_age
    result = {
        **vars(transition.reform),
        "converged": True,
        **as_lists(gains),
        "path": as_lists(transition.path),
        "parameters": as_lists(transition.parameters),
        "market_clearing_residual": transition.market_clearing_residual,
        "before": start.main_statistics,
        "after": summary(transition.after),
    }
    if intervals := {name: plain(np.transpose(ends)) for name, ends in transition.intervals.items()}:
        result["intervals"] = {name: ends for name, ends in intervals.items() if name in gains}
        result["intervals"]["path"] = {name: intervals[f"path.{name}"] for name in transition.path}
    return result | provenance(start)


def as_lists(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: plain(values) for name, values in arrays.items()}


def _save(transition: Transition, out: Path) -> None:
    welfare = transition.welfare
    ends = {"Before": transition.before, "After": transition.after}
    means = {
        key if key.startswith("age") else f"{key}_{end.lower()}": values
        for end, equilibrium in ends.items()
        for key, values in (equilibrium.by_age or {}).items()
    }
    write_columns(out / "path.csv", transition.columns())
    write_columns(out / "ages.csv", means)
    write_rows(out / "welfare.csv", _welfare_rows(welfare) if welfare else [])
    groups = welfare.rows() if welfare else []
    write_rows(out / "cohorts.csv", [row for row in groups if row["by"] in ("age", "birth_date")])
    plots = {
        "path": transition.plot(),
        "welfare": welfare and welfare.plot(),
        "ages": means and plot_ages(ends),
    }
    plotting.save_all(plots, out)


def _welfare_rows(welfare: Welfare) -> list[dict[str, Any]]:
    """The gain of each decile and income group that has households, with the margins as "all"."""
    gains = np.block([[welfare.table, welfare.by_decile[:, None]], [welfare.by_income, welfare.gain]])
    deciles = [*range(1, 11), "all"]
    groups = [*plain(welfare.income_groups), "all"]
    return [
        {"wealth_decile": deciles[i], "labor": groups[j], "gain": float(gain)}
        for (i, j), gain in np.ndenumerate(gains)
        if not np.isnan(gain)
    ]
