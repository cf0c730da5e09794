"""Krusell and Smith's (1998) economy, as Den Haan, Judd and Juillard (2010) calibrate it.

Periods are quarters.
"""

from typing import Any

from ham_env.economy import CRRA
from ham_env.economy.catalog.registry import CATALOG, register
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.cycle.parts import CyclicalFirm, Insurance, ScaledAsset, Spells

_EQUILIBRIUM = (0.1246988, 0.965327, 0.1377634, 0.963236)


def _law(economy: Any) -> tuple[float, ...]:
    """A law from another economy would have the wrong scale, so that gets a rough one of its own."""
    return _EQUILIBRIUM if economy.parts == CATALOG[economy.id].defaults.parts else economy.rough_law()


register(
    "KrusellSmith-v0",
    preferences=CRRA(discount=0.99),
    budget_set=ScaledAsset(depreciation=0.025),
    shocks=Spells(),
    government=Insurance(),
    market=CyclicalFirm(),
    z=_law,
    kind=CycleEconomy,
)
