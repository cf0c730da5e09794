"""What a learner may know about an economy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import Actions, Choice
from ham_env.economy.ages import Ages, LifeCycleBudget
from ham_env.economy.budget import Budget
from ham_env.economy.cycle.states import Cycle, CycleBudget
from ham_env.economy.observed_prices import budget_terms, observed
from ham_env.economy.states import Interval, Levels, States, StateTable, typical_level
from ham_env.economy.taxes import OwnSchedule, Progressive

MOST_NODES = 16_000_000  # states times levels of assets. A steady state takes about 200 bytes a node


@dataclass(frozen=True)
class Task:
    """The spaces, the discount, the temperature and the budget set: no utility and no chain."""

    budget: Budget
    states: States
    discount: float
    temperature: float

    @property
    def continuous(self) -> bool:
        """Whether labour is continuous."""
        return isinstance(self.states, Interval)

    @property
    def observe_prices(self) -> bool:
        """Whether observations end with `z`. The budget then prices each row by its own."""
        return bool(self.states.prices)

    @property
    def labor(self) -> tuple[float, ...]:
        """Each state's labour or, if it is `continuous`, the two ends of its range."""
        levels = self.states.levels
        return tuple((levels[[0, -1]] if self.continuous else levels).tolist())

    @property
    def observation_size(self) -> int:
        return self.budget.assets + self.states.width

    @property
    def action_size(self) -> int:
        return self.budget.assets + bool(self.budget.max_hours)

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.budget)

    @cached_property
    def unit(self) -> float:
        """Typical earnings. The wage counts in powers of two, so that grids stay put as prices move."""
        return typical_level(self._efficiency) * 2.0 ** round(math.log2(self.budget.wage))

    @property
    def most_earnings(self) -> float:
        """Pay before tax, in the best state and at the most hours."""
        return float(self.budget.wage * self._efficiency.max() * (self.budget.max_hours or 1.0))

    def grid(self, points: int) -> Array:
        """Levels of total assets, evenly spread in the log of the distance from the borrowing limit.

        Policies bend within the lowest earnings of that limit. Thousands of typical earnings above it they
        are straight, and get few nodes, so that a cap which nobody reaches costs no accuracy.
        """
        levels = self.states.levels
        if len(levels) * points > MOST_NODES:
            raise ValueError(
                f"the economy is too large to solve: {len(levels):,} states on {points:,} levels of assets "
                f"pass the limit of {MOST_NODES:,} nodes. Lower grid_points, or use fewer income states or "
                "ages"
            )
        low, high = self.budget.min_assets, self.budget.max_assets
        lowest_earnings = self.unit * levels[levels > 0].min() / typical_level(levels)
        pivot = min(lowest_earnings, self.unit / 4, (high - low) / 80)  # below it, nodes are evenly spaced
        top = math.log1p((high - low) / pivot)
        knee = min(math.log1p(2000 * self.unit / pivot), top)  # above it, steps are 8 times as long
        steps = np.linspace(0, knee + (top - knee) / 8, points)
        grid: Array = low + pivot * np.expm1(steps + 7 * np.maximum(steps - knee, 0))
        grid[-1] = high
        return grid

    @cached_property
    def _efficiency(self) -> Any:
        return self.budget.efficiency(list(self.states.columns.values()))

    def table(self, transition: Array, discount: Array | None = None) -> StateTable:
        """The states with a learner's transition matrix, and each one's discount if they differ.

        The matrix is between the levels of labour, or of jobs and aggregate states. The shares are even.
        """
        ones = np.ones(len(self.states.levels))
        discount = self.discount * ones if discount is None else discount
        return self.states.table(transition, discount, ones / len(ones), self._efficiency)

    def observe(self, holdings: Array, state: Array) -> Array:
        """Observations, from rows of holdings and states of the solvers' chain."""
        return np.column_stack([holdings, *self.states.entries_of(state)])

    def observe_coarse(self, holdings: Array, state: Array) -> Array:
        """The same, for a population's states, which leave out aggregate capital."""
        return np.column_stack([holdings, *self.states.coarse.entries_of(state)])

    def entries(self, observations: Array) -> Array:
        """The columns after the assets: labour, and whatever else the observations show."""
        return observations[:, self.budget.assets :]

    def observations(self, batch: Any) -> Array:
        """A checked float64 batch of observations."""
        batch = checks.array("observations", batch, 2)
        if batch.shape[1] != self.observation_size:
            raise ValueError(f"observations must have shape (n, {self.observation_size}), got {batch.shape}")
        return np.asarray(batch)

    def decode(self, observations: Any, actions: Any) -> tuple[Array, Choice]:
        """Checked observations, and the choices that the Box actions stand for."""
        observations = self.observations(observations)
        actions = checks.array("actions", actions, 2)
        shape = (len(observations), self.action_size)
        if actions.shape != shape:
            raise ValueError(f"actions must have shape {shape}, got {actions.shape}")
        return observations, self.actions.choice(observations, actions)

    def to_json(self) -> dict[str, Any]:
        """A user's own tax is recorded by its economy's id and its parameters, and never as code."""
        terms = budget_terms(self.budget)
        budget = {name: value for name, value in terms.items() if value != getattr(Budget, name, None)}
        if self.budget.schedule:
            budget["schedule"] = self.budget.schedule.to_json()
        stored = {name: getattr(self, name) for name in ("labor", "continuous", "discount", "temperature")}
        if self.observe_prices:
            economy = getattr(self.budget, "economy", None)
            stored["observe_prices"] = economy and {"id": economy.id, "arguments": economy.arguments}
        return {"budget": budget, **stored}

    @classmethod
    def from_json(cls, stored: dict[str, Any], defaults_of: Callable[[str], Any]) -> Task:
        """The inverse of `to_json`. `defaults_of` gives the economy that an id registered."""
        terms: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in stored["budget"].items()
        }
        if (schedule := terms.get("schedule")) and "progressivity" in schedule:
            terms["schedule"] = Progressive(**schedule)
        elif schedule:
            government = defaults_of(schedule["economy"]).government.set(schedule["government"])
            terms["schedule"] = OwnSchedule(**schedule | {"government": government})
        labor = tuple(stored["labor"])
        prices = terms["z"] * ("observe_prices" in stored)
        budget: Budget
        states: States
        if "hired" in terms:
            budget = CycleBudget(**terms)
            states = Cycle(terms["productivity"], terms["z"])
        elif ages := len(terms.get("age_profile", ())):
            budget = LifeCycleBudget(**terms)
            states = Ages(Levels(labor[: len(labor) // ages], prices), ages)
        else:
            budget = Budget(**terms)
            states = Interval(labor[0], labor[1], prices) if stored["continuous"] else Levels(labor, prices)
        if prices:
            source = stored["observe_prices"]
            budget = observed(
                budget, source and defaults_of(source["id"]).with_arguments(source["arguments"])
            )
        return cls(budget, states, stored["discount"], stored["temperature"])

    def check_policy(self, policy: object) -> None:
        """Warn if the policy remembers a market condition, and it is not this one."""
        z = getattr(policy, "z", None)
        if isinstance(z, tuple) and not same_z(z, self.budget.z):
            warnings.warn(f"the policy was made for z={z}, but is used under z={self.budget.z}", stacklevel=3)


def same_z(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    """Whether two market conditions are equal, but for float32 rounding."""
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-7, atol=0))
