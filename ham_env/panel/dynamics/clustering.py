"""One-dimensional clustering: the cut points that divide log income into groups."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.panel.moments import moments

_BINS = 600


def cluster_cuts(logs: Array, weights: Array, tolerance: float, most: int) -> Array | None:
    """The cuts between clusters of near-equal incomes, or None if incomes do not come in clusters.

    The fewest clusters are taken that are narrower than the gaps between them, have a standard deviation
    within `tolerance`, and leave next to none of the variance inside them.
    """
    values = np.unique(logs)
    gaps = np.diff(values)
    narrower = max(len(gaps) - most, 0)
    wide = np.flatnonzero(gaps >= np.partition(gaps, narrower)[narrower])  # sorting all gaps is slow
    widest = wide[np.argsort(-gaps[wide], kind="stable")[: most - 1]]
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


def candidate_cuts(logs: Array) -> Array:
    """Candidate cuts: evenly spaced for the tails, and at quantiles in case outliers stretch the range."""
    grid = np.linspace(0, 1, _BINS // 2)
    cuts = np.concatenate([logs.min() + grid * np.ptp(logs), np.quantile(logs, grid)])
    # Halfway between multiples of a small number, so that rounding errors cannot part equal incomes.
    resolution = np.ptp(logs) * 1e-5 * np.pi
    return np.asarray(logs.min() + np.unique(np.round((cuts - logs.min()) / resolution) + 0.5) * resolution)


def kmeans_cuts(logs: Array, weights: Array, origins: Array, cuts: Array, count: int, fewest: float) -> Array:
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

    best, choices = cost[0], []
    for _ in range(count - 1):
        totals = best[:, None] + cost
        choices.append(totals.argmin(axis=0))
        best = totals.min(axis=0)
    chosen, end = [], len(filled)
    for choice in reversed(choices):
        end = choice[end]
        chosen.append(cuts[filled[end - 1]])
    return np.array(chosen[::-1])
