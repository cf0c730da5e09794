"""Least squares over the minima of K planes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ham_agents.heads.partition import Cells, Fit, refine, split
from ham_agents.heads.planes import Planes
from ham_env import checks
from ham_env.checks import Array

MAX_PLANES = 4096
_POINTS_A_PLANE = 100  # enough to place a plane; all the points then polish it


class MaxAffine(Planes):
    """The minimum of at most K affine functions: the paper's max-affine class, negated so as to be concave.

        f(x) = min over k ≤ K of (aₖ · x + bₖ)

    Planes are added by splitting the cells that fit worst. Between splits, points are assigned to their
    lowest plane and the planes are refitted, with a line search on the true loss.

    Args:
        planes: K, or `"paper"` for ⌈M^(d/(d+4))⌉ with M points in d dimensions. Fewer are used when cells
            run out of points or of error.
        settings: Those of every `Head`.

    Example::

        X = np.random.default_rng(0).uniform(1, 5, (200, 2))
        head = MaxAffine(planes=32, increasing=[0, 1]).fit(X, np.log(X).sum(axis=1))
        head.predict([[2.0, 3.0]])  # about log 6
    """

    kind = "max_affine"

    def __init__(self, planes: int | str = 128, **settings: Any) -> None:
        super().__init__(**settings)
        self.planes = "paper" if planes == "paper" else checks.integer("planes", planes, 1, MAX_PLANES)
        self._cold_loss = 0.0  # at the last fit from scratch
        self._grown = 0  # the number of planes that the last attempt to add some reached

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
        data = Cells(np.ascontiguousarray(X.T), y, weights, *limits)
        fit = self._warm_started(data, most) if warm else None
        # Old cells can trap the planes when the target changes shape. A loss that has crept up shows it.
        if fit is None or fit.loss > 1.2 * self._cold_loss:
            cold = refine(data, data.assign(self._grow(data, most)), 8)
            fit = cold if fit is None or cold.loss < fit.loss else fit
            self._cold_loss, self._grown = fit.loss, len(fit.planes)
        self._finish(X, fit.planes[:, :-1], fit.planes[:, -1])

    def _warm_started(self, cells: Cells, most: int) -> Fit:
        """The last fit, moved to the new data: first as a whole, then plane by plane."""
        fitted = self.slopes.any(axis=1) | (self.intercepts != self._ceiling)
        fit = cells.assign(np.column_stack([self.slopes, self.intercepts])[fitted | ~fitted.any()][:most])
        slopes = fit.planes[:, :-1]
        bounded = cells._replace(least=cells.least - slopes.min(axis=0), most=cells.most - slopes.max(axis=0))
        shift = bounded.least_squares(fit.residuals, 0 * fit.labels, 0 * fit.planes[:1])
        fit = refine(cells, cells.assign(fit.planes + shift), 1)
        if len(fit.planes) < 0.9 * min(self._grown, most):
            fit = refine(cells, split(cells, fit, most - len(fit.planes)), 2)
            self._grown = len(fit.planes)
        return fit

    def _grow(self, data: Cells, most: int) -> Array:
        size = len(data.y)
        rows = np.random.default_rng(self.seed).choice(size, min(size, most * _POINTS_A_PLANE), replace=False)
        cells = data.take(rows)
        fit, stalls = (
            refine(cells, cells.assign(np.append(np.zeros(len(cells.inputs)), cells.y.mean())[None]), 1),
            0,
        )
        while stalls < 3 and (count := len(fit.planes)) < most:
            fit = refine(cells, split(cells, fit, min(count // 2 + 1, most - count)), 3)
            stalls += len(fit.planes) <= count
        return fit.planes
