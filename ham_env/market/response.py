"""The stationary population of optimising households, at a market condition that need not clear."""

from __future__ import annotations

import contextlib
import operator
from dataclasses import dataclass, field, replace

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import UnaffordableError
from ham_env.economy.economy import Economy
from ham_env.economy.market import Totals
from ham_env.household.best_response import Household
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.histogram import Distribution
from ham_env.market.long_run import stationary
from ham_env.market.solution import Solution
from ham_env.market.system import sensitivity
from ham_env.market.unknowns import Unknowns


@dataclass(frozen=True, repr=False)
class Equilibrium(Solution):
    """What `solve_equilibrium` returns: prices that clear the market, and the optimal `policy` at them."""

    policy: Household
    iterations: int
    converged: bool = field(default=True, init=False)  # the solver raises otherwise
    totals: Totals = field(kw_only=True)

    @property
    def excess_supply(self) -> float:
        """Of the first asset, over what the firm wants beside the labour that households did supply."""
        return float(
            self.economy.market.residuals(self.economy.aggregates, self.totals, self.economy.borrowing_limit)[
                0
            ]
        )


class Responder:
    """Solves households and their distribution at a market condition, starting from the latest solutions."""

    def __init__(self, regularizer: str, guess: Equilibrium | None = None) -> None:
        self.regularizer, self.calls, self._precision = regularizer, 0, np.inf
        self._recent = [guess] if guess else []

    def respond(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        """The stationary population under the economy's market condition, whether or not that clears."""
        if self._recent and self._repeats(economy, grid, tolerance):
            return self._recent[-1]
        Va, mass = self._guess(economy, grid)
        precision = tolerance / sensitivity(economy)
        household = Household(economy, grid, Va, precision)
        policy = GridPolicy.optimal(
            household.problem, household.step, economy.task.temperature, self.regularizer
        )
        outcome = self._outcome(household, policy, stationary(policy.operator(), mass, 100 * precision))
        self._recent = [*self._recent[-1:], outcome]
        return outcome

    def adjust(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        """`respond`, with the unknowns other than prices moved a few times toward what households did."""
        outcome = self.respond(economy, grid, tolerance)
        for _ in range(3 if Unknowns.of([economy], economy.chooses_hours).others else 0):
            aggregates, totals = outcome.economy.aggregates, outcome.totals
            labor = min(max(totals.labor, aggregates.labor / 3), 3 * aggregates.labor)
            economy = outcome.economy.following(totals._replace(labor=labor))
            if (
                abs(labor / aggregates.labor - 1)
                + abs((economy.instrument or 0) - (aggregates.instrument or 0))
                < 0.02
            ):
                break
            with contextlib.suppress(UnaffordableError):
                economy.check_prices()
                outcome = self.respond(economy, grid, tolerance)
        return outcome

    def _repeats(self, economy: Economy, grid: Array, tolerance: float) -> bool:
        """Whether the latest solution is of this very problem, as when one search follows another."""
        latest = self._recent[-1].policy.assumed
        self._precision, precision = tolerance, self._precision
        if precision > 10 * tolerance or len(grid) != len(self._recent[-1].policy.grid):
            return False
        unknowns = Unknowns.of([economy], economy.chooses_hours)
        distance = np.abs(unknowns.vector(economy.aggregates) - unknowns.vector(latest.aggregates)).max()
        return bool(distance < 1e-11) and all(
            map(operator.is_, economy.parts.values(), latest.parts.values())
        )

    def _outcome(self, household: Household, policy: GridPolicy, mass: Array) -> Equilibrium:
        economy = household.economy
        totals = totals_of(policy.sums(mass, taxes=bool(economy.government.unknowns())))
        if not economy.depends_on_aggregates:  # labour is then no unknown, but simply what households supply
            economy = household.economy = economy.working(totals.labor)
        self.calls += 1
        distribution = Distribution.over(economy.states, household.grid, mass)
        return Equilibrium(
            economy,
            totals.assets,
            distribution,
            household,
            self.calls,
            regularizer=self.regularizer,
            totals=totals,
        )

    def _mixture(self, one: Equilibrium, other: Equilibrium) -> Equilibrium:
        """Where supply is vertical, the population is a mix of those on the two sides."""
        share = other.residual / (other.residual - one.residual)
        mass = share * one.distribution.mass + (1 - share) * other.distribution.mass
        household = one.policy
        policy = GridPolicy.optimal(
            household.problem, household.step, one.economy.task.temperature, self.regularizer
        )
        determinate = min(abs(one.residual), abs(other.residual)) < 0.01
        return replace(self._outcome(household, policy, mass), determinate=determinate)

    def _guess(self, economy: Economy, grid: Array) -> tuple[Array | None, Array]:
        """Of Va and the population: the latest, or a step along the line through the last two."""
        recent = [each for each in self._recent if len(each.policy.states) == len(economy.states)]
        if not recent or economy.states.cohorts:
            return None, Distribution.uniform(grid, economy.states, grid[len(grid) // 2]).mass
        latest, earlier = recent[-1], recent[0]
        Va, mass = latest.policy.step.Va, latest.distribution.on(grid).mass
        if latest.policy.grid is not grid:
            own = latest.policy.utility.of_spending
            c = np.array([np.interp(grid, latest.policy.grid, row) for row in own.spending_at(Va)])
            return economy.utility.marginal(c), mass
        last, step = latest.economy.x - earlier.economy.x, economy.x - latest.economy.x
        if earlier.policy.grid is grid and abs(step @ last) < last @ last:
            ahead = float(step @ last / (last @ last))
            Va = Va * (Va / earlier.policy.step.Va) ** ahead
            mass = np.maximum(mass + ahead * (mass - earlier.distribution.mass), 0.0)
        return Va, mass
