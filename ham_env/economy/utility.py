"""A period's utility of spending and of hours, in the forms that environments and solvers read."""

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
        """What counts as consumption on top of spending."""

    def __call__(self, spending: Any) -> Any:
        """The reward, of one float or of an array."""

    def level(self, spending: Array) -> Array:
        """The reward less `offset`."""

    def marginal(self, spending: Array) -> Array:
        """Marginal utility."""

    def spending_at(self, marginal: Array) -> Array:
        """The inverse of `marginal`."""

    def log_marginal_at(self, spending: Array) -> Array: ...

    @property
    def pieces(self) -> PowerPieces:
        """`level`, in the form that compiled kernels take."""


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
        """The formula's constant. Near log utility it is huge, and stays in `level` to cancel."""
        return 1 / (self.risk_aversion - 1) if self.risk_aversion > 1.5 else 0.0

    def __call__(self, spending: Any) -> Any:
        consumption = self._consumption(spending)
        power = 1.0 - self.risk_aversion
        if abs(power) > 1e-4:
            return (consumption**power - 1.0) / power
        library = math if isinstance(consumption, float) else np
        log = library.log(consumption)
        return library.expm1(power * log) / power if power else log  # which keeps the digits of a tiny power

    def level(self, spending: Array) -> Array:
        power = 1.0 - self.risk_aversion
        consumption = self._consumption(np.asarray(spending))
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
    def pieces(self) -> PowerPieces:
        nodes = math.log(self.unit) + np.array([-1.0, 0.0])
        powers = np.array([1.0 - self.risk_aversion])
        levels = self.level(np.exp(nodes) - self.home_production)
        least = LEAST_CONSUMPTION * self.unit
        return PowerPieces(nodes, levels, np.ones(2), powers, float(self.home_production), least)

    def _consumption(self, spending: Any) -> Any:
        consumption = spending + self.home_production if self.home_production else spending
        consumption = consumption if self.unit == 1 else consumption / self.unit
        if isinstance(consumption, float):
            return consumption if consumption > LEAST_CONSUMPTION else LEAST_CONSUMPTION
        return np.maximum(consumption, LEAST_CONSUMPTION)


@cache
def _fast() -> Any:
    """The module `elementary`, imported on first use so that an environment does not wait for Numba."""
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
        return self.level(spending) + self.offset

    def level(self, spending: Array) -> Array:
        return np.asarray(_fast().piecewise_power(np.asarray(spending, float), self.pieces))

    def marginal(self, spending: Array) -> Array:
        return np.asarray(_fast().exp(self.log_marginal_at(spending)))

    def log_marginal_at(self, spending: Array) -> Array:
        return np.asarray(np.interp(_fast().log(np.asarray(spending + self.shift, float)), *self.table))

    def spending_at(self, marginal: Array) -> Array:
        x, y = self.table
        return np.asarray(
            _fast().exp(np.interp(-_fast().log(np.asarray(marginal, float)), -y, x)) - self.shift
        )

    @cached_property
    def pieces(self) -> PowerPieces:
        powers = 1 - self._risk_aversions
        powers[powers == 0] = 1e-100  # a power this small gives the logarithm
        scales = np.exp(self.nodes + self.log_marginal)
        gains = -scales[1:] * np.expm1(-powers * np.diff(self.nodes)) / powers
        levels = np.append(-np.cumsum(gains[::-1])[::-1], 0.0)  # from the top: the first gains can be huge
        least = math.exp(self.table[0][0])
        return PowerPieces(np.array(self.nodes), levels, scales, powers, float(self.shift), least)

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """`nodes` and `log_marginal`, with the end pieces continued for as long as floats can hold them."""
        x, y = self.nodes, self.log_marginal
        first, last = self._risk_aversions[[0, -1]]
        down, up = np.clip([(600 - y[0]) / first, (600 + y[-1]) / last], 1e-9, 25.0)
        return np.r_[x[0] - down, x, x[-1] + up], np.r_[y[0] + first * down, y, y[-1] - last * up]

    @property
    def _risk_aversions(self) -> Any:
        """Relative risk aversion on each piece."""
        return -np.diff(self.log_marginal) / np.diff(self.nodes)


class FrischTable(NamedTuple):
    """What the first-order conditions need of a utility, at a given marginal utility of consumption.

    Both tables have a row for each `log_wealth`, which is minus the log of that marginal utility, and a
    column for each `log_hours`. They are linear between those nodes and beyond them.

    Attributes:
        log_disutility: The log of the marginal disutility of hours.
        log_consumption: The log of consumption over that of a household with the same marginal utility
            that does not work. It is 0 if the utility is separable.
    """

    log_wealth: Array
    log_hours: Array
    log_disutility: Array
    log_consumption: Array

    @property
    def isoelastic(self) -> bool:
        """Whether the utility is separable with one Frisch elasticity. No other has two columns."""
        return len(self.log_hours) == 2

    def almost_linear(self, max_hours: float) -> bool:
        """Whether, in some cell, a 1% higher wage draws out over a tenth of the most hours."""
        slopes = np.diff(self.log_disutility[len(self.log_wealth) // 2]) / np.diff(self.log_hours)
        shares = 1.0 if self.isoelastic else np.exp(self.log_hours[1:]) / max_hours
        return bool((slopes < 0.1 * shares).any())


class PeriodUtility(Protocol):
    """A concave function of spending and hours. The reward is `level + offset`."""

    @property
    def of_spending(self) -> Utility:
        """The utility of a household that does not work."""

    @property
    def offset(self) -> float: ...

    @property
    def frisch_table(self) -> FrischTable: ...

    def __call__(self, spending: Any, hours: Any) -> Any:
        """The reward, of floats or of arrays."""

    def level(self, spending: Array, hours: Any) -> Array: ...

    def marginal(self, spending: Array, hours: Any) -> Array:
        """The derivative in spending."""


@dataclass(frozen=True, eq=False)
class Disutility:
    """The disutility of labour. Its log slope is linear in log hours, between `nodes` and beyond them."""

    nodes: Array
    log_marginal: Array

    @classmethod
    def isoelastic(cls, frisch: float, weight: float) -> Disutility:
        """weight * h^(1 + 1/frisch) / (1 + 1/frisch)"""
        return cls(np.array([0.0, 1.0]), math.log(weight) + np.array([0.0, 1 / frisch]))

    def __call__(self, hours: Any) -> Any:
        log_hours, piece, log_marginal = self._at(hours)
        return self._constants.take(piece) + np.exp(log_hours + log_marginal) / (1 + self._slopes.take(piece))

    def marginal(self, hours: Any) -> Any:
        return np.exp(self._at(hours)[2])

    def _at(self, hours: Any) -> tuple[Any, Any, Any]:
        """Log hours, the piece that they are on, and the log of the marginal disutility there."""
        x = np.log(np.maximum(hours, 1e-300))
        piece = np.searchsorted(self.nodes[1:-1], x)
        return (
            x,
            piece,
            self.log_marginal.take(piece) + self._slopes.take(piece) * (x - self.nodes.take(piece)),
        )

    @cached_property
    def _slopes(self) -> Any:
        return np.diff(self.log_marginal) / np.diff(self.nodes)

    @cached_property
    def _constants(self) -> Array:
        """Each piece's constant of integration: the pieces join, and no work costs nothing."""
        jumps = np.exp(self.nodes + self.log_marginal)[1:-1] * np.diff(1 / (1 + self._slopes))
        return np.append(0.0, -np.cumsum(jumps))


@dataclass(frozen=True)
class Separable:
    """u(c) - v(h), or u(c) alone where hours are fixed."""

    of_spending: Utility
    disutility: Disutility | None = None

    @property
    def offset(self) -> float:
        return self.of_spending.offset

    def __call__(self, spending: Any, hours: Any) -> Any:
        reward = self.of_spending(spending)
        return reward if self.disutility is None else reward - self.disutility(hours)

    def level(self, spending: Array, hours: Any) -> Array:
        level = self.of_spending.level(spending)
        return level if self.disutility is None else level - self.disutility(hours)

    def marginal(self, spending: Array, hours: Any) -> Array:
        return self.of_spending.marginal(spending)

    @cached_property
    def frisch_table(self) -> FrischTable:
        assert self.disutility is not None
        rows = np.tile(self.disutility.log_marginal, (2, 1))
        return FrischTable(np.arange(2.0), np.array(self.disutility.nodes), rows, np.zeros_like(rows))


@dataclass(frozen=True)
class CobbDouglasLeisure:
    """CRRA utility of `c^share (1 - h)^(1 - share)`, where c is spending plus home production, in `unit`s."""

    risk_aversion: float
    share: float
    home_production: float
    unit: float = 1.0

    @property
    def offset(self) -> float:
        return self._outer.offset

    def __call__(self, spending: Any, hours: Any) -> Any:
        return self._outer(self._composite(spending, hours))

    def level(self, spending: Array, hours: Any) -> Array:
        return self._outer.level(self._composite(spending, hours))

    def marginal(self, spending: Array, hours: Any) -> Array:
        leisure = np.maximum(1.0 - hours, LEAST_CONSUMPTION)
        return np.asarray(self.of_spending.marginal(spending) * leisure**self._leisure_power)

    @cached_property
    def of_spending(self) -> Utility:
        logs = np.array([-1.0, 10.0])  # of consumption. One power needs only two nodes
        log_marginal = math.log(self.share / self.unit) - self._curvature * logs
        top = self._outer(math.exp(self.share * logs[-1]))
        home = self.home_production
        return Tabulated(logs + math.log(self.unit), log_marginal, home, top, home_production=home)

    @cached_property
    def frisch_table(self) -> FrischTable:
        # Hours at even steps of their log odds, so that both they and leisure are resolved.
        odds = np.sinh(np.linspace(-2.7, 2.7, 1500)) * 2
        log_hours = -np.logaddexp(0, -odds)
        log_leisure = log_hours - odds
        log_wealth = np.arange(2.0)[:, None]
        ratio = np.tile(self._leisure_power / self._curvature * log_leisure, (2, 1))
        log_idle = math.log(self.unit) + (log_wealth + math.log(self.share / self.unit)) / self._curvature
        substitution = math.log(1 / self.share - 1) + log_idle + ratio - log_leisure  # log(-u_h / u_c)
        return FrischTable(log_wealth[:, 0], log_hours, substitution - log_wealth, ratio)

    def _composite(self, spending: Any, hours: Any) -> Any:
        consumption = np.maximum((spending + self.home_production) / self.unit, LEAST_CONSUMPTION)
        return consumption**self.share * np.maximum(1.0 - hours, LEAST_CONSUMPTION) ** (1 - self.share)

    @property
    def _curvature(self) -> float:
        """Relative risk aversion in consumption alone."""
        return 1 - self.share * (1 - self.risk_aversion)

    @property
    def _leisure_power(self) -> float:
        return (1 - self.share) * (1 - self.risk_aversion)

    @cached_property
    def _outer(self) -> Power:
        return Power(self.risk_aversion, 0.0)
