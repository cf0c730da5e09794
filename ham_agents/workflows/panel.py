"""An equilibrium from an income panel, with intervals from a bootstrap over households."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.equilibrium.concave_ham import Callback, ConcaveHAMConfig
from ham_agents.equilibrium.intervals import Draw, Nearby, Uncertainty, alternatives
from ham_agents.equilibrium.result import LearnedEquilibrium
from ham_agents.equilibrium.sources import Fixed
from ham_agents.report import panel_fit
from ham_agents.text import printable
from ham_agents.workflows import panel_assumptions
from ham_agents.workflows.comparison import Comparison, Extras
from ham_agents.workflows.panel_bootstrap import Bootstrap
from ham_agents.workflows.panel_economy import PanelEconomy
from ham_agents.workflows.settings import Description, Say
from ham_agents.workflows.solving import Method, calibration_settings, learner_settings, round_reporter
from ham_env import checks
from ham_env.market import clearing
from ham_env.market.calibration import Calibration, Pairs, Statistics
from ham_env.panel import Panel, estimate_dynamics, read_panel
from ham_env.panel.dynamics.estimate import check_options
from ham_env.panel.dynamics.fit import plot_fit

PANEL_ROUNDS = 40  # at most; the search ends when the market clears
RESAMPLES, LIFE_CYCLE_RESAMPLES = 100, 40


@dataclass(frozen=True, repr=False, kw_only=True)
class PanelEquilibrium(LearnedEquilibrium):
    """
    Attributes:
        annual_interest_rate: `interest_rate`, which is per period, compounded over a year.
        panel: Which rows were used, which dynamics were fitted and why, and how well they fit.
    """

    annual_interest_rate: float
    panel: dict[str, Any]


def solve_panel(
    source: Any,
    *,
    economy: Mapping[str, Any] | None = None,
    env: str | None = None,
    dynamics: str = "auto",
    levels: int | None = None,
    measurement_error: float = 0.0,
    bootstrap: int | None = None,
    jobs: int = 1,
    progress: bool = False,
    config: ConcaveHAMConfig | None = None,
    callback: Callback | None = None,
    calibrate: Pairs | None = None,
    first_age: int | None = None,
    **reading: Any,
) -> PanelEquilibrium:
    """The equilibrium of an economy whose income shocks are those seen in a panel.

    By default this is a model-based estimate: the income process is estimated, and that model is solved.

    Args:
        source: A file, a DataFrame, or what `ham_env.read_panel` returned.
        economy: Parameters of preferences, technology and the government, per period of the panel.
        env: The id of the environment that gives the rest, which are taken as annual and converted. By
            default they are Aiyagari1994-v0's, with log utility, at temperature 0. With a column `age`,
            they are LifeCycle-v0's, with the survey's age profile.
        dynamics: "markov" for a first-order chain; "hidden" for permanent, persistent and transitory
            components; or "auto" for the one that better predicts held-out households.
        levels: The number of income groups in a first-order chain, which it selects.
        measurement_error: The share of the transitory shock's variance that is measurement error, not risk.
        bootstrap: The number of resamples, or 0 for none. By default 100, or 40 with a life cycle.
        jobs: The number of processes that share the resamples.
        progress: Describe the panel, and show a bar for the resamples, on standard error.
        config: A `ConcaveHAMConfig`, for the rounds, the starting capital, the head and the seed.
        callback: Called with each round's result.
        calibrate: Parameters to calibrate, as in `{"discount": ("capital_to_output", 3)}`.
        first_age: How old a life cycle's newborns are, in years. By default 20.
        reading: For `ham_env.read_panel`: the columns `id`, `time`, `income` and `age`, and its options.
    """
    has_ages = bool(source.age_profile) if isinstance(source, Panel) else reading.get("age") is not None
    setting = PanelEconomy(economy or {}, env, has_ages, first_age, calibrate or ())
    if bootstrap is None:
        bootstrap = LIFE_CYCLE_RESAMPLES if setting.has_life_cycle else RESAMPLES
    draws, jobs = checks.integer("bootstrap", bootstrap, 0, 100_000), checks.integer("jobs", jobs, 1, 1024)
    config = _with_tight_tolerance(config)
    check_options(dynamics, levels, measurement_error)
    panel = _read(source, reading, setting)
    life = setting.life_cycle(panel.periods_per_year) if setting.has_life_cycle else None
    fitted = estimate_dynamics(panel, dynamics, levels, measurement_error)
    shocks, periods = fitted.shocks(), panel.periods_per_year
    report = {**panel.report, **fitted.summary, "converted": setting.converted(shocks, periods)}
    start = setting.around(shocks, periods, panel.age_profile)
    if calibrate:  # checked now, and the search begins from values that lie inside their ranges
        start = start.replace(**Calibration(start, calibrate).start)
    notes = [*fitted.notes, *(panel_assumptions.life_cycle_warnings(panel, life) if life else ())]
    report["notes"] = [*panel.report["notes"], *notes]
    report["assumptions"] = [
        *(panel_assumptions.life_cycle_assumptions(panel, life) if life else ()),
        *panel_assumptions.assumptions(panel, start, setting.given, calibrate or {}),
    ]
    if progress:
        print(printable(panel_fit.describe(report)), file=sys.stderr, flush=True)
    for note in [*notes, *start.government.notes(), *start.demography.notes()]:
        warnings.warn(note, stacklevel=2)

    if calibrate:  # finding prices and parameters together is far quicker than the learner's own search
        start = clearing.calibrate(start, calibrate, config.regularizer)
    result = config.create().run(Fixed(start, config), callback, calibrate)
    solved: list[Draw] = []
    if draws:
        nearby = Nearby(result.economy, config.regularizer, result.calibrated)
        finished = Bootstrap(fitted, result.economy, nearby, config.seed, life).run(draws, jobs)
        solved = list(panel_fit.with_bar(finished, draws) if progress else finished)
    shifts = [each for _, each in solved]
    result = replace(result, alternatives=alternatives(solved, result.calibrated))
    report["bootstrap"] = sum(map(bool, shifts))
    if life and panel.age_profile:
        profiles = [np.array(each.arguments["age_profile"]) for each, moved in solved if moved]
        report["age"] = report["age"] | life.summary(panel.age_profile, profiles)
    return _annualised(result, shifts, periods, report)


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
    tables = [panel_fit.table(result.panel)]
    if result.panel["periods_per_year"] != 1:
        interval = " to ".join(f"{end:.3%}" for end in result.intervals.get("annual_interest_rate", ()))
        row = ["Annual interest rate", f"{result.annual_interest_rate:.3%}", interval]
        tables.insert(0, (["", result.method, "95% interval"], [row]))
    keys = {"annual_interest_rate": result.annual_interest_rate, "panel": result.panel}
    extras = Extras(keys, tables, {"fit": partial(plot_fit, result.panel)})
    settings = learner_settings(config) | {"samples": None, "panel": file.name, **keywords}
    return Comparison.with_exact(result, settings | calibration_settings(description), extras=extras)


def _with_tight_tolerance(config: ConcaveHAMConfig | None) -> ConcaveHAMConfig:
    """The learner sees the estimated process without sampling noise, so its tolerance is its only error."""
    config = config or ConcaveHAMConfig(rounds=PANEL_ROUNDS)
    if not config.cfqi or config.update == "paper":
        raise ValueError(
            "a panel has no actions or rewards, so it does not go with --paper or a learner other than CFQI"
        )
    return replace(config, learner=replace(config.cfqi, tolerance=min(config.cfqi.tolerance, 1e-4)))


def _read(source: Any, reading: Mapping[str, Any], setting: PanelEconomy) -> Panel:
    if not isinstance(source, Panel):
        if setting.has_ages and "working_ages" not in reading:
            periods = 1.0
            if setting.given.keys() & {"working_years", "survival"}:  # they count periods, of unknown length
                others = {name: value for name, value in reading.items() if name != "age"}
                with warnings.catch_warnings(action="ignore"):
                    periods = read_panel(source, **others).periods_per_year
            reading = {**reading, "working_ages": setting.life_cycle(periods).working_ages}
        return read_panel(source, **reading)
    if reading:
        message = (
            f"the panel has been read already, so give these to read_panel instead: {', '.join(reading)}"
        )
        warnings.warn(message, stacklevel=3)
    return source


def _annualised(
    result: LearnedEquilibrium, shifts: list[Statistics | None], periods: float, report: dict[str, Any]
) -> PanelEquilibrium:
    def annual(shift: float) -> float:
        rate = result.interest_rate + shift
        return rate if periods == 1 else float((1 + rate) ** periods - 1)

    name = "annual_interest_rate"
    shifts = [each and each | {name: annual(each["interest_rate"]) - annual(0)} for each in shifts]
    found = result.calibrated.values if result.calibrated else {}
    uncertainty = Uncertainty.of(result.prices | result.statistics | found | {name: annual(0)}, shifts)
    return PanelEquilibrium(**vars(result) | vars(uncertainty), annual_interest_rate=annual(0), panel=report)
