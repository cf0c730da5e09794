"""A first split of the variance of log income, from how the variance of its growth rises with the lag.

Half the variance of growth over k periods is taken as `shock + level * (1 - persistence ** k)`. The part of
the total that this never reaches belongs to permanent types.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from ham_env.checks import Array
from ham_env.panel.dynamics.pairs import jackknife

LAGS_FOR_TYPES = 3  # with the total, four moments for four unknowns
_EVIDENCE = 1.28  # standard errors. Types that are not there are then found in one panel of ten.
_TOTAL_WEIGHT = 10.0  # makes the parts add up to the total


@dataclass(frozen=True)
class Variances:
    shock: float
    level: float
    types: float
    persistence: float
    types_error: float = np.inf  # the standard error of `types`


@dataclass(frozen=True, eq=False)
class Split:
    """Splits a panel's variance, or a resample's, with the weights and the noise of the whole panel."""

    lags: Array
    scale: Array  # of each moment's misfit
    noise: Array  # the jackknife's rows, scaled

    @classmethod
    def of(cls, lags: Array, sums: Array) -> Split:
        """`sums` come from `Pairs.sums`."""
        pairs, moments = sums[..., 0].sum(axis=0), _moments(sums.sum(axis=0))
        scale = np.append(np.sqrt(pairs / pairs.sum()), _TOTAL_WEIGHT) / np.maximum(
            moments, 1e-4 * moments[-1]
        )
        return cls(lags, scale, np.nan_to_num(jackknife(_moments, sums)) * scale)

    def variances(self, sums: Array, types: bool = True) -> Variances:
        """With types only if the panel clearly shows them: a slow level looks much like a permanent one."""
        moments = _moments(sums.sum(axis=0))
        target, seen = np.nan_to_num(moments) * self.scale, np.isfinite(moments)
        plain, misfit = self._fit(target, seen, types=False)
        if not types or seen.sum() <= LAGS_FOR_TYPES:
            return plain
        # Where growth does not spread with the lag, a level that never moves would pass for types.
        columns = self._columns(1 - 1 / self.lags[-1]) * seen[:, None]
        if not self._shows(np.linalg.pinv(columns)[1], target, _EVIDENCE):
            ends = np.linalg.pinv(columns[:, ::2])
            shock, lasting = ends @ target
            if self._shows(ends[1], target, 2 * _EVIDENCE):
                return Variances(shock, 0.0, lasting, 0.5, self._error(ends[1]))
            if lasting < 0.1 * shock:  # nothing lasts, and the persistence that was found is noise
                return Variances(shock + lasting, 0.0, 0.0, 0.5)
        if not self._shows(self._influence(plain, seen), misfit, _EVIDENCE):
            return plain
        full, _ = self._fit(target, seen, types=True)
        return replace(full, types_error=self._error(self._influence(full, seen)))

    def _shows(self, influence: Array, moments: Array, errors: float) -> bool:
        return bool(influence @ moments > errors * self._error(influence))

    def _error(self, influence: Array) -> float:
        return float(np.linalg.norm(self.noise @ influence))

    def _columns(self, persistence: float) -> Array:
        """What a unit of variance in the shock, the level and the types adds to each moment."""
        reached = np.append(1 - persistence**self.lags, 1)
        total_only = np.append(np.zeros(len(self.lags)), 1)
        return np.asarray(np.column_stack([np.ones_like(reached), reached, total_only]) * self.scale[:, None])

    def _fit(self, target: Array, seen: Array, types: bool) -> tuple[Variances, Array]:
        def solve(log_decay: float) -> tuple[Array, float]:
            sizes, misfit = nnls(self._columns(1 - np.exp(log_decay))[seen, : 2 + types], target[seen])
            return np.append(sizes, 0)[:3], misfit

        grid = np.linspace(np.log(0.005 / self.lags[-1]), np.log(0.9), 25)
        best = int(np.argmin([solve(each)[1] for each in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        log_decay = minimize_scalar(lambda each: solve(each)[1], bounds=bounds, options={"xatol": 1e-3}).x
        sizes, persistence = solve(log_decay)[0], float(1 - np.exp(log_decay))
        misfit = seen * (target - self._columns(persistence) @ sizes)
        return Variances(sizes[0], sizes[1], sizes[2], persistence), misfit

    def _influence(self, at: Variances, seen: Array) -> Array:
        """How the estimate of the types' variance moves with each scaled moment."""
        slope = np.append(self.lags * at.persistence ** (self.lags - 1), 0) * self.scale
        # Where the level has no variance, its persistence can take up none of the misfit.
        slope *= at.level > 0
        jacobian = np.column_stack([self._columns(at.persistence), slope]) * seen[:, None]
        return np.asarray(np.linalg.pinv(jacobian)[2])


def _moments(sums: Array) -> Array:
    """Half the variance of growth at each lag, and last the variance of log income."""
    count, x, y, xx, yy, growth = np.moveaxis(sums, -1, 0)[:6]
    with np.errstate(all="ignore"):  # a resample may have no pair at some lag
        halves = (growth / count - ((y - x) / count) ** 2) / 2
        size = 2 * count.sum(axis=-1)
        total = (xx + yy).sum(axis=-1) / size - ((x + y).sum(axis=-1) / size) ** 2
    return np.concatenate([halves, total[..., None]], axis=-1)
