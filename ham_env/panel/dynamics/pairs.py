"""Pairs of one household's incomes, some periods apart. The distance in periods is the pair's lag."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.jit import kernel
from ham_env.panel.data import PanelData

LONGEST_LAG = 240  # periods
_FIRST_LAGS = 6  # a long panel keeps all of these
_LATER_LAGS = 6  # and so many of the others
_BATCHES = 499  # a prime, so that no pattern in the ids lines up with the batches


@dataclass(frozen=True, eq=False)
class Pairs:
    """A panel's pairs at some `lags`. A pair takes the later row's weight, as a transition does."""

    panel: PanelData
    lags: Array

    @classmethod
    def of(cls, panel: PanelData) -> Pairs:
        """Every lag that is not rare. A long panel keeps the first few, and ever fewer of the rest."""
        counts = _count(panel.household, panel.time)
        lags = np.flatnonzero(counts > 0.01 * counts.max())
        if not len(lags):
            raise ValueError(
                f"no household is seen twice within {LONGEST_LAG} periods. Check periods_per_year "
                "(--periods-per-year)"
            )
        if len(lags) > _FIRST_LAGS + _LATER_LAGS:
            later = np.geomspace(_FIRST_LAGS, len(lags), _LATER_LAGS + 1).round().astype(int) - 1
            lags = lags[np.union1d(np.arange(_FIRST_LAGS), later)]
        return cls(panel, lags)

    def tables(self, position: Array, bins: int, weight: Array) -> Array:
        """The weight of pairs at [lag, earlier bin, later bin].

        A row whose `position` lies between two bins is split between them, so that it keeps its mean.
        """
        tables = np.zeros((len(self.lags), bins + 1, bins + 1))
        _tabulate(self.panel.household, self.panel.time, self._slots(), position, weight, tables)
        return np.ascontiguousarray(tables[:, :bins, :bins])

    def sums(self, weight: Array, floor: float = -np.inf) -> Array:
        """Weighted sums at [batch, lag, term]. Batches of households are for the jackknife.

        For log incomes x and then y, the terms are 1, x, y, x², y², (y - x)², (y - x)³ and (y - x)⁴.
        Pairs with a log income at `floor` count for next to nothing.
        """
        panel = self.panel
        sums = np.zeros((min(panel.households, _BATCHES), len(self.lags), 8))
        _sum_powers(panel.household, panel.time, self._slots(), panel.logs, weight, floor, sums)
        return sums

    def _slots(self) -> Array:
        """Each lag's place in `lags`, or -1."""
        slots = np.full(self.lags[-1] + 1, -1)
        slots[self.lags] = np.arange(len(self.lags))
        return slots


def jackknife(statistic: Callable[[Array], Array], sums: Array) -> Array:
    """The jackknife's deviations of a statistic of the total of `sums`, with a row for each batch left out.

    They are scaled so that `deviations.T @ deviations` is the statistic's covariance.
    """
    with np.errstate(all="ignore"):
        without = statistic(sums.sum(axis=0) - sums)
    return np.asarray((without - without.mean(axis=0)) * np.sqrt(1 - 1 / len(sums)))


def row_weights(panel: PanelData, household_weights: Array | None) -> Array:
    """The rows' weights when each household counts that many times."""
    if household_weights is None:
        return np.array(panel.weight)  # writable like the others, or Numba would compile twice
    repeats = checks.array("household_weights", household_weights, 1)
    if len(repeats) != panel.households or repeats.min() < 0 or not repeats.any():
        raise ValueError(
            f"household_weights must be {panel.households:,} numbers, 0 or more and not all 0, "
            f"got {checks.shown(repeats)}"
        )
    return np.asarray(panel.weight * (repeats / repeats.max())[panel.household])


@kernel
def _count(household: Array, time: Array) -> Array:
    """The number of pairs at each lag from 0."""
    counts = np.zeros(LONGEST_LAG + 1)
    for later in range(len(time)):
        for earlier in range(later - 1, -1, -1):
            lag = time[later] - time[earlier]
            if household[earlier] != household[later] or lag >= len(counts):
                break
            counts[lag] += 1
    return counts


@kernel
def _tabulate(
    household: Array, time: Array, slots: Array, position: Array, weight: Array, tables: Array
) -> None:
    """Add each pair to `tables`, as `Pairs.tables` describes."""
    for later in range(len(time)):
        if weight[later] == 0:
            continue
        j = int(position[later])
        up = weight[later] * (position[later] - j)
        down = weight[later] - up
        for earlier in range(later - 1, -1, -1):
            lag = time[later] - time[earlier]
            if household[earlier] != household[later] or lag >= len(slots):
                break
            slot = slots[lag]
            i = int(position[earlier])
            if slot >= 0:
                share = position[earlier] - i
                tables[slot, i, j] += (1 - share) * down
                tables[slot, i, j + 1] += (1 - share) * up
                tables[slot, i + 1, j] += share * down
                tables[slot, i + 1, j + 1] += share * up


@kernel
def _sum_powers(
    household: Array, time: Array, slots: Array, logs: Array, weight: Array, floor: float, sums: Array
) -> None:
    """Add each pair to `sums`, as `Pairs.sums` describes."""
    for later in range(len(time)):
        batch = household[later] % len(sums)
        for earlier in range(later - 1, -1, -1):
            lag = time[later] - time[earlier]
            if household[earlier] != household[later] or lag >= len(slots):
                break
            if slots[lag] >= 0:
                x = logs[earlier]
                y = logs[later]
                terms = (1.0, x, y, x * x, y * y, (y - x) ** 2, (y - x) ** 3, (y - x) ** 4)
                counted = weight[later] * (1 if min(x, y) > floor else 1e-6)
                for index in range(len(terms)):
                    sums[batch, slots[lag], index] += counted * terms[index]
