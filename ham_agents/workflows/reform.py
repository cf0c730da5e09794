"""`ham transition`: from an equilibrium and a change to a path, as tables, JSON and files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.report.text import to_csv, to_json
from ham_agents.workflows import comparison
from ham_agents.workflows.comparison import Comparison, Table
from ham_agents.workflows.solving import Say
from ham_env import __version__
from ham_env.catalog import full_id
from ham_env.checks import ConvergenceError
from ham_env.data.files import FORMAT_VERSION, write_atomically
from ham_env.economy.parts import plain
from ham_env.exact.paths.transition import Transition, solve_transition
from ham_env.exact.paths.welfare import Welfare

reserve = partial(
    comparison.reserve, files=("result.json", "path.csv", "welfare.csv"), figures=("path", "welfare")
)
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


def follow(start: Comparison, change: Mapping[str, Any], decay: float | None, say: Say) -> Report:
    if start.learned and not start.learned.converged:
        raise ConvergenceError(f"there is no equilibrium to start from: {start.learned.trouble}")
    if start.main.alternatives:
        say("Following the path, here and in other economies that could have given the data")
    return Report(start, solve_transition(start.main, change, decay))


@dataclass(frozen=True)
class Report:
    start: Comparison
    result: Transition

    def title(self) -> str:
        reform = self.result.reform
        change = ", ".join(f"{name}={value:g}" for name, value in reform.change.items())
        length = "for ever" if reform.decay is None else f"fading by a factor of {reform.decay:g} a period"
        return f"{self.start.title()}\nFrom t = 0: {change}, {length}"

    def tables(self) -> list[Table]:
        path, economy = self.result.path, self.result.before.economy
        idle = ["hours"] * (not economy.toil) + ["transfer"] * (
            not path["transfer"].any() and not economy.budget.transfer
        )
        columns = {name: each for name, each in _COLUMNS.items() if name in path and name not in idle}
        dates = {"Before": self.result.baseline}
        dates |= {f"t = {t}": {name: path[name][t] for name in columns} for t in _DATES}
        dates["In the end"] = {name: path[name][-1] for name in columns}
        rows = [
            [date, *(form.format(row[name]) for name, (_, form) in columns.items())]
            for date, row in dates.items()
        ]
        tables = [(["", *(title for title, _ in columns.values())], rows)]
        return tables + (self._welfare_tables(self.result.welfare) if self.result.welfare else [])

    def _welfare_tables(self, welfare: Welfare) -> list[Table]:
        figures, intervals = self.result.figures, self.result.intervals
        gains = [
            [
                title,
                form.format(figures[name]),
                *([" to ".join(map(form.format, intervals[name]))] if intervals else []),
            ]
            for name, (title, form) in _GAINS.items()
        ]

        def cells(values: Any) -> list[str]:
            return ["" if np.isnan(value) else f"{value:+z.2%}" for value in values]

        rows = []
        for index, (row, gaining) in enumerate(zip(welfare.table, welfare.gaining_by_decile, strict=True)):
            spread = (
                [" to ".join(cells(end[index] for end in intervals["gain_by_decile"]))] if intervals else []
            )
            rows.append([str(index + 1), *cells([*row, welfare.by_decile[index]]), *spread, f"{gaining:.0%}"])
        rows.append(
            [
                "All",
                *cells([*welfare.by_income, welfare.gain]),
                *[""] * bool(intervals),
                f"{welfare.share_gaining:.0%}",
            ]
        )
        spread = ["95% interval"] * bool(intervals)
        header = [
            "Gain by wealth decile",
            *(f"Labour {level:.3g}" for level in welfare.income_groups),
            "All",
            *spread,
            "Gaining",
        ]
        return [(["", "", *spread], gains), (header, rows)]

    def to_dict(self) -> dict[str, Any]:
        result, start, welfare = self.result, self.start.to_dict(), self.result.welfare
        keys: dict[str, Any] = {
            "change": dict(result.reform.change),
            "decay": result.reform.decay,
            "converged": True,
        }
        keys |= {
            name: plain(result.figures[name]) if welfare else None
            for name in (*_GAINS, "gain_by_decile", "gain_by_income")
        }
        keys["income_groups"] = welfare and plain(welfare.income_groups)
        keys["gain_by_decile_and_income"] = welfare and plain(welfare.table)
        keys["path"] = {name: plain(values) for name, values in result.path.items()}
        keys["market_clearing_residual"] = result.market_clearing_residual
        if result.intervals:
            own = {
                name: plain(np.transpose(ends))
                for name, ends in result.intervals.items()
                if not name.startswith("change.")
            }
            keys["intervals"] = {name: ends for name, ends in own.items() if "." not in name}
            keys["intervals"]["path"] = {name: own[f"path.{name}"] for name in result.path}
        keys["before"] = next(iter(self.start.figures.values()))
        keys["after"] = result.after.prices | {"z": result.after.z} | result.after.statistics
        keys |= {
            name: start[name] for name in (*self.start.annex.keys, "arguments", "regularizer", "settings")
        }
        return keys | {
            "env": full_id(result.before.economy.id),
            "version": __version__,
            "format_version": FORMAT_VERSION,
        }

    def save(self, out: Path) -> None:
        from ham_agents.report import path_figures
        from ham_env import plotting

        result, welfare = self.result, self.result.welfare
        write_atomically(out / "result.json", to_json(self.to_dict()))
        columns = {"t": np.arange(len(result.path["labor"])), **result.path}
        for name in result.path if result.intervals else ():
            columns[f"{name}_low"], columns[f"{name}_high"] = result.intervals[f"path.{name}"]
        rows = zip(*map(plain, columns.values()), strict=True)
        write_atomically(out / "path.csv", to_csv([dict(zip(columns, row, strict=True)) for row in rows]))
        (out / "welfare.csv").unlink(missing_ok=True)
        if welfare:
            table = np.block([[welfare.table, welfare.by_decile[:, None]], [welfare.by_income, welfare.gain]])
            deciles, groups = [*range(1, 11), "all"], [*plain(welfare.income_groups), "all"]
            cells = [
                {"wealth_decile": deciles[i], "labor": groups[j], "gain": float(gain)}
                for (i, j), gain in np.ndenumerate(table)
                if not np.isnan(gain)
            ]
            write_atomically(out / "welfare.csv", to_csv(cells))
        plotting.save_all(
            {"path": path_figures.path(result), "welfare": welfare and path_figures.gains(result, welfare)},
            out,
        )
