"""An equilibrium from an income panel, with intervals from a bootstrap over households."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_agents.cfqi.config import CFQIConfig
from ham_agents.equilibrium.concave_ham import ConcaveHAMConfig
from ham_agents.equilibrium.panel_learner import PanelHAM
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.parameters import DEFAULTS, Economy, make_economy
from ham_env.exact import bootstrap as resampling
from ham_env.panel import Panel, group_incomes, read_panel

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


@dataclass(frozen=True, repr=False)
class PanelEquilibrium(LearnedEquilibrium):
    """
    Attributes:
        intervals: 95% bootstrap intervals for `wage`, `rent`, `interest_rate` and `capital`.
        panel: How many rows were used, how many were dropped and why, and how incomes were grouped.
    """

    intervals: dict[str, tuple[float, float]]
    panel: dict[str, Any]


def solve_panel(
    source: Any,
    *,
    economy: Mapping[str, Any] | None = None,
    levels: int | None = None,
    bootstrap: int = 100,
    config: ConcaveHAMConfig | None = None,
    callback: Callable[[Round], None] | None = None,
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
    if not isinstance(config.learner, CFQIConfig) or config.update == "paper":
        raise ValueError("a panel has no actions or rewards, so it needs CFQI and the default update")
    for name in economy or {}:
        checks.choice("parameter for a panel, which itself gives the income process,", name, PARAMETERS)
    panel = source if isinstance(source, Panel) else read_panel(source, **reading)
    groups = group_incomes(panel, levels)
    for note in (*panel.report["notes"], *groups.summary["notes"]):
        warnings.warn(note, stacklevel=2)

    observed = _economy(*groups.chain(), economy or {})
    # With no sampling noise to hide it, the error of stopping early would be the only one.
    learner = replace(config.learner, tolerance=min(config.learner.tolerance, 1e-4))
    result = PanelHAM(replace(config, learner=learner)).fit(observed, callback)
    shifts = (
        resampling.bootstrap(
            result.economy, groups.chain, panel.households, draws, learner.regularizer, config.seed
        )
        if draws
        else {}
    )
    intervals = {
        name: tuple((getattr(result, name) + np.percentile(moves, [2.5, 97.5])).tolist())
        for name, moves in shifts.items()
    }
    errors = {
        name: float(shifts[name].std(ddof=1)) if len(shifts.get(name, ())) > 1 else np.nan
        for name in resampling.NAMES
    }
    report = {**panel.report, "groups": groups.summary, "bootstrap": len(shifts.get("capital", ()))}
    return PanelEquilibrium(**{**vars(result), "standard_errors": errors}, intervals=intervals, panel=report)


def _economy(labor: Array, transition: Array, given: Mapping[str, Any]) -> Economy:
    table_ii = {name: DEFAULTS["Aiyagari1994-v0"][name] for name in PARAMETERS}
    # The richest group must have as much room to save as Table II's has.
    own = {"risk_aversion": 1.0, "max_assets": max(table_ii["max_assets"], float(np.ceil(45 * labor[-1])))}
    return make_economy("Aiyagari-v0", {**table_ii, **own, **given, "labor": labor, "transition": transition})
