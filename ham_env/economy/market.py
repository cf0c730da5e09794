"""The market, the paper's Φ: the part that turns what households supply into prices.

Prices depend on coordinates x, one for each asset, and a larger x has a lower interest rate. For a firm, x is
the log of capital per unit of labour.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import FLAG, POSITIVE, Number, Part, check_hook, parameter


class Aggregates(NamedTuple):
    """What households take as given at one date, per head and detrended by growth.

    The first four are the unknowns, and the rest follow from them.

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
    """What households add up to: means over the population.

    Attributes:
        assets: Of each kind, that the living brought into the period. Under aggregate shocks, the law of
            motion that their capital follows.
        taxes: All that they pay, less benefits, and without the payroll tax that finances pensions.
        bequests: What those who died at the end of the last period left.
    """

    assets: Array
    labor: float
    taxes: float = 0.0
    bequests: float = 0.0


@dataclass(frozen=True)
class Market(Part):
    """The part that sets prices. `Firm`, `Bonds` and `cycle.economy.CyclicalFirm` implement it."""

    _: KW_ONLY
    growth: float = parameter(
        0.0,
        "The growth rate of labour productivity. Results are detrended",
        Number(-0.5, 10),
        optional=True,
    )
    observe_prices: bool = parameter(
        False,
        "Append z to each observation, so that one policy can serve all prices",
        FLAG,
        optional=True,
        fixed="it only changes what is observed",
    )

    # Whether a period's rent was agreed the period before, so that news cannot move it.
    AGREED_AHEAD = False
    # How far in x below an equilibrium's interest rate it is worth looking for another.
    REACH = 6.0
    # Its parameters that households' shocks must agree with.
    SETS_SHOCKS: ClassVar[tuple[str, ...]] = ()

    def prices_at(self, x: Array) -> tuple[float, ...]:
        """The market condition `z = (wage, *rents)`."""
        raise NotImplementedError

    def point(self, rents: Array) -> Array:
        """The x at which the market pays these rents."""
        raise NotImplementedError

    def demand_at(self, x: Array) -> Array:
        """The assets of each kind that the market takes, for each unit of labour."""
        raise NotImplementedError

    def residuals(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> Array:
        """The excess supply of each asset, as a share."""
        raise NotImplementedError

    def answer(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> tuple[float, ...]:
        """Φ: the prices that follow, once households have supplied these totals."""
        raise NotImplementedError

    def prices_of(self, aggregates: Aggregates, depreciation: tuple[float, ...]) -> dict[str, float]:
        """The prices that results report, with the quantities that go with them."""
        raise NotImplementedError

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        """The other results that follow from the aggregates."""
        raise NotImplementedError

    def check_prices(self, z: tuple[float, ...], assets: int) -> None:
        """Raise if `z` has the wrong form for this market and so many assets."""
        raise NotImplementedError


@dataclass(frozen=True)
class Bonds(Market):
    """A bond market with no firm: households lend to each other. `z = (1, interest rate)`."""

    AGREED_AHEAD = True
    REACH = 40.0
    _SCALE = 20  # x moves the rate about as much as log capital moves a firm's

    def prices_at(self, x: Array) -> tuple[float, ...]:
        return 1.0, math.expm1(-x[0] / self._SCALE)

    def point(self, rents: Array) -> Array:
        return -self._SCALE * np.log1p(rents)

    def demand_at(self, x: Array) -> Array:
        return np.zeros_like(x)

    def residuals(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> Array:
        """Excess supply: (mean holdings - government debt) / (borrowing limit + government debt)."""
        if debt_limit + aggregates.debt <= 0:
            raise ValueError(
                f"in a bond market, borrowing_limit must be above {0 - aggregates.debt:.4g}, which is what "
                f"the government lends each household, got {debt_limit:g}. Otherwise nobody can lend, and "
                "every low enough rate clears the market. "
                "Raise borrowing_limit or debt_to_output. A tiny limit gives the highest such rate"
            )
        return (totals.assets - aggregates.debt) / (debt_limit + abs(aggregates.debt))

    def answer(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> tuple[float, ...]:
        """No firm prices bonds, so the rate falls a little if they are in excess supply."""
        return self.prices_at(aggregates.x + np.tanh(self.residuals(aggregates, totals, debt_limit)) / 10)

    def prices_of(self, aggregates: Aggregates, depreciation: tuple[float, ...]) -> dict[str, float]:
        return {"interest_rate": aggregates.z[1] - depreciation[0], "labor": aggregates.labor}

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        return {"bond_price": 1 / (1 + aggregates.z[1])}

    def check_prices(self, z: tuple[float, ...], assets: int) -> None:
        if assets > 1:
            raise ValueError(f"a bond market has one asset, got {assets}")
        if len(z) != 2 or z[0] != 1 or z[1] <= -1:
            raise ValueError(f"z must be a wage of 1 and an interest rate above -1, got {list(z)}")


@dataclass(frozen=True)
class Firm(Market):
    """A competitive firm, which pays labour and capital their marginal products.

    For one of your own, subclass this and define `output`::

        @dataclass(frozen=True)
        class CES(Firm):
            def output(self, capital, labor):
                return (0.36 * capital.sum() ** -0.4 + 0.64 * labor**-0.4) ** -2.5
    """

    _: KW_ONLY
    productivity: float = parameter(1.0, "Total factor productivity", POSITIVE, optional=True)

    HOOKS: ClassVar[tuple[str, ...]] = ("output", "prices", "demand")  # the last two, for closed forms

    def output(self, capital: Array, labor: float) -> float:
        """Output at productivity 1: concave, with constant returns. `capital` has shape (assets,)."""
        raise ValueError(f"{type(self).__name__} must define output(capital, labor)")

    def produce(self, capital: Array, labor: float) -> float:
        """Output at the firm's `productivity`."""
        return self.productivity * float(np.sum(self.call_hook("output", capital, labor)))

    def prices(self, capital: Array, labor: float = 1.0) -> tuple[float, ...]:
        """The marginal products `z = (wage, *rents)`."""
        inputs = np.append(labor, capital)
        rises = [
            self._output_of(inputs + step) - self._output_of(inputs - step) for step in np.diag(1e-5 * inputs)
        ]
        return tuple((rises / (2e-5 * inputs)).tolist())

    def answer(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> tuple[float, ...]:
        supply = totals.assets - aggregates.debt
        labor = totals.labor
        if not (np.all(supply > 0) and labor > 0):
            raise ValueError(
                "the firm needs capital above 0 and labour above 0, but under this policy they are "
                f"{supply.tolist()} and {labor:g}"
            )
        return self.prices(supply, labor)

    def residuals(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> Array:
        """Excess supply: (households' assets - government debt) / the firm's demand for capital - 1."""
        # The firm's demand is for the labour that households did supply.
        demand = aggregates.capital * max(totals.labor / aggregates.labor, 1e-9)
        return (totals.assets - aggregates.debt) / demand - 1

    def prices_of(self, aggregates: Aggregates, depreciation: tuple[float, ...]) -> dict[str, float]:
        """With several assets, the rent and the interest rate are averages."""
        capital = float(aggregates.capital.sum())
        rent, delta = (np.array([aggregates.z[1:], depreciation]) @ (aggregates.capital / capital)).tolist()
        return {
            "wage": aggregates.z[0],
            "rent": rent,
            "interest_rate": rent - delta,
            "capital": capital,
            "labor": aggregates.labor,
        }

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        output = aggregates.output
        return {
            "output": output,
            "capital_to_output": float(aggregates.capital.sum()) / output,
            "saving_rate": aggregates.investment / output,
        }

    def demand_at(self, x: Array) -> Array:
        return np.exp(x)

    def demand(self, rents: Array) -> Array:
        """The capital for each unit of labour whose marginal products are these rents."""
        from scipy.optimize import least_squares

        def residual(x: Array) -> Array:
            return np.log(np.maximum(self.prices_at(x)[1:], 1e-300) / rents)

        self._check(len(rents))
        with np.errstate(all="ignore"):
            found = least_squares(
                residual, np.zeros(len(rents)), bounds=(-40, 40), diff_step=1e-5, gtol=1e-14
            )
        if np.abs(found.fun).max() > 1e-7:
            raise ValueError(
                f"no amount of capital makes {type(self).__name__} pay the rent {rents.tolist()}"
            )
        return np.asarray(np.exp(found.x))

    def prices_at(self, x: Array) -> tuple[float, ...]:
        return self.prices(np.exp(x))

    def point(self, rents: Array) -> Array:
        return np.log(self.demand(rents))

    def mix(self, capital: float, assets: int) -> Array:
        """A total of capital, split as the firm would split it at equal rents."""
        equal = self.demand(np.full(assets, np.mean(self.prices(np.full(assets, capital / assets))[1:])))
        return np.asarray(capital * equal / equal.sum())

    def check_prices(self, z: tuple[float, ...], assets: int) -> None:
        if len(z) != assets + 1 or min(z) <= 0:
            raise ValueError(
                f"z must be {assets + 1} positive numbers, the wage and each asset's rent, got {list(z)}"
            )
        self._check(assets)

    def _output_of(self, inputs: Array) -> float:
        """Output, from labour followed by each kind of capital."""
        return self.produce(inputs[1:], float(inputs[0]))

    @lru_cache(maxsize=16)  # noqa: B019
    def _check(self, assets: int) -> None:
        """Raise unless `output` has the shape that gives one price for each amount of capital."""
        capital = np.geomspace(0.1, 100, 41)
        made, doubled = np.array(
            [[self.produce(np.full(assets, n * k), n) for k in capital] for n in (1.0, 2.0)]
        )
        slopes = np.diff(made) / np.diff(capital)
        faults = {
            "output must be finite, but is not": ~np.isfinite(made),
            "output must have constant returns to scale, but has not": np.abs(doubled - 2 * made)
            > 2e-8 * np.abs(made),
            "output must rise with capital, but does not": (slopes < 0) | (slopes[0] <= 0),
            "output must be strictly concave in capital, but is not": (np.diff(slopes) > 1e-9 * slopes[0])
            | (slopes[-1] > (1 - 1e-6) * slopes[0]),
        }
        check_hook(type(self).__name__, faults, capital=capital)


@dataclass(frozen=True)
class CobbDouglas(Firm):
    """Y = L^(1-α) Π (K_k α / α_k)^α_k, where the α_k are proportional to k^-1.5 and sum to α.

    The constant makes capital that is split in proportion to the α_k as productive as a single asset.
    """

    capital_share: float = parameter(0.36, "Capital's share of output, α", Number(0, 1, "()"))

    HOOKS = ()

    def output(self, capital: Array, labor: float) -> float:
        shares = self._shares(len(capital))
        return float(labor ** (1 - shares.sum()) * np.prod((capital * shares.sum() / shares) ** shares))

    def prices(self, capital: Array, labor: float = 1.0) -> tuple[float, ...]:
        output = self.productivity * self.output(capital, labor)
        rents = self._shares(len(capital)) * output / capital
        return ((1 - self.capital_share) * output / float(labor), *rents.tolist())

    def prices_at(self, x: Array) -> tuple[float, ...]:
        if len(x) > 1:
            return super().prices_at(x)
        capital = math.exp(x[0])  # in floats, because a transition path asks thousands of times
        output = self.productivity * capital**self.capital_share
        return (1 - self.capital_share) * output, self.capital_share * output / capital

    def demand(self, rents: Array) -> Array:
        mix = self._shares(len(rents)) / rents
        return np.asarray(mix * self.produce(mix, 1.0) ** (1 / (1 - self.capital_share)))

    def _check(self, assets: int) -> None:  # type: ignore[override]
        """Its formula meets every assumption."""

    def _shares(self, assets: int) -> Array:
        """Each asset's share of output, α_k."""
        weights = np.arange(1, assets + 1) ** -1.5
        return np.asarray(self.capital_share * weights / weights.sum())
