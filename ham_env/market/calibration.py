"""Calibration: the parameters at which an equilibrium's statistics hit their targets.

The parameters are unknowns and the targets residuals, so it does not matter how the user paired them.
"""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.economy.parts import Number
from ham_env.market.equilibrium import Outcome, describe
from ham_env.market.roots import Curve, NoRootError, RootFinder

Statistics = dict[str, float]
# For each parameter, a statistic and its target. The statistic is a name, or a function of `households()`.
Pairs = Mapping[str, tuple[str | Callable[[Any], float], float]]
Solve = Callable[[Statistics], Statistics]  # from parameters to the statistics of their equilibrium

# Relative residuals: the one that is sought, the most that passes in silence, and the most with a warning.
AIM = 1e-6
PROMISED = 1e-5
ROUGH = 1e-3
_UNIT_STEP = 0.25  # in a parameter's log odds
_SCAN = 2.0 ** np.arange(1, 8)  # the distances from the start, in unit steps, at which a scan looks
_REACH = 7.0  # in log odds from the start. Nearer to a bound, a statistic is mostly the grid's error
log = logging.getLogger("ham_env")


@dataclass(frozen=True)
class Calibrated:
    """A finished calibration, to first order, from which a learner's intervals allow for it.

    Attributes:
        values: The parameters found.
        calibration: Its targets, and how to measure them.
        slopes: For every statistic, its slope in each of the parameters.
    """

    values: Statistics
    calibration: Calibration
    slopes: Mapping[str, Array]

    def undo(self, shifts: Statistics) -> Statistics:
        """The shifts of statistics and parameters, once the parameters have moved to restore the targets."""
        targets = self.calibration.targets
        steps = -np.linalg.pinv([self.slopes[key] for key in targets]) @ [shifts[key] for key in targets]
        moved = {
            key: shift + float(self.slopes[key] @ steps)
            for key, shift in shifts.items()
            if key not in self.calibration.functions
        }
        return moved | dict(zip(self.values, steps.tolist(), strict=True))

    def moved(self, economy: Economy, shifts: Statistics) -> Economy:
        """The economy with these shifts of the calibrated parameters, as far as it has them."""
        names = self.values.keys() & economy.parameters
        return economy.replace(**{name: self.values[name] + shifts[name] for name in names})


class _Axis:
    """A parameter's range, stretched over all numbers, so that the root finder never leaves it.

    The coordinate is in log odds between two ends. A closed bound lies a margin inside its end, so that it
    can be reached. With no bound on either side, it is an inverse hyperbolic sine.
    """

    def __init__(self, allowed: Number, unit: float, start: float) -> None:
        self._unit = unit
        self._unbounded = allowed.low == -math.inf == -allowed.high
        self._low = max(allowed.low, -1e3) - 0.05 * unit * (allowed.ends[0] == "[")
        self._high = min(allowed.high, 1e18) + 0.05 * unit * (allowed.ends[1] == "]")
        self._bounds = allowed.low, allowed.high
        if math.isfinite(allowed.high - allowed.low):
            low, high = (self.value(self.coordinate(start) + step / _UNIT_STEP) for step in (-_REACH, _REACH))
            self._bounds = low, high

    def coordinate(self, value: float) -> float:
        if self._unbounded:
            return math.asinh(value / self._unit) / _UNIT_STEP
        return math.log((value - self._low) / (self._high - value)) / _UNIT_STEP

    def value(self, coordinate: float) -> float:
        if self._unbounded:
            return self._unit * math.sinh(min(coordinate * _UNIT_STEP, 40.0))
        value = self._low + (self._high - self._low) * expit(coordinate * _UNIT_STEP)
        return float(np.clip(value, *self._bounds))


class Calibration:
    """The calibrated parameters as unknowns, and their targets as residuals.

    Attributes:
        start: Each parameter's first value.
        targets: The value that each targeted statistic must take.
        functions: The statistics that are functions of the table of households, by their keys in `targets`.
    """

    def __init__(self, economy: Economy, pairs: Pairs) -> None:
        if not isinstance(pairs, Mapping) or any(
            np.shape(np.array(each, object)) != (2,) for each in pairs.values()
        ):
            raise ValueError(
                'calibrate must pair each parameter with a statistic and its target, as in {"discount": '
                f'("capital_to_output", 3)}}, got {checks.shown(pairs)}'
            )
        self.start: Statistics = {}
        self._axes: dict[str, _Axis] = {}
        self.functions: dict[str, Callable[[Any], float]] = {}
        targets: Statistics = {}
        for name in sorted(pairs, key=str):
            key, target = pairs[name]
            if callable(function := key):
                key = f"{getattr(function, '__name__', 'function')}[{name}]"
                self.functions[key] = function
            if str(key) in targets:
                raise ValueError(f"each parameter needs a target of its own, got {key} twice")
            targets[str(key)] = checks.number(f"the target of {key}", target)
            value, allowed = economy.scalar(name, "be calibrated")
            unit = economy.unit if economy.parameters[name].money else min(allowed.high - allowed.low, 1.0)
            # On a bound, a statistic may have no slope: the Gini has none in a spread of 0.
            self.start[name] = value + 0.01 * unit * ((value == allowed.low) - (value == allowed.high))
            self._axes[name] = _Axis(allowed, unit, self.start[name])
        self.targets = dict(sorted(targets.items()))

    def values_in(self, economy: Economy) -> Statistics:
        """An economy's values of the calibrated parameters."""
        return {name: economy.scalar(name, "be calibrated")[0] for name in self._axes}

    def coordinates(self, values: Statistics) -> Array:
        return np.array([axis.coordinate(values[name]) for name, axis in self._axes.items()])

    def values(self, coordinates: Iterable[float]) -> Statistics:
        """The inverse of `coordinates`."""
        return {name: axis.value(x) for (name, axis), x in zip(self._axes.items(), coordinates, strict=True)}

    def statistics(self, outcome: Outcome) -> Statistics:
        """Everything about an outcome that can be a target."""
        found = outcome.prices | describe(outcome, outcome.policy, outcome.regularizer)
        for key, function in self.functions.items():
            found[key] = checks.number(f"the result of {key}", function(outcome.households()))
        return found

    def residuals(self, statistics: Statistics) -> Array:
        """Each target's miss, relative to the target unless that is 0."""
        return np.array(
            [
                (statistics[checks.choice("target", key, statistics)] - target) / (abs(target) or 0.1)
                for key, target in self.targets.items()
            ]
        )

    def search(self, solve: Solve, start: Statistics | None = None) -> Statistics:
        """The parameters that meet the targets. Each trial solves a whole equilibrium.

        Raises ValueError, with what can be reached, if the targets cannot.
        """
        tried: dict[tuple[float, ...], Statistics] = {}

        def equations(coordinates: Iterable[float]) -> tuple[Array, Statistics]:
            values = self.values(coordinates)
            if (key := tuple(values.values())) not in tried:
                log.info("Calibrating: trying %s", _listed(values))
                with warnings.catch_warnings(action="ignore"):  # the final solution gives its own
                    tried[key] = solve(values)
            return self.residuals(tried[key]), tried[key]

        first = self.coordinates(start or self.start)
        try:
            return self.values(RootFinder().solve(equations, first, AIM, steps=8 * len(first)).unknowns)
        except NoRootError as error:
            point = error.closest.unknowns
        if len(point) == 1:
            curve = Curve(lambda x: equations([x])[0].item())
            if (root := curve.root([[*point, *first], first + _SCAN, first - _SCAN], AIM)) is not None:
                point = np.array([root])
            elif abs(curve(curve.nearest)) < ROUGH:
                point = np.array([curve.nearest])
            else:
                ((key, target),) = self.targets.items()
                reached = [statistics[key] for statistics in tried.values()]
                raise ValueError(
                    f"{key}={target:g} is out of reach: as {next(iter(self.start))} goes from "
                    f"{min(tried)[0]:.6g} to {max(tried)[0]:.6g}, it ranges from {min(reached):.6g} to "
                    f"{max(reached):.6g}"
                )
        elif max(abs(equations(point)[0])) > ROUGH:
            point = _least_squares(equations, [point, first])
        residuals, statistics = equations(point)
        miss = max(abs(residuals))
        reached_here = {key: statistics[key] for key in self.targets}
        closest = f"the closest found is {_listed(self.values(point))}, where {_listed(reached_here)}"
        # With one parameter, a large miss is a jump over the target, as of a median from node to node.
        if miss > ROUGH and len(point) > 1:
            raise ValueError(f"{_listed(self.targets)} is out of reach: {closest}")
        if miss > PROMISED:
            warnings.warn(
                f"the calibration missed its tolerance: {closest}", ConvergenceWarning, stacklevel=3
            )
        return self.values(point)

    def linearized(self, solve: Solve, values: Statistics) -> Calibrated:
        """These values, with the slopes of the statistics there."""
        point = self.coordinates(values)
        columns = []
        with warnings.catch_warnings(action="ignore"):
            here = solve(values)
            for name, step in zip(values, 0.004 * np.eye(len(point)), strict=True):
                near = self.values(point + step)
                if near[name] == values[name]:  # it is on its upper bound
                    near = self.values(point - step)
                there = solve(near)
                columns.append([(there[key] - here[key]) / (near[name] - values[name]) for key in here])
        return Calibrated(values, self, dict(zip(here, np.transpose(columns), strict=True)))


def _least_squares(equations: Callable[[Array], tuple[Array, Statistics]], starts: list[Array]) -> Array:
    """The point closest to the targets, by trust regions, which can go on where Broyden's method stalls."""

    def residuals(shifted: Array) -> Array:
        try:
            return np.asarray(np.arcsinh(equations(shifted - 100)[0]))
        except (ConvergenceError, ValueError):  # there is no equilibrium
            return np.full(len(shifted), 20.0)

    # SciPy's differences are relative, so the shift gives them a fixed size.
    fits = []
    for start in starts:
        fits.append(
            least_squares(residuals, start + 100, diff_step=2e-4, x_scale=0.01, ftol=1e-2, max_nfev=15)
        )
        if fits[-1].cost < AIM**2:
            break
    return np.asarray(min(fits, key=lambda fit: fit.cost).x - 100)


def _listed(values: Statistics) -> str:
    return " and ".join(f"{name}={value:.6g}" for name, value in values.items())
