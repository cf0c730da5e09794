"""A household's exogenous states: as an observation shows them, and as the solvers' table holds them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ham_env import checks
from ham_env.checks import Array


class States(Protocol):
    """`entries` are always rows of `width` numbers, the first of which is labour."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of the entries."""

    @property
    def width(self) -> int: ...

    @property
    def prices(self) -> tuple[float, ...]:
        """The last entries: the market condition `z` with `observe_prices`, and otherwise none."""

    @property
    def levels(self) -> Array:
        """Labour in each state of the solvers' finite chain."""

    @property
    def size(self) -> int:
        """How many functions a learner fits to cover all states."""

    @property
    def inputs(self) -> int:
        """How many of the entries each of those functions reads."""

    def entries_of(self, index: Any) -> list[Any]:
        """The entries of the chain's states, as columns."""

    def index_of(self, entries: Array) -> Array: ...

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        """The states of the chain that stand for each row, and their weights."""

    def successors(self, state: Array) -> Array:
        """A row for each of these states of a population, with the solvers' states that may follow it."""

    @property
    def coarse(self) -> States:
        """The states between which transitions are random. Only aggregate capital is left out."""

    @property
    def lifespan(self) -> int | None:
        """The most periods that a household lives, or None if it lives for ever."""

    @property
    def options(self) -> tuple[str, ...]:
        """The names that a reset may set."""

    def with_options(self, entries: Array, given: Mapping[str, Any]) -> Array:
        """The entries, changed in place to those that are given by name, and to what they imply."""


class Recurrent:
    """States any of which may follow any other."""

    lifespan = None
    prices: tuple[float, ...] = ()

    @property
    def width(self: Any) -> int:
        return len(self.names)

    @property
    def options(self: Any) -> tuple[str, ...]:
        return tuple(self.names[: self.width - len(self.prices)])

    def with_prices(self, entries: list[Any]) -> list[Any]:
        """These columns, followed by one for each observed price."""
        return entries + [price + 0 * entries[0] for price in self.prices]

    @property
    def _price_names(self) -> list[str]:
        return ["wage", "rent", *(f"rent_{k}" for k in range(2, len(self.prices)))][: len(self.prices)]

    def with_options(self: Any, entries: Array, given: Mapping[str, Any]) -> Array:
        for column, name in enumerate(self.names):
            if name in given:
                entries[:, column] = checks.number(name, given[name])
        return entries

    def successors(self: Any, state: Array) -> Array:
        return np.tile(np.arange(len(self.levels)), (len(state), 1))

    @property
    def coarse(self) -> Any:
        return self


@dataclass(frozen=True)
class Levels(Recurrent):
    """Finitely many states. Where two share a labour level, the state's index follows it."""

    labor: tuple[float, ...]
    prices: tuple[float, ...] = ()
    # Each state's place in the user's own list. An estimated chain keeps it, with these states.
    order: tuple[int, ...] = field(default=(), compare=False)

    inputs = 0

    @cached_property
    def levels(self) -> Array:
        return np.array(self.labor)

    @cached_property
    def indexed(self) -> bool:
        """Whether observations show the state's index."""
        return repeats(self.levels)

    @property
    def names(self) -> tuple[str, ...]:
        return ("labor", *["state"] * self.indexed, *self._price_names)

    @property
    def size(self) -> int:
        return len(self.labor)

    def entries_of(self, index: Any) -> list[Any]:
        labor = self.labor[index] if isinstance(index, int) else self.levels.take(index)
        entries = [labor, index] if self.indexed else [labor]
        return self.with_prices(entries) if self.prices else entries

    def with_options(self, entries: Array, given: Mapping[str, Any]) -> Array:
        """A state implies its labour, and a level that no other state shares implies its state."""
        given = {name: checks.number(name, given[name]) for name in self.names if name in given}
        if "state" in given:
            given.setdefault("labor", self.labor[int(np.clip(given["state"], 0, self.size - 1))])
        elif given and self.indexed:
            matches = np.flatnonzero(np.isclose(self.levels, given["labor"], rtol=1e-5, atol=0))
            if len(matches) > 1:
                raise ValueError(
                    f"the states {matches.tolist()} share that labor level. Set the reset option state"
                )
            given["state"] = matches[0] if len(matches) else 0
        return super().with_options(entries, given)

    def nearest(self, columns: Any) -> Any:
        """The state that columns of entries show, unchecked."""
        if self.indexed:
            return np.clip(columns[1], 0, self.size - 1).astype(np.intp)
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, columns[0])

    def index_of(self, entries: Array) -> Array:
        """Each row's state, allowing for float32 rounding."""
        labor, levels = entries[:, 0], self.levels
        index = self.nearest(entries.T)
        if self.indexed and (strange := index != entries[:, 1]).any():
            checks.integer("an observation's state", float(entries[strange, 1][0]), 0, len(levels) - 1)
        if (strange := np.abs(labor - np.take(levels, index)) > 1e-5 * levels.max()).any():
            allowed = ", ".join(f"{level:.6g}" for level in levels)
            order = ", in the order of the states" if self.indexed else ""
            raise ValueError(f"labor must be one of [{allowed}]{order}, got {labor[strange][0]:g}")
        return np.asarray(index)

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        return [(self.index_of(entries), np.ones(len(entries)))]


@dataclass(frozen=True)
class Interval(Recurrent):
    """Continuous labour, which the solvers follow on `NODES` levels."""

    low: float
    high: float
    prices: tuple[float, ...] = ()

    NODES = 49
    size = inputs = 1

    @property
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
        return np.zeros(len(entries), np.intp)

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        below, above = bracket(self.levels, entries[:, 0])
        return [(below, 1 - above), (below + 1, above)]


def repeats(levels: Array) -> bool:
    """Whether a float32 observation of labour alone could not tell the states apart."""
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


@dataclass(frozen=True, eq=False)
class StateTable:
    """A row for each state.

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

    @classmethod
    def of(cls, states: States, transition: Array, discounts: Array | float, shares: Array) -> StateTable:
        """Of households who live for ever. With several discounts, the states come type by type."""
        size = len(states.levels)
        discount = np.repeat(discounts, size // np.size(discounts))
        return cls(states, named_columns(states), transition, discount, shares, states.levels)

    def __len__(self) -> int:
        return len(self.discount)

    @property
    def labor(self) -> Array:
        return self.columns["labor"]

    @cached_property
    def entries(self) -> list[Array]:
        """The columns, shaped to broadcast against a grid of assets."""
        return [column[:, None] for column in self.columns.values()]

    @cached_property
    def mean_labor(self) -> float:
        return float(self.shares @ self.efficiency)

    @property
    def starting_shares(self) -> Array:
        """Of the households whose lives are valued: newborns or, if there are none, everybody."""
        return self.shares if self.births is None else self.births / self.births.sum()

    @cached_property
    def discounted(self) -> Any:
        """The matrix that takes next period's values to their discounted expectation."""
        return _scale_rows(self.transition, self.discount)

    @cached_property
    def flows(self) -> Any:
        """The matrix that takes this period's mass to the survivors' mass next period."""
        flows = (
            self.transition if self.survivors is None else _scale_rows(self.transition, self.survivors)
        ).T
        return np.ascontiguousarray(flows) if isinstance(flows, np.ndarray) else flows.tocsr()

    @cached_property
    def signed(self) -> bool:
        """Whether some weights are negative, as those of a polynomial in aggregate capital are."""
        return bool(self.transition.min() < 0)

    @cached_property
    def last_age(self) -> Array:
        """The states with no future."""
        return np.flatnonzero(self.discount == 0)

    def present_value(self, flow: Array) -> Array:
        """Each state's expected sum of a discounted flow, which depends on the state alone."""
        if not self.cohorts:
            return np.asarray(np.linalg.solve(np.eye(len(self)) - self.discounted, flow))
        values = flow.reshape(len(self.cohorts), -1).copy()
        for age in reversed(range(len(values) - 1)):
            values[age] += self.cohorts[age].discounted @ values[age + 1]
        return values.ravel()


def named_columns(states: States) -> dict[str, Array]:
    entries = states.entries_of(np.arange(len(states.levels)))
    return {name: np.asarray(column, float) for name, column in zip(states.names, entries, strict=True)}


def _scale_rows(matrix: Any, factors: Array) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    return matrix.multiply(factors[:, None]).tocsr()
