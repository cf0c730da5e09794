"""Income groups, and the Markov chain estimated from the transitions between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.panel.data import PanelData
from ham_env.panel.dynamics.clustering import candidate_cuts, cluster_cuts, kmeans_cuts
from ham_env.panel.dynamics.markov import one_period_counts, stationary_distribution, variance
from ham_env.panel.dynamics.pairs import LONGEST_LAG, row_weights
from ham_env.panel.moments import moments
from ham_env.panel.reading.table import option

MAX_LEVELS = 50
_MAX_DEFAULT_CLUSTERS = 25


@dataclass(frozen=True, eq=False)
class IncomeGroups:
    """A panel with each row in an income group, numbered from the poorest."""

    panel: PanelData
    group: Array
    notes: tuple[str, ...] = ()

    def chain(self, household_weights: Array | None = None) -> tuple[Array, Array]:
        """Strictly increasing labour levels, and the transition matrix between them.

        `household_weights` counts each household that many times, for a bootstrap. Every level can be
        reached from every other: a group that a resample cuts off joins its neighbour, so the chain may
        have fewer levels, and just one if the resample shows no mobility at all.
        """
        (size, first, second), flows = self.count(household_weights)
        merge = _merges(size, flows, self._centres)
        size, first, flows = size @ merge, first @ merge, merge.T @ flows @ merge
        if len(size) == 1:
            return np.ones(1), np.ones((1, 1))
        transition = flows / flows.sum(axis=1, keepdims=True)
        shares, means = stationary_distribution(transition), first / size
        total = second.sum() / size.sum() - (first.sum() / size.sum()) ** 2
        # The group means are scaled to give the stationary distribution the data's variance. That restores
        # the within-group variance, and cancels most of the sampling error in the stationary distribution. A
        # large correction would reflect nonstationarity and not sampling error, so it is capped.
        between = variance(means, size)
        correction = np.clip(between / variance(means, shares), 2 / 3, 3 / 2)
        levels = np.exp(np.sqrt(max(1.0, total / between) * correction) * (means - shares @ means))
        return levels / (shares @ levels), transition

    @cached_property
    def summary(self) -> dict[str, Any]:
        """How the chain's stationary distribution compares with the data. Moments are of log income."""
        levels, transition = self.chain()
        shares = stationary_distribution(transition)
        deviations = np.log(levels) - shares @ np.log(levels)
        total = shares @ deviations**2
        weight, (origin, length) = self.panel.weight, _successive(self.panel)
        lag = length.min()  # waves two and three years apart have no one-period transition
        origin, power = origin[length == lag], np.linalg.matrix_power(transition, lag)
        pairs = np.cov(
            self.panel.logs[origin], self.panel.logs[origin + 1], aweights=weight[origin + 1], ddof=0
        )
        observed = np.bincount(self.group, weight) / weight.sum()
        notes = list(self.notes)
        if np.abs(shares - observed).sum() / 2 > 0.15:
            notes.append("Incomes drift: the chain's stationary distribution is far from the panel's own.")
        return {
            "levels": len(levels),
            "log_variance_data": variance(self.panel.logs, weight),
            "log_variance_chain": float(total),
            "autocorrelation_data": float(pairs[0, 1] / np.sqrt(pairs[0, 0] * pairs[1, 1])),
            "autocorrelation_chain": float((shares * deviations) @ power @ deviations / total),
            "shares_data": observed.tolist(),
            "shares_chain": shares.tolist(),
            "notes": notes,
        }

    @cached_property
    def _centres(self) -> Array:
        size, first, _ = moments(self.group, np.broadcast_to(1.0, len(self.group)), self.panel.logs)
        return np.asarray(first / size)

    @cached_property
    def _transitions(self) -> tuple[Array, Array, Array]:
        """The distinct lengths of transitions; and each one's later row and cell in [length, from, to]."""
        origin, length = _successive(self.panel)
        lengths, count = np.flatnonzero(np.bincount(length)), len(self._centres)
        cells = (np.searchsorted(lengths, length) * count + self.group[origin]) * count + self.group[
            origin + 1
        ]
        return lengths, origin + 1, cells

    def count(self, household_weights: Array | None = None) -> tuple[Array, Array]:
        """Each group's weighted sums of 1, log income and its square, and the transition counts."""
        weight, count = row_weights(self.panel, household_weights), len(self._centres)
        lengths, later, cells = self._transitions
        # A transition takes the later row's weight, which is the one that surveys correct for attrition.
        counts = np.bincount(cells, weight[later], minlength=len(lengths) * count**2)
        return moments(self.group, weight, self.panel.logs), one_period_counts(
            lengths, counts.reshape(-1, count, count)
        )


def group_incomes(panel: PanelData, levels: int | None = None) -> IncomeGroups:
    """Group a panel's incomes into at most `levels` levels, from 2 to 50.

    By default, incomes that come in a few clusters get a level for each, and others get 7 to 15 levels,
    by the number of transitions (fewer in a very small panel).
    """
    if not isinstance(panel, PanelData):
        raise ValueError(f"panel must come from read_panel, got {type(panel).__name__}")
    if levels is not None:
        levels = checks.integer("levels", levels, 2, MAX_LEVELS)
    logs, origins = panel.logs, _successive(panel)[0]
    transitions = len(origins)
    if np.ptp(logs) < 1e-6:
        raise ValueError("the panel shows no income risk: after scaling, every income is the same")

    # Dividing by each period's sample mean spreads equal incomes by that mean's standard error.
    mean_error = 0.0
    if panel.report["detrended"]:
        squares = moments(panel.period, panel.weight**2, panel.income, centre=1)[2]
        mean_error = np.median(np.sqrt(squares) / moments(panel.period, panel.weight, panel.income)[0])
    clusters = cluster_cuts(logs, panel.weight, min(0.015 + 2 * mean_error, 0.06), MAX_LEVELS)

    count = levels or _default_levels(transitions)
    if (
        levels is None
        and clusters is not None
        and len(clusters) < min(_MAX_DEFAULT_CLUSTERS, transitions**0.5)
    ):
        count = len(clusters) + 1
    candidates = candidate_cuts(logs) if clusters is None else clusters
    cuts = kmeans_cuts(
        logs, panel.weight, origins, candidates, count, fewest=min(20, transitions / (4 * count))
    )
    groups = IncomeGroups(panel, np.searchsorted(cuts, logs))

    (size, *_), flows = groups.count()
    merge = _merges(size, flows, groups._centres)
    outside = ~_largest_class(size, flows)
    # A few rows may be cut off by chance, but not a large part of a large panel.
    if merge.shape[1] == 1 or (
        size @ outside > 0.25 * size.sum() and outside[groups.group[origins]].sum() >= 50
    ):
        raise ValueError(
            f"the panel shows no mobility, or only one way, between some of its {len(size)} income groups "
            f"(transitions counted: {transitions:,}), so it has no unique stationary distribution. Use more "
            f"periods or fewer levels, or check {option('income')} and {option('detrend')}"
        )

    notes = []
    if levels and len(size) < levels:
        notes.append(f"{levels} levels were asked for, but the panel has only {len(size)} distinct incomes.")
    if merge.shape[1] < len(size):
        notes.append(
            f"{len(size)} groups were merged into {merge.shape[1]}: too few households enter or leave some."
        )
    return IncomeGroups(panel, merge.argmax(axis=1)[groups.group], tuple(notes))


def _successive(panel: PanelData) -> tuple[Array, Array]:
    """The rows whose household is seen again, and how many periods later."""
    length = np.diff(panel.time)
    origin = np.flatnonzero((np.diff(panel.household) == 0) & (length > 0) & (length <= LONGEST_LAG))
    return origin, length[origin]


def _default_levels(transitions: int) -> int:
    if transitions < 150:
        return max(2, int((transitions / 3) ** 0.5))
    return min(15, max(7, round(1.2 * transitions**0.25)))


def _largest_class(size: Array, flows: Array) -> Array:
    """The largest communicating class of groups."""
    reach = (flows > 0) | np.eye(len(size), dtype=bool)
    for _ in range(len(size).bit_length()):
        reach = reach @ reach
    mutual = reach & reach.T
    return np.asarray(mutual[np.argmax(mutual @ size)])


def _merges(size: Array, flows: Array, centres: Array) -> Array:
    """A 0/1 matrix from groups to merged groups whose chain is irreducible."""
    merge = np.eye(len(size))
    while merge.shape[1] > 1:
        mass, moved = size @ merge / size.sum(), merge.T @ flows @ merge
        degenerate = ~_largest_class(mass, moved)
        if not degenerate.any():
            # A small group that is entered often and left only once or twice would be nearly absorbing.
            shares = stationary_distribution(moved / moved.sum(axis=1, keepdims=True))
            degenerate = (mass < 0.05) & (shares > 3 * mass + 0.01)
            if not degenerate.any():
                break
        group = int(np.where(degenerate, mass, np.inf).argmin())
        middle = centres @ merge / merge.sum(axis=0)
        neighbours = [other for other in (group - 1, group + 1) if 0 <= other < len(mass)]
        merge[:, neighbours[np.abs(middle[neighbours] - middle[group]).argmin()]] += merge[:, group]
        merge = np.delete(merge, group, axis=1)
    return merge
