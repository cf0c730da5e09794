"""The budget set over the cycle, whose prices depend on what the household observes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.cycle.states import aggregate_state_of, resting_points


@dataclass(frozen=True, kw_only=True)
class CycleBudget(Budget):
    """Pairs are for bad and good times. `incomes` are in wages and after tax, for each of the four states.

    Where no productivity and capital are given, they are those of bad times, at the law's middle.
    """

    capital_share: float
    productivity: tuple[float, ...]
    hired: tuple[float, ...]
    incomes: tuple[float, ...]

    @cached_property
    def wage(self) -> float:
        return float(self.prices(0, self._middle)[0] * self.hired[0])

    @cached_property
    def returns(self) -> tuple[float, ...]:
        return (1 + (1 - self.capital_tax) * float(np.mean(self.prices(np.arange(2), self._middle)[1])),)

    def output(self, aggregate: Any, capital: Any) -> Any:
        hired = np.take(self.hired, aggregate)
        return np.take(self.productivity, aggregate) * hired * (capital / hired) ** self.capital_share

    def prices(self, aggregate: Any, capital: Any) -> tuple[Any, Any]:
        """The wage and the interest rate, before tax."""
        output = self.output(aggregate, capital)
        wage = (1 - self.capital_share) * output / np.take(self.hired, aggregate)
        return wage, self.capital_share * output / capital - self.depreciation[0]

    def cash(self, holdings: Columns, labor: Any, *aggregates: Any) -> Any:
        aggregate, capital = self._read(aggregates)
        wage, rate = self.prices(aggregate, capital)
        earnings = wage * np.take(self.incomes, 2 * aggregate + (labor > 0.5))
        return (
            earnings + self.capital_tax * rate * capital + (1 + (1 - self.capital_tax) * rate) * holdings[0]
        )

    def earnings(self, entries: Columns, hours: Any) -> Any:
        return self.prices(*self._read(tuple(entries[1:])))[0] * self.hired[0] * entries[0]

    def marginal_return(self, holdings: Array, entries: Columns, marginal_tax: Any = 0.0) -> Any:
        return 1 + (1 - self.capital_tax) * self.prices(*self._read(tuple(entries[1:])))[1]

    def _read(self, aggregates: tuple[Any, ...]) -> tuple[Any, Any]:
        return (
            (aggregate_state_of(self.productivity, aggregates), aggregates[1])
            if aggregates
            else (0, self._middle)
        )

    @cached_property
    def _middle(self) -> float:
        return float(np.exp(resting_points(self.z).mean()))
