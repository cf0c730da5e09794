"""Newton's method for the prices and policy that clear every date's markets and budgets.

A guess is an array `[date, unknown]`, whose columns are those of `Unknowns`. The residuals have its shape.
With a constant instrument, the instrument's column has its one value at t = 0, and then each date's debt.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.paths.jacobian import DIFFERENCE, Date, Linearization, SteadyState
from ham_env.market.paths.reform import Reform, old_value
from ham_env.market.unknowns import Unknowns

MAX_PASSES = 60
_LONGEST_STEP = 0.5  # in log capital
_REMEMBERED_STEPS = 8  # by Anderson's acceleration
_CONDITIONS = {
    "x": "the asset market",
    "labor": "the labour market",
    "instrument": "the government's budget",
    "bequests_to_output": "bequests",
}
log = logging.getLogger("ham_env")


@dataclass(frozen=True)
class Trial:
    """What households do at each date under one guess, and how far markets then are from clearing.

    Attributes:
        policies: They take nearly all of a path's memory, so they are cleared once they have been read.
        sums: `[date, total]`, as in `GridPolicy.sums`, but with the bequests that each date receives.
        wealth: `[date, node]`, the share of households that bring each level of assets into the period.
    """

    guess: Array
    aggregates: list[Aggregates]
    policies: list[GridPolicy]
    sums: Array
    wealth: Array
    residuals: Array

    @property
    def worst(self) -> float:
        return float(np.abs(self.residuals).max())


class InverseJacobian:
    """Solves with a Jacobian whose entry `[t, i, s, j]` is the slope of residual i at t in unknown j at s."""

    def __init__(self, jacobian: Array) -> None:
        horizon, size = jacobian.shape[:2]
        self._middle_column = jacobian[:, :, horizon // 2].copy()
        self._factors = lu_factor(jacobian.reshape(horizon * size, -1), check_finite=False)

    def step(self, residuals: Array) -> Array:
        """Newton's step, as a vector."""
        return np.asarray(lu_solve(self._factors, -residuals.ravel(), check_finite=False))

    @property
    def explosive(self) -> bool:
        """Whether no bounded path exists, by the winding number of Onatski (2006)."""
        horizon = len(self._middle_column)
        frequencies = np.linspace(0, 2 * np.pi, 8 * horizon)[:, None]
        powers = np.exp(1j * frequencies * (np.arange(horizon) - horizon // 2))
        angles = np.unwrap(np.angle(np.linalg.det(np.tensordot(powers, self._middle_column, 1))))
        return bool(angles[-1] - angles[0] > np.pi)


class PathSolver:
    """The equations of a path of `horizon` periods between two steady states.

    Attributes:
        economies: That of each date.
        steady_guess: The guess that has the last steady state's unknowns at every date.
    """

    def __init__(self, before: SteadyState, after: SteadyState, reform: Reform, horizon: int) -> None:
        self.before = before
        self.after = after
        self.reform = reform
        self.horizon = horizon
        old = before.economy
        self.economies = reform.economies(old, horizon)
        distinct = {id(economy): economy for economy in self.economies}
        dates = {key: Date(economy, after.equilibrium, old.unit) for key, economy in distinct.items()}
        self._dates = [dates[id(economy)] for economy in self.economies]
        states_change = any(economy.states is not old.states for economy in distinct.values())
        labor_moves = old.chooses_hours or states_change or old.shocks.follows_wage
        self.unknowns = Unknowns.of([*distinct.values(), old, after.economy], labor_moves)
        self.steady_guess = np.tile(self.unknowns.vector(after.aggregates), (horizon, 1))
        self._needs_taxes = "instrument" in self.unknowns.others
        # Debt approaches its share of the last output. Tied to each date's own, taxes would oscillate.
        self._debts = [before.aggregates.debt]
        for government in (economy.government for economy in self.economies):
            goal = dict(government.held).get("debt", government.debt_to_output * after.aggregates.output)
            self._debts.append(goal + government.debt_persistence * (self._debts[-1] - goal))
        # In this unit, a step in debt is about as long as the same step in log capital.
        self._debt_unit = before.aggregates.capital.sum() + before.aggregates.output + abs(self._debts[0])
        if reform.constant_instrument:
            self._instrument = self.unknowns.prices + self.unknowns.others.index("instrument")
            self.steady_guess[1:, self._instrument] = after.aggregates.debt / self._debt_unit

    def populations(self, policies: list[GridPolicy]) -> Iterator[tuple[GridPolicy, Array]]:
        """Each date's policy, with the population `[state, node]` as that date begins."""
        mass = self.before.mass
        for policy in policies:
            yield policy, mass
            mass = policy.forward(mass)

    def evaluate(self, guess: Array) -> Trial:
        """Solve households backward from the last steady state, and move them forward from the first."""
        aggregates = self._aggregates(guess)
        first = self.before.policy.problem
        Va = self.after.Va
        policies = []
        for t, date in reversed(list(enumerate(self._dates))):
            brought = (self._dates[t - 1].grid, None) if t else (first.assets, first.holdings)
            policy, Va = date.step(date.problem(aggregates[t], *brought), Va)
            policies.append(policy)
        policies.reverse()
        sums = []
        wealth = []
        for policy, mass in self.populations(policies):
            sums.append(policy.sums(mass, self._needs_taxes))
            wealth.append(mass.sum(axis=0))
        received = self._with_bequests_received(np.array(sums))
        residuals = self._residuals(guess, aggregates, received)
        return Trial(guess, aggregates, policies, received, np.array(wealth), residuals)

    @np.errstate(all="ignore")
    def solve(self, guess: Array, inverse: InverseJacobian, tolerance: float, reduction: float = 0) -> Trial:
        """Newton's method with one Jacobian, which Anderson's acceleration corrects as it goes.

        A small reform gets down to a tenth of the `tolerance`, so that its path keeps three digits. The
        search also ends once the largest residual has fallen to the share `reduction` of the first.
        """
        best = self.evaluate(guess)
        self._check_borrowing_limit(best.policies[:1])
        tolerance = np.clip(1e-3 * np.abs(guess - self.steady_guess).max(), tolerance / 10, tolerance)
        tolerance = max(tolerance, reduction * best.worst)
        points = [guess.ravel()]
        steps = [inverse.step(best.residuals)]
        length = 1.0
        for _ in range(MAX_PASSES):
            log.info("Path of %d periods: the largest residual is %.2g", self.horizon, best.worst)
            # In a bond market, a rate that zigzags barely shows in the residuals. It does in the step.
            step = steps[-1]
            if not max(best.worst, np.abs(step).max() / 3) > tolerance or length < 1e-3:
                break
            if len(steps) > 1:
                weights = np.linalg.lstsq(np.diff(steps, axis=0).T, step, rcond=1e-8)[0]
                step = step - weights @ (np.diff(points, axis=0) + np.diff(steps, axis=0))
            step = step * length / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
            best.policies.clear()
            if improved := self._improvement(best, step):
                best = improved
                length = min(2 * length, 1.0)
                points = [*points[-_REMEMBERED_STEPS:], best.guess.ravel()]
                steps = [*steps[-_REMEMBERED_STEPS:], inverse.step(best.residuals)]
            else:
                del points[:-1], steps[:-1]
                length /= 3
        best = best if best.policies else self.evaluate(best.guess)
        self._check_borrowing_limit(best.policies)
        if not best.worst <= tolerance:
            raise self._failure(best, inverse)
        return best

    def linearize(self, steady: SteadyState) -> tuple[Array, InverseJacobian]:
        """A first guess and the Jacobian, from the last steady state, which may be on a coarser grid."""
        holdings = steady.policy.problem.holdings.T[:, None] + 0 * steady.mass
        linear = Linearization(
            steady,
            self.horizon,
            lambda policy: policy.sums(steady.mass, self._needs_taxes),
            [*holdings, *steady.policy.contributions(self._needs_taxes)],
        )
        sums = self.after.policy.sums(self.after.mass, self._needs_taxes)
        inverse = InverseJacobian(self._jacobian(linear, sums))
        return self._first_guess(linear, sums, inverse), inverse

    def _jacobian(self, linear: Linearization, sums: Array) -> Array:
        """`[t, i, s, j]`: the slope of residual i at t in unknown j at s. `sums` are the steady state's."""
        size = len(self.unknowns)
        date = linear.steady.date
        economy = self.after.economy

        def residuals(point: Array) -> list[float]:
            """At one date, from its unknowns, households' sums, and debt as it begins and ends."""
            aggregates = self._aggregates_at(economy, point[:size], point[-2:].tolist())
            return self.unknowns.residuals(economy, aggregates, totals_of(point[size:-2]))

        point = np.concatenate([self.steady_guess[0], sums, [self.after.aggregates.debt] * 2])
        steps = DIFFERENCE * np.append(np.ones(size), np.full(len(sums) + 2, economy.task.unit))
        slopes = np.subtract([residuals(point + step) for step in np.diag(steps)], residuals(point)).T / steps
        jacobian = np.empty((self.horizon, size, self.horizon, size))
        for j, vector in enumerate(
            self.unknowns.vector(linear.steady.aggregates) + DIFFERENCE * np.eye(size)
        ):
            problem = date.problem(self._aggregates_at(date.economy, vector))
            households = linear.to_problem(problem, date) / DIFFERENCE
            households[:, -1] = np.vstack(
                [np.zeros(self.horizon), households[:-1, -1]]
            )  # bequests come later
            jacobian[..., j] = slopes[:, size:-2] @ households
        dates = np.arange(self.horizon)
        jacobian[dates, :, dates] += slopes[:, :size]
        if self.reform.constant_instrument:
            column = jacobian[..., self._instrument]
            to_instrument = column.sum(axis=2)
            column[:] = 0.0
            column[dates, :, dates] = self._debt_unit * slopes[:, -2]
            column[dates[:-1], :, dates[1:]] = self._debt_unit * slopes[:, -1]
            column[..., 0] = to_instrument
        if economy.market.AGREED_AHEAD:
            jacobian[0, 0] = 0.0
            jacobian[0, 0, 0, 0] = 1.0
        return jacobian

    def _first_guess(self, linear: Linearization, sums: Array, inverse: InverseJacobian) -> Array:
        """The path to first order, if that stays near. Otherwise, prices move smoothly from old to new."""
        steady = linear.steady
        old = self.before.economy
        first, last = (end.equilibrium.distribution.on(steady.date.grid) for end in (self.before, self.after))
        sums = sums + linear.to_population(first.mass - last.mass)
        for name, values in self.reform.values(old, self.horizon).items():
            final = old_value(steady.economy, name)
            distances = values - final
            # Limits on assets move the grid itself, which a response on one grid cannot follow.
            if isinstance(final, float) and distances.any() and name not in ("borrowing_limit", "max_assets"):
                change = DIFFERENCE * max(distances, key=abs)
                date = Date(
                    steady.economy.with_arguments({name: final + change}), steady.equilibrium, old.unit
                )
                aggregates = self._aggregates_at(date.economy, self.unknowns.vector(steady.aggregates))
                sums += linear.to_problem(date.problem(aggregates), date) @ distances / change
        guess = self.steady_guess.copy()
        residuals = self._residuals(guess, self._aggregates(guess), self._with_bequests_received(sums))
        step = inverse.step(residuals).reshape(guess.shape)
        if np.abs(step).max() < _LONGEST_STEP / 2:
            return np.asarray(guess + step)
        persistence = 0.0 if old.market.AGREED_AHEAD else 0.9
        distance = self.before.aggregates.x - self.after.aggregates.x
        guess[:, : self.unknowns.prices] += np.outer(persistence ** np.arange(self.horizon), distance)
        return guess

    def _aggregates(self, guess: Array) -> list[Aggregates]:
        """What households take as given at each date."""
        debts = self._debts
        if self.reform.constant_instrument:
            guess = guess.copy()
            column = guess[:, self._instrument]
            debts = [debts[0], *self._debt_unit * column[1:], self.after.aggregates.debt]
            column[1:] = column[0]
        return [
            self._aggregates_at(economy, guess[t], debts[t : t + 2])
            for t, economy in enumerate(self.economies)
        ]

    def _aggregates_at(self, economy: Economy, vector: Array, debts: list[float] | None = None) -> Aggregates:
        """From one date's unknowns, and the government's debt as that date begins and ends."""
        given: dict[str, Any] = {"labor": self.after.aggregates.labor, "debts": debts}
        return economy.aggregates_at(**given | self.unknowns.named(vector))

    def _with_bequests_received(self, sums: Array) -> Array:
        """Move each date's bequests, the last column, to the next date. It works in place."""
        sums[:, -1] = np.append(self.before.equilibrium.totals.bequests, sums[:-1, -1])
        return sums

    def _residuals(self, guess: Array, aggregates: list[Aggregates], sums: Array) -> Array:
        residuals = np.array(
            list(map(self.unknowns.residuals, self.economies, aggregates, map(totals_of, sums)))
        )
        if self.before.economy.market.AGREED_AHEAD:  # the first rate was set before the news
            residuals[0, 0] = guess[0, 0] - self.before.aggregates.x[0]
        return residuals

    def _improvement(self, best: Trial, step: Array) -> Trial | None:
        """The trial one step on, unless its residuals are much larger or households could not live there."""
        try:
            trial = self.evaluate(best.guess + step.reshape(best.guess.shape))
        except ValueError:  # such as a tax rate above 1
            return None
        return trial if np.linalg.norm(trial.residuals) < 1.5 * np.linalg.norm(best.residuals) else None

    def _check_borrowing_limit(self, policies: list[GridPolicy]) -> None:
        """Raise if, at some date, households have too little cash to end the period within the limit."""
        slack = 1e-9 * self.before.economy.unit
        if all(policy.problem.cash[:, 0].min() > policy.problem.grid[0] - slack for policy in policies):
            return
        for t, (policy, mass) in enumerate(self.populations(policies)):
            problem = policy.problem
            if (short := mass[problem.cash < problem.grid[0] - slack].sum()) > 1e-8:
                levy = f", under a transfer of {problem.budget.transfer:.3g}" * (problem.budget.transfer < 0)
                raise ValueError(
                    f"there is no path: at t = {t}, {100 * short:.3g}% of households could not get within "
                    f"borrowing_limit={abs(problem.grid[0]):g}{levy}, even if they spent nothing. Try a "
                    "smaller change, or phase it in over more periods"
                )

    def _failure(self, best: Trial, inverse: InverseJacobian) -> ConvergenceError:
        date, column = divmod(np.abs(best.residuals).argmax(), len(self.unknowns))
        name = (("x",) * self.unknowns.prices + self.unknowns.others)[column]
        remedy = (
            "The interest rate is explosive near the final steady state, so no bounded path leads there. "
            "That happens where many households are deep in debt"
            if inverse.explosive
            else "Try a smaller change, or phase it in"
        )
        return ConvergenceError(
            f"found no path on which markets clear: the residual of {_CONDITIONS[name]} is {best.worst:.2g} "
            f"at t = {date}. {remedy}"
        )
