"""The root finder of steady states, laws of motion and calibrations.

SciPy's would do, but for three needs: a function that raises where households cannot live, a Jacobian that is
carried from a coarse grid to a fine one, and a function that may jump over 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ham_env.checks import Array, ConvergenceError

T = TypeVar("T")

MAX_STEPS = 200
MAX_BROYDEN_STEPS = 50
LONGEST_STEP = 2.0  # callers scale their unknowns so that a linear model holds for about this far


class Point(NamedTuple, Generic[T]):
    """The unknowns, the residuals there, and whatever else the function found."""

    unknowns: Array
    residuals: Array
    result: T

    @property
    def error(self) -> float:
        return float(np.abs(self.residuals).max(initial=0.0))


# From the unknowns to their residuals, and any other result. It raises ValueError where it is not defined.
Function = Callable[[Array], tuple[Array, T]]


class NoRootError(ConvergenceError):
    """`closest` is the last point reached, and `obstacle` what the function raised beyond it, if anything."""

    def __init__(self, closest: Point[Any], obstacle: Exception | None = None) -> None:
        super().__init__(f"the search did not converge: its largest residual is {closest.error:.2g}")
        self.closest = closest
        self.obstacle = obstacle

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ConvergenceError, self.args  # another process gets the message, and not the whole solution


@dataclass
class RootFinder:
    """It remembers its `jacobian`, so that solving a similar system next is quick."""

    jacobian: Array | None = None
    difference: float = 0.01  # the step of finite differences

    def solve(self, function: Function[T], start: Array, tolerance: float, steps: int = 0) -> Point[T]:
        """Broyden's method, which backtracks, and measures the Jacobian afresh whenever a step fails."""
        point = Point(start, *function(start))
        obstacle = None
        for _ in range(steps or MAX_BROYDEN_STEPS):
            if point.error < tolerance:
                return point
            fresh = self.jacobian is None
            jacobian = self.measure(function, point) if self.jacobian is None else self.jacobian
            inverse = np.linalg.pinv(jacobian, 1e-12)
            step = -inverse @ point.residuals
            step /= max(np.abs(step).max() / LONGEST_STEP, 1.0)
            self.jacobian = None
            for _ in range(8 if fresh else 1):
                try:
                    trial = Point(point.unknowns + step, *function(point.unknowns + step))
                except (ValueError, ConvergenceError) as error:
                    obstacle = error
                    step = step / 3
                    continue
                # Deuflhard's test of progress does not depend on the residuals' units.
                sizes = [
                    np.linalg.norm([each.residuals, inverse @ each.residuals], axis=1)
                    for each in (trial, point)
                ]
                if (sizes[0] < (1 - 1e-4) * sizes[1]).any():
                    surprise = trial.residuals - point.residuals - jacobian @ step
                    self.jacobian = jacobian + np.outer(surprise, step) / (step @ step)
                    point = trial
                    break
                step = step / 3
            if fresh and self.jacobian is None:
                break
        raise NoRootError(point, obstacle)

    def measure(self, function: Function[T], point: Point[T]) -> Array:
        """The Jacobian, by differences on the side where the function is defined."""
        columns = []
        for step in self.difference * np.eye(len(point.unknowns)):
            try:
                columns.append(function(point.unknowns + step)[0] - point.residuals)
            except ValueError:
                columns.append(point.residuals - function(point.unknowns - step)[0])
        jacobian: Array = np.column_stack(columns) / self.difference
        self.jacobian = jacobian
        return jacobian

    def solve_falling(self, function: Function[T], start: Array, tolerance: float) -> list[Point[T]]:
        """In one unknown: the secant method, which bisects once it has a bracket and makes slow progress.

        Returns the root or, if the function jumps over 0, the point on each side.
        """
        point = Point(start, *function(start))
        stalls = 0
        slope = -1.0 if self.jacobian is None else -abs(self.jacobian.item())
        sides: dict[bool, Point[T]] = {}  # the latest point above 0, and the latest below
        for _ in range(MAX_STEPS):
            if point.error < tolerance:
                return [point]
            x, y = point.unknowns.item(), point.residuals.item()
            sides[y > 0] = point
            goal = x + min(max(-y / slope, -LONGEST_STEP), LONGEST_STEP)
            if len(sides) == 2:
                low, high = sorted(each.unknowns.item() for each in sides.values())
                if high - low < tolerance / 10:
                    return [point, sides[y <= 0]]
                if stalls > 1 or not low < goal < high:
                    goal = (low + high) / 2
            point = _toward(function, point, goal)
            run = point.unknowns.item() - x
            rise = point.residuals.item() - y
            stalls = stalls + 1 if point.error > abs(y) / 2 else 0
            # A slope of the wrong sign says nothing but that longer steps are needed.
            slope = rise / run if rise * run < 0 else min(slope / 4, -1e-12)
            self.jacobian = np.array([[slope]])
        raise NoRootError(point)


class Curve:
    """A costly function of one number, which may have a peak, and may be undefined in places.

    Attributes:
        values: Those found so far, by argument.
        obstacle: What the function last raised, if anything.
    """

    def __init__(self, function: Callable[[float], float]) -> None:
        self._function = function
        self.values: dict[float, float] = {}
        self.obstacle: Exception | None = None

    def __call__(self, x: float) -> float:
        if x not in self.values:
            self.values[x] = self._function(x)
        return self.values[x]

    @property
    def nearest(self) -> float:
        """The argument whose value is nearest to 0 so far."""
        return min(self.values, key=lambda x: abs(self.values[x]))

    def root(self, walks: Iterable[Iterable[float]], tolerance: float) -> float | None:
        """The lowest root that these walks bracket or, failing that, that a peak between their points does.

        A walk ends where the function stops being defined. Returns None if there is no root.
        """
        for walk in walks:
            for x in walk:
                try:
                    self(x)
                except (ConvergenceError, ValueError) as error:
                    self.obstacle = error
                    if self.values:
                        break
                if self._brackets():
                    return float(brentq(self, *self._brackets()[0], xtol=tolerance))
        if not self.values:
            assert self.obstacle
            raise self.obstacle
        tried = sorted(self.values)
        if 0 < (k := tried.index(self.nearest)) < len(tried) - 1:
            sign = np.sign(self(tried[k]))
            minimize_scalar(lambda x: sign * self(x), bounds=tried[k - 1 : k + 2 : 2], options={"maxiter": 8})
        return next((brentq(self, *ends, xtol=tolerance) for ends in self._brackets()), None)

    def _brackets(self) -> list[tuple[float, float]]:
        return [(low, high) for low, high in pairwise(sorted(self.values)) if self(low) * self(high) <= 0]


def _toward(function: Function[T], point: Point[T], goal: float) -> Point[T]:
    """The goal, or a point on the way there if the function is not defined at it."""
    while True:
        try:
            return Point(np.array([goal]), *function(np.array([goal])))
        except ValueError as error:
            # No root lies so near. Creeping on to the edge would only meet ever harder problems.
            if abs(goal - point.unknowns.item()) < max(1e-3 * point.error, 1e-6):
                raise NoRootError(point, error) from error
            goal = (goal + point.unknowns.item()) / 2
