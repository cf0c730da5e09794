"""A change of parameters, and the economy that it makes at each date."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.parts import plain
from ham_env.market.equilibrium import Equilibrium

TOLERANCE = 3e-5
LONGEST = 2000  # periods over which a change can be listed or phased in
HOLDABLE = ("spending", "transfer", "debt")
# The parameters that can change although they are not real numbers, and how many axes one value has.
_AXES = {"working_years": 0, "age_profile": 1, "benefits": 1}


@dataclass(frozen=True)
class Reform:
    """A change of parameters, with its timing and its fiscal closure.

    At date t, `min((t + 1) / phase_in, 1) * decay**t` of each parameter's change applies.

    Attributes:
        change: Each parameter's new value, or a list of values by period whose last is permanent.
        decay: None if the change does not fade.
        hold, constant_instrument: As in `solve_transition`.
    """

    change: Mapping[str, Any]
    decay: float | None
    phase_in: int
    hold: tuple[str, ...]
    constant_instrument: bool

    @classmethod
    def of(
        cls, economy: Economy, change: Any, decay: float | None, phase_in: int, hold: Any, constant: bool
    ) -> Reform:
        """From a user's arguments, each checked alone. `check` then tests them together."""
        if not isinstance(change, Mapping) or not change:
            raise ValueError(
                f'change must name a parameter, as in {{"labor_tax": 0.2}}, got {checks.shown(change)}'
            )
        names = hold if isinstance(hold, Iterable) and not isinstance(hold, str) else [hold]
        reform = cls(
            {name: _checked_value(economy, name, value) for name, value in change.items()},
            None if decay in (None, 1) else checks.number("decay", decay, 0, 1),
            checks.integer("phase_in", phase_in, 1, LONGEST),
            tuple(checks.choice("entry of hold", name, HOLDABLE) for name in names if name is not None),
            checks.flag("constant_instrument", constant),
        )
        reform._check_closure(economy)
        return reform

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

    def holding(self, before: Equilibrium) -> Equilibrium:
        """The first equilibrium, with a government that keeps the levels in `hold` whatever output does."""
        levels = before.economy.policy_statistics(before.economy.aggregates)
        return _with_held(before, tuple((name, levels[name]) for name in self.hold)) if self.hold else before

    def final(self, before: Economy, debt_to_output: float | None = None) -> Economy | None:
        """The economy in the long run, or None if that is `before` again.

        With a constant instrument, the path decides the final `debt_to_output`, and this is a guess of it.
        """
        after = before.replace(**self._announced[-1]) if self.decay is None else before
        if self.constant_instrument:  # with no debt at all, a government might have no instrument
            return after.replace(debt_to_output=debt_to_output or before.government.debt_to_output or 0.01)
        return None if after.parts == before.parts else after

    def in_draw(self, estimate: Economy, draw: Economy) -> Reform:
        """The reform in an economy drawn around an estimate. A new age profile moves as the old one did."""
        if "age_profile" not in self.change:
            return self
        old, drawn = (old_value(economy, "age_profile") for economy in (estimate, draw))
        ages = np.flatnonzero(old)
        ratio = np.interp(range(len(old)), ages, drawn[ages] / old[ages])
        return replace(self, change={**self.change, "age_profile": ratio * self.change["age_profile"]})

    def keywords(self) -> list[str]:
        """Its timing and closure as Python keywords, without those that are at their defaults."""
        defaults = vars(Reform(self.change, None, 1, (), False))
        return [f"{name}={value}" for name, value in vars(self).items() if value != defaults[name]]

    @property
    def tolerance(self) -> float:
        """Of each residual at every date. The asset market's error on the grid is about 3e-5.

        A closure or a change of entitlements is solved further, so that accounts close to 1e-5 of output.
        """
        return 3e-6 if self.hold or self.constant_instrument or self.change.keys() & _AXES else TOLERANCE

    def length(self, precision: float) -> int:
        """The number of periods until the parameters are within this share of the change from their ends."""
        fading = math.ceil(math.log(precision, self.decay)) if self.decay else 0
        return max(self.phase_in, len(self._announced), fading)

    def values(self, before: Economy, horizon: int) -> dict[str, Array]:
        """Each changed parameter's value at each date. A list has a row for each date."""
        dates = np.arange(horizon)
        share = np.minimum((dates + 1) / self.phase_in, 1.0)
        if self.decay is not None:
            share *= self.decay**dates
        values = {}
        for name, by_period in self._by_period.items():
            old = old_value(before, name)
            new = by_period.take(dates, axis=0, mode="clip")
            weight = share[:, None] if new.ndim > 1 else share
            path = np.where(weight == 1, new, old + weight * (new - old))
            values[name] = np.floor(path + 0.5).astype(int) if isinstance(old, int) else path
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
        by_period = self._by_period
        return [
            {name: values.take(t, axis=0, mode="clip") for name, values in by_period.items()}
            for t in range(max(map(len, by_period.values())))
        ]

    @property
    def _by_period(self) -> dict[str, Array]:
        """The change, with a first axis of periods, which has one entry for an immediate change."""
        return {name: np.array(value, ndmin=1 + _AXES.get(name, 0)) for name, value in self.change.items()}

    def _check_closure(self, economy: Economy) -> None:
        """Raise if two of `hold`, `constant_instrument`, `balance` and the change would set one thing."""
        for name in self.hold:
            if name == economy.government.balance:
                raise ValueError(
                    f"hold cannot name {name}, which balances the budget. Set balance to another instrument"
                )
            if f"{name}_to_output" in self.change:
                raise ValueError(f"hold keeps the level of {name}, so {name}_to_output cannot change")
        if self.constant_instrument and (
            "debt" in self.hold or self.change.keys() & {"debt_to_output", "debt_persistence"}
        ):
            raise ValueError(
                "with constant_instrument, debt takes up the difference, so it cannot be held or changed"
            )
        if self.constant_instrument and economy.budget.assets > 1:
            raise ValueError(
                "constant_instrument needs debt, which an economy with several assets cannot have"
            )


def old_value(economy: Economy, name: str) -> Any:
    """The value of a parameter that can change along a path. Any other is refused by name."""
    for part in economy.parts.values():
        if name in _AXES.keys() & part.parameters():
            return np.array(getattr(part, name) or 0.0) if _AXES[name] else getattr(part, name)
    value, _ = economy.scalar(name, "change along a path")
    if reason := economy.parameters[name].fixed:
        raise ValueError(f"{name} cannot change along a path, because {reason}")
    return value


def _checked_value(economy: Economy, name: str, value: Any) -> Any:
    """A parameter's new value, or a list of its values by period, in plain numbers."""
    old_value(economy, name)
    check = economy.parameters[name].check if name in _AXES else checks.number
    if np.array(value, object).ndim <= _AXES.get(name, 0):
        return plain(check(name, value))
    values = [check(name, each) for each in value]
    if not 1 <= len(values) <= LONGEST:
        raise ValueError(f"{name} must have a value for each of 1 to {LONGEST:,} periods, got {len(values)}")
    return plain(values)


def in_shares(equilibrium: Equilibrium) -> Equilibrium:
    """The equilibrium with each held level as a share of output, so that its arguments rebuild it."""
    economy = equilibrium.economy
    shares = {
        f"{name}_to_output": level / economy.aggregates.output for name, level in economy.government.held
    }
    return _with_held(equilibrium, (), **shares) if shares else equilibrium


def _with_held(equilibrium: Equilibrium, held: tuple[tuple[str, float], ...], **shares: float) -> Equilibrium:
    economy = equilibrium.economy.with_arguments(shares)
    return replace(equilibrium, economy=replace(economy, government=replace(economy.government, held=held)))


def brief(value: Any) -> str:
    """A parameter's new value as text, without the middle of a long list."""
    if not isinstance(value, list):
        return f"{value:g}"
    words = list(map(brief, value))
    return f"[{', '.join(words if len(words) <= 8 else [*words[:4], '...', *words[-2:]])}]"
