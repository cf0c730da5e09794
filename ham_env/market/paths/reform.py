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

LONGEST = 2000  # periods over which a change can be listed or phased in


@dataclass(frozen=True)
class Reform:
    """A change of parameters, with its timing.

    At date t, `min((t + 1) / phase_in, 1) * decay**t` of each parameter's change applies.

    Attributes:
        change: Each parameter's new value, or a list of values by period whose last is permanent.
        decay: None if the change does not fade.
    """

    change: Mapping[str, Any]
    decay: float | None
    phase_in: int

    @classmethod
    def of(cls, economy: Economy, change: Any, decay: float | None, phase_in: int) -> Reform:
        """From a user's arguments, each checked alone. `check` then tests them together."""
        if not isinstance(change, Mapping) or not change:
            raise ValueError(
                f'change must name a parameter, as in {{"labor_tax": 0.2}}, got {checks.shown(change)}'
            )
        return cls(
            {name: _checked_value(economy, name, value) for name, value in change.items()},
            None if decay in (None, 1) else checks.number("decay", decay, 0, 1),
            checks.integer("phase_in", phase_in, 1, LONGEST),
        )

    def check(self, before: Economy) -> None:
        """Raise if the reform changes nothing, or leads to an economy that no path can reach."""
        changed = [before.replace(**values) for values in self._announced]
        refusal = f"{' and '.join(self.change)} cannot change in this way along a path"
        for economy in changed:
            if economy.chooses_hours != before.chooses_hours:
                raise ValueError(f"{refusal}: hours are chosen at all dates or none")
            if len(economy.states) != len(before.states):
                raise ValueError(f"{refusal}: the number of income states would change")
            if economy.needs_simulation or before.needs_simulation:
                raise ValueError("with several assets, a path needs temperature 0")
        if all(economy.parts == before.parts for economy in changed):
            raise ValueError(f"the change has no effect: the economy already has {checks.shown(self.change)}")

    def final(self, before: Economy) -> Economy | None:
        """The economy in the long run, or None if that is `before` again."""
        after = before.replace(**self._announced[-1])
        return None if self.decay is not None or after.parts == before.parts else after

    def length(self, precision: float) -> int:
        """The number of periods until the parameters are within this share of the change from their ends."""
        fading = math.ceil(math.log(precision, self.decay)) if self.decay else 0
        return max(self.phase_in, len(self._announced), fading)

    def values(self, before: Economy, horizon: int) -> dict[str, Array]:
        """Each changed parameter's value at each date."""
        dates = np.arange(horizon)
        share = np.minimum((dates + 1) / self.phase_in, 1.0)
        if self.decay is not None:
            share *= self.decay**dates
        values = {}
        for name, announced in self.change.items():
            old = old_value(before, name)
            new = np.take(announced, dates, mode="clip")
            values[name] = np.where(share == 1, new, old + share * (new - old))
        return values

    def economies(self, before: Economy, horizon: int) -> list[Economy]:
        """The economy at each date. Consecutive dates with the same parameters share one object."""
        changing = {
            name: part for name, part in before.parts.items() if part.parameters().keys() & self.change.keys()
        }
        same_states = (
            changing.keys() <= {"government", "market", "budget_set"} and "growth" not in self.change
        )
        economies = [before]
        previous_parts = None
        for row in zip(*self.values(before, horizon).values(), strict=True):
            values = dict(zip(self.change, row, strict=True))
            parts: dict[str, Any] = {name: part.set(values) for name, part in changing.items()}
            demography = parts.get("demography", before.demography)
            parts["demography"] = demography.following(economies[-1].demography)
            economies.append(economies[-1] if parts == previous_parts else replace(before, **parts))
            previous_parts = parts
            if same_states:  # so that they are not discretised again at every date
                vars(economies[-1]).update(income=before.income, states=before.states)
        return economies[1:]

    def notes(self, before: Economy) -> list[str]:
        """Consequences of the reform that its user might not expect."""
        after = before.replace(**self._announced[-1])
        notes = [note for note in after.notes() if note not in before.notes()]
        if abs(rise := after.states.mean_labor / before.states.mean_labor - 1) > 1e-3:
            notes.append(f"the change also moves mean labour, by {rise:+.1%}, and the gains include that")
        if tastes := self.tastes(before):
            notes.append(
                f"welfare is left out: {tastes[0]} changes preferences, so utility before "
                "and after cannot be compared"
            )
        return notes

    def tastes(self, economy: Economy) -> list[str]:
        """The changed parameters that alter the utility of a given (detrended) consumption and hours."""
        preferences = economy.preferences
        return sorted(
            self.change.keys() & {*preferences.parameters(), "growth"} - {*preferences.CIRCUMSTANCES}
        )

    @property
    def _announced(self) -> list[dict[str, Any]]:
        """The new values at each date up to the end of the longest list, before any phasing in or fading."""
        periods = max(map(np.size, self.change.values()))
        return [
            {name: np.take(value, t, mode="clip") for name, value in self.change.items()}
            for t in range(periods)
        ]


def old_value(economy: Economy, name: str) -> Any:
    """The value of a parameter that can change along a path. Any other is refused by name."""
    value, _ = economy.scalar(name, "change along a path")
    if reason := economy.parameters[name].fixed:
        raise ValueError(f"{name} cannot change along a path, because {reason}")
    return value


def _checked_value(economy: Economy, name: str, value: Any) -> Any:
    """A parameter's new value as a float, or its values by period as a list."""
    old_value(economy, name)
    if isinstance(value, str) or not np.iterable(value):
        return checks.number(name, value)
    values = checks.array(f"{name}, by period,", value, 1)
    if not 1 <= len(values) <= LONGEST:
        raise ValueError(f"{name} must have a value for each of 1 to {LONGEST:,} periods, got {len(values)}")
    return values.tolist()


def brief(value: Any) -> str:
    """A parameter's new value as text, without the middle of a long list."""
    if not isinstance(value, list):
        return f"{value:g}"
    words = list(map(brief, value))
    return f"[{', '.join(words if len(words) <= 8 else [*words[:4], '...', *words[-2:]])}]"
