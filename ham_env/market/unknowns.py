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
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates, Totals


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
