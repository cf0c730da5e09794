"""The household's step at one date of a path, and its sequence-space Jacobians at a steady state.

`Linearization` is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates
from ham_env.household.backward import Problem, backward_step
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.grid_policy import GridPolicy

DIFFERENCE = 1e-5  # the step of finite differences
_FADED = 1e-3  # news is followed back until its effect is this share of its largest


class Date:
    """The household's problem under one date's parameters.

    Args:
        equilibrium: It gives the regularizer, and the grid, which is stretched to this date's asset limits.
        unit: The unit of money in which utility is measured, which is the same all along a path.
    """

    def __init__(self, economy: Economy, equilibrium: Equilibrium, unit: float) -> None:
        preferences = economy.preferences
        self.economy = economy
        self.regularizer = equilibrium.regularizer
        self.utility = preferences.period_utility(unit, equilibrium.economy.most_spending)
        self.temperature = preferences.temperature * preferences.reward_scale(unit)
        self.grid = stretched(equilibrium.policy.grid, economy)

    def problem(
        self, aggregates: Aggregates, assets: Array | None = None, holdings: Array | None = None
    ) -> Problem:
        """The problem under these aggregates. `assets` and `holdings` are as in `Problem`."""
        economy = self.economy
        budget = economy.budget_at(aggregates.z, aggregates)
        states = economy.under(aggregates.z).states if economy.shocks.follows_wage else economy.states
        return Problem(Period(budget, self.utility), states, self.grid, assets, holdings)

    def step(self, problem: Problem, Va_next: Array) -> tuple[GridPolicy, Array]:
        """One backward step: this date's choices, and its marginal value of assets, `[state, node]`."""
        step = backward_step(problem, Va_next)
        return GridPolicy.optimal(problem, step, self.temperature, self.regularizer), step.Va


def stretched(grid: Array, economy: Economy) -> Array:
    """The grid of assets, scaled to run from the economy's borrowing limit to its `max_assets`."""
    ends = [-economy.borrowing_limit, economy.budget_set.max_assets]
    return grid if ends == [grid[0], grid[-1]] else np.interp(grid, grid[[0, -1]], ends)


class SteadyState:
    """An equilibrium as a date that repeats for ever, with utility measured in the path's `unit` of money.

    Attributes:
        mass, Va: The population and the marginal value of assets, `[state, node]`.
    """

    def __init__(self, equilibrium: Equilibrium, unit: float) -> None:
        self.equilibrium = equilibrium
        self.economy = economy = equilibrium.economy
        self.aggregates = economy.aggregates
        self.mass = equilibrium.distribution.mass
        self.date = Date(economy, equilibrium, unit)
        scale = economy.preferences.reward_scale(unit) / economy.preferences.reward_scale(economy.unit)
        self.Va = scale * equilibrium.policy.step.Va
        self.policy, _ = self.date.step(self.date.problem(self.aggregates), self.Va)


class Linearization:
    """How totals over the population respond, to first order, to changes near a steady state.

    Args:
        totals: It adds up a policy's choices over the steady state's population, and returns a vector.
        contributions: For each total, what a household adds to it in the steady state, `[state, node]`.
            Zeros save time, and suit a total that no movement of the population can change.
    """

    def __init__(
        self,
        steady: SteadyState,
        horizon: int,
        totals: Callable[[GridPolicy], Array],
        contributions: list[Array],
    ) -> None:
        self.steady = steady
        self.horizon = horizon
        self._totals = totals
        self._count = len(contributions)
        self._moving = np.flatnonzero(np.any(contributions, axis=(1, 2)))
        states = steady.policy.problem.states
        operator = steady.policy.operator()
        transition = states.flows.T
        expected = np.dstack(contributions)[..., self._moving]
        # `[t, total, node]` is what a household at that node is expected to add to the total, t periods
        # later. It is 0 after a lifetime. Single precision halves the memory, and the time of the products.
        periods = min(horizon, len(states.cohorts) or horizon)
        self._expectations = np.empty((periods, len(self._moving), steady.mass.size), np.float32)
        for row in self._expectations:
            row[:] = expected.reshape(steady.mass.size, -1).T
            expected = operator.expectation(expected, transition)

    def to_population(self, change: Array) -> Array:
        """`[t, total]`: the response to this change in the population at t = 0."""
        response = np.zeros((self.horizon, self._count))
        response[: len(self._expectations), self._moving] = self._expectations @ np.float32(change.ravel())
        return response

    def to_problem(self, problem: Problem, date: Date) -> Array:
        """`[t, total, s]`: the response at t if, at date s alone, households face this nearby problem."""
        direct, moved = self._news(problem, date)
        later = self._expectations.reshape(-1, moved.shape[1]) @ moved.T
        response = np.zeros((self.horizon + 1, self._count, self.horizon))
        response[0, :, : len(direct)] = direct.T
        response[1 : len(self._expectations) + 1, self._moving, : len(direct)] = later.reshape(
            len(self._expectations), -1, len(direct)
        )
        for t in range(1, self.horizon):  # news of date s acts at t as news of s - 1 did at t - 1
            response[t, :, 1:] += response[t - 1, :, :-1]
        return response[:-1]

    def _news(self, problem: Problem, date: Date) -> tuple[Array, Array]:
        """The effects of learning today that date s will differ, with a row for each s.

        The first array has the change in today's totals, and the second that in tomorrow's population.
        """
        steady = self.steady
        usual, usual_Va = steady.date.step(steady.policy.problem, steady.Va)
        usual_totals = self._totals(usual)
        usual_mass = usual.forward(steady.mass)
        direct = []
        moved = []
        largest = 0.0
        policy, Va = date.step(problem, steady.Va)
        while True:
            direct.append(self._totals(policy) - usual_totals)
            moved.append(np.float32(policy.forward(steady.mass) - usual_mass).ravel())
            size = float(np.vdot(steady.mass, np.abs(Va / usual_Va - 1)))
            largest = max(largest, size)
            if size <= _FADED * largest or len(direct) == self.horizon:
                return np.array(direct), np.array(moved)
            policy, Va = steady.date.step(usual.problem, steady.Va + Va - usual_Va)
