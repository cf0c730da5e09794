"""The reforms that a search for the best policy tries: their gains, their failures and their warnings."""

from __future__ import annotations

import logging
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.exact.paths.reform import Reform
from ham_env.exact.paths.search import Point
from ham_env.exact.paths.solve import checked_path, last_equilibrium
from ham_env.exact.paths.transition import Transition
from ham_env.population.steady_state import Equilibrium

log = logging.getLogger("ham_env")


class Failure(NamedTuple):
    missing: str  # "no equilibrium" or "no path"
    error: Exception


class Candidates:
    """A point has a value for each of `names`. `common` holds what else changes, and the timing.

    Attributes:
        paths: Without their households, which would fill the memory.
    """

    def __init__(self, start: Any, before: Equilibrium, names: list[str], common: Reform) -> None:
        self.start, self.before, self.names, self.common = start, before, names, common
        old = {name: before.economy.scalar(name, "change")[0] for name in (*names, *common.change)}
        self.today: Point = tuple(old[name] for name in names)
        alone = all(np.all(np.equal(value, old[name])) for name, value in common.change.items())
        self.status_quo = self.today if alone else None
        self.columns = ["welfare_gain", "share_gaining", "steady_state_gain"]
        self.columns += ["newborn_gain"] * bool(before.economy.states.cohorts)
        self.figures: dict[Point, dict[str, float]] = {}
        self.paths: dict[Point, Transition] = {}
        self.failures: dict[Point, Failure] = {}
        self._warnings: dict[str, dict[Point, warnings.WarningMessage]] = {}

    def gain(self, point: Point) -> float:
        """NaN if the reform has no equilibrium or no path."""
        if point == self.status_quo:
            self.figures[point] = dict.fromkeys(self.columns, 0.0)
            return 0.0
        log.info("Solving reform %d: %s", len(self.paths) + len(self.failures) + 1, self.describe([point]))
        if result := self.solve(point, gains_only=True):
            self.paths[point] = replace(result, _cleared=replace(result._cleared, policies=[], masses=[]))
        return self.figures[point]["welfare_gain"]

    def solve(self, point: Point, gains_only: bool = False) -> Transition | None:
        """It records the gains or the failure, and holds back the warnings."""
        change = {**self.common.change, **dict(zip(self.names, point, strict=True))}
        missing = "no equilibrium"
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                reform = Reform.of(self.before.economy, change, self.common.decay, self.common.phase_in)
                after = last_equilibrium(self.before, reform)
                missing = "no path"
                result = checked_path(self.start, self.before, after, reform, gains_only)
                self.figures[point] = self.read(result)
        except (ConvergenceError, ValueError) as error:
            self.failures[point] = Failure(missing, type(error)(*error.args))  # a traceback holds the path
            self.figures[point] = dict.fromkeys(self.columns, math.nan)
            return None
        for each in caught or ():
            self._warnings.setdefault(_kind(str(each.message)), {})[point] = each
        return result

    def read(self, result: Transition) -> dict[str, float]:
        return {name: getattr(result.welfare, name.removeprefix("welfare_")) for name in self.columns}

    def describe(self, points: Iterable[Point]) -> str:
        """The value of each parameter, or its least and greatest."""
        spans = {
            name: (min(each), max(each))
            for name, each in zip(self.names, zip(*points, strict=True), strict=True)
        }
        return " and ".join(
            f"{name}={low:.4g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
            for name, (low, high) in spans.items()
        )

    def failure_notes(self) -> list[str]:
        """One for each cause."""
        causes: dict[tuple[str, str], list[Point]] = {}
        for point, (missing, error) in sorted(self.failures.items()):
            causes.setdefault((missing, _kind(str(error))), []).append(point)
        notes = []
        for (missing, _), points in causes.items():
            example = points[len(points) // 2]
            reason = re.sub(f"^(there is )?{missing}: ", "", str(self.failures[example].error))
            notes.append(f"there is {missing} {self._where(points, example)}: {reason}")
        return notes

    def warnings_near(self, best: Point) -> dict[str, type[Warning]]:
        """One of each kind, with its category. It is quoted at the best point, if it arose there."""
        found = {}
        for arisen in self._warnings.values():
            example = min(arisen, key=lambda point: math.dist(point, best))
            text = str(arisen[example].message)
            if len(arisen) < len(self.paths) or any(str(each.message) != text for each in arisen.values()):
                verdict = "the best reform" if best in arisen else "not the best reform"
                text = f"{self._where(list(arisen), example)} ({verdict}): {text}"
            found[text] = arisen[example].category
        return found

    def _where(self, points: list[Point], example: Point) -> str:
        if len(points) == 1:
            return f"at {self.describe(points)}"
        return (
            f"in {len(points)} of the {len(self.figures)} reforms tried, with {self.describe(points)}. "
            f"At {self.describe([example])}"
        )


def _kind(message: str) -> str:
    """What is left of a message's first clause without its numbers and its date."""
    clause = re.split(r": | on the path", re.sub("^(there is )?no (path|equilibrium): ", "", message))[0]
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", clause)
