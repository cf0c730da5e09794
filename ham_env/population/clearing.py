"""The stationary equilibrium of an economy whose households respond optimally.

The exact solver gives it the true parts, and a learner its estimates.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.states import spread_on
from ham_env.population.best_response import Household
from ham_env.population.histogram import Distribution, grid_points
from ham_env.population.motion import Motion
from ham_env.population.outcome import Outcome
from ham_env.population.price_search import Search, cliff_of, search_for
from ham_env.population.statistics import statistics

TOLERANCE = 1e-6  # of supply over demand
COARSE_POINTS = 100
MAX_GRID_POINTS = 20_000
GRID_ERROR = 2e-5  # in the interest rate. A grid that may err by more is refined.


@dataclass(frozen=True, repr=False)
class Equilibrium(Outcome):
    """An `Outcome` that clears the market, with the optimal `policy` at its prices."""

    policy: Household
    iterations: int
    regularizer: str
    converged: bool = field(default=True, init=False)  # the solver raises otherwise

    @cached_property
    def statistics(self) -> dict[str, float]:
        return statistics(self, self.policy, self.regularizer)


class Supply:
    """The stationary population of optimal households as a function of prices, on one grid."""

    def __init__(
        self,
        economy: Economy,
        grid: Array,
        regularizer: str,
        guess: Equilibrium | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.economy, self.grid, self.regularizer, self.tolerance = economy, grid, regularizer, tolerance
        self.latest, self.calls, self._precision = guess, 0, tolerance

    def at(self, x: Array) -> Equilibrium:
        economy, guess, grid = self.economy.at(x), self.latest, self.grid
        if guess and guess.economy.z == economy.z and self.calls:
            return guess
        chain = economy.income.chain
        household = Household(economy, grid, guess.policy if guess else None, self._precision / 100)
        if guess:
            start = replace(guess.distribution.on(grid), labor=chain.levels)
        else:
            start = Distribution.uniform(grid, chain, grid[len(grid) // 2])
        policy = household.regularized_policy(regularizer=self.regularizer)
        savings, probabilities = policy.savings_distribution(start.observations(economy.budget))
        mass = Motion(grid, chain, savings.sum(axis=-1), probabilities).long_run(start.mass, self._precision)
        self.calls += 1
        self.latest = self._outcome(household, mass)
        return self.latest

    def clear(self, search: Search) -> Equilibrium:
        if riskless := self._without_risk():
            return riskless
        one, *others = search.solve(self.economy, self.at, self.tolerance)
        if not others:
            return one
        # Supply is vertical here, so the population is a mix of those on the two sides.
        other = others[0]
        share = other.residual / (other.residual - one.residual)
        mixed = self._outcome(
            one.policy, share * one.distribution.mass + (1 - share) * other.distribution.mass
        )
        return replace(mixed, determinate=min(abs(one.residual), abs(other.residual)) < 0.01)

    def _without_risk(self) -> Equilibrium | None:
        """The interest rate then offsets discounting, and households keep whatever wealth they have."""
        economy, chain = self.economy, self.economy.income.chain
        if economy.temperature > 0 or any(economy.budget.cost) or not chain.riskless:
            return None
        if (cliff := cliff_of(economy)) is None:
            return None
        economy = economy.at(cliff)
        capital = float(economy.demand.sum())
        if capital > self.grid[-1]:
            return None
        wealth = capital * economy.income.chain.levels / economy.income.chain.mean
        if wealth[chain.shares > 0].max() > self.grid[-1]:
            wealth[:] = capital
        mass = np.array(
            [spread_on(self.grid, *pair) for pair in np.column_stack([wealth, chain.shares])[..., None]]
        )
        return replace(self._outcome(Household(economy, self.grid), mass), determinate=False)

    def _outcome(self, household: Household, mass: Array) -> Equilibrium:
        economy = household.economy
        distribution = Distribution(self.grid, economy.income.chain.levels, mass)
        supply = distribution.wealth @ best_portfolio(economy.budget, self.grid)
        return Equilibrium(economy, supply, distribution, household, self.calls, self.regularizer)


def clear_market(economy: Economy, regularizer: str, points: int | None = None) -> Equilibrium:
    """The equilibrium on a grid of so many points. By default, on one that is fine enough."""
    if economy.needs_simulation:
        raise ValueError(
            f"with several assets the exact solver needs temperature 0, got {economy.temperature}"
        )
    size = grid_size(economy, points)
    search = search_for(economy)
    # A coarse grid finds the neighbourhood and the slope, so that the fine one needs few evaluations.
    grid = economy.at(search.point).task.grid(min(size, COARSE_POINTS))
    result = Supply(economy, grid, regularizer, tolerance=100 * TOLERANCE).clear(search)
    while True:
        rough, result = (
            result,
            Supply(economy, result.economy.task.grid(size), regularizer, result).clear(search),
        )
        if points is not None:
            return result
        # The error falls with the square of the number of points.
        error = abs(result.interest_rate - rough.interest_rate) / ((size / len(rough.policy.grid)) ** 2 - 1)
        if error < GRID_ERROR:
            return result
        if size >= 8 * grid_size(economy, None):
            message = f"even on {size:,} grid points, the interest rate may be {100 * error:.2g} points off"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return result
        size *= 2


def grid_size(economy: Economy, points: int | None) -> int:
    points = grid_points(len(economy.income.states.levels)) if points is None else points
    return checks.integer("grid_points", points, 10, MAX_GRID_POINTS)
