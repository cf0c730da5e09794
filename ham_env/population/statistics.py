"""What an economist reads off an equilibrium. Shares and rates are fractions."""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parameters import Economy
from ham_env.economy.policies import act, action_distribution
from ham_env.economy.portfolio import best_portfolio
from ham_env.population.histogram import Distribution
from ham_env.population.outcome import Outcome


def statistics(outcome: Outcome, policy: Any, regularizer: str = "entropy") -> dict[str, float]:
    economy, distribution = outcome.economy, outcome.distribution
    output = economy.firm.output(economy.demand, outcome.labor)
    people, wealth = lorenz_curve(distribution)
    errors = euler_errors(economy, distribution, policy)
    if economy.budget.assets == 1 and hasattr(policy, "regularized_policy"):
        policy = policy.regularized_policy(regularizer=regularizer)
    return {
        "output": output,
        "saving_rate": float(economy.demand @ economy.budget.depreciation) / output,
        "wealth_gini": float(1 - np.diff(people) @ (wealth[1:] + wealth[:-1])),
        "top_1_share": float(1 - np.interp(0.99, people, wealth)),
        "top_10_share": float(1 - np.interp(0.9, people, wealth)),
        "bottom_50_share": float(np.interp(0.5, people, wealth)),
        "share_at_borrowing_limit": float(distribution.wealth[0]),
        "share_at_cap": outcome.share_at_cap,
        "mean_mpc": mean_mpc(economy, distribution, policy),
        "market_clearing_residual": outcome.residual,
        "euler_error_mean": float(errors.mean()),
        "euler_error_max": float(errors.max()),
    }


def lorenz_curve(distribution: Distribution) -> tuple[Array, Array]:
    """The poorest shares of households, and their shares of all wealth."""
    held = np.cumsum(distribution.wealth * distribution.assets)
    return np.append(0.0, np.cumsum(distribution.wealth)), np.append(0.0, held / held[-1])


def savings_rule(economy: Economy, policy: Any, states: Array) -> tuple[Array, Array]:
    """Greedy savings and spending at rows `[total assets, labor]`, held in the best portfolio."""
    return _choose(economy, policy, best_portfolio(economy.budget, states[:, 0]), states[:, 1])


def _choose(economy: Economy, policy: Any, holdings: Array, labor: Array) -> tuple[Array, Array]:
    observations = np.column_stack([holdings, labor])
    cash = economy.budget.cash_of(observations)
    savings = economy.budget.decode(cash, act(policy, observations))
    return savings, cash - savings.sum(axis=1)


def mean_mpc(economy: Economy, distribution: Distribution, policy: Any) -> float:
    """The share of a windfall, of 1% of mean earnings, that is spent in the same period."""
    budget, mass = economy.budget, distribution.mass.ravel()
    states, mass = distribution.states[mass > 1e-10], mass[mass > 1e-10]
    windfall = 0.01 * economy.z[0] * economy.income.chain.mean
    poorer = np.minimum(states[:, 0], budget.max_assets - windfall)
    cash, saved = [], []
    for total in (poorer, poorer + windfall):
        observations = np.column_stack([best_portfolio(budget, total), states[:, 1]])
        actions, probabilities = action_distribution(policy, observations)
        cash.append(budget.cash_of(observations))
        saved.append((budget.decode(cash[-1][:, None], actions).sum(axis=-1) * probabilities).sum(axis=1))
    return float(np.average(1 - (saved[1] - saved[0]) / (cash[1] - cash[0]), weights=mass))


def euler_errors(economy: Economy, distribution: Distribution, policy: Any, households: int = 500) -> Array:
    """The greedy policy's Euler errors, as shares of consumption, for households spread over the population.

    They stand halfway between nodes, where a solver has not forced the equation to hold.
    """
    budget, utility, chain, grid = economy.budget, economy.utility, economy.income.chain, distribution.assets
    picked = np.searchsorted(np.cumsum(distribution.mass), (np.arange(households) + 0.5) / households)
    level, node = np.divmod(picked, len(grid))
    node = np.minimum(node, len(grid) - 2)
    states = np.column_stack([(grid[node] + grid[node + 1]) / 2, chain.levels[level]])
    savings, spending = savings_rule(economy, policy, states)
    futures = (_choose(economy, policy, savings, np.full(households, labor)) for labor in chain.levels)
    tomorrow = np.column_stack([spent for _, spent in futures])
    expected = (chain.transition[level] * utility.marginal(tomorrow)).sum(axis=1)
    wanted = utility.spending_at(economy.discount * budget.marginal_return(savings) * expected)
    cash = spending + savings.sum(axis=1)
    wanted = np.clip(wanted, cash - budget.ceiling(cash), cash - budget.min_assets)  # corners are no error
    return np.asarray(np.abs(utility.consumption(spending) / utility.consumption(wanted) - 1))
