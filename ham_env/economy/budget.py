"""The budget set Γ(s), and the map between Box actions and savings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array

# One entry an asset. An entry is a float for one household or an array for many, so that the
# single environment, the vector environment and the solvers share each formula.
Columns = Sequence[Any] | Array


def columns(batch: Array) -> Array:
    """A batch whose last axis runs over assets, as float64 columns."""
    return np.moveaxis(np.asarray(batch, dtype=float), -1, 0)


def split(total: Any, draws: Columns) -> list[Any]:
    """Split a total into one part more than there are draws. Uniform draws give uniform shares."""
    parts = []
    for later, draw in zip(range(len(draws), 0, -1), draws, strict=True):
        rest = total * (1.0 - draw) ** (1.0 / later)
        parts.append(total - rest)
        total = rest
    return [*parts, total]


@dataclass(frozen=True)
class Budget:
    """What a household can afford under the market condition `z = (wage, *rents)`."""

    z: tuple[float, ...]
    depreciation: tuple[float, ...]
    cost: tuple[float, ...]
    min_assets: float
    max_assets: float

    @property
    def assets(self) -> int:
        """The number of kinds of capital."""
        return len(self.depreciation)

    @cached_property
    def returns(self) -> tuple[float, ...]:
        """The gross return on each asset, before holding costs."""
        return tuple(1 + rent - wear for rent, wear in zip(self.z[1:], self.depreciation, strict=True))

    def cash(self, holdings: Columns, labor: Any) -> Any:
        cash = self.z[0] * labor
        for k, gross in enumerate(self.returns):
            held, cost = holdings[k], self.cost[k]
            cash = cash + (held * (gross - 0.5 * cost * held) if cost else gross * held)
        return cash

    def marginal_return(self, holdings: Array) -> Array:
        """The cash that one more unit brings in the asset where it brings most."""
        return np.asarray((np.array(self.returns) - np.array(self.cost) * holdings).max(axis=-1))

    def ceiling(self, cash: Any) -> Any:
        """The most that can be saved in total. The least is `min_assets`."""
        if isinstance(cash, float):
            return cash if cash < self.max_assets else self.max_assets
        return np.minimum(cash, self.max_assets)

    def bounds(self, cash: Array) -> tuple[Array, Array]:
        """The least and the most total savings."""
        return np.full(len(cash), self.min_assets), np.maximum(self.ceiling(cash), self.min_assets)

    def rents_for(self, rate: float) -> Array:
        """The rents at which each asset, before holding costs, would pay households this interest."""
        return np.asarray(rate + np.array(self.depreciation))

    def savings(self, cash: Any, action: Columns) -> tuple[Any, list[Any]]:
        """Total savings, set by the action's first entry, and their split, set by the others."""
        total = self.min_assets + (action[0] + 1.0) * 0.5 * (self.ceiling(cash) - self.min_assets)
        if len(action) == 1:
            return total, [total]
        return total, split(total, [(entry + 1.0) * 0.5 for entry in action[1:]])

    def spread(self, draws: Columns) -> list[Any]:
        """Holdings whose total and shares are uniform, from one uniform draw an asset."""
        return split(self.min_assets + draws[0] * (self.max_assets - self.min_assets), draws[1:])

    def cash_of(self, observations: Array) -> Array:
        state = columns(observations)
        return np.asarray(self.cash(state, state[self.assets]))

    def decode(self, cash: Array, actions: Array) -> Array:
        """Savings in each asset, from Box actions."""
        return np.stack(self.savings(cash, np.clip(columns(actions), -1.0, 1.0))[1], axis=-1)

    def encode(self, cash: Array, savings: Array) -> Array:
        """Box actions, from savings in each asset."""
        left = np.cumsum(savings[..., ::-1], axis=-1)[..., ::-1]
        room = np.maximum(self.ceiling(cash) - self.min_assets, 1e-300)
        draws = np.empty_like(left)
        draws[..., 0] = np.clip(left[..., 0] - self.min_assets, 0.0, room) / room
        kept = left[..., 1:] / np.maximum(left[..., :-1], 1e-300)
        draws[..., 1:] = 1.0 - kept ** np.arange(self.assets - 1, 0, -1)
        return np.asarray(np.clip(2.0 * draws - 1.0, -1.0, 1.0))

    def grid(self, points: int, least: float, unit: float) -> Array:
        """Levels of total assets, evenly spread in the log of the distance from the borrowing limit.

        Policies bend within the `least` earnings of that limit. Thousands of `unit`s above it they are
        straight, and get few nodes, so that a cap which nobody reaches costs no accuracy.
        """
        span = self.max_assets - self.min_assets
        pivot = min(least, unit / 4, span / 80)
        top = math.log1p(span / pivot)
        knee = min(math.log1p(2000 * unit / pivot), top)
        steps = np.linspace(0, knee + (top - knee) / 8, points)
        grid = self.min_assets + pivot * np.expm1(steps + 7 * np.maximum(steps - knee, 0))
        grid[0], grid[-1] = self.min_assets, self.max_assets
        return np.asarray(grid)
