"""What ConcaveHAM returns."""

from __future__ import annotations

from dataclasses import dataclass

from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy
from ham_env.population.calibration import Calibrated
from ham_env.population.outcome import Outcome


@dataclass(frozen=True, repr=False)
class Round(Outcome):
    """One round: its prices, the `policy` learned under them, and the population that followed it.

    `estimate` is the economy with the learner's utility and shocks, if the population moved by those.
    """

    policy: Policy
    estimate: Economy | None = None

    @property
    def model(self) -> Economy:
        return self.estimate or self.economy


@dataclass(frozen=True, repr=False, kw_only=True)
class LearnedEquilibrium(Round):
    """The last round's prices and policy. A raw learner's population is a mean over the rounds near them.

    Attributes:
        rounds: Every round.
        statistics: As `ham solve` reports them. Euler errors are under the learner's own estimates.
        intervals: A 95% interval for each price and statistic.
        standard_errors: Of the same.
        share_outside_data: The share of households whose spending lies outside the logged range.
        trouble: Why the answer cannot be trusted, or None.
        calibrated: The parameters that were calibrated, if any. `intervals` holds theirs too.
    """

    rounds: list[Round]
    statistics: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    standard_errors: dict[str, float]
    share_outside_data: float
    trouble: str | None
    calibrated: Calibrated | None = None

    @property
    def converged(self) -> bool:
        return self.trouble is None

    @property
    def standard_error(self) -> float:
        """Of `capital` or, in a bond market, of the interest rate."""
        return self.standard_errors["capital" if "capital" in self.prices else "interest_rate"]
