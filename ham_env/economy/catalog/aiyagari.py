"""The paper's economy: one asset, and a job or none. It takes any finite chain."""

from ham_env.economy import CRRA, MarkovLabor
from ham_env.economy.catalog.registry import register

register(
    "Aiyagari-v0",
    preferences=CRRA(home_production=0.1, temperature=0.1),
    shocks=MarkovLabor(),
    z=(1.15187, 0.12664),
)
