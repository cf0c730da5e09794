"""What `ham transition` prints and saves: the path, and who gains."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cli import equilibrium_report
from ham_agents.cli.equilibrium_report import informative, some_ages
from ham_agents.cli.output import Report, Table, prepare_folder, write_columns, write_rows
from ham_agents.cli.solving import Comparison, summary
from ham_env import plotting
from ham_env.economy.parts import plain
from ham_env.market.figures import ages as plot_ages
from ham_env.market.paths.transition import Transition, brief
from ham_env.market.paths.welfare import Welfare

_DATES = (0, 1, 5, 10, 25, 50)
_COLUMNS = {
    "interest_rate": ("Interest rate", "{:.3%}"),
    "wage": ("Wage", "{:.5g}"),
    "capital": ("Capital", "{:#.5g}"),
    "hours": ("Hours", "{:.4f}"),
    "consumption": ("Consumption", "{:#.5g}"),
    "wealth_gini": ("Wealth Gini", "{:.4f}"),
    "share_in_debt": ("In debt", "{:.2%}"),
}
_GOVERNMENT = {
    "income_tax": ("Income tax", "{:z.3%}"),
    "labor_tax": ("Labour tax", "{:z.3%}"),
    "capital_tax": ("Capital tax", "{:z.3%}"),
    "consumption_tax": ("Consumption tax", "{:z.3%}"),
    "transfer": ("Transfer", "{:z.4g}"),
    "spending": ("Purchases", "{:z.4g}"),
    "debt": ("Debt", "{:z.4g}"),
    "pension": ("Pension", "{:z.4g}"),
    "payroll_tax": ("Payroll tax", "{:z.2%}"),
    "bequests": ("Bequests", "{:z.4g}"),
}
_GAINS = {
    "welfare_gain": ("Welfare gain (consumption equivalent)", "{:+z.3%}"),
    "share_gaining": ("Households that gain", "{:.1%}"),
    "newborn_gain": ("Gain of being born into the final steady state", "{:+z.3%}"),
    "steady_state_gain": ("Steady-state gain (ignores the transition)", "{:+z.3%}"),
}
FILES = ("path.csv", "welfare.csv", "cohorts.csv", "ages.csv")
PLOTS = ("path", "welfare", "ages")


def prepare(out: Path | None, overwrite: bool) -> None:
    prepare_folder(out, overwrite, FILES, PLOTS)


def report(start: Comparison, transition: Transition) -> Report:
    result = _result(start, transition)
    ends = {"Before": result["before"], "After": result["after"]}
    tables = _path_tables(transition)
    if transition.after is not transition.before:
        tables += equilibrium_report.age_tables(ends)
    if welfare := transition.welfare:
        tables += [_gains_table(transition), _deciles_table(welfare, transition.intervals)]
        tables += _cohort_tables(welfare)
    return Report(_heading(start, transition), tables, result, partial(_save, transition))


def _heading(start: Comparison, transition: Transition) -> str:
    reform, words = transition.reform, []
    for name, value in reform.change.items():
        by_period = f" for t = 0 to {len(value) - 1} and then {value[-1]:g}" if np.size(value) > 1 else ""
        words.append(f"{name}={brief(value)}{by_period}")
    if reform.phase_in > 1:
        words.append(f"phased in over {reform.phase_in} periods")
    words.append(
        "permanently" if reform.decay is None else f"fading by a factor of {reform.decay:g} a period"
    )
    return f"{equilibrium_report.heading(start)}\nFrom t = 0: {', '.join(words)}"


def _path_tables(transition: Transition) -> list[Table]:
    """The government gets a table of its own, unless it has one column or none."""
    path, baseline, reform = transition.path, transition.baseline, transition.reform
    complete = max(reform.phase_in, *map(np.size, reform.change.values())) - 1
    rows = {"Before": baseline}
    rows |= {f"t = {t}": {name: path[name][t] for name in path} for t in sorted({*_DATES, complete})}
    rows["Long run"] = {name: path[name][-1] for name in path}
    shown = informative({name: np.append(path[name], baseline[name]) for name in path})

    def table(columns: Mapping[str, tuple[str, str]]) -> Table:
        cells = [
            [date, *(form.format(row[name]) for name, (_, form) in columns.items())]
            for date, row in rows.items()
        ]
        return ["", *(title for title, _ in columns.values())], cells

    economy, government = ({n: each[n] for n in each if n in shown} for each in (_COLUMNS, _GOVERNMENT))
    return [table(economy), table(government)] if len(government) > 1 else [table(economy | government)]


def _gains_table(transition: Transition) -> Table:
    intervals, figures, rows = transition.intervals, transition.figures, []
    for name, (title, form) in _GAINS.items():
        if name in figures:
            interval = [" to ".join(map(form.format, intervals.get(name, ())))] if intervals else []
            rows.append([title, form.format(figures[name]), *interval])
    return ["Welfare", "", *(["95% interval"] if intervals else [])], rows


def _cohort_tables(welfare: Welfare) -> list[Table]:
    """A few of the ages that are alive at the change, and a few of the later dates of birth."""
    if welfare.by_age is None:
        return []
    rows = {(row["by"], row["group"]): row for row in welfare.rows()}
    ages = some_ages(len(welfare.by_age))

    def cells(by: str, group: int) -> list[str]:
        row = rows[by, group]
        interval = [f"{row['gain_low']:+z.2%} to {row['gain_high']:+z.2%}"] if welfare.intervals else []
        return [str(group), f"{row['gain']:+z.2%}", *interval]

    header = ["Gain", *(["95% interval"] if welfare.intervals else [])]
    alive = [[*cells("age", age), f"{rows['age', age]['share_gaining']:.0%}"] for age in ages]
    unborn = [cells("birth_date", date) for date in sorted({*_DATES[1:], len(welfare.by_age)})]
    return [(["Age at t = 0", *header, "Share who gain"], alive), (["Born at t", *header], unborn)]


def _deciles_table(welfare: Welfare, intervals: Mapping[str, Any]) -> Table:
    def cells(gains: Any) -> list[str]:
        return ["" if np.isnan(gain) else f"{gain:+z.2%}" for gain in gains]

    def row(title: str, gains: list[str], interval: str, gaining: str) -> list[str]:
        return [title, *gains, *([interval] if intervals else []), gaining]

    rows = []
    for decile, gaining in enumerate(welfare.gaining_by_decile):
        gains = cells([*welfare.table[decile], welfare.by_decile[decile]])
        interval = " to ".join(cells(end[decile] for end in intervals.get("gain_by_decile", ())))
        rows.append(row(str(decile + 1), gains, interval, f"{gaining:.0%}"))
    rows.append(row("All", cells([*welfare.by_income, welfare.gain]), "", f"{welfare.share_gaining:.0%}"))
    groups = [*(f"Labour {level:.3g}" for level in welfare.income_groups), "All"]
    return row("Gain by wealth decile", groups, "95% interval", "Share who gain"), rows


def _result(start: Comparison, transition: Transition) -> dict[str, Any]:
    welfare = transition.welfare
    gains = (*_GAINS, "gain_by_decile", "gain_by_income", "gain_by_age", "gain_by_birth")
    figures = transition.figures
    result: dict[str, Any] = {
        "change": dict(transition.reform.change),
        "decay": transition.reform.decay,
        "phase_in": transition.reform.phase_in,
        "converged": True,
        **{name: plain(figures.get(name)) for name in gains if name in figures or not welfare},
        "income_groups": plain(welfare.income_groups) if welfare else None,
        "gain_by_decile_and_income": plain(welfare.table) if welfare else None,
        "path": {name: plain(values) for name, values in transition.path.items()},
        "parameters": {name: plain(values) for name, values in transition.parameters.items()},
        "market_clearing_residual": transition.market_clearing_residual,
    }
    if welfare and welfare.by_age is not None:
        result["share_gaining_by_age"] = plain(welfare.gaining_by_age)
    if transition.intervals:
        intervals = {name: plain(np.transpose(ends)) for name, ends in transition.intervals.items()}
        result["intervals"] = {name: ends for name, ends in intervals.items() if "." not in name}
        result["intervals"]["path"] = {name: intervals[f"path.{name}"] for name in transition.path}
    result["before"] = start.main_statistics
    result["after"] = summary(transition.after)
    return result | equilibrium_report.provenance(start)


def _save(transition: Transition, out: Path) -> None:
    welfare, ends = transition.welfare, {"after": transition.after, "before": transition.before}
    groups = welfare.rows() if welfare else []
    means = {
        key if key == "age" else f"{key}_{end}": values
        for end in reversed(ends)
        for key, values in (ends[end].by_age or {}).items()
    }
    write_columns(out / "path.csv", transition.columns())
    write_columns(out / "ages.csv", means)
    write_rows(out / "welfare.csv", _welfare_rows(welfare) if welfare else [])
    write_rows(out / "cohorts.csv", [row for row in groups if row["by"] in ("age", "birth_date")])
    plots = {
        "path": transition.plot(),
        "welfare": welfare.plot() if welfare else None,
        "ages": plot_ages({end.capitalize(): each for end, each in ends.items()}) if means else None,
    }
    plotting.save_all(plots, out)


def _welfare_rows(welfare: Welfare) -> list[dict[str, Any]]:
    table = np.block([[welfare.table, welfare.by_decile[:, None]], [welfare.by_income, welfare.gain]])
    deciles, groups = [*range(1, 11), "all"], [*plain(welfare.income_groups), "all"]
    return [
        {"wealth_decile": deciles[i], "labor": groups[j], "gain": float(gain)}
        for (i, j), gain in np.ndenumerate(table)
        if not np.isnan(gain)
    ]
