"""Calibration: the parameters at which an equilibrium's statistics hit their targets.

The parameters are unknowns and the targets residuals, so it does not matter how the user paired them.
"""

from __future__ import annotations

import contextlib
import logging
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.special import expit

from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.economy.parts import Number
from ham_env.market.roots import NoRootError, RootFinder

Statistics = dict[str, float]
Pairs = Mapping[str, tuple[str, float]]  # each parameter's statistic, and its target
Solve = Callable[[Statistics], Statistics]  # from parameters to the statistics of their equilibrium

AIM, PROMISED, ROUGH = (
    1e-6,
    1e-5,
    1e-3,
)  # relative residuals: sought, passed in silence, passed with a warning
_UNIT_STEP = 0.25  # in a parameter's log odds
log = logging.getLogger("ham_env")


@dataclass(frozen=True)
class Calibrated:
    """The `values` found, and the slope in each of them of every statistic."""

    values: Statistics
    keys: tuple[str, ...]
    slopes: Mapping[str, Array]

    def undo(self, shifts: Statistics) -> Statistics:
        """Shifts of the statistics, once the parameters have moved to put the targeted ones back."""
        targeted = np.array([self.slopes[key] for key in self.keys])
        steps = -np.linalg.lstsq(targeted, [shifts[key] for key in self.keys], rcond=None)[0]
        moved = {
            key: shifts[key] + float(slope @ steps) for key, slope in self.slopes.items() if key in shifts
        }
        return shifts | moved | dict(zip(self.values, steps.tolist(), strict=True))

    def moved(self, economy: Economy, shifts: Statistics) -> Economy:
        """The economy with those shifts of the parameters, as far as they are its own."""
        own = {
            name: value + shifts[name] for name, value in self.values.items() if name in economy.parameters
        }
        return economy.replace(**own)


@dataclass(frozen=True)
class _Axis:
    """A parameter's range, stretched over all numbers by log odds. A closed bound lies `margin` inside."""

    allowed: Number
    margin: float

    @property
    def ends(self) -> tuple[float, float]:
        low, high, ends = max(self.allowed.low, -1e3), min(self.allowed.high, 1e18), self.allowed.ends
        return low - self.margin * (ends[0] == "["), high + self.margin * (ends[1] == "]")

    def coordinate(self, value: float) -> float:
        if self.allowed.low == -math.inf == -self.allowed.high:
            return math.asinh(value / (20 * self.margin)) / _UNIT_STEP
        return math.log((value - self.ends[0]) / (self.ends[1] - value)) / _UNIT_STEP

    def value(self, coordinate: float) -> float:
        if self.allowed.low == -math.inf == -self.allowed.high:
            return 20 * self.margin * math.sinh(min(coordinate * _UNIT_STEP, 40.0))
        value = self.ends[0] + (self.ends[1] - self.ends[0]) * float(expit(coordinate * _UNIT_STEP))
        return min(max(value, self.allowed.low), self.allowed.high)


class Calibration:
    """The calibrated parameters as unknowns, and their targets as residuals."""

    def __init__(self, economy: Economy, pairs: Pairs) -> None:
        if not isinstance(pairs, Mapping) or any(
            np.shape(np.array(each, object)) != (2,) for each in pairs.values()
        ):
            raise ValueError(
                'calibrate must pair each parameter with a statistic and its target, as in {"discount": '
                f'("capital_to_output", 3)}}, got {checks.shown(pairs)}'
            )
        keys = [key for key, _ in pairs.values()]
        if len(set(keys)) < len(keys):
            raise ValueError(f"each parameter needs a target of its own, got {', '.join(keys)}")
        targets = {str(key): checks.number(f"the target of {key}", value) for key, value in pairs.values()}
        self.targets, self.names = dict(sorted(targets.items())), sorted(pairs, key=str)
        self._axes, self.start = [], {}
        for name in self.names:
            value, allowed = economy.scalar(name, "be calibrated")
            unit = economy.unit if economy.parameters[name].money else min(allowed.high - allowed.low, 1.0)
            self._axes.append(_Axis(allowed, 0.05 * unit))
            # On a bound, a statistic may have no slope: the Gini has none in a spread of 0.
            self.start[name] = (
                min(max(value, allowed.low + 0.01 * unit), allowed.high - 0.01 * unit)
                if value in (allowed.low, allowed.high)
                else value
            )

    def coordinates(self, economy: Economy) -> Array:
        return self._coordinates({name: economy.scalar(name, "be calibrated")[0] for name in self.names})

    def values(self, coordinates: Array) -> Statistics:
        return {
            name: axis.value(each)
            for name, axis, each in zip(self.names, self._axes, coordinates, strict=True)
        }

    def residuals(self, statistics: Statistics) -> Array:
        """Relative to each target, unless that is 0."""
        return np.array(
            [
                (statistics[checks.choice("target", key, statistics)] - target) / (abs(target) or 0.1)
                for key, target in self.targets.items()
            ]
        )

    def search(self, solve: Solve, start: Statistics | None = None) -> Statistics:
        """The values, where each trial solves a whole equilibrium: a learner's data may depend on them.

        Raises ValueError, with what can be reached, if the targets cannot.
        """
        seen: dict[tuple[float, ...], Statistics] = {}

        def function(coordinates: Array) -> tuple[Array, Statistics]:
            values = self.values(coordinates)
            if (key := tuple(values.values())) not in seen:
                log.info("Calibrating: trying %s", _listed(values))
                with warnings.catch_warnings(action="ignore"):  # the final solution gives its own
                    seen[key] = solve(values)
            return self.residuals(seen[key]), seen[key]

        def tried(coordinates: Array) -> Array:
            with contextlib.suppress(ConvergenceError, ValueError):
                return function(coordinates)[0]
            return np.full(len(self.names), np.nan)

        point = self._coordinates(start or self.start)
        for attempt in range(2):
            try:
                return self.values(RootFinder().solve(function, point, AIM).unknowns)
            except NoRootError as error:
                point = error.closest.unknowns
                if attempt or error.closest.error < ROUGH:
                    break
                point = self._scan(tried) if len(point) == 1 else self._least_squares(tried, point)
        residuals, statistics = function(point)
        reached = " and ".join(f"{key} is {statistics[key]:.7g}" for key in self.targets)
        closest = f"the closest found is {_listed(self.values(point))}, where {reached}"
        if np.abs(residuals).max() > ROUGH:
            raise ValueError(f"{_listed(self.targets)} is out of reach: {closest}")
        if np.abs(residuals).max() > PROMISED:
            warnings.warn(
                f"the calibration missed its tolerance: {closest}", ConvergenceWarning, stacklevel=3
            )
        return self.values(point)

    def linearized(self, solve: Solve, values: Statistics) -> Calibrated:
        """With the slopes from which a learner's intervals allow for the calibration."""
        with warnings.catch_warnings(action="ignore"):
            here, point, columns = solve(values), self._coordinates(values), []
            for name, step in zip(self.names, 0.004 * np.eye(len(point)), strict=True):
                near = self.values(point + step)
                near = near if near[name] != values[name] else self.values(point - step)
                there = solve(near)
                columns.append([(there[key] - here[key]) / (near[name] - values[name]) for key in here])
        return Calibrated(values, tuple(self.targets), dict(zip(here, np.transpose(columns), strict=True)))

    def _coordinates(self, values: Statistics) -> Array:
        return np.array(
            [axis.coordinate(values[name]) for name, axis in zip(self.names, self._axes, strict=True)]
        )

    def _least_squares(self, tried: Callable[[Array], Array], reached: Array) -> Array:
        """The best of a few starts. Where there is no equilibrium, the residuals count as large."""
        first = self._coordinates(self.start)
        best = None
        for start in (first, reached, first + 4, first - 4):
            fit = least_squares(
                lambda step, start=start: np.nan_to_num(np.arcsinh(tried(start + step - 10)), nan=20.0),
                np.full(len(first), 10.0),  # so that SciPy's relative differences have a fixed size
                diff_step=2e-3,
                x_scale=0.2,
                ftol=1e-3,
                max_nfev=20,
            )
            best = min(best or (math.inf, start), (fit.cost, start + fit.x - 10), key=lambda each: each[0])
            if best[0] < ROUGH**2:
                break
        assert best is not None
        return np.asarray(best[1])

    def _scan(self, tried: Callable[[Array], Array]) -> Array:
        """One parameter's whole range: a root, or an error that gives what the statistic can reach."""
        found: dict[float, float] = {}

        def residual(coordinate: float) -> float:
            found[coordinate] = tried(np.array([coordinate])).item()
            return found[coordinate]

        first = self._coordinates(self.start).item()
        sign = math.copysign(1.0, residual(first))
        for direction in (1, -1):
            last, step = first, 1.0
            while 0.02 < step < 64:
                if math.isnan(residual(trial := last + direction * step)):
                    step /= 4  # no equilibrium there, so close in on where they end
                elif found[trial] * sign <= 0:
                    return np.array([brentq(residual, last, trial, xtol=1e-4)])
                elif step > 4 and abs(found[trial] - found[last]) < 1e-4:
                    break  # it has levelled off
                else:
                    last, step = trial, step * 1.6
        points = sorted(point for point, each in found.items() if not math.isnan(each))
        nearest = min(range(len(points)), key=lambda k: abs(found[points[k]]))
        if 0 < nearest < len(points) - 1:  # the statistic has a peak, as revenue does in a tax
            around = points[nearest - 1], points[nearest + 1]
            peak = minimize_scalar(lambda each: sign * residual(each), bounds=around, options={"maxiter": 8})
            if peak.fun <= 0:
                return np.array([brentq(residual, around[0], peak.x)])
        ((key, target),), axis = self.targets.items(), self._axes[0]
        reached = target + (abs(target) or 0.1) * np.array(list(found.values()))
        raise ValueError(
            f"{key}={target:g} is out of reach: as {self.names[0]} goes from {axis.value(points[0]):.6g} to "
            f"{axis.value(points[-1]):.6g}, it ranges from {np.nanmin(reached):.6g} to "
            f"{np.nanmax(reached):.6g}"
        )


def _listed(values: Statistics) -> str:
    return " and ".join(f"{name}={value:.6g}" for name, value in values.items())
