"""From data: a band for the curve of gains, and an interval for its best point.

Each draw is another economy that could have given the data. How far it shifts the gain is a smooth function
of the policy, so that is solved at a few nodes and interpolated between them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.special import stdtrit

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.market.optimum.candidates import Candidates
from ham_env.market.optimum.search import PRECISION, Point, Search
from ham_env.market.paths.solve import posterior_shifts, with_intervals
from ham_env.market.paths.transition import Transition

_NODES = {1: 5, 2: 3}  # along each range, by the number of parameters
_MESH = {1: 2001, 2: 201}
_APART = 0.08  # of a range. Closer nodes would turn the solver's error into a slope


class Uncertainty:
    """
    Attributes:
        transition: The best reform's path with its intervals, as `solve_transition` would give it.
        notes: Where too many draws had no path.
    """

    def __init__(
        self,
        search: Search,
        candidates: Candidates,
        best: Point,
        transition: Transition | None,
        economies: Sequence[Economy],
    ) -> None:
        self._search, self._candidates, self._best, self.transition = search, candidates, best, transition
        self._names = [name for name in candidates.columns if name != "share_gaining"]  # which jumps
        shifts: dict[Point, Sequence[Any]] = {}
        if transition:
            shifts[best] = posterior_shifts(transition, economies, lambda each: each.figures)
            self.transition = with_intervals(transition, shifts[best])
        # A calibrated parameter has another value in each draw, which then has another status quo.
        todays = {tuple(each.scalar(name, "change")[0] for name in candidates.names) for each in economies}
        if (same := candidates.status_quo) in search.values and (todays == {same} or same == best):
            shifts.setdefault(same, [dict.fromkeys(self._names, 0.0)] * len(economies))
        self.notes = []
        for point in self._nodes(list(shifts)):
            drawn = posterior_shifts(candidates.paths[point], economies, candidates.read)
            if drawn.count(None) <= 0.05 * len(drawn):
                shifts[point] = drawn
            else:
                self.notes.append(
                    f"{drawn.count(None)} of {len(drawn)} draws had no path at {candidates.describe([point])}"
                    ", so the band there is extrapolated, and may be too narrow"
                )
        self._nodes_solved = list(shifts)
        self._draws = [draw for draw in zip(*shifts.values(), strict=True) if None not in draw]
        self._enough = len(shifts) > 1 and len(self._draws) > 1
        if not self._enough:
            self.notes = ["too few draws have paths to give the curve a band, or the best value an interval"]

    def bands(self, points: Sequence[Point]) -> dict[str, Array]:
        """The ends of a 95% interval for each gain, at each point."""
        found: dict[str, Array] = {}
        for name in self._names if self._enough else ():
            gains = np.array([self._candidates.gains[point][name] for point in points])
            width = _half_width(self._shifts(name, self._search.scaled(points)))
            found |= {f"{name}_low": gains - width, f"{name}_high": gains + width}
        return found

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Of each parameter's best value, and of the gains at the best point."""
        if not self._enough:
            return {}
        search, mesh = self._search, self._mesh()
        points = search.apart([self._best, *search.solved], _APART / 4)
        curve = _spline(search.scaled(points), [search.value(point) for point in points])(mesh)
        moves = mesh[(curve + self._shifts("welfare_gain", mesh)).argmax(axis=1)] - mesh[curve.argmax()]
        width = np.maximum(_half_width(moves), PRECISION)
        # Draws whose best point is on another peak lie far out on one side.
        lowest, highest = np.quantile(moves, [0.025, 0.975], axis=0)
        ends = np.array([np.minimum(-width, lowest), np.maximum(width, highest)])
        ends = np.clip(self._best + ends * (search.high - search.low), search.low, search.high)
        found = dict(zip(self._candidates.names, ends.T, strict=True))
        if self.transition:
            found |= {name: self.transition.intervals[name] for name in self._candidates.columns}
        return {name: (float(low), float(high)) for name, (low, high) in found.items()}

    def _nodes(self, taken: list[Point]) -> list[Point]:
        """More solved points, spread over the part of the range that has paths."""
        search, solved = self._search, list(self._candidates.paths)
        scanned = [point for point in solved if point in search.grid]  # others may be next to a failure
        solved = scanned if len(scanned) > 2 else solved
        places = search.scaled(solved)
        targets = np.linspace(places.min(axis=0), places.max(axis=0), _NODES[places.shape[1]])
        nearest = [solved[k] for k in KDTree(places).query(list(itertools.product(*targets.T)))[1]]
        return [each for each in search.apart(taken + nearest, _APART * np.ptp(places)) if each not in taken]

    def _mesh(self) -> Array:
        """Fine points, whose nearest neighbour among those that were tried has a path."""
        search, count = self._search, len(self._best)
        mesh = np.array(list(itertools.product(np.linspace(0, 1, _MESH[count]), repeat=count)))
        nearest = KDTree(search.scaled(list(search.values))).query(mesh)[1]
        return np.asarray(mesh[np.isfinite(list(search.values.values()))[nearest]])

    def _shifts(self, name: str, places: Array) -> Array:
        """A row for each draw, and a column for each place."""
        at_nodes = np.transpose([[shift[name] for shift in draw] for draw in self._draws])
        return np.asarray(_spline(self._search.scaled(self._nodes_solved), at_nodes)(places).T)


def _spline(places: Array, values: Any) -> Any:
    """It is exact for quadratics, if there are the points to fit one."""
    terms = np.column_stack([np.ones(len(places)), places])
    products = np.einsum("pi,pj->pij", terms, terms).reshape(len(places), -1)
    if np.linalg.matrix_rank(products, 1e-6) == 3 * places.shape[1]:
        return RBFInterpolator(places, values, kernel="cubic", degree=2)
    return RBFInterpolator(places, values, kernel="linear", degree=0)


def _half_width(shifts: Array) -> Array:
    return np.asarray(stdtrit(len(shifts), 0.975) * np.sqrt(np.mean(np.square(shifts), axis=0)))
