"""What an economist reads off an equilibrium. Shares and rates are fractions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Choice
from ham_env.economy.budget import best_portfolio
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, act, choices
from ham_env.economy.task import Task
from ham_env.household.labor_supply import marginal_tax_on_interest
from ham_env.market.forward import Distribution


def wealth_inequality(distribution: Distribution) -> dict[str, float]:
    people, wealth = lorenz_curve(distribution)
    fifths = np.diff(np.interp(np.linspace(0, 1, 6), people, wealth))
    return {
        "wealth_gini": float(gini(distribution.assets, distribution.wealth)),
        "top_1_share": float(1 - np.interp(0.99, people, wealth)),
        "top_10_share": float(1 - np.interp(0.9, people, wealth)),
        "bottom_50_share": float(np.interp(0.5, people, wealth)),
    } | {f"wealth_fifth_{k}": share for k, share in enumerate(fifths.tolist(), 1)}


def gini(values: Array, mass: Array) -> Array:
    """Of a histogram whose values rise, or of one in each row."""
    held = np.cumsum(mass * values, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(1 - (mass * (2 * held - mass * values)).sum(axis=-1) / held[..., -1])


def lorenz_curve(distribution: Distribution) -> tuple[Array, Array]:
    """The poorest shares of households, and their shares of all wealth."""
    held = np.cumsum(distribution.wealth * distribution.assets)
    return np.append(0.0, np.cumsum(distribution.wealth)), np.append(0.0, held / (held[-1] or np.nan))


def acting_policy(economy: Economy, policy: Policy, regularizer: str) -> Policy:
    """With its noise, wherever that can be integrated."""
    if economy.budget.assets == 1 and hasattr(policy, "regularized_policy"):
        policy = policy.regularized_policy(regularizer=regularizer)
    return policy


def choice_statistics(economy: Economy, distribution: Distribution, policy: Policy) -> dict[str, float]:
    """The marginal propensity to consume is out of a windfall of 1% of mean earnings."""
    task, budget = economy.task, economy.budget
    state, node = np.nonzero(distribution.mass > min(1e-8, 1e-5 / distribution.mass.size))
    mass = distribution.mass[state, node] / distribution.mass[state, node].sum()
    windfall = min(0.01 * budget.wage * economy.labor, np.ptp(distribution.assets))
    assets = np.minimum(distribution.assets[node], budget.max_assets - windfall)
    poorer, richer = (
        task.observe_coarse(best_portfolio(budget, assets + more), state) for more in (0.0, windfall)
    )
    (choice, probabilities), (later, others) = choices(policy, task, poorer), choices(policy, task, richer)
    spent = (later.spending * others).sum(axis=1) - (choice.spending * probabilities).sum(axis=1)
    weights = mass[:, None] * probabilities
    earnings = budget.earnings(task.entries(poorer).T[..., None], choice.hours)

    def inequality(values: Array) -> float:
        order = np.argsort(values, axis=None)
        return float(gini(values.take(order), weights.take(order)))

    return {
        "hours": float(np.vdot(weights, choice.hours)) if budget.max_hours else 1.0,
        "mean_mpc": float(mass @ (budget.price * spent / (budget.cash_of(richer) - budget.cash_of(poorer)))),
        "consumption_gini": inequality(choice.spending + economy.utility.home_production),
        "earnings_gini": inequality(earnings),
    }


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
