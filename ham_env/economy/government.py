"""The government: the part that stands between market prices and a household's budget."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.parts import Number, Part, parameter

_RATE = Number(-1, 1, "()")


@dataclass(frozen=True)
class Government(Part):
    """It levies flat taxes, and returns the revenue in the same period, as an equal transfer."""

    labor_tax: float = parameter(0.0, "The tax on earnings", _RATE, optional=True)
    capital_tax: float = parameter(
        0.0, "The tax on interest, net of depreciation. Debtors deduct theirs", _RATE, optional=True
    )

    @property
    def taxes(self) -> bool:
        return bool(self.labor_tax or self.capital_tax)

    def apply(self, budget: Budget, capital: Array, labor: float) -> Budget:
        """The budget that households face, where `capital` and `labor` are their means."""
        interest = sum(
            (rent - wear) * held
            for rent, wear, held in zip(budget.z[1:], budget.depreciation, capital.tolist(), strict=True)
        )
        revenue = self.labor_tax * budget.z[0] * labor + self.capital_tax * interest
        return replace(budget, labor_tax=self.labor_tax, capital_tax=self.capital_tax, transfer=revenue)
