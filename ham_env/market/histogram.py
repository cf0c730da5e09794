"""A population as mass on a grid of total assets and labour."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, best_portfolio
from ham_env.economy.chain import Chain
from ham_env.economy.states import Levels, States, StateTable, spread_on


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
