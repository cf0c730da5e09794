"""What an economist reads off an equilibrium. Shares and rates are fractions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, act, action_distribution
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.task import Task
from ham_env.population.histogram import Distribution
from ham_env.population.outcome import Outcome


def prices(outcome: Outcome) -> dict[str, float]:
    return {name: getattr(outcome, name) for name in ("wage", "rent", "interest_rate", "capital", "labor")}


def statistics(outcome: Outcome, policy: Policy, regularizer: str = "entropy") -> dict[str, float]:
    errors = EulerTest.of(outcome.model.task, outcome.distribution, policy).summary(outcome.model)
    return describe(outcome, policy, regularizer) | {"market_clearing_residual": outcome.residual} | errors


def describe(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, float]:
    """The statistics that describe the economy, and not how well it was solved."""
    economy, distribution = outcome.model, outcome.distribution
    output = economy.market.output(economy.demand, outcome.labor)
    people, wealth = lorenz_curve(distribution)
    if economy.budget.assets == 1 and hasattr(policy, "regularized_policy"):
        policy = policy.regularized_policy(regularizer=regularizer)
    return {
        "output": float(np.sum(output)),
        "saving_rate": float(economy.demand @ economy.budget.depreciation / np.sum(output)),
        "wealth_gini": float(1 - np.diff(people) @ (wealth[1:] + wealth[:-1])),
        "top_1_share": float(1 - np.interp(0.99, people, wealth)),
        "top_10_share": float(1 - np.interp(0.9, people, wealth)),
        "bottom_50_share": float(np.interp(0.5, people, wealth)),
        "share_at_borrowing_limit": float(distribution.wealth[0]),
        "share_at_cap": outcome.share_at_cap,
        "mean_mpc": mean_mpc(economy, distribution, policy),
    }


def lorenz_curve(distribution: Distribution) -> tuple[Array, Array]:
    """The poorest shares of households, and their shares of all wealth."""
    held = np.cumsum(distribution.wealth * distribution.assets)
    return np.append(0.0, np.cumsum(distribution.wealth)), np.append(0.0, held / (held[-1] or np.nan))


def savings_rule(task: Task, policy: Policy, total: Array, state: Array) -> tuple[Array, Array]:
    """Greedy savings and spending, for these total assets, held in the best portfolio, and these states."""
    return _choose(task, policy, task.observe(best_portfolio(task.budget, total), state))


def _choose(task: Task, policy: Policy, observations: Array) -> tuple[Array, Array]:
    cash = task.budget.cash_of(observations)
    savings = task.budget.decode(cash, act(policy, task, observations))
    return savings, cash - savings.sum(axis=1)


def mean_mpc(economy: Economy, distribution: Distribution, policy: Policy) -> float:
    """The share of a windfall, of 1% of mean earnings, that is spent in the same period."""
    task, budget = economy.task, economy.budget
    state, node = np.nonzero(distribution.mass > 1e-8)
    windfall = min(0.01 * economy.z[0] * economy.income.chain.mean, np.ptp(distribution.assets))
    poorer = np.minimum(distribution.assets[node], budget.max_assets - windfall)
    cash, saved = [], []
    for total in (poorer, poorer + windfall):
        observations = task.observe(best_portfolio(budget, total), state)
        actions, probabilities = action_distribution(policy, task, observations)
        cash.append(budget.cash_of(observations))
        saved.append((budget.decode(cash[-1][:, None], actions).sum(axis=-1) * probabilities).sum(axis=1))
    weights = distribution.mass[state, node]
    return float(np.average(1 - (saved[1] - saved[0]) / (cash[1] - cash[0]), weights=weights))


@dataclass(frozen=True)
class EulerTest:
    """What a greedy policy does today and tomorrow, for households spread over the population.

    They stand halfway between nodes, where a solver has not forced the Euler equation to hold.
    """

    task: Task
    state: Array
    savings: Array
    spending: Array
    tomorrow: Array  # spending, with a column for each state

    HOUSEHOLDS = 500

    @classmethod
    def of(cls, task: Task, distribution: Distribution, policy: Policy) -> EulerTest:
        grid, size, states = distribution.assets, cls.HOUSEHOLDS, np.arange(len(distribution.labor))
        picked = np.searchsorted(np.cumsum(distribution.mass), (np.arange(size) + 0.5) / size)
        state, node = np.divmod(picked, len(grid))
        node = np.minimum(node, len(grid) - 2)
        savings, spending = savings_rule(task, policy, (grid[node] + grid[node + 1]) / 2, state)
        futures = task.observe(np.repeat(savings, len(states), axis=0), np.tile(states, size))
        return cls(task, state, savings, spending, _choose(task, policy, futures)[1].reshape(size, -1))

    def summary(self, economy: Economy) -> dict[str, float]:
        """The errors under this economy's utility and chain, as shares of consumption."""
        budget, utility = self.task.budget, economy.utility
        expected = (economy.income.chain.transition[self.state] * utility.marginal(self.tomorrow)).sum(axis=1)
        wanted = utility.spending_at(self.task.discount * budget.marginal_return(self.savings) * expected)
        cash = self.spending + self.savings.sum(axis=1)
        wanted = np.clip(
            wanted, cash - budget.ceiling(cash), cash - budget.min_assets
        )  # corners are no error
        errors = np.abs(self.spending - wanted) / np.maximum(wanted + utility.shift, 1e-9 * self.task.unit)
        return {"euler_error_mean": float(errors.mean()), "euler_error_max": float(errors.max())}
