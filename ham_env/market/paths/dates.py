"""One date of a path, and the steady states at its two ends."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates
from ham_env.household.backward import Problem, backward_step
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.long_run import present_value


class Solved(NamedTuple):
    """What households take as given at a date, what they do, and the marginal value of their assets."""

    aggregates: Aggregates
    policy: GridPolicy
    Va: Array


class Date:
    """A date's parameters, and the grid on which its savings lie. Rewards keep the path's `unit`."""

    def __init__(self, economy: Economy, base: Equilibrium, unit: float) -> None:
        self.economy, self.regularizer, preferences = economy, base.regularizer, economy.preferences
        self.utility = preferences.period_utility(unit, base.economy.most_spending)
        self.temperature = preferences.temperature * preferences.reward_scale(unit)
        self.grid, ends = base.policy.grid, [-economy.borrowing_limit, economy.budget_set.max_assets]
        if ends != [self.grid[0], self.grid[-1]]:
            self.grid = np.interp(self.grid, self.grid[[0, -1]], ends)

    def solve(
        self,
        unknowns: dict[str, Any],
        Va_next: Array,
        assets: Array | None = None,
        holdings: Array | None = None,
    ) -> Solved:
        """One backward step from these assets. `unknowns` are arguments of `Economy.aggregates_at`."""
        economy = self.economy
        aggregates = economy.aggregates_at(**unknowns)
        budget = economy.budget_at(aggregates.z, aggregates if economy.depends_on_aggregates else None)
        states = economy.under(aggregates.z).states if economy.shocks.follows_wage else economy.states
        return Solved(
            aggregates,
            *self.repeat(Problem(Period(budget, self.utility), states, self.grid, assets, holdings), Va_next),
        )

    def repeat(self, problem: Problem, Va_next: Array) -> tuple[GridPolicy, Array]:
        step = backward_step(problem, Va_next)
        return GridPolicy.optimal(problem, step, self.temperature, self.regularizer), step.Va


@dataclass(frozen=True)
class SteadyState:
    """An equilibrium, as a date that repeats for ever."""

    equilibrium: Equilibrium
    date: Date
    unknowns: dict[str, Any]
    Va: Array

    @classmethod
    def of(cls, equilibrium: Equilibrium, unit: float) -> SteadyState:
        economy, names = equilibrium.economy, ("x", "labor", "bequests_to_output")
        unknowns = {name: getattr(economy.aggregates, name) for name in names}
        unknowns |= {"instrument": economy.aggregates.instrument} if economy.government.unknowns() else {}
        scale = economy.preferences.reward_scale(unit) / economy.preferences.reward_scale(economy.unit)
        return cls(
            equilibrium, Date(economy, equilibrium, unit), unknowns, scale * equilibrium.policy.step.Va
        )

    @cached_property
    def solved(self) -> Solved:
        return self.date.solve(self.unknowns, self.Va)

    @property
    def policy(self) -> GridPolicy:
        return self.solved.policy

    @property
    def mass(self) -> Array:
        return self.equilibrium.distribution.mass

    @cached_property
    def values(self) -> Array:
        """Each node's expected lifetime utility, less its constant."""
        return present_value(self.policy.operator(), self.policy.rewards)
