"""Prices and the population that lives under them: what exact and learned equilibria have in common."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.population.histogram import Distribution


@dataclass(frozen=True, repr=False)
class Outcome:
    """`economy` holds the prices, and `supply` the households' capital of each kind.

    With several assets, `capital` is their total, and `rent` and `interest_rate` are averages weighted by
    capital. `z` has every price. `determinate` is False where supply jumps at these prices, so that many
    wealth distributions would clear the market.
    """

    economy: Economy
    supply: Array
    distribution: Distribution
    determinate: bool = field(default=True, kw_only=True)

    @property
    def model(self) -> Economy:
        """The economy whose utility and shocks made the population. A learner's is an estimate."""
        return self.economy

    @property
    def z(self) -> tuple[float, ...]:
        return self.economy.z

    @property
    def wage(self) -> float:
        return self.z[0]

    @property
    def rent(self) -> float:
        return float(np.average(self.z[1:], weights=self.model.demand))

    @property
    def interest_rate(self) -> float:
        return self.rent - float(np.average(self.economy.budget.depreciation, weights=self.model.demand))

    @property
    def capital(self) -> float:
        """The capital that the firm hires at these prices."""
        return float(self.model.demand.sum())

    @property
    def labor(self) -> float:
        return self.model.income.chain.mean

    @property
    def gaps(self) -> Array:
        return self.model.gaps(self.supply)

    @property
    def residual(self) -> float:
        """The gap in the market that is furthest from clearing."""
        return float(self.gaps[np.abs(self.gaps).argmax()])

    @property
    def share_at_cap(self) -> float:
        return self.distribution.share_at_cap

    def notes(self, regularizer: str) -> list[str]:
        """What a reader of the figures should know."""
        if not self.determinate:
            return [
                "with no risk to speak of, households keep whatever wealth they have. Prices and capital are "
                "determined, but the wealth distribution is not: its figures are those of one among many"
            ]
        notes = [self.distribution.cap_note()]
        if regularizer == "quadratic" and self.economy.temperature and not 1 / 5 < self.economy.unit < 5:
            notes.append(
                "the quadratic regularizer's temperature is in units of utility times money, so with "
                f"earnings of about {self.economy.unit:g} the answer depends on the unit of money"
            )
        return [note for note in notes if note]

    def warn_if_cap_binds(self) -> None:
        if note := self.distribution.cap_note():
            warnings.warn(note, stacklevel=3)

    def __repr__(self) -> str:
        names = ("wage", "rent", "interest_rate", "capital", "labor")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"
