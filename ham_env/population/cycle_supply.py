"""Krusell and Smith's algorithm: the law that households' capital follows, for each law that they believe."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.population.best_response import Household
from ham_env.population.histogram import Distribution
from ham_env.population.history import live_through, typical_times
from ham_env.population.price_search import Search, SeveralPrices, search_for
from ham_env.population.supply import COARSE_POINTS, Equilibrium, Supply


class CycleSupply(Supply):
    """Every law meets the same history and first population, so that the answer moves smoothly with it.

    Of the grid that it is given it keeps only the size, and places the nodes itself.
    """

    TOLERANCE = 2e-5  # in log capital, and in a slope's distance from 1
    GRID_ERROR = 6e-6  # periods are short, and rates small

    @staticmethod
    def search(economy: Economy) -> Search:
        own = cast(CycleEconomy, economy)
        rough = own.market.point_of(own.rough_law(_without_cycle(own, COARSE_POINTS).capital))
        return SeveralPrices(own.step_toward(own.x, rough))

    def _stationary(self, economy: Economy) -> Equilibrium:
        start = self._start
        household = Household(economy, start.assets, self._guess_policy(economy), self._precision / 100)
        own, policy = cast(CycleEconomy, economy), household.regularized_policy(regularizer=self.regularizer)
        history = live_through(own, policy, start, typical_times(own))
        self.calls += 1
        outcome = Equilibrium(
            economy,
            history.law,
            history.distribution,
            household,
            self.calls,
            regularizer=self.regularizer,
            history=history,
        )
        self._recent = [*self._recent[-1:], outcome]
        return outcome

    def _without_risk(self) -> None:
        return None

    @cached_property
    def _start(self) -> Distribution:
        """Wealth mixes slowly, so a population from another grid would keep that grid's errors."""
        if self._recent and len(self._recent[-1].distribution.assets) == len(self.grid):
            return self._recent[-1].distribution
        return _without_cycle(cast(CycleEconomy, self.economy), len(self.grid)).distribution


def _without_cycle(economy: CycleEconomy, points: int) -> Equilibrium:
    """On a grid whose nodes crowd where households live.

    They save little in a period, so the lotteries between nodes would otherwise be much of their risk.
    """
    calm = economy.without_cycle
    search, grid = search_for(calm), calm.task.grid(COARSE_POINTS)
    rough = Supply(calm, grid, "entropy", tolerance=1e-2).clear(search)
    wealth = rough.distribution.wealth
    crowd = np.sqrt((wealth[1:] + wealth[:-1]) * np.diff(grid))
    top = np.diff((grid - grid[0]) ** 8)  # the policy bends near the cap, where a reset can put a household
    share = np.append(0.0, np.cumsum(0.25 / len(crowd) + 0.65 * crowd / crowd.sum() + 0.1 * top / top.sum()))
    grid = np.interp(np.linspace(0, share[-1], points), share, grid)
    return Supply(calm, grid, "entropy", rough, tolerance=1e-3).clear(search)
