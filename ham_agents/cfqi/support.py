"""The part of a household's budget set that the data support.

Outside the data, a concave fit extrapolates optimistically. Inside their convex hull, it is constrained on
every side. So total savings are kept within the hull of the logged (cash, savings) pairs, and chosen hours
within that of the (cash, hours) pairs.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_agents.heads.planes import lower_envelope
from ham_agents.sample import Sample
from ham_env.checks import Array

MARGIN = 0.05  # of the data's width, so that data which fill the feasible set reach its very edges
ROWS_FOR_A_HULL = (
    500  # with one head for all states, a state with fewer pools its rows with other such states
)


class Curves:
    """Piecewise linear functions of one input, for each of several groups. They are flat beyond their ends.

    A group's table has a row of rising knots, and then a row of heights for each function.
    """

    def __init__(self, tables: list[Array]) -> None:
        self.tables = tables
        self._first, self._last = np.array([table[0, [0, -1]] for table in tables]).T
        self._knots, *self._heights = np.hstack(tables)
        widths = np.diff(self._knots, append=np.inf)
        self._slopes = np.diff(self._heights, append=0.0) / np.where(widths > 0, widths, np.inf)
        self._sorted = np.sort(self._knots)
        self._keys = self._key(np.repeat(np.arange(len(tables)), [len(t[0]) for t in tables]), self._knots)

    def at(self, groups: Any, x: Any) -> list[Array]:
        """Each function's height at each x, in that row's group."""
        x = np.clip(x, np.take(self._first, groups), np.take(self._last, groups))
        knot = np.searchsorted(self._keys, self._key(groups, x), side="right") - 1
        beyond = x - np.take(self._knots, knot)
        pairs = zip(self._heights, self._slopes, strict=True)
        return [np.take(heights, knot) + np.take(slopes, knot) * beyond for heights, slopes in pairs]

    def _key(self, groups: Any, x: Array) -> Any:
        """Integers that sort by group and then by x, so that one search serves all groups."""
        return groups * (len(self._sorted) + 1) + np.searchsorted(self._sorted, x, side="right")


def supported(hulls: Curves | None, groups: Array, cash: Array, low: Array, high: Array) -> list[Array]:
    """The ends of the part of each interval from `low` to `high` that its group's hull holds at this cash."""
    return [np.clip(side, low, high) for side in hulls.at(groups, cash)] if hulls else [low, high]


def logged_hulls(sample: Sample, pooled: bool) -> tuple[Array, Curves, Curves | None]:
    """The group of each state, and each group's hulls of total savings and of any chosen hours.

    The hull of a few rows would be too narrow. So if they are `pooled`, rare states form two groups: those
    that can work, and the rest.
    """
    task, states = sample.task, sample.task.states.coarse
    logged = states.index_of(task.entries(sample.observations))
    every = np.arange(states.size)
    idle = task.budget.efficiency(states.entries_of(every)) == 0
    common = np.bincount(logged, minlength=states.size) >= ROWS_FOR_A_HULL * pooled
    groups = np.unique(np.where(common, every, -1 - idle), return_inverse=True)[1]
    members = [np.flatnonzero(groups[logged] == group) for group in range(groups.max() + 1)]
    members = [rows if len(rows) else np.arange(len(logged)) for rows in members]
    hours = Curves([_hours_hull(sample, rows) for rows in members]) if task.budget.max_hours else None
    return groups, Curves([_savings_hull(sample, rows) for rows in members]), hours


def _savings_hull(sample: Sample, rows: Array) -> Array:
    """Beyond the poorest and the richest of these rows, their saving rates count as supported."""
    budget, savings = sample.task.budget, sample.choice.total[rows]
    cash = savings + budget.price * sample.choice.spending[rows]
    rates = (savings - budget.min_assets) / np.maximum(budget.ceiling(cash) - budget.min_assets, 1e-300)

    # The least cash is that of the most indebted without work, and the most that of the richest in work.
    states = sample.observations[rows].T.copy()
    if sample.task.continuous:
        states[budget.assets, :2] = sample.task.labor[: len(rows)]
    states[: budget.assets] = budget.min_assets
    forgone = budget.leisure(states, states[budget.assets :], 0.0) if budget.max_hours else 0.0
    poorest = min(np.min(budget.cash_of(states.T) - forgone), cash.min())
    states[: budget.assets] = 0.0
    richest = max(budget.cash_of(states.T).max() + max(budget.returns) * budget.max_assets, cash.max())

    order = np.argsort(cash)
    for edge, nearest in ((poorest, rates[order[:21]]), (richest, rates[order[-21:]])):
        ends = np.array([nearest.min(), nearest.max()]) * (budget.ceiling(edge) - budget.min_assets)
        cash = np.append(cash, [edge, edge])
        savings = np.append(savings, budget.min_assets + ends)
    return _hull(cash, savings)


def _hours_hull(sample: Sample, rows: Array) -> Array:
    """A hull ends in a point. So the poorest and the richest get the range of hours of their nearest rows."""
    cash, hours = sample.task.budget.cash_of(sample.observations[rows]), sample.choice.hours[rows]
    order = np.argsort(cash)
    ends = [end(hours[nearest]) for nearest in (order[:40], order[-40:]) for end in (np.min, np.max)]
    return _hull(np.append(cash, cash[order[[0, 0, -1, -1]]]), np.append(hours, ends))


def _hull(x: Array, y: Array) -> Array:
    """The convex hull of some points and its margin, as rows `x, least y, most y`.

    By duality, the corners of a lower hull are the lines of a lower envelope.
    """
    order = np.argsort(-x)
    lower, upper = (order[lower_envelope(x[order], sign * y[order])[1]][::-1] for sign in (1, -1))
    knots = np.union1d(x[lower], x[upper])
    least, most = (np.interp(knots, x[side], y[side]) for side in (lower, upper))
    return np.array([knots, least - MARGIN * (most - least), most + MARGIN * (most - least)])
