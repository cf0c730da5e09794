"""What the data say about an economy: a fitted utility and counted moves, which replace its true parts.

Of the true economy this reads only what a learner may know: its `task`, its market and its government,
whether shocks follow the wage, and the shares of permanent types, which no move can show.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from statistics import fmean

import numpy as np

from ham_agents.cfqi.moves import Moves, moves_in
from ham_agents.cfqi.sample import read_sample
from ham_agents.cfqi.spending import FittedUtility, Rewards
from ham_agents.equilibrium.counted import WAGE_STEP, Tally
from ham_env.data.transitions import Transitions
from ham_env.economy.economy import Economy
from ham_env.economy.preferences import GivenUtility
from ham_env.economy.shocks import Shocks
from ham_env.economy.toil import Toil
from ham_env.economy.utility import Utility

_MOST_REWARDS = 2_000_000  # more would cost memory, and teach nothing


class Evidence:
    """It keeps every dataset that it is given, since neither the utility nor the moves depend on prices."""

    def __init__(self, economy: Economy) -> None:
        self.economy = economy
        self._moves: list[tuple[float, Moves]] = []
        self._rewards: Rewards | None = None
        self._fit: FittedUtility | None = None
        self._tally: Tally | None = None

    def add(self, data: Transitions) -> None:
        sample = read_sample(data, None)
        self._task = sample.task
        self._moves.append((math.log(sample.task.budget.wage), moves_in(sample)))
        self._tally = None
        if self._rewards is None:
            self._rewards = Rewards.of(sample, _MOST_REWARDS)
        elif len(self._rewards.spending) < _MOST_REWARDS:
            self._rewards += Rewards.of(sample, _MOST_REWARDS)

    def about(self, economy: Economy) -> Evidence:
        """The same evidence, for an economy with the same utility and shocks."""
        self.estimate()
        other = copy.copy(self)
        other.economy = economy
        return other

    def estimate(self, final: bool = True) -> Economy:
        """The economy with estimates for parts. Until `final`, rewards are refitted as they quadruple."""
        assert self._rewards is not None
        fitted = len(self._fit.logged.spending) if self._fit else 0
        if len(self._rewards.spending) > (fitted if final else 4 * fitted):
            self._fit = FittedUtility(self._rewards, self._task)
        return self._with(self.fit.utility, self.fit.toil, self.tally.estimate())

    def draw(self, rng: np.random.Generator) -> Economy:
        """Another economy that could have given the data."""
        return self._with(*self.fit.draw(rng), self.tally.draw(rng))

    def covers(self, wage: float) -> bool:
        """Whether the moves were logged near enough to this wage to hold at it."""
        logged = self.tally.log_wages
        return not self.economy.shocks.follows_wage or abs(math.log(wage) - fmean(logged)) < 2 * WAGE_STEP

    @property
    def fit(self) -> FittedUtility:
        assert self._fit is not None
        return self._fit

    @property
    def tally(self) -> Tally:
        self._tally = self._tally or self._count()
        return self._tally

    def _count(self) -> Tally:
        shocks, states = self.economy.shocks, self._task.states.coarse
        groups = [self._moves]
        if shocks.follows_wage:  # only rounds near the latest wage count, as a lower half and a higher one
            near = [each for each in self._moves if abs(each[0] - self._moves[-1][0]) < 4 * WAGE_STEP]
            near.sort(key=lambda each: each[0])
            groups = [half for half in (near[: len(near) // 2], near[len(near) // 2 :]) if half]
        log_wages = tuple(float(np.mean([wage for wage, _ in group])) for group in groups)
        counts = [sum((moves for _, moves in group[1:]), group[0][1]).counted() for group in groups]
        return Tally(states, counts, log_wages, shocks.start)

    def _with(self, utility: Utility, toil: Toil | None, shocks: Shocks) -> Economy:
        economy, told = self.economy, self.economy.preferences
        known = GivenUtility(
            told.discount,
            told.temperature,
            max_hours=told.max_hours,
            function=utility,
            disutility=toil,
            scale=told.reward_scale(economy.unit),
        )
        return replace(economy, preferences=known, shocks=shocks)
