"""The reward as a concave function of spending and any chosen hours, learned from logged rewards.

`separable.py` and `nonseparable.py` fit it. This module chooses between them, and tests the fit.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ham_agents.model_based.nonseparable import NonseparableFit
from ham_agents.model_based.separable import SeparableFit, learning
from ham_agents.sample import Sample
from ham_env.checks import Array
from ham_env.economy.regularized import QFunction
from ham_env.economy.task import Task
from ham_env.economy.utility import PeriodUtility

NOTABLE = 0.01  # a share of the population that is worth a warning
MOST_OUTSIDE = 0.25  # and one that, beyond the logged spending, leaves no answer
_EXACT = 1e-4  # a residual that this share of spending and of hours would explain counts as none
_TESTED_ROWS = 40_000
_COVARIATES = {"labor": "labour", "age": "age", "productivity": "productivity", "capital": "capital"}


@dataclass(frozen=True)
class Rewards:
    """Logged spending, hours and rewards, and the `covariates` on which the rewards should not depend."""

    spending: Array
    hours: Array
    rewards: Array
    covariates: dict[str, Array]

    @classmethod
    def of(cls, sample: Sample, most: int | None = None) -> Rewards:
        budget, choice, observations = sample.task.budget, sample.choice, sample.observations
        entries = sample.task.entries(observations)
        covariates = {"assets": observations[:, : budget.assets].sum(axis=1), "savings": choice.total}
        names = (_COVARIATES.get(name, "the state") for name in sample.task.states.names)
        covariates |= zip(names, entries.T, strict=True)
        if budget.assets > 1:
            for asset in range(budget.assets):
                covariates[f"holdings of asset {asset}"] = observations[:, asset]
                covariates[f"savings in asset {asset}"] = choice.savings[:, asset]
        # Float32 cannot tell a tiny remainder of the cash from nothing.
        seen = choice.spending > 1e-6 * (np.abs(choice.total) + choice.spending - budget.min_assets)
        return cls(choice.spending, choice.hours, sample.rewards, covariates)[np.flatnonzero(seen[:most])]

    def __getitem__(self, rows: Array) -> Rewards:
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return Rewards(self.spending[rows], self.hours[rows], self.rewards[rows], covariates)

    def __add__(self, more: Rewards) -> Rewards:
        return Rewards(
            np.append(self.spending, more.spending),
            np.append(self.hours, more.hours),
            np.append(self.rewards, more.rewards),
            {name: np.append(values, more.covariates[name]) for name, values in self.covariates.items()},
        )

    def distinct(self) -> Rewards:
        """Without the rows that repeat another's spending and reward, and so its noise."""
        return self[np.sort(np.unique(self.spending + 1j * self.rewards, return_index=True)[1])]


@dataclass(frozen=True)
class DataRange:
    """The least and the most spending in the data, and the same for hours where they are chosen.

    Beyond them the utility is extrapolated. `shift` is the constant that the fitted utility adds to spending.
    A utility that is not separable is known only over the spending seen at each number of hours, and
    `by_hours` then has three rows: hours, and the least and the most spending.
    """

    spending: tuple[float, float]
    hours: tuple[float, float] | None
    shift: float
    max_hours: float
    by_hours: Array | None = field(default=None, repr=False, compare=False)

    def outside(self, spending: Array, hours: Array | None = None) -> Array:
        """Which households are more than 1% outside. Hours of NaN mark those with no labour to sell."""
        least: Array | float = self.spending[0]
        most: Array | float = self.spending[1]
        spending, outside = np.ravel(spending), np.array(False)
        if self.hours and hours is not None:
            margin, hours = 0.01 * self.max_hours, np.ravel(hours)
            if self.by_hours is not None:  # not working then changes the marginal utility of spending
                hours = np.nan_to_num(hours)
                least, most = (np.interp(hours, self.by_hours[0], each) for each in self.by_hours[1:])
            outside = (hours < self.hours[0] - margin) | (hours > self.hours[1] + margin)
        return np.asarray(
            outside | (spending < least - 0.01 * (least + self.shift)) | (spending > 1.01 * most)
        )

    def share_outside(self, spending: Array, weights: Array, hours: Array | None = None) -> float:
        """The total weight of the households that are `outside`."""
        return float(np.ravel(weights) @ self.outside(spending, hours))

    def note(self, share: float) -> str | None:
        """The warning for this share of households outside the range, if it is notable."""
        if share <= NOTABLE:
            return None
        return (
            f"{share:.1%} of households spend{' or work' * bool(self.hours)} outside the logged range, "
            f"spending {self.spending[0]:.4g} to {self.spending[1]:.4g}, where the utility is extrapolated. "
            "Collect more transitions, or concentrate them at typical assets, as with a lower max_assets"
        )


def greedy_choices(q: QFunction, observations: Array) -> tuple[Array, Array | None]:
    """Spending and any chosen hours. Those are NaN for a household that has no labour to sell."""
    task, savings = q.task, q.best_savings(observations)
    hours = q.best_hours(observations, savings[:, None])[:, 0]
    choice = task.actions.choice(observations, task.actions.action(observations, savings, hours))
    employed = task.budget.efficiency(task.entries(observations).T) > 0
    return choice.spending, np.where(employed, hours, np.nan) if task.budget.max_hours else None


class FittedUtility:
    """The `utility` that the rewards show, with its posterior.

    It is u(spending) - v(hours), which needs fewer rows and extrapolates better, unless a surface in the two
    fits clearly better.
    """

    def __init__(self, logged: Rewards, task: Task) -> None:
        self.logged, self.unit, self._max_hours = logged, task.unit, task.budget.max_hours
        size = len(logged.spending)
        self._tested = logged[np.arange(0, size, size // _TESTED_ROWS + 1)].distinct()
        self._fit = self._choose() if self._max_hours else SeparableFit(*self._data(logged))
        self.utility: PeriodUtility = self._fit.utility

    def draw(self, rng: np.random.Generator) -> PeriodUtility:
        """Another utility that the rewards would allow."""
        return self._fit.draw(rng)

    @property
    def range(self) -> DataRange:
        shift = self.utility.of_spending.shift
        if isinstance(self._fit, NonseparableFit):
            hours, least, most = by_hours = self._fit.spending_by_hours
            spending = float(least.min()), float(most.max())
            return DataRange(spending, (float(hours[0]), float(hours[-1])), shift, self._max_hours, by_hours)
        spending, worked = (
            (float(x.min()), float(x.max())) for x in (self.logged.spending, self.logged.hours)
        )
        return DataRange(spending, worked if self._max_hours else None, shift, self._max_hours)

    def homogeneity(self, utility: PeriodUtility) -> tuple[float, float]:
        """The degree at which u(λc, h) = λ^degree u(c, h) + a constant, and how much it varies over the data.

        `utility` is the estimate or a draw.
        """
        rows = self._tested[np.arange(0, len(self._tested.spending), len(self._tested.spending) // 300 + 1)]
        free, hours = utility.of_spending.home_production, rows.hours
        pair = rows.spending, 1.2 * (rows.spending + free) - free
        with np.errstate(all="ignore"):
            ratios = [1.2 * utility.marginal(pair[1], hours) / utility.marginal(pair[0], hours)]
            if self._max_hours:
                costs = [utility.level(each, hours) - utility.level(each, 0.8 * hours) for each in pair]
                ratios.append(costs[1] / costs[0])
            degrees = np.log(ratios) / np.log(1.2)
            return float(np.nanmedian(degrees[0])), float(np.ptp(np.nanquantile(degrees, [0.2, 0.8])))

    def misspecification(self) -> str | None:
        """How the rewards differ from a concave utility of spending and hours, if they do."""
        if fault := self._fit.shape_fault:
            return f"the rewards {fault}: distrust the policy"
        logged, utility = self._tested, self.utility
        logged = logged[np.flatnonzero(~self.range.outside(logged.spending, logged.hours))]
        # Neighbours in spending should have the same residual, however well the curve fits.
        pairs = np.argsort(logged.spending)[: len(logged.spending) // 2 * 2].reshape(-1, 2).T
        spending, hours = logged.spending[pairs], logged.hours[pairs]
        differences = np.diff(logged.rewards[pairs] - utility(spending, hours), axis=0)[0]
        # Differences that 0.1% of spending, or of hours, would explain are rounding, whatever they follow.
        rounding = 1e-3 * self._sensitivity(utility, spending[0], hours.max(axis=0), self.unit)
        typical = np.array([self.unit]), np.median(hours, keepdims=True)[0]
        rounding += 1e-6 * (abs(utility.of_spending.offset) + self.unit * utility.marginal(*typical))
        signs = np.sign(differences) * (np.abs(differences) > rounding)

        def follows(differences: Array) -> bool:
            return bool(abs(np.mean(np.sign(differences) * signs)) > max(0.05, 5 / np.sqrt(len(signs))))

        remedy = 'the policy may be inaccurate. Use CFQI instead, with reward="raw"'
        for name, values in logged.covariates.items():
            if follows(values[pairs[1]] - values[pairs[0]]):
                return f"the rewards depend on {name} as well as on spending: {remedy}"
        if self._max_hours and follows((hours[1] - hours[0]) * (spending[0] - np.median(spending))):
            return (
                "the rewards are not separable in spending and hours, and no smooth function of the two was "
                "found that fits them. Log more transitions, with more variation in hours"
            )
        return None

    def _data(self, rows: Rewards) -> tuple[Array, Array, Array, float, float]:
        return rows.spending, rows.hours, rows.rewards, self.unit, self._max_hours

    def _choose(self) -> SeparableFit | NonseparableFit:
        rows, separable, surface = self._tested, None, None
        with np.errstate(all="ignore"):
            with suppress(ValueError):
                separable = SeparableFit(*self._data(rows))
            if separable:
                residuals = rows.rewards - separable.utility(rows.spending, rows.hours)
                floor = _EXACT * self._sensitivity(separable.utility, rows.spending, rows.hours, 0.0)
                if np.mean(np.abs(residuals) < floor) < 0.9:
                    with suppress(ValueError):
                        surface = NonseparableFit(*self._data(self.logged))
            else:
                with learning("spending and hours"):
                    return NonseparableFit(*self._data(self.logged))
            if surface:  # a paired t-test of the squared residuals, each pair on its own scale
                squares = np.square([residuals, rows.rewards - surface.utility(rows.spending, rows.hours)])
                gains = np.nan_to_num((squares[0] - squares[1]) / (squares.sum(axis=0) + floor**2))
                if gains.mean() * np.sqrt(len(gains)) > 4 * gains.std():
                    return surface
        if len(rows.spending) == len(self.logged.spending):
            return separable
        return SeparableFit(*self._data(self.logged))

    def _sensitivity(self, utility: PeriodUtility, spending: Array, hours: Array, more: float) -> Array:
        """u_c (spending + more) - u_h max_hours: what relative errors in a choice do to its reward."""
        size = utility.marginal(spending, hours) * (spending + more + utility.of_spending.shift)
        if not self._max_hours:
            return np.asarray(size)
        less = 0.999 * hours
        cost = (utility.level(spending, less) - utility.level(spending, hours)) / (hours - less + 1e-300)
        return np.asarray(np.abs(size) + np.abs(cost) * self._max_hours)
