"""The exogenous states of a household, as the solvers follow them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.states import States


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
