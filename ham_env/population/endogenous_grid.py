"""Carroll's (2006) endogenous grid method: the Bellman backup, done on the Euler equation.

It iterates on `content[i, j]`, the spending (plus the utility's shift) at which a household in state i is
content to save `grid[j]`. The utility and the chain may be the true ones or estimates.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.budget import columns
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.task import Task
from ham_env.economy.utility import Utility
from ham_env.jit import kernel

TOLERANCE = 1e-8
MAX_ITERATIONS = 200_000
MEMORY = 8


def backups(
    task: Task, utility: Utility, transition: Array, grid: Array, guess: Array | None = None
) -> Iterator[tuple[Array, float]]:
    """Yield `content` after each backup, with the relative error that may remain in it."""
    budget, shift = task.budget, utility.shift
    holdings = best_portfolio(budget, grid)
    cash = budget.cash(columns(holdings), task.states.levels[:, None])
    patience = task.discount * budget.marginal_return(holdings)
    spending = np.empty_like(cash)
    content = 0.1 * (cash - grid[0]) + max(shift, 1e-9 * task.unit) if guess is None else guess
    accelerator = _Anderson()
    for iteration in itertools.count():
        _spend(cash, grid, content, shift, spending)
        updated = utility.spending_at(patience * (transition @ utility.marginal(spending))) + shift
        change = updated / content - 1
        # The error that remains is at most the last step over 1 - discount, not the last step.
        yield updated, max(float(np.abs(change).max()) - 1e-13, 0.0) / (1 - task.discount)
        content = accelerator.extrapolate(updated, change) if iteration < 2000 else updated


def solve_euler(
    task: Task, utility: Utility, transition: Array, grid: Array, guess: Array | None, tolerance: float
) -> tuple[Array, int]:
    """The fixed point, and the number of iterations that it took."""
    steps = itertools.islice(backups(task, utility, transition, grid, guess), MAX_ITERATIONS)
    for iteration, (content, error) in enumerate(steps, 1):
        if error < tolerance:
            return content, iteration
        if not np.isfinite(error):
            raise ConvergenceError(
                "the household problem left the range of floats: marginal utility overflows"
            )
    raise ConvergenceError(f"the household problem did not converge in {MAX_ITERATIONS:,} iterations")


class _Anderson:
    """Every `MEMORY` steps, jumps to the mix of those steps whose changes best cancel."""

    def __init__(self) -> None:
        self.points: list[Array] = []
        self.changes: list[Array] = []

    def extrapolate(self, point: Array, change: Array) -> Array:
        self.points.append(point.ravel())
        self.changes.append(change.ravel())
        if len(self.points) < MEMORY:
            return point
        points, changes = np.array(self.points), np.array(self.changes)
        self.points, self.changes = [], []
        gram = changes @ changes.T
        weights = np.linalg.solve(gram + 1e-13 * np.trace(gram) * np.eye(MEMORY), np.ones(MEMORY))
        mixed = (weights / weights.sum() @ points).reshape(point.shape)
        rising = (mixed[:, 1:] >= (1 - 1e-12) * mixed[:, :-1]).all()
        return mixed if rising and np.abs(mixed / point - 1).max() < 0.2 else point


@kernel
def _spend(cash: Array, grid: Array, content: Array, shift: float, result: Array) -> None:
    """Write the spending whose marginal utility is the marginal value of `cash`. Rows of cash rise."""
    last = len(grid) - 1
    for level in range(len(cash)):
        wanted = content[level]
        j, k = 0, 1
        for i in range(cash.shape[1]):
            means = cash[level, i] + shift
            while j < last - 1 and grid[j + 1] + wanted[j + 1] < means:
                j += 1
            share = (means - grid[j] - wanted[j]) / (grid[j + 1] + wanted[j + 1] - grid[j] - wanted[j])
            spending = cash[level, i] - grid[j] - min(max(share, 0.0), 1.0) * (grid[j + 1] - grid[j])
            if spending < -1e-12 * shift:  # it saves all its cash, and would like to save more
                while k < last and grid[k] < cash[level, i]:
                    k += 1
                share = (cash[level, i] - grid[k - 1]) / (grid[k] - grid[k - 1])
                spending = wanted[k - 1] + share * (wanted[k] - wanted[k - 1]) - shift
            result[level, i] = spending


@kernel
def save(means: Array, state: Array, grid: Array, content: Array, result: Array) -> None:
    """Write the savings at which each household is content, given its cash plus the utility's shift."""
    for row in range(len(means)):
        wanted, low, high = content[state[row]], 0, len(grid) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if grid[middle] + wanted[middle] < means[row]:
                low = middle
            else:
                high = middle
        share = (means[row] - grid[low] - wanted[low]) / (grid[high] + wanted[high] - grid[low] - wanted[low])
        result[row] = grid[low] + min(max(share, 0.0), 1.0) * (grid[high] - grid[low])
