"""The datasets of a command, in a form that can be sent to a worker, and named suites of them."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

import ham_env
from ham_agents.benchmark.jobs import Row, digest
from ham_agents.benchmark.user_code import ADDED_FIELDS, Parcel
from ham_env import checks
from ham_env.data.behaviors import TIERS
from ham_env.data.standard import PRICE_TIERS, standard_name
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import CATALOG, full_id, make_economy, register

# Written out, since a suite must stay as it is when a family is added.
OTHER_FAMILIES = (
    *("aiyagari-continuous", "aiyagari-hours", "krusell-smith", "life-cycle"),
    *("multi-asset-1", "multi-asset-2", "multi-asset-4", "multi-asset-8"),
)
_AIYAGARI = [f"aiyagari/{tier}-10k-v0" for tier in TIERS]
_ALL = _AIYAGARI + [f"{family}/{tier}-10k-v0" for family in OTHER_FAMILIES for tier in ("uniform", "medium")]
SUITES = {
    "aiyagari-v0": _AIYAGARI,
    "all-v0": [name for name in _ALL if "life-cycle" not in name],
    "all-v1": _ALL,
    "aiyagari-prices-v0": [f"aiyagari-prices/{tier}-10k-v0" for tier in PRICE_TIERS],
}


@dataclass(frozen=True)
class Source:
    """One draw of one dataset.

    Attributes:
        columns: What each of its runs records about it.
        data: A standard dataset's name, or else the rows.
        draw: Which sample from a standard dataset's recipe.
        tier: "family/tier" for a standard dataset, whose settings the baselines get. Otherwise empty.
        economy: For an economy that the user registered: the parcel of its parts, and its module.
    """

    columns: Row
    data: str | Transitions
    draw: int
    tier: str
    economy: tuple[Parcel, str] | None

    def load(self) -> Transitions:
        """The rows, which a run may change in place. On a worker, it registers the user's economy."""
        if isinstance(self.data, str):
            return ham_env.load_dataset(self.data, self.draw)
        if self.economy and not isinstance(self.economy[0], Parcel):  # it has been sent to a worker
            _register(self.data.env_id, *self.economy)
        return copy.deepcopy(self.data)


def sources_of(datasets: Any, draws: int) -> list[Source]:
    """Every draw of every dataset. A suite's name stands for its datasets."""
    pairs: list[tuple[str | None, Any]] = []
    for name, dataset in named("datasets", datasets):
        is_suite = isinstance(dataset, str) and dataset in SUITES
        pairs += named("datasets", SUITES[dataset]) if is_suite else [(name, dataset)]
    return [_source(*pair, draw) for draw in range(checks.integer("draws", draws, 1, 1000)) for pair in pairs]


def named(kind: str, given: Any) -> list[tuple[str | None, Any]]:
    """The entries of a dict, a list or one thing, each with its name if it has one."""
    if not isinstance(given, Mapping | list | tuple):
        given = [given]
    if not given:
        raise ValueError(f"{kind} must not be empty")
    return list(given.items()) if isinstance(given, Mapping) else [(None, entry) for entry in given]


def has_other_rewards(data: Transitions, any_units: bool) -> bool:
    """Whether the logged rewards differ from the economy's own by more than noise.

    The rows are cut into ten groups by the true reward, and by each entry of the observation and the action.
    The rewards differ if, in any group, the mean gap is beyond both chance and 2% of the rewards' spread.

    Args:
        data: The log. Fewer than 100 rows are too few to tell.
        any_units: Allow a shift and a positive factor, which change no optimal policy.
    """
    if len(data) < 100:
        return False
    _, choice = data.task.decode(data.observations, data.actions)
    true = make_economy(data.env_id, data.arguments).period.utility(choice.spending, choice.hours)
    # Rounding to float32 distorts the utility of those who spend almost nothing.
    table = np.column_stack([data.rewards, true, data.observations, data.actions])
    logged, true, *entries = table[true >= np.quantile(true, 0.05, method="lower")].T
    gaps = logged - true
    if any_units:
        slope, shift = np.polyfit(true, logged, 1)
        gaps = logged - slope * true - shift
        error = (gaps.std() / np.sqrt(len(true)) + 1e-12 * abs(shift)) / true.std()
        if slope <= min(3 * error, 1 - 5 * error):  # they do not rise with the true ones
            return True
    return any(
        abs(group.mean()) > 6 * max(group.std(), gaps.std()) / np.sqrt(len(group)) + 0.02 * logged.std()
        for key in (true, *entries)
        for group in np.array_split(gaps[np.argsort(key)], 10)
    )


def _source(name: str | None, dataset: Any, draw: int) -> Source:
    if not isinstance(dataset, Transitions):
        data = ham_env.load_dataset(dataset, draw)
        default_name = os.fspath(dataset)
    elif draw:
        raise ValueError("only standard datasets have further draws. Give them by name")
    else:
        data = dataset
        default_name = f"{data.behavior}-{len(data)}"
    economy = _user_economy(data.env_id)
    columns = {
        "dataset": name or default_name,
        "size": len(data),
        "fingerprint": data.fingerprint(),
        "economy": digest([data.env_id, data.arguments, *([economy[0].identity] if economy else [])]),
    }
    if draw:  # runs that were stored without one must still be found
        columns["draw"] = draw
    tier = (standard_name(data) or "").rsplit("-", 2)[0]
    return Source(
        columns, default_name if default_name in ham_env.list_datasets() else data, draw, tier, economy
    )


def _user_economy(env_id: str) -> tuple[Parcel, str] | None:
    """What `_register` needs, or None for the library's economies, which every worker has."""
    if full_id(env_id) == env_id:
        return None
    entry = CATALOG[env_id]
    parts = {}
    for name, part in entry.defaults.parts.items():
        values = {field.name: getattr(part, field.name) for field in fields(part) if field.init}
        parts[name] = type(part), dict(item for item in values.items() if item not in ADDED_FIELDS.items())
    rest = {"effective_hours": entry.defaults.effective_hours, "kind": type(entry.defaults)}
    return Parcel(env_id, (parts, entry.prices, rest)), entry.module


def _register(env_id: str, parcel: Parcel, module: str) -> None:
    parts, prices, rest = parcel.open()
    register(env_id, **{name: kind(**values) for name, (kind, values) in parts.items()}, z=prices, **rest)
    CATALOG[env_id] = replace(CATALOG[env_id], module=module)
