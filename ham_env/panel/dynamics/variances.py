"""Minimum-distance estimates of the variances of the three components of log income.

Half the variance of growth over k periods is `shock + level * (1 - persistence ** k)`, and the total variance
is `shock + level + types`. The estimate for types is final. The others are starting values.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from ham_env.checks import Array
from ham_env.panel.dynamics.pairs import jackknife

LAGS_FOR_TYPES = 3  # with the total, four moments for four unknowns
_CRITICAL_T = 1.28  # a one-sided test at the 10% level
_STRICT_CRITICAL_T = 2.5
_INTERVAL_T = 1.96
_RANGE_POINTS = 50  # tried on each side of the estimate, for its interval
_TOTAL_WEIGHT = 10.0  # makes the components add up to the total
_SHORT_LIVED = (0.4, 0.6, 0.8)  # autocorrelations, each tried if it becomes negligible within the panel
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Variances:
    """The variance of each component of log income, and the autocorrelation of the level."""

    shock: float
    level: float
    types: float
    persistence: float


@dataclass(frozen=True, eq=False)
class VarianceDecomposition:
    """A regression of a panel's moments on the components' loadings. Its coefficients are their variances.

    The moments are half the variance of growth at each of `lags`, and last the variance of log income.

    Attributes:
        scale: The weight of each moment's residual. A lag with no pairs has none.
        target: The moments, times `scale`.
        jackknife_deviations: Of shape (batches, moments). They give the covariance of `target`.
    """

    lags: Array
    scale: Array
    target: Array
    jackknife_deviations: Array

    @classmethod
    def of(cls, lags: Array, sums: Array) -> VarianceDecomposition:
        """`sums` come from `Pairs.sums`."""
        pairs = sums[..., 0].sum(axis=0)
        moments = np.nan_to_num(_moments(sums.sum(axis=0)))
        scale = np.append(np.sqrt(pairs / pairs.sum()), _TOTAL_WEIGHT)
        scale /= np.maximum(moments, 1e-4 * moments[-1])
        return cls(lags, scale, moments * scale, np.nan_to_num(jackknife(_moments, sums)) * scale)

    def resampled(self, sums: Array) -> VarianceDecomposition:
        """The regression with a resample's moments, but the whole panel's weights and covariance."""
        moments = _moments(sums.sum(axis=0))
        seen = np.isfinite(moments)
        return VarianceDecomposition(
            self.lags,
            self.scale * seen,
            np.nan_to_num(moments) * self.scale,
            self.jackknife_deviations * seen,
        )

    def variances(self, least: float | None = None) -> Variances:
        """Types are kept if they are significant or, if `least` is given, have at least that variance."""
        if not self._types_identified:
            return self._given_types(0.0)
        if without_level := self._without_level():
            return without_level
        found = self._types_significant if least is None else self._types >= least
        return self._given_types(self._types if found else 0.0)

    @cached_property
    def types_range(self) -> tuple[float, float] | None:
        """A 95% confidence interval for the variance of types, by inverting a test."""
        if not self._types_identified or self._without_level():
            return None
        types = self._loadings(1)
        best = self._types
        long_lived = self.target[-1] / self.scale[-1] - self._given_types(best).shock

        def wald(size: float) -> float:
            unexplained = self.target - size * types
            return self._t_statistic_given_level(types, self._transitory_loadings, unexplained) ** 2

        limit = wald(best) + _INTERVAL_T**2  # the minimum is above 0 where the constraint types >= 0 binds
        # Outward from the estimate, since the test loses its power where nothing fits.
        accepted = [best, self.variances().types]
        for end in (0, long_lived):
            accepted += takewhile(lambda size: wald(size) < limit, np.linspace(best, end, _RANGE_POINTS))
        return float(min(accepted)), float(max(accepted))

    @property
    def least_in_resamples(self) -> float:
        """The least variance of types that a resample keeps, so that intervals allow for both cases.

        Insignificant types may still exist, so resamples skip the test. If the confidence interval includes
        zero, the resamples with a smaller estimate than the panel's, about half, are given no types.
        """
        return self._types if self.types_range and self.types_range[0] == 0 else 0.0

    @property
    def _types_identified(self) -> bool:
        return bool(np.count_nonzero(self.scale) > LAGS_FOR_TYPES)

    def _without_level(self) -> Variances | None:
        """If the variance of growth does not rise with the lag, the persistent level is left out."""
        ends = [self._loadings(0), self._loadings(1)]
        if self._t_statistic(self._loadings(1 - 1 / self.lags[-1]), ends, self.target) > _CRITICAL_T:
            return None
        shock, long_lived = np.linalg.lstsq(np.column_stack(ends), self.target, rcond=None)[0]
        if self._t_statistic(ends[1], ends[:1], self.target) > _STRICT_CRITICAL_T:
            return Variances(shock, 0.0, long_lived, 0.5)
        return Variances(shock + long_lived, 0.0, 0.0, 0.5) if long_lived < 0.1 * shock else None

    @property
    def _types_significant(self) -> bool:
        return (
            self._t_statistic_given_level(self._loadings(1), [self._loadings(0)], self.target) > _CRITICAL_T
        )

    @cached_property
    def _types(self) -> float:
        """The estimated variance of types, whether or not it is significant."""
        return float(self._fit([self._loadings(1), *self._transitory_loadings], self.target)[1][0])

    @cached_property
    def _transitory_loadings(self) -> list[Array]:
        """The transitory shock, and a short-lived AR(1) if it is significant, which could pass for types."""
        shock = self._loadings(0)
        types = self._loadings(1)
        fast = [self._loadings(each) for each in _SHORT_LIVED if each ** self.lags[-1] < _NEGLIGIBLE]
        t_statistics = [self._t_statistic_given_level(each, [types, shock], self.target) for each in fast]
        if len(self.lags) > LAGS_FOR_TYPES and max(t_statistics, default=0) > _STRICT_CRITICAL_T:
            return [shock, fast[int(np.argmax(t_statistics))]]
        return [shock]

    def _given_types(self, types: float) -> Variances:
        """The best fit of the shock and the level, when types have this variance."""
        persistence, (shock, level) = self._fit([self._loadings(0)], self.target - types * self._loadings(1))
        return Variances(shock, level, types, persistence)

    def _loadings(self, persistence: float) -> Array:
        """What a unit of variance adds to each moment. A shock has a persistence of 0, and types of 1."""
        return np.asarray(np.append(1 - persistence**self.lags, 1) * self.scale)

    def _fit(self, parts: list[Array], target: Array) -> tuple[float, Array]:
        """Fit `target` with the loadings `parts` and a level whose persistence is free.

        Returns that persistence, and the variances of the parts followed by the level's.
        """

        def solve(log_decay: float) -> Any:
            """The variances, and the norm of the residual."""
            return nnls(np.column_stack([*parts, self._loadings(1 - np.exp(log_decay))]), target)

        grid = np.linspace(np.log(0.005 / self.lags[-1]), np.log(0.9), 25)
        best = int(np.argmin([solve(each)[1] for each in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        log_decay = minimize_scalar(lambda each: solve(each)[1], bounds=bounds, options={"xatol": 1e-3}).x
        return float(1 - np.exp(log_decay)), solve(log_decay)[0]

    def _t_statistic_given_level(self, candidate: Array, parts: list[Array], target: Array) -> float:
        """The t-statistic of adding `candidate` to `_fit`, allowing for the error in the persistence."""
        persistence, sizes = self._fit(parts, target)
        fitted = [*parts, self._loadings(persistence)]
        slope = np.append(self.lags * persistence ** (self.lags - 1), 0) * self.scale
        return self._t_statistic(candidate, [*fitted, slope], target - sizes @ fitted)

    def _t_statistic(self, candidate: Array, others: list[Array], unexplained: Array) -> float:
        """The t-statistic of the candidate in a regression on it and the others."""
        influence = np.linalg.pinv(np.column_stack([candidate, *others]))[0]
        return float(
            influence @ unexplained / max(np.linalg.norm(self.jackknife_deviations @ influence), 1e-300)
        )


def _moments(sums: Array) -> Array:
    """Half the variance of growth at each lag, and last the variance of log income."""
    count, x, y, xx, yy, growth = np.moveaxis(sums, -1, 0)[:6]
    with np.errstate(all="ignore"):  # a resample may have no pair at some lag
        halves = (growth / count - ((y - x) / count) ** 2) / 2
        size = 2 * count.sum(axis=-1)
        total = (xx + yy).sum(axis=-1) / size - ((x + y).sum(axis=-1) / size) ** 2
    return np.concatenate([halves, total[..., None]], axis=-1)
