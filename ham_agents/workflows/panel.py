"""An equilibrium from an income panel, with intervals from a bootstrap over households."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.equilibrium.concave_ham import Callback, ConcaveHAMConfig
from ham_agents.equilibrium.intervals import Figures, Nearby, Uncertainty
from ham_agents.equilibrium.result import LearnedEquilibrium
from ham_agents.equilibrium.sources import Fixed
from ham_agents.workflows.comparison import Annex, Comparison
from ham_agents.workflows.settings import Description
from ham_agents.workflows.solving import Method, Say, narrator, recorded
from ham_env import checks
from ham_env.catalog import make_economy
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.panel import Panel, group_incomes, read_panel
from ham_env.population.statistics import prices

PANEL_ROUNDS = 40  # at most; the search ends when the market clears
PARAMETERS = (
    "z",
    "discount",
    "capital_share",
    "depreciation",
    "risk_aversion",
    "home_production",
    "max_assets",
    "borrowing_limit",
    "temperature",
)


@dataclass(frozen=True, repr=False, kw_only=True)
class PanelEquilibrium(LearnedEquilibrium):
    """
    Attributes:
        panel: How many rows were used, how many were dropped and why, and how incomes were grouped.
    """

    panel: dict[str, Any]


def solve_panel(
    source: Any,
    *,
    economy: Mapping[str, Any] | None = None,
    levels: int | None = None,
    bootstrap: int = 100,
    config: ConcaveHAMConfig | None = None,
    callback: Callback | None = None,
    **reading: Any,
) -> PanelEquilibrium:
    """The equilibrium of an economy whose income shocks are those seen in a panel.

    Args:
        source: A file, a DataFrame, or what `ham_env.read_panel` returned.
        economy: Preferences and technology. By default Table II's, with log utility, at temperature 0.
        levels: The number of income groups. By default it follows the size of the panel.
        bootstrap: The number of resamples, or 0 for none.
        config: The rounds, the start, the head and the seed.
        callback: Sees each round.
        reading: For `ham_env.read_panel`: the columns `id`, `time` and `income`, and its options.
    """
    draws, config = (
        checks.integer("bootstrap", bootstrap, 0, 100_000),
        config or ConcaveHAMConfig(rounds=PANEL_ROUNDS),
    )
    if not config.cfqi or config.update == "paper":
        raise ValueError("a panel has no actions or rewards, so it needs CFQI and the default update")
    for name in economy or {}:
        checks.choice("parameter for a panel, which itself gives the income process,", name, PARAMETERS)
    panel = source if isinstance(source, Panel) else read_panel(source, **reading)
    groups = group_incomes(panel, levels)
    for note in (*panel.report["notes"], *groups.summary["notes"]):
        warnings.warn(note, stacklevel=2)

    observed = _economy(*groups.chain(), economy or {})
    # With no sampling noise to hide it, the error of stopping early would be the only one.
    learner = replace(config.cfqi, tolerance=min(config.cfqi.tolerance, 1e-4))
    config = replace(config, learner=learner)
    result = config.create().run(Fixed(observed, config), callback)

    rng, size = np.random.default_rng(config.seed), panel.households
    shifts: list[Figures | None] = []
    nearby = Nearby(result.economy, config.regularizer) if draws else None
    while nearby and len(shifts) < draws:
        labor, transition = groups.chain(np.bincount(rng.integers(size, size=size), minlength=size))
        try:
            shifts.append(nearby.shifts(result.economy.replace(labor=labor, transition=transition)))
        except ValueError:
            shifts.append(None)
    uncertainty = Uncertainty.of(prices(result) | result.statistics, shifts)
    report = {**panel.report, "groups": groups.summary, "bootstrap": sum(map(bool, shifts))}
    return PanelEquilibrium(**vars(result) | vars(uncertainty), panel=report)


def from_panel(
    file: Path, keywords: Mapping[str, Any], description: Description, method: Method, say: Say
) -> Comparison:
    """`ham solve --panel`."""
    if method.samples is not None:
        raise ValueError("--samples does not apply to --panel, whose every move is used")
    config = replace(method, rounds=method.rounds or PANEL_ROUNDS).config(assets=1)
    named = make_economy(description.env_id, {}).arguments if description.env_id else {}
    economy = {name: named[name] for name in PARAMETERS[1:] if name in named} | description.arguments
    result = solve_panel(file, economy=economy, config=config, callback=narrator(say), **keywords)
    say(_describe(result.panel))
    settings = recorded(config) | {"samples": None, "panel": file.name, **keywords}
    return Comparison.of(
        result, result.economy, method.regularizer, settings, annex=Annex({"panel": result.panel})
    )


def _describe(report: Mapping[str, Any]) -> str:
    dropped = "".join(f"\n  {count:,} dropped: {reason}" for reason, count in report["dropped"].items())
    return (
        f"Panel: {report['rows_used']:,} of {report['rows_read']:,} rows used, from "
        f"{report['households']:,} households, with {report['moves']:,} moves between "
        f"{report['groups']['levels']} income levels.{dropped}\n"
        f"  {report['rows_floored']:,} incomes were raised to the floor, {report['floor']:.1%} of the mean."
    )


def _economy(labor: Array, transition: Array, given: Mapping[str, Any]) -> Economy:
    table_ii = {name: make_economy("Aiyagari1994-v0", {}).arguments[name] for name in PARAMETERS[1:]}
    # The richest group must have as much room to save as Table II's has.
    own = {"risk_aversion": 1.0, "max_assets": max(table_ii["max_assets"], float(np.ceil(45 * labor[-1])))}
    return make_economy("Aiyagari-v0", {**table_ii, **own, **given, "labor": labor, "transition": transition})
