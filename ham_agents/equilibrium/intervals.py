"""Intervals for every statistic, from solving economies that are drawn from the posterior."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.population.calibration import Calibrated, Figures
from ham_env.population.clearing import supply_of
from ham_env.population.price_search import search_for
from ham_env.population.statistics import describe
from ham_env.population.supply import Equilibrium

Draw = tuple[Economy, Figures | None]  # an economy, and its `Nearby.shifts`
POINTS = 50  # a coarse grid's error is common to all draws, and cancels in their differences
TOLERANCE = 3e-4


class Nearby:
    """Solves economies that are close to one, quickly. It can be pickled, for other processes."""

    def __init__(self, economy: Economy, regularizer: str, calibrated: Calibrated | None = None) -> None:
        self._calibrated = calibrated
        self._search, self._regularizer = search_for(economy), regularizer
        self._grid = economy.task.grid(POINTS)
        self._centre = supply_of(economy)(economy, self._grid, regularizer, tolerance=TOLERANCE / 30).clear(
            self._search
        )
        self._figures = self._read(self._centre)

    def shifts(self, other: Economy) -> Figures | None:
        """How far each statistic of another economy is from the first's. None if it has no equilibrium.

        The residual is the other economy's at the first one's prices. If the first was
        calibrated, so is the other, to first order.
        """
        same_states = len(other.income.states.levels) == len(self._centre.policy.content)
        supply = supply_of(other)(
            other, self._grid, self._regularizer, self._centre if same_states else None, TOLERANCE
        )
        try:
            first = supply.at(self._search.point)
            supply.tolerance = max(0.03 * min(abs(first.residual), 0.3), TOLERANCE / 10)
            figures = self._read(supply.clear(copy.copy(self._search)))
        except (ConvergenceError, ValueError):
            return None
        shifts = {name: value - self._figures[name] for name, value in figures.items()}
        shifts = self._calibrated.undo(shifts) if self._calibrated else shifts
        return shifts | first.residuals

    def _read(self, outcome: Equilibrium) -> Figures:
        return outcome.prices | describe(outcome, outcome.policy, self._regularizer)


def alternatives(draws: Iterable[Draw], calibrated: Calibrated | None) -> list[Economy]:
    """The drawn economies that have an equilibrium, each with its own calibration."""
    kept = []
    for economy, shifts in draws:
        with contextlib.suppress(ValueError):
            kept += [calibrated.moved(economy, shifts) if calibrated else economy] if shifts else []
    return kept


@dataclass(frozen=True)
class Uncertainty:
    """Each statistic's 95% interval, and its standard error."""

    intervals: dict[str, tuple[float, float]]
    standard_errors: Figures

    @classmethod
    def of(
        cls,
        point: Mapping[str, float],
        shifts: Sequence[Figures | None],
        centre: Mapping[str, float] | None = None,
    ) -> Uncertainty:
        """From draws of each statistic's shift from the `centre`, which by default is the reported `point`.

        Where the two differ, the difference counts as error, and the interval holds both.
        """
        solved = [each for each in shifts if each is not None]
        if len(solved) < 0.98 * len(shifts):
            message = (
                f"{len(shifts) - len(solved)} of {len(shifts)} draws had no equilibrium, and are left out"
            )
            warnings.warn(f"{message} of the intervals, which may be too narrow", stacklevel=3)
        intervals, errors = {}, dict.fromkeys(point, np.nan)
        for name in solved[0] if solved else ():
            draws = (centre or point)[name] + np.array([each[name] for each in solved])
            draws = np.clip(draws, 0.0, 1.0) if name.startswith("share_") else draws
            low, high = np.quantile(draws, [0.025, 0.975], method="weibull")  # right on average, however few
            intervals[name] = (min(float(low), point[name]), max(float(high), point[name]))
            # Clipped, so that one extreme draw does not decide it. That takes 4% off a normal spread.
            errors[name] = float(np.sqrt(np.mean((np.clip(draws, low, high) - point[name]) ** 2)) / 0.96)
        return cls(intervals, errors)
