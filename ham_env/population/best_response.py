"""A household's best response to prices, under a utility and a chain that may be true or estimated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.policies import one_or_many
from ham_env.economy.portfolio import best_portfolio, equivalent_total
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.economy.states import bracket
from ham_env.economy.task import Task
from ham_env.economy.toil import Toil
from ham_env.economy.utility import Utility
from ham_env.population.endogenous_grid import TOLERANCE, save, solve_euler
from ham_env.population.outlay import OutlayUtility, WithLeisure, outlay_utility


@dataclass(eq=False, repr=False)
class EulerQ:
    """Q(s, a) = u(cash - a) + discount * W(n, a), where W is the expected value of next period.

    The slope of discount * W at `grid[j]` is the marginal utility of `content[n, j]`. Where hours are
    chosen, u is the utility of the outlay: see `outlay.py`.
    """

    task: Task
    utility: Utility
    transition: Array
    grid: Array
    content: Array
    toil: Toil | None = None

    @property
    def offset(self) -> float:
        return self.utility.offset / (1 - self.task.discount)

    def predict_value(self, observations: Array, actions: Array) -> Array:
        observations, choice = self.task.decode(observations, actions)
        return self.q(observations, choice.savings[:, None], choice.hours[:, None])[:, 0] + self.offset

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        return self.task.budget.bounds(self.task.budget.cash_of(observations))

    def best_savings(self, observations: Array) -> Array:
        budget = self.task.budget
        cash = budget.cash_of(observations)
        total, part = np.zeros(len(cash)), np.empty(len(cash))
        for state, weight in self.task.states.lean(self.task.entries(observations)):
            save(cash + self.utility.shift, state, self.grid, self.content, part)
            total += weight * part
        return best_portfolio(budget, np.clip(total, *budget.bounds(cash)))

    def best_hours(self, observations: Array, savings: Array) -> Array:
        utility = self._of_outlay(self.task.entries(observations)[:, :1])
        if not isinstance(utility, WithLeisure):
            return np.ones(savings.shape[:2])
        return utility.split(self.task.budget.cash_of(observations)[:, None] - savings.sum(axis=-1))[1]

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q less its `offset`."""
        budget, labor = self.task.budget, self.task.entries(observations)[:, :1]
        outlay = budget.cash_of(observations)[:, None] - savings.sum(axis=-1)
        if self.toil is None or hours is None:
            q = self._of_outlay(labor).level(outlay)
        else:
            q = self.utility.level(outlay - budget.leisure(labor, hours)) - self.toil(hours)
        node, share = bracket(self.grid, equivalent_total(budget, savings, self.grid))
        for state, weight in self.task.states.lean(self.task.entries(observations)):
            cell = state[:, None] * len(self.grid) + node
            q += weight[:, None] * (self._continuation.take(cell) + self._gain(cell, node, share))
        return q

    def maximum(self, observations: Array) -> Array:
        """V less its `offset`."""
        return self.q(observations, self.best_savings(observations)[:, None, :])[:, 0]

    def _of_outlay(self, labor: Array) -> OutlayUtility:
        return outlay_utility(self.utility, self.toil, self.task.budget, labor)

    def _gain(self, cell: Array, node: Array, share: Array | float) -> Array:
        """The rise in discount * W over a share of a cell.

        Its slope is the marginal utility of a spending that is linear in the cell, so the integral is a
        difference of utilities, and `best_savings` maximises this very Q.
        """
        start, level, pad = (each.take(cell) for each in self._cells)
        rise = share * (self.content.take(cell + 1) - self.content.take(cell)) + 2 * pad
        utility = (
            self._of_outlay(self.task.states.levels.take(cell // len(self.grid)))
            if self.toil
            else self.utility
        )
        slope = (utility.level(start + rise) - level) / rise
        return np.asarray(share * np.diff(self.grid).take(node) * slope)

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """Where each difference starts, and the utility there. Unpadded, a tiny one would be rounding."""
        pad = 1e-6 * self.content
        start = self.content - pad - self.utility.shift
        return start, self._of_outlay(self.task.states.levels[:, None]).level(start), pad

    @cached_property
    def _continuation(self) -> Array:
        """discount * W at the nodes: its slope integrated, and its height from the Bellman equation."""
        budget, size = self.task.budget, len(self.grid)
        states, nodes, middle = np.arange(len(self.content)), np.arange(size - 1), size // 2
        gains = self._gain(states[:, None] * size + nodes, nodes, 1.0)
        # Summed outward from the middle, because the first cells can be huge.
        shape = np.zeros_like(self.content)
        shape[:, middle + 1 :] = np.cumsum(gains[:, middle:], axis=1)
        shape[:, :middle] = -np.cumsum(gains[:, middle - 1 :: -1], axis=1)[:, ::-1]
        holdings = best_portfolio(budget, np.full(len(states), self.grid[middle]))
        observations = self.task.observe(holdings, states)
        total = self.best_savings(observations).sum(axis=1)
        node, share = bracket(self.grid, total)
        flow = self._of_outlay(self.task.states.levels).level(budget.cash_of(observations) - total)
        flow += shape[states, node] + self._gain(states * size + node, node, share)
        step = self.task.discount * self.transition
        return np.asarray(shape + np.linalg.solve(np.eye(len(states)) - step, step @ flow)[:, None])


class Household(EulerQ):
    """The optimal policy in an economy, with the learners' `predict`, `predict_value` and `sample_action`."""

    def __init__(
        self, economy: Economy, grid: Array, guess: EulerQ | None = None, tolerance: float = TOLERANCE
    ) -> None:
        task, utility, chain = economy.task, economy.utility, economy.income.chain
        start = None if guess is None else _carried_over(guess, grid, utility)
        of_outlay = outlay_utility(utility, economy.toil, task.budget, chain.levels[:, None])
        content, self.iterations = solve_euler(task, of_outlay, chain.transition, grid, start, tolerance)
        super().__init__(task, utility, chain.transition, grid, content, economy.toil)
        self.economy, self.z = economy, economy.z

    @one_or_many
    def predict(self, observations: Array) -> Array:
        """The optimal actions."""
        return self.regularized_policy(0.0).predict(observations)

    @one_or_many
    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q* at these actions."""
        return super().predict_value(observations, actions)

    @one_or_many
    def value(self, observations: Array) -> Array:
        """V*, the maximum of Q*."""
        return self.maximum(self.task.observations(observations)) + self.offset

    def regularized_policy(
        self, temperature: float | None = None, regularizer: str = "entropy"
    ) -> RegularizedPolicy:
        """The quantal response to Q*, by default at the environment's temperature."""
        return RegularizedPolicy(
            self, self.task.temperature if temperature is None else temperature, regularizer
        )

    def sample_action(self, observations: Array) -> Array:
        return self.regularized_policy().predict(observations)


def _carried_over(guess: EulerQ, grid: Array, utility: Utility) -> Array:
    content = guess.content
    if guess.grid is not grid:
        content = np.array([np.interp(grid, guess.grid, row) for row in content])
    return np.asarray(np.maximum(content + (utility.shift - guess.utility.shift), 1e-3 * content))
