"""A user's own economies, written against release 982a347. Frozen: never adapt this file to the library."""

from dataclasses import dataclass

import numpy as np

import ham_env
from ham_env.economy import (
    CRRA,
    POSITIVE,
    Bond,
    Bonds,
    CobbDouglas,
    ContinuousAR1,
    DiscreteAR1,
    Firm,
    Government,
    MarkovLabor,
    Number,
    OneAsset,
    Preferences,
    SeveralAssets,
    parameter,
)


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
    "FrozenCES-v0",
    preferences=Exponential(discount=0.96),
    budget_set=OneAsset(max_assets=60),
    shocks=DiscreteAR1(income_states=5),
    market=CES(),
)
ham_env.register(
    "FrozenTaxed-v0",
    preferences=Exponential(0.95, frisch=0.5, work_disutility=0.3),
    budget_set=OneAsset(max_assets=80, borrowing_limit=0.5),
    shocks=MarkovLabor(labor=[0.5, 1.5], transition=[[0.8, 0.2], [0.2, 0.8]]),
    government=Government(labor_tax=0.2, capital_tax=0.1),
    market=CobbDouglas(capital_share=0.3),
    z=(1.05, 0.12),
    effective_hours=0.9,
)
ham_env.register(
    "FrozenBonds-v0",
    preferences=CRRA(discount=0.97, risk_aversion=2),
    budget_set=Bond(borrowing_limit=1, max_assets=30),
    shocks=ContinuousAR1(),
    market=Bonds(),
)
ham_env.register(
    "FrozenAssets-v0",
    preferences=CRRA(home_production=0.1),
    budget_set=SeveralAssets(assets=2),
    shocks=MarkovLabor(),
)
