"""The steady state of households who respond optimally, on one grid."""

from __future__ import annotations

import contextlib
import logging
import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.budget import UnaffordableError
from ham_env.economy.economy import Economy
from ham_env.economy.states import spread_on
from ham_env.household.best_response import Household
from ham_env.market.calibration import Calibration
from ham_env.market.equilibrium import Equilibrium, describe
from ham_env.market.forward import Distribution
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.long_run import stationary
from ham_env.market.roots import NoRootError, Point, RootFinder
from ham_env.market.unknowns import System, Unknowns, sensitivity, time_preference, usual_range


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


COARSE_POINTS = 100
log = logging.getLogger("ham_env")


Population = Callable[[Economy], Equilibrium]


class SteadyStateSolver(Responder):
    """Finds the market condition that clears. It remembers its Jacobians, so a finer grid is quick."""

    TOLERANCE = 1e-6  # of supply over demand
    GRID_ERROR = 2e-5  # in the interest rate. A grid that may err by more is refined
    GINI_ERROR = 1.5e-3  # likewise, in the wealth Gini

    def __init__(self, regularizer: str, guess: Equilibrium | None = None) -> None:
        super().__init__(regularizer, guess)
        self.most_calls = np.inf  # a search gives up after so many
        self._finders: dict[tuple[int, ...], RootFinder] = {}

    def fork(self) -> SteadyStateSolver:
        """A solver that knows what this one does, and leaves it as it is."""
        other = type(self)(self.regularizer, self._recent[-1] if self._recent else None)
        other._finders = {free: replace(finder) for free, finder in self._finders.items()}
        return other

    def start(self, economy: Economy) -> Economy:
        """The economy at a good first guess of its market condition."""
        start = self.first_prices(economy)
        # The defaults of hours and bequests may be far off.
        if start.depends_on_aggregates and (start.chooses_hours or start.states.cohorts):
            return self.adjust(start, start.task.grid(COARSE_POINTS), 1e-2).economy
        return start

    @staticmethod
    def first_prices(economy: Economy) -> Economy:
        """Near the economy's own `z`, and such that households can live with them."""
        x = np.clip(economy.x, *usual_range(economy))
        try:
            return economy.at(x)
        except UnaffordableError as error:
            for lower in 0.05 * (2.0 ** np.arange(1, 9) - 1):  # a lower rate makes debts bearable
                try:
                    return economy.at(x + lower)
                except UnaffordableError:
                    continue
            # A lump-sum tax is a share of output, so fewer hours and larger bequests make it bearable.
            for factor in (2, 4, 8, 16):
                hours, bequests = economy.effective_hours / factor, economy.bequests_to_output * factor
                with contextlib.suppress(UnaffordableError):
                    return economy.at(x, effective_hours=hours, bequests_to_output=bequests)
            raise error

    def solve(
        self, economy: Economy, grid: Array, tolerance: float, fixed: tuple[str, ...] = ()
    ) -> Equilibrium:
        """From the economy's market condition, to that at which the residuals are within the tolerance.

        The `fixed` unknowns, such as "x", stay as they are, and their residuals are ignored.
        """
        if "x" not in fixed and (riskless := self._without_risk(economy, grid, tolerance, fixed)):
            return riskless
        system = System(economy, Unknowns.of([economy], economy.chooses_hours))
        return self._solve(system, lambda each: self.respond(each, grid, tolerance), tolerance, fixed)

    def calibrate(
        self, economy: Economy, points: int, tolerance: float, calibration: Calibration
    ) -> Equilibrium:
        """`solve`, with the parameters among the unknowns and their targets among the residuals."""
        system = System(economy, Unknowns.of([economy], economy.chooses_hours), calibration)

        def population(each: Economy) -> Equilibrium:  # on a grid that follows the parameters, and not prices
            return self.respond(each, each.under(economy.z).task.grid(points), tolerance / 10)

        start = system.encode(economy)
        return self._search(system, population, start, tuple(range(len(start))), tolerance).result

    def slopes(self, outcome: Equilibrium, tolerance: float) -> Array:
        """The Jacobian of the residuals in the unknowns' coordinates, measured afresh."""
        economy, grid = outcome.economy, outcome.policy.grid
        system = System(economy, Unknowns.of([economy], economy.chooses_hours))
        function, start = (
            self._function(system, lambda each: self.respond(each, grid, tolerance)),
            system.encode(economy),
        )
        return self._finder(tuple(range(len(start)))).measure(function, Point(start, *function(start)))

    def _solve(
        self, system: System, population: Population, tolerance: float, fixed: tuple[str, ...]
    ) -> Equilibrium:
        names = ("x",) * system.unknowns.prices + system.unknowns.others
        free, start = (
            tuple(k for k, name in enumerate(names) if name not in fixed),
            system.encode(system.economy),
        )
        try:
            if names.count("x") > 1 or free[:1] != (0,):
                return self._search(system, population, start, free, tolerance).result
            if len(free) > 1:
                try:
                    if free not in self._finders:  # far from the root, supply is too flat for a Jacobian
                        start = self._price(system, population, start, max(tolerance, 0.05)).unknowns
                    return self._search(system, population, start, free, tolerance).result
                except NoRootError:
                    self._finders.pop(free)
            # Slower, but it holds even where supply is vertical: the market clears at each trial of the rest.
            return self._search(system, population, start, free[1:], tolerance, clearing=True).result
        except NoRootError as error:
            raise _failure(error) from error

    def _search(
        self,
        system: System,
        population: Population,
        start: Array,
        free: tuple[int, ...],
        tolerance: float,
        clearing: bool = False,
    ) -> Point[Equilibrium]:
        """The root in the `free` coordinates. With `clearing`, the price follows them."""
        function, vector = self._function(system, population), start.copy()

        def restricted(values: Array) -> tuple[Array, Equilibrium]:
            vector[list(free)] = values
            if clearing:
                vector[:], residuals, outcome = self._price(
                    system, population, vector, tolerance / (1 + 9 * bool(free))
                )
            else:
                residuals, outcome = function(vector)
            return residuals[list(free)], outcome

        return self._finder((-1, *free) if clearing else free).solve(restricted, start[list(free)], tolerance)

    def _price(
        self, system: System, population: Population, start: Array, tolerance: float
    ) -> Point[Equilibrium]:
        """The one price that clears the market, with the other unknowns as they are."""
        function = self._function(system, population)

        def excess(price: Array) -> tuple[Array, Equilibrium]:
            residuals, outcome = function(np.append(price, start[1:]))
            return residuals[:1], outcome

        first, *others = self._finder((0,)).solve_falling(excess, start[:1], tolerance)
        outcome = self._mixture(first.result, others[0].result) if others else first.result
        return Point(np.append(first.unknowns, start[1:]), _residuals(system, outcome), outcome)

    def _function(
        self, system: System, population: Population
    ) -> Callable[[Array], tuple[Array, Equilibrium]]:
        def function(vector: Array) -> tuple[Array, Equilibrium]:
            if self.calls > self.most_calls:
                raise ConvergenceError(f"found no equilibrium in {self.calls} trials")
            outcome = population(system.decode(vector))
            residuals = _residuals(system, outcome)
            log.info(
                "Steady state: the largest residual is %.2g at evaluation %d",
                np.abs(residuals).max(),
                self.calls,
            )
            return residuals, outcome

        return function

    def _finder(self, key: tuple[int, ...]) -> RootFinder:
        return self._finders.setdefault(key, RootFinder())

    def _without_risk(
        self, economy: Economy, grid: Array, tolerance: float, fixed: tuple[str, ...]
    ) -> Equilibrium | None:
        """The interest rate then offsets discounting, and households keep whatever wealth they have."""
        budget, states = economy.budget, economy.states
        if (
            economy.temperature
            or not economy.income.chain.riskless
            or np.ptp(states.discount)
            or any(budget.cost)
        ):
            return None
        origin = time_preference(economy, economy.aggregates.instrument)
        if origin is None or (budget.schedule and budget.schedule.reads_interest):
            return None

        def population(each: Economy) -> Equilibrium:
            """They hold the assets in proportion to their labour or, under a low cap, equally."""
            assets = float(each.aggregates.capital.sum()) + each.aggregates.debt
            wealth = assets * states.labor / states.mean_labor
            wealth = wealth if wealth[states.shares > 0].max() <= grid[-1] else np.full(len(states), assets)
            mass = np.array(
                [spread_on(grid, *pair) for pair in np.column_stack([wealth, states.shares])[..., None]]
            )
            household = Household(each, grid)
            return self._outcome(household, GridPolicy.optimal(household.problem, household.step), mass)

        unknowns = Unknowns.of([economy], economy.chooses_hours)
        if economy.chooses_hours and "labor" not in unknowns.others:  # wealth, and so hours, depend on it
            unknowns = replace(unknowns, others=("labor",))
        system = System(economy.at(np.array([origin]), instrument=economy.aggregates.instrument), unknowns)
        outcome = self._solve(system, population, tolerance, ("x", *fixed))
        return replace(outcome, determinate=False) if abs(outcome.residual) < 1e-3 else None


def _residuals(system: System, outcome: Equilibrium) -> Array:
    assumed = outcome.policy.assumed
    residuals = system.unknowns.residuals(assumed, assumed.aggregates, outcome.totals)
    if system.calibration:
        figures = outcome.prices | describe(outcome, outcome.policy, outcome.regularizer)
        return np.append(residuals, system.calibration.residuals(figures))
    return np.array(residuals)


def _failure(error: NoRootError) -> Exception:
    outcome = error.closest.result
    assert isinstance(outcome, Equilibrium)
    if isinstance(error.obstacle, UnaffordableError):
        return ValueError(f"no equilibrium: before prices clear the market, {error.obstacle}")
    return ConvergenceError(
        f"found no prices that clear the market: {error}, and excess supply is {outcome.residual:.2%} of "
        f"demand at z={outcome.z}"
    )
