"""What an economist reads off an equilibrium. Shares and rates are fractions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Choice
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, act, choices
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.task import Task
from ham_env.population.histogram import Distribution, share_below
from ham_env.population.history import History, den_haan
from ham_env.population.outcome import Outcome


def statistics(outcome: Outcome, policy: Policy, regularizer: str = "entropy") -> dict[str, float]:
    errors = EulerTest.of(outcome.model.task, outcome.distribution, policy).summary(outcome.model)
    return describe(outcome, policy, regularizer) | outcome.residuals | errors


def describe(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, float]:
    """The statistics that describe the economy, and not how well it was solved."""
    economy, distribution = outcome.model, outcome.distribution
    if economy.budget.assets == 1 and hasattr(policy, "regularized_policy"):
        policy = policy.regularized_policy(regularizer=regularizer)
    mpc, hours = _habits(economy, distribution, policy)
    figures = {"transfer": economy.budget.transfer, "hours": hours}
    if outcome.history:
        figures = cycle(outcome.history, policy) | inequality(distribution)
    elif outcome.firm:
        output = outcome.firm.produce(economy.demand, outcome.labor)
        figures |= {"output": output, "capital_to_output": outcome.capital / output}
        figures |= {"saving_rate": float(economy.demand @ economy.budget.depreciation / output)}
        figures |= inequality(distribution)
    else:  # bonds add up to 0, so nobody has a share of them
        figures |= {
            "bond_price": 1 / (1 + outcome.interest_rate),
            "share_in_debt": share_below(0.0, distribution.assets, distribution.wealth),
        }
    return figures | {
        "share_at_borrowing_limit": float(distribution.wealth[0]),
        "share_at_cap": outcome.share_at_cap,
        "mean_mpc": mpc,
    }


def cycle(history: History, policy: Policy) -> dict[str, float]:
    test = den_haan(history, policy)
    errors = np.abs(np.log(test.forecast / test.capital))
    return (
        history.fit()
        | {"den_haan_max": float(errors.max()), "den_haan_mean": float(errors.mean())}
        | history.moments()
    )


def inequality(distribution: Distribution) -> dict[str, float]:
    people, wealth = lorenz_curve(distribution)
    return {
        "wealth_gini": float(gini(distribution.assets, distribution.wealth)),
        "top_1_share": float(1 - np.interp(0.99, people, wealth)),
        "top_10_share": float(1 - np.interp(0.9, people, wealth)),
        "bottom_50_share": float(np.interp(0.5, people, wealth)),
    }


def gini(assets: Array, wealth: Array) -> Array:
    """Of a histogram, or of one in each row."""
    held = np.cumsum(wealth * assets, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(1 - (wealth * (2 * held - wealth * assets)).sum(axis=-1) / held[..., -1])


def lorenz_curve(distribution: Distribution) -> tuple[Array, Array]:
    """The poorest shares of households, and their shares of all wealth."""
    held = np.cumsum(distribution.wealth * distribution.assets)
    return np.append(0.0, np.cumsum(distribution.wealth)), np.append(0.0, held / (held[-1] or np.nan))


def savings_rule(task: Task, policy: Policy, total: Array, state: Array) -> Choice:
    """The greedy choices for these total assets, held in the best portfolio, and these states."""
    return _choose(task, policy, task.observe_coarse(best_portfolio(task.budget, total), state))


def _choose(task: Task, policy: Policy, observations: Array) -> Choice:
    return task.budget.choice(observations, act(policy, task, observations))


def _habits(economy: Economy, distribution: Distribution, policy: Policy) -> tuple[float, float]:
    """The share of a windfall, of 1% of mean earnings, that is spent in the same period. Then mean hours."""
    task, budget = economy.task, economy.budget
    state, node = np.nonzero(distribution.mass > 1e-8)
    weights = distribution.mass[state, node] / distribution.mass[state, node].sum()
    windfall = min(0.01 * budget.wage * economy.labor, np.ptp(distribution.assets))
    poorer = np.minimum(distribution.assets[node], budget.max_assets - windfall)
    cash, spent, hours = [], [], []
    for total in (poorer, poorer + windfall):
        observations = task.observe_coarse(best_portfolio(budget, total), state)
        choice, probabilities = choices(policy, task, observations)
        cash.append(budget.cash_of(observations))
        spent.append((choice.spending * probabilities).sum(axis=1))
        hours.append(weights @ (choice.hours * probabilities).sum(axis=1))
    return float(weights @ ((spent[1] - spent[0]) / (cash[1] - cash[0]))), float(
        hours[0]
    ) if budget.max_hours else 1.0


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
        grid, size, states = distribution.assets, cls.HOUSEHOLDS, np.arange(len(task.states.levels))
        picked = np.searchsorted(np.cumsum(distribution.mass), (np.arange(size) + 0.5) / size)
        state, node = np.divmod(picked, len(grid))
        node = np.minimum(node, len(grid) - 2)
        today = savings_rule(task, policy, (grid[node] + grid[node + 1]) / 2, state)
        futures = task.observe(np.repeat(today.savings, len(states), axis=0), np.tile(states, size))
        return cls(
            task,
            state,
            today.savings,
            today.spending,
            _choose(task, policy, futures).spending.reshape(size, -1),
        )

    def summary(self, economy: Economy) -> dict[str, float]:
        """The errors under this economy's utility and chain, as shares of consumption."""
        budget, utility = self.task.budget, economy.utility
        entries = self.task.entries(self.task.observe_coarse(self.savings, self.state))
        moves = sum(
            weight[:, None] * economy.income.chain.transition[state]
            for state, weight in self.task.states.lean(entries)
        )
        gross = budget.marginal_return(
            self.savings[:, None], *(each.T for each in self.task.state_columns()[1:])
        )
        expected = (moves * gross * utility.marginal(self.tomorrow)).sum(axis=1)
        wanted = utility.spending_at(self.task.discount * np.maximum(expected, 1e-300))
        cash = self.spending + self.savings.sum(axis=1)
        # Corners are no error.
        wanted = np.clip(wanted, cash - budget.ceiling(cash), cash - budget.min_assets)
        errors = np.abs(self.spending - wanted) / np.maximum(wanted + utility.shift, 1e-9 * self.task.unit)
        return {"euler_error_mean": float(errors.mean()), "euler_error_max": float(errors.max())}
