"""The market: a population and a firm around a household environment."""

from __future__ import annotations

from collections.abc import Sequence

import gymnasium as gym
import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy, economy_of
from ham_env.economy.policies import Policy, acting
from ham_env.population.histogram import Distribution
from ham_env.population.population import make_population, started_at


class EquilibriumWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Holds the population and the market condition `z`, which the wrapped environment follows.

    The population starts as the reset distribution or, given `capital`, uniform around that mean,
    with `z` at the firm's prices for it. `seed` matters only with several assets, where it is simulated.
    """

    def __init__(self, env: gym.Env[Array, Array], capital: float | None = None, seed: int = 0) -> None:
        economy = economy_of(env)
        gym.utils.RecordConstructorArgs.__init__(self, capital=capital, seed=seed)
        gym.Wrapper.__init__(self, env)
        top = None
        if capital is not None:
            x, top = started_at(economy, capital)
            self.z = economy.market.prices_at(x)
        self._population = make_population(economy, top, checks.seed(seed))

    @property
    def economy(self) -> Economy:
        return economy_of(self.env)

    @property
    def z(self) -> tuple[float, ...]:
        return self.economy.z

    @z.setter
    def z(self, z: Sequence[float]) -> None:
        self.unwrapped.economy = self.economy.replace(z=z)  # type: ignore[attr-defined]

    @property
    def capital(self) -> float:
        return float(self._population.capital.sum())

    @property
    def labor(self) -> float:
        return self._population.labor

    @property
    def distribution(self) -> Distribution:
        return self._population.distribution

    def aggregate(self, policy: Policy, periods: int | None = 1) -> tuple[Array, float]:
        """Ψ: move the population under `z`, and return its capital of each kind and its labour.

        `periods=None` moves it to its stationary distribution. A policy that has a regularized form,
        as CFQI and the exact solution do, acts through that.
        """
        periods = None if periods is None else checks.integer("periods", periods, 1, 100_000)
        economy = self.economy
        economy.task.check_policy(policy)
        economy.check_prices()
        self._population.move(economy, acting(policy), periods)
        return self._population.capital, self._population.labor

    def update(self, policy: Policy, periods: int | None = 1) -> tuple[float, ...]:
        """z ← Φ(Ψ(z, policy)). Returns the new `z`."""
        capital, labor = self.aggregate(policy, periods)
        if not np.all(capital > 0):
            raise ValueError(
                f"the firm needs capital above 0, but under this policy it is {capital.tolist()}"
            )
        self.z = self.economy.market.prices(capital, labor)
        return self.z
