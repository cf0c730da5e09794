"""Demography: the part that says how long households live. `life_cycle/` has those who age and die."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ham_env.checks import Array
from ham_env.economy.aggregates import Aggregates
from ham_env.economy.budget import Budget
from ham_env.economy.chain import Process
from ham_env.economy.parts import Number, Part
from ham_env.economy.states import States


@dataclass(frozen=True)
class Demography(Part):
    """Households live for ever."""

    DISCOUNTS = Number(0, 1, "()")  # at which lifetime utility is finite
    MORTAL = False

    @property
    def payroll_tax(self) -> float:
        return 0.0

    @property
    def population_factor(self) -> float:
        """Next period's population over this one's."""
        return 1.0

    def following(self, previous: Demography) -> Demography:
        """On a path, this part at the date after `previous`, whose population it inherits."""
        return self

    def process(self, labor: Process) -> Process:
        """A household's states, given those of its labour."""
        return labor

    def efficiency(self, states: States) -> Array:
        """The units of labour that an hour supplies, in each state."""
        return states.levels

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        return {}

    def budget(self, terms: dict[str, Any], aggregates: Aggregates | None) -> Budget:
        return Budget(**terms)
