"""What an economist reads off a population: its table of households, inequality, and Euler errors.

Shares and rates are fractions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Choice
from ham_env.economy.budget import best_portfolio
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, act, choices
from ham_env.economy.task import Task
from ham_env.household.labor_supply import marginal_tax_on_interest
from ham_env.market.forward import Distribution

Table = dict[str, Array]  # columns by name


def household_table(economy: Economy, distribution: Distribution, policy: Policy) -> Table:
    """A row for each state, node and choice that has any `mass`, with the columns of `behavior`."""
    mass = distribution.mass
    state, node = np.nonzero(mass > 1e-12 * mass.sum(axis=1, keepdims=True))  # the rest is rounding
    columns, probabilities = behavior(economy, policy, distribution.assets[node], state)
    weights = mass[state, node, None] * probabilities
    chosen = weights > 0
    return {"mass": weights[chosen] / weights.sum()} | {name: each[chosen] for name, each in columns.items()}


def behavior(economy: Economy, policy: Policy, assets: Array, state: Array) -> tuple[Table, Array]:
    """What households with these total assets and states do, and the probability of each choice.

    Every array has shape (households, choices). The marginal propensity to consume is out of a windfall of 1%
    of mean earnings. Just below the cap it is out of a loss of that size.
    """
    task, budget = economy.task, economy.budget
    windfall = min(0.01 * budget.wage * economy.labor, (budget.max_assets - budget.min_assets) / 2)
    shifted = assets + np.where(assets + windfall > budget.max_assets, -windfall, windfall)
    observations = _observe(task, assets, state)
    neighbours = _observe(task, shifted, state)
    choice, probabilities = choices(policy, task, observations)
    shifted_choice, shifted_probabilities = choices(policy, task, neighbours)
    extra_spending = shifted_choice.spending * shifted_probabilities - choice.spending * probabilities
    extra_cash = budget.cash_of(neighbours) - budget.cash_of(observations)
    entries = task.entries(observations).T[..., None]
    benefit = budget.benefit(entries)
    columns = dict(zip(task.states.names, entries, strict=True)) | {
        "assets": assets[:, None],
        "savings": choice.total,
        "consumption": choice.spending + economy.utility.home_production,
        "hours": choice.hours,
        "earnings": budget.earnings(entries, choice.hours),
        "tax": budget.taxes(observations.T[..., None], entries, choice.hours, choice.spending) + benefit,
        "mpc": (budget.price * extra_spending.sum(axis=1) / extra_cash)[:, None],
    }
    if budget.benefits:
        columns["benefits"] = benefit
    return {name: np.broadcast_to(each, probabilities.shape) for name, each in columns.items()}, probabilities


def means_by_age(table: Table) -> Table:
    """Each `age`'s share of the `population`, and its mean assets, consumption, hours and earnings."""
    age, mass = table["age"].astype(int), table["mass"]
    population = np.bincount(age, mass)
    means: Table = {"age": np.arange(len(population)), "population": population}
    for name in ("assets", "consumption", "hours", "earnings"):
        means[name] = np.bincount(age, mass * table[name]) / population
    return means


def ranked(table: Table, name: str) -> tuple[Array, Array]:
    """A column in rising order, and the mass of its rows."""
    order = np.argsort(table[name])
    return table[name][order], table["mass"][order]


def wealth_inequality(table: Table) -> dict[str, float]:
    """The Gini of assets, and the shares of them that the richest and the poorest hold."""
    assets, mass = ranked(table, "assets")
    curve = _lorenz(assets, mass)
    bottom_50, bottom_90, bottom_99 = np.interp([0.5, 0.9, 0.99], *curve)
    fifths = np.diff(np.interp(np.linspace(0, 1, 6), *curve))
    return {
        "wealth_gini": gini(assets, mass),
        "top_1_share": 1 - bottom_99,
        "top_10_share": 1 - bottom_90,
        "bottom_50_share": bottom_50,
    } | {f"wealth_fifth_{k}": share for k, share in enumerate(fifths, 1)}


def gini(values: Array, mass: Array) -> Any:
    """The Gini coefficient of a histogram whose values rise, or of one in each row."""
    held = np.cumsum(mass * values, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return 1 - (mass * (2 * held - mass * values)).sum(axis=-1) / held[..., -1]


def lorenz_curve(distribution: Distribution) -> tuple[Array, Array]:
    """The poorest shares of households, and their shares of all wealth."""
    return _lorenz(distribution.assets, distribution.wealth)


def _lorenz(values: Array, mass: Array) -> tuple[Array, Array]:
    held = np.cumsum(mass * values)
    return np.append(0.0, np.cumsum(mass)), np.append(0.0, held / (held[-1] or np.nan))


def _observe(task: Task, total: Array, state: Array) -> Array:
    """The observations of households in these states, whose total assets are in the best portfolio."""
    return task.observe_coarse(best_portfolio(task.budget, total), state)


def savings_rule(task: Task, policy: Policy, total: Array, state: Array) -> Choice:
    """The greedy choices for these total assets, held in the best portfolio, and these states."""
    return _choose(task, policy, _observe(task, total, state))


def _choose(task: Task, policy: Policy, observations: Array) -> Choice:
    return task.actions.choice(observations, act(policy, task, observations))


@dataclass(frozen=True)
class EulerTest:
    """What a greedy policy does today and tomorrow, for households spread over the population.

    They stand halfway between nodes, where a solver has not forced the Euler equation to hold.

    Attributes:
        state, today: Each household's state and choice.
        successors: The states that may follow its own, of shape (households, successors).
        tomorrow, returns: Its choice in each of those, and the gross return on its savings, flattened.
    """

    task: Task
    state: Array
    today: Choice
    successors: Array
    tomorrow: Choice
    returns: Array

    HOUSEHOLDS = 500

    @classmethod
    def of(cls, task: Task, distribution: Distribution, policy: Policy) -> EulerTest:
        """The test of a policy, on households at even quantiles of the distribution."""
        grid, budget = distribution.assets, task.budget
        quantiles = (np.arange(cls.HOUSEHOLDS) + 0.5) / cls.HOUSEHOLDS
        state, node = np.divmod(np.searchsorted(np.cumsum(distribution.mass), quantiles), len(grid))
        node = np.minimum(node, len(grid) - 2)
        today = savings_rule(task, policy, (grid[node] + grid[node + 1]) / 2, state)
        successors = task.states.successors(state)
        holdings = np.repeat(today.savings, successors.shape[1], axis=0)
        futures = task.observe(holdings, successors.ravel())
        tomorrow = _choose(task, policy, futures)
        entries = task.entries(futures).T
        tax = marginal_tax_on_interest(budget, holdings.T, entries, tomorrow.hours)
        return cls(task, state, today, successors, tomorrow, budget.marginal_return(holdings, entries, tax))

    def summary(self, economy: Economy) -> dict[str, float]:
        """The mean and largest error under this economy's utility and shocks, as shares of consumption."""
        task, today, tomorrow = self.task, self.today, self.tomorrow
        budget, utility = task.budget, economy.period_utility
        marginal = self.returns * utility.marginal(tomorrow.spending, tomorrow.hours)
        entries = task.entries(task.observe_coarse(today.savings, self.state))
        expected = np.zeros(len(entries))
        for state, weight in task.states.interpolation_weights(entries):
            discounted = economy.states.discounted[
                state.repeat(self.successors.shape[1]), self.successors.ravel()
            ]
            expected += weight * (discounted * marginal).reshape(len(state), -1).sum(axis=1)
        # The spending that, at today's hours, would have that marginal utility, within the budget set.
        wedge = utility.marginal(today.spending, today.hours) / economy.utility.marginal(today.spending)
        with np.errstate(over="ignore"):
            wanted = economy.utility.spending_at(np.maximum(expected, 1e-100) / wedge)
        cash = budget.price * today.spending + today.total
        most, least = (cash - np.array(budget.bounds(cash))) / budget.price
        wanted = np.clip(wanted, least, most)
        errors = abs(today.spending - wanted) / np.maximum(wanted + economy.utility.shift, 1e-9 * task.unit)
        return {"euler_error_mean": float(errors.mean()), "euler_error_max": float(errors.max())}
