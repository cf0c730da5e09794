"""Utility as the solvers and learners use it: a power function, or a table of marginal utility."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ham_env.checks import Array

# Spending nothing without home production would give -inf, which no learner survives.
LEAST_CONSUMPTION = 1e-10


class PowerPieces(NamedTuple):
    """A utility's level, as a power of `max(spending + shift, least)` between `nodes` of its log.

    `levels` and `scales` are its height and its slope in that log at the nodes. A `powers` entry is 1 less
    the relative risk aversion on a piece.
    """

    nodes: Array
    levels: Array
    scales: Array
    powers: Array
    shift: float
    least: float


class Utility(Protocol):
    """A concave, increasing function of spending, defined wherever `spending + shift` is positive.

    The reward is `level + offset`. Choices and losses use `level` alone, which the constant cannot swallow.
    """

    @property
    def shift(self) -> float: ...

    @property
    def offset(self) -> float: ...

    @property
    def home_production(self) -> float:
        """What counts as consumption beside spending."""

    def __call__(self, spending: Any) -> Any:
        """The reward, of one float or of an array."""

    def level(self, spending: Array) -> Array: ...

    def marginal(self, spending: Array) -> Array: ...

    def spending_at(self, marginal: Array) -> Array:
        """The inverse of `marginal`."""

    def log_marginal_at(self, spending: Array) -> Array: ...

    @property
    def pieces(self) -> PowerPieces: ...

    @property
    def table(self) -> tuple[Array, Array]:
        """Nodes in `log(spending + shift)`, and log marginal utility, which is linear between them."""


@dataclass(frozen=True)
class Power:
    """Constant relative risk aversion, in consumption `(spending + home_production) / unit`."""

    risk_aversion: float
    home_production: float
    unit: float = 1.0

    @property
    def shift(self) -> float:
        return self.home_production

    @property
    def offset(self) -> float:
        return 1 / (self.risk_aversion - 1) if self.risk_aversion > 1.5 else 0.0

    def __call__(self, spending: Any) -> Any:
        consumption, power = self._consumption(spending), 1.0 - self.risk_aversion
        if abs(power) > 1e-4:
            return (consumption**power - 1.0) / power
        library = math if isinstance(consumption, float) else np
        log = library.log(consumption)
        return library.expm1(power * log) / power if power else log  # next to 1, the 1 would swallow it

    def level(self, spending: Array) -> Array:
        power, consumption = 1.0 - self.risk_aversion, self._consumption(np.asarray(spending))
        if not power:
            return np.asarray(_fast().log(consumption))
        return np.asarray(_fast().power(consumption, power, 1 / power) if self.offset else self(spending))

    def marginal(self, spending: Array) -> Array:
        consumption = np.asarray(spending + self.home_production if self.home_production else spending, float)
        consumption = consumption if self.unit == 1 else consumption / self.unit
        return np.asarray(_fast().power(consumption, -self.risk_aversion, 1 / self.unit, LEAST_CONSUMPTION))

    def log_marginal_at(self, spending: Array) -> Array:
        return np.asarray(
            -self.risk_aversion * _fast().log(self._consumption(spending)) - math.log(self.unit)
        )

    def spending_at(self, marginal: Array) -> Array:
        scale = self.unit ** (1 - 1 / self.risk_aversion)
        consumption = _fast().power(np.asarray(marginal, float), -1 / self.risk_aversion, scale)
        return np.asarray(consumption - self.home_production if self.home_production else consumption)

    @cached_property
    def table(self) -> tuple[Array, Array]:
        logs = np.array([math.log(LEAST_CONSUMPTION), 30.0])
        return logs + math.log(self.unit), -self.risk_aversion * logs - math.log(self.unit)

    @cached_property
    def pieces(self) -> PowerPieces:
        nodes, power = math.log(self.unit) + np.array([-1.0, 0.0]), 1.0 - self.risk_aversion
        levels = self.level(np.exp(nodes) - self.home_production)
        least = LEAST_CONSUMPTION * self.unit
        return PowerPieces(nodes, levels, np.ones(2), np.array([power]), float(self.home_production), least)

    def _consumption(self, spending: Any) -> Any:
        consumption = spending + self.home_production if self.home_production else spending
        consumption = consumption if self.unit == 1 else consumption / self.unit
        if isinstance(consumption, float):
            return consumption if consumption > LEAST_CONSUMPTION else LEAST_CONSUMPTION
        return np.maximum(consumption, LEAST_CONSUMPTION)


@cache
def _fast() -> Any:
    """Imported on first use, so that an environment does not wait for Numba."""
    return importlib.import_module("ham_env.elementary")


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Log marginal utility, linear in `log(spending + shift)` between `nodes` and beyond the two ends.

    So it is a power function piece by piece, and its integral and its inverse are in closed form.
    `offset` is the reward at the last node.
    """

    nodes: Array
    log_marginal: Array
    shift: float
    offset: float
    home_production: float = field(default=0.0, kw_only=True)

    def __call__(self, spending: Any) -> Any:
        return self.level(np.asarray(spending)) + self.offset

    def level(self, spending: Array) -> Array:
        return np.asarray(_fast().piecewise_power(np.asarray(spending, float), self.pieces))

    def marginal(self, spending: Array) -> Array:
        return np.asarray(_fast().exp(self.log_marginal_at(spending)))

    def log_marginal_at(self, spending: Array) -> Array:
        return np.asarray(np.interp(self._log(spending), *self.table))

    def spending_at(self, marginal: Array) -> Array:
        x, y = self.table
        return np.asarray(
            _fast().exp(np.interp(-_fast().log(np.asarray(marginal, float)), -y, x)) - self.shift
        )

    @cached_property
    def pieces(self) -> PowerPieces:
        nodes, least = np.ascontiguousarray(self.nodes), math.exp(self.table[0][0])
        return PowerPieces(nodes, self._levels, self._scales, self._powers, float(self.shift), least)

    @cached_property
    def _powers(self) -> Array:
        """One less the relative risk aversion, on each piece."""
        powers = 1 + np.diff(self.log_marginal) / np.diff(self.nodes)
        return np.where(powers == 0, 1e-100, powers)

    @cached_property
    def _scales(self) -> Array:
        return np.asarray(np.exp(self.nodes + self.log_marginal))

    @cached_property
    def _levels(self) -> Array:
        """Summed from the top, because the first pieces can be huge."""
        gains = -self._scales[1:] * np.expm1(-self._powers * np.diff(self.nodes)) / self._powers
        return np.append(-np.cumsum(gains[::-1])[::-1], 0.0)

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """With its end pieces continued, for as long as floats can hold them."""
        x, y = self.nodes, self.log_marginal
        slopes = 1 - self._powers[[0, -1]]
        runs = np.clip(np.array([600 - y[0], 600 + y[-1]]) / slopes, 1e-9, 25.0)
        return (
            np.concatenate([[x[0] - runs[0]], x, [x[-1] + runs[1]]]),
            np.concatenate([[y[0] + slopes[0] * runs[0]], y, [y[-1] - slopes[1] * runs[1]]]),
        )

    def _log(self, spending: Array) -> Array:
        return np.asarray(_fast().log(np.maximum(spending + self.shift, math.exp(self.table[0][0]))))
