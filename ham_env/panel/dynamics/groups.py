"""Income groups, found by clustering log income, and the Markov chain of the transitions between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.panel.data import PanelData, moments, variance
from ham_env.panel.dynamics.markov import stationary_distribution
from ham_env.panel.dynamics.pairs import LONGEST_LAG, row_weights

MAX_LEVELS = 50
_MAX_DEFAULT_CLUSTERS = 25
_CANDIDATE_CUTS = 300  # of each of two kinds, among which k-means chooses
_EM_ITERATIONS = 300
_EM_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class IncomeGroups:
    """A panel with each row in an income group.

    Attributes:
        group: Each row's group, numbered from the poorest.
        notes: Warnings about how the groups were formed.
    """

    panel: PanelData
    group: Array
    notes: tuple[str, ...] = ()

    def chain(self, household_weights: Array | None = None) -> tuple[Array, Array]:
        """Strictly increasing labour levels, and the transition matrix between them.

        `household_weights` counts each household that many times, for a bootstrap. Every level can be
        reached from every other: a group that a resample cuts off joins its neighbour, so the chain may
        have fewer levels, and just one if the resample shows no mobility at all.
        """
        sums, flows = self.count(household_weights)
        merge = _merges(sums[0], flows, self._centres)
        size, first, second = sums @ merge
        flows = merge.T @ flows @ merge
        if len(size) == 1:
            return np.ones(1), np.ones((1, 1))
        transition = flows / flows.sum(axis=1, keepdims=True)
        shares = stationary_distribution(transition)
        means = first / size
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
        weight = self.panel.weight
        origin, length = _successive(self.panel)
        lag = length.min()  # waves two and three years apart have no one-period transition
        origin = origin[length == lag]
        power = np.linalg.matrix_power(transition, lag)
        covariance = np.cov(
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
            "autocorrelation_data": float(covariance[0, 1] / np.sqrt(covariance.diagonal().prod())),
            "autocorrelation_chain": float((shares * deviations) @ power @ deviations / total),
            "shares_data": observed.tolist(),
            "shares_chain": shares.tolist(),
            "notes": notes,
        }

    @cached_property
    def _centres(self) -> Array:
        """Each group's unweighted mean of log income."""
        size, first, _ = moments(self.group, np.broadcast_to(1.0, len(self.group)), self.panel.logs)
        return np.asarray(first / size)

    @cached_property
    def _transitions(self) -> tuple[Array, Array, Array]:
        """The distinct lengths of the transitions in periods, and each transition's later row and cell.

        A cell is a flat index into an array of shape (lengths, earlier group, later group).
        """
        origin, length = _successive(self.panel)
        lengths = np.flatnonzero(np.bincount(length))
        groups = len(self._centres)
        rows = np.searchsorted(lengths, length) * groups + self.group[origin]
        cells = rows * groups + self.group[origin + 1]
        return lengths, origin + 1, cells

    def count(self, household_weights: Array | None = None) -> tuple[Array, Array]:
        """The `moments` of log income in each group, and the weighted counts of one-period transitions.

        Their shapes are (3, groups) and (earlier group, later group).
        """
        weight = row_weights(self.panel, household_weights)
        groups = len(self._centres)
        lengths, later, cells = self._transitions
        # A transition takes the later row's weight, which is the one that surveys correct for attrition.
        counts = np.bincount(cells, weight[later], len(lengths) * groups**2).reshape(-1, groups, groups)
        return moments(self.group, weight, self.panel.logs), _one_period_counts(lengths, counts)


def group_incomes(panel: PanelData, levels: int | None = None) -> IncomeGroups:
    """Group a panel's incomes into at most `levels` levels, from 2 to 50.

    By default, incomes that come in a few clusters get a level for each, and others get 7 to 15 levels,
    by the number of transitions (fewer in a very small panel).
    """
    if not isinstance(panel, PanelData):
        raise ValueError(f"panel must come from read_panel, got {type(panel).__name__}")
    if levels is not None:
        levels = checks.integer("levels", levels, 2, MAX_LEVELS)
    logs = panel.logs
    origins, _ = _successive(panel)
    transitions = len(origins)
    if np.ptp(logs) < 1e-6:
        raise ValueError("the panel shows no income risk: after scaling, every income is the same")

    # Dividing by each period's sample mean spreads equal incomes by that mean's standard error.
    mean_error = 0.0
    if panel.report["detrended"]:
        squares = moments(panel.period, panel.weight**2, panel.income, centre=1)[2]
        mean_error = np.median(np.sqrt(squares) / moments(panel.period, panel.weight, panel.income)[0])
    clusters = _cluster_cuts(logs, panel.weight, min(0.015 + 2 * mean_error, 0.06))

    count = levels or _default_levels(transitions)
    if (
        levels is None
        and clusters is not None
        and len(clusters) < min(_MAX_DEFAULT_CLUSTERS, transitions**0.5)
    ):
        count = len(clusters) + 1
    candidates = _candidate_cuts(logs) if clusters is None else clusters
    cuts = _kmeans_cuts(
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
            f"periods or fewer levels, or check income (--income) and detrend (--detrend)"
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
    """7 to 15 levels, and fewer for a panel with under 150 transitions."""
    if transitions < 150:
        return max(2, int((transitions / 3) ** 0.5))
    return min(15, max(7, round(1.2 * transitions**0.25)))


def _largest_class(size: Array, flows: Array) -> Array:
    """Whether each group is in the communicating class with the largest total `size`."""
    reach = (flows > 0) | np.eye(len(size), dtype=bool)
    for _ in range(len(size).bit_length()):
        reach = reach @ reach
    mutual = reach & reach.T
    return np.asarray(mutual[np.argmax(mutual @ size)])


def _merges(size: Array, flows: Array, centres: Array) -> Array:
    """Merge groups with their nearest neighbours until their chain is irreducible.

    Returns a matrix of 0 and 1, of shape (groups, merged groups).
    """
    merge = np.eye(len(size))
    while merge.shape[1] > 1:
        mass = size @ merge / size.sum()
        moved = merge.T @ flows @ merge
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


def _one_period_counts(lengths: Array, counts: Array) -> Array:
    """The expected counts of one-period transitions, given `counts[i]` of those over `lengths[i]` periods.

    The EM algorithm maximises the likelihood of the transition matrix, treating skipped periods as missing.
    """
    if lengths.tolist() == [1]:
        return np.asarray(counts[0])
    # A transition over k periods starts as one jump and k - 1 stays, so unobserved jumps stay at zero.
    stays = np.tensordot(lengths - 1, counts, 1)
    expected = counts.sum(axis=0) + np.diag(stays.sum(axis=0) + stays.sum(axis=1)) / 2
    for _ in range(_EM_ITERATIONS):
        transition = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
        powers = [np.eye(len(expected))]
        for _ in range(lengths[-1]):
            powers.append(powers[-1] @ transition)
        ratios = {
            k: observed / np.maximum(powers[k], 1e-200) for k, observed in zip(lengths, counts, strict=True)
        }
        # The log-likelihood's gradient in the transition matrix, by a backward pass over the periods.
        backward = np.zeros_like(expected)
        gradient = np.zeros_like(expected)
        for k in range(lengths[-1], 0, -1):
            backward = backward @ transition.T + ratios.get(k, 0)
            gradient += powers[k - 1].T @ backward
        before = expected
        expected = transition * gradient
        if np.abs(expected - before).sum() <= _EM_TOLERANCE * expected.sum():
            break
    return np.asarray(expected)


def _cluster_cuts(logs: Array, weights: Array, tolerance: float) -> Array | None:
    """The cuts between clusters of near-equal incomes, or None if incomes do not come in clusters.

    The fewest clusters are taken that are narrower than the gaps between them, have a standard deviation
    within `tolerance`, and leave next to none of the variance inside them.
    """
    values = np.unique(logs)
    gaps = np.diff(values)
    narrower = max(len(gaps) - MAX_LEVELS, 0)
    wide = np.flatnonzero(gaps >= np.partition(gaps, narrower)[narrower])  # sorting all gaps is slow
    widest = wide[np.argsort(-gaps[wide], kind="stable")[: MAX_LEVELS - 1]]
    centre = weights @ logs / weights.sum()
    for count in range(1, len(widest) + 1):
        ends = np.sort(widest[:count])
        starts = np.append(0, ends + 1)
        if (values[np.append(ends, -1)] - values[starts]).max() >= gaps[widest[count - 1]]:
            continue
        cluster = np.searchsorted(values[ends], logs)
        size, first, second = moments(cluster, weights, logs, centre)
        within = second - first**2 / size
        if within.sum() <= 0.02 * second.sum() and (within <= tolerance**2 * size).all():
            return np.asarray(values[ends] + gaps[ends] / 2)
    return None


def _candidate_cuts(logs: Array) -> Array:
    """Candidate cuts: evenly spaced for the tails, and at quantiles in case outliers stretch the range."""
    grid = np.linspace(0, 1, _CANDIDATE_CUTS)
    cuts = np.concatenate([logs.min() + grid * np.ptp(logs), np.quantile(logs, grid)])
    # Halfway between multiples of a small number, so that rounding errors cannot part equal incomes.
    resolution = np.ptp(logs) * 1e-5 * np.pi
    return np.asarray(logs.min() + np.unique(np.round((cuts - logs.min()) / resolution) + 0.5) * resolution)


def _kmeans_cuts(
    logs: Array, weights: Array, origins: Array, cuts: Array, count: int, fewest: float
) -> Array:
    """Those of `cuts` that give `count` groups with the least variance inside them: exact 1-D k-means.

    Where it can be done, at least `fewest` of the rows `origins` fall in each group.
    """
    bins = np.searchsorted(cuts, logs)
    filled = np.flatnonzero(np.bincount(bins))
    if len(filled) <= count:
        return np.asarray(cuts[filled[:-1]])

    def between(values: Array) -> Array:
        """The sum over filled bins i to j - 1, at [i, j]."""
        running = np.append(0, np.cumsum(values[filled]))
        return np.asarray(running[None, :] - running[:, None])

    size, first, second = map(between, moments(bins, weights, logs, weights @ logs / weights.sum()))
    too_few = between(np.bincount(bins[origins], minlength=len(cuts) + 1)) < fewest
    cost = second - first**2 / np.where(size > 0, size, np.inf) + too_few * second[0, -1]
    cost[np.tril_indices_from(cost)] = np.inf

    # Dynamic programming: best[j] is the least cost of dividing the first j bins into the groups so far.
    best = cost[0]
    choices = []
    for _ in range(count - 1):
        totals = best[:, None] + cost
        choices.append(totals.argmin(axis=0))
        best = totals.min(axis=0)
    chosen = []
    end = len(filled)
    for choice in reversed(choices):
        end = choice[end]
        chosen.append(cuts[filled[end - 1]])
    return np.array(chosen[::-1])
