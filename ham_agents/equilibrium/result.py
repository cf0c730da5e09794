"""What ConcaveHAM returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQI
from ham_agents.model_based.spending import MOST_OUTSIDE, DataRange
from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market.calibration import Calibrated
from ham_env.market.equilibrium import Outcome
from ham_env.market.figures import overview
from ham_env.market.grid_policy import GridPolicy


@dataclass(frozen=True, repr=False)
class Round(Outcome):
    """One round: its prices, the `policy` learned under them, and the population that followed it.

    `estimate` is the economy with the learner's utility and shocks, if the population moved by those.
    """

    estimate: Economy | None = None

    @property
    def model(self) -> Economy:
        return self.estimate or self.economy

    @property
    def method(self) -> str:
        if isinstance(self.policy, CFQI):
            return "Model-based" if self.policy.config.reward == "spending" else "CFQI"
        return type(self.policy).__name__


@dataclass(frozen=True, repr=False, kw_only=True)
class LearnedEquilibrium(Round):
    """What `ConcaveHAM.fit` returns: the last round's prices and policy, with 95% intervals.

    `interest_rate`, `wage`, `capital`, `labor` and `z` are as in an exact equilibrium. Unless the estimate is
    model-based, `distribution` is a weighted mean over the rounds near those prices.

    Attributes:
        policy: The households' learned policy at `z`.
        model: The economy whose utility and shocks made the distribution: the estimated one, by default.
        rounds: Every round.
        statistics: As `ham solve` reports them. Euler errors are under the learner's own estimates.
        intervals: A 95% interval for each price and statistic.
        standard_errors: Of the same.
        share_outside_data: The share of households whose spending lies outside the logged range. With
            aggregate shocks, it is the largest share at the peaks and troughs of capital.
        trouble: Why the answer cannot be trusted, or None.
        calibrated: The parameters that were calibrated, if any. `intervals` holds theirs too.
        assumptions: How a dataset's rows were counted, where they repeat each other or have aggregate shocks,
            and whether the temperature was set to 0, as it is for a policy that adds no noise.
        data_range: The spending and hours that the data cover, or None if the utility was not estimated.
    """

    rounds: list[Round]
    statistics: dict[str, float] = field()
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    share_outside_data: float = 0.0
    trouble: str | None
    calibrated: Calibrated | None = None
    assumptions: tuple[str, ...] = ()
    data_range: DataRange | None = None

    @property
    def converged(self) -> bool:
        """Whether the search converged and the data support the answer. If not, `trouble` says why."""
        return self.trouble is None

    @property
    def standard_error(self) -> float:
        """Of `capital` or, in a bond market, of the interest rate."""
        return self.standard_errors["capital" if "capital" in self.prices else "interest_rate"]

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each price, statistic and calibrated parameter.

        Its columns are `value`, `standard_error`, and `low` and `high`, the ends of a 95% interval.
        """
        frame = super().to_frame()
        for name, value in self.calibrated.values.items() if self.calibrated else ():
            frame.loc[name] = value
        frame["standard_error"] = [self.standard_errors.get(name, np.nan) for name in frame.index]
        frame[["low", "high"]] = [self.intervals.get(name, (np.nan, np.nan)) for name in frame.index]
        return frame

    def plot(self) -> Any:
        """A Matplotlib figure of prices by round, savings, the wealth distribution and any means by age."""
        return overview({self.method: self}, self.rounds)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, method={self.method!r}, converged={self.converged})"

    def check_path(self, dates: Iterable[tuple[GridPolicy, Array]]) -> None:
        """Warn if, at some date of a path, households spend outside the data's range. Raise if many do."""
        if self.data_range is None:
            return
        shares = []
        for policy, mass in dates:
            hours = np.where(policy.earnings > 0, policy.hours, np.nan)
            shares.append(self.data_range.share_outside(policy.spending, policy.weights(mass), hours))
        if note := self.data_range.note(max(shares)):
            note = f"on the path, at t = {np.argmax(shares)}, {note}"
            if max(shares) > MOST_OUTSIDE:
                raise ConvergenceError(note)
            warnings.warn(note, stacklevel=3)
