"""Changes in lifetime utility, as shares of lifetime consumption."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from ham_env.checks import Array
from ham_env.economy.utility import PeriodUtility
from ham_env.market.grid_policy import GridPolicy

_FURTHEST = 23.0  # in log consumption. Beyond it, a loss is all of it.


@dataclass(frozen=True)
class Lifetime:
    """The rest of a group's lives, as vectors over the nodes and choices that its members reach.

    Attributes:
        weights: The expected discounted number of periods that a member spends at each.
    """

    utility: PeriodUtility
    spending: Array
    hours: Array
    weights: Array

    @classmethod
    def of(cls, policy: GridPolicy, occupancy: Array) -> Lifetime:
        """From a policy, and the discounted time that is spent at each `[state, node]` under it."""
        weights = policy.weights(occupancy)
        visited = weights > 0
        hours = np.broadcast_to(policy.hours, weights.shape)
        return cls(policy.problem.period.utility, policy.spending[visited], hours[visited], weights[visited])

    @property
    def value(self) -> float:
        """The group's mean lifetime utility, less its constant."""
        return float(self.weights @ self._levels)

    def equivalent(self, change: float) -> float:
        """The share by which all consumption must rise to move `value` by `change`."""
        if change == 0:
            return 0.0

        def residual(log_factor: float) -> float:
            return self._rise(log_factor) - change

        # A utility that is homogeneous in consumption has a closed form. Others need a root finder.
        slope, power = self._homogeneous
        with np.errstate(all="ignore"):
            guess = float(np.log1p(power * change / slope) / power)
        if abs(guess) < _FURTHEST and abs(error := residual(guess)) < 1e-4 * abs(change):
            return math.expm1(guess - error / (slope + power * change))  # Newton's step doubles its digits
        reach = math.copysign(0.01, change)
        while residual(reach) * change < 0:
            if abs(reach) > _FURTHEST:
                return -1.0 if change < 0 else math.inf
            reach *= 4
        return math.expm1(brentq(residual, 0.0, reach, xtol=1e-15, rtol=1e-10))

    def _rise(self, log_factor: float) -> float:
        """The change in `value` if all consumption is multiplied by `exp(log_factor)`."""
        consumption = self.spending + self.utility.of_spending.home_production
        after = self.utility.level(self.spending + math.expm1(log_factor) * consumption, self.hours)
        return float(self.weights @ (after - self._levels))

    @cached_property
    def _homogeneous(self) -> tuple[float, float]:
        """The slope and power at which `slope * (factor**power - 1) / power` fits two values of `_rise`."""
        up, down = np.array([self._rise(0.1), self._rise(-0.1)])
        with np.errstate(all="ignore"):
            power = 10 * np.log(-up / down) or 1e-12  # which is 0 for log utility
            return up * power / np.expm1(power / 10), power

    @cached_property
    def _levels(self) -> Array:
        """Utility at each node, less its constant."""
        return self.utility.level(self.spending, self.hours)
