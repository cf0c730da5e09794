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
class Choice:
    """What actions stand for. The last axis of `savings` runs over assets."""

    savings: Array
    hours: Array
    spending: Array

    @property
    def total(self) -> Array:
        return np.asarray(self.savings.sum(axis=-1))


@dataclass(frozen=True)
class Budget:
    """What a household can afford under the market condition `z = (wage, *rents)`, which is before tax.

    Where `max_hours` is 0, hours are 1. Otherwise the action's last entry chooses them.
    """

    z: tuple[float, ...]
    depreciation: tuple[float, ...]
    cost: tuple[float, ...]
    min_assets: float
    max_assets: float
    labor_tax: float = 0.0
    capital_tax: float = 0.0
    transfer: float = 0.0
    max_hours: float = 0.0

    @property
    def assets(self) -> int:
        """The number of kinds of capital."""
        return len(self.depreciation)

    @cached_property
    def returns(self) -> tuple[float, ...]:
        """The gross return on each asset, after tax and before holding costs."""
        pairs = zip(self.z[1:], self.depreciation, strict=True)
        return tuple(1 + rent - wear - self.capital_tax * (rent - wear) for rent, wear in pairs)

    @cached_property
    def pay(self) -> float:
        """The wage after tax."""
        return self.z[0] * (1 - self.labor_tax)

    @cached_property
    def _terms(self) -> tuple[float, float, list[tuple[int, float, float]]]:
        """What `cash` reads, in one place, since a single environment calls it at every step."""
        return (
            self.pay * (self.max_hours or 1.0),
            self.transfer,
            list(zip(range(self.assets), self.returns, self.cost, strict=True)),
        )

    @property
    def wage(self) -> float:
        """What a unit of labour typically earns."""
        return self.z[0]

    def cash(self, holdings: Columns, labor: Any, *rest: Any) -> Any:
        """At the most hours.

        Labour and the `rest` are the entries of an observation that follow the assets.
        """
        most_pay, transfer, assets = self._terms
        cash = most_pay * labor + transfer if transfer else most_pay * labor
        for k, gross, cost in assets:
            held = holdings[k]
            cash = cash + (held * (gross - 0.5 * cost * held) if cost else gross * held)
        return cash

    def work(self, cash: Any, labor: Any, entry: Any) -> tuple[Any, Any]:
        """The hours that an action's last entry stands for, and the cash that is left at those hours."""
        least = self._least_hours(cash, labor)
        hours = least + (entry + 1.0) * 0.5 * (self.max_hours - least)
        return hours, np.maximum(cash - self.leisure(labor, hours), self.min_assets)

    def leisure(self, labor: Any, hours: Any) -> Any:
        """The earnings that are given up by working less than the most."""
        return self.pay * labor * (self.max_hours - hours)

    def _least_hours(self, cash: Any, labor: Any) -> Any:
        """0, unless a debtor must work to stay within the borrowing limit."""
        short = self.min_assets - cash + self.leisure(labor, 0.0)
        return np.clip(short, 0.0, self.leisure(labor, 0.0)) / (self.pay * labor + 1e-300)

    def marginal_return(self, holdings: Array, *rest: Any) -> Array:
        """The cash that one more unit brings in the asset where it brings most."""
        if not any(self.cost):
            return np.asarray(self.returns[0])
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
        return np.asarray(rate / (1 - self.capital_tax) + np.array(self.depreciation))

    def savings(self, cash: Any, action: Columns) -> tuple[Any, list[Any]]:
        """Total savings, set by the action's first entry, and their split, set by the next ones."""
        total = self.min_assets + (action[0] + 1.0) * 0.5 * (self.ceiling(cash) - self.min_assets)
        if len(action) == 1:
            return total, [total]
        return total, split(total, [(entry + 1.0) * 0.5 for entry in action[1 : self.assets]])

    def spread(self, draws: Columns) -> list[Any]:
        """Holdings whose total and shares are uniform, from one uniform draw an asset."""
        return split(self.min_assets + draws[0] * (self.max_assets - self.min_assets), draws[1:])

    def cash_of(self, observations: Array, actions: Array | None = None) -> Array:
        """At the most hours, or at those of the actions."""
        state = columns(observations)
        cash = np.asarray(self.cash(state, *state[self.assets :]))
        return cash if actions is None else self._worked(cash, observations, actions)[1]

    def choice(self, observations: Array, actions: Array) -> Choice:
        """From Box actions. All axes but the last broadcast."""
        hours, cash = self._worked(self.cash_of(observations), observations, actions)
        savings = self.decode(cash, actions)
        return Choice(savings, np.broadcast_to(hours, savings.shape[:-1]), cash - savings.sum(axis=-1))

    def action(self, observations: Array, savings: Array, hours: Any) -> Array:
        """The inverse of `choice`."""
        cash, labor = self.cash_of(observations), observations[..., self.assets]
        if not self.max_hours:
            return self.encode(cash, savings)
        least = self._least_hours(cash, labor)
        entry = np.clip(2 * (hours - least) / np.maximum(self.max_hours - least, 1e-300) - 1, -1.0, 1.0)
        return np.concatenate([self.encode(self.work(cash, labor, entry)[1], savings), entry[..., None]], -1)

    def _worked(self, cash: Array, observations: Array, actions: Array) -> tuple[Any, Array]:
        if not self.max_hours:
            return 1.0, cash
        return self.work(cash, columns(observations)[self.assets], np.clip(columns(actions)[-1], -1.0, 1.0))

    def decode(self, cash: Array, actions: Array) -> Array:
        """Savings in each asset, from Box actions and the cash at their hours."""
        return np.stack(self.savings(cash, np.clip(columns(actions), -1.0, 1.0))[1], axis=-1)

    def encode(self, cash: Array, savings: Array) -> Array:
        """The entries of Box actions that stand for savings in each asset."""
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
