"""Least squares over the minima of K planes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ham_agents.heads.partition import Cells, refine, split
from ham_agents.heads.planes import Planes
from ham_env import checks
from ham_env.checks import Array

MAX_PLANES = 4096
_POINTS_A_PLANE = 100  # enough to place a plane; all the points then polish it


class MaxAffine(Planes):
    """The minimum of at most K affine functions: the paper's max-affine class, turned upside down.

    Planes are added by splitting the cells that fit worst. Between splits, points are assigned to their
    lowest plane and the planes are refitted, with a line search on the true loss.

    Args:
        planes: K, or `"paper"` for ⌈M^(d/(d+4))⌉ with M points in d dimensions. Fewer are used when cells
            run out of points or of error.
        settings: Those of every `Head`.
    """

    kind = "max_affine"

    def __init__(self, planes: int | str = 128, **settings: Any) -> None:
        super().__init__(**settings)
        self.planes = "paper" if planes == "paper" else checks.integer("planes", planes, 1, MAX_PLANES)

    def budget(self, points: int, inputs: int) -> int:
        """K, for data of this shape."""
        if isinstance(self.planes, int):
            return self.planes
        return min(math.ceil(points ** (inputs / (inputs + 4)) - 1e-9), MAX_PLANES)

    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        most = self.budget(*X.shape)
        y = np.clip(y, self._floor, self._ceiling)
        if self._interpolate(X, y, most):
            return
        limits = self._slope_limits(X.shape[1])
        everything = Cells(np.ascontiguousarray(X.T), y, weights, *limits)
        if warm:
            fitted = self.slopes.any(axis=1) | (self.intercepts != self._ceiling)
            planes = np.column_stack([self.slopes, self.intercepts])[fitted | ~fitted.any()]
            planes[:, -1] += np.average(y - self.value(X), weights=weights)
            planes = refine(everything, planes, 2)
            if len(planes) < most:
                planes = refine(everything, split(everything, planes, most - len(planes)), 2)
        else:
            planes = refine(everything, self._grow(everything, most), 6)
        self._finish(X, planes[:, :-1], planes[:, -1])

    def _grow(self, everything: Cells, most: int) -> Array:
        size = len(everything.y)
        order = np.random.default_rng(self.seed).choice(
            size, min(size, most * _POINTS_A_PLANE), replace=False
        )
        cells = everything.take(order)
        planes = np.append(np.zeros(len(cells.inputs)), cells.y.mean())[None]
        planes, stalls = refine(cells, planes, 1), 0
        while stalls < 3:
            count = len(planes)
            planes = refine(cells, split(cells, planes, min(count // 2 + 1, most - count)), 3)
            stalls += len(planes) <= count
        return planes
