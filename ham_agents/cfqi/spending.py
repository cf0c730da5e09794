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
from ham_env.economy.regularized import QFunction
from ham_env.economy.task import Task
from ham_env.economy.toil import Toil
from ham_env.economy.utility import Tabulated
from ham_env.population.histogram import Distribution

NOTABLE = 0.01  # of the population, outside the logged spending


@dataclass(frozen=True)
class Rewards:
    """Logged spending, hours and rewards, and what else the rewards might depend on: assets, savings and
    labour.
    """

    spending: Array
    hours: Array
    rewards: Array
    others: Array

    @classmethod
    def of(cls, sample: Sample, most: int | None = None) -> Rewards:
        budget, rows = sample.task.budget, slice(most)
        held, labor = sample.observations[rows, : budget.assets], sample.observations[rows, budget.assets]
        spending, saved = sample.choice.spending[rows], sample.choice.total[rows]
        # Float32 cannot tell a tiny remainder of the cash from nothing.
        seen = spending > 1e-6 * (np.abs(saved) + spending - budget.min_assets)
        others = np.column_stack([held.sum(axis=1), saved, labor])
        return cls(spending[seen], sample.choice.hours[rows][seen], sample.rewards[rows][seen], others[seen])

    def __add__(self, more: Rewards) -> Rewards:
        return Rewards(*map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True)))


class FittedUtility:
    def __init__(self, logged: Rewards, task: Task) -> None:
        self.logged, self.unit = logged, task.unit
        self.toil: Toil | None = None
        self._toil_spline: PowerSpline | None = None
        if not task.budget.max_hours:
            self._fit_utility(logged.rewards)
            return
        with _learning("hours"):
            effort = -second_term(logged.spending, logged.hours, logged.rewards)
        self._fit_utility(logged.rewards + effort)
        # Where spending is least, the utility is steepest, and its errors would drown the toil.
        calm = (logged.spending > np.quantile(logged.spending, 0.2)) & (
            logged.hours > 1e-6 * task.budget.max_hours
        )
        for _ in range(2):
            with _learning("hours"):
                effort = self.utility(logged.spending[calm]) - logged.rewards[calm]
                self._toil_spline = PowerSpline.fit(logged.hours[calm], effort, convex=True)
            self.toil = _as_toil(self._toil_spline.curve)
            self._fit_utility(logged.rewards + self.toil(logged.hours))

    def _fit_utility(self, rewards: Array) -> None:
        with _learning("spending"):
            if len(rewards) < 20:
                raise ValueError(f"only {len(rewards)} rows spend anything")
            self._spline = PowerSpline.fit(self.logged.spending / self.unit, rewards)
        self.utility = self._tabulate(self._spline.curve)

    def draw(self, rng: np.random.Generator) -> tuple[Tabulated, Toil | None]:
        """Another utility, and disutility of hours, that the rewards would allow."""
        utility = self._tabulate(self._spline.draw(rng))
        return utility, _as_toil(self._toil_spline.draw(rng)) if self._toil_spline else None

    def share_outside(self, q: QFunction, population: Distribution) -> float:
        """The share of households whose greedy spending, or hours, lie outside the logged range."""
        budget, logged = q.task.budget, self.logged
        observations = population.observations(budget)
        savings = q.best_savings(observations)
        spending, outside = budget.cash_of(observations) - savings.sum(axis=1), False
        if budget.max_hours:
            hours, labor = (
                q.best_hours(observations, savings[:, None])[:, 0],
                q.task.entries(observations)[:, 0],
            )
            spending -= budget.leisure(labor, hours)
            slack = 0.01 * budget.max_hours
            outside = (labor > 0) & (
                (hours < logged.hours.min() - slack) | (hours > logged.hours.max() + slack)
            )
        margin = 0.01 * (logged.spending.min() + self.utility.shift)
        outside |= (spending < logged.spending.min() - margin) | (spending > 1.01 * logged.spending.max())
        return float(population.mass.ravel() @ outside)

    def outside_note(self, share: float) -> str:
        return (
            f"{share:.1%} of households spend{' or work' * bool(self.toil)} outside the logged range, "
            f"spending {self.logged.spending.min():.4g} to "
            f"{self.logged.spending.max():.4g}, where the utility is extrapolated. Log more transitions, or "
            "log them where households live, as under a lower max_assets"
        )

    def doubt(self) -> str | None:
        """Why the rewards are not what this learner is told that they are, if they are not."""
        if self._spline.bump > 0.3:
            return "the rewards are not concave in spending: distrust the policy"
        if self._toil_spline and self._toil_spline.bump > 0.3:
            return "the rewards are not concave in hours: distrust the policy"
        logged, utility = self.logged, self.utility
        rows = np.arange(0, len(logged.spending), len(logged.spending) // 40_000 + 1)
        pairs = rows[np.argsort(logged.spending[rows])][: len(rows) // 2 * 2].reshape(-1, 2).T
        spending, hours = logged.spending[pairs], logged.hours[pairs]
        # Neighbours in spending should miss the curve alike, however well it fits.
        misses = logged.rewards[pairs] - utility(spending) + (self.toil(hours) if self.toil else 0.0)
        # Differences that 0.1% of spending, or of hours, would explain are rounding, whatever they follow.
        slight = 1e-3 * utility.marginal(spending[0]) * (spending[0] + self.unit)
        slight += 1e-6 * (abs(utility.offset) + self.unit * utility.marginal(np.array(self.unit)))
        if self.toil:
            slight += 1e-3 * self.toil.marginal(hours.max(axis=0)) * hours.max()
        signs = np.sign(misses[1] - misses[0]) * (np.abs(misses[1] - misses[0]) > slight)
        for name, column in zip(
            ("assets", "savings", "labour"), logged.others[pairs].transpose(2, 0, 1), strict=True
        ):
            link = np.mean(np.sign(column[1] - column[0]) * signs)
            if abs(link) > max(0.05, 5 / np.sqrt(len(signs))):
                return (
                    f"the rewards depend on {name} as well as on spending: distrust the policy, or learn the "
                    'raw reward with reward="raw"'
                )
        return None

    def _tabulate(self, curve: Curve) -> Tabulated:
        log_unit, curve = np.log(self.unit), curve.thinned()
        table = curve.nodes + log_unit, curve.log_slope - log_unit
        return Tabulated(*table, curve.shift * self.unit, curve.top, home_production=self._free * self.unit)

    @property
    def _free(self) -> float:
        """Where rewards are a power of spending plus a modest constant, that constant is consumption too."""
        curve = self._spline.curve
        line = np.interp(curve.nodes, curve.nodes[[0, -1]], curve.log_slope[[0, -1]])
        return curve.shift if np.abs(curve.log_slope - line).max() < 1e-3 and curve.shift < 10 else 0.0


def _as_toil(curve: Curve) -> Toil:
    hours = np.exp(curve.nodes) - curve.shift
    own = (
        Curve(np.log(hours[hours > 0]), curve.log_slope[hours > 0], 0.0, curve.top)
        .shaped(convex=True)
        .thinned()
    )
    return Toil(own.nodes, own.log_slope)


@contextmanager
def _learning(argument: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"the rewards cannot be learned as a function of {argument}: {error}. If they were rounded, or "
            "logged by an earlier release in a large unit of money, log them again"
        ) from error
