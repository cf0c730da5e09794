"""Prices and the population that lives under them: what exact and learned equilibria have in common."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parameters import Economy
from ham_env.population.histogram import Distribution


@dataclass(frozen=True, repr=False)
class Outcome:
    """`economy` holds the prices, and `supply` the households' capital of each kind.

    With several assets, `capital` is their total, and `rent` and `interest_rate` are averages weighted by
    capital. `z` has every price.
    """

    economy: Economy
    supply: Array
    distribution: Distribution

    @property
    def z(self) -> tuple[float, ...]:
        return self.economy.z

    @property
    def wage(self) -> float:
        return self.z[0]

    @property
    def rent(self) -> float:
        return float(np.average(self.z[1:], weights=self.economy.demand))

    @property
    def interest_rate(self) -> float:
        return self.rent - float(np.average(self.economy.budget.depreciation, weights=self.economy.demand))

    @property
    def capital(self) -> float:
        """The capital that the firm hires at these prices."""
        return float(self.economy.demand.sum())

    @property
    def labor(self) -> float:
        return self.economy.income.chain.mean

    @property
    def residual(self) -> float:
        """Supply over demand, less 1, in the capital market that is furthest from clearing."""
        gaps = self.supply / self.economy.demand - 1
        return float(gaps[np.abs(gaps).argmax()])

    @property
    def share_at_cap(self) -> float:
        """The share of households in the top 1% of the range of assets."""
        assets = self.distribution.assets
        return float(self.distribution.wealth[assets >= assets[-1] - 0.01 * np.ptp(assets)].sum())

    def warn_if_cap_binds(self) -> None:
        if self.share_at_cap > 1e-3:
            warnings.warn(
                f"max_assets={self.economy.budget.max_assets:g} binds: {self.share_at_cap:.2%} of households "
                "are at the top. Raise it, unless the cap is part of your model.",
                stacklevel=3,
            )

    def __repr__(self) -> str:
        names = ("wage", "rent", "interest_rate", "capital", "labor")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"
