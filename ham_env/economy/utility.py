"""Utility as the solvers and learners use it: a power function, or a table of marginal utility."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ham_env.checks import Array

# Spending nothing without home production would give -inf, which no learner survives.
LEAST_CONSUMPTION = 1e-10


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
        power = 1.0 - self.risk_aversion
        return np.asarray(self._consumption(spending) ** power / power if self.offset else self(spending))

    def marginal(self, spending: Array) -> Array:
        return _raised(self._consumption(spending), -self.risk_aversion, 1 / self.unit)

    def spending_at(self, marginal: Array) -> Array:
        consumption = _raised(marginal, -1 / self.risk_aversion, self.unit ** (1 - 1 / self.risk_aversion))
        return consumption - self.home_production if self.home_production else consumption

    @cached_property
    def table(self) -> tuple[Array, Array]:
        logs = np.array([math.log(LEAST_CONSUMPTION), 30.0])
        return logs + math.log(self.unit), -self.risk_aversion * logs - math.log(self.unit)

    def _consumption(self, spending: Any) -> Any:
        consumption = spending + self.home_production if self.home_production else spending
        consumption = consumption if self.unit == 1 else consumption / self.unit
        if isinstance(consumption, float):
            return consumption if consumption > LEAST_CONSUMPTION else LEAST_CONSUMPTION
        return np.maximum(consumption, LEAST_CONSUMPTION)


def _raised(base: Array, power: float, factor: float) -> Array:
    """`factor * base**power`. The solvers spend most of their time here, so it skips what it can."""
    result = np.asarray(1 / base if power == -1 else np.log(base))
    if power != -1:  # in place, this is twice as fast as np.power
        np.exp(np.multiply(result, power, out=result), out=result)
    return result if factor == 1 else factor * result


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
        x = self._log(spending)
        piece = np.clip(np.searchsorted(self.nodes, x), 1, len(self.nodes) - 1)
        run = x - self.nodes[piece]
        power = self._powers.take(piece - 1)
        rise = np.expm1(np.minimum(power * run, 600.0)) / power
        return np.asarray(self._levels.take(piece) + self._scales.take(piece) * rise)

    def marginal(self, spending: Array) -> Array:
        return np.asarray(np.exp(np.interp(self._log(spending), *self.table)))

    def spending_at(self, marginal: Array) -> Array:
        x, y = self.table
        return np.asarray(np.exp(np.interp(-np.log(marginal), -y, x)) - self.shift)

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
        return np.asarray(np.log(np.maximum(spending + self.shift, math.exp(self.table[0][0]))))
