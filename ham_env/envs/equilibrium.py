"""The market: a population and a firm around a household environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy, economy_of
from ham_env.economy.policies import Policy, acting
from ham_env.envs.translation import translated
from ham_env.market.forward import Distribution
from ham_env.market.population import make_population, started_at
from ham_env.unwrap import parameter_refusal, view_of


class EquilibriumWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Holds a population and the market condition `z`, which the wrapped environment follows.

    `update` is one round of the fixed-point iteration z ← Φ(Ψ(z, policy)), where Ψ is the capital and labour
    that the population supplies, and Φ the firm's prices for them.

    Args:
        env: A single environment.
        capital: The population starts with uniform assets that supply this capital, and `z` at the firm's
            prices for it. By default, assets are uniform up to `max_assets`, and `z` stays as it is.
        seed: It matters only where the population is simulated: with several assets or aggregate shocks.

    Attributes:
        population: The households, with their `totals` and their `distribution`.

    Example::

        market = EquilibriumWrapper(gym.make("Aiyagari-v0"), capital=3)
        market.update(solve_household(market))
    """

    def __init__(self, env: gym.Env[Array, Array], capital: float | None = None, seed: int = 0) -> None:
        economy = economy_of(env)
        gym.Wrapper.__init__(self, env)
        seed = checks.seed(seed)
        richest = None  # the most assets in the first population
        if capital is not None:
            x, richest = started_at(economy, capital)
            self.z = economy.market.prices_at(x)
            richest = min(richest + 2 * self._debt, economy.budget.max_assets)
            capital = float(capital)
        gym.utils.RecordConstructorArgs.__init__(self, capital=capital, seed=seed)
        self.population = make_population(economy, richest, seed)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "z" and "env" in vars(self) and (refusal := parameter_refusal(self.economy, name, value)):
            raise AttributeError(refusal)
        super().__setattr__(name, value)

    @property
    def economy(self) -> Economy:
        """The wrapped environment's economy, at the current prices."""
        return economy_of(self.env)

    @property
    def z(self) -> tuple[float, ...]:
        """The current prices, which the wrapped environment follows. It may be assigned."""
        return self.economy.z

    @z.setter
    def z(self, z: Sequence[float]) -> None:
        self.unwrapped.economy = self.economy.replace(z=z)  # type: ignore[attr-defined]
        # Private fields, since Gymnasium has no public way to renew a wrapper's spec. A copy made from the
        # old one would go back to the old prices, or to those of `capital`.
        if hasattr(self, "_saved_kwargs"):
            self._saved_kwargs = self._saved_kwargs | {"capital": None}
        layer: Any = self
        while isinstance(layer, gym.Wrapper):
            layer._cached_spec = None
            layer = layer.env

    @property
    def capital(self) -> float:
        """Households' mean assets, less the government's debt."""
        return float(self.population.capital.sum()) - self._debt

    @property
    def _debt(self) -> float:
        return self.economy.aggregates.debt if self.economy.government.debt_to_output else 0.0

    @property
    def labor(self) -> float:
        """The mean of labour times hours."""
        return self.population.totals.labor

    @property
    def distribution(self) -> Distribution:
        """The population's histogram over income states and total assets."""
        return self.population.distribution

    def aggregate(self, policy: Policy, periods: int | None = 1) -> tuple[Array, float]:
        """Ψ: move the population under `z`, and return its capital of each kind and its labour.

        `periods=None` moves it to its stationary distribution. A policy that has a regularized form,
        as CFQI and the exact solution do, acts through that. It acts from outside the wrappers that this
        one wraps. With aggregate shocks it lives through a history of them, and these are its means.
        """
        periods = None if periods is None else checks.integer("periods", periods, 1, 100_000)
        view = view_of(self.env)
        economy = view.economy
        economy.task.check_policy(policy)
        economy.check_prices()
        with translated(acting(policy), view) as bare:
            self.population.move(economy, bare, periods)
        return self.population.capital - self._debt, self.labor

    def update(self, policy: Policy, periods: int | None = 1, damping: float = 0.0) -> tuple[float, ...]:
        """z ← damping * z + (1 - damping) * Φ(Ψ(z, policy)). Returns the new `z`.

        Mean hours, bequests and the instrument that balances the government's budget are updated too,
        without damping.

        Args:
            policy, periods: As for `aggregate`.
            damping: The weight that stays on the old prices, from 0 to 1. With `k / (k + 1)` in round k,
                `z` is the mean of all the rounds' prices, as in fictitious play.
        """
        damping = checks.number("damping", damping, 0, 1)
        self.aggregate(policy, periods)
        totals = self.population.totals
        z = damping * np.array(self.z) + (1 - damping) * np.array(self.economy.answer(totals))
        self.unwrapped.economy = self.economy.following(totals)  # type: ignore[attr-defined]
        self.z = tuple(z.tolist())
        return self.z
