"""An economy as its user describes it: parts, their parameters, and a market condition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from ham_env import checks
from ham_env.economy.budget import BudgetSet
from ham_env.economy.demography import Demography
from ham_env.economy.government import INSTRUMENTS, Government
from ham_env.economy.market import Market
from ham_env.economy.parts import LIST, POSITIVE, Number, Parameter, Part, plain
from ham_env.economy.preferences import BasePreferences
from ham_env.economy.shocks import Shocks

# Each part's field, and the class that it must be an instance of.
PARTS = {
    "preferences": BasePreferences,
    "budget_set": BudgetSet,
    "shocks": Shocks,
    "government": Government,
    "market": Market,
    "demography": Demography,
}
MARKET_CONDITION = {
    "z": Parameter(
        "Prices: the wage and each asset's rental rate. With aggregate shocks, the law of motion of capital",
        LIST,
    ),
    "effective_hours": Parameter(
        "Where hours are chosen, their mean weighted by labour efficiency. It determines tax revenue",
        POSITIVE,
    ),
    "instrument": Parameter(
        "The value of the tax rate or share of output that balance names. By default, it would balance the "
        "budget at z if all households were alike",
        Number(),
    ),
    "bequests_to_output": Parameter("Accidental bequests, as a share of output", Number(0)),
}


@dataclass(frozen=True)
class Specification:
    """Immutable: moving the market condition, or changing a parameter or a part, makes a new one.

    The market condition is what households take as given and equilibrium solvers find: `z`, and where they
    matter `effective_hours`, `instrument` and `bequests_to_output`. `given` holds the arguments that were
    set, as they were written.
    """

    id: str
    preferences: BasePreferences
    budget_set: BudgetSet
    shocks: Shocks
    government: Government
    market: Market
    z: tuple[float, ...]
    effective_hours: float = 1.0
    given: Mapping[str, Any] = field(default_factory=dict, compare=False)
    _: KW_ONLY
    demography: Demography = Demography()  # noqa: RUF009  It is frozen.
    instrument: float | None = None
    bequests_to_output: float = 0.0

    @property
    def parts(self) -> dict[str, Part]:
        return {name: getattr(self, name) for name in PARTS}

    @property
    def parameters(self) -> dict[str, Parameter]:
        """All that `gym.make` takes: the parts' parameters, and the market condition."""
        of_parts = {name: each for part in self.parts.values() for name, each in part.parameters().items()}
        condition = ("effective_hours", "instrument", *self.demography.unknowns())
        return {"z": MARKET_CONDITION["z"], **of_parts} | {name: MARKET_CONDITION[name] for name in condition}

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """Plain JSON values that rebuild the economy."""
        values = {name: value for part in self.parts.values() for name, value in part.values().items()}
        names = ["effective_hours"] * self.chooses_hours + [
            *self.government.unknowns(),
            *self.demography.unknowns(),
        ]
        condition = {name: value for name in names if (value := getattr(self, name)) is not None}
        return {"z": list(self.z), **values, **self.given, **condition}

    @property
    def discount(self) -> float:
        return self.preferences.discount

    @property
    def temperature(self) -> float:
        return self.preferences.temperature

    @property
    def chooses_hours(self) -> bool:
        return self.preferences.hours_limit > 0

    def scalar(self, name: str, purpose: str) -> tuple[float, Number]:
        """The value and the range of a parameter that is one real number. Any other is refused by name.

        `purpose` completes the refusal, as in "discount cannot {purpose}".
        """
        declared = self.parameters[checks.choice(f"{self.id} parameter", name, self.parameters)]
        allowed = getattr(declared.check, "each", declared.check)
        values = [getattr(part, name) for part in self.parts.values() if name in part.parameters()]
        if name in INSTRUMENTS[self.government.balance]:
            raise ValueError(
                f"{name} cannot {purpose}, because it balances the government's budget. Set balance to "
                "another instrument"
            )
        if not (values and isinstance(values[0], float) and isinstance(allowed, Number)):
            why = "it is not a single real number" if values else "it is found in equilibrium"
            raise ValueError(f"{name} cannot {purpose}, because {why}")
        if name == "discount" and not self.market.growth:
            allowed = self.demography.DISCOUNTS
        return values[0], allowed

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """A copy with these parameters. Each is checked alone, and not against the others."""
        for name in arguments:
            checks.choice(f"{self.id} parameter", name, self.parameters)
        changes: dict[str, Any] = {name: part.set(arguments) for name, part in self.parts.items()}
        if changes["government"].balance != self.government.balance:
            changes["instrument"] = None
        given = {
            name: plain(value) for name, value in {**self.given, **arguments}.items() if value is not None
        }
        for name, declared in MARKET_CONDITION.items():
            if arguments.get(name) is not None:
                changes[name] = declared.check(name, arguments[name] if name == "z" else given.pop(name))
        return replace(self, **changes, given=given)
