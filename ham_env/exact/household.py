"""The household's exact optimal policy and Q-function."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import boxcox1p

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import columns
from ham_env.economy.income import bracket
from ham_env.economy.parameters import Economy, economy_of
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.population.endogenous_grid import solve_euler
from ham_env.population.histogram import grid_points

MAX_GRID_POINTS = 20_000


def solve_household(env: Any, grid_points: int | None = None) -> Household:
    """The optimal policy and its Q-function under the environment's `z`."""
    economy = economy_of(env)
    return Household(economy, asset_grid(economy, grid_points))


def asset_grid(economy: Economy, points: int | None) -> Array:
    points = grid_points(len(economy.income.chain.levels)) if points is None else points
    return economy.budget.grid(checks.integer("grid_points", points, 10, MAX_GRID_POINTS))


class Household:
    """Q*(s, a) = u(cash - a) + discount * W(n, a), where W is the expected optimal value of next period.

    It has the learners' `predict`, `predict_value` and `sample_action`, which speak in Box actions.
    """

    _content: Array

    def __init__(self, economy: Economy, grid: Array, guess: Household | None = None) -> None:
        self.economy, self.task, self.z, self.grid = economy, economy.task, economy.z, grid
        self._chain = economy.income.chain
        start = None if guess is None else np.array([np.interp(grid, guess.grid, c) for c in guess._content])
        self._content, self.iterations = solve_euler(economy, grid, start)

    def predict(self, observations: Array) -> Array:
        """The optimal actions."""
        observations, budget = self.task.observations(observations), self.task.budget
        return budget.encode(budget.cash_of(observations), self.best_savings(observations)).astype(np.float32)

    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q* at these actions."""
        observations, savings = self.task.decode(observations, actions)
        return self.q(observations, savings[:, None, :])[:, 0]

    def value(self, observations: Array) -> Array:
        """V*, the maximum of Q*."""
        observations = self.task.observations(observations)
        return self.q(observations, self.best_savings(observations)[:, None, :])[:, 0]

    def regularized_policy(
        self, temperature: float | None = None, regularizer: str = "entropy"
    ) -> RegularizedPolicy:
        """The quantal response to Q*, by default at the environment's temperature."""
        return RegularizedPolicy(
            self, self.task.temperature if temperature is None else temperature, regularizer
        )

    def sample_action(self, observations: Array) -> Array:
        return self.regularized_policy().predict(observations)

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        budget = self.task.budget
        high = np.maximum(budget.ceiling(budget.cash_of(observations)), budget.min_assets)
        return np.full(len(high), budget.min_assets), high

    def best_savings(self, observations: Array) -> Array:
        means = self.task.budget.cash_of(observations) + self.economy.utility.home_production
        total = np.zeros(len(observations))
        for level, rows, weight in self._levels(observations):
            total[rows] += weight * np.interp(means[rows], self.grid + self._content[level], self.grid)
        return best_portfolio(self.task.budget, np.clip(total, *self.bounds(observations)))

    def q(self, observations: Array, savings: Array) -> Array:
        budget, total = self.task.budget, savings.sum(axis=-1)
        q = self.economy.utility(budget.cash_of(observations)[:, None] - total)
        if budget.assets > 1:  # a portfolio is worth the smallest total that brings the same cash
            best = budget.cash(columns(best_portfolio(budget, self.grid)), 0.0)
            total = np.interp(budget.cash(columns(savings), 0.0), best, self.grid)
        for level, rows, weight in self._levels(observations):
            node, share = bracket(self.grid, total[rows])
            q[rows] += weight[:, None] * (self._continuation[level, node] + self._gain(level, node, share))
        return np.asarray(q)

    def _levels(self, observations: Array) -> list[tuple[int, Array, Array]]:
        """Each level of the chain, the rows that lean on it, and how much. Continuous labour leans on two."""
        labor = observations[:, -1]
        if self.task.continuous:
            below, above = bracket(self._chain.levels, labor)
            sides = [(below, 1 - above), (below + 1, above)]
        else:
            sides = [(self._chain.state(labor), np.ones(len(labor)))]
        groups = [
            (level, np.flatnonzero(index == level), w) for index, w in sides for level in np.unique(index)
        ]
        return [(level, rows, weight[rows]) for level, rows, weight in groups]

    def _gain(self, level: Any, node: Any, share: Any) -> Array:
        """The rise in discount * W over a share of a cell.

        Its slope is the marginal utility of a consumption that is linear in the cell, so the integral is
        closed form, and `best_savings` maximises this very Q.
        """
        aversion, start = self.economy.utility.risk_aversion, self._content[level, node]
        growth = np.maximum(share * (self._content[level, node + 1] / start - 1), 1e-12)
        width = share * (self.grid[node + 1] - self.grid[node])
        return np.asarray(width * start**-aversion * boxcox1p(growth, 1 - aversion) / growth)

    @cached_property
    def _continuation(self) -> Array:
        """discount * W at the nodes: its slope integrated, and its height from the Bellman equation."""
        budget, chain, discount = self.task.budget, self._chain, self.task.discount
        levels, middle = np.arange(len(chain.levels)), len(self.grid) // 2
        gains = self._gain(levels[:, None], np.arange(len(self.grid) - 1), 1.0)
        # Summed outward from the middle, because the first cells can be huge.
        shape = np.zeros_like(self._content)
        shape[:, middle + 1 :] = np.cumsum(gains[:, middle:], axis=1)
        shape[:, :middle] = -np.cumsum(gains[:, middle - 1 :: -1], axis=1)[:, ::-1]
        holdings = best_portfolio(budget, np.full(len(levels), self.grid[middle]))
        states = np.column_stack([holdings, chain.levels])
        total = self.best_savings(states).sum(axis=1)
        node, share = bracket(self.grid, total)
        flow = self.economy.utility(budget.cash_of(states) - total)
        flow += shape[levels, node] + self._gain(levels, node, share)
        step = discount * chain.transition
        return np.asarray(shape + np.linalg.solve(np.eye(len(levels)) - step, step @ flow)[:, None])
