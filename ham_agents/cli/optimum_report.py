"""What `ham optimize` prints and saves: the curve of gains, and then the best reform as a transition."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cli import transition_report
from ham_agents.cli.equilibrium_report import heading, provenance
from ham_agents.cli.output import Report, Table, write_columns
from ham_agents.cli.solving import Comparison
from ham_agents.cli.transition_report import FILES, GAINS, INTERVAL, PLOTS, as_lists, cell, closure, table
from ham_env import plotting
from ham_env.market.optimum.optimize import OptimalPolicy


def report(start: Comparison, found: OptimalPolicy) -> Report:
    reform = (
        transition_report.report(start, found.transition) if found.transition else _no_change(start, found)
    )
    result = {
        "best": found.best,
        **{name: getattr(found, name) for name in GAINS if name in found.curve},
        "curve": as_lists(found.curve),
        "over": found.over,
        "status_quo": found.status_quo,
        "at_edge": found.at_edge,
        "failures": [
            dict(zip(found.best, point, strict=True), cause=cause) for point, cause in found.failures.items()
        ],
        "notes": found.notes,
        **reform.result,
    }
    if found.intervals:
        result["intervals"] = result.get("intervals", {}) | found.intervals
    tables = [_best_table(found), _curve_table(found), *reform.tables]
    return Report(reform.heading, tables, result, partial(_save, found, reform))


def _no_change(start: Comparison, found: OptimalPolicy) -> Report:
    """The report of the status quo, if that is best. There is no path, and every group gains 0."""
    result: dict[str, Any] = {
        **vars(found._common),
        "converged": True,
        "gain_by_decile": [0.0] * 10,
        "path": None,
    }
    if ages := len(start.main.economy.states.cohorts):
        result["gain_by_age"] = [0.0] * ages
    result |= {"before": start.main_statistics, **provenance(start)}
    return Report(
        f"{heading(start)}\nNo reform in the range is better than no change\n{closure(start, found._common)}",
        [],
        result,
        _remove_path,
    )


def _remove_path(out: Path) -> None:
    """Remove the path of an overwritten run, which would pass for this one's."""
    plotting.save_all(dict.fromkeys(PLOTS), out)
    for name in FILES:
        (out / name).unlink(missing_ok=True)


def _best_table(found: OptimalPolicy) -> Table:
    rows = [
        [
            name,
            *(
                cell(values, ".4g")
                for values in (found.status_quo[name], best, found.intervals.get(name, ()))
            ),
            cell(found.over[name], "g") + ", best at an edge" * (name in found.at_edge),
        ]
        for name, best in found.best.items()
    ]
    return table(["", "Before", "Best", INTERVAL, "Searched"], rows)


def _curve_table(found: OptimalPolicy) -> Table:
    """The gains along the curve. With two parameters, only the highest row for each value of the first."""
    curve = found.curve
    points = list(zip(*(curve[name] for name in found.best), strict=True))
    remarks = {**found.failures, tuple(found.best.values()): "best"}
    highest = {points[k][0]: k for k in np.argsort(np.nan_to_num(curve["welfare_gain"], nan=-np.inf))}
    columns = {name: GAINS[name] for name in GAINS if name in curve}
    rows = [
        [
            *(f"{value:.4g}" for value in points[k]),
            *(cell(curve[name][k], form) for name, (_, form) in columns.items()),
            cell([curve[name][k] for name in curve if name.startswith("welfare_gain_")], "+z.3%"),
            remarks.get(points[k], ""),
        ]
        for k in sorted(highest.values())
    ]
    return table([*found.best, *(title for title, _ in columns.values()), f"Gain's {INTERVAL}", ""], rows)


def _save(found: OptimalPolicy, reform: Report, out: Path) -> None:
    write_columns(out / "curve.csv", found.curve)
    plotting.save_all({"curve": found.plot()}, out)
    reform.save_details(out)
