"""Labour processes. Each moves a hidden state on uniform draws, and has a finite chain for the solvers."""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ham_env import checks
from ham_env.checks import Array

MAX_LEVELS = 100


class Draws(Protocol):
    """A source of uniform numbers on [0, 1), such as a NumPy `Generator`."""

    def random(self, size: Any, /) -> Any: ...


class Chain:
    """A finite Markov chain of labour levels, kept in increasing order. Its state is a level's index."""

    def __init__(self, labor: Any, transition: Any) -> None:
        levels, matrix = checks.array("labor", labor, 1), checks.array("transition", transition, 2)
        _check_levels(levels)
        _check_transition(matrix, len(levels))
        order = np.argsort(levels)
        self.levels: Array = levels[order]
        self.transition: Array = (matrix / matrix.sum(axis=1, keepdims=True))[np.ix_(order, order)]
        self.shares = _long_run_shares(self.transition)
        self.mean = float(self.shares @ self.levels)
        if self.mean < 1e-12:
            raise ValueError(f"labor is 0 in the long run under this transition, got {checks.shown(labor)}")
        self.low, self.high = float(self.levels[0]), float(self.levels[-1])
        self._thresholds = np.cumsum(self.transition, axis=1)[:, :-1]
        self._rows, self._levels = self._thresholds.tolist(), self.levels.tolist()

    @property
    def chain(self) -> Chain:
        return self

    def labor(self, state: Any) -> Any:
        return self._levels[state] if isinstance(state, int) else self.levels.take(state)

    def state(self, labor: Array) -> Array:
        return level_of(labor, self.levels)

    def start(self, draws: Draws, size: int) -> Array:
        """States drawn from the long-run shares."""
        return np.asarray(np.searchsorted(np.cumsum(self.shares)[:-1], draws.random(size), side="right"))

    def spread(self, draw: Array) -> Array:
        """States spread evenly over the levels."""
        return (draw * len(self.levels)).astype(np.intp)

    def step(self, state: Any, draw: Any) -> Any:
        if isinstance(state, int):
            return bisect_right(self._rows[state], draw)
        following = np.zeros(len(state), dtype=np.intp)
        for threshold in self._thresholds.T:
            following += draw >= threshold.take(state)
        return following


class BoundedAR1:
    """log n' = persistence * log n + ε, with ε uniform, so that labour stays in a fixed range.

    `sd` is the long-run standard deviation of log labour. The state is labour itself.
    """

    NODES = 49

    def __init__(self, sd: float, persistence: float) -> None:
        self.persistence = persistence
        self.shock = sd * math.sqrt(3 * (1 - persistence**2))
        self.reach = self.shock / (1 - persistence)
        self.low, self.high = math.exp(-self.reach), math.exp(self.reach)

    def labor(self, state: Any) -> Any:
        return state

    def state(self, labor: Array) -> Array:
        outside = (labor < self.low * (1 - 1e-6)) | (labor > self.high * (1 + 1e-6))
        if outside.any():
            raise ValueError(f"labor must lie in [{self.low:g}, {self.high:g}], got {labor[outside][0]:g}")
        return labor

    def start(self, draws: Draws, size: int) -> Array:
        labor = np.ones(size)
        for _ in range(math.ceil(math.log(1e-4) / math.log(max(self.persistence, 1e-4)))):
            labor = self.step(labor, draws.random(size))
        return labor

    def spread(self, draw: Array) -> Array:
        return self.low + draw * (self.high - self.low)

    def step(self, state: Any, draw: Any) -> Any:
        return state**self.persistence * math.e ** (self.shock * (2.0 * draw - 1.0))

    @cached_property
    def chain(self) -> Chain:
        """A fine chain with the same conditional means: each draw is split between its two nearest nodes."""
        levels = np.geomspace(self.low, self.high, self.NODES)
        draws = (np.arange(1024) + 0.5) / 1024
        below, weight = bracket(levels, self.step(levels[:, None], draws))
        transition = np.zeros((self.NODES, self.NODES))
        rows = np.arange(self.NODES)[:, None]
        np.add.at(transition, (rows, below), (1 - weight) / len(draws))
        np.add.at(transition, (rows, below + 1), weight / len(draws))
        return Chain(levels, transition)


def bracket(grid: Array, points: Array) -> tuple[Array, Array]:
    """For each point, the node below it and the weight that linear interpolation gives the node above."""
    below = np.clip(np.searchsorted(grid, points, side="right") - 1, 0, len(grid) - 2)
    return below, np.clip((points - grid[below]) / (grid[below + 1] - grid[below]), 0.0, 1.0)


def level_of(labor: Array, levels: Array) -> Array:
    """The index of each labour value among the levels, allowing for float32 rounding."""
    index = np.searchsorted((levels[1:] + levels[:-1]) / 2, labor)
    strange = np.abs(labor - levels[index]) > 1e-5 * levels[-1]
    if strange.any():
        raise ValueError(f"labor must be one of {np.round(levels, 6).tolist()}, got {labor[strange][0]:g}")
    return np.asarray(index)


def tauchen(states: int, sd: float, persistence: float) -> tuple[Array, Array]:
    """`labor` and `transition` for an AR(1) in logs, over ±3 `sd`, its long-run standard deviation."""
    states, sd, persistence = _ar1_parameters(states, sd, persistence)
    nodes = np.linspace(-3 * sd, 3 * sd, states)
    edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
    standardized = (edges - persistence * nodes[:, None]) / (sd * math.sqrt(1 - persistence**2))
    below = 0.5 * np.vectorize(math.erfc)(-standardized / math.sqrt(2))
    return np.exp(nodes), np.diff(below, axis=1)


def rouwenhorst(states: int, sd: float, persistence: float) -> tuple[Array, Array]:
    """`labor` and `transition` that match the long-run `sd` and the persistence of log labour exactly."""
    states, sd, persistence = _ar1_parameters(states, sd, persistence)
    # The state counts how many of `states - 1` independent switches are on.
    stay = (1 + persistence) / 2
    transition = np.empty((states, states))
    for on in range(states):
        row = np.ones(1)
        for switch in range(states - 1):
            row = np.convolve(row, [1 - stay, stay] if switch < on else [stay, 1 - stay])
        transition[on] = row
    return np.exp(np.linspace(-1, 1, states) * sd * math.sqrt(states - 1)), transition


def scale_job_loss(chain: Chain, factor: float) -> Chain:
    """The chain with the odds of falling to the lowest level, from any other, multiplied by `factor`."""
    transition = chain.transition.copy()
    transition[1:, 0] *= factor
    return Chain(chain.levels, transition / transition.sum(axis=1, keepdims=True))


def _ar1_parameters(states: int, sd: float, persistence: float) -> tuple[int, float, float]:
    return (
        checks.integer("income_states", states, 2, MAX_LEVELS),
        checks.number("income_sd", sd, 0, 2, "(]"),
        checks.number("income_persistence", persistence, -1, 1, "()"),
    )


def _check_levels(levels: Array) -> None:
    got = checks.shown(levels)
    if not 1 <= len(levels) <= MAX_LEVELS:
        raise ValueError(f"labor must have from 1 to {MAX_LEVELS} levels, got {len(levels)}")
    if levels.min() < 0 or levels.max() > 1e12:
        raise ValueError(f"labor levels must lie in [0, 1e12], got {got}")
    if (np.diff(np.sort(levels)) <= 1e-6 * np.sort(levels)[1:]).any():
        raise ValueError(f"labor levels must differ, or observations cannot tell them apart, got {got}")


def _check_transition(matrix: Array, size: int) -> None:
    if matrix.shape != (size, size):
        raise ValueError(f"transition must be {size} by {size}, like labor, got shape {matrix.shape}")
    for index, row in enumerate(matrix):
        if row.min() < 0:
            raise ValueError(f"transition row {index} must have no negative entry, got {row.min():g}")
        if abs(row.sum() - 1) > 1e-6:
            raise ValueError(f"transition row {index} must sum to 1, but sums to {row.sum():.8g}")


def _long_run_shares(transition: Array) -> Array:
    size = len(transition)
    balance = np.vstack([transition.T - np.eye(size), np.ones(size)])
    shares, _, rank, _ = np.linalg.lstsq(balance, np.eye(size + 1)[-1], rcond=1e-13)
    if rank < size:
        raise ValueError(
            "transition must have one long-run distribution, but some labor levels never lead to "
            f"the others, got {checks.shown(transition)}"
        )
    shares = np.maximum(shares, 0.0)
    return np.asarray(shares / shares.sum())
