"""The reward as one concave, increasing function of spending, learned from logged rewards.

Where hours are chosen, a convex, increasing function of hours is taken off it, and learned too.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ham_agents.cfqi.sample import Sample
from ham_agents.heads.additive import second_term
from ham_agents.heads.power_spline import Curve, PowerSpline
from ham_env.checks import Array
from ham_env.economy.leisure import Disutility
from ham_env.economy.regularized import QFunction
from ham_env.economy.task import Task
from ham_env.economy.utility import Tabulated

NOTABLE = 0.01  # a share of the population that is worth a warning
MOST_OUTSIDE = 0.25  # and one that, beyond the logged spending, leaves no answer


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
        names = (
            ("labour", "the state")
            if entries.shape[1] < 3
            else ("labour", "productivity", "capital", "the state")
        )
        covariates |= zip(names, entries.T, strict=False)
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
    """

    spending: tuple[float, float]
    hours: tuple[float, float] | None
    shift: float
    max_hours: float

    def share_outside(self, spending: Array, weights: Array, hours: Array | None = None) -> float:
        """The total weight of the households that are more than 1% outside. Hours of NaN are ignored."""
        (least, most), spending = self.spending, np.ravel(spending)
        outside = (spending < least - 0.01 * (least + self.shift)) | (spending > 1.01 * most)
        if self.hours and hours is not None:
            margin, hours = 0.01 * self.max_hours, np.ravel(hours)
            outside |= (hours < self.hours[0] - margin) | (hours > self.hours[1] + margin)
        return float(np.ravel(weights) @ outside)

    def note(self, share: float) -> str | None:
        """The warning for this share of households outside the range, if it is notable."""
        if share <= NOTABLE:
            return None
        return (
            f"{share:.1%} of households spend{' or work' * bool(self.hours)} outside the logged range, "
            f"spending {self.spending[0]:.4g} to {self.spending[1]:.4g}, where the utility is extrapolated. "
            "Log more transitions, or log them where households live, as under a lower max_assets"
        )


def greedy_choices(q: QFunction, observations: Array) -> tuple[Array, Array | None]:
    """Spending and any chosen hours. Those are NaN for a household that has no labour to sell."""
    task, savings = q.task, q.best_savings(observations)
    hours = q.best_hours(observations, savings[:, None])[:, 0]
    choice = task.actions.choice(observations, task.actions.action(observations, savings, hours))
    employed = task.budget.efficiency(task.entries(observations).T) > 0
    return choice.spending, np.where(employed, hours, np.nan) if task.budget.max_hours else None


class FittedUtility:
    """u and v in reward = u(spending) - v(hours), as `utility` and `disutility`, with their posterior."""

    def __init__(self, logged: Rewards, task: Task) -> None:
        self.logged, self.unit, self._max_hours = logged, task.unit, task.budget.max_hours
        self.disutility: Disutility | None = None
        self._hours_spline: PowerSpline | None = None
        if not task.budget.max_hours:
            self._fit_utility(logged.rewards)
            return
        with _learning("hours"):
            cost = -second_term(logged.spending, logged.hours, logged.rewards)
        self._fit_utility(logged.rewards + cost)
        # Where spending is least, the utility is steepest, and its errors would swamp the disutility.
        usable = (logged.spending > np.quantile(logged.spending, 0.2)) & (
            logged.hours > 1e-6 * task.budget.max_hours
        )
        for _ in range(2):
            with _learning("hours"):
                cost = self.utility(logged.spending[usable]) - logged.rewards[usable]
                self._hours_spline = PowerSpline.fit(logged.hours[usable], cost, convex=True)
            self.disutility = _as_disutility(self._hours_spline.curve)
            self._fit_utility(logged.rewards + self.disutility(logged.hours))

    def _fit_utility(self, rewards: Array) -> None:
        with _learning("spending"):
            if len(rewards) < 20:
                raise ValueError(f"only {len(rewards)} rows spend anything")
            self._spline = PowerSpline.fit(self.logged.spending / self.unit, rewards)
        self.utility = self._tabulate(self._spline.curve)

    def draw(self, rng: np.random.Generator) -> tuple[Tabulated, Disutility | None]:
        """Another utility, and disutility of hours, that the rewards would allow."""
        utility = self._tabulate(self._spline.draw(rng))
        return utility, _as_disutility(self._hours_spline.draw(rng)) if self._hours_spline else None

    @property
    def range(self) -> DataRange:
        spending, hours = (
            (float(x.min()), float(x.max())) for x in (self.logged.spending, self.logged.hours)
        )
        return DataRange(spending, hours if self.disutility else None, self.utility.shift, self._max_hours)

    def misspecification(self) -> str | None:
        """How the rewards differ from u(spending) - v(hours), with u concave and v convex, if they do."""
        if self._spline.shape_violation > 0.3:
            return "the rewards are not concave in spending: distrust the policy"
        if self._hours_spline and self._hours_spline.shape_violation > 0.3:
            return "the rewards are not concave in hours: distrust the policy"
        utility, disutility, size = self.utility, self.disutility, len(self.logged.spending)
        logged = self.logged[np.arange(0, size, size // 40_000 + 1)].distinct()
        # Neighbours in spending should have the same residual, however well the curve fits.
        pairs = np.argsort(logged.spending)[: len(logged.spending) // 2 * 2].reshape(-1, 2).T
        spending, hours = logged.spending[pairs], logged.hours[pairs]
        residuals = logged.rewards[pairs] - utility(spending) + (disutility(hours) if disutility else 0.0)
        # Differences that 0.1% of spending, or of hours, would explain are rounding, whatever they follow.
        rounding = 1e-3 * utility.marginal(spending[0]) * (spending[0] + self.unit)
        rounding += 1e-6 * (abs(utility.offset) + self.unit * utility.marginal(np.array(self.unit)))
        if disutility:
            rounding += 1e-3 * disutility.marginal(hours.max(axis=0)) * hours.max()
        signs = np.sign(residuals[1] - residuals[0]) * (np.abs(residuals[1] - residuals[0]) > rounding)

        def follows(differences: Array) -> bool:
            return bool(abs(np.mean(np.sign(differences) * signs)) > max(0.05, 5 / np.sqrt(len(signs))))

        remedy = 'distrust the policy, or learn the raw reward with reward="raw"'
        for name, values in logged.covariates.items():
            if follows(values[pairs[1]] - values[pairs[0]]):
                return f"the rewards depend on {name} as well as on spending: {remedy}"
        if disutility and follows((hours[1] - hours[0]) * (spending[0] - np.median(spending))):
            return f"the rewards are not separable in spending and hours: {remedy}"
        return None

    def _tabulate(self, curve: Curve) -> Tabulated:
        log_unit, curve = np.log(self.unit), curve.thinned()
        table = curve.nodes + log_unit, curve.log_slope - log_unit
        return Tabulated(
            *table, curve.shift * self.unit, curve.top, home_production=self._home_production * self.unit
        )

    @property
    def _home_production(self) -> float:
        """Where rewards are a power of spending plus a modest constant, that constant is consumption too."""
        curve = self._spline.curve
        line = np.interp(curve.nodes, curve.nodes[[0, -1]], curve.log_slope[[0, -1]])
        return curve.shift if np.abs(curve.log_slope - line).max() < 1e-3 and curve.shift < 10 else 0.0


def _as_disutility(curve: Curve) -> Disutility:
    hours = np.exp(curve.nodes) - curve.shift
    own = (
        Curve(np.log(hours[hours > 0]), curve.log_slope[hours > 0], 0.0, curve.top)
        .shaped(convex=True)
        .thinned()
    )
    return Disutility(own.nodes, own.log_slope)


@contextmanager
def _learning(argument: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"the rewards cannot be learned as a function of {argument}: {error}. If they were rounded, or "
            "logged by an earlier release in a large unit of money, log them again"
        ) from error
