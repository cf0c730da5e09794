"""Log income as a permanent type, a hidden persistent level and a transitory shock, each nonparametric.

The components are fitted to the joint distributions of pairs of incomes at each lag, so gaps do no harm.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from ham_env.checks import Array
from ham_env.panel.data import PanelData, variance
from ham_env.panel.dynamics.likelihood import Lattice, PenalizedLikelihood, offsets
from ham_env.panel.dynamics.markov import Discrete, IncomeProcess
from ham_env.panel.dynamics.pairs import Pairs, row_weights
from ham_env.panel.dynamics.variances import VarianceDecomposition, Variances

_CORE_BINS = 19  # they span all incomes but the share _TAIL at each end
_TAIL = 0.001
_TAIL_BINS = 12  # beyond each end of the core, at most
_TAIL_LEVELS = 3  # so many of those are levels too, or the shock would have to explain the levels' tails
_TYPES = 19  # the bins of their histogram
# The iterations of L-BFGS in each run. The preconditioner is updated between runs.
_STEPS = (30, 60, 200)
_QUICK_STEPS = (30, 60)
_WARM_STEPS = (60,)

_threads = cache(ThreadpoolController)


@dataclass(frozen=True, eq=False)
class Bins:
    """`count` evenly spaced values of log income, `width` apart from `low` up.

    The persistent level takes `levels` of them, from the bin `first`. That is negative where incomes pile up
    at the floor, since the level then has values below it.
    """

    low: float
    width: float
    count: int
    first: int
    levels: int

    @classmethod
    def of(cls, panel: PanelData) -> Bins:
        least = panel.logs.min()
        most = panel.logs.max()
        low, high = np.quantile(panel.logs, [_TAIL, 1 - _TAIL])
        if high - low < 1e-6:
            low, high = least, most
        width = (high - low) / (_CORE_BINS - 1)
        below, above = np.minimum(np.ceil(np.array([low - least, most - high]) / width - 1e-6), _TAIL_BINS)
        # Where incomes pile up at the floor, a spell there needs a level that no shock lifts off it.
        censored = below == 0 and panel.report["rows_floored"] > 0
        levels_below = _TAIL_LEVELS if censored else min(below, _TAIL_LEVELS)
        levels = int(levels_below + _CORE_BINS + min(above, _TAIL_LEVELS))
        count = int(below + _CORE_BINS + above)
        return cls(low - below * width, width, count, int(below - levels_below), levels)

    def position(self, logs: Array) -> Array:
        """Each log income's place among the bins, with a fraction."""
        return np.asarray(np.clip((logs - self.low) / self.width, 0, self.count - 1))


class HiddenDynamics:
    """Fits a panel, or any resample of its households, on the same bins."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        self.panel = pairs.panel
        self.bins = Bins.of(self.panel)
        self.position = self.bins.position(self.panel.logs)
        # Incomes at the floor would dominate the moment estimates, so they get separate starting values.
        self._floor = self.bins.low + self.bins.width / 10 if self.bins.first < 0 else -np.inf
        self._decomposition = VarianceDecomposition.of(
            pairs.lags, pairs.sums(row_weights(self.panel, None), self._floor)
        )
        # Linear binning adds an error with a mean of 0 and this variance, in bins.
        self._binning_variance = float(
            np.average(self.position % 1 * (1 - self.position % 1), weights=self.panel.weight)
        )

    def process(self, household_weights: Array | None = None) -> IncomeProcess:
        """The fitted process. `household_weights` counts each household that many times, for a bootstrap."""
        objective, logits = self._full_sample if household_weights is None else self._refit(household_weights)
        lattice = objective.lattice
        components = lattice.unpack(logits)
        bins = self.bins
        # The fitted shocks include the binning error, whose density is triangular. Bins also distort small
        # changes, so the variance taken out is the one that leaves the data's variance of growth.
        excess = _growth_variance(lattice.tables(components)) - _growth_variance(objective.counts)
        second_cumulant = (self._binning_variance + excess) * bins.width**2
        fourth_cumulant = -0.6 * self._binning_variance**2 * bins.width**4
        return IncomeProcess.of(
            Discrete(bins.width * offsets(lattice.types), components.types),
            bins.low + bins.width * (bins.first + np.arange(bins.levels)),
            components.transition,
            Discrete(bins.width * offsets(lattice.shocks), components.shocks),
            np.array([second_cumulant, 0, fourth_cumulant]),
            (self.panel.logs.min(), self.panel.logs.max()),
        )

    def counts(self, weight: Array) -> Array:
        """The weight of the pairs at [lag, earlier bin, later bin], when the rows have these weights."""
        return self.pairs.tables(self.position, self.bins.count, weight)

    def tables(self, household_weights: Array) -> Array:
        """The probability of each pair, shaped as `counts`, from a quick fit to these households alone."""
        objective = self._objective(household_weights)
        logits = _maximize(objective, objective.start, _QUICK_STEPS)
        return objective.lattice.tables(objective.lattice.unpack(logits))

    @property
    def has_no_persistent_level(self) -> bool:
        """Whether every lasting difference between households was taken as permanent."""
        initial = self._full_sample[0].initial
        return bool(initial.types and not initial.level)

    @property
    def types_range(self) -> tuple[float, float] | None:
        """A 95% range for the types' variance, if the panel can tell types from the level at all."""
        return self._decomposition.types_range

    @cached_property
    def _full_sample(self) -> tuple[PenalizedLikelihood, Array]:
        """The whole panel's objective, and the logits that maximise it."""
        objective = self._objective(None)
        return objective, _maximize(objective, objective.start, _STEPS)

    def _refit(self, household_weights: Array) -> tuple[PenalizedLikelihood, Array]:
        """The same for a resample. It starts from the panel's logits, shifted as the starting values are."""
        whole, logits = self._full_sample
        objective = self._objective(household_weights, self._decomposition.least_in_resamples)
        if objective.lattice.types != whole.lattice.types:
            return objective, _maximize(objective, objective.start, _QUICK_STEPS)
        return objective, _maximize(objective, logits + objective.start - whole.start, _WARM_STEPS)

    def _objective(
        self, household_weights: Array | None, least_types: float | None = None
    ) -> PenalizedLikelihood:
        """The likelihood of these households' pairs. Types need the variance `least_types`, if given."""
        weight = row_weights(self.panel, household_weights)
        counts = self.counts(weight)
        if not counts.any():
            raise ValueError("none of these households is seen twice")
        in_logs = self._decomposition.resampled(self.pairs.sums(weight, self._floor)).variances(least_types)
        bins = self.bins
        unit = bins.width**2
        in_bins = Variances(
            in_logs.shock / unit + self._binning_variance,
            in_logs.level / unit,
            in_logs.types / unit,
            in_logs.persistence,
        )
        lattice = Lattice(
            bins.count, bins.first, bins.levels, _TYPES if in_bins.types else 1, self.pairs.lags
        )
        return PenalizedLikelihood(lattice, counts * (len(weight) / counts.sum()), in_bins)


def _maximize(objective: PenalizedLikelihood, logits: Array, steps: tuple[int, ...]) -> Array:
    """The logits after a run of L-BFGS from `logits` for each number of `steps`."""
    # The matrices are too small to share out, and one thread gives one answer on any number of cores.
    with _threads().limit(limits=1):
        for count in steps:
            logits = objective.maximize(logits, count)
    return logits


def _growth_variance(tables: Array) -> float:
    """Half the variance of growth, in bins, at the shortest lag that has pairs."""
    table = tables[tables.any(axis=(1, 2))][0]
    bins = np.arange(tables.shape[1])
    return variance(np.subtract.outer(bins, bins), table) / 2
