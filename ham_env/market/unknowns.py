"""The unknowns of an equilibrium at one date, and the residual that goes with each.

| Part | Unknown | Residual |
|---|---|---|
| The market | Its prices, x | The excess supply of each asset |
| Households | Their labour, if budgets depend on it | What they supply, against that |
| The government | Its instrument | Its surplus |
| A life cycle | Bequests | What the dead left, against that |

`System` rescales them for a steady state, so that the root finder can take long steps.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates, Market, Totals
from ham_env.household.labor_supply import marginal_tax_on_interest
from ham_env.market.calibration import Calibration

# The change in each unknown that counts as a unit step.
_SCALES = {"x": 0.1, "labor": 0.1, "instrument": 0.05, "bequests_to_output": 0.02}
# Between these distances of x from `time_preference`, its coordinate is the log of the distance.
_NEAR = 1e-4
_FAR = 0.5
_FAR_COORDINATE = math.asinh(_FAR / _NEAR)


@dataclass(frozen=True)
class Unknowns:
    """Their order in a vector: so many `prices`, and then the `others`, named as in `Aggregates`."""

    prices: int
    others: tuple[str, ...]

    @classmethod
    def of(cls, economies: Iterable[Economy], labor_moves: bool) -> Unknowns:
        """Those that any of the economies' parts name, and labour if it moves and budgets depend on it."""
        names: set[str] = set()
        for economy in economies:
            names.update(name for part in economy.parts.values() for name in part.unknowns())
            names.update(["labor"] * (labor_moves and economy.depends_on_aggregates))
        return cls(len(economy.x), tuple(sorted(names)))

    @classmethod
    def in_steady_state(cls, economy: Economy) -> Unknowns:
        return cls.of([economy], economy.chooses_hours)

    def __len__(self) -> int:
        return self.prices + len(self.others)

    def vector(self, aggregates: Aggregates) -> Array:
        """The unknowns' values, with labour in logs."""
        values = aggregates._replace(labor=math.log(aggregates.labor))
        return np.append(aggregates.x, [getattr(values, name) or 0.0 for name in self.others])

    def named(self, vector: Array) -> dict[str, Any]:
        """The inverse of `vector`."""
        values = dict(zip(self.others, vector[self.prices :].tolist(), strict=True))
        if "labor" in values:
            values["labor"] = math.exp(values["labor"])
        return {"x": vector[: self.prices].copy(), **values}

    def residuals(self, economy: Economy, aggregates: Aggregates, totals: Totals) -> list[float]:
        """How far households' totals are from the aggregates that they took as given."""
        excess = economy.market.residuals(aggregates, totals, economy.borrowing_limit).tolist()
        # About the log of supply over demand, but defined for a population in debt too.
        residuals = [(math.asinh(2 + 2 * each) - math.asinh(2)) * 1.25**0.5 for each in excess]
        for name in self.others:
            if name == "labor":
                residuals.append(math.log(max(totals.labor / aggregates.labor, 1e-300)))
            elif name == "instrument":
                residuals.append(economy.government.surplus(aggregates, totals.taxes))
            else:
                residuals.append(totals.bequests / aggregates.output - aggregates.bequests_to_output)
        return residuals


@dataclass(frozen=True)
class System:
    """A steady state's coordinates: the economy's scaled `unknowns`, and then any calibrated parameters.

    The supply of one asset grows as one over the distance of x from where interest offsets discounting. So
    that price's coordinate is about the log of this distance, in which excess supply is nearly a line.
    """

    economy: Economy
    unknowns: Unknowns
    calibration: Calibration | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each unknown. Every price is "x"."""
        return ("x",) * self.unknowns.prices + self.unknowns.others

    def encode(self, economy: Economy) -> Array:
        """The coordinates of an economy's market condition and parameters."""
        vector = self.unknowns.vector(economy.aggregates) / self._scales
        if (origin := time_preference(economy, economy.aggregates.instrument)) is not None:
            distance = economy.x[0] - origin
            inner = np.clip(distance, -_FAR, _FAR)
            vector[0] = math.asinh(inner / _NEAR) + (distance - inner) / _FAR
        if calibration := self.calibration:
            return np.append(vector, calibration.coordinates(calibration.values_in(economy)))
        return vector

    def decode(self, vector: Array) -> Economy:
        """The inverse of `encode`. Raises ValueError where households could not live."""
        economy = self.economy
        size = len(self.unknowns)
        if self.calibration:
            economy = economy.replace(**self.calibration.values(vector[size:]))
        condition = self.unknowns.named(vector[:size] * self._scales)
        if (origin := time_preference(economy, condition.get("instrument", economy.instrument))) is not None:
            inner = np.clip(vector[:1], -_FAR_COORDINATE, _FAR_COORDINATE)
            condition["x"] = origin + _NEAR * np.sinh(inner) + (vector[0] - inner) * _FAR
        if "labor" in condition:
            condition["effective_hours"] = condition.pop("labor") / economy.states.mean_labor
        if condition.get("bequests_to_output", 0) < 0:
            condition["bequests_to_output"] = 0.0
        return economy.at(**condition)

    @property
    def _scales(self) -> list[float]:
        return [_SCALES[name] for name in self.names]


def time_preference(economy: Economy, instrument: float | None) -> float | None:
    """The x at which interest, after tax, offsets the most patient households' discounting.

    None where the supply of assets has no asymptote, or there are several prices.
    """
    if len(economy.z) > 2 or economy.states.cohorts:
        return None
    tax = economy.government.settings(instrument)["capital_tax"]
    if economy.government.has_own_tax:  # the rate that the richest pay
        budget = economy.under(economy.z, economy.x, instrument=instrument).budget
        richest = np.array([budget.max_assets / 2]), [np.array([economy.states.labor.max()])]
        tax = budget.capital_tax + float(
            np.max(marginal_tax_on_interest(budget, *richest, economy.effective_hours))
        )
    rate = (1 + economy.market.growth) / economy.states.discount.max() - 1
    return _x_at(economy, rate / max(1 - tax, 1e-3))


def sensitivity(economy: Economy) -> float:
    """A bound on the error in supply for each unit of error in households' marginal value, both relative.

    It is large where interest all but offsets discounting, as with little income risk.
    """
    origin = time_preference(economy, economy.aggregates.instrument)
    return 100.0 if origin is None else 1 / min(max(abs(economy.x[0] - origin), 1e-5), 0.01)


def usual_range(economy: Economy) -> tuple[float, float]:
    """The range of x in which a search starts, whatever the length of a period."""
    if (origin := time_preference(economy, economy.aggregates.instrument)) is not None:
        return origin + 0.02, origin + 1.0
    if (ages := len(economy.states.cohorts)) and len(economy.z) == 2:
        # Over a life of some 60 years, these are about 10% and 2% a year.
        low, high = _x_at(economy, 6 / ages), _x_at(economy, 1 / ages)
        if low is not None and high is not None:
            return low, high
    return -math.inf, math.inf


def _x_at(economy: Economy, rate: float) -> float | None:
    """The x at which the market pays this interest rate, or None if it never does."""
    return _x_at_rent(economy.market, rate + economy.budget_set.terms["depreciation"][0])


@lru_cache(maxsize=64)  # a user's firm needs a search for it
def _x_at_rent(market: Market, rent: float) -> float | None:
    with contextlib.suppress(ValueError), np.errstate(invalid="ignore"):
        return checks.number("x", market.point(np.array([rent]))[0])
    return None
