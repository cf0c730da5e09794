"""The part of a household's budget set that the data support.

Outside the data, a concave fit extrapolates optimistically. Inside their convex hull, it is constrained on
every side. So with fixed hours, total savings are kept within the hull of the logged (cash, savings) pairs.

With chosen hours, the rows of one policy lie on a curved sheet, whose hull is mostly empty. So hours and
spending are kept to those of similar rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ham_agents.heads.by_state import Curves
from ham_agents.heads.planes import lower_envelope
from ham_agents.sample import Sample
from ham_env.checks import Array

MARGIN = 0.05  # of the data's width, so that data which fill the feasible set reach its very edges
ROWS_FOR_A_HULL = (
    500  # with one head for all states, a state with fewer pools its rows with other such states
)


def logged_support(sample: Sample, pooled: bool) -> tuple[Array, Curves | None, Curves | None]:
    """The group of each state, and the groups' tables for savings with fixed hours, or for chosen hours.

    The hull of a few rows would be too narrow. So if they are `pooled`, rare states form two groups: those
    that can work, and the rest.
    """
    task, states = sample.task, sample.task.states.coarse
    every = np.arange(states.size)
    if task.budget.max_hours:
        return every, None, Curves(_local_ranges(sample))
    logged = states.index_of(task.entries(sample.observations))
    idle = task.budget.efficiency(states.entries_of(every)) == 0
    common = np.bincount(logged, minlength=states.size) >= pooled * ROWS_FOR_A_HULL
    groups = np.unique(np.where(common, every, -1 - idle), return_inverse=True)[1]
    members = [np.flatnonzero(groups[logged] == group) for group in range(groups.max() + 1)]
    members = [rows if len(rows) else np.arange(len(logged)) for rows in members]
    return groups, Curves([_savings_table(sample, rows) for rows in members]), None


def _savings_table(sample: Sample, rows: Array) -> Array:
    """Beyond the poorest and the richest of these rows, their saving rates count as supported."""
    budget, savings = sample.task.budget, sample.choice.total[rows]
    cash = savings + budget.price * sample.choice.spending[rows]
    rates = (savings - budget.min_assets) / np.maximum(budget.ceiling(cash) - budget.min_assets, 1e-300)

    # The least cash is that of the most indebted, and the most that of the richest.
    states = sample.observations[rows].T.copy()
    states[: budget.assets] = budget.min_assets
    poorest = min(budget.cash_of(states.T).min(), cash.min())
    states[: budget.assets] = 0.0
    richest = max(budget.cash_of(states.T).max() + max(budget.returns) * budget.max_assets, cash.max())

    order = np.argsort(cash)
    for edge, nearest in ((poorest, rates[order[:21]]), (richest, rates[order[-21:]])):
        ends = np.array([nearest.min(), nearest.max()]) * (budget.ceiling(edge) - budget.min_assets)
        cash = np.append(cash, [edge, edge])
        savings = np.append(savings, budget.min_assets + ends)
    return _hull(cash, savings)


def _local_ranges(sample: Sample) -> list[Array]:
    """For each state, the hours and the spending of the logged rows whose cash and earnings are most alike.

    A table has the rows `cash, least hours, most hours, least, most, tilt, floor`. Cash is at the most hours.
    Spending is at least the floor and, less tilt times hours, between the least and the most. Where the
    actions of those rows nearly fill their interval, all of it is supported.
    """
    task, budget, choice = sample.task, sample.task.budget, sample.choice

    def place(observations: Array) -> Array:
        hourly = budget.earnings(task.entries(observations).T, 1.0) * (not task.continuous)
        cash = budget.cash_of(observations) - budget.min_assets
        return np.log1p(np.column_stack([cash, 4 * hourly]) / task.unit)

    tree, grid = KDTree(place(sample.observations)), task.grid(40)
    count = min(max(40, len(choice.hours) // 250), len(choice.hours), 400)
    actions = task.actions.action(sample.observations, choice.savings, choice.hours)
    tables = []
    for state in range(task.states.size):
        knots = task.observe(
            np.outer(grid, np.ones(budget.assets) / budget.assets), np.full(len(grid), state)
        )
        near = tree.query(place(knots), np.arange(count) + 1)[1]
        hours, spent = choice.hours[near], budget.price * choice.spending[near]
        centred = hours - hours.mean(axis=1, keepdims=True)
        tilt = (centred * spent).sum(axis=1) / ((centred**2).sum(axis=1) + 1e-6 * budget.max_hours**2)
        rest, cash = spent - tilt[:, None] * hours, budget.cash_of(knots)
        saves_freely, works_freely = np.ptp(actions[near], axis=1).T[[0, -1]] > 1.4
        floor = spent.min(axis=1)
        narrow = spent.max(axis=1) < 2 * floor
        working = np.where(works_freely, [[0.0], [budget.max_hours]], _ends(hours, narrow))
        logged = [*_ends(rest, narrow), tilt, floor]
        spending = np.where(saves_freely, [[0.0], [1e100], [0.0], [0.0]], logged)
        tables.append(np.vstack([np.maximum.accumulate(cash), working, spending]))
    return tables


def _ends(values: Array, narrow: Array) -> Any:
    """The least and the most of each row, or the ends of its middle 60% where the data are `narrow`.

    Narrow data show little curvature, so a fit's errors would push the choice to their very edge.
    """
    return np.where(narrow, *np.quantile(values, [[0.2, 0.8], [0, 1]], axis=1))


def _hull(x: Array, y: Array) -> Array:
    """The convex hull of some points and its margin, as rows `x, least y, most y`.

    By duality, the corners of a lower hull are the lines of a lower envelope.
    """
    order = np.argsort(-x)
    lower, upper = (order[lower_envelope(x[order], sign * y[order])[1]][::-1] for sign in (1, -1))
    knots = np.union1d(x[lower], x[upper])
    least, most = (np.interp(knots, x[side], y[side]) for side in (lower, upper))
    return np.array([knots, least - MARGIN * (most - least), most + MARGIN * (most - least)])
