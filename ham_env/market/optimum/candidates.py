"""The reforms that a search for the best policy tries: their gains, their failures and their warnings."""

from __future__ import annotations

import logging
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.optimum.search import Point
from ham_env.market.paths.reform import Reform
from ham_env.market.paths.solve import checked_path, last_equilibrium
from ham_env.market.paths.transition import Transition

log = logging.getLogger("ham_env")


class Candidates:
    """A point has a value for each of `names`. `common` holds what else changes, and the timing.

    Attributes:
        today: The point before the reform. It is also the `status_quo`, unless something else changes.
        gains: The `columns` of each point, which are NaN if it failed.
        paths: Without their households, which would fill the memory.
        failures, errors: "no equilibrium" or "no path" for each point that failed, and its cause.
    """

    def __init__(self, start: Any, before: Equilibrium, names: list[str], common: Reform) -> None:
        self.start, self.before, self.names, self.common = start, before, names, common
        old = {name: before.economy.scalar(name, "change")[0] for name in (*names, *common.change)}
        self.today: Point = tuple(old[name] for name in names)
        alone = all(np.all(np.equal(value, old[name])) for name, value in common.change.items())
        self.status_quo = self.today if alone else None
        self.columns = ["welfare_gain", "share_gaining", "steady_state_gain"]
        self.columns += ["newborn_gain"] * bool(before.economy.states.cohorts)
        self.gains: dict[Point, dict[str, float]] = {}
        self.paths: dict[Point, Transition] = {}
        self.failures: dict[Point, str] = {}
        self.errors: dict[Point, Exception] = {}
        self._warnings: dict[Point, list[Any]] = {}

    def gain(self, point: Point) -> float:
        """NaN if the reform has no equilibrium or no path."""
        if point == self.status_quo:
            self.gains[point] = dict.fromkeys(self.columns, 0.0)
            return 0.0
        log.info("Solving reform %d: %s", len(self.paths) + len(self.failures) + 1, self.describe([point]))
        if result := self.solve(point, gains_only=True):
            self.paths[point] = replace(result, _cleared=replace(result._cleared, policies=[], masses=[]))
        return self.gains[point]["welfare_gain"]

    def solve(self, point: Point, gains_only: bool = False) -> Transition | None:
        """It records the gains or the failure, and holds back the warnings."""
        change = {**self.common.change, **dict(zip(self.names, point, strict=True))}
        missing = "no equilibrium"
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                reform = Reform.of(self.before.economy, change, self.common.decay, self.common.phase_in)
                after = last_equilibrium(self.before, reform, scan=not gains_only)
                missing = "no path"
                result = checked_path(self.start, self.before, after, reform, gains_only)
                self.gains[point] = self.read(result)
        except (ConvergenceError, ValueError) as error:
            kind = ConvergenceError if isinstance(error, ConvergenceError) else ValueError
            cause = re.sub(f"^(there is )?{missing}: ", "", str(error))
            self.failures[point], self.errors[point] = missing, kind(cause)  # a traceback would hold the path
            self.gains[point] = dict.fromkeys(self.columns, math.nan)
            return None
        self._warnings[point] = [each.message for each in caught or ()]
        return result

    def read(self, result: Transition) -> dict[str, float]:
        return {name: getattr(result.welfare, name.removeprefix("welfare_")) for name in self.columns}

    def describe(self, points: Iterable[Point]) -> str:
        """The value of each parameter, or its least and greatest."""
        spans = zip(self.names, np.min(list(points), axis=0), np.max(list(points), axis=0), strict=True)
        return " and ".join(
            f"{name}={low:.4g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
            for name, low, high in spans
        )

    def failure_notes(self) -> list[str]:
        """One for each cause."""
        notes = []
        for errors in _by_kind(sorted(self.errors.items())):
            example = list(errors)[len(errors) // 2]
            where = self._where(list(errors), example)
            notes.append(f"there is {self.failures[example]} {where}: {errors[example]}")
        return notes

    def warnings_near(self, best: Point) -> dict[str, type[Warning]]:
        """One of each kind, with its category. It is quoted at the best point, if it arose there."""
        found = {}
        for arisen in _by_kind((point, each) for point, said in self._warnings.items() for each in said):
            example = min(arisen, key=lambda point: math.dist(point, best))
            text = str(arisen[example])
            if len(arisen) < len(self.paths) or any(str(each) != text for each in arisen.values()):
                verdict = "the best reform" if best in arisen else "not the best reform"
                text = f"{self._where(list(arisen), example)} ({verdict}): {text}"
            found[text] = type(arisen[example])
        return found

    def _where(self, points: list[Point], example: Point) -> str:
        if len(points) == 1:
            return f"at {self.describe(points)}"
        return (
            f"in {len(points)} of the {len(self.gains)} reforms tried, with {self.describe(points)}. "
            f"At {self.describe([example])}"
        )


def _by_kind(messages: Iterable[tuple[Point, Any]]) -> list[dict[Point, Any]]:
    """Grouped by what is left of their first clause without its numbers and its date."""
    kinds: dict[str, dict[Point, Any]] = {}
    for point, message in messages:
        clause = re.split(r": | on the path", str(message))[0]
        kinds.setdefault(re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", clause), {})[point] = message
    return list(kinds.values())
