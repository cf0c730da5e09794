"""The standard datasets: recipes that are run on first use, and a cache of what they made."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from scipy.special import ndtri

from ham_env import access, checks
from ham_env.data.behaviors import TIERS, frozen_tables
from ham_env.data.collection import RawDraws, collect
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.files import PathLike

SIZES = {"1k": 1_000, "10k": 10_000, "100k": 100_000, "1m": 1_000_000}
PRICE_TIERS = ("uniform", "medium", "expert", "noisy")  # of a family that is logged at several prices
REWARD_NOISE = 0.2  # the standard deviation in the tier "noisy", which is otherwise "uniform"


class _Recipe(NamedTuple):
    family: str
    tier: str
    size: int

    @property
    def behavior(self) -> str:
        return "uniform" if self.tier == "noisy" else self.tier


@cache
def _recipes() -> dict[str, _Recipe]:
    return {
        f"{family}/{tier}-{label}-v0": _Recipe(family, tier, size)
        for family, several, _ in (key.partition("@") for key in frozen_tables())
        for tier in (PRICE_TIERS if several else TIERS)
        for label, size in SIZES.items()
    }


def list_datasets() -> list[str]:
    """The names of the standard datasets, each of the form `FAMILY/TIER-SIZE-v0`."""
    return list(_recipes())


def make_dataset(name: str, draw: int = 0) -> Transitions:
    """Run a standard dataset's recipe. Each of its family's prices gets an equal share of the rows."""
    recipe = _recipes()[name]
    seed = _seed(name, draw)
    economies = [
        make_economy(frozen["env_id"], frozen["arguments"])
        for key, frozen in frozen_tables().items()
        if key.partition("@")[0] == recipe.family
    ]
    with access.recording():  # loading a dataset is no use of the simulator, whether or not it is cached
        data = Transitions.concatenate(
            collect(economy, recipe.size // len(economies), recipe.behavior, seed + (index << 56))
            for index, economy in enumerate(economies)
        )
    data.seed = seed
    if recipe.tier == "noisy":
        data.rewards += REWARD_NOISE * ndtri(RawDraws(seed + (1 << 62)).random(len(data)))
    return data


def _seed(name: str, draw: int) -> int:
    return zlib.crc32(name.encode()) + (draw << 32)


def standard_name(data: Transitions) -> str | None:
    """The name of the recipe that made these rows, in any draw, if one did."""
    for name, recipe in _recipes().items():
        if (data.behavior, len(data), (data.seed or 0) % 2**32) == (
            recipe.behavior,
            recipe.size,
            _seed(name, 0),
        ):
            return name
    return None


def cache_folder() -> Path:
    """Where standard datasets are kept: `$HAM_DATASETS`, or `concave-ham` in the user's cache folder."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("HAM_DATASETS") or caches / "concave-ham")


def load_dataset(name_or_path: PathLike, draw: int = 0) -> Transitions:
    """Open a dataset. Nothing that a file names is run or imported.

    Args:
        name_or_path: A saved file, "minari:ID" for a local Minari dataset, or a name from `list_datasets`.
            A standard dataset is generated on first use, and then cached.
        draw: For a standard dataset, which of the independent samples from its recipe. Each is reproducible.

    Example:
        >>> len(load_dataset("aiyagari/medium-10k-v0", draw=1))
        10000
    """
    name = os.fspath(name_or_path)
    draw = checks.integer("draw", draw, 0, 1_000_000)
    if name in _recipes():
        return _cached(name, draw)
    if draw:
        raise ValueError(f"only standard datasets have further draws, and {checks.shown(name)} is not one")
    if name.startswith("minari:"):
        return Transitions.from_minari(name.removeprefix("minari:"))
    if re.fullmatch(r"[\w-]+/[\w-]+", name) and not os.path.exists(name):
        hint = checks.suggestion(name, _recipes())
        raise ValueError(f"no dataset or file is called {name!r}.{hint} `ham collect --list` shows the names")
    return Transitions.load(name)


def _cached(name: str, draw: int) -> Transitions:
    """A standard dataset from the cache, to which it is added if it is missing."""
    path = cache_folder() / (f"{name}.draw{draw}.h5" if draw else f"{name}.h5")
    with contextlib.suppress(OSError, ValueError):  # a missing or damaged copy is made again
        data = Transitions.load(path)
        if data.seed == _seed(name, draw) and len(data) == _recipes()[name].size:
            return data
    data = make_dataset(name, draw)
    try:
        data.save(path, overwrite=True)  # two processes may race, but they write the same rows
    except OSError as error:
        warnings.warn(f"{name} was made but not cached: {error}", stacklevel=3)
    return data
