"""Log income as a permanent type, a hidden persistent level and an independent shock, each of free shape.

The parts are fitted to the tables of pairs at every lag, which a panel of any size or with any gaps fills.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from ham_env.checks import Array
from ham_env.panel.dynamics.lattice import Lattice, Parts, offsets
from ham_env.panel.dynamics.markov import variance
from ham_env.panel.dynamics.pairs import Pairs, row_weights
from ham_env.panel.dynamics.process import Points, Process
from ham_env.panel.dynamics.search import Search
from ham_env.panel.dynamics.variances import Split, Variances
from ham_env.panel.reading.clean import Panel

_CORE, _TAIL = 19, 0.001  # so many bins span all incomes but this share at each end
_MARGIN = 12  # bins beyond each end of those, at most
_BEYOND = 3  # of them are levels too, or the shock would have to explain the levels' tails
_TYPES = 19
_STEPS = (30, 60, 200)  # the search measures the curvature again after each run
_RESAMPLE_STEPS = 60


@dataclass(frozen=True, eq=False)
class Bins:
    """Evenly spaced values of log income, from `low`. The level takes `levels` of them, from `first`."""

    low: float
    width: float
    count: int
    first: int
    levels: int

    @classmethod
    def of(cls, panel: Panel) -> Bins:
        logs = panel.logs
        least, most = logs.min(), logs.max()
        low, high = np.quantile(logs, [_TAIL, 1 - _TAIL])
        if high - low < 1e-6:
            low, high = least, most
        width = (high - low) / (_CORE - 1)
        below, above = np.minimum(np.ceil(np.array([low - least, most - high]) / width - 1e-6), _MARGIN)
        # Where incomes pile up at the floor, a spell there needs a level that no shock lifts off it.
        piled = below == 0 and panel.report["rows_floored"] > 0
        under, over = _BEYOND if piled else min(below, _BEYOND), min(above, _BEYOND)
        count, levels = int(below + _CORE + above), int(under + _CORE + over)
        return cls(low - below * width, width, count, int(below - under), levels)

    def position(self, logs: Array) -> Array:
        return np.asarray(np.clip((logs - self.low) / self.width, 0, self.count - 1))


@dataclass(frozen=True, eq=False)
class Estimate:
    search: Search
    logits: Array

    @classmethod
    def of(cls, search: Search, origin: Array, steps: tuple[int, ...]) -> Estimate:
        # The matrices are too small to share out, and one thread gives one answer on any number of cores.
        with _threads().limit(limits=1):
            for count in steps:
                origin = search.climb(origin, count)
        return cls(search, origin)

    @property
    def parts(self) -> Parts:
        return self.search.lattice.unpack(self.logits)


class HiddenDynamics:
    """Fits a panel, or any resample of its households, on the same bins."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.panel = pairs, pairs.panel
        self.bins = Bins.of(self.panel)
        self.position = self.bins.position(self.panel.logs)
        # Falls to the floor would swamp the first split of the variance, and are started apart from it.
        self._floor = self.bins.low + self.bins.width / 10 if self.bins.first < 0 else -np.inf
        self._split = Split.of(pairs.lags, pairs.sums(row_weights(self.panel, None), self._floor))
        # Splitting a row between two bins adds noise with a mean of 0 and this variance, in bins.
        self._blur = float(np.average(self.position % 1 * (1 - self.position % 1), weights=self.panel.weight))

    def process(self, household_weights: Array | None = None) -> Process:
        """`household_weights` counts each household that many times, for a bootstrap."""
        estimate = self._whole if household_weights is None else self._refit(household_weights)
        lattice, parts, bins = estimate.search.lattice, estimate.parts, self.bins
        # The shocks include the noise of splitting rows, whose density is a triangle. Whole bins also blur
        # small moves, so the variance taken out is the one that leaves the data's variance of growth.
        excess = _growth(lattice.tables(parts)) - _growth(estimate.search.counts)
        blur = np.array([(self._blur + excess) * bins.width**2, 0, -0.6 * self._blur**2 * bins.width**4])
        return Process.of(
            Points(bins.width * offsets(lattice.types), parts.types),
            bins.low + bins.width * (bins.first + np.arange(bins.levels)),
            parts.transition,
            Points(bins.width * offsets(lattice.shocks), parts.shocks),
            blur,
            (self.panel.logs.min(), self.panel.logs.max()),
        )

    def tables(self, household_weights: Array) -> Array:
        """The chance of each pair, by a quick fit that has seen no other households."""
        search = self._search(household_weights)
        return search.lattice.tables(Estimate.of(search, search.start, _STEPS[:2]).parts)

    @property
    def only_types_last(self) -> bool:
        first = self._whole.search.first
        return bool(first.types and not first.level)

    @property
    def types_range(self) -> tuple[float, float] | None:
        """A 95% range for the types' variance, if the panel can tell types from the level at all."""
        return self._split.types_range

    @cached_property
    def _whole(self) -> Estimate:
        search = self._search(None)
        return Estimate.of(search, search.start, _STEPS)

    def _refit(self, household_weights: Array) -> Estimate:
        """From the whole panel's answer, moved as far as the resample moves the start."""
        whole, search = self._whole, self._search(household_weights, self._split.least_in_resamples)
        if search.lattice.types != whole.search.lattice.types:
            return Estimate.of(search, search.start, _STEPS[:2])
        return Estimate.of(search, whole.logits + search.start - whole.search.start, (_RESAMPLE_STEPS,))

    def _search(self, household_weights: Array | None, least_types: float | None = None) -> Search:
        weight, bins = row_weights(self.panel, household_weights), self.bins
        counts = self.pairs.tables(self.position, bins.count, weight)
        if not counts.any():
            raise ValueError("none of these households is seen twice")
        split = self._split.resampled(self.pairs.sums(weight, self._floor))
        first = self._in_bins(split.variances(least_types))
        lattice = Lattice(bins.count, bins.first, bins.levels, _TYPES if first.types else 1, self.pairs.lags)
        return Search(lattice, counts * (len(weight) / counts.sum()), first)

    def _in_bins(self, logs: Variances) -> Variances:
        unit = self.bins.width**2
        return replace(
            logs,
            shock=logs.shock / unit + self._blur,
            level=logs.level / unit,
            types=logs.types / unit,
        )


def _growth(tables: Array) -> float:
    """Half the variance of growth, in bins, at the shortest lag that has pairs."""
    table, bins = tables[tables.any(axis=(1, 2))][0], np.arange(tables.shape[1])
    return variance(np.subtract.outer(bins, bins), table) / 2


_threads = cache(ThreadpoolController)
