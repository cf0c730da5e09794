"""Aiyagari's (1994) economy, in which households also choose their hours."""

from ham_env.economy import CRRA, DiscreteAR1, OneAsset
from ham_env.economy.catalog.registry import register

register(
    "AiyagariHours-v0",
    preferences=CRRA(discount=0.96, risk_aversion=3.0, frisch=0.5),
    budget_set=OneAsset(max_assets=150.0),
    shocks=DiscreteAR1(),
    z=(1.25116, 0.10933),
    effective_hours=0.82099,
)
