"""A change of parameters, for ever or fading, and the economy that it makes at each date."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ham_env import checks
from ham_env.economy.economy import Economy


@dataclass(frozen=True)
class Reform:
    """The parameters' values at t = 0.

    With a `decay`, their distance from the old ones is `decay^t` of that.
    """

    change: Mapping[str, float]
    decay: float | None

    @classmethod
    def of(cls, economy: Economy, change: Any, decay: float | None) -> Reform:
        if not isinstance(change, Mapping) or not change:
            raise ValueError(
                f'change must name a parameter, as in {{"labor_tax": 0.2}}, got {checks.shown(change)}'
            )
        for name in change:
            economy.scalar(name, "change along a path")
            if reason := economy.parameters[name].fixed:
                raise ValueError(f"{name} cannot change along a path, because {reason}")
        values = {name: checks.number(name, value) for name, value in change.items()}
        changed = economy.replace(**values)
        if changed.task.action_size != economy.task.action_size:
            raise ValueError(
                "frisch cannot change from or to 0 along a path: hours are chosen at every date, or at none"
            )
        if len(changed.task.states.levels) != len(economy.task.states.levels):
            raise ValueError(
                f"{' and '.join(values)} cannot change so along a path: the number of income states would "
                "change"
            )
        if changed.parts == economy.parts:
            raise ValueError(f"the change changes nothing: the economy already has {checks.shown(values)}")
        if changed.needs_simulation or economy.needs_simulation:
            raise ValueError("with several assets, a path needs temperature 0")
        rate = None if decay is None else checks.number("decay", decay, 0, 1)
        return cls(values, None if rate == 1 else rate)

    def economies(self, before: Economy, horizon: int) -> list[Economy]:
        """At each date. Their market condition plays no part."""
        if self.decay is None:
            return [before.replace(**self.change)] * horizon
        old = {name: before.scalar(name, "change")[0] for name in self.change}
        moved = {name: part for name, part in before.parts.items() if part.parameters().keys() & old.keys()}
        economies = []
        for t in range(horizon):
            values = {
                name: old[name] + self.decay**t * (new - old[name]) for name, new in self.change.items()
            }
            parts: dict[str, Any] = {name: part.set(values) for name, part in moved.items()}
            economies.append(replace(before, **parts))
        return economies

    def notes(self, economy: Economy) -> list[str]:
        """What a user who asked for this might not expect."""
        changed = economy.replace(**self.change)
        notes = [note for note in changed.notes() if note not in economy.notes()]
        if abs(rise := changed.income.chain.mean / economy.income.chain.mean - 1) > 1e-3:
            notes.append(f"the change also moves mean labour, by {rise:+.1%}, and the gains include that")
        if tastes := self.tastes(economy):
            notes.append(
                f"welfare is left out: {tastes[0]} changes what a given life is worth, so utility before "
                "and after cannot be compared"
            )
        return notes

    def tastes(self, economy: Economy) -> list[str]:
        """The changed parameters that alter what a given life is worth."""
        own = economy.preferences
        return [name for name in self.change if name in own.parameters() and name not in own.CIRCUMSTANCES]
