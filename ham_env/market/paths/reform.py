"""A change of parameters, and the economy that it makes at each date."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy

LONGEST = 2000  # periods over which a change can be spelt out or phased in


@dataclass(frozen=True)
class Reform:
    """Each parameter's new value or a list of them by period, whose last stays.

    At t, `min((t + 1) / phase_in, 1) * decay^t` of its distance from the old value applies.
    """

    change: Mapping[str, Any]
    decay: float | None = None
    phase_in: int = 1

    @classmethod
    def of(cls, economy: Economy, change: Any, decay: float | None, phase_in: int = 1) -> Reform:
        if not isinstance(change, Mapping) or not change:
            raise ValueError(
                f'change must name a parameter, as in {{"labor_tax": 0.2}}, got {checks.shown(change)}'
            )
        for name in change:
            economy.scalar(name, "change along a path")
            if reason := economy.parameters[name].fixed:
                raise ValueError(f"{name} cannot change along a path, because {reason}")
        rate = None if decay is None else checks.number("decay", decay, 0, 1)
        values = {name: checked_values(name, value) for name, value in change.items()}
        reform = cls(values, None if rate == 1 else rate, checks.integer("phase_in", phase_in, 1, LONGEST))
        changed = [economy.replace(**each) for each in reform._announced]
        for each in changed:
            if each.task.action_size != economy.task.action_size:
                name = "consumption_share" if "consumption_share" in change else "frisch"
                raise ValueError(
                    f"{name} cannot change in this way along a path: hours are chosen at all dates or none"
                )
            if len(each.states) != len(economy.states):
                raise ValueError(
                    f"{' and '.join(values)} cannot change in this way along a path: the number of income "
                    "states would change"
                )
            if each.needs_simulation or economy.needs_simulation:
                raise ValueError("with several assets, a path needs temperature 0")
        if all(each.parts == economy.parts for each in changed):
            raise ValueError(f"the change has no effect: the economy already has {checks.shown(values)}")
        return reform

    def final(self, before: Economy) -> Economy | None:
        """The economy in the long run. None if that is the first one again."""
        after = before.replace(**self._announced[-1])
        return None if self.decay is not None or after.parts == before.parts else after

    def length(self, precision: float) -> int:
        """The periods until what is left of the change's own movement is below this share."""
        fading = math.ceil(math.log(precision) / math.log(self.decay)) if self.decay else 0
        return max(self.phase_in, len(self._announced), fading)

    def values(self, before: Economy, horizon: int) -> dict[str, Array]:
        """Each parameter at each date."""
        dates, values = np.arange(horizon), {}
        share = np.minimum((dates + 1) / self.phase_in, 1.0) * (
            1.0 if self.decay is None else self.decay**dates
        )
        for name, announced in self.change.items():
            old, new = before.scalar(name, "change")[0], np.take(announced, dates, mode="clip")
            values[name] = np.where(share == 1, new, old + share * (new - old))
        return values

    def economies(self, before: Economy, horizon: int) -> list[Economy]:
        """At each date. Their market condition plays no part, and dates that are alike share one."""
        moved = {
            name: part for name, part in before.parts.items() if part.parameters().keys() & self.change.keys()
        }
        same_states = not (moved.keys() - {"government", "market", "budget_set"} or "growth" in self.change)
        economies, latest = [before], None
        for row in np.transpose(list(self.values(before, horizon).values())).tolist():
            values = dict(zip(self.change, row, strict=True))
            parts: dict[str, Any] = {name: part.set(values) for name, part in moved.items()}
            parts["demography"] = parts.get("demography", before.demography).following(
                economies[-1].demography
            )
            economies.append(economies[-1] if parts == latest else replace(before, **parts))
            latest = parts
            if same_states:
                vars(economies[-1]).update(income=before.income, states=before.states)
        return economies[1:]

    def notes(self, economy: Economy) -> list[str]:
        """What a user who asked for this might not expect."""
        changed = economy.replace(**self._announced[-1])
        notes = [note for note in changed.notes() if note not in economy.notes()]
        if abs(rise := changed.states.mean_labor / economy.states.mean_labor - 1) > 1e-3:
            notes.append(f"the change also moves mean labour, by {rise:+.1%}, and the gains include that")
        if tastes := self.tastes(economy):
            notes.append(
                f"welfare is left out: {tastes[0]} changes preferences, so utility before "
                "and after cannot be compared"
            )
        return notes

    def tastes(self, economy: Economy) -> list[str]:
        """The changed parameters that alter what a given detrended life is worth."""
        own = economy.preferences
        return [
            name
            for name in self.change
            if name in (*own.parameters(), "growth") and name not in own.CIRCUMSTANCES
        ]

    @property
    def _announced(self) -> list[dict[str, float]]:
        """The new values at each date, until they stay."""
        lists = {name: value if isinstance(value, list) else [value] for name, value in self.change.items()}
        dates = range(max(map(len, lists.values())))
        return [{name: each[min(t, len(each) - 1)] for name, each in lists.items()} for t in dates]


def checked_values(name: str, value: Any) -> float | list[float]:
    if isinstance(value, str) or not np.iterable(value):
        return checks.number(name, value)
    values = checks.array(f"{name}, by period,", value, 1)
    if not 1 <= len(values) <= LONGEST:
        raise ValueError(f"{name} must have a value for each of 1 to {LONGEST:,} periods, got {len(values)}")
    return list(values.tolist())
