"""What a learner may know about an economy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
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
from ham_env.economy.states import Interval, Levels, States, StateTable, named_columns, typical_level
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
        return isinstance(self.states, Interval)

    @property
    def observe_prices(self) -> bool:
        """Whether observations end with `z`. The budget then prices each row by its own."""
        return bool(self.states.prices)

    @property
    def labor(self) -> tuple[float, ...]:
        """Each state's labour or, if it is `continuous`, the two ends of its range."""
        levels = self.states.levels.tolist()
        return (levels[0], levels[-1]) if self.continuous else tuple(levels)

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
        return typical_level(self._efficiency) * math.ldexp(1.0, round(math.log2(self.budget.wage)))

    @property
    def most_earnings(self) -> float:
        return float(self.budget.wage * self._efficiency.max() * (self.budget.max_hours or 1.0))

    def grid(self, points: int) -> Array:
        """Levels of total assets, evenly spread in the log of the distance from the borrowing limit.

        Policies bend within the lowest earnings of that limit. Thousands of typical earnings above it they
        are straight, and get few nodes, so that a cap which nobody reaches costs no accuracy.
        """
        budget, unit, levels = self.budget, self.unit, self.states.levels
        if len(levels) * points > MOST_NODES:
            raise ValueError(
                f"the economy is too large to solve: {len(levels):,} states on {points:,} levels of assets "
                f"pass the limit of {MOST_NODES:,} nodes. Lower grid_points, or use fewer income states or "
                "ages"
            )
        span = budget.max_assets - budget.min_assets
        pivot = min(unit * levels[levels > 0].min() / typical_level(levels), unit / 4, span / 80)
        top = math.log1p(span / pivot)
        knee = min(math.log1p(2000 * unit / pivot), top)
        steps = np.linspace(0, knee + (top - knee) / 8, points)
        grid = budget.min_assets + pivot * np.expm1(steps + 7 * np.maximum(steps - knee, 0))
        grid[0], grid[-1] = budget.min_assets, budget.max_assets
        return np.asarray(grid)

    @cached_property
    def _efficiency(self) -> Array:
        return np.asarray(self.budget.efficiency(list(named_columns(self.states).values())))

    def table(self, transition: Array, discount: Array | None = None) -> StateTable:
        """The states with a learner's transition matrix, and each one's discount if they differ.

        The matrix is between the levels of labour, or of jobs and aggregate states. The shares are even.
        """
        states, size = self.states, len(self.states.levels)
        discount = np.full(size, self.discount) if discount is None else discount
        if isinstance(states, Ages):
            return states.table(transition, discount, np.full(size, 1 / size), self._efficiency)
        lifted = (
            states.lift(transition) if isinstance(states, Cycle) and len(transition) < size else transition
        )
        return StateTable.of(states, lifted, discount, np.full(size, 1 / size))

    def observe(self, holdings: Array, state: Array) -> Array:
        """Observations, from rows of holdings and states of the solvers' chain."""
        return np.column_stack([holdings, *self.states.entries_of(state)])

    def observe_coarse(self, holdings: Array, state: Array) -> Array:
        """The same, for a population's states."""
        return np.column_stack([holdings, *self.states.coarse.entries_of(state)])

    def entries(self, observations: Array) -> Array:
        """What observations show of labour."""
        return observations[:, self.budget.assets :]

    def observations(self, batch: Any) -> Array:
        """A checked float64 batch of observations."""
        batch = checks.array("observations", batch, 2)
        if batch.shape[1] != self.observation_size:
            raise ValueError(f"observations must have shape (n, {self.observation_size}), got {batch.shape}")
        return np.asarray(batch)

    def decode(self, observations: Any, actions: Any) -> tuple[Array, Choice]:
        """Checked observations, and the choices that the Box actions stand for."""
        observations, actions = self.observations(observations), checks.array("actions", actions, 2)
        shape = (len(observations), self.action_size)
        if actions.shape != shape:
            raise ValueError(f"actions must have shape {shape}, got {actions.shape}")
        return observations, self.actions.choice(observations, actions)

    def to_json(self) -> dict[str, Any]:
        """A user's own tax is recorded by its economy's id and its parameters, and never as code."""
        own = {name: getattr(self, name) for name in ("labor", "continuous", "discount", "temperature")}
        terms = budget_terms(self.budget)
        budget = {name: value for name, value in terms.items() if value != getattr(Budget, name, None)}
        if isinstance(schedule := self.budget.schedule, OwnSchedule):
            budget["schedule"] = schedule.to_json()
        elif isinstance(schedule, Progressive):
            budget["schedule"] = asdict(schedule)
        if self.observe_prices:
            economy = getattr(self.budget, "economy", None)
            own["observe_prices"] = {"id": economy.id, "arguments": economy.arguments} if economy else {}
        return {"budget": budget, **own}

    @classmethod
    def from_json(cls, stored: dict[str, Any], defaults_of: Callable[[str], Any]) -> Task:
        """`defaults_of` gives the economy that an id registered."""
        budget: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored["budget"].items()
        }
        own, labor = (stored["discount"], stored["temperature"]), tuple(stored["labor"])
        if (schedule := budget.get("schedule")) and "progressivity" in schedule:
            budget["schedule"] = Progressive(**schedule)
        elif schedule:
            government = defaults_of(schedule["economy"]).government.set(schedule["government"])
            budget["schedule"] = OwnSchedule(**schedule | {"government": government})
        if "hired" in budget:
            return cls(CycleBudget(**budget), Cycle(budget["productivity"], budget["z"]), *own)
        prices = budget["z"] if "observe_prices" in stored else ()
        states: States = (
            Interval(labor[0], labor[1], prices) if stored["continuous"] else Levels(labor, prices)
        )
        if ages := len(budget.get("age_profile", ())):
            states = Ages(Levels(labor[: len(labor) // ages], prices), ages)
        made = (LifeCycleBudget if ages else Budget)(**budget)
        if prices:
            source = stored["observe_prices"]
            economy = defaults_of(source["id"]).with_arguments(source["arguments"]) if source else None
            made = observed(made, economy)
        return cls(made, states, *own)

    def check_policy(self, policy: object) -> None:
        """Warn if the policy remembers a market condition, and it is not this one."""
        z = getattr(policy, "z", None)
        if isinstance(z, tuple) and not same_z(z, self.budget.z):
            warnings.warn(f"the policy was made for z={z}, but is used under z={self.budget.z}", stacklevel=3)


def same_z(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-7, atol=0))
