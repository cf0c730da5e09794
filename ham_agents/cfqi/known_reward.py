"""A reward that the user supplied, standing where the fitted reward would."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.utility import Power


@dataclass(frozen=True)
class KnownReward:
    """u(cash - savings) at one labour level, as a function of rows `[assets, savings]`."""

    utility: Power
    budget: Budget
    labor: float

    def value(self, X: Array) -> Array:
        return np.asarray(self.utility(self._cash(X) - X[:, 1]))

    def slope(self, X: Array) -> Array:
        return np.asarray(-self.utility.marginal(self._cash(X) - X[:, 1]))

    def best_savings(self, context: Array, curve: tuple[Array, Array, Array]) -> Array:
        """Against a piecewise-linear continuation, spending is constant along each of its pieces."""
        starts, slopes, _ = curve
        spending = self.utility.spending_at(np.maximum(slopes, self.utility.marginal(np.array(1e12))))
        knots = np.clip(np.append(starts, np.inf), self.budget.min_assets, self.budget.max_assets)
        savings = np.repeat(knots, 2)[1:-1]
        return np.asarray(np.interp(self._cash(context), savings + np.repeat(spending, 2), savings))

    def _cash(self, X: Array) -> Array:
        return np.asarray(self.budget.cash([X[:, 0]], self.labor))
