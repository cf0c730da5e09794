"""What `ham transition` prints and saves: the path, and who gains."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.report.text import to_csv
from ham_agents.workflows import equilibrium_report
from ham_agents.workflows.comparison import Comparison
from ham_agents.workflows.output import Report, Table, prepare_folder, write_columns
from ham_env.data.files import write_atomically
from ham_env.economy.parts import plain
from ham_env.exact.paths.transition import Transition
from ham_env.exact.paths.welfare import Welfare

_DATES = (0, 1, 5, 10, 25, 50)
_COLUMNS = {
    "interest_rate": ("Interest rate", "{:.3%}"),
    "wage": ("Wage", "{:.5g}"),
    "capital": ("Capital", "{:#.5g}"),
    "hours": ("Hours", "{:.4f}"),
    "consumption": ("Consumption", "{:#.5g}"),
    "transfer": ("Transfer", "{:z.4g}"),
    "wealth_gini": ("Wealth Gini", "{:.4f}"),
    "share_in_debt": ("In debt", "{:.2%}"),
}
_GAINS = {
    "welfare_gain": ("Welfare gain over the path, in consumption", "{:+z.3%}"),
    "share_gaining": ("Households that gain", "{:.1%}"),
    "steady_state_gain": ("Steady states compared: no measure of welfare", "{:+z.3%}"),
}


def prepare(out: Path | None, overwrite: bool) -> None:
    prepare_folder(out, overwrite, ("path.csv", "welfare.csv"), plots=("path", "welfare"))


def report(start: Comparison, transition: Transition) -> Report:
    tables = [_path_table(transition)]
    if welfare := transition.welfare:
        tables += [_gains_table(transition), _deciles_table(welfare, transition.intervals)]
    return Report(_heading(start, transition), tables, _result(start, transition), partial(_save, transition))


def _heading(start: Comparison, transition: Transition) -> str:
    reform = transition.reform
    change = ", ".join(f"{name}={value:g}" for name, value in reform.change.items())
    length = "for ever" if reform.decay is None else f"fading by a factor of {reform.decay:g} a period"
    return f"{equilibrium_report.heading(start)}\nFrom t = 0: {change}, {length}"


def _path_table(transition: Transition) -> Table:
    path, economy = transition.path, transition.before.economy
    omitted = {
        "hours": not economy.chooses_hours,
        "transfer": not (path["transfer"].any() or economy.budget.transfer),
    }
    columns = {name: each for name, each in _COLUMNS.items() if name in path and not omitted.get(name)}
    dates = {"Before": transition.baseline}
    dates |= {f"t = {t}": {name: path[name][t] for name in columns} for t in _DATES}
    dates["In the end"] = {name: path[name][-1] for name in columns}
    rows = [
        [date, *(form.format(row[name]) for name, (_, form) in columns.items())]
        for date, row in dates.items()
    ]
    return ["", *(title for title, _ in columns.values())], rows


def _gains_table(transition: Transition) -> Table:
    intervals, rows = transition.intervals, []
    for name, (title, form) in _GAINS.items():
        interval = [" to ".join(map(form.format, intervals[name]))] if intervals else []
        rows.append([title, form.format(transition.figures[name]), *interval])
    return ["", "", *(["95% interval"] if intervals else [])], rows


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
    return row("Gain by wealth decile", groups, "95% interval", "Gaining"), rows


def _result(start: Comparison, transition: Transition) -> dict[str, Any]:
    welfare, after = transition.welfare, transition.after
    gains = (*_GAINS, "gain_by_decile", "gain_by_income")
    result: dict[str, Any] = {
        "change": dict(transition.reform.change),
        "decay": transition.reform.decay,
        "converged": True,
        **{name: plain(transition.figures[name]) if welfare else None for name in gains},
        "income_groups": plain(welfare.income_groups) if welfare else None,
        "gain_by_decile_and_income": plain(welfare.table) if welfare else None,
        "path": {name: plain(values) for name, values in transition.path.items()},
        "market_clearing_residual": transition.market_clearing_residual,
    }
    if transition.intervals:
        intervals = {name: plain(np.transpose(ends)) for name, ends in transition.intervals.items()}
        result["intervals"] = {name: ends for name, ends in intervals.items() if "." not in name}
        result["intervals"]["path"] = {name: intervals[f"path.{name}"] for name in transition.path}
    result["before"] = start.main_statistics
    result["after"] = after.prices | {"z": after.z} | after.statistics
    return result | equilibrium_report.provenance(start)


def _save(transition: Transition, out: Path) -> None:
    from ham_agents.report import path_figures
    from ham_env import plotting

    welfare = transition.welfare
    columns = {"t": np.arange(len(transition.path["labor"])), **transition.path}
    for name in transition.path if transition.intervals else ():
        columns[f"{name}_low"], columns[f"{name}_high"] = transition.intervals[f"path.{name}"]
    write_columns(out / "path.csv", columns)
    (out / "welfare.csv").unlink(missing_ok=True)  # an overwritten run's would pass for this one's
    if welfare:
        write_atomically(out / "welfare.csv", to_csv(_welfare_rows(welfare)))
    gains = path_figures.gains(transition, welfare) if welfare else None
    plotting.save_all({"path": path_figures.path(transition), "welfare": gains}, out)


def _welfare_rows(welfare: Welfare) -> list[dict[str, Any]]:
    table = np.block([[welfare.table, welfare.by_decile[:, None]], [welfare.by_income, welfare.gain]])
    deciles, groups = [*range(1, 11), "all"], [*plain(welfare.income_groups), "all"]
    return [
        {"wealth_decile": deciles[i], "labor": groups[j], "gain": float(gain)}
        for (i, j), gain in np.ndenumerate(table)
        if not np.isnan(gain)
    ]
