"""One period of a household's life: from a Box action to savings, hours, spending and a reward."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.bisection import bisect
from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns, columns
from ham_env.economy.taxes import Progressive
from ham_env.economy.utility import PeriodUtility


def split(total: Any, draws: Columns) -> list[Any]:
    """Break a total into one part more than there are draws. Uniform draws give uniform shares."""
    parts = []
    for later, draw in zip(range(len(draws), 0, -1), draws, strict=True):
        rest = total * (1.0 - draw) ** (1.0 / later)
        parts.append(total - rest)
        total = rest
    return [*parts, total]


@dataclass(frozen=True)
class Choice:
    """What actions stand for. `savings` has a last axis that runs over assets."""

    savings: Array
    hours: Array
    spending: Array

    @property
    def total(self) -> Array:
        """Savings in all assets together."""
        return np.asarray(self.savings.sum(axis=-1))


@dataclass(frozen=True)
class Actions:
    """The map between Box actions and the choices that they stand for, under a budget.

    An action's first entry sets total savings, and the next ones their split between assets. Where hours are
    chosen, a last entry sets them.
    """

    budget: Budget

    def choose(self, holdings: Columns, entries: Columns, action: Columns) -> tuple[list[Any], Any, Any]:
        """Savings in each asset, hours and spending, for one household or for many."""
        budget = self.budget
        hours: Any = 1.0
        # Unpacking would slow the step of a single environment.
        cash = budget.cash(holdings, entries[0]) if len(entries) == 1 else budget.cash(holdings, *entries)
        if budget.max_hours:
            hours, cash = self.work(holdings, entries, cash, action[-1])
        total, savings = self.savings(cash, action)
        return savings, hours, cash - total if budget.price == 1 else (cash - total) / budget.price

    def work(self, holdings: Columns, entries: Columns, cash: Any, entry: Any) -> tuple[Any, Any]:
        """The hours that an action's last entry stands for, and the cash that is left at those hours."""
        budget = self.budget
        least = self._least_hours(holdings, entries, cash)
        hours = least + (entry + 1.0) * 0.5 * (budget.max_hours - least)
        return hours, np.maximum(cash - budget.leisure(holdings, entries, hours), budget.min_assets)

    def savings(self, cash: Any, action: Columns) -> tuple[Any, list[Any]]:
        """Total savings and their split, out of the cash at the chosen hours."""
        budget = self.budget
        total = budget.min_assets + (action[0] + 1.0) * 0.5 * (budget.ceiling(cash) - budget.min_assets)
        if len(action) == 1:
            return total, [total]
        return total, split(total, [(entry + 1.0) * 0.5 for entry in action[1 : budget.assets]])

    def choice(self, observations: Array, actions: Array) -> Choice:
        """`choose`, for arrays whose last axis holds an observation or an action. The others broadcast."""
        state = columns(observations)
        savings, hours, spending = self.choose(state, state[self.budget.assets :], _clipped(actions))
        return Choice(np.stack(savings, axis=-1), np.broadcast_to(hours, spending.shape), spending)

    def action(self, observations: Array, savings: Array, hours: Any) -> Array:
        """The inverse of `choice`: the Box actions for these savings in each asset and these hours."""
        budget = self.budget
        cash = budget.cash_of(observations)
        if not budget.max_hours:
            return self.encode(cash, savings)
        state = columns(observations)
        entries = state[budget.assets :]
        least = self._least_hours(state, entries, cash)
        entry = np.clip(2 * (hours - least) / np.maximum(budget.max_hours - least, 1e-300) - 1, -1.0, 1.0)
        cash = self.work(state, entries, cash, entry)[1]
        return np.concatenate([self.encode(cash, savings), entry[..., None]], -1)

    def cash_after_work(self, observations: Array, actions: Array) -> Array:
        """Cash on hand at the hours that these actions choose."""
        cash = self.budget.cash_of(observations)
        state = columns(observations)
        if not self.budget.max_hours:
            return cash
        return np.asarray(self.work(state, state[self.budget.assets :], cash, _clipped(actions)[-1])[1])

    def encode(self, cash: Array, savings: Array) -> Array:
        """The entries of Box actions that stand for savings in each asset."""
        budget = self.budget
        left = np.cumsum(savings[..., ::-1], axis=-1)[..., ::-1]  # in each asset and those after it
        room = np.maximum(budget.ceiling(cash) - budget.min_assets, 1e-300)
        total = (left[..., 0] - budget.min_assets) / room
        kept = left[..., 1:] / np.maximum(left[..., :-1], 1e-300)
        draws = np.concatenate([total[..., None], 1.0 - kept ** np.arange(budget.assets - 1, 0, -1)], -1)
        return np.asarray(np.clip(2.0 * draws - 1.0, -1.0, 1.0))

    def _least_hours(self, holdings: Columns, entries: Columns, cash: Any) -> Any:
        """The least hours on offer: 0, unless a household must work to stay within the borrowing limit."""
        budget = self.budget
        full_pay = budget.leisure(holdings, entries, 0.0)
        spare = cash - budget.min_assets
        share = np.clip(full_pay - spare, 0.0, full_pay) / (full_pay + 1e-300)
        if isinstance(budget.schedule, Progressive):  # pay after tax is a power of hours
            return share ** (1 / (1 - budget.schedule.progressivity)) * budget.max_hours
        hours = share * budget.max_hours
        if budget.schedule and np.any(hours):  # pay after tax is concave in hours, so fewer will do
            hours = bisect(lambda h: budget.leisure(holdings, entries, h) > spare, 0 * hours, hours)[1]
        return hours


def uniform_holdings(budget: Budget, draws: Columns) -> list[Any]:
    """Holdings whose total and shares are uniform, from one uniform draw an asset."""
    return split(budget.min_assets + draws[0] * (budget.max_assets - budget.min_assets), draws[1:])


def _clipped(actions: Array) -> Array:
    return np.clip(columns(actions), -1.0, 1.0)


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
