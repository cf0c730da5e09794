"""What households who respond optimally supply at each market condition, and where that clears it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.states import spread_on
from ham_env.population.best_response import EulerQ, Household
from ham_env.population.histogram import Distribution
from ham_env.population.motion import Motion
from ham_env.population.outcome import Outcome
from ham_env.population.price_search import MAX_STEPS, Search, cliff_of, search_for
from ham_env.population.statistics import statistics

COARSE_POINTS = 100


@dataclass(frozen=True, repr=False)
class Equilibrium(Outcome):
    """An `Outcome` that clears the market, with the optimal `policy` at its prices."""

    policy: Household
    iterations: int
    converged: bool = field(default=True, init=False)  # the solver raises otherwise

    @cached_property
    def statistics(self) -> dict[str, float]:
        return statistics(self, self.policy, self.regularizer)


class Supply:
    """The stationary population of optimal households as a function of prices, on one grid."""

    TOLERANCE = 1e-6  # of supply over demand
    GRID_ERROR = 2e-5  # in the interest rate. A grid that may err by more is refined

    def __init__(
        self,
        economy: Economy,
        grid: Array,
        regularizer: str,
        guess: Equilibrium | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.economy, self.grid, self.regularizer, self.tolerance = economy, grid, regularizer, tolerance
        self.calls, self._precision = 0, tolerance
        self._recent = [guess] if guess else []

    @staticmethod
    def search(economy: Economy) -> Search:
        """A search with a good start."""
        return search_for(economy)

    def at(self, x: Array) -> Equilibrium:
        economy, latest = self.economy.at(x), self._recent[-1] if self._recent else None
        if latest and latest.economy.z == economy.z and self.calls:
            return latest
        economy = economy.working(latest.economy.effective_hours) if latest else economy
        return self._balanced(economy, self._stationary, economy.government.taxes)

    def clear(self, search: Search) -> Equilibrium:
        if riskless := self._without_risk():
            return riskless
        one, *others = search.solve(self.economy, self.at, self.tolerance)
        if not others:
            return one
        # Supply is vertical here, so the population is a mix of those on the two sides.
        other = others[0]
        over, under = (float(each.supply.sum()) - each.capital for each in (one, other))
        share = under / (under - over)
        mass = share * one.distribution.mass + (1 - share) * other.distribution.mass
        hours = share * one.economy.effective_hours + (1 - share) * other.economy.effective_hours
        determinate = min(abs(one.residual), abs(other.residual)) < 0.01
        return replace(self._outcome(one.policy, mass, hours), determinate=determinate)

    def _balanced(
        self, economy: Economy, respond: Callable[[Economy], Equilibrium], felt: bool
    ) -> Equilibrium:
        """Where households feel the population's hours, as in their transfer, those are a fixed point too."""
        slope, before = -1.0, None
        for _ in range(MAX_STEPS):
            outcome, assumed = respond(economy), math.log(economy.effective_hours)
            miss = math.log(outcome.economy.effective_hours) - assumed
            if not (felt and economy.toil) or abs(miss) < self._precision:
                return outcome
            slope = min((miss - before[1]) / (assumed - before[0]), -1.0) if before else slope
            economy, before = economy.working(math.exp(assumed - miss / slope)), (assumed, miss)
        raise ConvergenceError(f"found no hours that balance the government's budget at z={economy.z}")

    def _stationary(self, economy: Economy) -> Equilibrium:
        start = self._guess_population(economy)
        household = Household(economy, self.grid, self._guess_policy(economy), self._precision / 100)
        observations = start.observations(economy.budget)
        policy = household.regularized_policy(regularizer=self.regularizer)
        savings, probabilities = policy.savings_distribution(observations)
        motion = Motion(self.grid, economy.income.chain, savings.sum(axis=-1), probabilities)
        mass = motion.long_run(start.mass, self._precision)
        hours = (household.best_hours(observations, savings) * probabilities).sum(axis=1)
        self.calls += 1
        outcome = self._outcome(household, mass, replace(start, mass=mass).effective(hours))
        self._recent = [*self._recent[-1:], outcome]
        return outcome

    def _ahead(self, economy: Economy) -> float:
        """How far to follow the line through the latest two solutions, for a guess.

        Beyond a step, not at all.
        """
        last, step = (
            self._recent[-1].economy.x - self._recent[0].economy.x,
            economy.x - self._recent[-1].economy.x,
        )
        return (
            float(step @ last / (last @ last)) if self.calls > 1 and abs(step @ last) < last @ last else 0.0
        )

    def _guess_policy(self, economy: Economy) -> EulerQ | None:
        if not self._recent:
            return None
        q = self._recent[-1].policy
        if not (ahead := self._ahead(economy)):
            return q
        content = q.content * (q.content / self._recent[0].policy.content) ** ahead
        return EulerQ(q.task, q.utility, q.transition, q.grid, content)

    def _guess_population(self, economy: Economy) -> Distribution:
        grid, chain = self.grid, economy.income.chain
        if not self._recent:
            return Distribution.uniform(grid, chain, grid[len(grid) // 2])
        mass = self._recent[-1].distribution.on(grid).mass
        if ahead := self._ahead(economy):
            mass = np.maximum(mass + ahead * (mass - self._recent[0].distribution.mass), 0.0)
        return Distribution(grid, chain.levels, mass)

    def _without_risk(self) -> Equilibrium | None:
        """The interest rate then offsets discounting, and households keep whatever wealth they have."""
        economy = self.economy
        if economy.temperature > 0 or any(economy.budget.cost) or not economy.income.chain.riskless:
            return None
        if (cliff := cliff_of(economy)) is None:
            return None
        outcome = self._balanced(economy.at(cliff), self._at_rest, felt=True)
        return replace(outcome, determinate=False) if outcome.capital <= self.grid[-1] else None

    def _at_rest(self, economy: Economy) -> Equilibrium:
        """Households who hold the capital in proportion to their labour or, under a low cap, equally."""
        chain, capital = economy.income.chain, float(economy.demand.sum())
        wealth = capital * chain.levels / chain.mean
        if wealth[chain.shares > 0].max() > self.grid[-1]:
            wealth[:] = capital
        mass = np.array(
            [spread_on(self.grid, *pair) for pair in np.column_stack([wealth, chain.shares])[..., None]]
        )
        household, population = Household(economy, self.grid), Distribution(self.grid, chain.levels, mass)
        observations = population.observations(economy.budget)
        hours = household.best_hours(observations, household.best_savings(observations)[:, None])[:, 0]
        return self._outcome(household, mass, population.effective(hours))

    def _outcome(self, household: Household, mass: Array, effective_hours: float) -> Equilibrium:
        economy = household.economy = household.economy.working(effective_hours)
        distribution = Distribution(self.grid, economy.income.chain.levels, mass)
        supply = distribution.wealth @ best_portfolio(economy.budget, self.grid)
        return Equilibrium(economy, supply, distribution, household, self.calls, regularizer=self.regularizer)
