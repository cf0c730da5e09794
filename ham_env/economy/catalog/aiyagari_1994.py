"""Table II of Aiyagari (1994): a discretised AR(1), and no home production."""

from ham_env.economy import CRRA, DiscreteAR1, OneAsset
from ham_env.economy.catalog.registry import register

register(
    "Aiyagari1994-v0",
    preferences=CRRA(discount=0.96, risk_aversion=3.0),
    budget_set=OneAsset(max_assets=150.0),
    shocks=DiscreteAR1(),
    z=(1.25224, 0.10916),
)
