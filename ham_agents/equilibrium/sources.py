"""Where a run's data come from: a simulator, one log, or a user who states the economy."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from ham_agents.cfqi.learner import CFQI
from ham_agents.equilibrium.model import WAGE_STEP, ModelEstimator
from ham_agents.equilibrium.settings import Settings
from ham_env.data.collection import collect
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy
from ham_env.economy.preferences import GivenUtility
from ham_env.household.best_response import Household
from ham_env.market.forward import grid_points


class Source(Protocol):
    """`economy` is the one that the user described. `fresh` says whether rounds bring new data."""

    economy: Economy
    estimator: ModelEstimator | None
    fresh: bool

    def changed(self, values: Mapping[str, float]) -> Source:
        """A source for the economy with these parameters."""

    def estimate(self, at: Economy, seed: int, final: bool) -> Economy:
        """The estimated economy, after any new data have been logged under the market condition of `at`."""

    def learn(self, at: Economy, seed: int) -> tuple[Policy, Economy]:
        """The households' policy under that condition, and the economy whose shocks move the population."""


class Simulator:
    """Logs fresh transitions in each round."""

    fresh = True

    def __init__(self, economy: Economy, settings: Settings) -> None:
        self.economy, self._settings = economy, settings
        self._estimator, self._side = ModelEstimator(economy), 1
        self.estimator: ModelEstimator | None = self._estimator

    def changed(self, values: Mapping[str, float]) -> Simulator:
        return Simulator(self.economy.replace(**values), self._settings)

    def estimate(self, at: Economy, seed: int, final: bool) -> Economy:
        # Types differ only in patience, which leaves no trace in uniform transitions.
        economy = (
            at.replace(discount_types=1, discount_spread=0.0) if at.preferences.discount_types > 1 else at
        )
        # Under a cap that nobody reaches, uniform rows would all be of households that do not exist.
        reach = 300 * economy.task.unit + 30 * economy.budget.wage * economy.income.states.levels.max()
        if reach < economy.budget.max_assets:
            economy = economy.replace(max_assets=reach)
        if economy.shocks.follows_wage:
            self._side = -self._side
            wage = economy.z[0] * math.exp(self._side * WAGE_STEP)
            if economy.under((wage, *economy.z[1:])).poorest > 0 or economy.poorest == 0:
                economy = economy.under((wage, *economy.z[1:]))
        self._estimator.add(collect(economy, self._settings.samples, seed=seed))
        return self._estimator.estimate(final)

    def learn(self, at: Economy, seed: int) -> tuple[Policy, Economy]:
        if self._settings.learns_spending:
            return _best_response(self.estimate(at, seed, final=True).facing(at), self._settings)
        data = collect(at, self._settings.samples, seed=seed)
        policy = self._settings.train(data, seed)
        self._estimator.add(data)  # this learner does not use it, but the diagnostics do
        return policy, at


class Fixed:
    """One log, or an economy that is given. Rounds bring no new data."""

    fresh = False

    def __init__(self, economy: Economy, settings: Settings, estimator: ModelEstimator | None = None) -> None:
        """Without `estimator`, the economy itself is known."""
        self.economy, self.estimator, self._settings = economy, estimator, settings

    @classmethod
    def from_log(cls, data: Transitions, settings: Settings, changes: Mapping[str, Any]) -> Fixed:
        """The log's economy with `changes`, which leave its utility and its shocks as they are."""
        logged = make_economy(data.env_id, data.arguments)
        economy = logged.replace(**changes)
        refuse_learned(
            logged, [name for name, value in changes.items() if value != logged.arguments.get(name)]
        )
        if not settings.learns_spending:
            raise ValueError(
                'an equilibrium from a fixed dataset needs the model-based estimate (reward="spending"): '
                "any other learner's policy is valid only at the prices of its data"
            )
        if economy.shocks.follows_wage:
            raise ValueError(
                "a fixed dataset does not identify the equilibrium, because this economy's shocks depend "
                "on prices (job_loss_elasticity), and a dataset shows them at one z only. Learn from the "
                "simulator instead"
            )
        return cls(economy, settings, ModelEstimator.from_log(economy, data))

    def changed(self, values: Mapping[str, float]) -> Fixed:
        economy = self.economy.replace(**values)
        if self.estimator:
            refuse_learned(economy, values)
        return Fixed(economy, self._settings, self.estimator and self.estimator.applied_to(economy))

    def estimate(self, at: Economy, seed: int, final: bool) -> Economy:
        return self.estimator.estimate() if self.estimator else self.economy

    def learn(self, at: Economy, seed: int) -> tuple[Policy, Economy]:
        return _best_response(self.estimate(at, seed, final=True).facing(at), self._settings)


def refuse_learned(economy: Economy, names: Iterable[str]) -> None:
    """Raise for a parameter that the data determine."""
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


def _best_response(economy: Economy, settings: Settings) -> tuple[Policy, Economy]:
    """The optimal policy in the estimated economy."""
    assert settings.cfqi is not None
    optimum = Household(economy, economy.task.grid(grid_points(economy.states)))
    return CFQI(replace(settings.cfqi, seed=settings.seed), optimum), economy
