"""Labour processes. Each moves a hidden state on uniform draws, and has a finite chain for the solvers."""

from __future__ import annotations

import copy
import math
from bisect import bisect_right
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.states import Interval, Levels, States, StateTable, repeats, spread_on

_HARMLESS_VARIANCE = 0.006  # of a shock's variance. It moves the interest rate by about 0.001 points.


class Draws(Protocol):
    """A source of uniform numbers on [0, 1), such as a NumPy `Generator`."""

    def random(self, size: Any, /) -> Any: ...


class Process(Protocol):
    """A `state` is one number for one household, or an array for many."""

    @property
    def states(self) -> States: ...

    @property
    def chain(self) -> Chain:
        """The finite chain of the random shocks: without age, and without aggregate capital."""

    def table(self, discounts: Array) -> StateTable:
        """The states as the solvers follow them, given each permanent type's discount."""

    def entries_of(self, state: Any) -> list[Any]:
        """The entries of an observation that follow the assets. The first is labour."""

    def state(self, entries: Array) -> Array:
        """The inverse of `entries_of`, for rows of entries."""

    def start(self, draws: Draws, size: int) -> Array:
        """States drawn from the long run or, where lives end, those of newborns."""

    def spread(self, draw: Array) -> Array:
        """States spread evenly."""

    def step(self, state: Any, draw: Any) -> Any: ...

    def dies(self, state: Any, draw: Any) -> Any:
        """Whether the draw that `step` gets ends the household's life."""


class Immortal:
    """A process whose households live for ever."""

    def dies(self, state: Any, draw: Any) -> Any:
        return False


class Chain(Immortal):
    """A finite Markov chain. Its states are in order of rising labour or, if two share a level, as given.

    A permanent type is a set of states that lead to each other and to no others. Where there are several,
    `shares` says how the population starts, and so how much of it each type gets.
    """

    def __init__(
        self, levels: Array, transition: Array, shares: Array | None = None, nodes: States | None = None
    ) -> None:
        order = np.arange(len(levels)) if repeats(levels) else np.argsort(levels)
        self.levels = levels[order]
        self.transition: Array = (transition / transition.sum(axis=1, keepdims=True))[np.ix_(order, order)]
        self.states: States = nodes or Levels(tuple(self.levels.tolist()), order=tuple(order.tolist()))
        self.order = np.array(getattr(nodes, "order", ()) or order)
        self.types = permanent_types(self.transition)
        if len(self.types) > 1 and shares is None:
            groups = [np.sort(order[each]).tolist() for each in self.types]
            raise ValueError(
                f"transition has {len(groups)} permanent types, the states {checks.shown(groups)}, which "
                "never lead to each other, so it has more than one stationary distribution. Set shares to "
                "the population's share in each state"
            )
        self.shares = _long_run(self.transition, self.types, None if shares is None else shares[order])
        self.mean = float(self.shares @ self.levels)
        if self.mean <= 1e-12 * self.levels.max():
            raise ValueError(f"labor is 0 in the long run under this transition, got {checks.shown(levels)}")

    @property
    def chain(self) -> Chain:
        return self

    @cached_property
    def entries_of(self) -> Any:
        return self.states.entries_of

    def table(self, discounts: Array) -> StateTable:
        return StateTable.of(self.states, self.transition, discounts, self.shares)

    def per_state(self, name: str, values: tuple[float, ...]) -> Array:
        """A parameter that lists one value for each of the user's states, in this chain's order."""
        if len(values) != len(self.order) or min(values) < 0:
            raise ValueError(
                f"{name} must be {len(self.order)} numbers of 0 or more, one for each income state, got "
                f"{checks.shown(list(values))}"
            )
        return np.resize(np.take(values, self.order), len(self.levels))  # repeated for each discount type

    @property
    def riskless(self) -> bool:
        """Whether, in the long run, nobody's labour ever changes."""
        return all(np.ptp(self.levels[each]) == 0 for each in self.types if self.shares[each].any())

    def state(self, entries: Array) -> Array:
        return self.states.index_of(entries)

    def start(self, draws: Draws, size: int) -> Array:
        return np.asarray(np.searchsorted(np.cumsum(self.shares)[:-1], draws.random(size), side="right"))

    def spread(self, draw: Array) -> Array:
        return (draw * len(self.levels)).astype(np.intp)

    def step(self, state: Any, draw: Any) -> Any:
        if isinstance(state, int):
            return bisect_right(self._rows[state], draw)
        following = np.zeros(len(state), dtype=np.intp)
        for threshold in self._thresholds.T:
            following += draw >= threshold.take(state)
        return following

    @cached_property
    def _thresholds(self) -> Array:
        return np.cumsum(self.transition, axis=1)[:, :-1]

    @cached_property
    def _rows(self) -> list[list[float]]:
        return list(self._thresholds.tolist())


class BoundedAR1(Immortal):
    """log n' = persistence * log n + ε, with ε uniform, so that labour stays in a fixed range.

    `sd` is the long-run standard deviation of log labour. The state is labour itself.
    """

    def __init__(self, sd: float, persistence: float) -> None:
        self.persistence = persistence
        self.shock = sd * math.sqrt(3 * (1 - persistence**2))
        reach = self.shock / (1 - persistence)
        self.states = Interval(math.exp(-reach), math.exp(reach))

    def entries_of(self, state: Any) -> list[Any]:
        return self.states.with_prices([state])

    def state(self, entries: Array) -> Array:
        labor, low, high = entries[:, 0], self.states.low, self.states.high
        if (outside := (labor < low * (1 - 1e-6)) | (labor > high * (1 + 1e-6))).any():
            raise ValueError(f"labor must lie in [{low:g}, {high:g}], got {labor[outside][0]:g}")
        return labor

    def start(self, draws: Draws, size: int) -> Array:
        labor = np.ones(size)
        for _ in range(math.ceil(math.log(1e-4) / math.log(max(self.persistence, 1e-4)))):
            labor = self.step(labor, draws.random(size))
        return labor

    def spread(self, draw: Array) -> Array:
        return self.states.low + draw * (self.states.high - self.states.low)

    def step(self, state: Any, draw: Any) -> Any:
        return state**self.persistence * math.e ** (self.shock * (2.0 * draw - 1.0))

    def table(self, discounts: Array) -> StateTable:
        return self.chain.table(discounts)

    @cached_property
    def chain(self) -> Chain:
        shocks, levels = self.shock * ((np.arange(1024) + 0.5) / 512 - 1), self.states.levels
        ahead = (narrowed(self.states, self.persistence * math.log(level) + shocks) for level in levels)
        transition = np.array([spread_on(levels, each, np.ones(len(each))) for each in ahead])
        return Chain(levels, transition, nodes=self.states)


def with_types(process: Process, types: int) -> Process:
    """The process repeated for permanent types of equal mass, one after another."""
    if types == 1:
        return process
    chain = process.chain
    typed = Chain(
        np.tile(chain.levels, types), np.kron(np.eye(types), chain.transition), np.tile(chain.shares, types)
    )
    typed.order = chain.order
    return typed


def with_prices(process: Any, prices: tuple[float, ...]) -> Any:
    """The process of labour, with observations that end with these prices."""
    if process.states.prices == prices:
        return process
    process = copy.copy(process)
    process.states = replace(process.states, prices=prices)
    for cached in ("chain", "entries_of"):
        vars(process).pop(cached, None)
    return process


def narrowed(states: Interval, logs: Array) -> Array:
    """Labour with the mean of `exp(logs)`, drawn in so that splitting it between nodes restores its risk."""
    labor = np.exp(logs)
    extra = states.added_variance / max(float(logs.var()), 1e-300) - _HARMLESS_VARIANCE
    keep = math.sqrt(1 - min(max(extra, 0.0), 1.0))
    inner = np.exp(keep * (logs - logs.mean()))
    return np.asarray(inner * labor.mean() / inner.mean())


def permanent_types(transition: Array) -> list[Array]:
    """The sets of states that are never left."""
    reach = (transition > 0) | np.eye(len(transition), dtype=bool)
    for _ in range(len(transition).bit_length()):
        if reach.all():
            break
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    returns = (reach <= reach.T).all(axis=1)
    return [np.flatnonzero(reach[first]) for first in np.unique(reach[returns].argmax(axis=1))]


def _long_run(transition: Array, types: list[Array], start: Array | None) -> Array:
    arrived = np.zeros(len(transition))
    if start is None or len(types) == 1:
        arrived[types[0]] = 1.0
    else:
        passing = np.setdiff1d(np.arange(len(start)), np.concatenate(types))
        visits = np.linalg.solve(
            np.eye(len(passing)) - transition[np.ix_(passing, passing)].T, start[passing]
        )
        arrived = start + visits @ transition[passing]
    shares = np.zeros(len(transition))
    for each in types:
        shares[each] = arrived[each].sum() * _stationary(transition[np.ix_(each, each)])
    return np.asarray(shares / shares.sum())


def _stationary(matrix: Array) -> Array:
    """By Grassmann, Taksar and Heyman's (1985) elimination, which stays exact for rare transitions."""
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
    shares = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        shares[state] = shares[:state] @ matrix[:state, state]
    return np.asarray(shares / shares.sum())
