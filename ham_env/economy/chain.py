"""Labour processes. Each moves a hidden state on uniform draws, and has a finite chain for the solvers."""

from __future__ import annotations

import copy
import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.states import Interval, Levels, States, StateTable, repeats, spread_on

# The share of a shock's variance that a grid may add. It moves the interest rate by about 0.001 points.
_HARMLESS_VARIANCE = 0.006


class Draws(Protocol):
    """A source of uniform numbers on [0, 1), such as a NumPy `Generator`."""

    def random(self, size: Any, /) -> Any: ...


class Process:
    """How a household's exogenous state moves. A `state` is one number for a household, or an array for many.

    The defaults are for a state that is an index into a finite chain.

    Attributes:
        states: How observations show it.
        chain: The finite chain of the random shocks alone: without age, and without aggregate capital.
        start_shares: The probability of starting in each state.
    """

    states: States
    chain: Chain
    start_shares: Array

    def step(self, state: Any, draw: Any) -> Any:
        """Next period's state, from a uniform draw."""
        raise NotImplementedError

    def dies(self, state: Any, draw: Any) -> Any:
        """Whether the draw that `step` gets ends the household's life."""
        return False

    @cached_property
    def entries_of(self) -> Callable[[Any], list[Any]]:
        """The function from a state to the entries of its observation, as columns."""
        return self.states.entries_of

    def state(self, entries: Array) -> Array:
        """The inverse of `entries_of`, for entries of shape (n, width)."""
        return self.states.index_of(entries)

    def start(self, draws: Draws, size: int) -> Any:
        """States drawn from the long run or, where lives end, those of newborns."""
        return np.searchsorted(np.cumsum(self.start_shares)[:-1], draws.random(size), side="right")

    def spread(self, draw: Array) -> Array:
        """States that are uniform over all there are, from uniform draws."""
        return (draw * self.states.size).astype(np.intp)

    @property
    def efficiency(self) -> Array:
        """The units of labour that an hour supplies, in each of the solvers' states."""
        return self.states.levels

    def table(self, discounts: Array) -> StateTable:
        """The states as the solvers follow them, given each permanent type's discount."""
        discount = np.repeat(discounts, len(self.efficiency) // np.size(discounts))
        return self.states.table(self.chain.transition, discount, self._table_shares, self.efficiency)

    @property
    def _table_shares(self) -> Array:
        return self.chain.shares


class Chain(Process):
    """A finite Markov chain. Its states are in order of rising labour or, if two share a level, as given.

    A permanent type is a set of states that lead to each other and to no others. Where there are several,
    `shares` says how the population starts, and so how much of it each type gets.

    Attributes:
        shares: The stationary distribution.
        types: The states of each permanent type.
        order: Each state's place in the user's own list of states.
    """

    def __init__(
        self, levels: Array, transition: Array, shares: Array | None = None, nodes: States | None = None
    ) -> None:
        """The rows of `transition` are scaled to sum to 1. `nodes` are ready-made `states`."""
        order = np.arange(len(levels)) if repeats(levels) else np.argsort(levels)
        self.levels = levels[order]
        self.transition: Array = (transition / transition.sum(axis=1, keepdims=True))[np.ix_(order, order)]
        self.states = nodes or Levels(tuple(self.levels.tolist()), order=tuple(order))
        self.order = getattr(nodes, "order", ()) or order
        self.types = permanent_types(self.transition)
        if len(self.types) > 1 and shares is None:
            groups = [np.sort(order[each]).tolist() for each in self.types]
            raise ValueError(
                f"transition has {len(groups)} permanent types, the states {checks.shown(groups)}, which "
                "never lead to each other, so it has more than one stationary distribution. Set shares to "
                "the population's share in each state"
            )
        self.shares = self.start_shares = _long_run(
            self.transition, self.types, None if shares is None else shares[order]
        )
        if self.shares @ self.levels <= 1e-12 * levels.max():
            raise ValueError(f"labor is 0 in the long run under this transition, got {checks.shown(levels)}")

    @cached_property
    def chain(self) -> Chain:  # type: ignore[override]
        return self

    def per_state(self, name: str, values: tuple[float, ...]) -> Array:
        """A parameter that lists one value for each of the user's states, in this chain's order."""
        if len(values) != len(self.order) or min(values) < 0:
            raise ValueError(
                f"{name} must be {len(self.order)} numbers of 0 or more, one for each income state, got "
                f"{checks.shown(values)}"
            )
        return np.resize(np.take(values, self.order), len(self.levels))  # repeated for each discount type

    @property
    def riskless(self) -> bool:
        """Whether, in the long run, nobody's labour ever changes."""
        return all(np.ptp(self.levels[each]) == 0 for each in self.types if self.shares[each].any())

    def step(self, state: Any, draw: Any) -> Any:
        if isinstance(state, int):
            return bisect_right(self._threshold_lists[state], draw)
        following = np.zeros(len(state), dtype=np.intp)
        for threshold in self._thresholds.T:
            following += draw >= threshold.take(state)
        return following

    @cached_property
    def _thresholds(self) -> Array:
        """For each state, the draws at which the next state changes."""
        return np.cumsum(self.transition, axis=1)[:, :-1]

    @cached_property
    def _threshold_lists(self) -> Any:
        """The same as lists, which are faster for one household."""
        return self._thresholds.tolist()


class BoundedAR1(Process):
    """log n' = persistence * log n + ε, with ε uniform, so that labour stays in a fixed range.

    `sd` is the long-run standard deviation of log labour. The state is labour itself.
    """

    states: Interval

    def __init__(self, sd: float, persistence: float) -> None:
        self.persistence = persistence
        self.largest_shock = sd * math.sqrt(3 * (1 - persistence**2))
        reach = self.largest_shock / (1 - persistence)
        self.states = Interval(math.exp(-reach), math.exp(reach))

    def entries_of(self, state: Any) -> list[Any]:
        return self.states.with_prices([state]) if self.states.prices else [state]

    def state(self, entries: Array) -> Array:
        labor = entries[:, 0]
        for extreme in (labor.min(), labor.max()):
            checks.number("labor", extreme, self.states.low * (1 - 1e-6), self.states.high * (1 + 1e-6))
        return labor

    def start(self, draws: Draws, size: int) -> Array:
        """From labour 1, with enough steps to forget it."""
        labor = np.ones(size)
        for _ in range(math.ceil(math.log(1e-4) / math.log(max(self.persistence, 1e-4)))):
            labor = self.step(labor, draws.random(size))
        return labor

    def spread(self, draw: Array) -> Array:
        return self.states.low + draw * (self.states.high - self.states.low)

    def step(self, state: Any, draw: Any) -> Any:
        return state**self.persistence * math.e ** (self.largest_shock * (2.0 * draw - 1.0))

    @cached_property
    def chain(self) -> Chain:  # type: ignore[override]
        """From each node, 1,024 equally likely shocks, each split between its two nearest nodes."""
        shocks = self.largest_shock * ((np.arange(1024) + 0.5) / 512 - 1)
        levels = self.states.levels
        ahead = (narrowed(self.states, self.persistence * math.log(level) + shocks) for level in levels)
        transition = np.array([spread_on(levels, each, np.ones(1024)) for each in ahead])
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
    """`exp(logs)` with the same mean and less variance, which splitting it between nodes then restores."""
    excess = states.added_variance / max(logs.var(), 1e-300) - _HARMLESS_VARIANCE
    labor = np.exp(math.sqrt(1 - np.clip(excess, 0, 1)) * (logs - logs.mean()))
    return np.asarray(labor * np.exp(logs).mean() / labor.mean())


def permanent_types(transition: Array) -> list[Array]:
    """The closed classes of a chain: the sets of states that are never left."""
    reach = transition + np.eye(len(transition)) > 0
    for _ in range(len(transition).bit_length()):  # each product doubles the number of steps
        reach = reach @ reach.astype(np.float32) > 0
    recurrent = (reach <= reach.T).all(axis=1)
    return [np.flatnonzero(reach[first]) for first in np.unique(reach[recurrent].argmax(axis=1))]


def _long_run(transition: Array, types: list[Array], first: Any) -> Array:
    """The long-run distribution. The shares `first` that it starts from matter only with several types."""
    arrived = np.ones(len(transition))
    if len(types) > 1:  # add those who start in transient states to the types that they end in
        transient = np.setdiff1d(np.arange(len(first)), np.concatenate(types))
        leaving = transition[transient]
        visits = np.linalg.solve(np.eye(len(transient)) - leaving[:, transient].T, first[transient])
        arrived = first + visits @ leaving
    shares = np.zeros(len(transition))
    for each in types:
        shares[each] = arrived[each].sum() * _stationary(transition[np.ix_(each, each)])
    return np.asarray(shares / shares.sum())


def _stationary(matrix: Array) -> Array:
    """The stationary distribution, by Grassmann, Taksar and Heyman's (1985) elimination.

    It subtracts nothing, so it stays exact for rare transitions. It overwrites the matrix.
    """
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
    shares = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        shares[state] = shares[:state] @ matrix[:state, state]
    return np.asarray(shares / shares.sum())
