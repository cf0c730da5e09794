"""An economy that the library does not ship: exponential utility, and a firm with a CES technology.

Run this file, or from its folder: ham solve --env own_economy:ExponentialCES-v0 --set substitution=0.5
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

import ham_env
from ham_env.economy import POSITIVE, DiscreteAR1, Firm, Number, OneAsset, Preferences, parameter


@dataclass(frozen=True)
class Exponential(Preferences):
    caution: float = parameter(1.5, "Absolute risk aversion", POSITIVE)

    def u(self, spending):
        return -np.exp(-self.caution * spending) / self.caution

    def marginal(self, spending):
        return np.exp(-self.caution * spending)


@dataclass(frozen=True)
class CES(Firm):
    substitution: float = parameter(0.7, "The elasticity between capital and labour", Number(0, 1, "()"))

    def output(self, capital, labor):
        power = 1 - 1 / self.substitution
        return (0.36 * capital.sum() ** power + 0.64 * labor**power) ** (1 / power)


ham_env.register(
    "ExponentialCES-v0",
    preferences=Exponential(discount=0.96),
    budget_set=OneAsset(max_assets=60),
    shocks=DiscreteAR1(income_states=5),
    market=CES(),
)

if __name__ == "__main__":
    print(ham_env.solve_equilibrium(gym.make("ExponentialCES-v0")))
