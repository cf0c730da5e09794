"""The government: the part that stands between market prices and a household's budget."""

from __future__ import annotations

from dataclasses import dataclass

from ham_env.economy.budget import Budget
from ham_env.economy.market import Market
from ham_env.economy.parts import Part


@dataclass(frozen=True)
class Government(Part):
    """This one takes nothing and gives nothing."""

    def apply(self, budget: Budget, market: Market, labor: float) -> Budget:
        """The budget that households face, where `labor` is their mean labour."""
        return budget
