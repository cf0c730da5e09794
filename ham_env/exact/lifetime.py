"""Changes in lifetime utility, as shares of lifetime consumption."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.optimize import brentq

from ham_env.checks import Array
from ham_env.economy.utility import Utility
from ham_env.population.best_response import Household
from ham_env.population.histogram import Distribution
from ham_env.population.motion import Motion

_FURTHEST = 23.0  # in log consumption. Beyond it, a loss is all of it.


@dataclass(frozen=True)
class Lifetime:
    """What optimal households spend at each node, and the discounted time that they spend there.

    `value` is their mean lifetime utility, less the constant in it.
    """

    utility: Utility
    spending: Array
    weights: Array
    value: float = math.nan

    @classmethod
    def of(cls, optimum: Household, start: Distribution) -> Lifetime:
        economy = optimum.economy
        observations = start.observations(economy.budget)
        savings = optimum.best_savings(observations)[:, None]
        total, hours = savings.sum(axis=-1), optimum.best_hours(observations, savings)[:, 0]
        motion = Motion(start.assets, economy.income.chain, total)
        weights = motion.occupancy(start.mass, economy.discount).ravel()
        spending = economy.budget.cash_of(observations) - total[:, 0]
        toil = 0.0
        if economy.toil:
            spending -= economy.budget.leisure(economy.task.entries(observations)[:, 0], hours)
            toil = economy.toil(hours)
        return cls(
            economy.utility, spending, weights, float(weights @ (economy.utility.level(spending) - toil))
        )

    def equivalent(self, change: float) -> float:
        """The share by which all consumption must rise to move `value` by `change`."""
        consumption = self.spending + self.utility.home_production
        before = self.utility.level(self.spending)

        def miss(log_factor: float) -> float:
            after = self.utility.level(self.spending + math.expm1(log_factor) * consumption)
            return float(self.weights @ (after - before)) - change

        if change == 0:
            return 0.0
        reach = math.copysign(0.01, change)
        while miss(reach) * change < 0:
            if abs(reach) > _FURTHEST:
                return -1.0 if change < 0 else math.inf
            reach *= 4
        return math.expm1(brentq(miss, 0.0, reach, xtol=1e-15))
