"""A household's exogenous states: as an observation shows them, and as the solvers' table holds them.

An observation is a household's holdings of each asset, followed by its *entries*: labour first, and then
whatever else the economy has, such as age or prices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array


class States:
    """The map between an observation's entries and the states of the solvers' finite chain."""

    # How many entries are continuous inputs of the function that a learner fits for a state.
    inputs = 0

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry."""
        raise NotImplementedError

    @property
    def levels(self) -> Array:
        """Labour in each state of the chain."""
        raise NotImplementedError

    @property
    def prices(self) -> tuple[float, ...]:
        """The last entries: the market condition `z` with `observe_prices`, and otherwise none."""
        return ()

    @property
    def lifespan(self) -> int | None:
        """The most periods that a household lives, or None if it lives for ever."""
        return None

    def entries_of(self, index: Any) -> list[Any]:
        """A column for each entry, at one state of the chain or at an array of them."""
        raise NotImplementedError

    def index_of(self, entries: Array) -> Array:
        """For entries of shape (n, width), which of the `size` states each row is in. Others are refused."""
        raise NotImplementedError

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        """Pairs of (state of the chain, weight), each of shape (n,), that together stand for each row."""
        return [(self.index_of(entries), np.ones_like(entries[:, 0]))]

    def successors(self, state: Array) -> Array:
        """A row for each of these states of a population, with the chain's states that may follow it."""
        return np.tile(np.arange(len(self.levels)), (len(state), 1))

    def implied(self, options: dict[str, float]) -> dict[str, float]:
        """These reset options, with the other entries that they imply."""
        return options

    def table(self, transition: Any, discount: Array, shares: Array, efficiency: Array) -> StateTable:
        """The solvers' table, from the transition matrix of the shocks and a value for each state."""
        return StateTable(self, self.columns, transition, discount, shares, efficiency)

    def with_prices(self, entries: list[Any]) -> list[Any]:
        """These columns, followed by one for each observed price."""
        return entries + [price + 0 * entries[0] for price in self.prices]

    @property
    def width(self) -> int:
        """The number of entries."""
        return len(self.names)

    @cached_property
    def size(self) -> int:
        """How many functions a learner fits to cover all states."""
        return len(self.levels)

    @property
    def coarse(self) -> States:
        """The states between which transitions are random: these, but without any aggregate capital."""
        return self

    @property
    def options(self) -> tuple[str, ...]:
        """The entries that a reset may set."""
        return self.names[: self.width - len(self.prices)]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Each entry by name, at every state of the chain."""
        entries = np.array(self.entries_of(np.arange(len(self.levels))), float)
        return dict(zip(self.names, entries, strict=True))

    @property
    def _price_names(self) -> list[str]:
        return ["wage", "rent", *(f"rent_{k}" for k in range(2, len(self.prices)))][: len(self.prices)]


@dataclass(frozen=True)
class Levels(States):
    """Finitely many levels of labour. If two states share one, the state's index follows it."""

    labor: tuple[float, ...]
    prices: tuple[float, ...] = ()
    # Each state's place in the user's own list. An estimated chain keeps it, with these states.
    order: tuple[int, ...] = field(default=(), compare=False)

    @cached_property
    def levels(self) -> Array:
        return np.array(self.labor)

    @cached_property
    def indexed(self) -> bool:
        """Whether observations show the state's index."""
        return repeats(self.levels)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("labor", *["state"] * self.indexed, *self._price_names)

    def entries_of(self, index: Any) -> list[Any]:
        labor = self.labor[index] if isinstance(index, int) else self.levels.take(index)
        entries = [labor, index] if self.indexed else [labor]
        return self.with_prices(entries) if self.prices else entries

    def implied(self, options: dict[str, float]) -> dict[str, float]:
        """A state implies its labour, and a level that no other state shares implies its state."""
        if "state" in options:
            return {"labor": self.levels.take(int(options["state"]), mode="clip")} | options
        if "labor" in options and self.indexed:
            matches = np.flatnonzero(np.isclose(self.levels, options["labor"], atol=0))
            if len(matches) > 1:
                raise ValueError(f"the states {matches} share that labor level. Set the reset option state")
            return {"state": matches.sum()} | options  # with no match, `index_of` refuses the level
        return options

    def nearest(self, columns: Any) -> Any:
        """The state that columns of entries show, unchecked."""
        if self.indexed:
            return np.clip(columns[1], 0, self.size - 1).astype(np.intp)
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, columns[0])

    def index_of(self, entries: Array) -> Array:
        if self.indexed:
            whole_numbers("state", entries[:, 1], self.size)
        index: Array = self.nearest(entries.T)
        labor = entries[:, 0]
        strange = np.abs(labor - np.take(self.levels, index)) > 1e-5 * self.levels.max()  # beyond float32
        if strange.any():
            allowed = ", ".join(f"{level:.6g}" for level in self.labor)
            raise ValueError(f"labor must be one of [{allowed}], by state, got {labor[strange][0]:g}")
        return index


@dataclass(frozen=True)
class Interval(States):
    """Continuous labour, which the solvers follow on `NODES` levels. A learner fits one function of it."""

    low: float
    high: float
    prices: tuple[float, ...] = ()

    NODES = 49
    size = inputs = 1

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("labor", *self._price_names)

    @cached_property
    def levels(self) -> Array:
        return np.geomspace(self.low, self.high, self.NODES)

    @property
    def added_variance(self) -> float:
        """The variance that log labour gains when it is split between its two nearest levels."""
        return (math.log(self.high / self.low) / (self.NODES - 1)) ** 2 / 6

    def entries_of(self, index: Any) -> list[Any]:
        return self.with_prices([self.levels.take(index)])

    def index_of(self, entries: Array) -> Array:
        return (0 * entries[:, 0]).astype(np.intp)

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        below, above = bracket(self.levels, entries[:, 0])
        return [(below, 1 - above), (below + 1, above)]


@dataclass(frozen=True, eq=False)
class StateTable:
    """What the solvers know of each exogenous state. Vectors have shape (states,).

    Attributes:
        states: How an observation shows them.
        columns: The entries of an observation, by name: labour, and perhaps age or the aggregate state.
        transition: The probabilities of next period's states, for a household that lives on. It may be
            sparse.
        discount: The weight of next period, which includes the probability of living to see it.
        shares: Of the population.
        efficiency: The units of labour that an hour supplies.
        survivors, deaths: For each household, those who live on and those who die, per head of next period's
            population. They are None if nobody dies.
        births: Those who enter each state each period, with no assets.
        cohorts: The tables of consecutive ages, each of which leads only to the next.
    """

    states: States
    columns: dict[str, Array]
    transition: Any
    discount: Array
    shares: Array
    efficiency: Array
    survivors: Array | None = None
    deaths: Array | None = None
    births: Array | None = None
    cohorts: tuple[StateTable, ...] = ()

    def __len__(self) -> int:
        return len(self.discount)

    @property
    def labor(self) -> Array:
        return self.columns["labor"]

    @cached_property
    def entries(self) -> list[Array]:
        """The columns with shape (states, 1), so that they broadcast against a grid of assets."""
        return [column[:, None] for column in self.columns.values()]

    @cached_property
    def mean_labor(self) -> float:
        """The population's labour supply, if everybody works one hour."""
        return float(self.shares @ self.efficiency)

    @property
    def starting_shares(self) -> Array:
        """The shares of the households whose lives are valued: newborns or, if there are none, everybody."""
        return self.shares if self.births is None else self.births / self.births.sum()

    @cached_property
    def discounted(self) -> Any:
        """The matrix that takes next period's values to their discounted expectation."""
        return _for_products(self.transition * self.discount[:, None])

    @cached_property
    def flows(self) -> Any:
        """The matrix that takes this period's mass to the survivors' mass next period."""
        return _for_products(self.transition.T * (1 if self.survivors is None else self.survivors))

    @cached_property
    def signed(self) -> bool:
        """Whether some weights are negative, as those of a polynomial in aggregate capital are."""
        return bool(self.transition.min() < 0)

    @cached_property
    def last_age(self) -> Array:
        """The indices of the states with no future."""
        return np.flatnonzero(self.discount == 0)

    def present_value(self, flow: Array) -> Array:
        """Each state's expected sum of a discounted flow, which depends on the state alone."""
        if not self.cohorts:
            return np.linalg.solve(np.eye(len(self)) - self.discounted, flow)
        values = flow.reshape(len(self.cohorts), -1).copy()
        for age in reversed(range(len(values) - 1)):
            values[age] += self.cohorts[age].discounted @ values[age + 1]
        return values.ravel()


def _for_products(matrix: Any) -> Any:
    """A dense or sparse matrix, stored by rows."""
    return np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()


def whole_numbers(name: str, column: Array, count: int) -> Array:
    """An entry of observations as integers from 0 to `count - 1`. Any other value is refused."""
    index: Array = np.clip(column, 0, count - 1).astype(np.intp)
    if (strange := index != column).any():
        checks.integer(f"an observation's {name}", column[strange][0], 0, count - 1)
    return index


def repeats(levels: Array) -> bool:
    """Whether a float32 observation of these levels could not tell them all apart."""
    rising = np.sort(levels)
    return bool((np.diff(rising) <= 1e-6 * rising[1:]).any())


def typical_level(levels: Array) -> float:
    """The middle one of the positive levels. It scales with the unit of money."""
    positive = np.sort(levels[levels > 0])
    return float(positive[len(positive) // 2])


def bracket(grid: Array, points: Array) -> tuple[Array, Array]:
    """For each point, the node below it and the weight that linear interpolation gives the node above."""
    below = np.clip(np.searchsorted(grid, points, side="right") - 1, 0, len(grid) - 2)
    return below, np.clip((points - np.take(grid, below)) / np.take(np.diff(grid), below), 0.0, 1.0)


def spread_on(grid: Array, points: Array, weights: Array) -> Array:
    """Mass on the grid, each point's split between its neighbours so that the mean is kept."""
    below, above = bracket(grid, points)
    size = len(grid)
    return np.bincount(below, weights * (1 - above), size) + np.bincount(below + 1, weights * above, size)
