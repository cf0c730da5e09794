"""An outcome together with the policy that made it: what a user reads, tabulates and draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.policies import Policy
from ham_env.market.figures import overview
from ham_env.market.outcome import Outcome
from ham_env.market.statistics import means_by_age, statistics


@dataclass(frozen=True, repr=False)
class Solution(Outcome):
    """What exact and learned equilibria both offer."""

    policy: Policy

    @property
    def method(self) -> str:
        """How it was found, as tables and legends call it."""
        return "Exact"

    @cached_property
    def statistics(self) -> dict[str, float]:
        """Aggregates, the government's accounts, inequality and the solution's errors, by name."""
        return statistics(self, self.policy, self.regularizer)

    @cached_property
    def by_age(self) -> dict[str, Array] | None:
        """With a life cycle, arrays by `age`, which `pandas.DataFrame` takes as they are.

        They are each age's share of the `population`, and its mean `assets`, `consumption`, `hours` and
        `earnings`. Assets are those brought into the period, before bequests. Earnings are before tax.
        """
        return means_by_age(self, self.policy, self.regularizer) if self.model.states.cohorts else None

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each price and statistic, and its `value`."""
        values = checks.require("pandas", "pandas").Series(self.prices | self.statistics, name="value")
        return values.rename_axis("statistic").to_frame()

    def plot(self) -> Any:
        """A Matplotlib figure of the savings rule, the wealth distribution and any means by age."""
        return overview({self.method: self})
