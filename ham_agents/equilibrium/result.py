"""What ConcaveHAM returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ham_agents.learner import Learner
from ham_agents.model_based.spending import MOST_OUTSIDE, DataRange
from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market.calibration import Calibrated
from ham_env.market.equilibrium import Outcome
from ham_env.market.figures import overview
from ham_env.market.grid_policy import GridPolicy
from ham_env.plotting import COLORS
from ham_env.scores.mean_field import exploitability


@dataclass(frozen=True, repr=False)
class Round(Outcome):
    """One round: its prices, the `policy` learned under them, and the population that followed it.

    Attributes:
        estimate: The economy with the learner's utility and shocks, if the population moved by those.
        true_model: Whether `economy` is known to have the true utility and shocks, as a simulator's has.
    """

    estimate: Economy | None = None
    true_model: bool = False

    @cached_property
    def exploitability(self) -> float | None:
        """The `consumption_loss` of `ham_env.exploitability`, for this policy in the true economy.

        It is computed only when it is read, and the run never reads it. It is NaN if no prices clear the
        market under the policy. It is None without a true model, and in economies that have no such score.
        """
        return loss_in_own_market(self.policy, self.economy) if self.true_model else None

    @property
    def model(self) -> Economy:
        return self.estimate or self.economy

    @property
    def method(self) -> str:
        if isinstance(self.policy, Learner):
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
        rounds: Every round. Each has its own `exploitability`.
        exploitability: The share of consumption that a household loses by following `policy`, in the market
            that this policy makes. It needs the true model: a simulator, or a dataset that `collect` logged.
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
        """A pandas `DataFrame` with a row for each price, statistic, calibrated parameter and score.

        Its columns are `value`, `standard_error`, and `low` and `high`, the ends of a 95% interval.
        """
        frame = super().to_frame()
        for name, value in self.calibrated.values.items() if self.calibrated else ():
            frame.loc[name] = value
        if self.exploitability is not None:
            frame.loc["exploitability"] = self.exploitability
        frame["standard_error"] = [self.standard_errors.get(name, np.nan) for name in frame.index]
        frame[["low", "high"]] = [self.intervals.get(name, (np.nan, np.nan)) for name in frame.index]
        return frame

    def plot(self) -> Any:
        """A Matplotlib figure of prices and exploitability by round, savings, wealth and any means by age."""
        return draw_exploitability(overview({self.method: self}, self.rounds), self.rounds)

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


def loss_in_own_market(policy: Any, economy: Economy) -> float | None:
    """The policy's exploitability: NaN if it clears no market, and None if the economy has no such score."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # The score tries prices far from any data, where a learner's maximiser may not converge.
            warnings.filterwarnings("ignore", "the maximum over actions")
            return exploitability(policy, economy).consumption_loss
    except ConvergenceError:
        return np.nan
    except ValueError:  # several assets, aggregate shocks or discount types
        return None


def draw_exploitability(figure: Any, rounds: Sequence[Round], exact: float | None = None) -> Any:
    """The figure, with a last row for each round's exploitability, if any, and the `exact` policy's."""
    if len(rounds) < 2 or rounds[-1].exploitability is None:
        return figure
    rows, columns = figure.axes[0].get_gridspec().get_geometry()
    grid = figure.add_gridspec(rows + 1, columns)
    for place, ax in enumerate(figure.axes):
        ax.set_subplotspec(grid[place])
    figure.set_figheight(figure.get_figheight() * (rows + 1) / rows)
    ax = figure.add_subplot(grid[-1, :], title="Exploitability by round", xlabel="Round")
    last_with = {id(each.policy): each for each in rounds}  # a shared policy is scored once
    losses = 100 * np.array([last_with[id(each.policy)].exploitability for each in rounds])
    ax.plot(range(1, len(rounds) + 1), losses, marker="o", markersize=4, color=COLORS[0])
    ax.axhline(0, color="0.6", linewidth=0.8)
    if exact is not None:
        ax.axhline(100 * exact, color="black", linestyle="--", linewidth=1.1, label="Exact")
        ax.legend(frameon=False)
    ax.set_ylabel("Consumption loss (%)")
    ax.locator_params(axis="x", integer=True)
    ax.spines[["top", "right"]].set_visible(False)
    return figure
