"""A first split of the variance of log income, from how the variance of its growth rises with the lag.

Half the variance of growth over k periods is taken as `shock + level * (1 - persistence ** k)`. The part of
the total that this never reaches belongs to permanent types. Their variance is final, and the rest a start.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from ham_env.checks import Array
from ham_env.panel.dynamics.pairs import jackknife

LAGS_FOR_TYPES = 3  # with the total, four moments for four unknowns
_EVIDENCE = 1.28  # standard errors. A part that is not there is then found in one panel of ten.
_STRONG_EVIDENCE = 2.5
_REJECTED, _RANGE_POINTS = 1.96, 50
_TOTAL_WEIGHT = 10.0  # makes the parts add up to the total
_FAST = (0.4, 0.6, 0.8)  # persistences of a fast part, tried where it would fade to _FADED within the panel
_FADED = 0.005


@dataclass(frozen=True)
class Variances:
    shock: float
    level: float
    types: float
    persistence: float


@dataclass(frozen=True, eq=False)
class Split:
    """A panel's moments, each scaled by the weight of its misfit. A lag with no pairs has no weight."""

    lags: Array
    scale: Array
    target: Array
    noise: Array  # the jackknife's rows

    @classmethod
    def of(cls, lags: Array, sums: Array) -> Split:
        """`sums` come from `Pairs.sums`."""
        pairs, moments = sums[..., 0].sum(axis=0), np.nan_to_num(_moments(sums.sum(axis=0)))
        scale = np.append(np.sqrt(pairs / pairs.sum()), _TOTAL_WEIGHT)
        scale /= np.maximum(moments, 1e-4 * moments[-1])
        return cls(lags, scale, moments * scale, np.nan_to_num(jackknife(_moments, sums)) * scale)

    def resampled(self, sums: Array) -> Split:
        """With a resample's moments, but the whole panel's weights and noise."""
        moments = _moments(sums.sum(axis=0))
        seen = np.isfinite(moments)
        return Split(self.lags, self.scale * seen, np.nan_to_num(moments) * self.scale, self.noise * seen)

    def variances(self, least: float | None = None) -> Variances:
        """Types, which a slow level can mimic, need evidence; or if `least` is given, that variance."""
        if not self._shows_types:
            return self._around(0.0)
        if without_level := self._without_level():
            return without_level
        found = self._types_evident if least is None else self._types >= least
        return self._around(self._types if found else 0.0)

    @cached_property
    def types_range(self) -> tuple[float, float] | None:
        """The least and the greatest variance of types that the panel does not reject."""
        if not self._shows_types or self._without_level():
            return None
        types, best = self._part(1), self._types
        lasting = self.target[-1] / self.scale[-1] - self._around(best).shock

        def misfit(size: float) -> float:
            return self._evidence_beside_level(types, self._passing_parts, self.target - size * types) ** 2

        def plausible(size: float) -> bool:
            return misfit(size) < limit

        limit = misfit(best) + _REJECTED**2  # even the best misfits where the data ask for less than none
        # Outward from the best, since the test loses its power where nothing fits.
        ways = (np.linspace(best, end, _RANGE_POINTS) for end in (0, lasting))
        kept = [best, self.variances().types, *(size for way in ways for size in takewhile(plausible, way))]
        return float(min(kept)), float(max(kept))

    @property
    def least_in_resamples(self) -> float:
        """The least variance of types that a resample keeps, so that intervals allow for both cases.

        Types that the panel cannot prove may be there, so resamples need no evidence. If it cannot rule out
        that there are none, the resamples that show less than it does, about half, stand for that.
        """
        return self._types if self.types_range and self.types_range[0] == 0 else 0.0

    @property
    def _shows_types(self) -> bool:
        return bool(np.count_nonzero(self.scale) > LAGS_FOR_TYPES)

    def _without_level(self) -> Variances | None:
        """Where growth does not spread with the lag, a level that never moves would pass for types."""
        ends = [self._part(0), self._part(1)]
        if self._evidence(self._part(1 - 1 / self.lags[-1]), ends, self.target) > _EVIDENCE:
            return None
        shock, lasting = np.linalg.lstsq(np.column_stack(ends), self.target, rcond=None)[0]
        if self._evidence(ends[1], ends[:1], self.target) > _STRONG_EVIDENCE:
            return Variances(shock, 0.0, lasting, 0.5)
        return Variances(shock + lasting, 0.0, 0.0, 0.5) if lasting < 0.1 * shock else None

    @property
    def _types_evident(self) -> bool:
        return self._evidence_beside_level(self._part(1), [self._part(0)], self.target) > _EVIDENCE

    @cached_property
    def _types(self) -> float:
        return float(self._fit([self._part(1), *self._passing_parts], self.target)[1][0])

    @cached_property
    def _passing_parts(self) -> list[Array]:
        """The shock, and perhaps short spells, which bend the curve as types do, but only at its start."""
        shock, types = self._part(0), self._part(1)
        fast = [self._part(each) for each in _FAST if each ** self.lags[-1] < _FADED]
        evidence = [self._evidence_beside_level(each, [types, shock], self.target) for each in fast]
        if len(self.lags) > LAGS_FOR_TYPES and max(evidence, default=0) > _STRONG_EVIDENCE:
            return [shock, fast[int(np.argmax(evidence))]]
        return [shock]

    def _around(self, types: float) -> Variances:
        persistence, (shock, level) = self._fit([self._part(0)], self.target - types * self._part(1))
        return Variances(shock, level, types, persistence)

    def _part(self, persistence: float) -> Array:
        """What a unit of variance adds to each moment. A shock has a persistence of 0, and types of 1."""
        return np.asarray(np.append(1 - persistence**self.lags, 1) * self.scale)

    def _fit(self, parts: list[Array], target: Array) -> tuple[float, Array]:
        """The persistence of the level that best completes these parts, and the variances, with its last."""

        def solve(log_decay: float) -> tuple[Array, float]:
            sizes, misfit = nnls(np.column_stack([*parts, self._part(1 - np.exp(log_decay))]), target)
            return sizes, misfit

        grid = np.linspace(np.log(0.005 / self.lags[-1]), np.log(0.9), 25)
        best = int(np.argmin([solve(each)[1] for each in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        log_decay = minimize_scalar(lambda each: solve(each)[1], bounds=bounds, options={"xatol": 1e-3}).x
        return float(1 - np.exp(log_decay)), solve(log_decay)[0]

    def _evidence_beside_level(self, candidate: Array, parts: list[Array], target: Array) -> float:
        persistence, sizes = self._fit(parts, target)
        fitted = [*parts, self._part(persistence)]
        slope = np.append(self.lags * persistence ** (self.lags - 1), 0) * self.scale
        return self._evidence(candidate, [*fitted, slope], target - sizes @ fitted)

    def _evidence(self, candidate: Array, others: list[Array], unexplained: Array) -> float:
        """The candidate's coefficient in a regression on it and the others, in standard errors."""
        influence = np.linalg.pinv(np.column_stack([candidate, *others]))[0]
        return float(influence @ unexplained / max(np.linalg.norm(self.noise @ influence), 1e-300))


def _moments(sums: Array) -> Array:
    """Half the variance of growth at each lag, and last the variance of log income."""
    count, x, y, xx, yy, growth = np.moveaxis(sums, -1, 0)[:6]
    with np.errstate(all="ignore"):  # a resample may have no pair at some lag
        halves = (growth / count - ((y - x) / count) ** 2) / 2
        size = 2 * count.sum(axis=-1)
        total = (xx + yy).sum(axis=-1) / size - ((x + y).sum(axis=-1) / size) ** 2
    return np.concatenate([halves, total[..., None]], axis=-1)
