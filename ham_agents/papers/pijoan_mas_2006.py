"""Pijoan-Mas (2006): households insure themselves by saving and by working longer hours.

It has a utility of its own, one of whose parameters is then calibrated. The chain for labour is that of the
repository aledinola/PijoanMasTaxes at 2b89776.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents.papers import Reproduction, compare
from ham_env.economy import POSITIVE, LeisurePreferences, MarkovLabor, Number, OneAsset, parameter


@dataclass(frozen=True)
class SeparableLeisure(LeisurePreferences):
    """u(c, h) = c^(1-σ) / (1-σ) + λ (1-h)^(1-ν) / (1-ν)"""

    risk_aversion: float = parameter(1.458, "The curvature in consumption, σ", Number(1, 20, "(]"))
    leisure_curvature: float = parameter(2.833, "The curvature in leisure, ν", Number(1, 20, "(]"))
    leisure_weight: float = parameter(0.856, "The weight of leisure, λ", POSITIVE)

    def u(self, consumption: Any, hours: Any) -> Any:
        sigma = self.risk_aversion
        nu = self.leisure_curvature
        of_leisure = (1 - hours) ** (1 - nu) / (1 - nu)
        return consumption ** (1 - sigma) / (1 - sigma) + self.leisure_weight * of_leisure


labor = np.exp(0.461831 * np.arange(-3, 4))
transition = np.array(
    [
        [0.746464, 0.252884, 0.000652, 0, 0, 0, 0],
        [0.046088, 0.761085, 0.192512, 0.000314, 0, 0, 0],
        [0.000028, 0.069422, 0.788612, 0.141793, 0.000145, 0, 0],
        [0, 0.000065, 0.100953, 0.797965, 0.100953, 0.000065, 0],
        [0, 0, 0.000145, 0.141793, 0.788612, 0.069422, 0.000028],
        [0, 0, 0, 0.000314, 0.192512, 0.761085, 0.046088],
        [0, 0, 0, 0, 0.000652, 0.252884, 0.746464],
    ]
)

ham_env.register(
    "PijoanMas2006-v0",
    preferences=SeparableLeisure(discount=0.945, max_hours=1.0),
    budget_set=OneAsset(max_assets=60.0, depreciation=0.083),
    shocks=MarkovLabor(tuple(labor), tuple(transition / transition.sum(axis=1, keepdims=True))),
    z=(1.18524, 0.12037),
    effective_hours=0.35,
)

PUBLISHED = {
    "capital_to_output": ("Capital over output", "3.00"),
    "hours": ("Mean hours", "0.33"),
    "earnings_gini": ("Earnings Gini", "0.33"),
    "wealth_gini": ("Wealth Gini", "0.65"),
    "wealth_fifth_1": ("Wealth of quintile 1", "0.1%"),
    "wealth_fifth_2": ("Wealth of quintile 2", "2.2%"),
    "wealth_fifth_3": ("Wealth of quintile 3", "9.2%"),
    "wealth_fifth_4": ("Wealth of quintile 4", "23.1%"),
    "wealth_fifth_5": ("Wealth of quintile 5", "65.4%"),
}


def reproduce(grid_points: int | None = None) -> Reproduction:
    env = gym.make("PijoanMas2006-v0")
    result = ham_env.solve_equilibrium(env, grid_points=grid_points)
    comparisons = [compare("Benchmark", *PUBLISHED[key], result.statistics[key]) for key in PUBLISHED]
    calibrated = ham_env.solve_equilibrium(
        env, grid_points=grid_points, calibrate={"leisure_weight": ("hours", 0.33)}
    )
    note = (
        "The printed weight of leisure, 0.856, does not give the printed hours on this chain. A weight of "
        f"{calibrated.economy.arguments['leisure_weight']:.2f} does."
    )
    return Reproduction(comparisons, [note])
