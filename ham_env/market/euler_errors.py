"""How far a policy is from its Euler equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Choice
from ham_env.economy.budget import best_portfolio
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, act
from ham_env.economy.task import Task
from ham_env.household.labor_supply import marginal_tax_on_interest
from ham_env.market.histogram import Distribution


def savings_rule(task: Task, policy: Policy, total: Array, state: Array) -> Choice:
    """The greedy choices for these total assets, held in the best portfolio, and these states."""
    return _choose(task, policy, task.observe_coarse(best_portfolio(task.budget, total), state))


def _choose(task: Task, policy: Policy, observations: Array) -> Choice:
    return task.actions.choice(observations, act(policy, task, observations))


@dataclass(frozen=True)
class EulerTest:
    """What a greedy policy does today and tomorrow, for households spread over the population.

    They stand halfway between nodes, where a solver has not forced the Euler equation to hold. Tomorrow's
    arrays have a column for each of a household's `successors`, the states that may follow.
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
        grid, size, budget = distribution.assets, cls.HOUSEHOLDS, task.budget
        picked = np.searchsorted(np.cumsum(distribution.mass), (np.arange(size) + 0.5) / size)
        state, node = np.divmod(picked, len(grid))
        node = np.minimum(node, len(grid) - 2)
        today = savings_rule(task, policy, (grid[node] + grid[node + 1]) / 2, state)
        successors = task.states.successors(state)
        futures = task.observe(np.repeat(today.savings, successors.shape[1], axis=0), successors.ravel())
        tomorrow, entries = _choose(task, policy, futures), task.entries(futures).T
        tax = marginal_tax_on_interest(budget, futures.T, entries, tomorrow.hours)
        return cls(
            task,
            state,
            today,
            successors,
            tomorrow,
            budget.marginal_return(futures[:, : budget.assets], entries, tax),
        )

    def summary(self, economy: Economy) -> dict[str, float]:
        """The errors under this economy's utility and shocks, as shares of consumption."""
        task, today, utility = self.task, self.today, economy.period_utility
        budget, of_spending, discounted = task.budget, utility.of_spending, economy.states.discounted
        weights = np.zeros(self.successors.shape)
        for state, weight in task.states.interpolation_weights(
            task.entries(task.observe_coarse(today.savings, self.state))
        ):
            pairs = discounted[np.repeat(state, self.successors.shape[1]), self.successors.ravel()]
            weights += weight[:, None] * np.reshape(pairs, weights.shape)
        marginal = self.returns * utility.marginal(self.tomorrow.spending, self.tomorrow.hours)
        expected = np.maximum((weights * marginal.reshape(weights.shape)).sum(axis=1), 1e-100)
        # The consumption that, at today's hours, would have that marginal utility.
        wedge = utility.marginal(today.spending, today.hours) / of_spending.marginal(today.spending)
        with np.errstate(over="ignore"):
            wanted = of_spending.spending_at(expected / wedge)
        cash = budget.price * today.spending + today.total
        wanted = np.clip(
            wanted, (cash - budget.ceiling(cash)) / budget.price, (cash - budget.min_assets) / budget.price
        )
        errors = np.abs(today.spending - wanted) / np.maximum(wanted + of_spending.shift, 1e-9 * task.unit)
        return {"euler_error_mean": float(errors.mean()), "euler_error_max": float(errors.max())}
