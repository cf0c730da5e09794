"""What `ham solve` and `ham exact` print: a heading, a table of statistics, or one JSON object."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ham_agents.equilibrium.result import Round
from ham_agents.report.labels import ROWS, economy_heading, formatter, informative, some_ages
from ham_agents.report.methods import method_heading, method_name
from ham_agents.workflows import equilibrium_files
from ham_agents.workflows.comparison import Comparison
from ham_agents.workflows.output import Report, Table
from ham_env import __version__
from ham_env.economy.catalog import full_id
from ham_env.files import FORMAT_VERSION


def report(comparison: Comparison) -> Report:
    tables = [_table(comparison), *age_tables(comparison.statistics), *comparison.extras.tables]
    save = partial(equilibrium_files.save, comparison)
    return Report(heading(comparison), tables, _result(comparison), save)


def heading(comparison: Comparison) -> str:
    main = comparison.main
    assumptions = comparison.learned.assumptions if comparison.learned else ()
    notes = [textwrap.fill(f"Note: {assumption}.", 100) for assumption in assumptions]
    return "\n".join(
        [method_heading(comparison.settings), economy_heading(main.economy, main.regularizer), *notes]
    )


def provenance(comparison: Comparison) -> dict[str, Any]:
    """The keys of `result.json` that say which economy was solved, and how."""
    main = comparison.main
    return {
        **comparison.extras.keys,
        "method": method_name(comparison.settings),
        "assumptions": list(comparison.learned.assumptions) if comparison.learned else [],
        "env": full_id(main.economy.id),
        "arguments": main.economy.arguments,
        "regularizer": main.regularizer,
        "settings": comparison.settings,
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }


def _result(comparison: Comparison) -> dict[str, Any]:
    result = dict(comparison.main_statistics)
    if learned := comparison.learned:
        result |= {
            "standard_error": learned.standard_error,
            "standard_errors": learned.standard_errors,
            "intervals": comparison.intervals,
            "share_outside_data": learned.share_outside_data,
            "trouble": learned.trouble,
            "exact": comparison.statistics.get("Exact"),
            "rounds": [_round(each) for each in learned.rounds],
        }
    return result | provenance(comparison)


def age_tables(equilibria: Mapping[str, Mapping[str, Any]]) -> list[Table]:
    """With a life cycle, the means at a dozen ages, in each of these equilibria."""
    means = {name: each["by_age"] for name, each in equilibria.items() if "by_age" in each}
    if not means:
        return []
    first = next(iter(means.values()))
    keys = ["assets", "consumption", *["hours"] * (not np.allclose(first["hours"], 1.0))]
    columns = {
        key.capitalize() + f"\n{name}" * (len(means) > 1): each[key]
        for key in keys
        for name, each in means.items()
    }
    rows = [
        [str(age), *(f"{values[age]:z.4f}" for values in columns.values())]
        for age in some_ages(len(first["age"]))
    ]
    return [(["Means by age", *columns], rows)]


def _round(each: Round) -> dict[str, Any]:
    capital = {"capital": each.capital} if "capital" in each.prices else {}
    return {"z": each.z, **capital, **({} if each.history else {"supply": float(each.supply.sum())})}


def _table(comparison: Comparison) -> Table:
    """The answer and, if that was learned, its intervals and the exact answer."""
    economy, learned, settings = comparison.main.economy, comparison.learned, comparison.settings
    columns = list(comparison.statistics.values())

    def row(title: str, cells: list[str], interval: str = "") -> list[str]:
        first, *others = cells + [""] * (len(columns) - len(cells))
        return [title, first, *([interval] if learned else []), *others]

    rows, shown = [], informative({key: value for key, value in columns[0].items() if key in ROWS})
    for key, (title, form) in ROWS.items():
        if key not in shown:
            continue
        show = formatter(form)
        interval = " to ".join(map(show, comparison.intervals.get(key, ())))
        rows.append(row(title, [show(column[key]) for column in columns], interval))
        if key == "rent" and economy.budget.assets > 1:
            for asset, rents in enumerate(np.transpose([column["z"][1:] for column in columns]), 1):
                rows.append(row(f"  of asset {asset}", [f"{rent:.3%}" for rent in rents]))
    if learned and method_name(settings) == "model-based" and "panel" not in settings:
        rows.append(row("Spending outside the data's range", [f"{learned.share_outside_data:.2%}"]))
    for name in settings.get("calibrate", ()):
        interval = " to ".join(f"{end:.6g}" for end in comparison.intervals.get(name, ()))
        rows.append(row(f"Calibrated {name}", [f"{economy.arguments[name]:.6g}"], interval))
    return row("", list(comparison.statistics), "95% interval"), rows
