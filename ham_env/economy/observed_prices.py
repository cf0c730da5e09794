"""A learner's budget when observations end with the prices `z`, which may differ from row to row.

Environments and solvers keep the economy's own `Budget`, which never reads those columns. So `z` can change
under a running environment, and only a `Task` decodes rows that were logged at other prices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env.economy.ages import LifeCycleBudget
from ham_env.economy.budget import Budget, Columns


@dataclass(frozen=True, kw_only=True)
class ObservedBudget(Budget):
    """`cash`, `leisure` and `earnings` are at each row's own prices. All else is at `z`.

    Transfers, pensions and bequests follow output, and so move with prices. Where there are any, `economy`
    is the one whose government and firm determine them. It is asked for nothing but budgets.
    """

    economy: Any = field(default=None, compare=False, repr=False)

    def cash(self, holdings: Columns, labor: Any, *rest: Any) -> Any:
        return self._by_row(rest, lambda budget: budget.cash(holdings, labor, *rest))

    def leisure(self, holdings: Columns, entries: Columns, hours: Any) -> Any:
        return self._by_row(entries[1:], lambda budget: budget.leisure(holdings, entries, hours))

    def earnings(self, entries: Columns, hours: Any) -> Any:
        return self._by_row(entries[1:], lambda budget: budget.earnings(entries, hours))

    def _by_row(self, after_labor: Columns, formula: Callable[[Budget], Any]) -> Any:
        """The formula, on the budget at the prices that end each row. Without those columns, at `z`."""
        z: Any = tuple(after_labor[-len(self.z) :]) if len(after_labor) >= len(self.z) else self.z
        if self.economy is None:  # the formulas take arrays of prices as they are
            return formula(Budget(**dict(budget_terms(self), z=z)))
        prices = np.stack(np.broadcast_arrays(*z), axis=-1)
        result = np.zeros(prices.shape[:-1])
        for each in np.unique(prices.reshape(-1, len(z)), axis=0):
            at_these = formula(_budget_at(self.economy, tuple(each.tolist())))
            result = np.where((prices == each).all(axis=-1), at_these, result)
        return result


@dataclass(frozen=True, kw_only=True)
class ObservedLifeCycleBudget(ObservedBudget, LifeCycleBudget):
    """The same, over a life cycle."""


def observed(budget: Budget, economy: Any) -> Budget:
    """This budget, reading prices from observations. `economy` is None if it depends on prices alone."""
    kind = ObservedLifeCycleBudget if isinstance(budget, LifeCycleBudget) else ObservedBudget
    return kind(**budget_terms(budget), economy=economy)


def budget_terms(budget: Budget) -> dict[str, Any]:
    """A budget's fields by name, without any `economy`."""
    return {each.name: getattr(budget, each.name) for each in fields(budget) if each.compare}


@lru_cache(maxsize=256)
def _budget_at(economy: Any, z: tuple[float, ...]) -> Any:
    return economy.under(z).budget
