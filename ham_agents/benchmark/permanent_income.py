"""The permanent-income rule of Friedman and of Modigliani and Brumberg: a rival that reads no rewards."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ham_env.checks import Array
from ham_env.data.transitions import Transitions
from ham_env.economy.budget import columns
from ham_env.economy.task import Task


def permanent_income(data: Transitions, seed: int) -> Callable[[Array], Array]:
    """Spend the annuity value of cash and of expected income y, over the k periods that may remain:

        spending = (cash + Σ_{k≥1} γᵏ yₖ) / Σ_{k≥0} γᵏ.

    For an infinite life, that is (1 - γ) cash + γ y. Workers work the mean logged hours, and savings are
    split equally. The rule is told the budget set and the discount γ, and has no parameter to tune.
    """
    task, budget = data.task, data.task.budget
    seen, chosen = task.decode(data.observations, data.actions)
    working = budget.efficiency(columns(task.entries(seen))) > 0
    hours = float(chosen.hours[working].mean()) if working.any() else 0.0
    entries, lifespan = task.entries(data.next_observations).astype(float), task.states.lifespan
    if lifespan:
        by_age = np.tile(entries.mean(axis=0), (lifespan, 1))
        by_age[:, 1] = np.arange(lifespan)
        ahead = np.arange(lifespan) - np.arange(lifespan)[:, None]
        weights = (ahead > 0) * task.discount ** np.maximum(ahead, 0)
        future, periods = weights @ _income(task, by_age, hours), 1 + weights.sum(axis=1)
    else:
        periods = np.array([1 / (1 - task.discount)])
        future = (periods - 1) * _income(task, entries, hours).mean()

    def policy(observations: Array) -> Array:
        seen = task.observations(observations)
        cash, worked = _cash(task, seen, hours)
        age = np.rint(task.entries(seen)[:, 1]).astype(int) if lifespan else 0
        savings = np.maximum(cash - (cash + future[age]) / periods[age], budget.min_assets)
        return task.actions.action(seen, np.outer(savings, np.full(budget.assets, 1 / budget.assets)), worked)

    return policy


def _cash(task: Task, observations: Array, hours: float) -> tuple[Array, Array]:
    """Cash on hand and hours, if those who can earn something work these hours."""
    budget, state = task.budget, columns(observations)
    cash, entries = budget.cash_of(observations), state[budget.assets :]
    worked = hours * (budget.efficiency(entries) > 0)
    return cash - budget.leisure(state, entries, worked) if budget.max_hours else cash, worked


def _income(task: Task, entries: Array, hours: float) -> Array:
    """Earnings after tax, transfers and pensions: the cash of a household without assets."""
    return _cash(task, np.hstack([np.zeros((len(entries), task.budget.assets)), entries]), hours)[0]
