"""The best split of a given total between the assets, which holding costs make a static problem."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, columns


def best_portfolio(budget: Budget, total: Array) -> Array:
    """Holdings that equalize the marginal return across the assets held."""
    if budget.assets == 1:
        return total[..., None]
    returns, cost = np.array(budget.returns), np.array(budget.cost)

    def holdings(margin: Array) -> Array:
        return np.asarray(np.maximum(returns - margin[..., None], 0.0) / cost)

    # The total is piecewise linear in the common margin, with a kink where each asset comes in.
    kinks = np.append(np.sort(returns)[::-1], returns.min() - cost.max() * budget.max_assets)
    return holdings(np.interp(total, holdings(kinks).sum(axis=-1), kinks))


def equivalent_total(budget: Budget, holdings: Array, grid: Array) -> Array:
    """What a portfolio is worth: the smallest total that, split in the best way, brings the same cash."""
    if budget.assets == 1:
        return holdings[..., 0]
    best = budget.cash(columns(best_portfolio(budget, grid)), 0.0)
    return np.asarray(np.interp(budget.cash(columns(holdings), 0.0), best, grid))
