"""Changes in lifetime utility, as shares of lifetime consumption."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from ham_env.checks import Array
from ham_env.economy.leisure import PeriodUtility
from ham_env.population.grid_policy import GridPolicy

_FURTHEST = 23.0  # in log consumption. Beyond it, a loss is all of it.


@dataclass(frozen=True)
class Lifetime:
    """What households spend and work at each node, and the discounted time that they are there."""

    utility: PeriodUtility
    spending: Array
    hours: Array
    weights: Array

    @classmethod
    def of(cls, policy: GridPolicy, occupancy: Array) -> Lifetime:
        weights = policy.weights(occupancy)
        visited = weights > 0
        hours = np.broadcast_to(policy.hours, weights.shape)
        return cls(policy.problem.period.utility, policy.spending[visited], hours[visited], weights[visited])

    @property
    def value(self) -> float:
        """Their mean lifetime utility, less the constant in it."""
        return float(self.weights @ self._levels)

    def equivalent(self, change: float) -> float:
        """The share by which all consumption must rise to move `value` by `change`."""
        consumption = self.spending + self.utility.of_spending.home_production

        def residual(log_factor: float) -> float:
            after = self.utility.level(self.spending + math.expm1(log_factor) * consumption, self.hours)
            return float(self.weights @ (after - self._levels)) - change

        if change == 0:
            return 0.0
        reach = math.copysign(0.01, change)
        while residual(reach) * change < 0:
            if abs(reach) > _FURTHEST:
                return -1.0 if change < 0 else math.inf
            reach *= 4
        return math.expm1(brentq(residual, 0.0, reach, xtol=1e-15, rtol=1e-10))

    @cached_property
    def _levels(self) -> Array:
        return self.utility.level(self.spending, self.hours)
