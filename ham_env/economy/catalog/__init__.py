"""The shipped economies. Importing this package registers their ids, with `registry.register`."""

import json
from importlib.resources import files
from typing import Any

from ham_env.economy import (
    CRRA,
    Bond,
    Bonds,
    ContinuousAR1,
    DiscreteAR1,
    LifeCycle,
    MarkovLabor,
    OneAsset,
    SeveralAssets,
)
from ham_env.economy.catalog.registry import CATALOG, announce, full_id, make_economy, register
from ham_env.economy.cycle.economy import CycleEconomy, CyclicalFirm, Insurance, ScaledAsset, Spells

__all__ = ["CATALOG", "announce", "full_id", "make_economy", "register"]

# The paper's economy: one asset, and a job or none. It takes any finite chain.
register(
    "Aiyagari-v0",
    preferences=CRRA(home_production=0.1, temperature=0.1),
    shocks=MarkovLabor(),
    z=(1.15187, 0.12664),
)


# Table II of Aiyagari (1994): a discretised AR(1), and no home production.
register(
    "Aiyagari1994-v0",
    preferences=CRRA(discount=0.96, risk_aversion=3.0),
    budget_set=OneAsset(max_assets=150.0),
    shocks=DiscreteAR1(),
    z=(1.25224, 0.10916),
)


# The paper's economy, with continuous labour.
register(
    "AiyagariContinuous-v0",
    preferences=CRRA(home_production=0.1, temperature=0.1),
    shocks=ContinuousAR1(),
    z=(1.13138, 0.13075),
)


# Aiyagari's (1994) economy, in which households also choose their hours.
register(
    "AiyagariHours-v0",
    preferences=CRRA(discount=0.96, risk_aversion=3.0, frisch=0.5),
    budget_set=OneAsset(max_assets=150.0),
    shocks=DiscreteAR1(),
    z=(1.25116, 0.10933),
    effective_hours=0.82099,
)


# Huggett (1993): no firm, and bonds in zero net supply. A year has six periods.
register(
    "Huggett-v0",
    preferences=CRRA(discount=0.99322, risk_aversion=1.5),
    budget_set=Bond(max_assets=60.0, borrowing_limit=3.992014),  # a debt whose face value is 4
    shocks=MarkovLabor(labor=(0.1, 1.0), transition=((0.5, 0.5), (0.075, 0.925))),
    market=Bonds(),
    z=(1.0, 0.002),
)


_DEFAULT_LAW = (0.1246988, 0.965327, 0.1377634, 0.963236)


def _law(economy: Any) -> tuple[float, ...]:
    """The equilibrium law at the default parameters. At others, it would have the wrong scale."""
    return _DEFAULT_LAW if economy.parts == CATALOG[economy.id].defaults.parts else economy.rough_law()


# Krusell and Smith's (1998) economy, as Den Haan, Judd and Juillard (2010) calibrate it.
# Periods are quarters.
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


_AGES = json.loads((files(__package__) / "life_cycle.json").read_text())

# Conesa and Krueger's (1999) economy with symmetric risk: 66 years from age 20, of which 45 are worked.
# The profiles of efficiency and survival are the authors', as the repository
# vfitoolkit/vfitoolkit-matlab-replication gives them at 06ff8a6.
register(
    "LifeCycle-v0",
    preferences=CRRA(discount=0.97, risk_aversion=2.0, consumption_share=0.42),
    budget_set=OneAsset(max_assets=60.0, depreciation=0.06),
    shocks=MarkovLabor(labor=(0.73, 1.27), transition=((0.82, 0.18), (0.18, 0.82))),
    demography=LifeCycle(**_AGES, working_years=45, replacement_rate=0.5, population_growth=0.011),
    z=(1.21535, 0.11512),
    effective_hours=0.39835,
    bequests_to_output=0.029715,
)


_EQUILIBRIA = json.loads((files(__package__) / "multi_asset_z.json").read_text())

# The paper's economy, with from 1 to 16 kinds of capital.
register(
    "MultiAsset-v0",
    preferences=CRRA(home_production=0.1),
    budget_set=SeveralAssets(),
    shocks=MarkovLabor(),
    z=lambda economy: tuple(_EQUILIBRIA[str(economy.budget_set.values()["assets"])]),
)
