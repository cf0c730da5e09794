"""A household's states and budget under aggregate shocks: its job, the aggregate state and capital."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.chain import Chain, Draws, Process
from ham_env.economy.states import States, StateTable, repeats

JOBS = np.array([0.0, 1.0, 0.0, 1.0])  # labour in the four states: bad times, and then good


def aggregate_state_of(productivity: Sequence[float], entries: Columns) -> Any:
    """0 in bad times and 1 in good, from the entries that follow labour."""
    if len(entries) > 2:
        return (entries[2] > 0.5) * 1
    return (abs(entries[0] - productivity[1]) < abs(entries[0] - productivity[0])) * 1


def resting_points(law: Sequence[float]) -> Array:
    """The log capital at which each of the two laws would come to rest. Capital stays between them."""
    return np.divide(law[::2], np.subtract(1, law[1::2]))


@dataclass(frozen=True)
class Cycle(States):
    """Entries are `[labor, productivity, capital]`, and the aggregate state if productivity does not tell.

    Solvers follow log capital on Chebyshev nodes, and read a polynomial between them. Lotteries between nodes
    would add a risk many times the true one, since capital moves so little in a period.
    """

    productivity: tuple[float, ...]
    law: tuple[float, ...]
    nodes: int = 6

    size = 4  # Q is not concave in capital, so a concave head for one state does not read it

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("labor", "productivity", "capital", *["times"] * repeats(np.array(self.productivity)))

    @property
    def options(self) -> tuple[str, ...]:
        return (*self.names[:3], "times")

    def implied(self, options: dict[str, float]) -> dict[str, float]:
        """The option `times` is 0 in a recession and 1 in a boom, and sets productivity too."""
        if "times" not in options:
            return options
        if options["times"] not in (0, 1):
            raise ValueError(f"times must be 0 or 1, got {options['times']:g}")
        return {"productivity": self.productivity[int(options["times"])]} | options

    @cached_property
    def levels(self) -> Array:
        return np.repeat(JOBS, self.nodes)

    @property
    def coarse(self) -> Cycle:
        return replace(self, nodes=1)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The middle of log capital, and how far from it the solvers follow it."""
        rest = resting_points(self.law)
        return float(rest.mean()), max(0.12, 0.7 * float(np.ptp(rest)))

    def entries_of(self, index: Any) -> list[Any]:
        return self.entries(index // self.nodes, self._logs.take(index % self.nodes))

    def entries(self, index: Any, log_capital: Any) -> list[Any]:
        """The columns for one of the four jobs and aggregate states, at any capital."""
        aggregate, job = divmod(index, 2)
        entries = [job * 1.0, np.take(self.productivity, aggregate), np.exp(log_capital), aggregate * 1.0]
        return entries[: self.width]

    def index_of(self, entries: Array) -> Array:
        labor, productivity, capital = entries.T[:3]
        aggregate = aggregate_state_of(self.productivity, entries.T[1:])
        employed = labor > 0.5
        strange = (np.abs(labor - employed * 1.0) > 1e-5) | (capital <= 0)
        strange = strange | (np.abs(productivity / np.take(self.productivity, aggregate) - 1) > 1e-3)
        if strange.any():
            raise ValueError(
                f"labor must be 0 or 1, productivity must be one of {list(self.productivity)} and capital "
                f"must be above 0, got {entries[strange][0]}"
            )
        return np.asarray(2 * aggregate + employed)

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        first = self.index_of(entries) * self.nodes
        return [(first + node, weight) for node, weight in enumerate(self.weights(np.log(entries[:, 2])))]

    def table(self, transition: Any, discount: Array, shares: Array, efficiency: Array) -> StateTable:
        """`transition` may be between the four jobs and aggregate states. Capital then follows the law."""
        if len(transition) < len(self.levels):
            laws = np.reshape(self.law, (2, 2)).repeat(2, axis=0)
            ahead = [self.weights(intercept + slope * self._logs).T for intercept, slope in laws]
            transition = np.vstack(list(map(np.kron, transition, ahead)))
        return super().table(transition, discount, shares, efficiency)

    def weights(self, log_capital: Array) -> Array:
        """Each node's weight in the polynomial, a row a node. Beyond the span, they are those of its edge."""
        middle, reach = self.span
        where = np.clip((log_capital - middle) / reach, -1.0, 1.0)
        return self._inverse @ np.polynomial.polynomial.polyvander(where, self.nodes - 1).T

    @cached_property
    def _logs(self) -> Array:
        """Log capital at the nodes."""
        return self.span[0] + self.span[1] * np.polynomial.chebyshev.chebpts1(self.nodes)

    @cached_property
    def _inverse(self) -> Array:
        """The matrix from the powers of a point to the nodes' weights."""
        return np.linalg.inv(np.vander(np.polynomial.chebyshev.chebpts1(self.nodes), increasing=True)).T


class CycleProcess(Process):
    """Jobs and the aggregate state follow a chain of four states, and capital follows the law.

    A household's state is one complex number, so that it moves as others do: the chain's state, plus i times
    log capital.
    """

    states: Cycle

    def __init__(self, transition: Array, states: Cycle) -> None:
        self.states = states
        self.chain = Chain(JOBS, transition, nodes=states.coarse)
        self._rest = resting_points(states.law)

    def entries_of(self, state: Any) -> list[Any]:
        return self.states.entries(_whole(state.real), state.imag)

    def state(self, entries: Array) -> Array:
        index = self.states.index_of(entries)
        middle, reach = self.states.span
        for extreme in (entries[:, 2].min(), entries[:, 2].max()):
            checks.number(
                "under this law, capital", extreme, *np.exp([middle - reach - 1e-6, middle + reach + 1e-6])
            )
        return index + 1j * np.log(entries[:, 2])

    def start(self, draws: Draws, size: int) -> Array:
        """Capital is uniform in logs, between the laws' resting points."""
        return np.asarray(
            self.chain.start(draws, size) + 1j * np.interp(draws.random(size), [0, 1], self._rest)
        )

    def spread(self, draw: Array) -> Array:
        index, rest = np.divmod(4 * draw, 1)
        return np.asarray(index + 1j * np.interp(rest, [0, 1], self._rest))

    def step(self, state: Any, draw: Any) -> Any:
        index = _whole(state.real)
        intercept, slope = (np.take(self.states.law[first::2], index // 2) for first in (0, 1))
        return self.chain.step(index, draw) + 1j * (intercept + slope * state.imag)

    @property
    def _table_shares(self) -> Array:
        """Those of a reset, since capital has no stationary distribution on the nodes."""
        start = self.states.weights(np.interp((np.arange(200) + 0.5) / 200, [0, 1], self._rest)).mean(axis=1)
        return np.kron(self.chain.shares, start)


def _whole(number: Any) -> Any:
    return int(number) if isinstance(number, float) else number.astype(np.intp)


@dataclass(frozen=True, kw_only=True)
class CycleBudget(Budget):
    """The budget at the prices that an observation's aggregate state and capital imply.

    `productivity` and the labour that is `hired` are for bad and good times. `incomes` are in wages and after
    tax, for each of the four states. Without those entries, prices are those of bad times at typical capital.
    """

    capital_share: float
    productivity: tuple[float, ...]
    hired: tuple[float, ...]
    incomes: tuple[float, ...]

    @cached_property
    def wage(self) -> float:
        return float(self.prices(0, self._middle)[0] * self.hired[0])

    @cached_property
    def returns(self) -> tuple[float, ...]:
        return (1 + (1 - self.capital_tax) * float(np.mean(self.prices(np.arange(2), self._middle)[1])),)

    def output(self, aggregate: Any, capital: Any) -> Any:
        hired = np.take(self.hired, aggregate)
        return np.take(self.productivity, aggregate) * hired * (capital / hired) ** self.capital_share

    def prices(self, aggregate: Any, capital: Any) -> tuple[Any, Any]:
        """The wage and the interest rate, before tax."""
        output = self.output(aggregate, capital)
        wage = (1 - self.capital_share) * output / np.take(self.hired, aggregate)
        return wage, self.capital_share * output / capital - self.depreciation[0]

    def cash(self, holdings: Columns, labor: Any, *aggregates: Any) -> Any:
        aggregate, capital = self._state_and_capital(aggregates)
        wage, rate = self.prices(aggregate, capital)
        earnings = wage * np.take(self.incomes, 2 * aggregate + (labor > 0.5))
        return (
            earnings + self.capital_tax * rate * capital + (1 + (1 - self.capital_tax) * rate) * holdings[0]
        )

    def earnings(self, entries: Columns, hours: Any) -> Any:
        return self.prices(*self._state_and_capital(entries[1:]))[0] * self.hired[0] * entries[0]

    def marginal_return(self, holdings: Array, entries: Columns, marginal_tax: Any = 0.0) -> Any:
        return 1 + (1 - self.capital_tax) * self.prices(*self._state_and_capital(entries[1:]))[1]

    def _state_and_capital(self, aggregates: Columns) -> tuple[Any, Any]:
        """The aggregate state and capital, from the entries that follow labour."""
        return (
            (aggregate_state_of(self.productivity, aggregates), aggregates[1])
            if len(aggregates)
            else (0, self._middle)
        )

    @cached_property
    def _middle(self) -> float:
        """Typical capital: between the resting points of the two laws."""
        return float(np.exp(resting_points(self.z).mean()))
