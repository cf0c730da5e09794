"""What a learner may know about an economy."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget, Choice
from ham_env.economy.cycle.budget import CycleBudget
from ham_env.economy.cycle.states import Cycle
from ham_env.economy.states import Interval, Levels, States, typical_level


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
    def unit(self) -> float:
        """Typical earnings. The wage counts in powers of two, so that grids stay put as prices move."""
        return typical_level(self.states.levels) * math.ldexp(1.0, round(math.log2(self.budget.wage)))

    def grid(self, points: int) -> Array:
        levels = self.states.levels
        return self.budget.grid(
            points, self.unit * levels[levels > 0].min() / typical_level(levels), self.unit
        )

    def observe(self, holdings: Array, state: Array) -> Array:
        """Observations, from rows of holdings and states of the solvers' chain."""
        return np.column_stack([holdings, *self.states.show(state)])

    def observe_coarse(self, holdings: Array, state: Array) -> Array:
        """The same, for a population's states."""
        return np.column_stack([holdings, *self.states.coarse.show(state)])

    def state_columns(self) -> list[Array]:
        """The entries of all the solvers' states, each as a column."""
        return [each[:, None] for each in self.states.show(np.arange(len(self.states.levels)))]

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
        return observations, self.budget.choice(observations, actions)

    def to_json(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("labor", "continuous", "discount", "temperature")}
        budget = {k: v for k, v in asdict(self.budget).items() if v != getattr(Budget, k, None)}
        return {"budget": budget, **own}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Task:
        budget: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in fields["budget"].items()
        }
        own = fields["discount"], fields["temperature"]
        if "hired" in budget:
            return cls(CycleBudget(**budget), Cycle(budget["productivity"], budget["z"]), *own)
        states = Interval(*fields["labor"]) if fields["continuous"] else Levels(tuple(fields["labor"]))
        return cls(Budget(**budget), states, *own)

    def check_policy(self, policy: object) -> None:
        """Warn if the policy remembers a market condition, and it is not this one."""
        z = getattr(policy, "z", None)
        if isinstance(z, tuple) and not same_z(z, self.budget.z):
            warnings.warn(f"the policy was made for z={z}, but is used under z={self.budget.z}", stacklevel=3)


def same_z(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-7, atol=0))
