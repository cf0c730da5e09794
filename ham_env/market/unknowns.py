"""The unknowns of an equilibrium at one date, and the residual that goes with each.

| Part | Unknown | Residual |
|---|---|---|
| The market | Its prices, x | The excess supply of each asset |
| Households | Their labour, if budgets depend on it | What they supply, against that |
| The government | Its instrument | Its surplus |
| A life cycle | Bequests | What the dead left, against that |
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates, Market, Totals
from ham_env.household.labor_supply import marginal_tax_on_interest
from ham_env.market.calibration import Calibration


@dataclass(frozen=True)
class Unknowns:
    """As a vector: so many prices, and then the `others`, named as in `Aggregates`. Labour is in logs."""

    prices: int
    others: tuple[str, ...]

    @classmethod
    def of(cls, economies: Iterable[Economy], labor_moves: bool) -> Unknowns:
        """Those that any of the economies' parts name."""
        names: set[str] = set()
        for economy in economies:
            names.update(name for part in economy.parts.values() for name in part.unknowns())
            names.update(["labor"] * (labor_moves and economy.depends_on_aggregates))
        return cls(len(economy.x), tuple(sorted(names)))

    def __len__(self) -> int:
        return self.prices + len(self.others)

    def vector(self, aggregates: Aggregates) -> Array:
        values = aggregates._replace(labor=math.log(aggregates.labor))
        return np.append(aggregates.x, [getattr(values, name) or 0.0 for name in self.others])

    def named(self, vector: Array) -> dict[str, Any]:
        values = dict(zip(self.others, vector[self.prices :].tolist(), strict=True))
        if "labor" in values:
            values["labor"] = math.exp(values["labor"])
        return {"x": vector[: self.prices].copy(), **values}

    def residuals(self, economy: Economy, aggregates: Aggregates, totals: Totals) -> list[float]:
        excess = economy.market.residuals(aggregates, totals, economy.borrowing_limit).tolist()
        # About the log of supply over demand, but defined for a population in debt too.
        residuals = [(math.asinh(2 + 2 * each) - _ORIGIN) * _SLOPE for each in excess]
        for name in self.others:
            if name == "labor":
                residuals.append(math.log(max(totals.labor / aggregates.labor, 1e-300)))
            elif name == "instrument":
                residuals.append(economy.government.surplus(aggregates, totals.taxes))
            else:
                residuals.append(totals.bequests / aggregates.output - aggregates.bequests_to_output)
        return residuals


_ORIGIN, _SLOPE = math.asinh(2), math.sqrt(5) / 2


# The change in each unknown that counts as a unit step.
_SCALES = {"labor": 0.1, "instrument": 0.05, "bequests_to_output": 0.02}
_PRICE_SCALE = 0.1
_NEAR, _FAR = 1e-4, 0.5
_EDGE = math.asinh(_FAR / _NEAR)


@dataclass(frozen=True)
class System:
    """Its coordinates are those of the economy's `unknowns`, and then those of the calibrated parameters.

    The supply of one asset grows as one over the distance of x from where interest offsets discounting. So
    that price's coordinate is about the log of this distance, in which excess supply is nearly a line.
    """

    economy: Economy
    unknowns: Unknowns
    calibration: Calibration | None = None

    def encode(self, economy: Economy) -> Array:
        vector = self.unknowns.vector(economy.aggregates) / self._scales
        if (origin := time_preference(economy, economy.aggregates.instrument)) is not None:
            distance = economy.x[0] - origin
            inner = min(abs(distance), _FAR)
            vector[0] = math.copysign(math.asinh(inner / _NEAR) + (abs(distance) - inner) / _FAR, distance)
        return np.append(vector, self.calibration.coordinates(economy) if self.calibration else [])

    def decode(self, vector: Array) -> Economy:
        """Raises ValueError where the coordinates stand for no economy in which households can live."""
        size, economy = len(self.unknowns), self.economy
        if self.calibration:
            economy = economy.replace(**self.calibration.values(vector[size:]))
        condition = self.unknowns.named(vector[:size] * self._scales)
        if (origin := time_preference(economy, condition.get("instrument", economy.instrument))) is not None:
            inner = min(abs(vector[0]), _EDGE)
            distance = _NEAR * math.sinh(inner) + (abs(vector[0]) - inner) * _FAR
            condition["x"] = np.array([origin + math.copysign(distance, vector[0])])
        if "labor" in condition:
            condition["effective_hours"] = condition.pop("labor") / economy.states.mean_labor
        if "bequests_to_output" in condition:
            condition["bequests_to_output"] = max(condition["bequests_to_output"], 0.0)
        return economy.at(**condition)

    @property
    def _scales(self) -> Array:
        return np.array(
            [_PRICE_SCALE] * self.unknowns.prices + [_SCALES[name] for name in self.unknowns.others]
        )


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
    return _coordinate(
        economy.market, rate / max(1 - tax, 1e-3) + economy.budget_set.terms["depreciation"][0]
    )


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
        depreciation = economy.budget_set.terms["depreciation"][0]
        low, high = (_coordinate(economy.market, rate / ages + depreciation) for rate in (6, 1))
        if low is not None and high is not None:
            return low, high
    return -math.inf, math.inf


@lru_cache(maxsize=64)
def _coordinate(market: Market, rent: float) -> float | None:
    try:
        with np.errstate(invalid="ignore"):
            x = float(market.point(np.array([rent]))[0])
    except ValueError:
        return None
    return x if math.isfinite(x) else None
