"""What a learner may know about an economy."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget


@dataclass(frozen=True)
class Task:
    """The spaces, the discount, the temperature and the budget set: no utility and no chain.

    `labor` lists the levels or, if labour is `continuous`, the two ends of its range.
    """

    budget: Budget
    labor: tuple[float, ...]
    continuous: bool
    discount: float
    temperature: float

    def observations(self, batch: Any) -> Array:
        """A checked float64 batch of observations."""
        batch = checks.array("observations", batch, 2)
        if batch.shape[1] != self.budget.assets + 1:
            raise ValueError(f"observations must have shape (n, {self.budget.assets + 1}), got {batch.shape}")
        return np.asarray(batch)

    def decode(self, observations: Any, actions: Any) -> tuple[Array, Array]:
        """Checked observations, and the savings that the Box actions stand for."""
        observations, actions = self.observations(observations), checks.array("actions", actions, 2)
        shape = (len(observations), self.budget.assets)
        if actions.shape != shape:
            raise ValueError(f"actions must have shape {shape}, got {actions.shape}")
        return observations, self.budget.decode(self.budget.cash_of(observations), actions)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Task:
        budget: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in fields["budget"].items()
        }
        return cls(**{**fields, "budget": Budget(**budget), "labor": tuple(fields["labor"])})

    def check_policy(self, policy: Any) -> None:
        """Warn if the policy remembers a market condition, and it is not this one."""
        z = getattr(policy, "z", None)
        if isinstance(z, tuple) and not same_z(z, self.budget.z):
            warnings.warn(f"the policy was made for z={z}, but is used under z={self.budget.z}", stacklevel=3)


def same_z(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-7, atol=0))
