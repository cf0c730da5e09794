"""The part of the budget set that the data supports.

Outside the data, a concave fit extrapolates optimistically. Inside their convex hull, it is constrained on
every side. So total savings are kept within the hull of the logged (cash, savings) pairs, and chosen hours
within that of the (cash, hours) pairs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_agents.heads.planes import lower_envelope
from ham_env.checks import Array
from ham_env.economy.budget import Budget

MARGIN = 0.05  # of the hull's width, so that data which fill the budget set reach its very edges


@dataclass(frozen=True)
class Support:
    """The least and the most of a choice, piecewise linear in cash, as rows `cash, least, most`."""

    table: Array

    @classmethod
    def around(cls, cash: Array, savings: Array, budget: Budget, labor: Array) -> Support:
        # Beyond the poorest and the richest logged households, their saving rates count as supported.
        room = np.maximum(budget.ceiling(cash) - budget.min_assets, 1e-300)
        share = (savings - budget.min_assets) / room
        poorest = budget.cash([budget.min_assets] * budget.assets, 0.0 if budget.max_hours else labor.min())
        richest = budget.cash([0.0] * budget.assets, labor.max()) + max(budget.returns) * budget.max_assets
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


def _hull(x: Array, y: Array) -> Array:
    """The corners of the lower hull of points in order of falling x: by duality, an envelope of lines."""
    starts, lines = np.empty(len(x)), np.empty(len(x), np.int64)
    return lines[: lower_envelope(x, y, starts, lines)]
