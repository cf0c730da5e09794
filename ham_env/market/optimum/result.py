"""What `optimize_policy` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ham_env import checks
from ham_env.checks import Array
from ham_env.market.optimum.figures import plot_contours, plot_curves
from ham_env.market.paths.reform import Reform
from ham_env.market.paths.transition import Transition


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OptimalPolicy:
    """The reform with the largest welfare gain over its path, and the gains of the others that were scanned.

    Attributes:
        best: The best value of each parameter, by name.
        welfare_gain, share_gaining, steady_state_gain, newborn_gain: At the best values, as in `Welfare`.
            `newborn_gain` is None without a life cycle.
        curve: Columns, with a row for each point of the scan, the best and the status quo: the parameters
            and the gains, which are NaN where there is no path. From data, columns such as
            `welfare_gain_low` and `welfare_gain_high` are the ends of a 95% band.
        over, status_quo: Each parameter's range, and its value before the reform.
        transition: The best reform's path, with the gains of each group. None if no change is best.
        intervals: From data, the ends of a 95% interval for each best value, and for the gains there.
        failures: "no equilibrium" or "no path", for each tuple of values at which that was found.
        notes: The warnings that the search gave, which include the causes of failures.
    """

    best: dict[str, float]
    welfare_gain: float
    share_gaining: float
    steady_state_gain: float
    newborn_gain: float | None = None
    curve: dict[str, Array]
    over: Mapping[str, tuple[float, float]]
    status_quo: dict[str, float]
    transition: Transition | None
    intervals: Mapping[str, tuple[float, float]]
    failures: Mapping[tuple[float, ...], str]
    notes: list[str]
    _common: Reform
    _axes: Sequence[Sequence[float]]

    @property
    def at_edge(self) -> list[str]:
        """The parameters whose best value is an end of their range."""
        return [name for name, value in self.best.items() if value in self.over[name]]

    def to_frame(self) -> Any:
        """The `curve` as a pandas `DataFrame`."""
        return checks.require("pandas", "pandas").DataFrame(self.curve)

    def plot(self) -> Any:
        """A Matplotlib figure of the gain, the share who gain, and the comparison of steady states.

        They are curves for one parameter, and contours for two. `transition.plot()` draws the best path.
        """
        return plot_curves(self) if len(self.best) == 1 else plot_contours(self, self._axes)

    def __repr__(self) -> str:
        best = ", ".join(f"{name}={value:.4g}" for name, value in self.best.items())
        return f"OptimalPolicy({best}, welfare_gain={self.welfare_gain:+.4%})"
