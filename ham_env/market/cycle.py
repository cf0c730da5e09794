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
    """Solves for the law of motion, whose four coefficients take the place of prices.

    Every trial law meets the same aggregate shocks and the same first population, so that the fitted law
    moves smoothly with it. Of a grid that it is given, it keeps only the size, and places the nodes itself.
    """

    TOLERANCE = 2e-5  # in log capital, and in a slope's distance from 1
    GRID_ERROR = 6e-6  # periods are short, and rates small
    GINI_ERROR = 5e-3  # a finer grid would double the time of every simulation

    _first: Distribution | None = None

    def start(self, economy: Economy) -> Economy:
        """From a representative household's law, by Krusell and Smith's own damped iteration.

        Far from the root a Jacobian would mislead.
        """
        cycle = cast(CycleEconomy, economy)
        goal = cycle.rough_law(_without_cycle(cycle, COARSE_POINTS).capital)
        damping = 0.3
        previous = np.zeros(4)
        for _ in range(40):
            economy = economy.at(economy.step_toward(economy.x, cycle.market.point_of(goal)))
            law = self.respond(economy, cycle.task.grid(COARSE_POINTS), 1e-3).supply
            residuals = economy.excess_supply(law)
            if abs(residuals).max() < 0.25:
                break
            if residuals @ previous < 0:  # it overshot
                damping *= 0.6
            previous = residuals
            goal = tuple(
                np.clip(economy.z + damping * (law - economy.z), [-np.inf, 0] * 2, [np.inf, 0.9999] * 2)
            )
        return economy

    def _population(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        cycle = cast(CycleEconomy, economy)
        first = self._first_population(cycle, grid)
        household = Household(economy, first.assets, self._guess(economy, first.assets)[0], tolerance / 100)
        policy = household.regularized_policy(regularizer=self.regularizer)
        history = live_through(cycle, policy, first, stratified_history(cycle))
        return self._result(household, Totals(history.law, economy.labor), history.distribution, history)

    def _first_population(self, economy: CycleEconomy, grid: Array) -> Distribution:
        """The one used so far or the latest solution's, if its grid fits, or else a stationary one.

        Wealth mixes slowly, so a population from another grid would keep that grid's errors.
        """
        for known in (self._first, *(outcome.distribution for outcome in self._recent[-1:])):
            if known and (len(known.assets), *known.assets[[0, -1]]) == (len(grid), *grid[[0, -1]]):
                break
        else:
            known = _without_cycle(economy, len(grid)).distribution
        self._first = known
        return known


def _without_cycle(economy: CycleEconomy, points: int) -> Equilibrium:
    """The steady state without aggregate shocks, on a grid whose nodes crowd where households live.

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
