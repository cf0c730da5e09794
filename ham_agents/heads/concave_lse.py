"""Least squares over all concave functions: a quadratic program, solved by adding violated constraints."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import cdist

from ham_agents.heads.base import mean_and_spread
from ham_agents.heads.planes import Planes, lowest
from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning

_MAX_ROUNDS = 100
_NEIGHBOURS = 8  # the nearest points with which each point is paired at the start
_ADDED = 4  # the most violated constraints that a round adds for each point


class ConcaveLSE(Planes):
    """The least-squares estimator over all concave functions.

    It finds a height θᵢ and a supergradient ξᵢ at each point, by the quadratic program

        min Σ wᵢ (yᵢ - θᵢ)²  subject to  θⱼ ≤ θᵢ + ξᵢ · (xⱼ - xᵢ) for every pair (i, j),

    and predicts the minimum of those planes. The program starts with neighbouring pairs only, and adds others
    as they are violated. It needs the `convex` extra.

    Args:
        tolerance: Stop once the excess risk is this share of the risk.
        max_points: The most points to fit. Time grows faster than their square.
        subsample: Above `max_points`, fit a random subset and warn, instead of refusing.
        settings: Those of every `Head`.

    Attributes:
        excess_risk: The paper's ε: at most by how much the fit's sum of squares exceeds the least possible.
            The program with some pairs left out gives a lower bound on the least.

    Example::

        X = np.random.default_rng(0).uniform(1, 5, (200, 2))
        head = ConcaveLSE().fit(X, np.log(X).sum(axis=1))
        head.predict([[2.0, 3.0]])  # about log 6
    """

    kind = "convex"
    excess_risk: float

    def __init__(
        self, tolerance: float = 1e-5, max_points: int = 5000, subsample: bool = False, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.tolerance = checks.number("tolerance", tolerance, 0, 1, "()")
        self.max_points = checks.integer("max_points", max_points, 1, 20_000)
        self.subsample = checks.flag("subsample", subsample)
        self._binding: tuple[Array, Array] | None = None  # the last fit's points, and the pairs that bound it

    def arrays(self) -> dict[str, Array]:
        return {**super().arrays(), "excess_risk": np.array(self.excess_risk)}

    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        super().set_arrays(arrays)
        self.excess_risk = float(arrays.get("excess_risk", 0.0))

    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        if len(X) > self.max_points:
            if not self.subsample:
                raise ValueError(
                    f"ConcaveLSE fits at most max_points={self.max_points:,} points, got {len(X):,}. "
                    "Pass subsample=True, or use MaxAffine or ICNN"
                )
            warnings.warn(f"ConcaveLSE subsamples {self.max_points:,} of the {len(X):,} points", stacklevel=3)
            rows = np.random.default_rng(self.seed).choice(len(X), self.max_points, replace=False)
            X, y, weights = X[rows], y[rows], weights[rows]
        if self._floor <= y.min() and y.max() <= self._ceiling and self._interpolate(X, y, len(X)):
            return
        # Points that coincide share a height, so they merge into one with their total weight.
        points, merged = np.unique(X, axis=0, return_inverse=True)
        mass = np.bincount(merged.ravel(), weights)
        target = np.bincount(merged.ravel(), weights * y) / mass
        centre, scale = mean_and_spread(points, np.ones(len(points)))
        scale[scale == 0] = 1.0
        level, size = mean_and_spread(target, mass / mass.mean())
        size = size or 1.0
        x = (points - centre) / scale
        target = (target - level) / size
        # The lower and the upper limits on the unknowns: every height, and then every supergradient.
        limits = [
            np.append(np.full(len(x), (bound - level) / size), np.tile(slope * scale / size, len(x)))
            for bound, slope in zip((self._floor, self._ceiling), self._slope_limits(len(scale)), strict=True)
        ]

        planes, excess = self._solve(x, target, mass, limits, warm)
        slopes = planes[:, :-1] * size / scale
        self._store(X, slopes, planes[:, -1] * size + level - slopes @ centre)
        self.excess_risk = excess * size**2

    def _solve(
        self, x: Array, y: Array, weights: Array, limits: list[Array], warm: bool
    ) -> tuple[Array, float]:
        """The planes and their excess risk, in standardised units.

        The constraint that plane i passes over point j is coded as the integer i * len(x) + j. A warm start
        on the same points begins with the constraints that were nearly binding in the last fit.
        """
        count = len(x)
        known = self._binding[1] if warm and self._binding and np.array_equal(self._binding[0], x) else None
        ranks = np.arange(1, min((_NEIGHBOURS if known is None else 3) + 1, count) + 1)
        nearest = np.arange(count)[:, None] * count + KDTree(x).query(x, ranks)[1][:, 1:]
        pairs = np.union1d(nearest, _hull_edges(x, y) if known is None else known)
        for _ in range(_MAX_ROUNDS):
            heights, slopes, slack = _solve_relaxed(x, y, weights, limits, *np.divmod(pairs, count))
            self._binding = x, pairs[slack < 1e-2]
            planes = np.column_stack([slopes, heights - (slopes * x).sum(axis=1)])
            least = weights @ (heights - y) ** 2
            fitted = lowest(x.T, planes)[0]
            excess = max(float(weights @ (fitted - y) ** 2 - least), 0.0)
            if excess <= self.tolerance * least + self.tolerance**2 * count:
                return planes, excess
            violated = np.setdiff1d(_most_violated(x, heights, planes), pairs)
            if not len(violated):
                break
            pairs = np.append(pairs, violated)
        warnings.warn("ConcaveLSE missed its tolerance: see excess_risk", ConvergenceWarning, stacklevel=4)
        return planes, excess


def _solve_relaxed(
    x: Array, y: Array, weights: Array, limits: list[Array], plane: Array, point: Array
) -> tuple[Array, Array, Array]:
    """Heights, supergradients and each pair's slack, when `plane[k]` must pass over `point[k]`."""
    piqp = checks.require("piqp", "convex")
    count, width = x.shape
    ones = np.ones(len(plane))
    entries = np.column_stack([ones, -ones, x[plane] - x[point]])
    unknowns = np.column_stack([point, plane, count + plane[:, None] * width + np.arange(width)])
    rows = np.repeat(np.arange(len(plane)), width + 2)
    pairs = sparse.csc_matrix(
        (entries.ravel(), (rows, unknowns.ravel())), shape=(len(plane), count * (width + 1))
    )
    no_cost = np.zeros(count * width)  # the supergradients are not in the loss

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-8
    squares = sparse.diags(np.append(weights, no_cost), format="csc")
    solver.setup(
        squares, np.append(-weights * y, no_cost), G=pairs, h_u=0 * ones, x_l=limits[0], x_u=limits[1]
    )
    status = solver.solve()
    if status != piqp.PIQP_SOLVED:
        warnings.warn(f"ConcaveLSE's quadratic program ended with {status}", ConvergenceWarning, stacklevel=5)
    solution = np.array(solver.result.x)
    return solution[:count], solution[count:].reshape(count, width), -(pairs @ solution)


def _hull_edges(x: Array, y: Array) -> Array:
    """The edges of the data's upper hull. Without noise they are the only pairs that matter."""
    if x.shape[1] > 3:  # hulls grow exponentially with the dimension
        return np.empty(0, int)
    try:
        hull = ConvexHull(np.column_stack([x, y]), qhull_options="QJ")
    except QhullError:  # too few points
        return np.empty(0, int)
    facets = hull.simplices[hull.equations[:, -2] > 0].astype(int)
    edges = facets[:, :, None] * len(x) + facets[:, None, :]
    return np.asarray(edges[:, ~np.eye(facets.shape[1], dtype=bool)].ravel())


def _most_violated(x: Array, heights: Array, planes: Array) -> Array:
    """The coded pairs of each plane with the few points that rise most steeply above it."""
    found = []
    added = min(_ADDED, len(x) - 1)
    for first in range(0, len(x), 500):
        block = slice(first, first + 500)
        above = heights - planes[block, :-1] @ x.T - planes[block, -1:]
        steepness = np.where(above > 1e-7, above / (cdist(x[block], x) + 1e-12), 0.0)
        worst = np.argpartition(-steepness, added, axis=1)[:, :added]
        plane, rank = np.nonzero(np.take_along_axis(steepness, worst, axis=1))
        found.append((first + plane) * len(x) + worst[plane, rank])
    return np.concatenate(found)
