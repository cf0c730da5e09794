"""The paper's economy, with from 1 to 16 kinds of capital."""

import json
from importlib.resources import files

from ham_env.economy import CRRA, MarkovLabor, SeveralAssets
from ham_env.economy.catalog.registry import register

_EQUILIBRIA = json.loads((files(__package__) / "multi_asset_z.json").read_text())

register(
    "MultiAsset-v0",
    preferences=CRRA(home_production=0.1),
    budget_set=SeveralAssets(),
    shocks=MarkovLabor(),
    z=lambda economy: tuple(_EQUILIBRIA[str(economy.budget_set.values()["assets"])]),
)
