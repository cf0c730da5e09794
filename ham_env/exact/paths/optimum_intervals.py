"""From data: a band for the curve of gains, and an interval for its best point.

Each draw is another economy that could have given the data. How far it moves the gain is a smooth function of
the policy, so that is solved at a few points and interpolated between them.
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
from ham_env.exact.paths.candidates import Candidates
from ham_env.exact.paths.search import Point, Search
from ham_env.exact.paths.solve import posterior_shifts, with_intervals
from ham_env.exact.paths.transition import Transition

_NODES = {1: 5, 2: 3}  # along each range, by the number of parameters
_MESH = {1: 4001, 2: 201}
_APART = 0.08  # of a range. Closer nodes would turn the solver's error into a slope


class Uncertainty:
    """`transition` is the best reform's path with its intervals, as `solve_transition` would give it."""

    def __init__(
        self,
        search: Search,
        candidates: Candidates,
        best: Point,
        transition: Transition | None,
        economies: Sequence[Economy],
    ) -> None:
        self._search, self._candidates, self._best, self.transition = search, candidates, best, transition
        self._gains = [name for name in candidates.columns if name != "share_gaining"]
        shifts: dict[Point, Sequence[dict[str, Any] | None]] = {}
        if transition:
            shifts[best] = posterior_shifts(transition, economies, lambda each: each.figures)
            self.transition = with_intervals(transition, shifts[best])
        # A calibrated parameter has another value in each draw, which then has another status quo.
        todays = {tuple(each.scalar(name, "change")[0] for name in candidates.names) for each in economies}
        if (same := candidates.status_quo) in search.values and (todays == {same} or same == best):
            shifts[same] = [dict.fromkeys(self._gains, 0.0)] * len(economies)
        for point in self._nodes(list(shifts)):
            shifts[point] = posterior_shifts(candidates.paths[point], economies, candidates.read)
        self._shifts = shifts
        draws = (
            {point: shift for point, shift in zip(shifts, each, strict=True) if shift}
            for each in zip(*shifts.values(), strict=True)
        )
        self._draws = [draw for draw in draws if best in draw and len(draw) > 1]

    def bands(self, points: Sequence[Point]) -> dict[str, Array]:
        """The ends of a 95% interval for each gain, at each point."""
        found: dict[str, Array] = {}
        places = self._search.scaled(points)
        for name in self._gains if len(self._draws) > 1 else ():
            gains = np.array([self._candidates.figures[point][name] for point in points])
            width = _half_width([self._shift(draw, name)(places) for draw in self._draws])
            found |= {f"{name}_low": gains - width, f"{name}_high": gains + width}
        return found

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Of each parameter's best value, and of the gains at the best point."""
        if len(self._draws) < 2:
            return {}
        search, known = self._search, self.transition.intervals if self.transition else {}
        mesh = self._mesh()
        curve = self._interpolant({point: search.values[point] for point in self._spread()})(mesh)
        tops = [mesh[np.argmax(curve + self._shift(draw, "welfare_gain")(mesh))] for draw in self._draws]
        moves = np.array(tops) - mesh[curve.argmax()]
        width = np.maximum(_half_width(moves), 1 / _MESH[len(self._best)])
        # Draws whose best point is on another peak lie far out on one side.
        ends = (
            np.minimum(-width, np.quantile(moves, 0.025, 0)),
            np.maximum(width, np.quantile(moves, 0.975, 0)),
        )
        low, high = np.clip(self._best + np.array(ends) * (search.high - search.low), search.low, search.high)
        found = dict(zip(self._candidates.names, zip(low.tolist(), high.tolist(), strict=True), strict=True))
        return found | {
            name: (float(known[name][0]), float(known[name][1]))
            for name in self._candidates.columns
            if name in known
        }

    def notes(self) -> list[str]:
        if len(self._draws) < 2:
            return ["too few draws have paths to give the curve a band, or the best value an interval"]
        short = [
            point
            for point, draws in self._shifts.items()
            if draws.count(None) > 0.05 * len(draws) and point != self._best
        ]
        note = "over 5% of the draws had no path with {}, so the band may be too narrow there"
        return [note.format(self._candidates.describe(short))] if short else []

    def _nodes(self, taken: list[Point]) -> list[Point]:
        """Solved points that are spread over the part of the range that has paths."""
        search = self._search
        solved = [point for point in search.solved if point in self._candidates.paths]
        scanned = [point for point in solved if point in search.grid]  # others may be next to a failure
        solved = scanned if len(scanned) > 2 else solved
        places, nodes = search.scaled(solved), list(taken)
        targets = np.linspace(places.min(axis=0), places.max(axis=0), _NODES[places.shape[1]])
        for target in itertools.product(*targets.T):
            point = solved[np.linalg.norm(places - target, axis=1).argmin()]
            if all(search.distance(point, each) > _APART * np.ptp(places) for each in nodes):
                nodes.append(point)
        return nodes[len(taken) :]

    def _spread(self) -> list[Point]:
        """The solved points, less those that crowd together around a peak."""
        search, points = self._search, [self._best]
        for point in search.solved:
            if all(search.distance(point, each) > _APART / 4 for each in points):
                points.append(point)
        return points

    def _mesh(self) -> Array:
        """Fine points, whose nearest neighbour among those that were tried has a path."""
        search, count = self._search, len(self._best)
        mesh = np.array(list(itertools.product(np.linspace(0, 1, _MESH[count]), repeat=count)))
        nearest = KDTree(search.scaled(list(search.values))).query(mesh)[1]
        return np.asarray(mesh[~np.isnan(list(search.values.values()))[nearest]])

    def _shift(self, draw: dict[Point, dict[str, Any]], name: str) -> Any:
        return self._interpolant({point: shift[name] for point, shift in draw.items()})

    def _interpolant(self, values: dict[Point, float]) -> Any:
        """A spline that is exact for quadratics, if there are the points to fit one."""
        places = self._search.scaled(list(values))
        terms = np.column_stack([np.ones(len(places)), places])
        products = np.einsum("pi,pj->pij", terms, terms).reshape(len(places), -1)
        if np.linalg.matrix_rank(products, 1e-6) == 3 * places.shape[1]:
            return RBFInterpolator(places, list(values.values()), kernel="cubic", degree=2)
        return RBFInterpolator(places, list(values.values()), kernel="linear", degree=0)


def _half_width(shifts: Any) -> Array:
    return np.asarray(stdtrit(len(shifts), 0.975) * np.sqrt(np.mean(np.square(shifts), axis=0)))
