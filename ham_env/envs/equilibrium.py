"""The markets: a population and a firm around a household environment.

`EquilibriumWrapper` keeps a population of its own, and moves prices when asked. In `VectorEquilibriumWrapper`
the environment's households are the population, and prices move at every step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy, economy_of
from ham_env.economy.market import Firm, Totals
from ham_env.economy.policies import Policy, acting
from ham_env.envs.translation import translated
from ham_env.envs.vector import HouseholdVectorEnv
from ham_env.market.forward import Distribution
from ham_env.market.population import make_population, started_at
from ham_env.unwrap import bare_economy, parameter_refusal, view_of


class EquilibriumWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Holds a population and the market condition `z`, which the wrapped environment follows.

    `update` is one round of the fixed-point iteration z ← Φ(Ψ(z, policy)), where Ψ is the capital and labour
    that the population supplies, and Φ the firm's prices for them.

    `gym.make(market.spec)` makes a copy at the current `z`. A spec does not store the population, so once `z`
    has changed, the copy's population starts from uniform assets. Gymnasium caches each wrapper's spec, so a
    wrapper outside this one may still show an earlier `z`.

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
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError(
                "env must be a single environment. For a vector one, use VectorEquilibriumWrapper"
            )
        economy = economy_of(env)
        gym.Wrapper.__init__(self, env)
        seed = checks.seed(seed)
        richest = None  # the most assets in the first population
        if capital is not None:
            x, richest = started_at(economy, capital)
            self.z = economy.market.prices_at(x)
            richest = min(richest + 2 * _debt(self.economy), economy.budget.max_assets)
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
        return float(self.population.capital.sum()) - _debt(self.economy)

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
        return self.population.capital - _debt(self.economy), self.labor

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


class VectorEquilibriumWrapper(gym.vector.VectorWrapper):
    """A market whose population is the households of a vector environment.

    After every `reset` and `step`, `z` is the firm's prices for their `capital` and `labor`, and the next
    step pays those prices. The environment's time limit is removed. Mean hours, and the instrument that
    balances the government's budget, follow what households did in the step before.

    A plain `reset` spreads assets up to `max_assets`, which may be far more capital than the economy can
    keep. `reset(options={"assets": 5})` starts everyone elsewhere. If households could not live at the new
    prices, as when their debts pass the natural limit, `reset` or `step` raises `ValueError`.

    Args:
        envs: What `gym.make_vec` returns by default, for an economy with a firm and with neither aggregate
            shocks nor a life cycle. Wrappers that change observations, actions or rewards go outside.

    Attributes:
        capital: Households' mean assets, less the government's debt.
        labor: The mean of labour times hours.

    Example::

        market = VectorEquilibriumWrapper(gym.make_vec("Aiyagari-v0", 10_000))
        observations, _ = market.reset(seed=0)
        observations, rewards, *_ = market.step(np.full((10_000, 1), 0.7))
        market.z, market.capital
    """

    def __init__(self, envs: gym.vector.VectorEnv[Array, Array, Array]) -> None:
        economy = bare_economy(envs, "VectorEquilibriumWrapper")
        households = getattr(envs, "unwrapped", None)
        if not isinstance(households, HouseholdVectorEnv):
            raise ValueError(
                "envs must come from gym.make_vec, in its default vectorization_mode. For a single "
                "environment, use EquilibriumWrapper"
            )
        if not isinstance(economy.market, Firm) or economy.AGGREGATE_SHOCKS or economy.task.states.lifespan:
            raise ValueError(
                "VectorEquilibriumWrapper needs a firm, and neither aggregate shocks nor a life cycle, "
                f"unlike {economy.id}. Use EquilibriumWrapper"
            )
        super().__init__(envs)
        households.max_episode_steps = -1
        self._households = households
        self._firm = economy.market
        self._first_economy = economy

    @property
    def z(self) -> tuple[float, ...]:
        """The prices that the next step pays."""
        return self._households.economy.z

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the households, and set the prices for them. Without a `reset_mask`, it forgets the past."""
        if "reset_mask" not in (options or {}):
            self._households.economy = self._first_economy
        observations, info = self.env.reset(seed=seed, options=options)
        self._set_prices(self._households.economy, observations)
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step every household at the current `z`, and then set `z` for their new assets and labour."""
        economy = self._households.economy
        follows = economy.chooses_hours or economy.government.unknowns()
        before = self._households.columns.copy() if follows else None
        result = self.env.step(actions)
        self._set_prices(economy if before is None else _following(economy, before, actions), result[0])
        return result

    def _set_prices(self, economy: Economy, observations: Array) -> None:
        """Move the economy to the firm's prices for the households' supply, and write any observed prices."""
        columns = self._households.columns
        *assets, labor = columns[: economy.budget.assets + 1].mean(axis=1)
        capital = np.subtract(assets, _debt(economy))
        self.capital = float(capital.sum())
        self.labor = float(labor * economy.effective_hours if economy.chooses_hours else labor)
        if not min(*capital, self.labor) > 0:
            raise ValueError(
                "the firm needs capital above 0 and labour above 0, but the households supply "
                f"{capital.tolist()} and {self.labor:g}"
            )
        economy = economy.under(self._firm.prices(capital, self.labor))
        if economy.borrowing_limit or economy.depends_on_aggregates:  # otherwise any prices are bearable
            economy.check_prices()
        # Utility does not depend on prices, and building it again would take much of a step.
        vars(economy)["period_utility"] = self._first_economy.period_utility
        self._households.economy = economy
        for entry, price in enumerate(economy.z * economy.market.observe_prices, -len(economy.z)):
            columns[entry] = observations[:, entry] = price


def _following(economy: Economy, columns: Array, actions: Array) -> Economy:
    """The economy whose mean hours and instrument follow these actions, at observations in columns."""
    choice = economy.task.actions.choice(columns.T, actions)
    entries = columns[economy.budget.assets :]
    hours = np.average(choice.hours, weights=entries[0])
    taxes = np.mean(economy.budget.taxes(columns, entries, choice.hours, choice.spending))
    return economy.following(
        Totals(columns[: economy.budget.assets].mean(axis=1), hours * economy.states.mean_labor, taxes)
    )


def _debt(economy: Economy) -> float:
    """The government's debt, without computing the aggregates where there is none."""
    return economy.aggregates.debt if economy.government.debt_to_output else 0.0
