"""Log income as a permanent type, a hidden persistent level and a transitory shock, each nonparametric.

The components are fitted to the joint distributions of pairs of incomes at each lag, so gaps do no harm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from ham_env.checks import Array
from ham_env.panel.data import PanelData
from ham_env.panel.dynamics.likelihood import Components, Lattice, PenalizedLikelihood, offsets
from ham_env.panel.dynamics.markov import variance
from ham_env.panel.dynamics.pairs import Pairs, row_weights
from ham_env.panel.dynamics.process import Discrete, IncomeProcess
from ham_env.panel.dynamics.variances import VarianceDecomposition, Variances

_CORE, _TAIL = 19, 0.001  # so many bins span all incomes but this share at each end
_MARGIN = 12  # bins beyond each end of those, at most
_BEYOND = 3  # of them are levels too, or the shock would have to explain the levels' tails
_TYPES = 19
_STEPS = (30, 60, 200)  # iterations of L-BFGS. The preconditioner is updated between runs.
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
    def of(cls, panel: PanelData) -> Bins:
        logs = panel.logs
        least, most = logs.min(), logs.max()
        low, high = np.quantile(logs, [_TAIL, 1 - _TAIL])
        if high - low < 1e-6:
            low, high = least, most
        width = (high - low) / (_CORE - 1)
        below, above = np.minimum(np.ceil(np.array([low - least, most - high]) / width - 1e-6), _MARGIN)
        # Where incomes pile up at the floor, a spell there needs a level that no shock lifts off it.
        censored = below == 0 and panel.report["rows_floored"] > 0
        under, over = _BEYOND if censored else min(below, _BEYOND), min(above, _BEYOND)
        count, levels = int(below + _CORE + above), int(under + _CORE + over)
        return cls(low - below * width, width, count, int(below - under), levels)

    def position(self, logs: Array) -> Array:
        return np.asarray(np.clip((logs - self.low) / self.width, 0, self.count - 1))


@dataclass(frozen=True, eq=False)
class Estimate:
    objective: PenalizedLikelihood
    logits: Array

    @classmethod
    def of(cls, objective: PenalizedLikelihood, origin: Array, steps: tuple[int, ...]) -> Estimate:
        # The matrices are too small to share out, and one thread gives one answer on any number of cores.
        with _threads().limit(limits=1):
            for count in steps:
                origin = objective.maximize(origin, count)
        return cls(objective, origin)

    @property
    def components(self) -> Components:
        return self.objective.lattice.unpack(self.logits)


class HiddenDynamics:
    """Fits a panel, or any resample of its households, on the same bins."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.panel = pairs, pairs.panel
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
        """`household_weights` counts each household that many times, for a bootstrap."""
        estimate = self._full_sample if household_weights is None else self._refit(household_weights)
        lattice, components, bins = estimate.objective.lattice, estimate.components, self.bins
        # The fitted shocks include the binning error, whose density is triangular. Bins also distort small
        # changes, so the variance taken out is the one that leaves the data's variance of growth.
        excess = _growth_variance(lattice.tables(components)) - _growth_variance(estimate.objective.counts)
        binning_error = np.array(
            [
                (self._binning_variance + excess) * bins.width**2,
                0,
                -0.6 * self._binning_variance**2 * bins.width**4,
            ]
        )
        return IncomeProcess.of(
            Discrete(bins.width * offsets(lattice.types), components.types),
            bins.low + bins.width * (bins.first + np.arange(bins.levels)),
            components.transition,
            Discrete(bins.width * offsets(lattice.shocks), components.shocks),
            binning_error,
            (self.panel.logs.min(), self.panel.logs.max()),
        )

    def tables(self, household_weights: Array) -> Array:
        """The probability of each pair, from a quick fit to these households alone."""
        objective = self._objective(household_weights)
        return objective.lattice.tables(Estimate.of(objective, objective.start, _STEPS[:2]).components)

    @property
    def has_no_persistent_level(self) -> bool:
        initial = self._full_sample.objective.initial
        return bool(initial.types and not initial.level)

    @property
    def types_range(self) -> tuple[float, float] | None:
        """A 95% range for the types' variance, if the panel can tell types from the level at all."""
        return self._decomposition.types_range

    @cached_property
    def _full_sample(self) -> Estimate:
        objective = self._objective(None)
        return Estimate.of(objective, objective.start, _STEPS)

    def _refit(self, household_weights: Array) -> Estimate:
        """Warm-started from the whole panel's estimate, shifted by the change in the starting values."""
        whole, objective = (
            self._full_sample,
            self._objective(household_weights, self._decomposition.least_in_resamples),
        )
        if objective.lattice.types != whole.objective.lattice.types:
            return Estimate.of(objective, objective.start, _STEPS[:2])
        return Estimate.of(
            objective, whole.logits + objective.start - whole.objective.start, (_RESAMPLE_STEPS,)
        )

    def _objective(
        self, household_weights: Array | None, least_types: float | None = None
    ) -> PenalizedLikelihood:
        weight, bins = row_weights(self.panel, household_weights), self.bins
        counts = self.pairs.tables(self.position, bins.count, weight)
        if not counts.any():
            raise ValueError("none of these households is seen twice")
        decomposition = self._decomposition.resampled(self.pairs.sums(weight, self._floor))
        initial = self._in_bins(decomposition.variances(least_types))
        lattice = Lattice(
            bins.count, bins.first, bins.levels, _TYPES if initial.types else 1, self.pairs.lags
        )
        return PenalizedLikelihood(lattice, counts * (len(weight) / counts.sum()), initial)

    def _in_bins(self, logs: Variances) -> Variances:
        unit = self.bins.width**2
        return replace(
            logs,
            shock=logs.shock / unit + self._binning_variance,
            level=logs.level / unit,
            types=logs.types / unit,
        )


def _growth_variance(tables: Array) -> float:
    """Half the variance of growth, in bins, at the shortest lag that has pairs."""
    table, bins = tables[tables.any(axis=(1, 2))][0], np.arange(tables.shape[1])
    return variance(np.subtract.outer(bins, bins), table) / 2


_threads = cache(ThreadpoolController)
