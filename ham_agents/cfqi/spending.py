"""The reward as one concave, increasing function of spending, learned from logged rewards."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_agents.cfqi.sample import Sample
from ham_agents.heads.power_spline import Curve, PowerSpline
from ham_env.checks import Array
from ham_env.economy.regularized import QFunction
from ham_env.economy.task import Task
from ham_env.economy.utility import Tabulated
from ham_env.population.histogram import Distribution

NOTABLE = 0.01  # of the population, outside the logged spending


@dataclass(frozen=True)
class Rewards:
    """Logged spending and rewards, and what else the rewards might depend on: assets, savings and labour."""

    spending: Array
    rewards: Array
    others: Array

    @classmethod
    def of(cls, sample: Sample, most: int | None = None) -> Rewards:
        budget, rows = sample.task.budget, slice(most)
        held, labor = sample.observations[rows, : budget.assets], sample.observations[rows, budget.assets]
        spending, saved = sample.spending[rows], sample.savings[rows].sum(axis=1)
        # Float32 cannot tell a tiny remainder of the cash from nothing.
        seen = spending > 1e-6 * (np.abs(saved) + spending - budget.min_assets)
        others = np.column_stack([held.sum(axis=1), saved, labor])
        return cls(spending[seen], sample.rewards[rows][seen], others[seen])

    def __add__(self, more: Rewards) -> Rewards:
        return Rewards(*map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True)))


class FittedUtility:
    def __init__(self, logged: Rewards, task: Task) -> None:
        self.logged, self.unit = logged, task.unit
        try:
            if len(logged.spending) < 20:
                raise ValueError(f"only {len(logged.spending)} rows spend anything")
            self._spline = PowerSpline.fit(logged.spending / self.unit, logged.rewards)
        except ValueError as error:
            raise ValueError(
                f"the rewards cannot be learned as a function of spending: {error}. If they were rounded, or "
                "logged by an earlier release in a large unit of money, log them again"
            ) from error
        self.utility = self._tabulate(self._spline.curve)

    def draw(self, rng: np.random.Generator) -> Tabulated:
        """Another utility that the rewards would allow."""
        return self._tabulate(self._spline.draw(rng))

    def share_outside(self, q: QFunction, population: Distribution) -> float:
        """The share of households whose greedy spending lies outside the logged range."""
        budget = q.task.budget
        observations = population.observations(budget)
        spending = budget.cash_of(observations) - q.best_savings(observations).sum(axis=1)
        margin = 0.01 * (self.logged.spending.min() + self.utility.shift)
        outside = (spending < self.logged.spending.min() - margin) | (
            spending > 1.01 * self.logged.spending.max()
        )
        return float(population.mass.ravel() @ outside)

    def outside_note(self, share: float) -> str:
        return (
            f"{share:.1%} of households spend outside the logged range, {self.logged.spending.min():.4g} to "
            f"{self.logged.spending.max():.4g}, where the utility is extrapolated. Log more transitions, or "
            "log them where households live, as under a lower max_assets"
        )

    def doubt(self) -> str | None:
        """Why the rewards are not what this learner is told that they are, if they are not."""
        if self._spline.bump > 0.3:
            return "the rewards are not concave in spending: distrust the policy"
        some = slice(0, None, len(self.logged.spending) // 20_000 + 1)
        spending, utility = self.logged.spending[some], self.utility
        misses = self.logged.rewards[some] - utility(spending)
        # Misses that 0.1% of spending would explain are rounding, whatever they follow.
        slight = 1e-3 * utility.marginal(spending) * (spending + self.unit) + 1e-6 * abs(utility.offset)
        signs = np.sign(misses) * (np.abs(misses) > slight)
        for name, column in zip(("assets", "savings", "labour"), self.logged.others[some].T, strict=True):
            ranks = np.searchsorted(np.sort(column), column)
            link = np.mean((ranks - ranks.mean()) * signs) / (ranks.std() or 1.0)
            if abs(link) > max(0.05, 5 / np.sqrt(len(signs))):
                return (
                    f"the rewards depend on {name} as well as on spending: distrust the policy, or learn the "
                    'raw reward with reward="raw"'
                )
        return None

    def _tabulate(self, curve: Curve) -> Tabulated:
        log_unit = np.log(self.unit)
        return Tabulated(
            curve.nodes + log_unit, curve.log_slope - log_unit, curve.shift * self.unit, curve.top
        )
