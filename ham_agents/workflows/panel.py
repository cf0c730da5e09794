"""`ham solve --panel`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ham_agents.panel.report import fit_table
from ham_agents.panel.solve import PANEL_ROUNDS, solve_panel
from ham_agents.workflows.comparison import Comparison, Extras
from ham_agents.workflows.settings import Description, Say
from ham_agents.workflows.solving import Method, calibration_settings, learner_settings, round_reporter
from ham_env.panel.dynamics.fit import plot_fit


def from_panel(
    file: Path, keywords: Mapping[str, Any], description: Description, method: Method, say: Say
) -> Comparison:
    """`ham solve --panel`."""
    if method.samples is not None:
        raise ValueError("--samples does not apply to --panel, which uses every row of the file")
    config = replace(method, rounds=method.rounds or PANEL_ROUNDS).config(assets=1)
    result = solve_panel(
        file,
        economy=description.arguments,
        env=description.env_id,
        progress=True,
        config=config,
        callback=round_reporter(say),
        calibrate=description.calibrate,
        **keywords,
    )
    tables = [fit_table(result.panel)]
    if result.panel["periods_per_year"] != 1:
        interval = " to ".join(f"{end:.3%}" for end in result.intervals.get("annual_interest_rate", ()))
        row = ["Annual interest rate", f"{result.annual_interest_rate:.3%}", interval]
        tables.insert(0, (["", result.method, "95% interval"], [row]))
    keys = {"annual_interest_rate": result.annual_interest_rate, "panel": result.panel}
    extras = Extras(keys, tables, {"fit": partial(plot_fit, result.panel)})
    settings = learner_settings(config) | {"samples": None, "panel": file.name, **keywords}
    return Comparison.with_exact(result, settings | calibration_settings(description), extras=extras)
