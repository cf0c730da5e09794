"""From a command's options to an equilibrium: the exact one, or an estimate from data."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.cli.options import DataOptions, LearningOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.output import Report, present, say
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.equilibrium.concave_ham import ConcaveHAMConfig
from ham_agents.equilibrium.result import LearnedEquilibrium, Round, loss_in_own_market
from ham_agents.learner import LearnerConfig
from ham_agents.panel.solve import PANEL_ROUNDS, solve_panel
from ham_env.checks import ConvergenceError
from ham_env.data.standard import load_dataset
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.exact import solve_equilibrium
from ham_env.market.paths.reform import old_value
from ham_env.market.paths.solve import model_of
from ham_env.market.statistics import EulerTest


@dataclass(frozen=True)
class Comparison:
    """A command's equilibrium and, if that is an estimate, the exact one to compare it with.

    Attributes:
        main: The command's answer.
        settings: How it was found, as `result.json` records it.
        provisional: It is a point estimate that is saved on the way, and so is not worth an exact solution.
    """

    main: LearnedEquilibrium | Equilibrium
    settings: dict[str, Any]
    provisional: bool = False

    @property
    def learned(self) -> LearnedEquilibrium | None:
        return self.main if isinstance(self.main, LearnedEquilibrium) else None

    @property
    def method(self) -> str:
        """What tables and legends call `main`."""
        return str(self.settings.get("algo", self.main.method))

    @cached_property
    def equilibria(self) -> dict[str, LearnedEquilibrium | Equilibrium]:
        """By method: `main`, and then the "Exact" one of the same economy, which is solved on first use."""
        main = self.main
        found = {self.method: main}
        try:
            if self.learned and not self.provisional:
                found["Exact"] = solve_equilibrium(
                    main.economy, regularizer=main.regularizer, grid_points=self.settings.get("grid_points")
                )
        except (ConvergenceError, ValueError) as error:
            warnings.warn(f"there is no exact equilibrium to compare with: {error}", stacklevel=2)
        return found

    @cached_property
    def exact_exploitability(self) -> float | None:
        """That of the exact policy, if the estimate has one. It is above 0 where choices are noisy."""
        exact = self.equilibria.get("Exact")
        if not (exact and self.learned) or self.learned.exploitability is None:
            return None
        return loss_in_own_market(exact.policy, exact.economy)

    @cached_property
    def main_statistics(self) -> dict[str, Any]:
        """The `summary` of `main`. With a simulator, its Euler errors are measured under the true model."""
        main = self.main
        found = summary(main)
        if self.learned and self.settings.keys().isdisjoint({"data", "panel"}):
            found |= EulerTest.of(main.model.task, main.distribution, main.policy).summary(main.economy)
        return found


def summary(result: LearnedEquilibrium | Equilibrium) -> dict[str, Any]:
    """An equilibrium's prices and statistics, as its keys in JSON."""
    found: dict[str, Any] = result.prices | {"converged": result.converged, "z": result.z} | result.statistics
    if result.history:
        found["law_of_motion"] = np.reshape(result.z, (2, 2)).tolist()
    if result.by_age:
        found["by_age"] = {name: values.tolist() for name, values in result.by_age.items()}
    return found


def solve_exactly(options: SolvedEconomyOptions, changing: Collection[str] = ()) -> Comparison:
    """The true model's equilibrium. The parameters that a reform is `changing` are checked first."""
    economy = options.economy()
    for name in changing:
        old_value(model_of(economy, changing, "a reform"), name)
    settings = _solver_settings(options)
    return Comparison(solve_equilibrium(economy, regularizer=options.regularizer, **settings), settings)


def estimate(
    options: SolvedEconomyOptions,
    learning: LearningOptions,
    survey: PanelOptions,
    before_bootstrap: Callable[[Comparison], None],
) -> Comparison:
    """The equilibrium from a survey, from a dataset or, with neither, from the simulator.

    A survey's point estimate is passed to `before_bootstrap`, before the slow work on its intervals.
    """
    reading = survey.keywords()
    if survey.panel and learning.data:
        raise ValueError("give --data or --panel, not both")
    if (survey.panel or learning.data) and learning.samples is not None:
        raise ValueError("--samples does not apply to --data or --panel, which use every row")
    if survey.panel:
        learning = replace(learning, rounds=learning.rounds or PANEL_ROUNDS)
    simulated = None if survey.panel or learning.data else options.economy()
    config, settings = _learner(learning, options.regularizer, simulated and simulated.budget.assets > 1)
    settings |= _solver_settings(options)
    run: dict[str, Any] = {
        "callback": partial(_say_round, itertools.count(1)),
        "calibrate": options.calibration(),
    }
    if simulated:
        return Comparison(config.create().fit(simulated, **run), settings)

    env_id, run["economy"] = options.read()
    if survey.panel:
        settings |= {"samples": None, "panel": survey.panel.name, **reading}
        run["before_bootstrap"] = lambda point: before_bootstrap(Comparison(point, settings))
        return Comparison(
            solve_panel(survey.panel, env=env_id, progress=True, config=config, **run, **reading), settings
        )

    data = load_dataset(str(learning.data))
    if env_id not in (None, data.env_id):
        raise ValueError(f"--env is {env_id}, but the data was logged in {data.env_id}")
    say(f"Learning from {len(data):,} logged transitions of {data.env_id}")
    learned = config.create().fit(data, **run)
    settings |= {"samples": len(data), "rounds": len(learned.rounds), "data": learning.data}
    return Comparison(learned, settings)


def answer(
    question: Callable[[Comparison], Report],
    economy: SolvedEconomyOptions,
    log: DataOptions,
    survey: PanelOptions,
    output: OutputOptions,
    changing: Collection[str],
) -> None:
    """Find the equilibrium before a reform, and present the report that `question` makes from it.

    From data, `question` is first asked of the point estimate, and that report is saved, so that it is not
    lost if the slow work on the intervals is interrupted.
    """

    def report(start: Comparison) -> Report:
        if start.learned and start.learned.trouble:
            raise ConvergenceError(f"there is no equilibrium to start from: {start.learned.trouble}")
        return question(start)

    save_first = partial(save_point_estimate, report, output.out)
    if survey.keywords() or log.data:
        start = estimate(economy, LearningOptions(log.data, seed=log.seed), survey, save_first)
    else:
        start = solve_exactly(economy, changing)
    if log.data:
        save_first(replace(start, main=replace(start.main, alternatives=())))
    present(report(start), output.out, output.as_json)


def save_point_estimate(report: Callable[[Comparison], Report], out: Path | None, point: Comparison) -> None:
    """With `--out`, save the report of an estimate that has no intervals yet."""
    if out:
        report(replace(point, provisional=True)).save(out)
        say(f"Saved the point estimate to {out}. Its intervals will be added when they are done")


def _solver_settings(options: SolvedEconomyOptions) -> dict[str, Any]:
    """Those arguments of `solve_equilibrium` that were given, and that `result.json` records."""
    settings = {"calibrate": options.calibration(), "grid_points": options.grid_points}
    return {name: value for name, value in settings.items() if value}


def _learner(
    learning: LearningOptions, regularizer: str, several_assets: bool | None
) -> tuple[ConcaveHAMConfig, dict[str, Any]]:
    """The config that the options ask for, and its settings as `result.json` records them.

    `several_assets` says whether the simulated economy has them, which changes the default head.
    """
    names = ("samples", "rounds", "start_capital", "seed")
    given = {name: value for name in names if (value := getattr(learning, name)) is not None}
    asks_for_cfqi = learning.paper or learning.head
    reward = learning.reward or ("raw" if asks_for_cfqi else "spending")
    if asks_for_cfqi and reward == "spending":
        raise ValueError(
            "--head and --paper run CFQI on the raw reward, so they do not go with --reward spending, "
            "which is the model-based estimate"
        )
    # Planes need exponentially many pieces to follow several assets.
    use_icnn = several_assets and reward == "raw" and not learning.paper
    head = learning.head or ("icnn" if use_icnn else "max_affine")
    learner: Any = CFQIConfig(head, regularizer=regularizer, reward=reward)
    method: dict[str, Any] = {
        "head": head if reward == "raw" else None,
        "paper": learning.paper,
        "reward": reward,
    }
    if learning.algo:
        from ham_agents.benchmark.algorithms import BUILT_IN, resolve  # which is slow to import

        if asks_for_cfqi or learning.reward or regularizer != "entropy":
            raise ValueError("--algo does not go with --head, --paper, --reward or --regularizer")
        # Each round logs uniform transitions, so a baseline gets its settings for that tier.
        trainer = resolve(learning.algo, learning.steps, tier="uniform").trainer()
        built_in = BUILT_IN.get(learning.algo)
        learner = built_in if isinstance(built_in, LearnerConfig) else trainer
        if getattr(learner, "reward", None) != "spending":
            method = {"algo": learning.algo, "steps": learning.steps}
    config = ConcaveHAMConfig(learner, **given)
    if learning.paper:
        config = ConcaveHAMConfig.paper(head, regularizer, **given)
    if config.cfqi:
        config.cfqi.require_extras()
    return config, {name: getattr(config, name) for name in names} | method


def _say_round(numbers: itertools.count[int], latest: Round) -> None:
    """One line of progress for a round of ConcaveHAM."""
    number = next(numbers)
    say(f"Round {number:>2}: interest rate {latest.interest_rate:.3%}, residual {latest.residual:+z.2%}")
