"""The market, the paper's Φ: the part that turns what households supply into prices.

A market's prices lie on a curve, with one coordinate for each asset. A point on it is called x, and a larger
x has a lower interest rate. For a firm, x is the log of capital per unit of labour.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import Number, Part, parameter


@dataclass(frozen=True)
class Market(Part):
    def prices(self, capital: Array, labor: float = 1.0) -> tuple[float, ...]:
        """Φ: the prices at which the market would take this supply."""
        raise NotImplementedError

    def mix(self, capital: float, assets: int) -> Array:
        raise NotImplementedError

    def output(self, capital: Array, labor: float) -> float:
        raise NotImplementedError

    def prices_at(self, x: Array) -> tuple[float, ...]:
        """The market condition `z = (wage, *rents)`."""
        raise NotImplementedError

    def point(self, rents: Array) -> Array:
        """The x at which the market pays these rents."""
        raise NotImplementedError

    def demand(self, rents: Array) -> Array:
        """The assets of each kind that the market takes at these rents, for each unit of labour."""
        raise NotImplementedError

    def check_prices(self, z: tuple[float, ...], assets: int) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Firm(Market):
    """A competitive firm. For one of your own, subclass this and define `output`."""

    def output(self, capital: Array, labor: float) -> float:
        """Concave, with constant returns to scale. `capital` has one entry for each asset."""
        raise ValueError(f"{type(self).__name__} must define output(capital, labor)")

    def prices(self, capital: Array, labor: float = 1.0) -> tuple[float, ...]:
        """The marginal products `z = (wage, *rents)`."""
        inputs, step = np.append(labor, capital), 1e-5
        more, less = (inputs * (1 + sign * step * np.eye(len(inputs))) for sign in (1, -1))
        rises = np.array([self._made(up) - self._made(down) for up, down in zip(more, less, strict=True)])
        return tuple((rises / (2 * step * inputs)).tolist())

    def demand(self, rents: Array) -> Array:
        from scipy.optimize import least_squares

        def miss(x: Array) -> Array:
            return np.asarray(np.log(np.maximum(self.prices_at(x)[1:], 1e-300) / rents))

        self._check(len(rents))
        with np.errstate(all="ignore"):
            found = least_squares(miss, np.zeros(len(rents)), bounds=(-40, 40), diff_step=1e-5, gtol=1e-14)
        if np.abs(found.fun).max() > 1e-7:
            raise ValueError(
                f"no amount of capital makes {type(self).__name__} pay the rent {rents.tolist()}"
            )
        return np.asarray(np.exp(found.x))

    def prices_at(self, x: Array) -> tuple[float, ...]:
        return self.prices(np.exp(x))

    def point(self, rents: Array) -> Array:
        return np.asarray(np.log(self.demand(rents)))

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

    def _made(self, inputs: Array) -> float:
        return float(np.sum(self.output(inputs[1:], float(inputs[0]))))

    def _check(self, assets: int) -> None:
        if assets in self._checked:
            return
        name, inputs = f"{type(self).__name__}.output", np.ones((41, assets + 1))
        inputs[:, 1:] = np.geomspace(0.1, 100, 41)[:, None]
        made, doubled = (np.array([self._made(scale * row) for row in inputs]) for scale in (1, 2))
        slopes = np.diff(made) / np.diff(inputs[:, 1])
        if not np.allclose(doubled, 2 * made, rtol=1e-8, atol=0):
            raise ValueError(
                f"{name} must have constant returns to scale: twice the inputs, twice the output"
            )
        if slopes.min() < 0 or slopes[0] <= 0:
            raise ValueError(f"{name} must rise with capital")
        if np.diff(slopes).max() > 1e-9 * slopes[0] or slopes[-1] > (1 - 1e-6) * slopes[0]:
            raise ValueError(f"{name} must be strictly concave in capital, so that its rent falls")
        self._checked.add(assets)

    @cached_property
    def _checked(self) -> set[int]:
        return set()


@dataclass(frozen=True)
class CobbDouglas(Firm):
    """Y = L^(1-α) Π (K_k α / α_k)^α_k, where the α_k are proportional to k^-1.5 and sum to α.

    The constant makes capital that is split in proportion to the α_k as productive as a single asset.
    """

    capital_share: float = parameter(0.36, "Capital's share of output, α", Number(0, 1, "()"))

    def output(self, capital: Array, labor: float) -> float:
        shares = self._shares(len(capital))
        return float(labor ** (1 - shares.sum()) * np.prod((capital * shares.sum() / shares) ** shares))

    def prices(self, capital: Array, labor: float = 1.0) -> tuple[float, ...]:
        output = self.output(capital, labor)
        rents = self._shares(len(capital)) * output / capital
        return ((1 - self.capital_share) * output / float(labor), *rents.tolist())

    def demand(self, rents: Array) -> Array:
        mix = self._shares(len(rents)) / rents
        return np.asarray(mix * self.output(mix, 1.0) ** (1 / (1 - self.capital_share)))

    def _shares(self, assets: int) -> Array:
        weights = np.arange(1, assets + 1) ** -1.5
        return np.asarray(self.capital_share * weights / weights.sum())
