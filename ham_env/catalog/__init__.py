"""One file an environment id. Importing a file registers its id."""

from ham_env.catalog import aiyagari, aiyagari_1994, aiyagari_continuous, aiyagari_hours, huggett, multi_asset  # noqa: F401
from ham_env.catalog.registry import CATALOG, announce, full_id, make_economy, register

__all__ = ["CATALOG", "announce", "full_id", "make_economy", "register"]
