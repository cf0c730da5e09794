"""The parts that an economy with aggregate shocks has of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.aggregates import Aggregates, Totals
from ham_env.economy.budget_sets import OneAsset
from ham_env.economy.cycle.states import resting_points
from ham_env.economy.government import Government
from ham_env.economy.market import CobbDouglas, Market
from ham_env.economy.parts import POSITIVE, Number, Numbers, parameter
from ham_env.economy.shocks import Shocks

_TIMES = ("bad", "good")
_PROBABILITY, _RATE = Number(0, 0.999), Number(0, 1, "[)")


@dataclass(frozen=True)
class ScaledAsset(OneAsset):
    max_assets: float | None = parameter(  # type: ignore[assignment]
        None,
        "The upper bound on a household's assets. By default, 15 times steady-state capital without risk",
        Number(0, 1e15, "(]"),
        money=True,
    )


@dataclass(frozen=True)
class Spells(Shocks):
    """How long bad times, good times and unemployment last."""

    persistence_bad: float = parameter(0.875, "The probability that bad times continue", _PROBABILITY)
    persistence_good: float = parameter(0.875, "The probability that good times continue", _PROBABILITY)
    stay_unemployed: tuple[tuple[float, ...], ...] = parameter(
        ((0.6, 0.25), (0.75, 1 / 3)),
        "The probability of staying unemployed, by the aggregate state of this period (row) and the next "
        "(column)",
        Numbers(2),
    )

    @classmethod
    def nearest(cls, counted: Array, unemployment: Array) -> Spells:
        """The spells in a counted chain.

        Its job losses would not quite leave the firm the labour that it hires.
        """
        flows, jobless = counted.reshape(2, 2, 2, 2), unemployment[:, None]
        aggregate = jobless * flows[:, 0].sum(axis=2) + (1 - jobless) * flows[:, 1].sum(axis=2)
        stay = flows[:, 0, :, 0] / np.maximum(flows[:, 0].sum(axis=2), 1e-300)
        least, most = ((unemployment - lost) / np.maximum(jobless, 1e-300) for lost in (1 - jobless, 0.0))
        bad, good = np.minimum(np.diag(aggregate), _PROBABILITY.high).tolist()
        return cls(bad, good, tuple(map(tuple, np.clip(np.clip(stay, least, most), 0, 1))))

    def transition(self, unemployment: Array) -> Array:
        """Between the four states, with the job losses that keep unemployment at its rates."""
        stay = np.array(self.stay_unemployed)
        if stay.shape != (2, 2) or stay.min() < 0 or stay.max() > 1:
            raise ValueError(
                f"stay_unemployed must be a 2 by 2 matrix of probabilities, got {checks.shown(stay)}"
            )
        lose = (unemployment - unemployment[:, None] * stay) / (1 - unemployment[:, None])
        for today, tomorrow in np.argwhere((lose < -1e-12) | (lose > 1 + 1e-12)):
            raise ValueError(
                f"stay_unemployed={stay[today, tomorrow]:g} from {_TIMES[today]} to {_TIMES[tomorrow]} times "
                f"cannot take unemployment from {unemployment[today]:g} to {unemployment[tomorrow]:g}: the "
                f"probability of losing a job would be {lose[today, tomorrow]:.3g}"
            )
        aggregate = np.array(
            [
                [self.persistence_bad, 1 - self.persistence_bad],
                [1 - self.persistence_good, self.persistence_good],
            ]
        )
        jobless = np.stack(
            [stay, np.clip(lose, 0, 1)], axis=1
        )  # by today's times and job, and tomorrow's times
        return np.asarray(
            (aggregate[:, None, :, None] * np.stack([jobless, 1 - jobless], axis=-1)).reshape(4, 4)
        )


@dataclass(frozen=True)
class Insurance(Government):
    """It also pays the unemployed a benefit, from a tax on the employed that balances in every period."""

    benefit: float = parameter(0.15, "The unemployment benefit, as a share of the wage", Number(0))

    HOOKS = ()

    def check(self) -> None:
        if self.unknowns():
            name = next(
                (name for name in self.values() if name not in ("labor_tax", "capital_tax", "benefit")), "tax"
            )
            raise ValueError(
                f"with aggregate shocks the government only rebates flat taxes, so it takes no {name}"
            )

    def incomes(self, unemployment: Array, endowment: float) -> Array:
        """In wages, after taxes and the transfer from earnings, in each of the four states."""
        employed = endowment - self.benefit * unemployment / (1 - unemployment)
        if employed.min() <= 0:
            most = endowment * (1 / unemployment.max() - 1)
            raise ValueError(
                f"benefit must be below {most:.4g}, at which its tax takes all earnings, got {self.benefit:g}"
            )
        before = np.column_stack([np.full(2, self.benefit), employed])
        return np.asarray(
            ((1 - self.labor_tax) * before + self.labor_tax * endowment * (1 - unemployment[:, None])).ravel()
        )


@dataclass(frozen=True)
class CyclicalFirm(Market):
    """A Cobb-Douglas firm whose productivity and jobs depend on the aggregate state.

    Its point x holds the two laws' resting points, and then the log of 1 less each slope. So every x is a
    stable law.
    """

    capital_share: float = parameter(
        0.36, CobbDouglas.parameters()["capital_share"].meaning, Number(0, 1, "()")
    )
    productivity: float = parameter(
        1.0,
        "Total factor productivity, which multiplies that of each aggregate state",
        POSITIVE,
        optional=True,
    )
    productivity_bad: float = parameter(0.99, "Productivity in bad times", POSITIVE)
    productivity_good: float = parameter(1.01, "Productivity in good times", POSITIVE)
    unemployment_bad: float = parameter(0.1, "The unemployment rate in bad times", _RATE)
    unemployment_good: float = parameter(0.04, "The unemployment rate in good times", _RATE)
    time_endowment: float = parameter(1 / 0.9, "The labour that an employed household supplies", POSITIVE)

    SETS_SHOCKS = ("unemployment_bad", "unemployment_good")

    @property
    def productivities(self) -> tuple[float, ...]:
        return self.productivity * self.productivity_bad, self.productivity * self.productivity_good

    @property
    def unemployment(self) -> Array:
        return np.array([self.unemployment_bad, self.unemployment_good])

    @property
    def hired(self) -> Array:
        return np.asarray(self.time_endowment * (1 - self.unemployment))

    @property
    def average(self) -> CobbDouglas:
        return CobbDouglas(self.capital_share, productivity=float(np.mean(self.productivities)))

    def prices_at(self, x: Array) -> tuple[float, ...]:
        pull = np.exp(x[2:])
        return tuple(np.column_stack([pull * x[:2], 1 - pull]).ravel().tolist())

    def demand_at(self, x: Array) -> Array:
        return np.asarray(np.exp(x[:2].mean(keepdims=True)))

    def residuals(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> Array:
        """The step in x toward the law that households' capital follows, to first order."""
        x, error = aggregates.x, totals.assets - aggregates.z
        return np.asarray(
            np.append(error[::2] + error[1::2] * x[:2], -error[1::2]) / np.tile(np.exp(x[2:]), 2)
        )

    def answer(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> tuple[float, ...]:
        return tuple(totals.assets.tolist())

    def point_of(self, z: tuple[float, ...]) -> Array:
        return np.append(resting_points(z), [math.log(1 - slope) for slope in z[1::2]])

    def check_prices(self, z: tuple[float, ...], assets: int) -> None:
        if len(z) != 4 or not all(-1 < slope < 1 for slope in z[1::2]):
            raise ValueError(
                "z must be an intercept and a slope for bad times, and the same for good times, with slopes "
                f"between -1 and 1, got {list(z)}"
            )
