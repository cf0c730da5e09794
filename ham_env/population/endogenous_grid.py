"""Carroll's (2006) endogenous grid method, on consumption that solves the Euler equation."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.budget import columns
from ham_env.economy.parameters import Economy
from ham_env.economy.portfolio import best_portfolio
from ham_env.jit import kernel

TOLERANCE = 1e-8
MAX_ITERATIONS = 200_000
MEMORY = 8


def solve_euler(economy: Economy, grid: Array, guess: Array | None = None) -> tuple[Array, int]:
    """The consumption at which a household is content to save `grid[j]`, at each labour level.

    Returns it with the number of iterations.
    """
    budget, utility, chain = economy.budget, economy.utility, economy.income.chain
    holdings = best_portfolio(budget, grid)
    cash = budget.cash(columns(holdings), chain.levels[:, None])
    patience = economy.discount * budget.marginal_return(holdings)
    home, aversion = utility.home_production, utility.risk_aversion

    tomorrow = np.empty_like(cash)

    def backward(consumption: Array) -> Array:
        _consumption_at(cash, grid, consumption, home, tomorrow)
        expected = chain.transition @ np.exp(-aversion * np.log(tomorrow))
        return np.asarray(np.exp(np.log(patience * expected) / -aversion))

    consumption = utility.consumption(0.1 * (cash - grid[0])) if guess is None else guess
    accelerator = _Anderson()
    for iteration in range(1, MAX_ITERATIONS + 1):
        updated = backward(consumption)
        change = updated / consumption - 1
        # The error that remains is at most the last step over 1 - discount, not the last step.
        if np.abs(change).max() < max(TOLERANCE * (1 - economy.discount), 1e-13):
            return updated, iteration
        consumption = accelerator.extrapolate(updated, change) if iteration < 1000 else updated
    raise ConvergenceError(f"the household problem did not converge in {MAX_ITERATIONS:,} iterations")


class _Anderson:
    """Every `MEMORY` steps, jumps to the mix of those steps whose changes best cancel."""

    def __init__(self) -> None:
        self.points: list[Array] = []
        self.changes: list[Array] = []

    def extrapolate(self, point: Array, change: Array) -> Array:
        self.points.append(point)
        self.changes.append(change.ravel())
        if len(self.points) < MEMORY:
            return point
        points, changes = np.array(self.points), np.array(self.changes)
        self.points, self.changes = [], []
        gram = changes @ changes.T
        weights = np.linalg.solve(gram + 1e-13 * np.trace(gram) * np.eye(MEMORY), np.ones(MEMORY))
        mixed = np.tensordot(weights / weights.sum(), points, 1)
        valid = np.abs(mixed / point - 1).max() < 0.2 and (np.diff(mixed, axis=1) >= 0).all()
        return mixed if valid else point


@kernel
def _consumption_at(cash: Array, grid: Array, content: Array, home: float, result: Array) -> None:
    """Write the consumption whose marginal utility is the marginal value of `cash`. Rows of cash rise."""
    last = len(grid) - 1
    for level in range(len(cash)):
        wanted = content[level]
        j, k = 0, 1
        for i in range(cash.shape[1]):
            means = cash[level, i] + home
            while j < last - 1 and grid[j + 1] + wanted[j + 1] < means:
                j += 1
            share = (means - grid[j] - wanted[j]) / (grid[j + 1] + wanted[j + 1] - grid[j] - wanted[j])
            consumption = means - grid[j] - min(max(share, 0.0), 1.0) * (grid[j + 1] - grid[j])
            if consumption < home * (1 - 1e-12):  # it saves all its cash, and would save home production too
                while k < last and grid[k] < cash[level, i]:
                    k += 1
                share = (cash[level, i] - grid[k - 1]) / (grid[k] - grid[k - 1])
                consumption = wanted[k - 1] + share * (wanted[k] - wanted[k - 1])
            result[level, i] = max(consumption, 1e-10)
