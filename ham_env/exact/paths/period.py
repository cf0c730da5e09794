"""One date of a path: households' choices, given the future, and what they supply."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.economy.task import Task
from ham_env.jit import kernel
from ham_env.population.best_response import EulerQ
from ham_env.population.endogenous_grid import spend
from ham_env.population.histogram import Distribution
from ham_env.population.motion import Motion
from ham_env.population.outlay import WithLeisure, outlay_utility
from ham_env.population.supply import Equilibrium


class Setting:
    """A date's parameters, and the grid on which its savings lie. Rewards keep the units of `base`."""

    def __init__(self, economy: Economy, base: Equilibrium, unit: float) -> None:
        self.economy, self.regularizer, preferences = economy, base.regularizer, economy.preferences
        self.utility, self.toil = (
            preferences.utility(unit, base.economy.most_spending),
            preferences.toil(unit),
        )
        self.temperature = preferences.temperature * preferences.reward_scale(unit)
        self.grid, budget = base.policy.grid, economy.budget_set.budget(economy.z)
        if (budget.min_assets, budget.max_assets) != (self.grid[0], self.grid[-1]):
            self.grid = np.interp(self.grid, self.grid[[0, -1]], [budget.min_assets, budget.max_assets])


class Period:
    """Households who face the market's point x, and bring `assets`: by default, in the best portfolios.

    `labor` is the mean that the government counts on. Arrays have a row a state and a column a node.
    """

    def __init__(
        self, setting: Setting, x: Array, labor: float, assets: Array, holdings: Array | None = None
    ) -> None:
        economy = setting.economy
        self.setting, self.assets, self.z = setting, assets, economy.market.prices_at(x)
        self.budget = economy.budget_at(self.z, economy.market.demand_at(x) * labor, labor)
        self.chain = economy.shocks.process(self.z[0]).chain
        self.holdings = best_portfolio(self.budget, assets) if holdings is None else holdings
        self.utility = outlay_utility(setting.utility, setting.toil, self.budget, self.chain.levels[:, None])

    @property
    def cash(self) -> Array:
        return np.asarray(self.budget.cash(self.holdings.T, self.chain.levels[:, None]))

    def plan(self, future: Array) -> tuple[Plan, Array]:
        """One backup: from next period's marginal value of savings to choices, and this period's."""
        utility, cash = self.utility, self.cash
        content = utility.spending_at((self.setting.economy.discount * self.chain.transition) @ future)
        if utility.shift:
            content += utility.shift
        outlay = np.empty(cash.shape)
        spend(cash, self.setting.grid, content, utility.shift, outlay)
        marginal = utility.marginal(outlay)
        marginal *= self.budget.marginal_return(self.holdings)
        if self.setting.temperature:
            return self._noisy(content), marginal
        if utility.shift:
            np.maximum(outlay, 0.0, out=outlay)
        cash -= outlay
        return Plan(self, cash[..., None], outlay[..., None], None), marginal

    def _noisy(self, content: Array) -> Plan:
        setting, chain = self.setting, self.chain
        task = Task(self.budget, chain.states, setting.economy.discount, setting.temperature)
        q = EulerQ(task, setting.utility, chain.transition, setting.grid, content, setting.toil)
        observations = Distribution(self.assets, chain.levels, content).states
        policy = RegularizedPolicy(q, setting.temperature, setting.regularizer)
        savings, probabilities = (
            each.reshape(*content.shape, -1) for each in policy.savings_distribution(observations)
        )
        return Plan(self, savings, self.cash[..., None] - savings, probabilities)


@dataclass
class Plan:
    """What households do at each node. The last axis runs over choices, of which a greedy policy has one."""

    period: Period
    savings: Array
    outlay: Array
    chances: Array | None

    def motion(self) -> Motion:
        savings = self.savings.reshape(-1, self.savings.shape[-1])
        chances = None if self.chances is None else self.chances.reshape(savings.shape)
        return Motion(self.period.setting.grid, self.period.chain, savings, chances)

    def mean(self, values: Array) -> Array:
        return values[..., 0] if self.chances is None else np.asarray((values * self.chances).sum(axis=-1))

    @cached_property
    def living(self) -> tuple[Array, Array | None]:
        """Spending, and hours if they are chosen."""
        utility = self.period.utility
        if not isinstance(utility, WithLeisure):
            return self.outlay, None
        spending, hours = utility.split(self.outlay.reshape(len(self.outlay), -1))
        return spending.reshape(self.outlay.shape), hours.reshape(self.outlay.shape)

    def labor(self) -> Array:
        """Labour times hours."""
        levels, hours = self.period.chain.levels[:, None], self.living[1]
        return np.broadcast_to(levels, self.outlay.shape[:2]) if hours is None else levels * self.mean(hours)

    def rewards(self) -> Array:
        """Less their constant."""
        (spending, hours), setting = self.living, self.period.setting
        return self.mean(setting.utility.level(spending) - (setting.toil(hours) if setting.toil else 0.0))

    def supplied(self, mass: Array) -> Array:
        """The population's holdings of each asset, and then its labour."""
        totals = np.zeros(self.period.budget.assets + 1)
        _add_up(mass, self.period.holdings, self.period.chain.levels, totals)
        if self.period.setting.toil:
            totals[-1] = np.vdot(mass, self.labor())
        return totals


@kernel
def _add_up(mass: Array, holdings: Array, levels: Array, totals: Array) -> None:
    for asset in range(holdings.shape[1]):
        held = labor = 0.0
        for node in range(len(holdings)):
            people = work = 0.0
            for state in range(len(mass)):
                people, work = people + mass[state, node], work + mass[state, node] * levels[state]
            held, labor = held + people * holdings[node, asset], labor + work
        totals[asset], totals[-1] = held, labor


@dataclass(frozen=True)
class Rest:
    """An equilibrium, as a period that repeats for ever."""

    equilibrium: Equilibrium
    plan: Plan
    marginal: Array

    @classmethod
    def of(cls, equilibrium: Equilibrium, unit: float) -> Rest:
        economy, q = equilibrium.economy, equilibrium.policy
        period = Period(Setting(economy, equilibrium, unit), economy.x, economy.labor, q.grid)
        outlay = np.empty(q.content.shape)
        spend(period.cash, q.grid, q.content, q.utility.shift, outlay)
        marginal = period.utility.marginal(outlay) * period.budget.marginal_return(period.holdings)
        return cls(equilibrium, period.plan(marginal)[0], marginal)

    @property
    def mass(self) -> Array:
        return self.equilibrium.distribution.mass

    @cached_property
    def values(self) -> Array:
        """Each node's expected lifetime utility, less its constant."""
        return self.plan.motion().present_value(self.plan.rewards(), self.equilibrium.economy.discount)
