"""The prices at which supply meets demand, where supply can be computed without noise.

A search remembers where it ended and the slope there, so that solving a similar economy next is quick.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy, UnaffordableError
from ham_env.population.outcome import Outcome

Found = TypeVar("Found", bound=Outcome)
MAX_STEPS = 200


class Search(Protocol):
    @property
    def point(self) -> Array: ...

    def jump(self, economy: Economy, x: Array) -> None:
        """Go on from x, or from as near to it as households can live."""

    def solve(self, economy: Economy, supply: Callable[[Array], Found], tolerance: float) -> list[Found]:
        """The outcome that clears the market or, if supply jumps over demand, the one on each side."""


def cliff_of(economy: Economy) -> Array | None:
    """The x at which interest offsets discounting, where supply is almost vertical, if there is one."""
    try:
        return economy.market.point(economy.budget.rents_for(1 / economy.discount - 1))
    except ValueError:
        return None


def search_for(economy: Economy) -> Search:
    """A search that starts near the economy's own `z`, at prices that households can live with."""
    x = economy.x
    if len(x) > 1:
        return SeveralPrices(x)
    cliff = cliff_of(economy)
    edge = float(x[0] if cliff is None else cliff[0])
    start = min(max(x[0] - edge, 0.02), 1.0)
    for lower in 0.05 * 2.0 ** np.arange(8):
        try:
            economy.at(np.array([edge + start]))
            break
        except UnaffordableError:  # a lower rate makes debts bearable
            start += lower
    return OnePrice(edge, math.asinh(start / OnePrice.NEAR))


def excess(outcome: Outcome) -> Array:
    """About the log of supply over demand, but defined for a population in debt too."""
    return np.asarray(np.arcsinh(2 + 2 * outcome.gaps) - math.asinh(2))


@dataclass
class OnePrice:
    """The secant method, which bisects once it has a bracket and makes slow progress.

    Supply grows as one over the distance from the cliff. So the search moves `v`, about the log of that
    distance, in which the excess is nearly a line.
    """

    cliff: float
    v: float
    slope: float = -1.0

    NEAR = 1e-4  # closer to the cliff than this, v is linear in x, and so passes through it
    LONGEST_STEP = 2.0

    @property
    def point(self) -> Array:
        return self._x(self.v)

    def jump(self, economy: Economy, x: Array) -> None:
        self.v = math.asinh((economy.step_toward(self.point, x)[0] - self.cliff) / self.NEAR)

    def solve(self, economy: Economy, supply: Callable[[Array], Found], tolerance: float) -> list[Found]:
        outcome, stalls = supply(self.point), 0
        sides: dict[bool, tuple[float, Found]] = {}
        for _ in range(MAX_STEPS):
            y = float(excess(outcome)[0])
            if abs(y) < tolerance:
                return [outcome]
            sides[y > 0] = self.v, outcome
            reach = min(self.LONGEST_STEP, 1 / (self.NEAR * math.cosh(self.v)))  # x moves by about 1 at most
            goal = self.v + min(max(-y / self.slope, -reach), reach)
            if len(sides) == 2:
                low, high = sorted(v for v, _ in sides.values())
                if (self._x(high) - self._x(low))[0] < 1e-3 * tolerance:
                    return [outcome, sides[y <= 0][1]]
                if stalls > 1 or not low < goal < high:
                    goal = (low + high) / 2
            x = economy.step_toward(self.point, self._x(goal))
            goal, outcome = math.asinh((x[0] - self.cliff) / self.NEAR), supply(x)
            change = float(excess(outcome)[0]) - y
            stalls = stalls + 1 if abs(y + change) > abs(y) / 2 else 0
            # A slope of the wrong sign says nothing but that longer steps are needed.
            self.slope = change / (goal - self.v) if change * (goal - self.v) < 0 else self.slope / 4
            self.v = goal
        raise _failure(outcome)

    def _x(self, v: float) -> Array:
        return np.array([self.cliff + self.NEAR * math.sinh(v)])


@dataclass
class SeveralPrices:
    """Broyden's method, which measures the slope afresh whenever a step fails."""

    point: Array
    slope: Array | None = None

    LONGEST_STEP, NUDGE = 0.2, 1e-4

    def jump(self, economy: Economy, x: Array) -> None:
        self.point = economy.step_toward(self.point, x)

    def solve(self, economy: Economy, supply: Callable[[Array], Found], tolerance: float) -> list[Found]:
        outcome = supply(self.point)
        for _ in range(MAX_STEPS):
            y, fresh = excess(outcome), self.slope is None
            if np.abs(y).max() < tolerance:
                return [outcome]
            if self.slope is None:
                nudged = self.point + self.NUDGE * np.eye(len(y))
                self.slope = np.column_stack([(excess(supply(x)) - y) / self.NUDGE for x in nudged])
            step = -np.linalg.lstsq(self.slope, y, rcond=None)[0]
            step *= min(1.0, self.LONGEST_STEP / np.abs(step).max())
            for _ in range(12 if fresh else 1):
                x = economy.step_toward(self.point, self.point + step)
                trial = supply(x)
                if better := np.linalg.norm(excess(trial)) < np.linalg.norm(y):
                    break
                step /= 2
            if better or fresh:
                step = x - self.point
                self.slope = self.slope + np.outer(excess(trial) - y - self.slope @ step, step) / (
                    step @ step
                )
                self.point, outcome = x, trial
            if not better:
                self.slope = None
        raise _failure(outcome)


def _failure(outcome: Outcome) -> ConvergenceError:
    return ConvergenceError(
        "found no prices that clear the market: the search did not converge, and supply misses demand by "
        f"{outcome.residual:.2%} at z={outcome.z}"
    )
