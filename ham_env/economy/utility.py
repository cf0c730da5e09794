"""CRRA utility of spending plus home production."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

# Spending nothing without home production would give -inf, which no learner survives.
LEAST_CONSUMPTION = 1e-10


@dataclass(frozen=True)
class Utility:
    risk_aversion: float
    home_production: float

    def __call__(self, spending: Any) -> Any:
        consumption = self.consumption(spending)
        if self.risk_aversion == 1.0:
            return math.log(consumption) if isinstance(consumption, float) else np.log(consumption)
        power = 1.0 - self.risk_aversion
        return (consumption**power - 1.0) / power

    def consumption(self, spending: Any) -> Any:
        consumption = spending + self.home_production
        if isinstance(consumption, float):
            return consumption if consumption > LEAST_CONSUMPTION else LEAST_CONSUMPTION
        return np.maximum(consumption, LEAST_CONSUMPTION)

    def marginal(self, spending: Any) -> Any:
        return self.consumption(spending) ** -self.risk_aversion

    def spending_at(self, marginal: Any) -> Any:
        """The inverse of `marginal`."""
        return marginal ** (-1.0 / self.risk_aversion) - self.home_production

    def consumption_loss(self, regret: float, best: float, discount: float) -> float:
        """The share of consumption whose loss lowers the lifetime utility `best` by `regret`."""
        if self.risk_aversion == 1.0:
            return -math.expm1(-(1 - discount) * regret)
        power = 1.0 - self.risk_aversion
        scalable = best + 1 / (power * (1 - discount))  # the part that is homogeneous in consumption
        return float(1 - max(1 - regret / scalable, 0.0) ** (1 / power))
