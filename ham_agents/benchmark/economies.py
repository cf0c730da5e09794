"""Sending an economy that a user registered to worker processes."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

from ham_agents.benchmark.parcel import Parcel
from ham_env.economy.catalog import CATALOG, full_id, register


@dataclass(frozen=True)
class UserEconomy:
    """A user's economy: its id, the module that registered it, and its parts."""

    env_id: str
    module: str
    parcel: Parcel

    def install(self) -> None:
        """Register the economy in this process, if it is a worker."""
        if isinstance(self.parcel, Parcel):  # it has not left the process that registered it
            return
        parts, prices, rest = self.parcel.open()
        register(
            self.env_id,
            **{name: kind(**values) for name, (kind, values) in parts.items()},
            z=prices,
            **rest,
        )
        CATALOG[self.env_id] = replace(CATALOG[self.env_id], module=self.module)


def user_economy(env_id: str) -> UserEconomy | None:
    """None for the library's economies, which every worker has."""
    if full_id(env_id) == env_id:
        return None
    entry = CATALOG[env_id]
    parts = {
        name: (type(part), {field.name: getattr(part, field.name) for field in fields(part) if field.init})
        for name, part in entry.defaults.parts.items()
    }
    rest = {"effective_hours": entry.defaults.effective_hours, "kind": type(entry.defaults)}
    return UserEconomy(env_id, entry.module, Parcel(env_id, (parts, entry.prices, rest)))
