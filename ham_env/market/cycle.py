"""Krusell and Smith's algorithm: the law that households' capital follows, for each law that they believe."""

from __future__ import annotations

from typing import cast

import numpy as np

from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Totals
from ham_env.household.best_response import Household
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.forward import Distribution
from ham_env.market.history import live_through, stratified_history
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver


class CycleSolver(SteadyStateSolver):
    """Every law meets the same history and first population, so that the answer moves smoothly with it.

    Of the grid that it is given it keeps only the size, and places the nodes itself.
    """

    TOLERANCE = 2e-5  # in log capital, and in a slope's distance from 1
    GRID_ERROR = 6e-6  # periods are short, and rates small
    GINI_ERROR = 5e-3  # a finer grid would double the time of every simulation

    _first: Distribution | None = None

    def start(self, economy: Economy) -> Economy:
        own = cast(CycleEconomy, economy)
        rough = own.market.point_of(own.rough_law(_without_cycle(own, COARSE_POINTS).capital))
        economy, damping, previous = own.at(own.step_toward(own.x, rough)), 0.3, np.zeros(4)
        # Far from the root a Jacobian misleads, so the law first moves by Krusell and Smith's own damping.
        for _ in range(40):
            law = self.respond(economy, own.task.grid(COARSE_POINTS), 1e-3).supply
            residuals = economy.excess_supply(law)
            if np.abs(residuals).max() < 0.25:
                break
            damping, previous = damping * (0.6 if residuals @ previous < 0 else 1.0), residuals
            goal = np.add(economy.z, damping * (law - economy.z))
            goal[1::2] = np.clip(goal[1::2], 0.0, 0.9999)
            economy = economy.at(economy.step_toward(economy.x, own.market.point_of(tuple(goal))))
        return economy

    def respond(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        own = cast(CycleEconomy, economy)
        if self._recent and self._repeats(economy, grid, tolerance):
            return self._recent[-1]
        first = self._first_population(own, len(grid))
        household = Household(economy, first.assets, self._guess(economy, first.assets)[0], tolerance / 100)
        history = live_through(
            own, household.regularized_policy(regularizer=self.regularizer), first, stratified_history(own)
        )
        self.calls += 1
        outcome = Equilibrium(
            economy,
            history.law,
            history.distribution,
            household,
            self.calls,
            regularizer=self.regularizer,
            history=history,
            totals=Totals(history.law, economy.labor),
        )
        self._recent = [*self._recent[-1:], outcome]
        return outcome

    def _first_population(self, economy: CycleEconomy, points: int) -> Distribution:
        """Wealth mixes slowly, so a population from another grid would keep that grid's errors."""
        ends = economy.budget.min_assets, economy.budget.max_assets
        for each in (self._first, *(outcome.distribution for outcome in self._recent[-1:])):
            if each and len(each.assets) == points and (each.assets[0], each.assets[-1]) == ends:
                self._first = each
                return each
        self._first = _without_cycle(economy, points).distribution
        return self._first

    def _without_risk(self, economy: Economy, grid: Array, tolerance: float, fixed: tuple[str, ...]) -> None:
        return None


def _without_cycle(economy: CycleEconomy, points: int) -> Equilibrium:
    """On a grid whose nodes crowd where households live.

    They save little in a period, so the lotteries between nodes would otherwise be much of their risk.
    """
    solver = SteadyStateSolver("entropy")
    grid = economy.without_cycle.task.grid(COARSE_POINTS)
    rough = solver.solve(solver.start(economy.without_cycle), grid, 1e-2)
    mass = rough.distribution.wealth
    crowd = np.sqrt((mass[1:] + mass[:-1]) * np.diff(grid))
    top = np.diff((grid - grid[0]) ** 8)  # the policy bends near the cap, where a reset can put a household
    share = np.append(0.0, np.cumsum(0.25 / len(crowd) + 0.65 * crowd / crowd.sum() + 0.1 * top / top.sum()))
    return solver.solve(rough.economy, np.interp(np.linspace(0, share[-1], points), share, grid), 1e-3)
