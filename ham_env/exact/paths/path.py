"""The prices that clear every period's market, for households who foresee them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ham_env.checks import Array, ConvergenceError
from ham_env.exact.paths.jacobian import NUDGE, supply_jacobian
from ham_env.exact.paths.period import Period, Plan, Rest, Setting
from ham_env.exact.paths.reform import Reform

MAX_PASSES = 60
_LONGEST_STEP = 0.5  # in log capital
_MEMORY = 8
_EXPLOSIVE = (
    "Near the last equilibrium, each move of the interest rate calls for a larger one, so no path leads "
    "there. "
    "That happens where many households are deep in debt"
)

Inverse = Callable[[Array], Array]


@dataclass(frozen=True)
class Pass:
    """Each date's plan and the population that begins it, under `guess`. `misses` are 0 if markets clear.

    A row of `guess` is x and, if the government must foresee it, the log of labour.
    """

    guess: Array
    plans: list[Plan]
    masses: list[Array]
    supplied: Array
    misses: Array

    @property
    def worst(self) -> float:
        return float(np.abs(self.misses).max())


class Path:
    def __init__(self, before: Rest, after: Rest, reform: Reform, horizon: int) -> None:
        self.before, self.after, self.horizon = before, after, horizon
        self._old, self._new = before.equilibrium.economy, after.equilibrium.economy
        economies = reform.economies(self._old, horizon)
        distinct = {id(each): each for each in economies}
        settings = {key: Setting(each, after.equilibrium, self._old.unit) for key, each in distinct.items()}
        self.settings = [settings[id(each)] for each in economies]
        first = economies[0]
        moves = first.toil or first.shocks != self._old.shocks or first.shocks.follows_wage
        self.assets = self._old.budget.assets
        self.end = np.append(
            self._new.x,
            [math.log(self._new.labor)]
            * bool(moves and (first.government.taxes or self._new.government.taxes)),
        )
        self._check_debts(
            Period(self.settings[0], self._old.x, self._old.labor, before.plan.period.assets), before.mass, 0
        )

    def start(self) -> Array:
        """A first guess: capital moves smoothly from the old to the new."""
        guess = np.tile(self.end, (self.horizon, 1))
        pace = 0.0 if self._old.market.AGREED_AHEAD else 0.9
        guess[:, : self.assets] += np.outer(pace ** np.arange(self.horizon), self._old.x - self._new.x)
        return guess

    def follow(self, guess: Array) -> Pass:
        """Solve households backward from the last equilibrium, and move them forward from the first."""
        labor = (
            np.exp(guess[:, -1]).tolist() if len(self.end) > self.assets else [self._new.labor] * self.horizon
        )
        first, future, plans = self.before.plan.period, self.after.marginal, []
        for t in reversed(range(self.horizon)):
            brought = (self.settings[t - 1].grid, None) if t else (first.assets, first.holdings)
            plan, future = Period(self.settings[t], guess[t, : self.assets], labor[t], *brought).plan(future)
            plans.append(plan)
        plans.reverse()
        masses, supplied = [self.before.mass], []
        for plan in plans:
            supplied.append(plan.supplied(masses[-1]))
            masses.append(plan.motion().forward(masses[-1]))
        misses = self._misses(guess, np.array(supplied))
        if self._old.market.AGREED_AHEAD:
            misses[0, : self.assets] = guess[0, : self.assets] - self._old.x
        return Pass(guess, plans, masses[:-1], np.array(supplied), misses)

    def clear(self, guess: Array, inverse: Inverse, tolerance: float) -> Pass:
        """Newton's method with one Jacobian, which Anderson's acceleration corrects as it goes.

        A small change gets a tolerance of down to a tenth, so that its path keeps three digits.
        """
        with np.errstate(all="ignore"):
            best, length = self.follow(guess), 1.0
            tolerance = min(max(1e-3 * best.worst, tolerance / 10), tolerance)
            points, steps = [best.guess.ravel()], [-inverse(best.misses.ravel())]
            for _ in range(MAX_PASSES):
                if not best.worst > tolerance or length < 1e-3:
                    break
                step = steps[-1]
                if len(steps) > 1:
                    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, step, rcond=1e-8)[0]
                    step = step - weights @ (np.diff(points, axis=0) + np.diff(steps, axis=0))
                step = step * length / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
                best = trial = replace(
                    best, plans=[], masses=[]
                )  # so that the next pass can reuse their memory
                trial = self.follow(best.guess + step.reshape(guess.shape))
                if np.linalg.norm(trial.misses) < 1.5 * np.linalg.norm(best.misses):
                    best, length = trial, min(2 * length, 1.0)
                    points = [*points[-_MEMORY:], best.guess.ravel()]
                    steps = [*steps[-_MEMORY:], -inverse(best.misses.ravel())]
                else:
                    points, steps, length = points[-1:], steps[-1:], length / 3
        if not best.worst <= tolerance:
            date = np.nan_to_num(np.abs(best.misses), nan=np.inf).max(axis=1).argmax()
            remedy = _EXPLOSIVE if np.abs(steps[0]).max() > 1e5 * best.worst else "Try a smaller change"
            raise ConvergenceError(
                f"found no path on which markets clear: supply misses demand by {best.worst:.2g} at t = "
                f"{date}. {remedy}"
            )
        for t, (plan, mass) in enumerate(zip(best.plans, best.masses, strict=True)):
            if plan.period.budget.min_assets or plan.period.assets[0] or plan.period.budget.transfer < 0:
                self._check_debts(plan.period, mass, t)
        return best

    def inverse_jacobian(self, rest: Rest) -> Inverse:
        """Of the misses in the guess, around the last equilibrium. `rest` is that, on any grid."""
        size, horizon = len(self.end), self.horizon
        supply = supply_jacobian(rest, size, horizon)
        supply[0, : self.assets] = 0.0  # the first period's assets were chosen before the news
        at_end = np.append(self.end, self.after.plan.supplied(self.after.mass))
        nudged = self._misses(*np.hsplit(np.vstack([at_end, at_end + NUDGE * np.eye(len(at_end))]), [size]))
        own, through_supply = np.hsplit((nudged[1:] - nudged[0]).T / NUDGE, [size])
        slopes = np.einsum("mo,tosi->tmsi", through_supply, supply)
        slopes[np.arange(horizon), :, np.arange(horizon)] += own
        if self._old.market.AGREED_AHEAD:
            slopes[0, : self.assets] = 0.0
            slopes[0, : self.assets, 0, : self.assets] = np.eye(self.assets)
        return partial(lu_solve, lu_factor(slopes.reshape(horizon * size, -1)), check_finite=False)

    def _misses(self, guess: Array, supplied: Array) -> Array:
        market, labor = self._new.market, supplied[:, -1:]
        demand = market.demand_at(guess[:, : self.assets]) * labor
        gaps = market.gaps(supplied[:, :-1], demand, -self._new.budget.min_assets)
        return np.hstack([np.log1p(np.maximum(gaps, -0.99)), np.log(labor) - guess[:, self.assets :]])

    def _check_debts(self, period: Period, mass: Array, t: int) -> None:
        short = float(mass[period.cash < period.budget.min_assets - 1e-9 * self._old.unit].sum())
        if short > 1e-8:
            raise ValueError(
                f"there is no path: at t = {t}, {100 * short:.3g}% of households could not get within "
                f"borrowing_limit={-period.budget.min_assets:g}, even if they spent nothing. Try a smaller "
                "change"
            )
