"""An equilibrium from an income panel, with intervals from a bootstrap over households."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from ham_agents.benchmark.jobs import in_processes
from ham_agents.equilibrium.concave_ham import Callback, ConcaveHAMConfig
from ham_agents.equilibrium.intervals import Draw, Nearby, Uncertainty, alternatives
from ham_agents.equilibrium.result import LearnedEquilibrium
from ham_agents.equilibrium.sources import Fixed
from ham_agents.panel.economy import PanelEconomy
from ham_agents.panel.life_cycle import PanelLifeCycle
from ham_agents.panel.report import assumptions, describe, life_cycle_assumptions, life_cycle_warnings
from ham_agents.text import printable
from ham_env import checks
from ham_env.economy.economy import Economy
from ham_env.market import clearing
from ham_env.market.calibration import Calibration, Pairs
from ham_env.panel import Dynamics, Panel, estimate_dynamics, read_panel
from ham_env.panel.dynamics.estimate import check_options

PANEL_ROUNDS = 40  # at most; the search ends when the market clears
RESAMPLES = 100
LIFE_CYCLE_RESAMPLES = 40
_BATCHES_PER_JOB = 10  # few, because each batch is sent the whole panel


@dataclass(frozen=True, repr=False, kw_only=True)
class PanelEquilibrium(LearnedEquilibrium):
    """The result of `solve_panel`.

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
    before_bootstrap: Callable[[PanelEquilibrium], object] | None = None,
    **reading: Any,
) -> PanelEquilibrium:
    """The equilibrium of an economy whose income shocks are those seen in a panel.

    By default this is a model-based estimate: the income process is estimated, and that model is solved.

    Args:
        source: A file, a DataFrame, or what `ham_env.read_panel` returned.
        economy: Parameters of preferences, technology and the government, per period of the panel.
        env: The id of the environment that gives the rest, which are taken as annual and converted. It needs
            a firm, and no aggregate shocks. By default they are Aiyagari1994-v0's, with log utility, at
            temperature 0, and `max_assets` is 45 times the highest labour level (1,350 times with discount
            types) and at least 150. With a column `age`, they are LifeCycle-v0's, with the survey's profile.
        dynamics: "markov" for a first-order chain; "hidden" for permanent, persistent and transitory
            components; or "auto" for the one that better predicts held-out households.
        levels: The number of income groups in a first-order chain, which it selects.
        measurement_error: The share of the transitory shock's variance that is measurement error, not risk.
        bootstrap: The number of resamples, or 0 for none. By default 100, or 40 with a life cycle.
        jobs: The number of processes that share the resamples.
        progress: Describe the panel, and show a bar for the resamples, on standard error.
        config: A `ConcaveHAMConfig`, for the rounds, the starting capital, the regularizer and the seed.
        callback: Called with each round's result.
        calibrate: Parameters to calibrate, as in `{"discount": ("capital_to_output", 3)}`.
        first_age: How old a life cycle's newborns are, in years. By default 20.
        before_bootstrap: Called with the result before its intervals are computed, so that it can be saved.
            It is not called if there are no resamples.
        reading: For `ham_env.read_panel`: the columns `id`, `time`, `income` and `age`, and its options.
    """
    has_ages = bool(source.age_profile) if isinstance(source, Panel) else reading.get("age") is not None
    calibrate = calibrate or {}
    setting = PanelEconomy(economy or {}, env, has_ages, first_age, calibrate)
    if bootstrap is None:
        bootstrap = LIFE_CYCLE_RESAMPLES if setting.has_life_cycle else RESAMPLES
    checks.integer("bootstrap", bootstrap, 0, 100_000)
    checks.integer("jobs", jobs, 1, 1024)
    check_options(dynamics, levels, measurement_error)
    config = _with_tight_tolerance(config)

    panel = _read(source, reading, setting)
    periods_per_year = panel.periods_per_year
    life = setting.life_cycle(periods_per_year) if setting.has_life_cycle else None
    fitted = estimate_dynamics(panel, dynamics, levels, measurement_error)
    shocks = fitted.shocks()
    start = setting.around(shocks, periods_per_year, panel.age_profile)
    if calibrate:  # this checks the targets, and moves each parameter inside its range
        start = start.replace(**Calibration(start, calibrate).start)

    notes = fitted.notes
    targets = {str(statistic): target for statistic, target in calibrate.values()}
    assumed = assumptions(periods_per_year, start, {**setting.given, **targets})
    if life:
        notes = notes + life_cycle_warnings(panel, life)
        assumed = life_cycle_assumptions(panel, life) + assumed
    report = {
        **panel.report,
        **fitted.summary,
        "converted": setting.converted(shocks, periods_per_year),
        "notes": panel.report["notes"] + notes,
        "assumptions": assumed,
    }
    if progress:
        print(printable(describe(report)), file=sys.stderr, flush=True)
    for note in notes + start.government.notes() + start.demography.notes():
        warnings.warn(note, stacklevel=2)

    if calibrate:  # finding prices and parameters together is far quicker than the learner's own search
        start = clearing.calibrate(start, calibrate, config.regularizer)
    estimate = config.create().run(Fixed(start, config), callback, calibrate or None)

    draws: list[Draw] = []
    if bootstrap:
        if before_bootstrap:
            before_bootstrap(_with_intervals(estimate, [], report, panel, life))
        nearby = Nearby(estimate.economy, config.regularizer, estimate.calibrated)
        finished = Bootstrap(fitted, estimate.economy, nearby, config.seed, life).run(bootstrap, jobs)
        title = f"Resampling households {bootstrap:,} times"
        by_number = dict(
            track(finished, title, bootstrap, console=Console(stderr=True), disable=not progress)
        )
        draws = [by_number[number] for number in range(bootstrap)]
    return _with_intervals(estimate, draws, report, panel, life)


def _with_tight_tolerance(config: ConcaveHAMConfig | None) -> ConcaveHAMConfig:
    """The learner sees the estimated process without sampling noise, so its tolerance is its only error."""
    config = config or ConcaveHAMConfig(rounds=PANEL_ROUNDS)
    if not config.cfqi or config.update == "paper":
        raise ValueError(
            "a panel has no actions or rewards, so it does not go with --paper or a learner other than CFQI"
        )
    return replace(config, learner=replace(config.model_based, tolerance=min(config.cfqi.tolerance, 1e-4)))


def _read(source: Any, reading: dict[str, Any], setting: PanelEconomy) -> Panel:
    """Read the panel, keeping the rows of the economy's working ages."""
    if isinstance(source, Panel):
        if reading:
            options = ", ".join(reading)
            message = f"the panel has been read already, so give these to read_panel instead: {options}"
            warnings.warn(message, stacklevel=3)
        return source
    if setting.has_ages and "working_ages" not in reading:
        periods_per_year = 1.0
        # These two count periods, so a first reading must find how long a period is.
        if setting.given.keys() & {"working_years", "survival"}:
            with warnings.catch_warnings(action="ignore"):
                periods_per_year = read_panel(source, **dict[str, Any](reading, age=None)).periods_per_year
        reading["working_ages"] = setting.life_cycle(periods_per_year).working_ages
    return read_panel(source, **reading)


def _with_intervals(
    estimate: LearnedEquilibrium,
    draws: list[Draw],
    report: dict[str, Any],
    panel: Panel,
    life: PanelLifeCycle | None,
) -> PanelEquilibrium:
    """The estimate with its annual rate, its report, and the intervals that the bootstrap's `draws` give."""

    def annualized(rate: float) -> float:
        return rate if panel.periods_per_year == 1 else float((1 + rate) ** panel.periods_per_year - 1)

    rate = estimate.interest_rate
    annual_rate = annualized(rate)
    shifts = [
        shift and shift | {"annual_interest_rate": annualized(rate + shift["interest_rate"]) - annual_rate}
        for _, shift in draws
    ]
    figures = estimate.prices | estimate.statistics | {"annual_interest_rate": annual_rate}
    if estimate.calibrated:
        figures |= estimate.calibrated.values

    solved = [economy for economy, shift in draws if shift]
    report = report | {"bootstrap": len(solved)}
    if life and panel.age_profile:
        profiles = [economy.arguments["age_profile"] for economy in solved]
        report["age"] = report["age"] | life.summary(panel.age_profile, profiles)
    estimate = replace(estimate, alternatives=alternatives(draws, estimate.calibrated))
    fields = vars(estimate) | vars(Uncertainty.of(figures, shifts))
    return PanelEquilibrium(**fields, annual_interest_rate=annual_rate, panel=report)


@dataclass(frozen=True)
class Bootstrap:
    """Draws households with replacement, fits their dynamics and any age profile again, and solves."""

    dynamics: Dynamics
    economy: Economy
    nearby: Nearby
    seed: int
    life: PanelLifeCycle | None

    def run(self, draws: int, jobs: int) -> Iterator[tuple[int, Draw]]:
        """Each draw with its number, in the order in which they finish."""
        if jobs == 1:
            yield from enumerate(map(self._draw, range(draws)))
            return
        count = min(draws, _BATCHES_PER_JOB * jobs)
        batches = [partial(self._batch, range(first, draws, count)) for first in range(count)]
        for _, outcome in in_processes(batches, jobs):
            if isinstance(outcome, BaseException):
                raise OSError(f"a process that resampled the panel failed: {outcome!r}") from outcome
            yield from outcome

    def _batch(self, numbers: Sequence[int]) -> list[tuple[int, Draw]]:
        return [(number, self._draw(number)) for number in numbers]

    def _draw(self, number: int) -> Draw:
        """One resample's economy, and its equilibrium's shift from the estimate (None if it has none)."""
        panel = self.dynamics.pairs.panel
        # A generator for each draw, so that the number of processes changes nothing.
        drawn = np.random.default_rng([self.seed, number]).integers(panel.households, size=panel.households)
        counts = np.bincount(drawn, minlength=panel.households)
        try:
            refitted = dict(vars(self.dynamics.shocks(counts)))
            if self.life and panel.age_profile:
                refitted["age_profile"] = self.life.profile(panel.age_profile, counts)
            economy = self.economy.replace(**refitted)
        except ValueError:
            return self.economy, None
        return economy, self.nearby.shifts(economy)
