"""The part of the budget set that the data supports.

Outside the data, a concave fit extrapolates optimistically. Inside their convex hull, it is constrained on
every side. So total savings are kept within the hull of the logged (cash, savings) pairs, and chosen hours
within that of the (cash, hours) pairs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_agents.heads.planes import lower_envelope
from ham_agents.sample import Sample
from ham_env.checks import Array
from ham_env.economy.budget import Budget

MARGIN = 0.05  # of the hull's width, so that data which fill the budget set reach its very edges
_NEAREST = 40


@dataclass(frozen=True)
class Support:
    """The least and the most of a choice, piecewise linear in cash, as rows `cash, least, most`."""

    table: Array

    @classmethod
    def around(cls, cash: Array, savings: Array, budget: Budget, poorest: float, richest: float) -> Support:
        # Beyond the poorest and the richest logged households, their saving rates count as supported.
        room = np.maximum(budget.ceiling(cash) - budget.min_assets, 1e-300)
        share = (savings - budget.min_assets) / room
        few = min(len(cash) - 1, 20)
        for edge, order in ((min(poorest, cash.min()), cash), (max(richest, cash.max()), -cash)):
            nearest = share[np.argpartition(order[: len(share)], few)[: few + 1]]
            ends = np.array([nearest.min(), nearest.max()]) * (budget.ceiling(edge) - budget.min_assets)
            cash, savings = np.append(cash, [edge, edge]), np.append(savings, budget.min_assets + ends)
        return cls.hull(cash, savings)

    @classmethod
    def hull(cls, cash: Array, savings: Array) -> Support:
        order = np.argsort(-cash)
        lower, upper = (order[_hull(cash[order], sign * savings[order])][::-1] for sign in (1, -1))
        knots = np.union1d(cash[lower], cash[upper])
        least, most = (np.interp(knots, cash[side], savings[side]) for side in (lower, upper))
        return cls(np.array([knots, least - MARGIN * (most - least), most + MARGIN * (most - least)]))

    def clip(self, cash: Array, low: Array, high: Array) -> tuple[Array, Array]:
        least, most = (np.clip(np.interp(cash, self.table[0], side), low, high) for side in self.table[1:])
        return least, most


def logged_supports(sample: Sample, rows: Array) -> tuple[Support, Support | None]:
    """Those of total savings and of any chosen hours, from these rows."""
    task, budget, choice, observations = (
        sample.task,
        sample.task.budget,
        sample.choice,
        sample.observations[rows],
    )
    total, most = choice.total[rows], budget.cash_of(observations)
    entries = (
        task.states.levels[:, None] if task.continuous else np.unique(task.entries(observations), axis=0)
    )
    indebted, penniless = (
        np.column_stack([np.full((len(entries), budget.assets), held), entries]).T
        for held in (budget.min_assets, 0.0)
    )
    forgone = budget.leisure(indebted, entries.T, 0.0) if budget.max_hours else 0.0
    poorest = float(np.min(budget.cash_of(indebted.T) - forgone))
    richest = budget.cash_of(penniless.T).max() + max(budget.returns) * budget.max_assets
    if not budget.max_hours:
        return Support.around(most, total, budget, poorest, richest), None
    savings = Support.around(total + budget.price * choice.spending[rows], total, budget, poorest, richest)
    # A hull ends in a point. The poorest and the richest get the range of hours of their nearest rows.
    hours, order = choice.hours[rows], np.argsort(most)
    ends = [end(hours[near]) for near in (order[:_NEAREST], order[-_NEAREST:]) for end in (np.min, np.max)]
    return savings, Support.hull(np.append(most, most[order[[0, 0, -1, -1]]]), np.append(hours, ends))


def _hull(x: Array, y: Array) -> Array:
    """The corners of the lower hull of points in order of falling x: by duality, an envelope of lines."""
    starts, lines = np.empty(len(x)), np.empty(len(x), np.int64)
    return lines[: lower_envelope(x, y, starts, lines)]
