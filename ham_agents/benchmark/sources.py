"""The datasets and seeds of a command, in a form that can be sent to a worker."""

from __future__ import annotations

import copy
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import ham_env
from ham_agents.benchmark.baselines import SHARED
from ham_agents.benchmark.economies import UserEconomy, user_economy
from ham_agents.benchmark.jobs import Row, digest
from ham_agents.benchmark.suites import SUITES
from ham_env import checks
from ham_env.data.standard import standard_name
from ham_env.data.transitions import Transitions


@dataclass(frozen=True)
class Source:
    """A dataset's columns, and what a worker needs: a standard name, or else the rows and their economy."""

    columns: Row
    data: str | Transitions
    economy: UserEconomy | None
    tier: str  # whose settings the baselines get, as "family/tier"

    def load(self) -> Transitions:
        """The rows, which a run may change in place."""
        if self.economy:
            self.economy.install()
        if isinstance(self.data, str):
            return ham_env.load_dataset(self.data, self.columns.get("draw", 0))
        return copy.deepcopy(self.data)

    def own_seed(self, seed: int) -> int:
        """What a run on this draw is given, so that no two runs start alike."""
        return int(seed + 10_000 * self.columns.get("draw", 0))


def sources_of(datasets: Any, draws: int) -> list[Source]:
    """Every draw of every dataset. A suite's name stands for its datasets."""
    pairs = [
        pair
        for name, source in named("datasets", datasets)
        for pair in (
            [(None, each) for each in SUITES[source]]
            if isinstance(source, str) and source in SUITES
            else [(name, source)]
        )
    ]
    sources = [
        _source(name, source, draw)
        for draw in range(checks.integer("draws", draws, 1, 1000))
        for name, source in pairs
    ]
    require_distinct(
        "datasets", {(s.columns["dataset"], s.columns["fingerprint"]) for s in sources[: len(pairs)]}
    )
    return sources


def seeds_of(seeds: int | Iterable[int]) -> list[int]:
    """From their number, or from the seeds themselves."""
    if isinstance(seeds, numbers.Number):
        seeds = range(checks.integer("seeds", seeds, 1, 10_000))
    if not (checked := [checks.seed(seed) for seed in seeds]):  # type: ignore[union-attr]
        raise ValueError("seeds must not be empty")
    return checked


def named(kind: str, given: Any) -> list[tuple[str | None, Any]]:
    """The entries of a dict, a list or one thing, each with its name if it has one."""
    if not isinstance(given, Mapping | list | tuple):
        given = [given]
    if not given:
        raise ValueError(f"{kind} must not be empty")
    return list(given.items()) if isinstance(given, Mapping) else [(None, entry) for entry in given]


def require_distinct(kind: str, identities: set[tuple[str, str]]) -> None:
    """Raise if one name stands for two hashes."""
    if len(dict(identities)) < len(identities):
        raise ValueError(f"two different {kind} have the same name. Pass a dict of names instead of a list")


def _source(name: str | None, source: Any, draw: int) -> Source:
    if draw and isinstance(source, Transitions):
        raise ValueError("only standard datasets have further draws. Give them by name")
    data = source if isinstance(source, Transitions) else ham_env.load_dataset(source, draw)
    own = f"{data.behavior}-{len(data)}" if data is source else os.fspath(source)
    economy = user_economy(data.env_id)
    columns = {
        "dataset": name or own,
        "size": len(data),
        "fingerprint": data.fingerprint(),
        "economy": digest([data.env_id, data.arguments, *([economy.parcel.identity] if economy else [])]),
    }
    columns |= {"draw": draw} if draw else {}  # so that runs stored without one still resume
    standard = standard_name(data)
    tier = f"{standard.partition('/')[0]}/{data.behavior}" if standard else SHARED
    return Source(columns, own if own in ham_env.list_datasets() else data, economy, tier)
