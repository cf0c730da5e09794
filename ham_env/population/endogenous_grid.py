"""Carroll's (2006) endogenous grid method: the Bellman backup, done on the Euler equation.

It iterates on `content[i, j]`, the spending (plus the utility's shift) at which a household in state i is
content to save `grid[j]`. The utility and the chain may be the true ones or estimates. Where hours are
chosen, spending stands for the whole outlay.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.budget import columns
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.task import Task
from ham_env.jit import kernel
from ham_env.population.outlay import OutlayUtility

TOLERANCE = 1e-8
MAX_ITERATIONS = 200_000
MEMORY = 8


def backups(
    task: Task, utility: OutlayUtility, transition: Array, grid: Array, guess: Array | None = None
) -> Iterator[tuple[Array, float]]:
    """Yield `content` after each backup, with the relative error that may remain in it."""
    budget, shift = task.budget, utility.shift
    holdings = best_portfolio(budget, grid)
    labor, *rest = task.state_columns()
    cash = budget.cash(columns(holdings), labor, *rest)
    gross = np.atleast_2d(
        budget.marginal_return(holdings, *rest)
    )  # it varies by state or by node, not by both
    by_state, by_node = task.discount * transition * gross[:, 0], gross[0] / gross[0, 0]
    spending, signed = np.empty_like(cash), transition.min() < 0
    content = 0.1 * (cash - grid[0]) + max(shift, 1e-9 * task.unit) if guess is None else guess
    points, changes = np.empty((2, MEMORY, *cash.shape))
    for iteration in itertools.count():
        spend(cash, grid, content, shift, spending)
        marginal = utility.marginal(spending)
        expected = by_state @ marginal
        if signed:  # a polynomial in capital can dip below 0 where marginal utility is wild, as at the cap
            expected = np.maximum(expected, 0.05 * np.abs(by_state) @ marginal)
        updated = utility.spending_at(by_node * expected) + shift
        largest = _record(updated, content, points[iteration % MEMORY], changes[iteration % MEMORY])
        # The error that remains is at most the last step over 1 - discount, not the last step.
        yield updated, (0.0 if largest < 1e-13 else largest - 1e-13) / (1 - task.discount)
        jump = iteration % MEMORY == MEMORY - 1 and iteration < 2000
        content = _extrapolate(points, changes) if jump else updated


def solve_euler(
    task: Task, utility: OutlayUtility, transition: Array, grid: Array, guess: Array | None, tolerance: float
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


def _extrapolate(points: Array, changes: Array) -> Array:
    """Anderson's acceleration: the mix of the latest steps whose changes best cancel."""
    gram = changes.reshape(MEMORY, -1) @ changes.reshape(MEMORY, -1).T
    weights = np.linalg.solve(gram + 1e-13 * gram.trace() * np.eye(MEMORY), np.ones(MEMORY))
    mixed = (weights / weights.sum() @ points.reshape(MEMORY, -1)).reshape(points[-1].shape)
    rising = (mixed[:, 1:] >= (1 - 1e-12) * mixed[:, :-1]).all()
    return np.asarray(mixed if rising and np.abs(mixed / points[-1] - 1).max() < 0.2 else points[-1].copy())


@kernel
def _record(updated: Array, before: Array, point: Array, change: Array) -> float:
    """Copy a step and its relative changes, and return the largest, which is NaN if any is."""
    largest = total = 0.0
    for i in range(len(updated)):
        for j in range(updated.shape[1]):
            point[i, j], change[i, j] = updated[i, j], updated[i, j] / before[i, j] - 1
            largest, total = max(largest, abs(change[i, j])), total + change[i, j]
    return largest + 0 * total


@kernel
def spend(cash: Array, grid: Array, content: Array, shift: float, result: Array) -> None:
    """Write the spending whose marginal utility is the marginal value of `cash`. Rows of cash rise."""
    last, one = np.uint64(len(grid) - 1), np.uint64(1)  # unsigned indices spare a check for negative ones
    for level in range(len(cash)):
        wanted = content[level]
        j, k = np.uint64(0), one
        for i in range(cash.shape[1]):
            means = cash[level, i] + shift
            while j + one < last and grid[j + one] + wanted[j + one] < means:
                j += one
            width, start = grid[j + one] - grid[j], grid[j] + wanted[j]
            share = (means - start) / (grid[j + one] + wanted[j + one] - start)
            spending = cash[level, i] - grid[j] - min(max(share, 0.0), 1.0) * width
            if spending < -1e-12 * shift:  # it saves all its cash, and would like to save more
                while k < last and grid[k] < cash[level, i]:
                    k += one
                share = (cash[level, i] - grid[k - one]) / (grid[k] - grid[k - one])
                spending = wanted[k - one] + share * (wanted[k] - wanted[k - one]) - shift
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
