"""From a command's options to an equilibrium, and from that to a transition path."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.equilibrium.concave_ham import Callback, ConcaveHAMConfig
from ham_agents.equilibrium.result import Round
from ham_agents.workflows.comparison import Comparison
from ham_agents.workflows.settings import Description, Say
from ham_env import checks
from ham_env.data.standard import load_dataset
from ham_env.market.exact import solve_equilibrium
from ham_env.market.paths.solve import model_of, solve_transition
from ham_env.market.paths.transition import Transition


@dataclass(frozen=True)
class Method:
    """How to learn. None stands for the default."""

    reward: str | None = None
    head: str | None = None
    paper: bool = False
    regularizer: str = "entropy"
    samples: int | None = None
    rounds: int | None = None
    start_capital: float | None = None
    seed: int = 0

    def config(self, assets: int) -> ConcaveHAMConfig:
        raw = self.paper or self.head is not None
        reward = checks.choice("reward", self.reward or ("raw" if raw else "spending"), ("spending", "raw"))
        if raw and reward == "spending":
            raise ValueError(
                "--head and --paper run CFQI on the raw reward, so they do not go with --reward spending, "
                "which is the model-based estimate"
            )
        # Planes need exponentially many pieces to follow several assets.
        head = self.head or ("icnn" if assets > 1 and reward == "raw" and not self.paper else "max_affine")
        names = ("samples", "rounds", "start_capital", "seed")
        run = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if self.paper:
            config = ConcaveHAMConfig.paper(head, self.regularizer, **run)
        else:
            config = ConcaveHAMConfig(CFQIConfig(head, regularizer=self.regularizer, reward=reward), **run)
        assert config.cfqi is not None
        config.cfqi.require_extras()
        return config


def learner_settings(config: ConcaveHAMConfig) -> dict[str, Any]:
    """The settings, for the result's JSON."""
    assert config.cfqi is not None
    settings = {name: getattr(config, name) for name in ("samples", "rounds", "start_capital", "seed")}
    head = None if config.learns_spending else config.cfqi.head
    return settings | {"head": head, "paper": config.update == "paper", "reward": config.cfqi.reward}


def round_reporter(say: Say) -> Callback:
    numbers = itertools.count(1)

    def progress(latest: Round) -> None:
        supply, debt = float(latest.supply.sum()), latest.economy.aggregates.debt
        market = (
            f"capital demanded {latest.capital:.4f}, supplied {supply - debt:.4f}"
            if latest.firm
            else f"mean bonds {supply:z.4f}"
        )
        if latest.history:
            market = f"mean capital {latest.capital:.4f}, slopes {latest.z[1]:.5f} and {latest.z[3]:.5f}"
        say(f"Round {next(numbers):>2}: interest rate {latest.interest_rate:.3%}, {market}")

    return progress


def from_model(description: Description, regularizer: str) -> Comparison:
    result = solve_equilibrium(
        description.economy(), regularizer=regularizer, calibrate=description.calibrate
    )
    return Comparison(None, result, calibration_settings(description))


def from_simulator(description: Description, method: Method, say: Say) -> Comparison:
    economy = description.economy()
    config = method.config(economy.budget.assets)
    result = config.create().fit(economy, round_reporter(say), calibrate=description.calibrate)
    return Comparison.with_exact(
        result, learner_settings(config) | calibration_settings(description), true_model_known=True
    )


def from_log(name: str, description: Description, method: Method, say: Say) -> Comparison:
    if method.samples is not None:
        raise ValueError("--samples does not apply to --data, which uses every row of the dataset")
    data, config = load_dataset(name), method.config(1)
    if description.env_id not in (None, data.env_id):
        raise ValueError(f"--env is {description.env_id}, but the data was logged in {data.env_id}")
    say(f"{len(data):,} transitions, logged at z = ({', '.join(f'{price:.5g}' for price in data.z)})")
    result = config.create().fit(
        data, round_reporter(say), economy=description.arguments, calibrate=description.calibrate
    )
    settings = learner_settings(config) | {"samples": len(data), "rounds": len(result.rounds), "data": name}
    return Comparison.with_exact(result, settings | calibration_settings(description))


def transition_from(
    start: Comparison, change: Mapping[str, Any], decay: float | None, say: Say, phase_in: int = 1
) -> Transition:
    check_start(start)
    if start.main.alternatives:
        say("Solving the path, and solving it again under the estimates' uncertainty for its intervals")
    return solve_transition(start.main, change, decay, phase_in=phase_in)


def check_changing(description: Description, names: Collection[str]) -> None:
    """So that a misspelt name is refused before a long solve."""
    economy = model_of(description.economy(), names, "a reform")
    for name in names:
        economy.scalar(name, "change along a path")


def check_start(start: Comparison) -> None:
    if start.learned and not start.learned.converged:
        raise checks.ConvergenceError(f"there is no equilibrium to start from: {start.learned.trouble}")


def calibration_settings(description: Description) -> dict[str, Any]:
    return {"calibrate": description.calibrate} if description.calibrate else {}
