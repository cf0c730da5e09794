"""One file an environment id. Importing a file registers its id."""

from ham_env.economy.catalog import (  # noqa: F401
    aiyagari,
    aiyagari_1994,
    aiyagari_continuous,
    aiyagari_hours,
    huggett,
    krusell_smith,
    life_cycle,
    multi_asset,
)
from ham_env.economy.catalog.registry import CATALOG, announce, full_id, make_economy, register

__all__ = ["CATALOG", "announce", "full_id", "make_economy", "register"]
