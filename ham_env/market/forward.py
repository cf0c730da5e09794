"""The histogram of households, and the forward step that moves it a period without sampling noise."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, best_portfolio
from ham_env.economy.chain import Chain
from ham_env.economy.states import States, StateTable, spread_on
from ham_env.household.labor_supply import FIRST, NEXT, clip_share, locate
from ham_env.jit import kernel

# The lotteries of all nodes, as in a sparse matrix: where each node's lotteries start, each lottery's lower
# node, and its probabilities of that node and the next.
Lotteries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Distribution:
    """`mass[i, j]` is the share of households in state i, with `labor[i]` and total `assets[j]`.

    `shown` turns a state's index into the entries of an observation.
    """

    assets: Array
    labor: Array
    mass: Array
    shown: States = field(repr=False)

    @classmethod
    def over(cls, states: StateTable | Chain, grid: Array, mass: Array) -> Distribution:
        """The distribution with this mass, of shape (states, nodes)."""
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
        """A row for each node, in the order of `mass.ravel()`: total assets, and then the state's entries."""
        state, node = np.indices(self.mass.shape).reshape(2, -1)
        return np.column_stack([self.assets[node], *self.shown.entries_of(state)])

    def observations(self, budget: Budget) -> Array:
        """`states`, with the total split into the best portfolio."""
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
        """A warning if `max_assets` binds."""
        return cap_note(self.assets, self.share_at_cap, float(self.wealth @ self.assets))


def near_cap(assets: Array) -> Array:
    """Which nodes lie in the top 1% of the grid's range."""
    return np.asarray(assets >= assets[-1] - 0.01 * (assets[-1] - assets[0]))


def cap_note(assets: Array, share: float, mean: float, when: str = "") -> str | None:
    """A warning if the `share` of households at the cap, or their share of the `mean` wealth, is notable."""
    held = share * (assets[-1] - assets[0]) / max(mean - assets[0], 1e-300)
    if share < 1e-3 and held < 1e-2:
        return None
    return (
        f"max_assets={assets[-1]:g} binds{when}: {share:.2%} of households are at the top, with "
        f"{min(held, 1):.1%} of the wealth. Raise it, unless the cap is part of your model."
    )


def share_below(level: float, assets: Array, wealth: Array) -> float:
    """The share of households below a level of assets. A node's mass is spread halfway to its neighbours."""
    return float(np.interp(level, (assets[1:] + assets[:-1]) / 2, np.cumsum(wealth)[:-1]))


def grid_points(states: StateTable) -> int:
    """How many asset nodes the solvers use, so that their cost varies little with the chain."""
    if states.cohorts:  # a life is too short to forget the dispersion that each age's lotteries add
        return int(np.clip(1800 // len(states.cohorts[0]), 400, 900))
    return int(np.clip(6600 // len(states), 400, 2000))


class ForwardOperator:
    """Each node's savings are split between two nodes (Young, 2010), and then its state moves.

    `savings` and `probabilities` run over states, then nodes, and on their last axis over choices. Without
    `probabilities` there is one choice. A mass has `shape`, which is (states, nodes).
    """

    def __init__(
        self, grid: Array, states: StateTable, savings: Array, probabilities: Array | None = None
    ) -> None:
        self.states = states
        self.shape = len(states), len(grid)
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
    """Move the survivors to their next states, and add the newborns."""
    following: Array = states.flows.dot(saved)
    if states.births is not None:
        following[:, 0] += states.births
    return following


def lotteries(grid: Array, savings: Array, probabilities: Array | None) -> Lotteries:
    """Split each choice of savings between the two nodes around it. The last axis runs over choices."""
    savings = np.ascontiguousarray(savings).reshape(-1, savings.shape[-1])
    chances = np.ones(savings.size) if probabilities is None else probabilities.ravel()
    starts = np.zeros(len(savings) + 1, np.uint32)
    table = starts, np.empty(savings.size, np.uint32), np.zeros((savings.size, 2))
    _fill_lotteries(grid, savings, chances.reshape(savings.shape), table)
    return table


@kernel
def _fill_lotteries(grid: Array, savings: Array, probabilities: Array, table: Lotteries) -> None:
    starts, lower, weights = table
    last = -1
    j = FIRST
    for row in range(len(savings)):
        for choice in range(savings.shape[1]):
            j, share = locate(grid, savings[row, choice], j)
            if not choice or j != lower[last]:  # many of a random policy's choices share a pair of nodes
                last += 1
                lower[last] = j
            above = clip_share(share)
            weights[last, 0] += probabilities[row, choice] * (1 - above)
            weights[last, 1] += probabilities[row, choice] * above
        starts[row + 1] = last + 1


@kernel
def _scatter_once(grid: Array, savings: Array, mass: Array, result: Array) -> None:
    for state in range(len(mass)):
        j = FIRST
        for node in range(mass.shape[1]):
            j, share = locate(grid, savings[state, node], j)
            above = clip_share(share) * mass[state, node]
            result[state, j] += mass[state, node] - above
            result[state, j + NEXT] += above


@kernel
def scatter(table: Lotteries, first: int, share: float, mass: Array, result: Array) -> None:
    """Add a `share` of the mass to `result`, at the nodes that it saves. Its first node is row `first`."""
    starts, lower, weights = table
    row = np.uint64(first)
    for state in range(len(mass)):
        saved = result[state]
        for node in range(mass.shape[1]):
            moved = share * mass[state, node]
            for k in range(starts[row], starts[row + NEXT]):
                saved[lower[k]] += weights[k, 0] * moved
                saved[lower[k] + NEXT] += weights[k, 1] * moved
            row += NEXT


@kernel
def _gather(table: Lotteries, values: Array, result: Array) -> None:
    """The transpose of `scatter`, for values of shape (states, nodes, columns)."""
    starts, lower, weights = table
    row = FIRST
    for state in range(len(result)):
        for node in range(result.shape[1]):
            for column in range(result.shape[2]):
                total = 0.0
                for k in range(starts[row], starts[row + NEXT]):
                    total += weights[k, 0] * values[state, lower[k], column]
                    total += weights[k, 1] * values[state, lower[k] + NEXT, column]
                result[state, node, column] = total
            row += NEXT
