"""The Concave Heterogeneous Agent Model: Algorithm 1 of Xu et al. (2023)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from ham_agents.bridge.training import is_d3rlpy_config, train
from ham_agents.cfqi.config import CFQIConfig
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.equilibrium.search import Iteration, Secant
from ham_env import checks
from ham_env.checks import ConvergenceWarning
from ham_env.data.collection import collect
from ham_env.economy.parameters import Economy, economy_of
from ham_env.economy.policies import UniformPolicy
from ham_env.population.wrapper import EquilibriumWrapper

MAX_SAMPLES = 20_000_000


@checks.suggests_names
@dataclass(frozen=True)
class ConcaveHAMConfig:
    """Each round logs fresh data under z, learns the households' policy π from it, and moves z toward

        z = Φ(Ψ(z, π)).

    Args:
        learner: A `CFQIConfig`, a continuous-action d3rlpy config, or a function `train(dataset, seed)`.
        samples: Transitions a round, M.
        rounds: T.
        update: "secant" finds the root of stationary excess supply from all rounds so far. "paper" starts
            from the uniform policy, moves the population `periods` periods a round, and sets z ← Φ(Ψ(z, π)).
        periods: For the paper's update.
        start_capital: Where the search starts. By default, at the environment's `z`.
        learner_steps: Gradient steps a round, for a d3rlpy learner.
        seed: Fixes the whole run.
    """

    learner: Any = field(default_factory=CFQIConfig)
    samples: int = 10_000
    rounds: int = 15
    update: str = "secant"
    periods: int = 1
    start_capital: float | None = None
    learner_steps: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        learner = self.learner
        known = isinstance(learner, CFQIConfig) or is_d3rlpy_config(learner)
        if not (known or callable(learner)) or isinstance(learner, type):
            raise ValueError(
                f"learner must be a CFQIConfig, a d3rlpy config or a function, got {checks.shown(learner)}"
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

    @classmethod
    def paper(
        cls, head: str = "max_affine", regularizer: str = "entropy", **settings: Any
    ) -> ConcaveHAMConfig:
        """Algorithms 1 and 2 as written."""
        learner = CFQIConfig(head, "sampled", planes="paper", regularizer=regularizer, stay_in_support=False)
        return cls(learner, update="paper", **settings)

    def create(self) -> ConcaveHAM:
        return ConcaveHAM(self)


class ConcaveHAM:
    def __init__(self, config: ConcaveHAMConfig) -> None:
        self.config = config

    def fit(self, env: Any, callback: Callable[[Round], None] | None = None) -> LearnedEquilibrium:
        """Learn the equilibrium of `env`'s economy, leaving `env` as it is. `callback` sees each round.

        Warns if the run did not converge, or if `max_assets` binds.
        """
        search, rounds = self._search(economy_of(env)), []
        for each in self._rounds(env, search):
            rounds.append(each)
            if callback:
                callback(each)
        result = LearnedEquilibrium.conclude(rounds, search)
        if not result.converged:
            warnings.warn(f"ConcaveHAM did not converge: {result.trouble}", ConvergenceWarning, stacklevel=2)
        result.warn_if_cap_binds()
        return result

    def _rounds(self, env: Any, search: Iteration) -> Iterator[Round]:
        """Algorithm 1."""
        config, economy = self.config, economy_of(env)
        market = EquilibriumWrapper(
            gym.make(economy.id, **economy.arguments), config.start_capital, config.seed
        )
        periods = config.periods if config.update == "paper" else None
        x = np.log(economy.firm.demand(np.array(market.z[1:])))
        if config.update == "paper":  # π⁰ is uniform
            capital, labor = market.aggregate(UniformPolicy(), periods)
            x = economy.step_toward(x, np.log(np.maximum(capital / labor, 0.02 * np.exp(x))))

        for seed in np.random.SeedSequence(config.seed).generate_state(config.rounds).tolist():
            market.z = economy.firm.prices(np.exp(x))  # Φ
            policy = self._learn(market, seed)  # Q ← CFQI(D), π ← its regularized policy
            capital, labor = market.aggregate(policy, periods)  # Ψ
            search.observe(x, np.log(np.maximum(capital / labor / np.exp(x), 0.02)))
            yield Round(market.economy, capital, market.distribution, policy)
            if search.is_done():
                return
            x = economy.step_toward(x, search.propose())

    def _learn(self, market: EquilibriumWrapper, seed: int) -> Any:
        learner, data = self.config.learner, collect(market, self.config.samples, seed=seed)
        if isinstance(learner, CFQIConfig):
            return learner.train(data, seed)
        if is_d3rlpy_config(learner):
            return train(learner, data, seed, self.config.learner_steps)
        return learner(data, seed)

    def _search(self, economy: Economy) -> Iteration:
        if self.config.update == "paper":
            return Iteration()
        rents = 1 / economy.discount - 1 + np.array(economy.budget.depreciation)
        return Secant(self._slack(), cliff=float(np.log(economy.firm.demand(rents).sum())))

    def _slack(self) -> float:
        """Sampling noise alone moves a converged search by a small multiple of 1 / √M."""
        return max(3 / math.sqrt(self.config.samples), 0.02)
