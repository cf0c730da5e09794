"""One period of a household's life, as the environments, the solvers and the scores all see it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ham_env.economy.actions import Actions
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.leisure import PeriodUtility


@dataclass(frozen=True)
class Period:
    """A budget and a utility. A learner's `Task` has the same budget, and no utility."""

    budget: Budget
    utility: PeriodUtility

    def live(self, holdings: Columns, entries: Columns, action: Columns) -> tuple[Any, list[Any]]:
        """The reward of a Box action, and the holdings that it carries over."""
        savings, hours, spending = self._actions.choose(holdings, entries, action)
        return self.utility(spending, hours), savings

    def spending(self, holdings: Columns, entries: Columns, expenditure: Any, hours: Any) -> Any:
        """What is left of an expenditure, which is cash less savings, once leisure is paid for."""
        budget = self.budget
        left = expenditure - budget.leisure(holdings, entries, hours) if budget.max_hours else expenditure
        return left if budget.price == 1 else left / budget.price

    def expenditure(self, holdings: Columns, entries: Columns, spending: Any, hours: Any) -> Any:
        """The inverse of `spending`."""
        budget = self.budget
        goods = spending if budget.price == 1 else budget.price * spending
        return goods + budget.leisure(holdings, entries, hours) if budget.max_hours else goods

    @cached_property
    def _actions(self) -> Actions:
        return Actions(self.budget)
