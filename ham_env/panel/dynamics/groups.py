"""Income groups, and the Markov chain counted from the moves between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.panel.dynamics.long_moves import spread_out
from ham_env.panel.dynamics.markov import stationary_distribution, variance
from ham_env.panel.dynamics.pairs import LONGEST_LAG, row_weights
from ham_env.panel.dynamics.partition import best_cuts, fine_cuts, natural_cuts
from ham_env.panel.moments import moments
from ham_env.panel.reading.clean import Panel
from ham_env.panel.reading.table import option

MAX_LEVELS = 50
_MAX_DEFAULT_CLUMPS = 25


@dataclass(frozen=True, eq=False)
class IncomeGroups:
    """A panel with each row in an income group, numbered from the poorest."""

    panel: Panel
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
        # Stretching the group means gives the chain's long run the data's variance. That puts back the
        # variance inside the groups, and cancels most of the noise that a short panel leaves in the
        # long-run shares. A large correction for the shares would be drift, not noise, so it is capped.
        seen = variance(means, size)
        correction = np.clip(seen / variance(means, shares), 2 / 3, 3 / 2)
        levels = np.exp(np.sqrt(max(1.0, total / seen) * correction) * (means - shares @ means))
        return levels / (shares @ levels), transition

    @cached_property
    def summary(self) -> dict[str, Any]:
        """How the chain, in its long run, compares with the data. Moments are of log income."""
        levels, transition = self.chain()
        shares = stationary_distribution(transition)
        spread = np.log(levels) - shares @ np.log(levels)
        total = shares @ spread**2
        weight, (origin, length) = self.panel.weight, _successive(self.panel)
        lag = length.min()  # waves two and three years apart have no move of one period
        origin, moved = origin[length == lag], np.linalg.matrix_power(transition, lag)
        pairs = np.cov(
            self.panel.logs[origin], self.panel.logs[origin + 1], aweights=weight[origin + 1], ddof=0
        )
        observed = np.bincount(self.group, weight) / weight.sum()
        notes = list(self.notes)
        if np.abs(shares - observed).sum() / 2 > 0.15:
            notes.append("Incomes drift: the chain's long-run distribution is far from the panel's own.")
        return {
            "levels": len(levels),
            "log_variance_data": variance(self.panel.logs, weight),
            "log_variance_chain": float(total),
            "autocorrelation_data": float(pairs[0, 1] / np.sqrt(pairs[0, 0] * pairs[1, 1])),
            "autocorrelation_chain": float((shares * spread) @ moved @ spread / total),
            "shares_data": observed.tolist(),
            "shares_chain": shares.tolist(),
            "notes": notes,
        }

    @cached_property
    def _centres(self) -> Array:
        size, first, _ = moments(self.group, np.broadcast_to(1.0, len(self.group)), self.panel.logs)
        return np.asarray(first / size)

    @cached_property
    def _moves(self) -> tuple[Array, Array, Array]:
        """The moves' lengths; and for each move, its later row and its place among [length, from, to]."""
        origin, length = _successive(self.panel)
        lengths, count = np.flatnonzero(np.bincount(length)), len(self._centres)
        cells = (np.searchsorted(lengths, length) * count + self.group[origin]) * count + self.group[
            origin + 1
        ]
        return lengths, origin + 1, cells

    def count(self, household_weights: Array | None = None) -> tuple[Array, Array]:
        """Each group's weighted sums of 1, log income and its square; and the weighted one-period moves."""
        weight, count = row_weights(self.panel, household_weights), len(self._centres)
        lengths, later, cells = self._moves
        # A move takes the later row's weight, which is the one that surveys correct for attrition.
        moves = np.bincount(cells, weight[later], minlength=len(lengths) * count**2)
        return moments(self.group, weight, self.panel.logs), spread_out(
            lengths, moves.reshape(-1, count, count)
        )


def group_incomes(panel: Panel, levels: int | None = None) -> IncomeGroups:
    """Group a panel's incomes into at most `levels` levels, from 2 to 50.

    By default, incomes that come in a few clumps get a level for each, and others get 7 to 15 levels,
    by the number of moves (fewer in a very small panel).
    """
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must come from read_panel, got {type(panel).__name__}")
    if levels is not None:
        levels = checks.integer("levels", levels, 2, MAX_LEVELS)
    logs, origins = panel.logs, _successive(panel)[0]
    moves = len(origins)
    if np.ptp(logs) < 1e-6:
        raise ValueError("the panel shows no income risk: after scaling, every income is the same")

    # Dividing by each period's sample mean smears equal incomes by that mean's standard error.
    smear = 0.0
    if panel.report["detrended"]:
        squares = moments(panel.period, panel.weight**2, panel.income, centre=1)[2]
        smear = np.median(np.sqrt(squares) / moments(panel.period, panel.weight, panel.income)[0])
    clumps = natural_cuts(logs, panel.weight, min(0.015 + 2 * smear, 0.06), MAX_LEVELS)

    count = levels or _default_levels(moves)
    if levels is None and clumps is not None and len(clumps) < min(_MAX_DEFAULT_CLUMPS, moves**0.5):
        count = len(clumps) + 1
    candidates = fine_cuts(logs) if clumps is None else clumps
    cuts = best_cuts(logs, panel.weight, origins, candidates, count, fewest=min(20, moves / (4 * count)))
    groups = IncomeGroups(panel, np.searchsorted(cuts, logs))

    (size, *_), flows = groups.count()
    merge = _merges(size, flows, groups._centres)
    apart = ~_main_class(size, flows)
    # A few stray moves can be chance. A large part of a large panel is not.
    if merge.shape[1] == 1 or (size @ apart > 0.25 * size.sum() and apart[groups.group[origins]].sum() >= 50):
        raise ValueError(
            f"the panel shows no mobility, or only one way, between some of its {len(size)} income groups "
            f"(moves counted: {moves:,}), so it has no single long-run distribution. Use more periods or "
            f"fewer levels, or check {option('income')} and {option('detrend')}"
        )

    notes = []
    if levels and len(size) < levels:
        notes.append(f"{levels} levels were asked for, but the panel has only {len(size)} distinct incomes.")
    if merge.shape[1] < len(size):
        notes.append(
            f"{len(size)} groups were merged into {merge.shape[1]}: too few moves enter or leave some."
        )
    return IncomeGroups(panel, merge.argmax(axis=1)[groups.group], tuple(notes))


def _successive(panel: Panel) -> tuple[Array, Array]:
    """The rows whose household is seen again, and how many periods later."""
    length = np.diff(panel.time)
    origin = np.flatnonzero((np.diff(panel.household) == 0) & (length > 0) & (length <= LONGEST_LAG))
    return origin, length[origin]


def _default_levels(moves: int) -> int:
    if moves < 150:
        return max(2, int((moves / 3) ** 0.5))
    return min(15, max(7, round(1.2 * moves**0.25)))


def _main_class(size: Array, flows: Array) -> Array:
    """The largest set of groups that can all reach one another."""
    reach = (flows > 0) | np.eye(len(size), dtype=bool)
    for _ in range(len(size).bit_length()):
        reach = reach @ reach
    mutual = reach & reach.T
    return np.asarray(mutual[np.argmax(mutual @ size)])


def _merges(size: Array, flows: Array, centres: Array) -> Array:
    """A 0/1 matrix from groups to the merged groups that make a sound chain."""
    merge = np.eye(len(size))
    while merge.shape[1] > 1:
        mass, moved = size @ merge / size.sum(), merge.T @ flows @ merge
        unsound = ~_main_class(mass, moved)
        if not unsound.any():
            # A small group that is entered often and left by a move or two would swallow the population.
            shares = stationary_distribution(moved / moved.sum(axis=1, keepdims=True))
            unsound = (mass < 0.05) & (shares > 3 * mass + 0.01)
            if not unsound.any():
                break
        group = int(np.where(unsound, mass, np.inf).argmin())
        middle = centres @ merge / merge.sum(axis=0)
        neighbours = [other for other in (group - 1, group + 1) if 0 <= other < len(mass)]
        merge[:, neighbours[np.abs(middle[neighbours] - middle[group]).argmin()]] += merge[:, group]
        merge = np.delete(merge, group, axis=1)
    return merge
