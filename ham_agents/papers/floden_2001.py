"""Flodén (2001): government debt and transfers as insurance.

It has a utility of its own, permanent types of labour, growth, and an income tax that balances the budget.
The benchmark's figures are the author's own output, in the repository flodenm/martin_floden_website at
5ac10cd. The gains are the article's.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents.papers import Reproduction, compare
from ham_env.economy import (
    POSITIVE,
    CobbDouglas,
    Government,
    LeisurePreferences,
    MarkovLabor,
    Number,
    OneAsset,
    parameter,
)


@dataclass(frozen=True)
class FlodenPreferences(LeisurePreferences):
    """u(c, h) = c^(1-μ) exp(-(1-μ) ζ h^(1+ν)) / (1-μ)"""

    risk_aversion: float = parameter(1.5, "Relative risk aversion, μ", Number(1, 20, "(]"))
    hours_weight: float = parameter(9.144947, "The weight of hours, ζ", POSITIVE)
    hours_curvature: float = parameter(2.0, "The curvature in hours, ν", POSITIVE)

    def u(self, consumption: Any, hours: Any) -> Any:
        composite = consumption * np.exp(-self.hours_weight * hours ** (1 + self.hours_curvature))
        return composite ** (1 - self.risk_aversion) / (1 - self.risk_aversion)


PREFERENCES = FlodenPreferences(discount=0.9884, max_hours=1.0)

# Log labour is a permanent ±0.34, for half of households each, plus an AR(1) with innovations of s.d. 0.21.
levels, transition = ham_env.tauchen(7, sd=0.21 / np.sqrt(1 - 0.9**2), persistence=0.9)
labor = np.kron(np.exp([-0.34, 0.34]), levels)
shares = np.kron([0.5, 0.5], np.linalg.matrix_power(transition, 1000)[0])

ham_env.register(
    "Floden2001-v0",
    preferences=PREFERENCES,
    budget_set=OneAsset(max_assets=60.0, depreciation=0.075),
    shocks=MarkovLabor(tuple(labor / (shares @ labor)), tuple(np.kron(np.eye(2), transition)), tuple(shares)),
    government=Government(
        spending_to_output=0.217, transfer_to_output=0.082, debt_to_output=2 / 3, balance="income_tax"
    ),
    market=CobbDouglas(capital_share=0.3, growth=0.0185),
    z=(1.03629, 0.1201),
    effective_hours=0.31528,
)

BENCHMARK = {
    "interest_rate": ("Interest rate", "4.5112%"),
    "income_tax": ("Income tax", "37.5843%"),
    "capital_to_output": ("Capital over output", "2.497673"),
    "hours": ("Mean hours", "0.291009"),
    "labor": ("Labour", "0.315284"),
    "wealth_gini": ("Wealth Gini", "0.608813"),
    "consumption_gini": ("Consumption Gini", "0.254825"),
    "earnings_gini": ("Earnings Gini", "0.418874"),
}
# The best pair of transfers and debt, the best transfer and the best debt, each with its gain.
POLICIES = ((0.23, -1.0, "3.4%"), (0.19, 2 / 3, "2.6%"), (0.082, 1.5, "0.1%"))
NOTES = [
    "The benchmark's published figures are the author's own output, to six decimals, which is finer than "
    "our grid can resolve. The gains are the article's. They compare steady states, and leave "
    "out the transition."
]


def welfare(result: Any) -> float:
    """Households' mean lifetime utility."""
    return float(result.distribution.mass.ravel() @ result.policy.value(result.distribution.states))


def reproduce(grid_points: int | None = None) -> Reproduction:
    benchmark = ham_env.solve_equilibrium(gym.make("Floden2001-v0"), grid_points=grid_points)
    ours = benchmark.prices | benchmark.statistics
    comparisons = [compare("Benchmark", *BENCHMARK[key], ours[key]) for key in BENCHMARK]
    for transfer, debt, printed in POLICIES:
        env = gym.make("Floden2001-v0", transfer_to_output=transfer, debt_to_output=debt)
        result = ham_env.solve_equilibrium(env, grid_points=grid_points)
        # Utility is homogeneous in consumption, of degree 1 - μ.
        gain = (welfare(result) / welfare(benchmark)) ** (1 / (1 - PREFERENCES.risk_aversion)) - 1
        comparisons.append(
            compare(f"Transfers {transfer:g}, debt {debt:.3g}", "Steady-state gain", printed, gain)
        )
    return Reproduction(comparisons, NOTES)
