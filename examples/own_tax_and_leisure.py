"""A tax with two brackets, and a utility in which consumption and leisure are complements.

Run this file, or from its folder: ham transition --env own_tax_and_leisure:Brackets-v0 --change top_rate=0.5
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

import ham_env
from ham_env.economy import POSITIVE, Government, LeisurePreferences, MarkovLabor, Number, OneAsset, parameter


@dataclass(frozen=True)
class Brackets(Government):
    top_rate: float = parameter(0.35, "The marginal rate on income above the threshold", Number(0.1, 1, "[)"))
    threshold: float = parameter(0.7, "The income at which the top rate starts", POSITIVE, money=True)

    def tax(self, earnings, interest):
        income = earnings + interest
        return 0.1 * income + (self.top_rate - 0.1) * np.maximum(income - self.threshold, 0)


@dataclass(frozen=True)
class Complements(LeisurePreferences):
    leisure_weight: float = parameter(1.0, "The weight of leisure against consumption", POSITIVE)

    def u(self, consumption, hours):
        return -((1 / consumption + self.leisure_weight / (1 - hours)) ** 1.5)


ham_env.register(
    "Brackets-v0",
    preferences=Complements(discount=0.94, max_hours=1),
    budget_set=OneAsset(max_assets=30),
    shocks=MarkovLabor(labor=[0.4, 1.6], transition=[[0.85, 0.15], [0.15, 0.85]]),
    government=Brackets(spending_to_output=0.08),
    effective_hours=0.4,
)

if __name__ == "__main__":
    reform = ham_env.solve_transition(gym.make("Brackets-v0"), {"top_rate": 0.5})
    print(f"Capital goes from {reform.before.capital:.3f} to {reform.after.capital:.3f}.")
    print(
        f"The gain is {reform.welfare.gain:.2%} of consumption, and {reform.welfare.share_gaining:.0%} gain."
    )
