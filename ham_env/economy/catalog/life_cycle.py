"""Conesa and Krueger's (1999) economy with symmetric risk: 66 years from age 20, of which 45 are worked.

The profiles of efficiency and survival are the authors', as the repository
vfitoolkit/vfitoolkit-matlab-replication gives them at 06ff8a6.
"""

import json
from importlib.resources import files

from ham_env.economy import CRRA, LifeCycle, MarkovLabor, OneAsset
from ham_env.economy.catalog.registry import register

_AGES = json.loads((files(__package__) / "life_cycle.json").read_text())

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
