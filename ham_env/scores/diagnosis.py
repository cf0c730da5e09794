"""What `diagnose` returns: a table and a figure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env import checks, plotting
from ham_env.checks import Array

# Each measure's label, and whether it is a share.
MEASURES = {
    "consumption_loss": ("Loss of the actor", True),
    "greedy_loss": ("Loss of the policy that is greedy on the critic", True),
    "overestimation": ("Critic minus exact Q, at the actor's actions (mean)", False),
    "error_on_data": ("Critic's absolute error on the data (median)", False),
    "error_off_data": ("The same, at random actions", False),
    "uncovered_states": ("Optimal policy's states not covered by the data", True),
    "uncovered": ("Its state-action pairs not covered", True),
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosis:
    """Where an algorithm's loss comes from. `print` shows the table.

    Q is the exact Q-function of the algorithm's own policy, and errors are in units of reward. A measure is
    NaN if it needs a critic or a dataset, and there is none.

    Attributes:
        consumption_loss: That of the algorithm's policy, as in `Score`.
        greedy_loss: That of the policy which maximises the critic over all actions.
        overestimation: The mean of critic - Q, at the policy's actions, over its discounted occupancy.
        error_on_data: The median absolute difference of the critic and Q, at logged states and actions.
        error_off_data: The same, at logged states and uniformly random actions.
        uncovered: The share of the optimal policy's state-action occupancy that is far from all logged rows.
        uncovered_states: The same, for its states alone.
        standard_errors: Of the first three, by name. They are 0 where nothing is sampled.
        by_state: For "assets", and for "labor" or "age", columns that `pandas.DataFrame` takes as they are:
            each bin's `low` and `high` end, its part of the `loss`, and its share of the `policy`'s
            occupancy, of the `optimal` one's and of the `data`.
        values: Samples of Q and of the critic at the same points, by where those are.
    """

    consumption_loss: float
    greedy_loss: float = math.nan
    overestimation: float = math.nan
    error_on_data: float = math.nan
    error_off_data: float = math.nan
    uncovered: float = math.nan
    uncovered_states: float = math.nan
    standard_errors: dict[str, float]
    by_state: dict[str, dict[str, Array]]
    values: dict[str, tuple[Array, Array]]

    @property
    def measures(self) -> dict[str, float]:
        """The table's figures, by name."""
        return {name: getattr(self, name) for name in MEASURES}

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with one row, and a column for each measure."""
        return checks.require("pandas", "pandas").DataFrame([self.measures])

    def __str__(self) -> str:
        width = max(len(label) for label, _ in MEASURES.values())
        return "\n".join(f"{label:{width}}  {self._shown(name)}" for name, (label, _) in MEASURES.items())

    def __repr__(self) -> str:
        names = ("consumption_loss", "greedy_loss", "overestimation", "uncovered")
        return f"Diagnosis({', '.join(f'{name}={self._shown(name)}' for name in names)})"

    def plot(self) -> Any:
        """A Matplotlib figure: the critic against Q, the two losses, and the loss by state over the data."""
        figure, axes = plotting.panels(2, 2, 4.6, 3.3)
        self._plot_critic(axes[0])
        losses = {"Actor": "consumption_loss", "Greedy on\nthe critic": "greedy_loss"}
        heights = np.nan_to_num([100 * getattr(self, name) for name in losses.values()])
        bars = axes[1].barh(list(losses), heights, 0.5, color=list(plotting.COLORS[:2]))
        axes[1].bar_label(bars, [self._shown(name) for name in losses.values()], padding=3)
        axes[1].set(title="Actor or critic?", xlabel="Consumption loss (%)", ylim=(1.7, -0.7))
        axes[1].margins(x=0.3)
        for ax, name in zip(axes[2:], self.by_state, strict=True):
            self._plot_states(ax, name)
        figure.legend(
            *axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
        return figure

    def _plot_critic(self, ax: Any) -> None:
        ax.set(title="The critic against the exact Q", xlabel="Exact Q", ylabel="Critic")
        if not self.values:
            ax.text(0.5, 0.5, "No critic", ha="center", transform=ax.transAxes)
            return
        for color, (name, pair) in zip(
            ("0.65", *plotting.COLORS[2::-2])[-len(self.values) :], self.values.items(), strict=True
        ):
            ax.scatter(*pair, s=5, color=color, alpha=0.6, linewidths=0, label=name)
        for limit, side in zip(
            (ax.set_xlim, ax.set_ylim), zip(*self.values.values(), strict=True), strict=True
        ):
            low, middle, high = np.percentile(np.concatenate(side), [5, 50, 100])  # Q has a long lower tail
            margin = 0.05 * (high - low) or 0.05 * abs(middle) or 1.0
            limit(low - 2 * margin, high + margin)
        ax.axline((ax.get_xlim()[1],) * 2, slope=1, color="black", linewidth=0.8, label="No error")
        ax.legend(frameon=False, fontsize=8, markerscale=2)

    def _plot_states(self, ax: Any, name: str) -> None:
        columns = self.by_state[name]
        edges = np.arange(len(columns["low"]) + 1) - 0.5 * (name != "assets")
        if not np.isnan(columns["data"]).any():
            ax.stairs(100 * columns["data"], edges, fill=True, color="0.82", label="Data")
        ax.stairs(100 * columns["optimal"], edges, color="black", linestyle="--", label="Optimal occupancy")
        ax.stairs(100 * columns["policy"], edges, color=plotting.COLORS[0], label="Actor's occupancy")
        if self.consumption_loss > 1e-7:  # a smaller loss is rounding
            shares = 100 * columns["loss"] / self.consumption_loss
            ax.stairs(shares, edges, color=plotting.COLORS[1], linewidth=2, label="Actor's loss")
        ticks = np.arange(0, len(edges) - 1, -(-(len(edges) - 1) // 7))
        ax.set_xticks(
            ticks, [f"{low if name == 'age' else float(f'{low:.2g}'):g}" for low in columns["low"][ticks]]
        )
        label = {"assets": "assets", "labor": "labour", "age": "age"}[name]
        xlabel = label.capitalize() + " (log scale)" * (name == "assets")
        ax.set(title=f"Loss and coverage by {label}", xlabel=xlabel, ylabel="Share (%)")

    def _shown(self, name: str) -> str:
        value, error = getattr(self, name), self.standard_errors.get(name)
        factor, unit = (100, "%") if MEASURES[name][1] else (1, "")
        if math.isnan(value):
            return "n/a"
        return f"{factor * value:.3g}{unit}" + (f" ± {factor * error:.2g}{unit}" if error else "")
