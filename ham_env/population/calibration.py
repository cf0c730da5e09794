"""Calibration: the parameters at which an equilibrium's statistics hit their targets.

It asks for equilibria through a function, so the economy behind them may be true or learned.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.economy.parts import Number

Figures = dict[str, float]
Pairs = Mapping[str, tuple[str, float]]  # each parameter's statistic, and its target

AIM, PROMISED, ROUGH = 1e-6, 1e-5, 1e-3  # relative misses: sought, passed in silence, passed with a warning
_NUDGE = 1e-3  # of a parameter's scale, for slopes
_RUNGS = (
    0.3,
    1,
    2,
    3.5,
    6,
    9,
    13,
    18,
    24,
)  # the ladder that looks for a bracket halves the way to a bound so many times
_MOST_RUNGS = 24


@dataclass(frozen=True)
class Calibrated:
    """The `values` found, and the slope in each of them of every statistic."""

    values: Figures
    keys: tuple[str, ...]
    slopes: Mapping[str, Array]

    def undo(self, shifts: Figures) -> Figures:
        """Shifts of the statistics, once the parameters have moved to put the targeted ones back."""
        targeted = np.array([self.slopes[key] for key in self.keys])
        moves = -np.linalg.lstsq(targeted, [shifts[key] for key in self.keys], rcond=None)[0]
        moved = {
            key: shifts[key] + float(slope @ moves) for key, slope in self.slopes.items() if key in shifts
        }
        return shifts | moved | dict(zip(self.values, moves.tolist(), strict=True))

    def moved(self, economy: Economy, shifts: Figures) -> Economy:
        """The economy with those moves of the parameters, as far as they are its own."""
        return economy.replace(
            **{
                name: value + shifts[name]
                for name, value in self.values.items()
                if name in economy.parameters
            }
        )


class Calibration:
    """Newton's method.

    Where that fails, a search along each parameter finds a bracket, or shows there is none.
    """

    def __init__(self, economy: Economy, pairs: Pairs, solve: Callable[[Figures], Figures]) -> None:
        if not isinstance(pairs, Mapping) or any(
            np.shape(np.array(each, object)) != (2,) for each in pairs.values()
        ):
            raise ValueError(
                'calibrate must pair each parameter with a statistic and its target, as in {"discount": '
                f'("capital_to_output", 3)}}, got {checks.shown(pairs)}'
            )
        self.names, self.keys = tuple(pairs), tuple(key for key, _ in pairs.values())
        if len(set(self.keys)) < len(self.keys):
            raise ValueError(f"each parameter needs a target of its own, got {', '.join(self.keys)}")
        self.targets = np.array(
            [checks.number(f"the target of {key}", value) for key, value in pairs.values()]
        )
        scalars = [economy.scalar(name, "be calibrated") for name in self.names]
        self._start, self._ranges = np.array([value for value, _ in scalars]), [each for _, each in scalars]
        self._units = [economy.unit if economy.parameters[name].money else 1.0 for name in self.names]
        self._solve = solve
        self._seen: dict[tuple[float, ...], Figures] = {}

    def run(self) -> Calibrated:
        first = self._figures(self._start)
        for key in self.keys:
            checks.choice("target", key, first)
        self._sizes = np.array(
            [
                abs(target) or abs(first[key]) or 1.0
                for key, target in zip(self.keys, self.targets, strict=True)
            ]
        )
        point = self._newton(self._start)
        for _ in range(3 if len(point) > 1 else 1):
            if np.abs(self._misses(point)).max() < PROMISED:
                break
            for index in range(len(point)):
                point = self._along(point, index)
            point = self._newton(point)
        self._judge(point)
        return Calibrated(self._named(point), self.keys, self._slopes(point))

    def _judge(self, point: Array) -> None:
        misses = np.abs(self._misses(point))
        key = self.keys[misses.argmax()]
        message = (
            f"at {_listed(self._named(point))}, {key} is {self._figures(point)[key]:.7g}, and its target is "
            f"{self.targets[misses.argmax()]:.7g}"
        )
        if misses.max() > ROUGH:
            raise ConvergenceError(f"found no values that hit the targets: {message}")
        if misses.max() > PROMISED:
            warnings.warn(f"calibration came only close: {message}", ConvergenceWarning, stacklevel=4)

    def _newton(self, point: Array) -> Array:
        """With Broyden's updates. The best point that it reaches."""
        slope, fresh = None, False
        for _ in range(25):
            misses = self._misses(point)
            if np.abs(misses).max() < AIM:
                break
            if slope is None:
                slopes, fresh = self._slopes(point), True
                slope = np.array([slopes[key] for key in self.keys]) / self._sizes[:, None]
            step = self._within_reach(point, -np.linalg.lstsq(slope, misses, rcond=None)[0])
            for length in (1, 0.3, 0.05) if fresh else (1,):
                change = self._tried(point + length * step) - misses
                if better := np.linalg.norm(misses + change) < (1 - 0.02 * length) * np.linalg.norm(misses):
                    step = length * step
                    weighed = step / self._scales(point) ** 2
                    slope = slope + np.outer(change - slope @ step, weighed) / (weighed @ step)
                    point, fresh = point + step, False
                    break
            if not better:
                if fresh:
                    break
                slope = None
        return point

    def _along(self, point: Array, index: int) -> Array:
        """The point at which this parameter alone hits its own target."""
        found: dict[float, float] = {}

        def moved(value: float) -> Array:
            return np.where(np.arange(len(point)) == index, value, point)

        def miss(value: float) -> float:
            found[value] = float(self._tried(moved(value))[index])
            return found[value]

        sign = math.copysign(1.0, miss(point[index]))
        for upward in (True, False):
            last, rungs = float(point[index]), self._ladder(point, index, upward)
            for count in range(_MOST_RUNGS):
                if not rungs:
                    break
                value = rungs.pop(0)
                if math.isnan(miss(value)):  # no equilibrium there, so close in on where they end
                    rungs = (
                        [(last + value) / 2, value]
                        if abs(value - last) > 0.01 * _scale(last, self._ranges[index], self._units[index])
                        else []
                    )
                elif found[value] * sign <= 0:
                    return moved(brentq(miss, last, value, xtol=1e-7 * self._scales(point)[index]))
                elif count > 3 and abs(found[value] - found[last]) < 1e-3 * abs(
                    found[value] + self.targets[index] / self._sizes[index]
                ):
                    break  # it has levelled off
                else:
                    last = value
        values = sorted(value for value, each in found.items() if not math.isnan(each))
        nearest = min(range(len(values)), key=lambda k: abs(found[values[k]]))
        if 0 < nearest < len(values) - 1:  # the statistic has a peak, as revenue does in a tax
            around = values[nearest - 1], values[nearest + 1]
            peak = minimize_scalar(lambda v: sign * miss(v), bounds=around, options={"maxiter": 8})
            if peak.fun <= 0:
                return moved(brentq(miss, around[0], peak.x))
        reached = [self.targets[index] + self._sizes[index] * each for each in found.values()]
        others = {name: value for name, value in self._named(point).items() if name != self.names[index]}
        raise ValueError(
            f"{self.keys[index]}={self.targets[index]:g} is out of reach: as {self.names[index]} goes from "
            f"{values[0]:.6g} to {values[-1]:.6g}, it ranges from {np.nanmin(reached):.6g} to "
            f"{np.nanmax(reached):.6g}" + (f", at {_listed(others)}" if others else "")
        )

    def _ladder(self, point: Array, index: int, upward: bool) -> list[float]:
        """Values ever nearer to one end of the parameter's range."""
        value, allowed = float(point[index]), self._ranges[index]
        bound, closed = (
            (allowed.high, allowed.ends[1] == "]") if upward else (allowed.low, allowed.ends[0] == "[")
        )
        scale = (abs(value) or self._units[index]) * (1 if upward else -1)
        if abs(bound - value) > 200 * abs(scale):
            rungs = [value + scale * (2.0**rung - 1) for rung in _RUNGS]
            return [each for each in rungs if allowed.low < each < allowed.high]
        rungs = [bound + (value - bound) * 0.5**rung for rung in _RUNGS] + [bound] * closed
        return rungs if bound != value else []

    def _within_reach(self, point: Array, step: Array) -> Array:
        """The step, cut short of the bounds, and of leaps that the slope cannot vouch for."""
        low, high = (np.array([getattr(each, end) for each in self._ranges]) for end in ("low", "high"))
        room = np.minimum(
            0.7 * np.where(step > 0, high - point, point - low), 2 * np.maximum(np.abs(point), self._units)
        )
        step = np.where(room > 0, step, 0.0)
        return np.asarray(step / max((np.abs(step) / (room + 1e-300)).max(), 1.0))

    def _scales(self, point: Array) -> Array:
        return np.array([_scale(*each) for each in zip(point, self._ranges, self._units, strict=True)])

    def _slopes(self, point: Array) -> dict[str, Array]:
        here, nudges = self._figures(point), _NUDGE * self._scales(point)
        nudges *= np.where(point + nudges < [each.high for each in self._ranges], 1, -1)
        near = [self._figures(point + nudge) for nudge in np.diag(nudges)]
        return {key: np.array([each[key] - value for each in near]) / nudges for key, value in here.items()}

    def _named(self, point: Array) -> Figures:
        return dict(zip(self.names, point.tolist(), strict=True))

    def _figures(self, point: Array) -> Figures:
        if (key := tuple(point.tolist())) not in self._seen:
            with warnings.catch_warnings(action="ignore"):  # the final solution gives its own
                self._seen[key] = self._solve(self._named(point))
        return self._seen[key]

    def _misses(self, point: Array) -> Array:
        return np.asarray(([self._figures(point)[key] for key in self.keys] - self.targets) / self._sizes)

    def _tried(self, point: Array) -> Array:
        """The misses, which are NaN where there is no equilibrium."""
        try:
            return self._misses(point)
        except (ConvergenceError, ValueError):
            return np.full(len(point), np.nan)


def _scale(value: float, allowed: Number, unit: float) -> float:
    """A change in a parameter that would matter much: for a discount of 0.99, it is 0.01."""
    to_open_ends = [
        abs(end - value)
        for end, kind in zip((allowed.low, allowed.high), allowed.ends, strict=True)
        if kind in "()"
    ]
    return min([abs(value) or 0.3 * unit, *to_open_ends])


def _listed(values: Figures) -> str:
    return " and ".join(f"{name}={value:.6g}" for name, value in values.items())
