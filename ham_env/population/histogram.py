"""A population as mass on a grid of total assets and labour."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.chain import Chain
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.states import Levels, States, spread_on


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
    def uniform(cls, grid: Array, chain: Chain, top: float) -> Distribution:
        """Assets uniform from the bottom of the grid to `top`, and labour at its long-run shares."""
        edges = np.append(grid[grid < top], top)
        weights = spread_on(grid, (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (top - grid[0]))
        return cls(grid, chain.levels, np.outer(chain.shares, weights), chain.states)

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
        entries = (self.shown or Levels(tuple(self.labor.tolist()))).show(state)
        return np.column_stack([np.tile(self.assets, len(self.labor)), *entries])

    def observations(self, budget: Budget) -> Array:
        """The same, with the assets held in the best portfolio."""
        states = self.states
        return np.hstack([best_portfolio(budget, states[:, 0]), states[:, 1:]])

    @property
    def wealth(self) -> Array:
        """The share of households at each level of assets."""
        return np.asarray(self.mass.sum(axis=0))

    def effective(self, hours: Array) -> float:
        """The mean of the nodes' hours, weighted by labour."""
        labor = (self.mass * self.labor[:, None]).ravel()
        return float(labor @ hours / labor.sum())

    @property
    def share_at_cap(self) -> float:
        """The share of households in the top 1% of the range of assets."""
        return float(self.wealth[self.assets >= self.assets[-1] - 0.01 * np.ptp(self.assets)].sum())

    def cap_note(self) -> str | None:
        """A few households at a high cap can hold much of the wealth, so both shares count."""
        held = (
            self.share_at_cap * np.ptp(self.assets) / max(self.wealth @ self.assets - self.assets[0], 1e-300)
        )
        if self.share_at_cap < 1e-3 and held < 1e-2:
            return None
        return (
            f"max_assets={self.assets[-1]:g} binds: {self.share_at_cap:.2%} of households are at the top, "
            f"with {min(held, 1):.1%} of the wealth. Raise it, unless the cap is part of your model."
        )


def share_below(level: float, assets: Array, wealth: Array) -> float:
    """Each node's mass counts as spread halfway to its neighbours."""
    return float(np.interp(level, (assets[1:] + assets[:-1]) / 2, np.cumsum(wealth)[:-1]))


def grid_points(levels: int) -> int:
    """How many asset nodes the solvers use, so that their cost varies little with the chain."""
    return int(np.clip(6600 // levels, 400, 2000))
