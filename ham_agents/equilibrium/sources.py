"""A run's settings, and where its data come from: a simulator, one log, or a user who states the economy.

Every source has the `economy` that the user described, and an `estimator` unless that economy is known.
`fresh` says whether rounds bring new data, and `true_model` whether the economy is the one that made them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ham_agents.bridge.training import is_d3rlpy_config, train
from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.equilibrium.model import WAGE_STEP, ModelEstimator
from ham_agents.learner import Learner, LearnerConfig
from ham_env import checks
from ham_env.data.collection import collect
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy
from ham_env.economy.preferences import GivenUtility
from ham_env.household.best_response import Household
from ham_env.market.forward import grid_points

MAX_SAMPLES = 20_000_000
MODEL_BASED = CFQIConfig(reward="spending")  # under this name, released programs get a `CFQI` as their policy


class D3rlpyConfig(Protocol):
    gamma: float


@dataclass(frozen=True)
class Settings:
    """The fields of `ConcaveHAMConfig`, which describes them."""

    learner: LearnerConfig | D3rlpyConfig | Callable[[Transitions, int], Policy] = MODEL_BASED
    samples: int = 10_000
    rounds: int = 15
    update: str = "secant"
    periods: int = 1
    start_capital: float | None = None
    learner_steps: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        learner = self.learner
        if not (self.cfqi or is_d3rlpy_config(learner) or callable(learner)) or isinstance(learner, type):
            raise ValueError(
                f"learner must be a CFQIConfig, a ModelBasedConfig, a d3rlpy config or a function, "
                f"got {checks.shown(learner)}"
            )
        checks.choice("update", self.update, ("secant", "paper"))
        if self.start_capital is not None:
            checks.number("start_capital", self.start_capital, 0, ends="(]")
        vars(self).update(
            samples=checks.integer("samples", self.samples, 100, MAX_SAMPLES),
            rounds=checks.integer("rounds", self.rounds, 1, 1000),
            periods=checks.integer("periods", self.periods, 1, 100_000),
            learner_steps=checks.integer("learner_steps", self.learner_steps, 1, 10**9),
            seed=checks.seed(self.seed),
        )

    @property
    def cfqi(self) -> LearnerConfig | None:
        """The learner, if it is one of this library's."""
        return self.learner if isinstance(self.learner, LearnerConfig) else None

    @property
    def learns_spending(self) -> bool:
        """Whether the learner is the model-based estimate."""
        return self.cfqi is not None and self.cfqi.reward == "spending"

    @property
    def regularizer(self) -> str:
        return self.cfqi.regularizer if self.cfqi else "entropy"

    def seeds(self) -> list[int]:
        """One for each round."""
        return list(np.random.SeedSequence(self.seed).generate_state(self.rounds).tolist())

    def train(self, data: Transitions, seed: int) -> Policy:
        """The learner's policy, from one dataset."""
        learner: Any = self.cfqi.train if self.cfqi else self.learner
        policy: Policy = (
            learner(data, seed) if callable(learner) else train(learner, data, seed, self.learner_steps)
        )
        # CFQI that was told no budget has no regularized form, so households act greedily.
        return (
            policy.predict
            if isinstance(policy, Learner) and not hasattr(policy.q_function, "task")
            else policy
        )

    @property
    def model_based(self) -> Any:
        """The learner, if it is the model-based estimate, or else that estimate with its regularizer."""
        return self.learner if self.learns_spending else replace(MODEL_BASED, regularizer=self.regularizer)

    def learner_with(self, optimum: Household, seed: int) -> Learner:
        """The model-based learner whose Q-function is that of an estimated economy's optimal policy."""
        config = replace(self.model_based, seed=seed)
        return type(config.create())(config, optimum)  # type: ignore[no-any-return]

    def best_response(self, model: Economy) -> tuple[Policy, Economy]:
        """The optimal policy in an estimated economy, and that economy."""
        optimum = Household(model, model.task.grid(grid_points(model.states)))
        return self.learner_with(optimum, self.seed), model


class Simulator:
    """Logs fresh transitions in each round."""

    fresh = True
    true_model = True

    def __init__(self, economy: Economy, settings: Settings) -> None:
        self.economy = economy
        self.settings = settings
        self.estimator = ModelEstimator(economy)
        self._side = 1  # of the round's wage, on which data are logged where shocks follow the wage

    def changed(self, values: Mapping[str, float]) -> Simulator:
        """A source for the economy with these parameters."""
        return Simulator(self.economy.replace(**values), self.settings)

    def estimate(self, at: Economy, seed: int, final: bool = True) -> Economy:
        """Log more data at the prices of `at`, and return the estimated economy at those prices."""
        logged = at
        if at.preferences.discount_types > 1:  # patience leaves no trace in uniform transitions
            logged = at.replace(discount_types=1, discount_spread=0.0)
        # Under a cap that nobody reaches, uniform rows would all be of households that do not exist.
        reach = 300 * at.task.unit + 30 * at.budget.wage * at.income.states.levels.max()
        if reach < at.budget.max_assets:
            logged = logged.replace(max_assets=reach)
        if at.shocks.follows_wage:
            self._side = -self._side
            shifted = logged.under((at.z[0] * math.exp(self._side * WAGE_STEP), *at.z[1:]))
            if shifted.poorest > 0 or logged.poorest == 0:
                logged = shifted
        self.estimator.add(collect(logged, self.settings.samples, seed=seed))
        return self.estimator.estimate(final).facing(at)

    def learn(self, at: Economy, seed: int) -> tuple[Policy, Economy]:
        """The policy that is learned at the prices of `at`, and the economy that moves the population."""
        if self.settings.learns_spending:
            return self.settings.best_response(self.estimate(at, seed))
        data = collect(at, self.settings.samples, seed=seed)
        policy = self.settings.train(data, seed)
        self.estimator.add(data)  # this learner does not use it, but the diagnostics do
        return policy, at

    def notes(self, z: tuple[float, ...]) -> list[str]:
        """Warnings about an equilibrium at these prices."""
        return []


@dataclass(frozen=True)
class Fixed:
    """One log or, without an `estimator`, an economy that is known. Its methods are those of `Simulator`."""

    economy: Economy
    settings: Settings
    estimator: ModelEstimator | None = None
    true_model: bool = False

    fresh = False

    @classmethod
    def from_log(cls, data: Transitions, settings: Settings, changes: Mapping[str, Any]) -> Fixed:
        """The log's economy with `changes`, which leave its utility and its shocks as they are."""
        logged = make_economy(data.env_id, data.arguments)
        economy = logged.replace(**changes)
        _refuse_learned(
            logged, [name for name, value in changes.items() if value != logged.arguments.get(name)]
        )
        if not (settings.learns_spending or data.task.observe_prices):
            raise ValueError(
                'an equilibrium from a fixed dataset needs the model-based estimate (reward="spending"): '
                "any other learner's policy is valid only at the prices of its data. Or log at several "
                "prices with observe_prices, as in aiyagari-prices/uniform-10k-v0"
            )
        if economy.shocks.follows_wage:
            raise ValueError(
                "a fixed dataset does not identify the equilibrium, because this economy's shocks depend "
                "on prices (job_loss_elasticity), and a dataset shows them at one z only. Learn from the "
                "simulator instead"
            )
        estimator = ModelEstimator.from_log(economy, data)
        true_model = data.behavior != "unknown"  # `collect` names it, and records the economy that it ran
        if settings.learns_spending:
            return cls(economy, settings, estimator, true_model)
        return PriceLog(economy, settings, estimator, true_model, data=data)

    def changed(self, values: Mapping[str, float]) -> Fixed:
        economy = self.economy.replace(**values)
        if self.estimator:
            _refuse_learned(economy, values)
        return replace(self, economy=economy, estimator=self.estimator and self.estimator.applied_to(economy))

    def estimate(self, at: Economy, seed: int, final: bool = True) -> Economy:
        return (self.estimator.estimate() if self.estimator else self.economy).facing(at)

    def learn(self, at: Economy, seed: int) -> tuple[Policy, Economy]:
        return self.settings.best_response(self.estimate(at, seed))

    def notes(self, z: tuple[float, ...]) -> list[str]:
        return []


@dataclass(frozen=True, kw_only=True)
class PriceLog(Fixed):
    """A log with `observe_prices`, from which a learner finds one policy for all prices, with no model."""

    data: Transitions

    @cached_property
    def policy(self) -> Policy:
        """It is learned at the economy's discount and temperature, which the rows do not depend on."""
        logged = make_economy(self.data.env_id, self.data.arguments)
        if self.economy.facing(logged).budget != logged.budget:
            raise ValueError(
                "the learner's policy holds only under the budget constraint of its data. To change that, as "
                'by a tax, use the model-based estimate (reward="spending")'
            )
        data = replace(self.data, arguments=self.economy.facing(logged).arguments)
        return self.settings.train(data, self.settings.seed)

    def learn(self, at: Economy, seed: int) -> tuple[Policy, Economy]:
        return self.policy, self.estimate(at, seed)

    def notes(self, z: tuple[float, ...]) -> list[str]:
        logged = self.data.observations[:, -len(z) :]
        low, high = logged.min(axis=0), logged.max(axis=0)
        if np.allclose(np.clip(z, low, high), z):
            return []
        return [
            f"the equilibrium lies outside the logged prices, where the policy is extrapolated: z is "
            f"{checks.shown(np.array(z))}, and the log spans {checks.shown(low)} to {checks.shown(high)}. "
            "Log at prices on both sides of it"
        ]


Source = Simulator | Fixed


def _refuse_learned(economy: Economy, names: Iterable[str]) -> None:
    """Raise if one of these parameters is determined by the data, and so cannot be set."""
    known = GivenUtility.parameters().keys() | {"shares"}
    learned = {
        *economy.preferences.parameters(),
        *economy.shocks.parameters(),
        *economy.market.SETS_SHOCKS,
        "assets",
        "survival",
    } - known
    for name in sorted(learned.intersection(names)):
        raise ValueError(
            f"{name} is determined by the dataset, and cannot be set or changed. These can: "
            f"{', '.join(each for each in economy.parameters if each not in learned)}"
        )
