"""An economy: its five parts, and what they make under one market condition."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.budget_sets import BudgetSet
from ham_env.economy.chain import Process
from ham_env.economy.government import Government
from ham_env.economy.market import Market
from ham_env.economy.parts import POSITIVE, Number, Numbers, Parameter, Part, plain
from ham_env.economy.preferences import Preferences
from ham_env.economy.shocks import Shocks
from ham_env.economy.states import typical_level
from ham_env.economy.task import Task
from ham_env.economy.toil import Toil
from ham_env.economy.utility import Utility

HORIZON = 200
PARTS = ("preferences", "budget_set", "shocks", "government", "market")
Z = Parameter(
    "The market condition: the wage and each asset's rent, or the law of motion of capital",
    Numbers(),
    False,
    False,
)
EFFECTIVE_HOURS = Parameter(
    "Where hours are chosen, mean hours weighted by labour. With z, it sets the transfer",
    POSITIVE,
    False,
    True,
)


class UnaffordableError(ValueError):
    """At these prices, some household has no feasible choice."""


@dataclass(frozen=True)
class Economy:
    """Immutable: moving `z`, or changing a parameter or a part, makes a new one.

    `z` and `effective_hours` are the market condition, which equilibrium solvers move. `given` holds the
    arguments that were set, as they were written.
    """

    id: str
    preferences: Preferences
    budget_set: BudgetSet
    shocks: Shocks
    government: Government
    market: Market
    z: tuple[float, ...]
    effective_hours: float = 1.0
    given: Mapping[str, Any] = field(default_factory=dict, compare=False)

    FLUCTUATES = False  # whether it has aggregate shocks

    @property
    def parts(self) -> dict[str, Part]:
        return {name: getattr(self, name) for name in PARTS}

    @property
    def parameters(self) -> dict[str, Parameter]:
        own = {name: p for part in self.parts.values() for name, p in part.parameters().items()}
        return {"z": Z, **own, "effective_hours": EFFECTIVE_HOURS}

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """Plain JSON values that rebuild the economy."""
        values = {name: value for part in self.parts.values() for name, value in part.values().items()}
        hours = {"effective_hours": self.effective_hours} if self.preferences.chooses_hours else {}
        return {"z": list(self.z), **values, **self.given, **hours}

    @property
    def discount(self) -> float:
        return self.preferences.discount

    @property
    def temperature(self) -> float:
        return self.preferences.temperature

    @cached_property
    def income(self) -> Process:
        return self.shocks.process(self.z[0])

    @cached_property
    def budget(self) -> Budget:
        return self.budget_at(self.z, self.demand if self.government.taxes else np.zeros(0), self.labor)

    def budget_at(self, z: tuple[float, ...], capital: Array, labor: float) -> Budget:
        """At these prices, where the government counts on this mean capital and labour."""
        budget = self.budget_set.budget(z)
        if self.preferences.chooses_hours:
            budget = replace(budget, max_hours=self.preferences.max_hours)
        return self.government.apply(budget, capital, labor) if self.government.taxes else budget

    @property
    def labor(self) -> float:
        """The mean of labour times hours."""
        return self.income.chain.mean * (self.effective_hours if self.preferences.chooses_hours else 1.0)

    @cached_property
    def unit(self) -> float:
        """The order of earnings. The wage counts in powers of 1,000, so that prices leave it alone."""
        return typical_level(self.income.states.levels) * 1000.0 ** round(math.log(self.z[0], 1000))

    @cached_property
    def utility(self) -> Utility:
        return self.preferences.utility(self.unit, self.most_spending)

    @cached_property
    def most_spending(self) -> float:
        """Generously."""
        span = self.budget.max_assets - self.budget.min_assets
        return float(1.5 * span + 3 * max(self.unit, self.income.states.levels.max()))

    @cached_property
    def toil(self) -> Toil | None:
        return self.preferences.toil(self.unit)

    def live(self, holdings: Columns, entries: Columns, action: Columns) -> tuple[Any, list[Any]]:
        """One period of one household or of many: the reward, and the holdings that are carried over."""
        budget, toil = self.budget, self.toil
        cash = budget.cash(holdings, entries[0]) if len(entries) == 1 else budget.cash(holdings, *entries)
        if toil is None:
            total, holdings = budget.savings(cash, action)
            return self.utility(cash - total), holdings
        hours, cash = budget.work(cash, entries[0], action[-1])
        total, holdings = budget.savings(cash, action)
        return self.utility(cash - total) - toil(hours), holdings

    @cached_property
    def task(self) -> Task:
        temperature = self.temperature * self.preferences.reward_scale(self.unit)
        return Task(self.budget, self.income.states, self.discount, temperature)

    @cached_property
    def x(self) -> Array:
        """The market's point for these rents."""
        return self.market.point(np.array(self.z[1:]))

    @cached_property
    def demand(self) -> Array:
        """The assets of each kind that the market takes at these rents."""
        return self.market.demand_at(self.x) * self.labor

    @property
    def needs_simulation(self) -> bool:
        """Noisy choices among several assets can be sampled, but not integrated."""
        return self.budget.assets > 1 and self.temperature > 0

    def scalar(self, name: str, purpose: str) -> tuple[float, Number]:
        """The value and the range of a parameter that can move by degrees. Any other is refused by name."""
        declared = self.parameters[checks.choice(f"{self.id} parameter", name, self.parameters)]
        allowed = getattr(declared.check, "each", declared.check)
        values = [getattr(part, name) for part in self.parts.values() if name in part.parameters()]
        if not (values and isinstance(values[0], float) and isinstance(allowed, Number)):
            why = "it is not a single number that can move by degrees" if values else "the market sets it"
            raise ValueError(f"{name} cannot {purpose}, because {why}")
        return values[0], allowed

    def replace(self, **arguments: Any) -> Economy:
        """The economy with these parameters. A `z` that is given must be one at which households can live."""
        for name in arguments:
            checks.choice(f"{self.id} parameter", name, self.parameters)
        changes: dict[str, Any] = {name: part.set(arguments) for name, part in self.parts.items()}
        z = self.z if arguments.get("z") is None else Z.check("z", arguments["z"])
        given = {
            name: plain(value) for name, value in {**self.given, **arguments}.items() if value is not None
        }
        if arguments.get("effective_hours") is not None:
            changes["effective_hours"] = EFFECTIVE_HOURS.check(
                "effective_hours", given.pop("effective_hours")
            )
        economy = replace(self, **changes, z=z, given=given)
        economy.check_parts()
        if arguments.get("z") is not None:
            economy.check_prices()
        return economy

    def at(self, x: Array) -> Economy:
        """The economy at the market's prices for the point x."""
        economy = self.under(self.market.prices_at(x))
        vars(economy)["x"] = x  # which a user's firm could find only by search
        economy.check_prices()
        return economy

    def under(self, z: tuple[float, ...]) -> Economy:
        """The economy at these prices, unchecked."""
        return replace(self, z=z, given={**self.given, "z": list(z)})

    def working(self, effective_hours: float) -> Economy:
        """The economy in which the population works so much, if it chooses its hours."""
        if not self.preferences.chooses_hours:
            return self
        if not effective_hours > 0:
            raise ValueError("nobody works, so there is no labour for the market to price")
        economy = replace(self, effective_hours=effective_hours)
        vars(economy)["x"] = self.x
        return economy

    def facing(self, other: Economy) -> Economy:
        """The economy under another's market condition."""
        return self.under(other.z).working(other.effective_hours)

    def gaps(self, supply: Array) -> Array:
        """The excess supply of each asset, as a share."""
        return self.market.gaps(supply, self.demand, -self.budget.min_assets)

    def answer(self, supply: Array, labor: float) -> tuple[float, ...]:
        """Φ: the market condition that follows what households supplied."""
        return self.market.answer(self.z, supply, labor, -self.budget.min_assets)

    def step_toward(self, start: Array, goal: Array) -> Array:
        """`goal`, or a point on the way there if households could not live at its prices."""
        while True:
            try:
                self.at(goal)
                return goal
            except UnaffordableError as error:
                if np.abs(goal - start).max() < 1e-7:
                    raise ValueError(f"no equilibrium: before prices clear the market, {error}") from error
                goal = (start + goal) / 2

    def check_parts(self) -> None:
        """Raise for a fault that no other prices would mend."""
        self.market.check_prices(self.z, self.budget_set.budget(self.z).assets)
        self.utility(self.unit)
        self.preferences.toil(self.unit)
        if self.budget.min_assets == 0 and self.poorest == 0:
            self.preferences.check_destitution()

    def check_prices(self) -> None:
        """Raise if some household could not live at these prices."""
        budget = self.budget
        debt, interest = -budget.min_assets, budget.returns[0] - 1
        earnings = self.poorest + debt * interest
        where = "" if "z" in self.given else f". That is at the default z={self.z}, so set z"
        if earnings < 0 and budget.transfer < 0:
            raise UnaffordableError(
                f"the taxes raise {budget.transfer:.6g} a household, a levy that the poorest cannot "
                f"pay{where}"
            )
        if self.poorest < -1e-12 * debt:
            raise UnaffordableError(
                f"borrowing_limit must not pass the natural limit {earnings / interest:.6g}, the most that "
                f"the poorest could ever repay (lowest earnings {earnings:.6g} over the interest rate "
                f"{interest:.6g}), got {debt:g}{where}"
            )
        for index, (gross, cost) in enumerate(zip(budget.returns, budget.cost, strict=True)):
            if cost * budget.max_assets >= gross:
                raise UnaffordableError(
                    f"cost of asset {index} must be below {gross / budget.max_assets:.4g}, so that cash "
                    f"rises with it up to max_assets={budget.max_assets:g}, got {cost:g}"
                )

    def notes(self) -> list[str]:
        """What a user who set these arguments might not expect."""
        notes = [note for part in self.parts.values() for note in part.notes()]
        wage = self.budget.wage
        unit = typical_level(self.income.states.levels) * wage
        if not 1 / 5 < unit < 5:
            notes += self.preferences.unit_notes(unit / wage if 1 / 5 < wage < 5 else unit)
        left = [
            f"{name}={self.arguments[name]}"
            for name, declared in self.parameters.items()
            if declared.money and name not in self.given and np.any(self.arguments[name])
        ]
        if left and not 1 / 8 < unit < 8:
            notes.append(
                f"earnings are about {unit:.3g}, but the defaults {' and '.join(left)} are meant for "
                f"earnings of about 1. Set them in your own unit of money"
            )
        return notes

    @property
    def poorest(self) -> float:
        """What a household in the worst state, at the borrowing limit, can spend at most."""
        budget = self.budget
        least = float(self.income.states.levels.min())
        return float(budget.cash([budget.min_assets] * budget.assets, least) - budget.min_assets)


def economy_of(env: Any) -> Economy:
    """The economy that an environment, however wrapped, simulates now."""
    economy = env if isinstance(env, Economy) else getattr(getattr(env, "unwrapped", None), "economy", None)
    if not isinstance(economy, Economy):
        raise ValueError(
            f'env must be a ham_env environment, such as gym.make("Aiyagari-v0"), got {checks.shown(env)}'
        )
    return economy
