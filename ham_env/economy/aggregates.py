"""The two sides of an equilibrium at one date: what households take as given, and what they add up to."""

from __future__ import annotations

from typing import NamedTuple

from ham_env.checks import Array


class Aggregates(NamedTuple):
    """Per head, and detrended by growth. The first four are the unknowns, and the rest follow from them.

    Attributes:
        x: The coordinates of prices. For a firm, the log of capital per unit of labour.
        labor: The mean of labour times hours.
        instrument: The value of the parameter that balances the government's budget.
        bequests_to_output: What the dead left, which the living share.
        z: The wage and each asset's rent.
        capital: What the firm rents of each asset. There is none in a bond market.
        interest: What `capital` and `debt` pay households, net of depreciation and before tax.
        investment: What keeps `capital` on its trend.
        debt: The government's, as the period begins.
        debt_service: Interest and repayments on it, less new borrowing.
    """

    x: Array
    labor: float
    instrument: float | None
    bequests_to_output: float
    z: tuple[float, ...]
    capital: Array
    output: float
    interest: float
    investment: float
    debt: float
    debt_service: float

    @property
    def earnings(self) -> float:
        return self.z[0] * self.labor


class Totals(NamedTuple):
    """Means over the population.

    Attributes:
        assets: Of each kind, that the living brought into the period. Under aggregate shocks, the law of
            motion that their capital follows.
        taxes: All that they pay, but for the payroll tax that finances pensions.
        bequests: What those who died at the end of the last period left.
    """

    assets: Array
    labor: float
    taxes: float = 0.0
    bequests: float = 0.0
