"""Huggett (1993): no firm, and bonds in zero net supply. A year has six periods."""

from ham_env.economy import CRRA, Bond, Bonds, MarkovLabor
from ham_env.economy.catalog.registry import register

register(
    "Huggett-v0",
    preferences=CRRA(discount=0.99322, risk_aversion=1.5),
    budget_set=Bond(max_assets=60.0, borrowing_limit=3.992014),  # a debt whose face value is 4
    shocks=MarkovLabor(labor=(0.1, 1.0), transition=((0.5, 0.5), (0.075, 0.925))),
    market=Bonds(),
    z=(1.0, 0.002),
)
