"""Pijoan-Mas (2006): households insure themselves by saving and by working longer hours.

It has a utility of its own, one of whose parameters is then calibrated. The chain for labour is that of the
repository aledinola/PijoanMasTaxes at 2b89776.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents.reproduce import Reproduction, Statistic
from ham_env.economy import POSITIVE, LeisurePreferences, MarkovLabor, Number, OneAsset, parameter


@dataclass(frozen=True)
class SeparableLeisure(LeisurePreferences):
    """u(c, h) = c^(1-σ) / (1-σ) + λ (1-h)^(1-ν) / (1-ν)"""

    risk_aversion: float = parameter(1.458, "The curvature in consumption, σ", Number(1, 20, "(]"))
    leisure_curvature: float = parameter(2.833, "The curvature in leisure, ν", Number(1, 20, "(]"))
    leisure_weight: float = parameter(0.856, "The weight of leisure, λ", POSITIVE)

    def u(self, consumption: Any, hours: Any) -> Any:
        sigma, nu = self.risk_aversion, self.leisure_curvature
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
    "capital_to_output": (Statistic("Capital over output", 0.01), 3.00),
    "hours": (Statistic("Mean hours", 0.01), 0.33),
    "earnings_gini": (Statistic("Earnings Gini", 0.01), 0.33),
    "wealth_gini": (Statistic("Wealth Gini", 0.01), 0.65),
} | {
    f"wealth_fifth_{k}": (Statistic(f"Wealth of quintile {k}", 0.01, ".1%"), share)
    for k, share in enumerate((0.001, 0.022, 0.092, 0.231, 0.654), 1)
}


def reproduce(grid_points: int | None = None) -> Reproduction:
    env = gym.make("PijoanMas2006-v0")
    result = ham_env.solve_equilibrium(env, grid_points=grid_points)
    comparisons = [
        statistic.compare("Benchmark", published, result.statistics[key])
        for key, (statistic, published) in PUBLISHED.items()
    ]
    calibrated = ham_env.solve_equilibrium(
        env, grid_points=grid_points, calibrate={"leisure_weight": ("hours", 0.33)}
    )
    note = (
        "The printed weight of leisure, 0.856, does not give the printed hours on this chain. A weight of "
        f"{calibrated.economy.arguments['leisure_weight']:.2f} does."
    )
    return Reproduction(comparisons, [note])
