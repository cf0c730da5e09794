"""A household's states and budget under aggregate shocks: its job, the aggregate state and capital."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.chain import Chain, Draws, Immortal
from ham_env.economy.states import Recurrent, StateTable, repeats

JOBS = np.array([0.0, 1.0, 0.0, 1.0])  # labour in the four states: bad times, and then good


def aggregate_state_of(productivity: Sequence[float], entries: Sequence[Any]) -> Any:
    """0 in bad times and 1 in good, from the entries that follow labour."""
    if len(entries) > 2:
        return (entries[2] > 0.5) * 1
    return (abs(entries[0] - productivity[1]) < abs(entries[0] - productivity[0])) * 1


def resting_points(law: Sequence[float]) -> Array:
    """The log capital at which each of the two laws would come to rest. Capital stays between them."""
    return np.asarray(np.divide(law[::2], np.subtract(1, law[1::2])))


@dataclass(frozen=True)
class Cycle(Recurrent):
    """Entries are `[labor, productivity, capital]`, and the aggregate state if productivity does not tell.

    Solvers follow log capital on Chebyshev nodes, and read a polynomial between them. Lotteries between nodes
    would add a risk many times the true one, since capital moves so little in a period.
    """

    productivity: tuple[float, ...]
    law: tuple[float, ...]
    nodes: int = 6

    size, inputs = 4, 0  # Q is not concave in capital, so concave heads do not read it

    @cached_property
    def width(self) -> int:
        return 4 if repeats(np.array(self.productivity)) else 3

    @property
    def names(self) -> tuple[str, ...]:
        return ("labor", "productivity", "capital", "times")[: self.width]

    @property
    def options(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.names, "times")))

    def with_options(self, entries: Array, given: Mapping[str, Any]) -> Array:
        """`times` is 0 for bad ones and 1 for good, and sets productivity too."""
        if "times" in given:
            entries[:, 1::2] = self.coarse.entries_of(2 * checks.integer("times", given["times"], 0, 1))[1::2]
        return super().with_options(entries, given)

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
        aggregate = index // 2
        return [index % 2 * 1.0, np.take(self.productivity, aggregate), np.exp(log_capital), aggregate * 1.0][
            : self.width
        ]

    def index_of(self, entries: Array) -> Array:
        labor, productivity, capital = entries.T[:3]
        aggregate = aggregate_state_of(self.productivity, list(entries.T[1:]))
        faults = {
            "labor must be 0 or 1": (labor, np.abs(labor - (labor > 0.5)) > 1e-5),
            f"productivity must be one of {list(self.productivity)}": (
                productivity,
                np.abs(productivity / np.take(self.productivity, aggregate) - 1) > 1e-3,
            ),
            "capital must be above 0": (capital, capital <= 0),
        }
        for rule, (values, strange) in faults.items():
            if strange.any():
                raise ValueError(f"{rule}, got {values[strange][0]:g}")
        return np.asarray(2 * aggregate + (labor > 0.5))

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        first = self.index_of(entries) * self.nodes
        return [(first + node, weight) for node, weight in enumerate(self.weights(np.log(entries[:, 2])))]

    def lift(self, transition: Array) -> Array:
        """The solvers' transition matrix, from that between jobs and aggregate states."""
        ahead = [
            self.weights(self.law[2 * aggregate] + self.law[2 * aggregate + 1] * self._logs).T
            for aggregate in (0, 0, 1, 1)
        ]
        return np.vstack([np.kron(row, weights) for row, weights in zip(transition, ahead, strict=True)])

    def weights(self, log_capital: Array) -> Array:
        """Each node's weight in the polynomial, a row a node. Beyond the span, they are those of its edge."""
        middle, reach = self.span
        where = np.clip((log_capital - middle) / reach, -1.0, 1.0)
        return np.asarray(self._inverse @ np.polynomial.polynomial.polyvander(where, self.nodes - 1).T)

    @cached_property
    def _logs(self) -> Array:
        return np.asarray(self.span[0] + self.span[1] * np.polynomial.chebyshev.chebpts1(self.nodes))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(np.vander(np.polynomial.chebyshev.chebpts1(self.nodes), increasing=True)).T


class CycleProcess(Immortal):
    """Jobs and the aggregate state follow a chain of four states, and capital follows the law.

    A household's state is one complex number, so that it moves as others do: the chain's state, plus i times
    log capital.
    """

    def __init__(self, transition: Array, states: Cycle) -> None:
        self.states, self.chain = states, Chain(JOBS, transition, nodes=states.coarse)
        self._rest = resting_points(states.law)

    def entries_of(self, state: Any) -> list[Any]:
        return self.states.entries(_whole(state.real), state.imag)

    def state(self, entries: Array) -> Array:
        index, (middle, reach) = self.states.index_of(entries), self.states.span
        if (outside := np.abs(np.log(entries[:, 2]) - middle) > reach + 1e-6).any():
            low, high = np.exp([middle - reach, middle + reach])
            raise ValueError(
                f"under this law, capital must lie in [{low:.5g}, {high:.5g}], got {entries[outside, 2][0]:g}"
            )
        return np.asarray(index + 1j * np.log(entries[:, 2]))

    def start(self, draws: Draws, size: int) -> Array:
        """Capital is uniform in logs, between the laws' resting points."""
        return np.asarray(
            self.chain.start(draws, size) + 1j * np.interp(draws.random(size), [0, 1], self._rest)
        )

    def spread(self, draw: Array) -> Array:
        index, rest = np.divmod(4 * draw, 1)
        return np.asarray(index + 1j * np.interp(rest, [0, 1], self._rest))

    def step(self, state: Any, draw: Any) -> Any:
        index, law = _whole(state.real), self.states.law
        intercept, slope = (np.take(law[first::2], index // 2) for first in (0, 1))
        return self.chain.step(index, draw) + 1j * (intercept + slope * state.imag)

    def table(self, discounts: Array) -> StateTable:
        """Its rows take expectations, with some negative weights, and its `shares` are those of a reset."""
        start = self.states.weights(np.interp((np.arange(200) + 0.5) / 200, [0, 1], self._rest)).mean(axis=1)
        transition, shares = self.states.lift(self.chain.transition), np.kron(self.chain.shares, start)
        return StateTable.of(self.states, transition, discounts, shares)


def _whole(number: Any) -> Any:
    return int(number) if isinstance(number, float) else number.astype(np.intp)


@dataclass(frozen=True, kw_only=True)
class CycleBudget(Budget):
    """Pairs are for bad and good times. `incomes` are in wages and after tax, for each of the four states.

    Where no productivity and capital are given, they are those of bad times, at the law's middle.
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
        aggregate, capital = self._read(aggregates)
        wage, rate = self.prices(aggregate, capital)
        earnings = wage * np.take(self.incomes, 2 * aggregate + (labor > 0.5))
        return (
            earnings + self.capital_tax * rate * capital + (1 + (1 - self.capital_tax) * rate) * holdings[0]
        )

    def earnings(self, entries: Columns, hours: Any) -> Any:
        return self.prices(*self._read(tuple(entries[1:])))[0] * self.hired[0] * entries[0]

    def marginal_return(self, holdings: Array, entries: Columns, marginal_tax: Any = 0.0) -> Any:
        return 1 + (1 - self.capital_tax) * self.prices(*self._read(tuple(entries[1:])))[1]

    def _read(self, aggregates: tuple[Any, ...]) -> tuple[Any, Any]:
        return (
            (aggregate_state_of(self.productivity, aggregates), aggregates[1])
            if aggregates
            else (0, self._middle)
        )

    @cached_property
    def _middle(self) -> float:
        return float(np.exp(resting_points(self.z).mean()))
