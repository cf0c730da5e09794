"""Intervals for every statistic, from solving economies that are drawn from the posterior."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market.calibration import Calibrated, Statistics
from ham_env.market.clearing import solver_for
from ham_env.market.equilibrium import Outcome, describe

Draw = tuple[Economy, Statistics | None]  # an economy, and its `Nearby.shifts`
POINTS = 50  # a coarse grid's error is common to all draws, and cancels in their differences
TOLERANCE = 3e-4


def figures(outcome: Outcome) -> Statistics:
    """An outcome's prices, and the statistics that describe its economy."""
    return outcome.prices | describe(outcome, outcome.policy, outcome.regularizer)


class Nearby:
    """Quickly solves economies that are close to a central one. It can be pickled, for other processes."""

    def __init__(self, economy: Economy, regularizer: str, calibrated: Calibrated | None = None) -> None:
        self._calibrated = calibrated
        self._solver = solver_for(economy, regularizer)
        self._grid = economy.task.grid(POINTS)
        self._centre = self._solver.solve(economy, self._grid, TOLERANCE / 30)
        self._figures = calibrated.calibration.statistics if calibrated else figures
        self._statistics = self._figures(self._centre)

    def shifts(self, other: Economy) -> Statistics | None:
        """How far each statistic of another economy is from the central one's. None if it has no solution.

        The residual is the other economy's at the central prices. If the central economy was calibrated, so
        is the other, to first order.
        """
        solver = self._solver.fork()
        try:
            first = solver.respond(other.facing(self._centre.economy), self._grid, TOLERANCE / 3)
            tolerance = max(0.03 * min(abs(first.residual), 0.3), TOLERANCE / 10)
            statistics = self._figures(solver.solve(first.economy, self._grid, tolerance))
        except (ConvergenceError, ValueError):
            return None
        shifts = {name: value - self._statistics[name] for name, value in statistics.items()}
        shifts = self._calibrated.undo(shifts) if self._calibrated else shifts
        return shifts | first.residuals


def alternatives(draws: Iterable[Draw], calibrated: Calibrated | None) -> list[Economy]:
    """The drawn economies that have an equilibrium, each with its own calibration."""
    kept = []
    for economy, shifts in draws:
        with contextlib.suppress(ValueError):
            if shifts:
                kept.append(calibrated.moved(economy, shifts) if calibrated else economy)
    return kept


@dataclass(frozen=True)
class Uncertainty:
    """Each statistic's 95% interval, and its standard error."""

    intervals: dict[str, tuple[float, float]]
    standard_errors: Statistics

    @classmethod
    def of(
        cls,
        point: Mapping[str, float],
        shifts: Sequence[Statistics | None],
        centre: Mapping[str, float] | None = None,
    ) -> Uncertainty:
        """From draws of each statistic's shift from the `centre`, which by default is the reported `point`.

        Where the two differ, the difference counts as error, and the interval holds both.
        """
        solved = [each for each in shifts if each is not None]
        if len(solved) < 0.98 * len(shifts):
            warnings.warn(
                f"{len(shifts) - len(solved)} of {len(shifts)} draws had no equilibrium, and are left out of "
                "the intervals, which may be too narrow",
                stacklevel=3,
            )
        intervals = {}
        errors = dict.fromkeys(point, np.nan)
        for name in solved[0] if solved else ():
            draws = (centre or point)[name] + np.array([each[name] for each in solved])
            draws = np.clip(draws, 0.0, 1.0) if name.startswith("share_") else draws
            low, high = np.quantile(draws, [0.025, 0.975], method="weibull")  # right on average, however few
            intervals[name] = (min(float(low), point[name]), max(float(high), point[name]))
            # Clipped, so that one extreme draw does not decide it. That takes 4% off a normal spread.
            errors[name] = float(np.sqrt(np.mean((np.clip(draws, low, high) - point[name]) ** 2)) / 0.96)
        return cls(intervals, errors)
