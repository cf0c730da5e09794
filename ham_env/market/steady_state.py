"""The steady state of households who respond optimally, on one grid.

`respond` finds the stationary population at a market condition: the prices, and any other unknowns. `solve`
moves that condition until the population confirms it.
"""

from __future__ import annotations

import contextlib
import logging
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.budget import UnaffordableError
from ham_env.economy.economy import Economy
from ham_env.economy.market import Totals
from ham_env.economy.states import spread_on
from ham_env.household.best_response import Household
from ham_env.market.calibration import Calibration
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.forward import Distribution
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.history import History
from ham_env.market.long_run import stationary
from ham_env.market.roots import NoRootError, Point, RootFinder
from ham_env.market.unknowns import System, Unknowns, sensitivity, time_preference, usual_range

COARSE_POINTS = 100
log = logging.getLogger("ham_env")

# From an economy under some market condition to its stationary population.
Population = Callable[[Economy], Equilibrium]


class SteadyStateSolver:
    """It starts each trial from its latest ones, and keeps its Jacobians, so a nearby problem is quick.

    Attributes:
        calls: The number of populations that it has solved.
        most_calls: The number at which a search gives up.
    """

    TOLERANCE = 1e-6  # of supply over demand
    GRID_ERROR = 2e-5  # in the interest rate. A grid that may err by more is refined
    GINI_ERROR = 1.5e-3  # likewise, in the wealth Gini

    def __init__(self, regularizer: str, guess: Equilibrium | None = None) -> None:
        self.regularizer = regularizer
        self.calls = 0
        self.most_calls = self._latest_tolerance = np.inf
        self._recent = [guess] if guess else []
        self._finders: dict[tuple[int, ...], RootFinder] = {}  # by the coordinates that each one moves

    @property
    def latest(self) -> Equilibrium | None:
        """The latest trial."""
        return self._recent[-1] if self._recent else None

    def fork(self) -> SteadyStateSolver:
        """A solver that knows what this one does, and leaves it as it is."""
        other = type(self)(self.regularizer, self.latest)
        other._finders = {free: replace(finder) for free, finder in self._finders.items()}
        return other

    # The search

    def solve(
        self, economy: Economy, grid: Array, tolerance: float, fixed: tuple[str, ...] = ()
    ) -> Equilibrium:
        """From the economy's market condition, to that at which the residuals are within the tolerance.

        The `fixed` unknowns, such as "x", stay as they are, and their residuals are ignored.
        """
        if "x" not in fixed and (riskless := self._without_risk(economy, grid, tolerance, fixed)):
            return riskless
        system = System(economy, Unknowns.in_steady_state(economy))
        return self._solve(system, partial(self.respond, grid=grid, tolerance=tolerance), tolerance, fixed)

    def calibrate(
        self, economy: Economy, points: int, tolerance: float, calibration: Calibration
    ) -> Equilibrium:
        """`solve`, with the parameters among the unknowns and their targets among the residuals."""

        def population(trial: Economy) -> Equilibrium:  # on a grid that follows the parameters, not prices
            return self.respond(trial, trial.under(economy.z).task.grid(points), tolerance / 10)

        system = System(economy, Unknowns.in_steady_state(economy), calibration)
        start = system.encode(economy)
        equations = partial(self._evaluate, system, population)
        return self._finder(*range(len(start))).solve(equations, start, tolerance).result

    def jacobian(self, outcome: Equilibrium, tolerance: float) -> Array:
        """The slopes of the residuals in the unknowns' coordinates, measured afresh."""
        system = System(outcome.economy, Unknowns.in_steady_state(outcome.economy))
        population = partial(self.respond, grid=outcome.policy.grid, tolerance=tolerance)
        equations = partial(self._evaluate, system, population)
        start = system.encode(outcome.economy)
        return self._finder(*range(len(start))).measure(equations, Point(start, *equations(start)))

    def _solve(
        self, system: System, population: Population, tolerance: float, fixed: tuple[str, ...]
    ) -> Equilibrium:
        free = tuple(k for k, name in enumerate(system.names) if name not in fixed)

        def evaluate(vector: Array) -> Point[Equilibrium]:
            return Point(vector, *self._evaluate(system, population, vector))

        def clear(vector: Array, tolerance: float) -> Point[Equilibrium]:
            """Move the one price until the market clears, with the other unknowns as they are."""

            def excess_supply(price: Array) -> tuple[Array, Equilibrium]:
                point = evaluate(np.append(price, vector[1:]))
                return point.residuals[:1], point.result

            root, *across_jump = self._finder(0).solve_falling(excess_supply, vector[:1], tolerance)
            outcome = self._mixture(root.result, across_jump[0].result) if across_jump else root.result
            return Point(np.append(root.unknowns, vector[1:]), _residuals(system, outcome), outcome)

        def search(moved: tuple[int, ...], trial: Callable[[Array], Point[Equilibrium]]) -> Equilibrium:
            """Broyden's method in these coordinates. Each trial starts where the last one left the others."""
            vector = start.copy()
            index = list(moved)

            def equations(values: Array) -> tuple[Array, Equilibrium]:
                vector[index] = values
                vector[:], residuals, outcome = trial(vector)
                return residuals[index], outcome

            key = free if moved == free else (-1, *moved)
            return self._finder(*key).solve(equations, start[index], tolerance).result

        start = system.encode(system.economy)
        try:
            if system.unknowns.prices > 1 or "x" in fixed:
                return search(free, evaluate)
            if len(free) == 1:
                return clear(start, tolerance).result
            try:
                if free not in self._finders:  # far from the root, supply is too flat for a Jacobian
                    start = clear(start, max(tolerance, 0.05)).unknowns
                return search(free, evaluate)
            except NoRootError:
                self._finders.pop(free, None)
            # Slower, but it holds even where supply is vertical: the market clears at each trial of the rest.
            return search(free[1:], partial(clear, tolerance=tolerance / 10))
        except NoRootError as error:
            if isinstance(error.obstacle, UnaffordableError):
                raise ValueError(
                    f"no equilibrium: before prices clear the market, {error.obstacle}"
                ) from error
            closest = error.closest.result
            raise ConvergenceError(
                f"found no prices that clear the market: {error}, and excess supply is "
                f"{closest.residual:.2%} of demand at z={closest.z}"
            ) from error

    def _evaluate(self, system: System, population: Population, vector: Array) -> tuple[Array, Equilibrium]:
        """The residuals at these coordinates, and the population there."""
        if self.calls > self.most_calls:
            raise ConvergenceError(f"found no equilibrium in {self.calls} trials")
        outcome = population(system.decode(vector))
        residuals = _residuals(system, outcome)
        log.info(
            "Steady state: the largest residual is %.2g at evaluation %d", max(abs(residuals)), self.calls
        )
        return residuals, outcome

    def _finder(self, *coordinates: int) -> RootFinder:
        """The root finder for these coordinates. A first one of -1 says that the price follows the rest."""
        return self._finders.setdefault(coordinates, RootFinder())

    def _without_risk(
        self, economy: Economy, grid: Array, tolerance: float, fixed: tuple[str, ...]
    ) -> Equilibrium | None:
        """The steady state of an economy with no income risk, or None if the usual search is needed.

        The interest rate then offsets discounting, and households keep whatever wealth they have.
        """
        budget, states = economy.budget, economy.states
        instrument = economy.aggregates.instrument
        if (
            economy.temperature
            or not economy.income.chain.riskless
            or np.ptp(states.discount)
            or any(budget.cost)
            or (budget.schedule and budget.schedule.reads_interest)
            or (origin := time_preference(economy, instrument)) is None
        ):
            return None

        def population(trial: Economy) -> Equilibrium:
            """They hold the assets in proportion to their labour or, under a low cap, equally."""
            assets = trial.statistics()["wealth"]
            wealth = assets * states.labor / states.mean_labor
            if wealth[states.shares > 0].max() > grid[-1]:
                wealth[:] = assets
            mass = [spread_on(grid, *pair) for pair in np.column_stack([wealth, states.shares])[..., None]]
            return self._summed(Household(trial, grid), np.array(mass))

        unknowns = Unknowns.in_steady_state(economy)
        if economy.chooses_hours and "labor" not in unknowns.others:  # wealth, and so hours, depend on it
            unknowns = replace(unknowns, others=("labor",))
        system = System(economy.at(np.array([origin]), instrument=instrument), unknowns)
        outcome = self._solve(system, population, tolerance, ("x", *fixed))
        return replace(outcome, determinate=False) if abs(outcome.residual) < 1e-3 else None

    # Where it starts

    def start(self, economy: Economy) -> Economy:
        """The economy at a good first guess of its market condition."""
        start = self.first_prices(economy)
        # The defaults of hours and bequests may be far off.
        if start.depends_on_aggregates and (start.chooses_hours or start.states.cohorts):
            return self.adjust(start, start.task.grid(COARSE_POINTS), 1e-2).economy
        return start

    @staticmethod
    def first_prices(economy: Economy) -> Economy:
        """The economy at prices near its own `z`, with which households can live."""
        x = np.clip(economy.x, *usual_range(economy))
        for lower in 0.05 * (2.0 ** np.arange(9) - 1):  # a lower interest rate makes debts bearable
            with contextlib.suppress(UnaffordableError):
                return economy.at(x + lower)
        # A lump-sum tax is a share of output, so fewer hours and larger bequests make it bearable.
        for factor in (2, 4, 8, 16):
            hours = economy.effective_hours / factor
            bequests = economy.bequests_to_output * factor
            with contextlib.suppress(UnaffordableError):
                return economy.at(x, effective_hours=hours, bequests_to_output=bequests)
        return economy.at(x)  # which raises

    def adjust(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        """`respond`, with the unknowns other than prices moved a few times toward what households did."""
        outcome = self.respond(economy, grid, tolerance)
        for _ in range(3 if Unknowns.in_steady_state(economy).others else 0):
            before = outcome.economy.aggregates
            labor = min(max(outcome.totals.labor, before.labor / 3), 3 * before.labor)
            economy = outcome.economy.following(outcome.totals._replace(labor=labor))
            if (
                abs(labor / before.labor - 1) + abs((economy.instrument or 0) - (before.instrument or 0))
                < 0.02
            ):
                break
            with contextlib.suppress(UnaffordableError):
                economy.check_prices()
                outcome = self.respond(economy, grid, tolerance)
        return outcome

    # One trial

    def respond(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        """The stationary population under the economy's market condition, whether or not that clears."""
        latest = self.latest
        precise_enough = self._latest_tolerance <= 10 * tolerance
        if latest and precise_enough and _same_problem(latest.policy, economy, grid):
            return latest  # as when one search follows another
        outcome = self._population(economy, grid, tolerance)
        self._recent = [*self._recent[-1:], outcome]
        self._latest_tolerance = tolerance
        return outcome

    def _population(self, economy: Economy, grid: Array, tolerance: float) -> Equilibrium:
        Va, mass = self._guess(economy, grid)
        precision = tolerance / sensitivity(economy)
        return self._summed(Household(economy, grid, Va, precision), mass, 100 * precision)

    def _summed(self, household: Household, mass: Array, precision: float | None = None) -> Equilibrium:
        """The outcome of these households with this mass. Given a precision, it is first made stationary."""
        economy = household.economy
        policy = GridPolicy.optimal(
            household.problem, household.step, economy.task.temperature, self.regularizer
        )
        if precision:
            mass = stationary(policy.operator(), mass, precision)
        totals = totals_of(policy.sums(mass, taxes=bool(economy.government.unknowns())))
        if not economy.depends_on_aggregates:  # labour is then no unknown, but simply what households supply
            household.economy = economy.working(totals.labor)
        return self._result(household, totals, Distribution.over(economy.states, household.grid, mass))

    def _result(
        self, household: Household, totals: Totals, distribution: Distribution, history: History | None = None
    ) -> Equilibrium:
        self.calls += 1
        return Equilibrium(
            household.economy,
            totals.assets,
            distribution,
            household,
            self.calls,
            totals,
            regularizer=self.regularizer,
            history=history,
        )

    def _mixture(self, one: Equilibrium, other: Equilibrium) -> Equilibrium:
        """Where supply jumps over demand, the mix of the two sides' populations that clears the market."""
        share = other.residual / (other.residual - one.residual)
        mass = share * one.distribution.mass + (1 - share) * other.distribution.mass
        determinate = min(abs(one.residual), abs(other.residual)) < 0.01
        return replace(self._summed(one.policy, mass), determinate=determinate)

    def _guess(self, economy: Economy, grid: Array) -> tuple[Array | None, Array]:
        """Guesses of Va and of the mass: the latest trial's, or a point on the line through the last two."""
        recent = [each for each in self._recent if len(each.policy.states) == len(economy.states)]
        if not recent or economy.states.cohorts:
            return None, Distribution.uniform(grid, economy.states, grid[len(grid) // 2]).mass
        earlier, latest = recent[0], recent[-1]
        household = latest.policy
        Va = household.step.Va
        mass = latest.distribution.on(grid).mass
        if household.grid is not grid:  # consumption is nearer to a line than Va is
            c = [
                np.interp(grid, household.grid, row) for row in household.utility.of_spending.spending_at(Va)
            ]
            return economy.utility.marginal(np.array(c)), mass
        last_step = latest.economy.x - earlier.economy.x
        step = economy.x - latest.economy.x
        if earlier.policy.grid is grid and abs(step @ last_step) < last_step @ last_step:
            ahead = step @ last_step / (last_step @ last_step)
            Va = Va * (Va / earlier.policy.step.Va) ** ahead
            mass = np.maximum(mass + ahead * (mass - earlier.distribution.mass), 0.0)
        return Va, mass


def _same_problem(household: Household, economy: Economy, grid: Array) -> bool:
    """Whether the household was solved for these parts and this market condition, on a grid of this size."""
    vector = Unknowns.in_steady_state(economy).vector
    return (
        len(grid) == len(household.grid)
        and all(map(operator.is_, economy.parts.values(), household.assumed.parts.values()))
        and max(abs(vector(economy.aggregates) - vector(household.assumed.aggregates))) < 1e-11
    )


def _residuals(system: System, outcome: Equilibrium) -> Array:
    """Those of the unknowns, and then those of any calibration's targets."""
    assumed = outcome.policy.assumed
    residuals = system.unknowns.residuals(assumed, assumed.aggregates, outcome.totals)
    if calibration := system.calibration:
        residuals.extend(calibration.residuals(calibration.statistics(outcome)))
    return np.array(residuals)
