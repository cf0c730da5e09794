"""Tax schedules that are not flat: the progressive one, and a user's own."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import plain
from ham_env.economy.tabulation import on_vectors


class MarginalRates(NamedTuple):
    """Tables with a row for each `interest` and a column for each `log_earnings`, linear between those.

    `log_kept` is the log of 1 less the marginal rate on earnings.
    """

    interest: Array
    log_earnings: Array
    log_kept: Array
    on_interest: Array


UNTAXED = MarginalRates(np.arange(2.0), np.arange(2.0), np.zeros((2, 2)), np.zeros((2, 2)))


class Schedule(Protocol):
    """What a household pays beyond the budget's flat rates. Its marginal rates do not fall."""

    @property
    def reads_interest(self) -> bool: ...

    @property
    def marginal_rates(self) -> MarginalRates: ...

    def __call__(self, earnings: Any, interest: Any) -> Any: ...


@dataclass(frozen=True)
class Progressive:
    """Earnings y become `(1 - rate) mean^p y^(1-p)`, as in Heathcote, Storesletten and Violante (2017)."""

    rate: float
    progressivity: float
    mean: float

    reads_interest = False

    def __call__(self, earnings: Any, interest: Any) -> Any:
        return earnings - (1 - self.rate) * self.mean**self.progressivity * earnings ** (
            1 - self.progressivity
        )

    @cached_property
    def marginal_rates(self) -> MarginalRates:
        at_mean, p = math.log((1 - self.rate) * (1 - self.progressivity)), self.progressivity
        log_kept = np.array([[at_mean, at_mean - p]] * 2)
        return UNTAXED._replace(log_earnings=math.log(self.mean) + UNTAXED.log_earnings, log_kept=log_kept)


class Taxing(Protocol):
    def call_hook(self, name: str, *inputs: Any) -> Any: ...

    def parameters(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class OwnSchedule:
    """A user's `Government.tax`, and a flat `payroll_tax` on top of it.

    Households earn about `unit`, and hold at most `max_assets`. `economy` is the id that registered the
    government, by which a stored policy finds it again.
    """

    government: Taxing
    payroll_tax: float
    unit: float
    max_assets: float
    economy: str = field(default="", compare=False)

    def __call__(self, earnings: Any, interest: Any) -> Any:
        """Without the flat rate on interest, if there is one: the budget levies that itself."""
        tax = self.formula(earnings, interest if self.reads_interest else 0.0)
        if not (math.isfinite(tax) if isinstance(tax, float) else np.isfinite(tax).all()):
            tax, earnings, interest = map(np.ravel, np.broadcast_arrays(tax, earnings, interest))
            place = np.isfinite(tax).argmin()
            raise ValueError(
                f"{self._name} must be finite, but is not {_at(earnings[place], interest[place])}"
            )
        return tax + self.payroll_tax * earnings if self.payroll_tax else tax

    def formula(self, earnings: Any, interest: Any) -> Any:
        """The user's `tax`, for floats or for arrays of any shapes."""
        return on_vectors(partial(self.government.call_hook, "tax"), earnings, interest)

    @property
    def reads_interest(self) -> bool:
        return self.flat_on_interest is None

    @cached_property
    def flat_on_interest(self) -> float | None:
        """The rate on interest, if it is the same for everybody."""
        return _flat_on_interest(self)

    @property
    def marginal_rates(self) -> MarginalRates:
        return _marginal_rates(self)

    def to_json(self) -> dict[str, Any]:
        values = {name: plain(getattr(self.government, name)) for name in self.government.parameters()}
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"government": values}

    def check(self, earnings: float, interest: tuple[float, float], chosen_hours: bool) -> None:
        """Raise unless the schedule is convex, and leaves something of more income, up to these incomes."""
        y, i = np.meshgrid(
            earnings * np.linspace(0, 1, 120) ** 2, np.interp(np.linspace(0, 1, 61) ** 2, [0, 1], interest)
        )
        dy, di = 0.02 * y + 1e-3 * self.unit, 0.02 * np.abs(i) + 1e-3 * self.unit
        y, i = y + dy, i + di

        def tax(up: float, across: float) -> Array:
            return np.asarray(
                self(y + up * dy, i + across * di) + (self.flat_on_interest or 0.0) * (i + across * di)
            )

        middle = tax(0, 0)
        # Steps as long as the gaps between points, so that no jump or kink can lie between them.
        lines = {"earnings": (middle, y), "interest": (middle.T, i.T)}
        alone = (
            self(y[-1, -1], i[-1, -1]) + (self.flat_on_interest or 0.0) * i[-1, -1],
            self(y[0, 0], i[0, 0]) + (self.flat_on_interest or 0.0) * i[0, 0],
        )
        if not np.allclose(alone, middle[[-1, 0], [-1, 0]]):
            raise ValueError(
                f"{self._name} must tax each household alone, but its result depends on the other entries. "
                "Use np.maximum and np.minimum, not np.max and np.min"
            )
        faults = {}
        for base, (paid, income) in lines.items():
            rates = np.diff(paid) / np.diff(income)
            error = 1e-9 + 1e-13 * np.abs(paid[:, 1:]) / np.diff(income)
            falls = np.pad(np.diff(rates) < -error[:, 1:] - error[:, :-1], ((0, 0), (1, 1)))
            if chosen_hours or base == "interest":  # earnings that nobody chooses may be taxed in any way
                faults[f"must have marginal rates that do not fall, but that on {base} falls"] = falls
            faults[f"must have marginal rates below 1, but that on {base} is not"] = np.pad(
                rates >= 1, ((0, 0), (1, 0))
            )
        faults = {fault: where.T if "interest" in fault else where for fault, where in faults.items()}
        bend = np.minimum(tax(1, 1) + tax(-1, -1), tax(1, -1) + tax(-1, 1)) - 2 * middle
        if chosen_hours:
            faults["must be convex in earnings and interest together, but is not"] = bend < -1e-10 * (
                y + np.abs(i)
            )
        for fault, where in faults.items():
            if where.any():
                raise ValueError(
                    f"{self._name} {fault} {_at(y.flat[where.argmax()], i.flat[where.argmax()])}. It is "
                    f"tried for earnings up to {y.max():.4g} and interest from {i.min():.4g} to {i.max():.4g}"
                )

    @property
    def _name(self) -> str:
        return f"{type(self.government).__name__}.tax"


def _at(earnings: float, interest: float) -> str:
    return f"at earnings {earnings:.4g} and interest {interest:.4g}"


def _interest_nodes(schedule: OwnSchedule, step: float) -> Array:
    scale = 0.2 * schedule.unit
    low, high = (math.asinh(share * schedule.max_assets / scale) for share in (0.1, 1.0))
    return np.asarray(scale * np.sinh(step * np.arange(-math.ceil(low / step), math.ceil(high / step) + 1)))


@lru_cache(maxsize=16)
def _flat_on_interest(schedule: OwnSchedule) -> float | None:
    interest = _interest_nodes(schedule, 0.5)
    earnings, interest = (
        schedule.unit * np.array([0, 0.1, 0.4, 1, 2, 5, 30, 1000])[:, None],
        interest[interest != 0],
    )
    with np.errstate(all="ignore"):
        base, paid = (schedule.formula(earnings, each) for each in (0.0, interest))
        rates = (paid - base) / interest
    flat = np.abs(rates - rates[0, -1]) <= 1e-12 + 1e-14 * np.abs(base / interest)
    return float(rates[0, -1]) if flat.all() else None


@lru_cache(maxsize=4)
def _marginal_rates(schedule: OwnSchedule) -> MarginalRates:
    """By differences across a cell, which turn a kink into a steep ramp."""
    step = 0.016 if schedule.reads_interest else 0.004
    logs = np.concatenate([np.arange(-14, -4, 10 * step), np.arange(-4, 4, step), np.arange(4, 9, 10 * step)])
    interest = _interest_nodes(schedule, 2 * step) if schedule.reads_interest else np.zeros(1)
    y, i = np.meshgrid(schedule.unit * np.exp(logs), interest)
    # One width in both directions, so that a tax on total income gets the same ramp in both.
    width = step / 2 * (y + np.abs(i))

    def tax(earnings: Array, interest: Array) -> Array:
        return np.asarray(schedule.formula(earnings, interest))

    with np.errstate(all="ignore"):
        least = np.maximum(y - width, 0.0)
        on_earnings = (tax(y + width, i) - tax(least, i)) / (y + width - least) + schedule.payroll_tax
        if not schedule.reads_interest:
            log_kept = np.log(np.maximum(1 - on_earnings, 1e-9)).repeat(2, axis=0)
            return MarginalRates(UNTAXED.interest, np.log(y[0]), log_kept, np.zeros_like(log_kept))
        on_interest = (tax(y, i + width) - tax(y, i - width)) / (2 * width)
    # Where the formula is not defined, as at a negative income, the next higher interest stands in.
    for rates in (on_earnings, on_interest):
        for row in reversed(range(len(rates) - 1)):
            rates[row] = np.where(np.isfinite(rates[row]), rates[row], rates[row + 1])
    return MarginalRates(interest, np.log(y[0]), np.log(np.maximum(1 - on_earnings, 1e-9)), on_interest)
