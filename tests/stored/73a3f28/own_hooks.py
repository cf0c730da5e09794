"""A user's own economies, written against release 73a3f28. Frozen: never adapt this file to the library."""

from dataclasses import dataclass

import numpy as np

import ham_env
from ham_env.economy import (
    CRRA,
    POSITIVE,
    CobbDouglas,
    DiscreteAR1,
    Government,
    LeisurePreferences,
    LifeCycle,
    MarkovLabor,
    OneAsset,
    parameter,
)


@dataclass(frozen=True)
class TwoBrackets(Government):
    threshold: float = parameter(1.5, "The earnings at which the upper bracket starts", POSITIVE)

    def tax(self, earnings, interest):
        return 0.1 * earnings + 0.2 * np.maximum(earnings - self.threshold, 0) + 0.25 * interest


@dataclass(frozen=True)
class Composite(LeisurePreferences):
    hours_weight: float = parameter(3.0, "The weight of hours", POSITIVE)

    def u(self, consumption, hours):
        return -np.exp(self.hours_weight * hours**3) / consumption


ham_env.register(
    "FrozenBrackets-v0",
    preferences=CRRA(discount=0.9),
    budget_set=OneAsset(max_assets=40),
    shocks=DiscreteAR1(income_states=3, income_method="rouwenhorst"),
    government=TwoBrackets(),
)
ham_env.register(
    "FrozenLeisure-v0",
    preferences=Composite(discount=0.9, max_hours=1),
    budget_set=OneAsset(max_assets=20),
    shocks=MarkovLabor(labor=[0.5, 1.5], transition=[[0.8, 0.2], [0.2, 0.8]]),
)
ham_env.register(
    "FrozenLives-v0",
    preferences=CRRA(discount=0.7, risk_aversion=2),
    budget_set=OneAsset(max_assets=4, depreciation=0.5),
    shocks=MarkovLabor(labor=[0.5, 1.5], transition=[[0.8, 0.2], [0.2, 0.8]]),
    government=Government(spending_to_output=0.1, balance="income_tax"),
    market=CobbDouglas(),
    demography=LifeCycle(
        age_profile=[1, 1.5, 1.2, 0],
        survival=[0.99, 0.95, 0.8, 0],
        working_years=3,
        replacement_rate=0.3,
        population_growth=0.1,
        newborn_shares=[0.9, 0.1],
    ),
)
