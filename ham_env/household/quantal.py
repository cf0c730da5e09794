"""The quantal response to a backward step's Q, where hours are fixed and the regularizer is the entropy.

It is `RegularizedPolicy.savings_distribution` in one kernel, because a path asks for it at every date.
"""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.economy.policies import NODES, WEIGHTS
from ham_env.economy.utility import PowerPieces
from ham_env.elementary import exp_into, piecewise_power_into
from ham_env.household.best_response import EulerQ
from ham_env.jit import kernel


def quantal_response(q: EulerQ, cash: Array, temperature: float) -> tuple[Array, Array]:
    """Savings and their probabilities, by state, cash and choice."""
    savings, probabilities = np.empty((2, *cash.shape, len(NODES)))
    settings = q.task.budget.price, temperature, 1e-12 * (q.grid[-1] - q.grid[0])
    tables = q.grid, q.c_endogenous, q.cells[1], q.continuation_shape, q.states.discount
    _respond(
        cash,
        tables,
        q.utility.of_spending.pieces,
        settings,
        savings,
        probabilities,
        np.empty((6, len(NODES))),
    )
    return savings, probabilities


@kernel
def _respond(
    cash: Array,
    tables: tuple[Array, ...],
    utility: PowerPieces,
    settings: tuple[float, float, float],
    savings: Array,
    probabilities: Array,
    work: Array,
) -> None:
    (grid, c, level_at_node, W, discount), (price, temperature, narrowest) = tables, settings
    points, levels, q, cells, last = work[:2].ravel(), work[2:4].ravel(), work[4], work[5], len(NODES) - 1
    for s in range(len(cash)):
        for i in range(cash.shape[1]):
            saved, density = savings[s, i], probabilities[s, i]
            low, width = grid[0], max(min(cash[s, i], grid[-1]) - grid[0], 0.0)
            while True:
                j = 0
                for k in range(len(NODES)):
                    saved[k] = low + width * NODES[k]
                    while j < len(grid) - 2 and grid[j + 1] <= saved[k]:
                        j += 1
                    pad = 1e-6 * (c[s, j] + utility.shift)
                    rise = (saved[k] - grid[j]) / (grid[j + 1] - grid[j]) * (c[s, j + 1] - c[s, j]) + 2 * pad
                    points[k], points[len(NODES) + k] = (cash[s, i] - saved[k]) / price, c[s, j] - pad + rise
                    q[k], cells[k] = (saved[k] - grid[j]) / (price * rise) * (discount[s] > 0), j
                piecewise_power_into(points, utility, levels)
                best = -np.inf
                for k in range(len(NODES)):
                    j = int(cells[k])
                    q[k] = levels[k] + W[s, j] + q[k] * (levels[len(NODES) + k] - level_at_node[s, j])
                    best = max(best, q[k])
                first, final = last, 0
                for k in range(len(NODES)):
                    q[k] = (q[k] - best) / temperature
                    if q[k] > -18:
                        first, final = min(first, k), k
                left, right = NODES[first - 1] if first else 0.0, NODES[final + 1] if final < last else 1.0
                if not (right - left < 0.7 and width > narrowest):
                    break
                low, width = low + width * left, width * (right - left)  # zoom in on the mass
            exp_into(q, density)
            total = 0.0
            for k in range(len(NODES)):
                density[k] *= WEIGHTS[k] * (first <= k <= final)
                total += density[k]
            for k in range(len(NODES)):
                density[k] /= total
