"""Huggett (1996): the wealth distribution of a life-cycle economy with uncertain earnings and lifetimes.

It has 79 ages and 18 levels of labour, or 1,422 states, and newborns who draw labour from a law of their own.
The figures and the age profiles, which are second-hand there too, are from the repository
vfitoolkit/vfitoolkit-matlab-replication at 06ff8a6.
"""

import json
from importlib.resources import files
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import ndtr

import ham_env
from ham_agents.papers import Reproduction, compare
from ham_env.economy import CRRA, CobbDouglas, Government, LifeCycle, MarkovLabor, OneAsset

WORKING_YEARS = 45
POPULATION_GROWTH = 0.012
PAYROLL_TAX = 0.1
ages = json.loads((files("ham_agents.papers") / "huggett_1996.json").read_text())
survival = np.append(1 - np.array(ages["mortality"][:-1]), 0.0)
cohorts = np.cumprod(np.append(1.0, survival[:-1] / (1 + POPULATION_GROWTH)))
workers_per_pensioner = cohorts[:WORKING_YEARS].sum() / cohorts[WORKING_YEARS:].sum()

# Log labour has 17 nodes over ±4 of the newborns' standard deviations, and one more at +6.
nodes = np.sqrt(0.38) * np.append(np.linspace(-4, 4, 17), 6)


def normal_shares(mean: Any, variance: float) -> Any:
    """The probability that a normal draw is nearest to each node, as in Tauchen's method."""
    edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
    return np.diff(ndtr((edges - mean) / np.sqrt(variance)))


ham_env.register(
    "Huggett1996-v0",
    preferences=CRRA(discount=1.011, risk_aversion=1.5),
    budget_set=OneAsset(max_assets=600.0, depreciation=0.06),
    shocks=MarkovLabor(tuple(np.exp(nodes)), tuple(normal_shares(0.96 * nodes[:, None], 0.045))),
    # His tax rate, 0.195 / (1 - δ K/Y), is the one that pays for these purchases.
    government=Government(spending_to_output=0.195, balance="income_tax"),
    market=CobbDouglas(productivity=0.895944),
    demography=LifeCycle(
        age_profile=ages["earnings"],
        survival=tuple(survival),
        working_years=WORKING_YEARS,
        replacement_rate=PAYROLL_TAX * workers_per_pensioner,
        population_growth=POPULATION_GROWTH,
        newborn_shares=tuple(normal_shares(0.0, 0.38)),
    ),
    z=(1.07101, 0.10621),
    bequests_to_output=0.04,
)

TOP_SHARES = {0.01: "10.9%", 0.05: "32.9%", 0.2: "70.0%"}
NOTES = [
    "The row in which households may borrow a year's wage is not reproduced. There nobody may die in debt at "
    "the last age, so the limit depends on age, and a life cycle here has a limit of 0 at every age.",
    "An independent solver gives our top shares from the same age profiles, which are second-hand.",
]


def reproduce(grid_points: int | None = None) -> Reproduction:
    result = ham_env.solve_equilibrium(gym.make("Huggett1996-v0"), grid_points=grid_points)
    case = "No borrowing"
    comparisons = [
        compare(case, "Capital over output", "3.4", result.statistics["capital_to_output"]),
        compare(case, "Wealth Gini", "0.69", result.statistics["wealth_gini"]),
    ]
    mass = result.distribution.wealth
    wealth_below = np.cumsum(mass * result.distribution.assets)
    for top, printed in TOP_SHARES.items():
        share = 1 - np.interp(1 - top, np.cumsum(mass), wealth_below) / wealth_below[-1]
        comparisons.append(compare(case, f"Wealth of the top {top:.0%}", printed, share))
    return Reproduction(comparisons, NOTES)
