"""Estimating the transition matrix of labour.

    labor_transitions    reads the transitions n → n' from a sample
    TransitionCounts     turns them into a transition matrix, and draws others from its posterior

Labour is exogenous, so a transition that was logged at one choice of savings is a valid sample at any other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_agents.sample import Sample
from ham_env.checks import Array
from ham_env.economy.ages import Ages
from ham_env.economy.chain import narrowed
from ham_env.economy.states import Interval, States, bracket

PSEUDO_COUNT = 0.5  # Jeffreys's prior
BOOTSTRAP_BLOCKS = 100  # the most groups of rows that a bootstrap of continuous labour reweights


@dataclass(frozen=True)
class LaborTransitions:
    """Transitions of labour. `+` pools those of two samples.

    With finitely many states, `table[i, j]` counts the moves from i to j. With continuous labour, `table` has
    a row `[n, n']` for each transition.
    """

    states: States
    table: Array

    def __add__(self, more: LaborTransitions) -> LaborTransitions:
        pooled = np.vstack([self.table, more.table]) if self.states.inputs else self.table + more.table
        return LaborTransitions(self.states, pooled)

    def counted(self) -> TransitionCounts:
        """The counts between the states' levels. Continuous labour is smoothed onto them."""
        if isinstance(self.states, Interval):
            return _smoothed_counts(self.states, *np.log(self.table.T))
        return TransitionCounts(self.states.levels, self.table)


def labor_transitions(sample: Sample, rows: Array | slice = slice(None)) -> LaborTransitions:
    """The transitions in these rows of the sample. A life cycle pools the survivors of all ages."""
    states = sample.task.states.coarse
    before = sample.task.entries(sample.observations[rows])
    after = sample.task.entries(sample.next_observations[rows])
    if states.inputs:
        return LaborTransitions(states, np.hstack([before[:, :1], after[:, :1]]))
    moves = np.array([states.index_of(before), states.index_of(after)])
    if isinstance(states, Ages):
        states = states.base
        moves = moves[:, ~sample.terminals[rows]] % states.size
    counts = np.bincount(moves[0] * states.size + moves[1], minlength=states.size**2)
    return LaborTransitions(states, counts.reshape(states.size, -1).astype(float))


@dataclass(frozen=True)
class TransitionCounts:
    """`counts[i, j]` transitions went from state i, whose labour is `levels[i]`, to state j."""

    levels: Array
    counts: Array

    @property
    def transition(self) -> Array:
        """The maximum likelihood estimate. An unvisited state takes the row of the nearest visited level."""
        visited = np.flatnonzero(self.counts.any(axis=1))
        nearest = visited[np.abs(self.levels[:, None] - self.levels[visited]).argmin(axis=1)]
        nearest[visited] = visited
        return np.asarray(self.counts[nearest] / self.counts[nearest].sum(axis=1, keepdims=True))

    def with_prior(self, allowed: Array) -> Array:
        """The counts, plus a pseudo-count for each transition that was seen, and one more for each row.

        The row's unseen transitions that are `allowed` share that one. A share falls by three quarters with
        each level of distance from a state that the row did reach, since a large jump is less likely than a
        small one. A state that nobody entered has a distance of 1.
        """
        rank = np.argsort(np.argsort(self.levels, kind="stable"))
        apart = np.abs(rank[:, None] - rank)
        distance = np.array([apart[row > 0].min(axis=0, initial=len(rank)) for row in self.counts])
        distance[:, ~(self.counts * (apart > 0)).any(axis=0)] = 1
        unseen = (allowed & (self.counts == 0)) * 0.25**distance
        extra = (self.counts > 0) + unseen / (unseen.sum(axis=1, keepdims=True) + 1e-300)
        return np.asarray(self.counts + PSEUDO_COUNT * extra)

    def draw(self, allowed: Array, rng: np.random.Generator) -> Array:
        """Unnormalised rows from the Dirichlet posterior, which can hold transitions that were never seen."""
        weights = self.with_prior(allowed)
        return np.asarray(rng.gamma(weights) + 1e-12 * weights)


@dataclass(frozen=True)
class PanelCounts(TransitionCounts):
    """Counts of (aggregate state, job) in a panel whose households share their aggregate shocks:

        P(s', e' | s, e) = P(s' | s) P(e' | s, e, s').

    The first factor comes from `dates[s, s']`, which counts each date once, and the second from the rows.
    """

    dates: Array

    @property
    def transition(self) -> Array:
        return self._factored(self.dates, super().transition)

    def with_prior(self, allowed: Array) -> Array:
        table = super().with_prior(allowed)
        return np.asarray(self._factored(self.dates + PSEUDO_COUNT, table) * table.sum(axis=1, keepdims=True))

    def draw(self, allowed: Array, rng: np.random.Generator) -> Array:
        jobs = TransitionCounts(self.levels, self.counts).draw(allowed, rng)
        return self._factored(rng.gamma(self.dates + PSEUDO_COUNT), jobs)

    @staticmethod
    def _factored(dates: Array, table: Array) -> Array:
        """The 4 by 4 matrix with P(s' | s) from `dates`, and P(e' | s, e, s') from `table`.

        A factor without counts is uniform.
        """
        dates = np.where(dates.any(axis=1, keepdims=True), dates, 1.0)
        aggregate = dates / dates.sum(axis=1, keepdims=True)
        jobs = table.reshape(2, 2, 2, 2)
        jobs = np.where(jobs.any(axis=3, keepdims=True), jobs, 1.0)
        return np.reshape(aggregate[:, None, :, None] * jobs / jobs.sum(axis=3, keepdims=True), (4, 4))


@dataclass(frozen=True)
class SmoothedCounts(TransitionCounts):
    """Counts for continuous labour, on a grid of levels.

    Neighbouring levels share observations, so their rows are not independent. A draw is therefore a Bayesian
    bootstrap of groups of observations. `blocks` has each group's counts, of shape (groups, levels, levels).
    """

    blocks: Array

    def draw(self, allowed: Array, rng: np.random.Generator) -> Array:
        return np.asarray(np.tensordot(rng.exponential(size=len(self.blocks)), self.blocks, 1))


def _smoothed_counts(states: Interval, before: Array, after: Array) -> SmoothedCounts:
    """Counts on the states' levels, from log labour `before` and `after` each transition.

    Each level takes the transitions that start nearest to it. A local linear regression shifts them to start
    at the level itself, since the spread of their starts is not risk. Each end is then shared between the two
    levels around it.
    """
    levels = states.levels
    order = np.argsort(before)
    before, after = before[order], after[order]
    block = order % min(BOOTSTRAP_BLOCKS, len(order) // 10 or 1)
    neighbours = min(len(before), max(100, round(2 * len(before) ** 0.8)))
    blocks = np.zeros((block.max() + 1, len(levels), len(levels)))
    for row, level in enumerate(np.log(levels)):
        first = np.clip(np.searchsorted(before, level) - neighbours // 2, 0, len(before) - neighbours)
        near = slice(first, first + neighbours)
        centred = before[near] - before[near].mean()
        slope = centred @ after[near] / (centred @ centred + 1e-300)
        shifted = after[near] - slope * (before[near] - level)
        below, share_above = bracket(levels, narrowed(states, shifted))
        cells = block[near] * len(levels) + below  # in the flattened `blocks[:, row]`
        counts = np.bincount(
            np.append(cells, cells + 1), np.append(1 - share_above, share_above), blocks[:, row].size
        )
        blocks[:, row] = counts.reshape(len(blocks), -1)
    return SmoothedCounts(levels, blocks.sum(axis=0), blocks)
