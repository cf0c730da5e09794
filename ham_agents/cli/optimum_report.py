"""What `ham optimize` prints and saves: the curve of gains, and then the best reform as a transition."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

from ham_agents.cli import equilibrium_report, transition_report
from ham_agents.cli.output import Report, Table, prepare_folder, write_columns
from ham_agents.cli.solving import Comparison
from ham_agents.cli.transition_report import FILES, PLOTS
from ham_env import plotting
from ham_env.economy.parts import plain
from ham_env.market.optimum.result import OptimalPolicy

_COLUMNS = {
    "welfare_gain": ("Welfare gain", "{:+z.3%}"),
    "share_gaining": ("Share who gain", "{:.1%}"),
    "steady_state_gain": ("Steady-state gain", "{:+z.3%}"),
    "newborn_gain": ("Long-run newborn's gain", "{:+z.3%}"),
}


def prepare(out: Path | None, overwrite: bool) -> None:
    prepare_folder(out, overwrite, ["curve.csv", *FILES], ["curve", *PLOTS])


def report(start: Comparison, found: OptimalPolicy) -> Report:
    reform = transition_report.report(start, found.transition) if found.transition else _no_change(start)
    result = {
        "best": found.best,
        **{name: getattr(found, name) for name in _COLUMNS if name in found.curve},
        "curve": {name: plain(column) for name, column in found.curve.items()},
        "over": found.over,
        "status_quo": found.status_quo,
        "at_edge": found.at_edge,
        "failures": [
            dict(zip(found.best, point, strict=True)) | {"cause": cause}
            for point, cause in found.failures.items()
        ],
        "notes": found.notes,
        **reform.result,
    }
    if found.intervals:
        result["intervals"] = reform.result.get("intervals", {}) | dict(found.intervals)
    tables = [_best_table(found), _curve_table(found), *reform.tables]
    return Report(reform.heading, tables, result, partial(_save, found, reform))


def _no_change(start: Comparison) -> Report:
    """In place of a transition's report. There is no path, and every group gains 0."""
    ages = len(start.main.economy.states.cohorts)
    result: dict[str, Any] = {"change": {}, "converged": True, "gain_by_decile": [0.0] * 10, "path": None}
    result |= {"gain_by_age": [0.0] * ages} if ages else {}
    result |= {"before": start.main_statistics} | equilibrium_report.provenance(start)
    heading = f"{equilibrium_report.heading(start)}\nNo reform in the range is better than no change"
    return Report(heading, [], result, _remove_path)


def _remove_path(out: Path) -> None:
    """An overwritten run's would pass for this one's."""
    plotting.save_all(dict.fromkeys(PLOTS), out)
    for name in FILES:
        (out / name).unlink(missing_ok=True)


def _best_table(found: OptimalPolicy) -> Table:
    rows = []
    for name, value in found.best.items():
        interval = ["{:.4g} to {:.4g}".format(*found.intervals[name])] if found.intervals else []
        searched = "{:g} to {:g}".format(*found.over[name]) + ", best at an edge" * (name in found.at_edge)
        rows.append([name, f"{found.status_quo[name]:.4g}", f"{value:.4g}", *interval, searched])
    return ["", "Before", "Best", *(["95% interval"] if found.intervals else []), "Searched"], rows


def _curve_table(found: OptimalPolicy) -> Table:
    """With two parameters, it has only the highest row for each value of the first."""
    curve, names, best = found.curve, list(found.best), tuple(found.best.values())
    columns = {name: look for name, look in _COLUMNS.items() if name in curve}
    points = list(zip(*(curve[name].tolist() for name in names), strict=True))
    gains = [-math.inf if math.isnan(gain) else gain for gain in curve["welfare_gain"]]
    highest = {
        points[k][0]: k for k in sorted(range(len(points)), key=lambda k: (points[k] == best, gains[k]))
    }
    rows = []
    for k in sorted(highest.values()):
        cells = [form.format(curve[name][k]) for name, (_, form) in columns.items()]
        if "welfare_gain_low" in curve:
            cells.insert(1, f"{curve['welfare_gain_low'][k]:+z.3%} to {curve['welfare_gain_high'][k]:+z.3%}")
        if cause := found.failures.get(points[k]):
            cells = [cause, *[""] * (len(cells) - 1)]
        rows.append([*(f"{value:.4g}" for value in points[k]), *cells, "best" * (points[k] == best)])
    titles = [title for title, _ in columns.values()]
    if "welfare_gain_low" in curve:
        titles.insert(1, "95% interval")
    return [*names, *titles, ""], rows


def _save(found: OptimalPolicy, reform: Report, out: Path) -> None:
    write_columns(out / "curve.csv", found.curve)
    plotting.save_all({"curve": found.plot()}, out)
    reform.save_details(out)
