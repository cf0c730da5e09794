"""The unknowns that clear every date's markets and budgets, for households who foresee them."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.market import Aggregates
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.paths.dates import Date, SteadyState
from ham_env.market.paths.jacobian import DIFFERENCE, Inverse, Linearization
from ham_env.market.paths.reform import Reform
from ham_env.market.unknowns import Unknowns

MAX_PASSES = 60
_LONGEST_STEP = 0.5  # in log capital
_MEMORY = 8
_EXPLOSIVE = (
    "The interest rate is explosive near the final steady state, so no bounded path leads "
    "there. That happens where many households are deep in debt"
)
log = logging.getLogger("ham_env")


@dataclass(frozen=True)
class Pass:
    """What follows from a `guess` of the unknowns, by date. `masses` are as each date begins."""

    guess: Array
    aggregates: list[Aggregates]
    policies: list[GridPolicy]
    masses: list[Array]
    sums: Array
    residuals: Array

    @property
    def worst(self) -> float:
        return float(np.abs(self.residuals).max())


class Path:
    def __init__(self, before: SteadyState, after: SteadyState, reform: Reform, horizon: int) -> None:
        self.before, self.after, self.reform, self.horizon = before, after, reform, horizon
        old, new = before.equilibrium.economy, after.equilibrium.economy
        self.economies = economies = reform.economies(old, horizon)
        distinct = {id(each): each for each in economies}
        dates = {key: Date(each, after.equilibrium, old.unit) for key, each in distinct.items()}
        self.dates = [dates[id(each)] for each in economies]
        varied = any(each.states is not old.states for each in distinct.values())
        self.unknowns = Unknowns.of(
            [*distinct.values(), old, new], old.chooses_hours or varied or old.shocks.follows_wage
        )
        self.end = self.unknowns.vector(new.aggregates)
        self._taxes, self._agreed_ahead = "instrument" in self.unknowns.others, old.market.AGREED_AHEAD
        self._first_bequests = before.policy.sums(before.mass, taxes=False)[-1]
        # Debt approaches its share of the last output. Tied to each date's own, taxes would oscillate.
        self.debts = [old.aggregates.debt]
        for government in (each.government for each in economies):
            goal = government.debt_to_output * new.aggregates.output
            self.debts.append(goal + government.debt_persistence * (self.debts[-1] - goal))

    def first_guess(self, linear: Linearization, inverse: Inverse) -> Array:
        """The path to first order, where it stays near. Otherwise, capital moves smoothly from old to new."""
        guess, prices, steady = np.tile(self.end, (self.horizon, 1)), self.unknowns.prices, linear.steady
        first, last = (
            end.equilibrium.distribution.on(steady.date.grid).mass for end in (self.before, self.after)
        )
        sums = self.after.policy.sums(self.after.mass, self._taxes) + linear.to_population(first - last)
        economy = steady.equilibrium.economy
        for name, values in self.reform.values(self.before.equilibrium.economy, self.horizon).items():
            distances = values - (final := economy.scalar(name, "change")[0])
            # Limits on assets move the grid itself, which a response on one grid cannot follow.
            if distances.any() and name not in ("borrowing_limit", "max_assets"):
                step = DIFFERENCE * distances[np.abs(distances).argmax()]
                other = Date(
                    economy.with_arguments({name: final + step}),
                    steady.equilibrium,
                    self.before.equilibrium.economy.unit,
                )
                sums += linear.to_parameters(other) @ distances / step
        aggregates = [
            date.economy.aggregates_at(**self._named(self.end, t)) for t, date in enumerate(self.dates)
        ]
        step = inverse(self._residuals(guess, aggregates, sums).ravel()).reshape(guess.shape)
        if np.abs(step).max() < _LONGEST_STEP / 2:
            return np.asarray(guess - step)
        pace = 0.0 if self._agreed_ahead else 0.9
        guess[:, :prices] += np.outer(
            pace ** np.arange(self.horizon), self.before.unknowns["x"] - self.end[:prices]
        )
        return guess

    def follow(self, guess: Array) -> Pass:
        """Solve households backward from the last steady state, and move them forward from the first."""
        first, Va, aggregates, policies = self.before.policy.problem, self.after.Va, [], []
        for t in reversed(range(self.horizon)):
            brought = (self.dates[t - 1].grid, None) if t else (first.assets, first.holdings)
            each, policy, Va = self.dates[t].solve(self._named(guess[t], t), Va, *brought)
            aggregates.append(each)
            policies.append(policy)
        aggregates.reverse()
        policies.reverse()
        masses = [self.before.mass]
        for policy in policies[:-1]:
            masses.append(policy.forward(masses[-1]))
        sums = np.array(
            [policy.sums(mass, self._taxes) for policy, mass in zip(policies, masses, strict=True)]
        )
        return Pass(guess, aggregates, policies, masses, sums, self._residuals(guess, aggregates, sums))

    def clear(self, guess: Array, inverse: Inverse, tolerance: float, reduction: float = 0.0) -> Pass:
        """Newton's method with one Jacobian, which Anderson's acceleration corrects as it goes.

        A small change gets a tolerance of down to a tenth, so that its path keeps three digits. It is
        enough, too, that the residuals fall to the share `reduction` of the first.
        """
        with np.errstate(all="ignore"):
            best, length = self.follow(guess), 1.0
            self._check_debts(best, dates=1)
            tolerance = min(max(1e-3 * np.abs(guess - self.end).max(), tolerance / 10), tolerance)
            tolerance = max(tolerance, reduction * best.worst)
            points, steps = [best.guess.ravel()], [-inverse(best.residuals.ravel())]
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
                best = trial = replace(best, policies=[], masses=[])  # the next pass reuses their memory
                try:
                    trial = self.follow(best.guess + step.reshape(guess.shape))
                except ValueError:  # such as a tax rate above 1
                    trial = replace(best, residuals=best.residuals + np.inf)
                if np.linalg.norm(trial.residuals) < 1.5 * np.linalg.norm(best.residuals):
                    best, length = trial, min(2 * length, 1.0)
                    points = [*points[-_MEMORY:], best.guess.ravel()]
                    steps = [*steps[-_MEMORY:], -inverse(best.residuals.ravel())]
                else:
                    points, steps, length = points[-1:], steps[-1:], length / 3
            if not best.worst <= tolerance:
                self._check_debts(self.follow(best.guess), self.horizon)
                raise self._failure(best, inverse.explosive)
        best = best if best.policies else self.follow(best.guess)
        self._check_debts(best, self.horizon)
        return best

    def inverse_jacobian(self, linear: Linearization) -> Inverse:
        """Of the residuals in the unknowns, around the last steady state."""
        size, prices, horizon = len(self.end), self.unknowns.prices, self.horizon
        households = linear.to_unknowns()
        households[0, :prices] = 0.0  # the first period's assets were chosen before the news
        households[:, -1] = np.concatenate([0 * households[:1, -1], households[:-1, -1]])
        economy = self.after.equilibrium.economy
        debts: dict[str, Any] = {"debts": (self.after.solved.aggregates.debt,) * 2}

        def residuals(point: Array) -> list[float]:
            aggregates = economy.aggregates_at(
                **self.after.unknowns | self.unknowns.named(point[:size]) | debts
            )
            return self.unknowns.residuals(economy, aggregates, totals_of(point[size:]))

        point = np.append(self.end, self.after.policy.sums(self.after.mass, self._taxes))
        steps = DIFFERENCE * np.append(np.ones(size), np.full(len(point) - size, economy.task.unit))
        moved = np.array([residuals(point + step) for step in np.diag(steps)])
        own, through_households = np.hsplit((moved - residuals(point)).T / steps, [size])
        jacobian = (through_households @ households.reshape(horizon, len(point) - size, -1)).reshape(
            horizon, size, horizon, size
        )
        jacobian[np.arange(horizon), :, np.arange(horizon)] += own
        if self._agreed_ahead:
            jacobian[0, 0], jacobian[0, 0, 0, 0] = 0.0, 1.0
        return Inverse(jacobian)

    def _residuals(self, guess: Array, aggregates: list[Aggregates], sums: Array) -> Array:
        """It first moves the bequests in `sums` to the period in which they arrive."""
        sums[:, -1] = np.append(self._first_bequests, sums[:-1, -1])
        rows = zip(self.dates, aggregates, sums, strict=True)
        residuals = np.array(
            [self.unknowns.residuals(date.economy, each, totals_of(row)) for date, each, row in rows]
        )
        if self._agreed_ahead:
            residuals[0, 0] = guess[0, 0] - self.before.unknowns["x"][0]
        return residuals

    def _named(self, vector: Array, t: int) -> dict[str, Any]:
        return {"labor": self.after.unknowns["labor"], "debts": self.debts[t : t + 2]} | self.unknowns.named(
            vector
        )

    def _check_debts(self, found: Pass, dates: int) -> None:
        unit = self.before.equilibrium.economy.unit
        for t, (policy, mass) in enumerate(zip(found.policies[:dates], found.masses, strict=False)):
            problem = policy.problem
            least = problem.grid[0] - 1e-9 * unit
            if problem.cash[:, 0].min() < least and (short := float(mass[problem.cash < least].sum())) > 1e-8:
                levy = f", under a transfer of {problem.budget.transfer:.3g}" * (problem.budget.transfer < 0)
                raise ValueError(
                    f"there is no path: at t = {t}, {100 * short:.3g}% of households could not get within "
                    f"borrowing_limit={abs(problem.grid[0]):g}{levy}, even if they spent nothing. Try a "
                    "smaller change, or phase it in over more periods"
                )

    def _failure(self, best: Pass, explosive: bool) -> ConvergenceError:
        date, index = divmod(int(np.nan_to_num(np.abs(best.residuals), nan=np.inf).argmax()), len(self.end))
        what = {
            "x": "the asset market",
            "labor": "the labour market",
            "instrument": "the government's budget",
            "bequests_to_output": "bequests",
        }
        name = (["x"] * self.unknowns.prices + list(self.unknowns.others))[index]
        remedy = _EXPLOSIVE if explosive else "Try a smaller change, or phase it in"
        return ConvergenceError(
            f"found no path on which markets clear: the residual of {what[name]} is {best.worst:.2g} at "
            f"t = {date}. {remedy}"
        )
