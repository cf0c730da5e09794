"""Shocks as a learner knows them: moves counted in the data, as a part that plugs in for the true one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ham_agents.cfqi.moves import Counts
from ham_env.checks import Array, shown
from ham_env.economy.chain import Chain, Process, permanent_types
from ham_env.economy.shocks import Shocks
from ham_env.economy.states import States

WAGE_STEP = 0.01  # where shocks follow the wage, rounds log this far below and above it, to show how


@dataclass(frozen=True, eq=False)
class CountedShocks(Shocks):
    """One table of moves or, where shocks follow the wage, two: at a lower and at a higher log wage."""

    states: States
    tables: tuple[Array, ...]
    log_wages: tuple[float, ...] = ()
    shares: Array | None = field(default=None, kw_only=True)

    def process(self, wage: float) -> Process:
        if len(self.tables) == 1:
            return self._chains[0]
        low, high = self.log_wages
        # A line through the two, which flattens where they are too close to show a slope, and far from both.
        offset = np.clip(math.log(wage) - (low + high) / 2, -3 * WAGE_STEP, 3 * WAGE_STEP)
        weight = 0.5 + offset * (high - low) / ((high - low) ** 2 + (WAGE_STEP / 4) ** 2)
        lower, higher = (table / table.sum(axis=1, keepdims=True) for table in self.tables)
        return self._chain(np.maximum(lower + weight * (higher - lower), (lower + higher) / 4))

    @cached_property
    def _chains(self) -> list[Chain]:
        return [self._chain(table) for table in self.tables]

    def _chain(self, table: Array) -> Chain:
        return Chain(self.states.levels, table, self.shares, self.states)


@dataclass(frozen=True)
class Tally:
    """All the moves that bear on one economy. `shares` weighs its permanent types, if the user gave any."""

    states: States
    groups: list[Counts]
    log_wages: tuple[float, ...]
    shares: Array | None

    def estimate(self) -> CountedShocks:
        """The counted frequencies or, if they make no usable chain, those with the prior's half moves."""
        if self._usable:
            return self._shocks([group.transition for group in self.groups])
        return self._shocks([group.with_prior(self._allowed) for group in self.groups])

    def draw(self, rng: np.random.Generator) -> CountedShocks:
        return self._shocks([group.draw(self._allowed, rng) for group in self.groups])

    def gap(self, strict: bool) -> tuple[str, bool] | None:
        """What the moves leave open, if anything, and whether the equilibrium hangs on it.

        `strict` is for a single log, which cannot be asked for more.
        """
        counts, levels = self._all.counts, self.states.levels
        left, entered = counts.any(axis=1), counts.any(axis=0)
        if not left.all():
            matters = (entered & ~left).any() or left.mean() <= 0.5
            return f"no logged move starts at labor {shown(levels[~left])}: that state was never left", bool(
                matters
            )
        if self.shares is not None and self._usable:
            return None
        closed = min(self._types, key=len)
        if self._usable and 2 * len(closed) > len(levels):
            return None
        smoothed = Chain(levels, self._all.with_prior(self._allowed), self.shares).shares
        matters = strict or not self._usable or smoothed[closed].sum() < 0.99
        return (
            f"the state at labor {shown(levels[closed])} was never left in {counts[closed].sum():,.0f} "
            f"logged moves, so the data cannot tell whether it is permanent",
            bool(matters),
        )

    def _shocks(self, tables: list[Array]) -> CountedShocks:
        return CountedShocks(self.states, tuple(tables), self.log_wages, shares=self.shares)

    @cached_property
    def _all(self) -> Counts:
        return sum(self.groups[1:], self.groups[0])

    @cached_property
    def _types(self) -> list[Array]:
        return permanent_types(self._all.transition)

    @cached_property
    def _usable(self) -> bool:
        employed = self.states.levels[np.concatenate(self._types)].any()
        if self.shares is None:
            return bool(employed) and len(self._types) == 1
        # The known shares are even within each true type, so uneven sets of moves show a type torn apart.
        return bool(employed) and all(np.ptp(self.shares[each]) == 0 for each in self._types)

    @cached_property
    def _allowed(self) -> Array:
        """The moves that may be possible though never seen: all, but for those out of a permanent type."""
        allowed = np.ones(self._all.counts.shape, bool)
        for each in self._types if self.shares is not None and len(self._types) > 1 else ():
            allowed[each] = np.isin(np.arange(len(allowed)), each)
        return allowed
