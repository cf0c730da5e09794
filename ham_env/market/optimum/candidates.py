"""The reforms that a search for the best policy tries: their gains, their warnings and their uncertainty."""

from __future__ import annotations

import itertools
import logging
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.optimum.search import PRECISION, Point, Search
from ham_env.market.paths.reform import Reform, old_value
from ham_env.market.paths.solve import (
    add_intervals,
    half_width,
    last_equilibrium,
    path_between,
    posterior_shifts,
    restated,
)
from ham_env.market.paths.transition import Transition

# By the number of parameters: the points along each range at which draws are solved, and then interpolated.
_NODES = {1: 5, 2: 3}
_MESH = {1: 2001, 2: 201}
_APART = 0.08  # of a range. Closer nodes would turn the solver's error into a slope
log = logging.getLogger("ham_env")


class Candidates:
    """Solves the reform at each point, which has a value for each of `names`.

    Args:
        start: What the user gave `optimize_policy`.
        common: The timing of every reform, and any changes that all of them share.

    Attributes:
        today: The point before the reform.
        status_quo: The point at which nothing changes. It is None if `common` changes something.
        columns: The names of the gains that are recorded.
        gains: Those gains at each point. They are NaN if it failed.
        paths: The path of each point that has one, without its policies.
        failures, errors: "no equilibrium" or "no path" for each point that failed, and its cause.
    """

    def __init__(self, start: Any, before: Equilibrium, names: list[str], common: Reform) -> None:
        self._start = start
        self._before = before
        self._common = common
        self.names = names
        self.today = self.point_of(before.economy)
        unchanged = (
            np.all(old_value(before.economy, name) == np.array(new)) for name, new in common.change.items()
        )
        self.status_quo = self.today if all(unchanged) else None
        self.columns = ["welfare_gain", "share_gaining", "steady_state_gain"]
        self.columns += ["newborn_gain"] * bool(before.economy.states.cohorts)
        self.gains: dict[Point, dict[str, float]] = {}
        self.paths: dict[Point, Transition] = {}
        self.failures: dict[Point, str] = {}
        self.errors: dict[Point, Exception] = {}
        self._messages: dict[str, dict[Point, Exception]] = defaultdict(dict)  # by their kind

    def point_of(self, economy: Economy) -> Point:
        return tuple(old_value(economy, name) for name in self.names)

    def gain(self, point: Point) -> float:
        """The welfare gain, or NaN if the reform has no equilibrium or no path."""
        self.gains[point] = dict.fromkeys(self.columns, 0.0)
        if point != self.status_quo and (result := self.solve(point, gains_only=True)):
            result.release_policies()
            self.paths[point] = result
        return self.gains[point]["welfare_gain"]

    def solve(self, point: Point, gains_only: bool = False) -> Transition | None:
        """The point's path, or None. It records the gains or the failure, and holds back the warnings."""
        log.info("Solving reform %d: %s", len(self.gains), self.describe([point]))
        reform = replace(
            self._common, change={**self._common.change, **dict(zip(self.names, point, strict=True))}
        )
        missing = "no equilibrium"
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                reform.check(self._before.economy)
                after = last_equilibrium(self._before, reform, scan=not gains_only)
                missing = "no path"
                result = path_between(self._start, self._before, after, reform, gains_only)
                self.gains[point] = self.read(result)
        except (ConvergenceError, ValueError) as error:
            self.failures[point] = missing
            # A new error, since the traceback of this one would keep the path in memory.
            cause = str(error).removeprefix("there is no path: ")
            self.errors[point] = restated(error, cause)
            self.gains[point] = dict.fromkeys(self.columns, math.nan)
            self._record(point, self.errors[point])
            return None
        for warning in caught:
            self._record(point, warning.message)
        return result

    def read(self, result: Transition) -> dict[str, float]:
        """The `columns` of a path."""
        return {name: getattr(result.welfare, name.removeprefix("welfare_")) for name in self.columns}

    def describe(self, points: Iterable[Point]) -> str:
        """The value of each parameter at these points, or its least and greatest."""
        return " and ".join(
            f"{name} from {min(values):.4g} to {max(values):.4g}"
            if np.ptp(values)
            else f"{name}={values[0]:.4g}"
            for name, *values in zip(self.names, *points, strict=True)
        )

    def notes(self, best: Point) -> dict[str, type[Warning]]:
        """A note and a category for each kind of failure or warning. It quotes the case nearest `best`."""
        notes = {}
        for cases in self._messages.values():
            example = min(cases, key=lambda point: math.dist(point, best))
            message = cases[example]
            where = f"at {self.describe([example])}"
            if len(cases) > 1:
                where += f", one of {len(cases)} such reforms, with {self.describe(cases)}"
            if isinstance(message, Warning):
                notes[f"{where} ({'not ' * (example != best)}the best reform): {message}"] = type(message)
            else:
                notes[f"there is {self.failures[example]} {where}: {message}"] = UserWarning
        return notes

    def _record(self, point: Point, message: Any) -> None:
        """Messages are of one kind if they agree up to their first number."""
        self._messages[re.split(r"[-+]?\d", str(message))[0]][point] = message


class Uncertainty:
    """From data: a band for the curve of gains, and an interval for its best point.

    Each of `economies` is a draw: another economy that could have given the data. How far it shifts the gain
    is a smooth function of the policy, so the shift is solved at a few nodes and interpolated between them.
    The `transition` of the best point gets its intervals too, as `solve_transition` would give them.

    Attributes:
        notes: Warnings of where too many draws had no path.
        usable: Whether enough draws had paths for `bands` and `intervals`.
    """

    def __init__(
        self,
        search: Search,
        candidates: Candidates,
        best: Point,
        transition: Transition | None,
        economies: Sequence[Economy],
    ) -> None:
        self._search = search
        self._candidates = candidates
        self._best = best
        self._transition = transition
        shifts: dict[Point, Sequence[Any]] = (
            {best: add_intervals(transition, economies)} if transition else {}
        )
        # No change gains nothing in any draw, unless each draw calibrates the parameter to another value.
        same = candidates.status_quo
        if same in search.values and (same == best or set(map(candidates.point_of, economies)) == {same}):
            shifts[same] = [candidates.gains[same]] * len(economies)
        self.notes = []
        for point in self._more_nodes(list(shifts)):
            drawn = posterior_shifts(candidates.paths[point], economies, candidates.read)
            if drawn.count(None) <= 0.05 * len(drawn):
                shifts[point] = drawn
            else:
                self.notes.append(
                    f"{drawn.count(None)} of {len(drawn)} draws had no path at {candidates.describe([point])}"
                    ", so the band there is extrapolated, and may be too narrow"
                )
        self._nodes = list(shifts)
        self._draws = list(filter(all, zip(*shifts.values(), strict=True)))  # those with a path at every node
        self.usable = min(len(shifts), len(self._draws)) > 1
        if not self.usable:
            self.notes = ["too few draws have paths to give the curve a band, or the best value an interval"]

    def bands(self, curve: dict[str, Array], points: Sequence[Point]) -> dict[str, Array]:
        """The ends of a 95% interval for each gain of the curve, whose rows are these points."""
        bands: dict[str, Array] = {}
        for name in self._candidates.columns:
            if name != "share_gaining":  # which jumps at the status quo
                width = half_width(self._shifts(name, self._search.scaled(points)))
                bands |= {f"{name}_low": curve[name] - width, f"{name}_high": curve[name] + width}
        return bands

    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% interval of each parameter's best value, and of the gains at the best point."""
        search = self._search
        mesh = self._mesh()
        points = search.apart([self._best, *search.solved], _APART / 4)
        curve = _spline(search.scaled(points), list(map(search.value, points)))(mesh)
        moves = mesh[(curve + self._shifts("welfare_gain", mesh)).argmax(axis=1)] - mesh[curve.argmax()]
        width = np.maximum(half_width(moves), PRECISION)
        # Draws whose best point is on another peak lie far out on one side.
        lowest, highest = np.quantile(moves, [0.025, 0.975], axis=0)
        ends = np.array([np.minimum(-width, lowest), np.maximum(width, highest)])
        ends = np.clip(self._best + ends * (search.high - search.low), search.low, search.high)
        intervals = dict(zip(self._candidates.names, ends.T, strict=True))
        if self._transition:
            intervals |= {name: self._transition.intervals[name] for name in self._candidates.columns}
        return {name: (float(low), float(high)) for name, (low, high) in intervals.items()}

    def _more_nodes(self, taken: list[Point]) -> list[Point]:
        """Solved points, apart from those `taken`, that spread over the part of the range that has paths."""
        search = self._search
        solved = list(self._candidates.paths)
        scanned = [point for point in solved if point in search.grid]  # others may be next to a failure
        solved = scanned if len(scanned) > 2 else solved
        places = search.scaled(solved)
        targets = np.linspace(places.min(axis=0), places.max(axis=0), _NODES[places.shape[1]])
        nearest = [solved[k] for k in KDTree(places).query(list(itertools.product(*targets.T)))[1]]
        return [
            point for point in search.apart(taken + nearest, _APART * np.ptp(places)) if point not in taken
        ]

    def _mesh(self) -> Array:
        """A fine grid of scaled points, without those that are nearest to a reform that failed."""
        tried = self._search.values
        count = len(self._best)
        mesh = np.array(list(itertools.product(np.linspace(0, 1, _MESH[count]), repeat=count)))
        _, nearest = KDTree(self._search.scaled(list(tried))).query(mesh)
        return np.asarray(mesh[np.isfinite(list(tried.values()))[nearest]])

    def _shifts(self, name: str, places: Array) -> Array:
        """`[draw, place]`: how far each draw shifts one of the gains, at these scaled points."""
        at_nodes = np.transpose([[shift[name] for shift in draw] for draw in self._draws])
        return np.asarray(_spline(self._search.scaled(self._nodes), at_nodes)(places).T)


def _spline(places: Array, values: Any) -> Any:
    """A function through these values. It is exact for quadratics, if the places can determine one."""
    terms = np.column_stack([np.ones(len(places)), places])
    products = np.einsum("pi,pj->pij", terms, terms).reshape(len(places), -1)
    if np.linalg.matrix_rank(products, 1e-6) == 3 * places.shape[1]:
        return RBFInterpolator(places, values, kernel="cubic", degree=2)
    return RBFInterpolator(places, values, kernel="linear", degree=0)
