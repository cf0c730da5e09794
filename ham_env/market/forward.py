"""The forward step: how a histogram of households moves in one period, without sampling noise."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, best_portfolio
from ham_env.economy.chain import Chain
from ham_env.economy.states import Levels, States, StateTable, spread_on
from ham_env.jit import kernel


@dataclass(frozen=True)
class Distribution:
    """`mass[i, j]` is the share of households in state i, with `labor[i]` and total `assets[j]`.

    `shown` says how the states are observed, where that is more than their labour.
    """

    assets: Array
    labor: Array
    mass: Array
    shown: States | None = field(default=None, repr=False)

    @classmethod
    def over(cls, states: StateTable | Chain, grid: Array, mass: Array) -> Distribution:
        return cls(grid, states.states.levels, mass, states.states)

    @classmethod
    def at_reset(cls, states: StateTable, grid: Array) -> Distribution:
        """Newborns with no assets or, where nobody is born, households with uniform assets."""
        if states.births is None:
            return cls.uniform(grid, states, grid[-1])
        return cls.over(states, grid, np.outer(states.starting_shares, np.arange(len(grid)) == 0))

    @classmethod
    def uniform(cls, grid: Array, chain: StateTable | Chain, top: float) -> Distribution:
        """Assets uniform from the bottom of the grid to `top`, and labour at its long-run shares."""
        edges = np.append(grid[grid < top], top)
        weights = spread_on(grid, (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (top - grid[0]))
        return cls.over(chain, grid, np.outer(chain.shares, weights))

    def on(self, grid: Array) -> Distribution:
        """The same population on another grid."""
        if grid is self.assets:
            return self
        below = [np.interp(grid, self.assets, np.cumsum(row)) for row in self.mass]
        return replace(self, assets=grid, mass=np.diff(below, axis=1, prepend=0.0))

    @property
    def states(self) -> Array:
        """`[assets, labor]` at each node, in the order of `mass.ravel()`, and the state if it is shared."""
        state = np.repeat(np.arange(len(self.labor)), len(self.assets))
        entries = (self.shown or Levels(tuple(self.labor.tolist()))).entries_of(state)
        return np.column_stack([np.tile(self.assets, len(self.labor)), *entries])

    def observations(self, budget: Budget) -> Array:
        """The same, with the assets held in the best portfolio."""
        states = self.states
        return np.hstack([best_portfolio(budget, states[:, 0]), states[:, 1:]])

    @property
    def wealth(self) -> Array:
        """The share of households at each level of assets."""
        return np.asarray(self.mass.sum(axis=0))

    @property
    def share_at_cap(self) -> float:
        """The share of households in the top 1% of the range of assets."""
        return float(self.wealth @ near_cap(self.assets))

    def cap_note(self) -> str | None:
        return cap_note(self.assets, self.share_at_cap, float(self.wealth @ self.assets))


def near_cap(assets: Array) -> Array:
    return np.asarray(assets >= assets[-1] - 0.01 * (assets[-1] - assets[0]))


def cap_note(assets: Array, share: float, mean: float, when: str = "") -> str | None:
    """A few households at a high cap can hold much of the `mean` wealth, so both shares count."""
    held = share * (assets[-1] - assets[0]) / max(mean - assets[0], 1e-300)
    if share < 1e-3 and held < 1e-2:
        return None
    return (
        f"max_assets={assets[-1]:g} binds{when}: {share:.2%} of households are at the top, with "
        f"{min(held, 1):.1%} of the wealth. Raise it, unless the cap is part of your model."
    )


def share_below(level: float, assets: Array, wealth: Array) -> float:
    """Each node's mass counts as spread halfway to its neighbours."""
    return float(np.interp(level, (assets[1:] + assets[:-1]) / 2, np.cumsum(wealth)[:-1]))


def grid_points(states: StateTable) -> int:
    """How many asset nodes the solvers use, so that their cost varies little with the chain."""
    if states.cohorts:  # a life is too short to forget the dispersion that each age's lotteries add
        return int(np.clip(1800 // len(states.cohorts[0]), 400, 900))
    return int(np.clip(6600 // len(states), 400, 2000))


# Where each node's lotteries start, and each lottery's lower node and two probabilities.
Lotteries = tuple[Array, Array, Array]


class ForwardOperator:
    """Each node's savings are split between two nodes (Young, 2010), and then its state moves.

    `savings` and `probabilities` hold each state's nodes in turn, and their last axis runs over choices.
    """

    def __init__(
        self, grid: Array, states: StateTable, savings: Array, probabilities: Array | None = None
    ) -> None:
        self.states, self.shape = states, (len(states), len(grid))
        self.lotteries = lotteries(grid, savings, probabilities)

    def forward(self, mass: Array) -> Array:
        """Next period's population."""
        return _next_period(self.states, self.saved(mass))

    def saved(self, mass: Array, first_state: int = 0) -> Array:
        """The mass by today's state and tomorrow's assets. It may be that of some consecutive states only."""
        result = np.zeros(mass.shape)
        scatter(self.lotteries, first_state * self.shape[1], 1.0, mass, result)
        return result

    def expectation(self, values: Array, matrix: Array) -> Array:
        """Each node's mean of next period's values, of shape (states, nodes, ...), weighted by the matrix."""
        expected = (matrix @ values.reshape(len(values), -1)).reshape(*self.shape, -1)
        result = np.empty(expected.shape)
        _gather(self.lotteries, expected, result)
        return result.reshape(values.shape)


def forward_once(grid: Array, states: StateTable, savings: Array, mass: Array) -> Array:
    """`ForwardOperator.forward` for certain savings, without storing the lotteries. A path uses each once."""
    saved = np.zeros(mass.shape)
    _scatter_once(grid, savings, mass, saved)
    return _next_period(states, saved)


def _next_period(states: StateTable, saved: Array) -> Array:
    following: Array = states.flows.dot(saved)
    if states.births is not None:
        following[:, 0] += states.births
    return following


def lotteries(grid: Array, savings: Array, probabilities: Array | None) -> Lotteries:
    savings = np.ascontiguousarray(savings).reshape(-1, savings.shape[-1])
    found = (
        np.empty(len(savings) + 1, np.uint32),
        np.empty(savings.size, np.uint32),
        np.empty((savings.size, 2)),
    )
    if probabilities is None:
        _certain_lotteries(grid, savings.ravel(), found)
    else:
        _lotteries(grid, savings, np.ascontiguousarray(probabilities).reshape(savings.shape), found)
    return found


@kernel
def _place(grid: Array, saved: float, j: np.uint64) -> tuple[np.uint64, float]:
    """The node below, searched from j since neighbours save alike, and the weight of the node above."""
    one, last = np.uint64(1), np.uint64(len(grid) - 2)  # unsigned indices spare a check for negative ones
    while j < last and grid[j + one] <= saved:
        j += one
    while j and grid[j] > saved:
        j -= one
    return j, min(max((saved - grid[j]) / (grid[j + one] - grid[j]), 0.0), 1.0)


@kernel
def _scatter_once(grid: Array, savings: Array, mass: Array, result: Array) -> None:
    for state in range(len(mass)):
        j = np.uint64(0)
        for node in range(mass.shape[1]):
            j, above = _place(grid, savings[state, node], j)
            result[state, j] += (1 - above) * mass[state, node]
            result[state, j + np.uint64(1)] += above * mass[state, node]


@kernel
def _certain_lotteries(grid: Array, savings: Array, found: Lotteries) -> None:
    starts, lower, weights = found
    for first in range(0, len(savings), len(grid)):
        j = np.uint64(0)
        for row in range(np.uint64(first), np.uint64(first + len(grid))):
            j, above = _place(grid, savings[row], j)
            starts[row], lower[row], weights[row, 0], weights[row, 1] = row, j, 1 - above, above
    starts[len(savings)] = len(savings)


@kernel
def _lotteries(grid: Array, savings: Array, probabilities: Array, found: Lotteries) -> None:
    starts, lower, weights = found
    size, j = 0, np.uint64(0)
    for row in range(len(savings)):
        starts[row] = size
        for choice in range(savings.shape[1]):
            j, above = _place(grid, savings[row, choice], j)
            if not choice or j != lower[size - 1]:  # many of a random policy's choices share a pair
                lower[size], weights[size, 0], weights[size, 1] = j, 0.0, 0.0
                size += 1
            weights[size - 1, 0] += probabilities[row, choice] * (1 - above)
            weights[size - 1, 1] += probabilities[row, choice] * above
    starts[len(savings)] = size


@kernel
def scatter(found: Lotteries, first: int, share: float, mass: Array, result: Array) -> None:
    """Add a share of the mass to where it saves, by the lotteries from the `first` on."""
    starts, lower, weights = found
    row, one = np.uint64(first), np.uint64(1)
    for state in range(len(mass)):
        own = result[state]
        for node in range(mass.shape[1]):
            moved = share * mass[state, node]
            for k in range(starts[row], starts[row + one]):
                own[lower[k]] += weights[k, 0] * moved
                own[lower[k] + one] += weights[k, 1] * moved
            row += one


@kernel
def _gather(found: Lotteries, values: Array, result: Array) -> None:
    starts, lower, weights = found
    row, one = np.uint64(0), np.uint64(1)
    for state in range(len(result)):
        for node in range(result.shape[1]):
            for column in range(result.shape[2]):
                total = 0.0
                for k in range(starts[row], starts[row + one]):
                    total += weights[k, 0] * values[state, lower[k], column]
                    total += weights[k, 1] * values[state, lower[k] + one, column]
                result[state, node, column] = total
            row += one
