"""Tax schedules that are not flat: the progressive one, and a user's own."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import Part, check_hook, plain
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
    """What a household pays beyond the budget's flat rates."""

    @property
    def reads_interest(self) -> bool: ...

    @property
    def marginal_rates(self) -> MarginalRates: ...

    def __call__(self, earnings: Any, interest: Any) -> Any: ...

    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Progressive:
    """Earnings y become `(1 - rate) mean^p y^(1-p)`, as in Heathcote, Storesletten and Violante (2017)."""

    rate: float
    progressivity: float
    mean: float

    reads_interest = False
    to_json = asdict

    def __call__(self, earnings: Any, interest: Any) -> Any:
        p = self.progressivity
        return earnings - (1 - self.rate) * self.mean**p * earnings ** (1 - p)

    @cached_property
    def marginal_rates(self) -> MarginalRates:
        at_mean = math.log((1 - self.rate) * (1 - self.progressivity))
        log_kept = np.array([[at_mean, at_mean - self.progressivity]] * 2)
        return UNTAXED._replace(log_earnings=math.log(self.mean) + UNTAXED.log_earnings, log_kept=log_kept)


@dataclass(frozen=True)
class OwnSchedule:
    """A user's `Government.tax`, and a flat `payroll_tax` on top of it.

    Households earn about `unit`, and hold at most `max_assets`. `economy` is the id that registered the
    government, by which a stored policy finds it again.
    """

    government: Part
    payroll_tax: float
    unit: float
    max_assets: float
    economy: str = field(default="", compare=False)

    def __call__(self, earnings: Any, interest: Any) -> Any:
        """The tax, without any flat rate on interest: the budget levies that itself."""
        tax = self.formula(earnings, interest if self.reads_interest else 0.0)
        if not np.isfinite(tax).all():
            self._refuse({"tax must be finite, but is not": ~np.isfinite(tax)}, earnings, interest)
        return tax

    def formula(self, earnings: Any, interest: Any) -> Any:
        """The whole tax, unchecked, for floats or for arrays of any shapes."""
        tax = on_vectors(partial(self.government.call_hook, "tax"), earnings, interest)
        return tax + self.payroll_tax * earnings

    @property
    def reads_interest(self) -> bool:
        return self.flat_on_interest is None

    # Each trial of a solver makes an equal schedule, so these two are also cached by value.

    @cached_property
    @lru_cache(maxsize=16)  # noqa: B019
    def flat_on_interest(self) -> float | None:
        """The rate on interest, if it is the same for everybody."""
        earnings = self.unit * np.array([0, 0.1, 0.4, 1, 2, 5, 30, 1000])[:, None]
        interest = np.setdiff1d(self._interest_nodes(0.5), 0)
        with np.errstate(all="ignore"):
            base = self.formula(earnings, 0.0)
            rates = (self.formula(earnings, interest) - base) / interest
        flat = np.abs(rates - rates[0, -1]) <= 1e-12 + 1e-14 * np.abs(base / interest)
        return float(rates[0, -1]) if flat.all() else None

    @property
    @lru_cache(maxsize=4)  # noqa: B019
    def marginal_rates(self) -> MarginalRates:
        """By differences across a cell, which turn a kink into a steep ramp."""
        reads = self.reads_interest
        step = 0.016 if reads else 0.004
        logs = np.r_[-14 : -4 : 10 * step, -4:4:step, 4 : 9 : 10 * step]
        interest = self._interest_nodes(2 * step) if reads else UNTAXED.interest
        y, i = np.meshgrid(self.unit * np.exp(logs), interest * reads)
        # One width in both directions, so that a tax on total income gets the same ramp in both.
        width = step / 2 * (y + np.abs(i))
        least = np.maximum(y - width, 0.0)
        with np.errstate(all="ignore"):
            on_earnings = (self.formula(y + width, i) - self.formula(least, i)) / (y + width - least)
            on_interest = (self.formula(y, i + width * reads) - self.formula(y, i - width * reads)) / (
                2 * width
            )
        # Where the formula is not defined, as at a negative income, the next higher interest stands in.
        for rates in (on_earnings, on_interest):
            for row in reversed(range(len(rates) - 1)):
                rates[row] = np.where(np.isfinite(rates[row]), rates[row], rates[row + 1])
        return MarginalRates(interest, np.log(y[0]), np.log(np.maximum(1 - on_earnings, 1e-9)), on_interest)

    def to_json(self) -> dict[str, Any]:
        values = {name: plain(getattr(self.government, name)) for name in self.government.parameters()}
        return asdict(self) | {"government": values}

    def check(self, earnings: float, interest: tuple[float, float], chosen_hours: bool) -> None:
        """Raise unless the household's problem stays concave, up to these earnings and over this interest.

        The tax must be convex in what households choose: their interest, and perhaps their earnings.
        """
        y, i = np.meshgrid(
            earnings * np.linspace(0, 1, 120) ** 2, np.interp(np.linspace(0, 1, 61) ** 2, [0, 1], interest)
        )
        dy = 0.02 * y + 1e-3 * self.unit
        di = 0.02 * np.abs(i) + 1e-3 * self.unit
        y, i = y + dy, i + di
        paid = self.formula(y, i)
        faults = {
            "tax must be finite, but is not": ~np.isfinite(paid),
            "tax must tax each household alone, with np.maximum and not np.max, but does not": not np.isclose(
                paid[30, 60], self.formula(y[30, 60], i[30, 60])
            ),
        }
        for axis, (base, income) in enumerate({"interest": i, "earnings": y}.items()):
            # Steps as long as the gaps between points, so that no jump or kink can lie between them.
            gap = np.diff(income, axis=axis, prepend=np.nan)
            rates = np.diff(paid, axis=axis, prepend=np.nan) / gap
            if chosen_hours or base == "interest":
                falls = np.diff(rates, axis=axis, append=np.nan) < -2e-9 - 2e-13 * np.abs(paid) / gap
                faults[f"tax must have marginal rates that do not fall, but that on {base} falls"] = falls
            faults[f"tax must have marginal rates below 1, but that on {base} is not"] = rates >= 1
        if chosen_hours:
            diagonals = [self.formula(y + dy, i + up) + self.formula(y - dy, i - up) for up in (di, -di)]
            concave = np.minimum(*diagonals) - 2 * paid < -1e-10 * (y + np.abs(i))
            faults["tax must be convex in earnings and interest together, but is not"] = concave
        self._refuse(faults, y, i)

    def _refuse(self, faults: dict[str, Any], earnings: Any, interest: Any) -> None:
        earnings, interest = np.broadcast_arrays(earnings, interest)
        check_hook(type(self.government).__name__, faults, earnings=earnings, interest=interest)

    def _interest_nodes(self, step: float) -> Array:
        """From -0.1 to 1 times `max_assets`, densest around 0."""
        scale = 0.2 * self.unit
        low, high = np.ceil(np.arcsinh(np.array([0.1, 1.0]) * self.max_assets / scale) / step)
        return scale * np.sinh(step * np.arange(-low, high + 1))
