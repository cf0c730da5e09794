"""Goodness of fit: the moments of log income in the data and in the fitted chain, by lag."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ham_env.checks import Array
from ham_env.panel.dynamics.markov import MarkovChain
from ham_env.panel.dynamics.pairs import Pairs, jackknife, row_weights
from ham_env.plotting import COLORS, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODELS = {"markov": "First-order chain", "hidden": "Hidden dynamics"}
_YEARS = 10  # the longest lag that is compared, but at least so many periods
_MOST_LAGS = 60
_CRITICAL_T = 3.0  # standard errors, since a dozen moments are compared at once


class Moment(NamedTuple):
    """How one moment is shown and judged."""

    title: str
    in_view: tuple[float, ...]  # values that a figure of it should span
    # A difference below the larger of these is too small to matter, however many rows make it certain.
    tolerance: float = 0.0
    relative_tolerance: float = 0.0


MOMENTS = {
    "autocorrelations": Moment("Autocorrelation", (0, 1), tolerance=0.02),
    "growth_spread": Moment("Std. dev. of growth", (0,), relative_tolerance=0.05),
    "growth_skewness": Moment("Skewness of growth", (-0.5, 0.5), tolerance=0.25),
    "growth_kurtosis": Moment("Kurtosis of growth", (1, 4), relative_tolerance=0.25),
}


@dataclass(frozen=True, eq=False)
class Fit:
    """The moments of log income in the data, with their jackknife standard errors, and in the model.

    Each array has a row for each of `MOMENTS`, and a column for each lag from 1. Growth is the change in log
    income over the lag. The data has NaN where no household is seen that many periods apart.
    """

    data: Array
    standard_error: Array
    model: Array

    @classmethod
    def of(cls, pairs: Pairs, chain: MarkovChain) -> Fit:
        panel = pairs.panel
        longest = min(pairs.lags[-1], max(_YEARS, round(_YEARS * panel.periods_per_year)), _MOST_LAGS)
        lags = np.arange(1, longest + 1)
        sums = Pairs(panel, lags).sums(row_weights(panel, None))
        errors = np.linalg.norm(jackknife(_moments, sums), axis=0)
        return cls(_moments(sums.sum(axis=0)), errors, _moments(_expected_sums(chain, len(lags))))

    @property
    def differs(self) -> Array:
        """Where the model is further from the data than sampling error explains."""
        tolerance = np.array([[each.tolerance, each.relative_tolerance] for each in MOMENTS.values()])
        least = np.maximum(tolerance[:, :1], tolerance[:, 1:] * np.abs(self.data))
        return np.asarray(
            np.abs(self.model - self.data) > np.maximum(_CRITICAL_T * self.standard_error, least)
        )

    def to_dict(self) -> dict[str, dict[str, list[float | bool | None]]]:
        """By moment, the lists `data`, `standard_error`, `model` and `differs`, with None for NaN."""
        columns = vars(self) | {"differs": self.differs}
        return {
            key: {
                name: [x if np.isfinite(x) else None for x in values[row].tolist()]
                for name, values in columns.items()
            }
            for row, key in enumerate(MOMENTS)
        }

    def describe_differences(self) -> list[str]:
        """The worst lag of each moment that differs. Of growth, only that over the shortest lag is judged."""
        errors = np.where(self.differs, np.abs(self.model - self.data), 0)
        errors[1:, np.isfinite(self.data[1]).argmax() + 1 :] = 0
        return [
            f"{moment.title.lower()} at lag {lag + 1} is {self.model[row, lag]:.3f} against "
            f"{self.data[row, lag]:.3f} in the data (standard error {self.standard_error[row, lag]:.2g})"
            for row, (moment, lag) in enumerate(zip(MOMENTS.values(), errors.argmax(axis=1), strict=True))
            if errors[row, lag]
        ]


def plot_fit(*fits: Mapping[str, Any]) -> Figure:
    """Every moment by lag, in the data and under each fit. A fit is a `Dynamics.summary`.

    The age profile comes first, if the panel has one.
    """
    age = fits[0].get("age")
    figure, axes = panels(3 if age else 2, 2, 4.6, 3.3)
    if age:
        top, unused, *axes = axes
        unused.remove()
        top.set_subplotspec(top.get_gridspec()[0, :])
        _plot_age_profile(top, age)
    for ax, (key, moment) in zip(axes, MOMENTS.items(), strict=True):
        data, errors = (np.array(fits[0][key][name], dtype=float) for name in ("data", "standard_error"))
        lags = np.arange(1, len(data) + 1)
        look = {"fmt": "o", "color": "black", "markersize": 3.5, "elinewidth": 0.9, "zorder": 3}
        ax.errorbar(lags, data, 1.96 * errors, label="Data, with 95% interval", **look)
        for color, fit in zip(COLORS, fits, strict=False):
            model = np.array(fit[key]["model"], dtype=float)
            ax.plot(
                lags,
                model,
                color=color,
                linewidth=2,
                marker="_" if len(lags) == 1 else "",
                markersize=20,
                label=_MODELS[fit["dynamics"]["model"]],
            )
        ax.set(xlabel="Lag, in periods", title=moment.title, xlim=(0.5, len(lags) + 0.5))
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        # Noise should not fill the frame, so each has its natural reference in view.
        ax.update_datalim([(1, y) for y in moment.in_view])
        ax.autoscale_view(scalex=False)
    axes[0].legend(frameon=False)
    return cast("Figure", figure)


def _plot_age_profile(ax: Any, age: Mapping[str, Any]) -> None:
    """Draw `report["age"]`: with a solved economy, in its units and over its whole working life."""
    model = age.get("model")
    scale = model["scale"] if model else 1.0
    ax.plot(age["ages"], scale * np.array(age["data"]), "o", color="black", markersize=3.5, label="Data")
    if model:
        ax.plot(model["ages"], model["profile"], color=COLORS[0], linewidth=2, label="The economy's profile")
        if model["interval"]:
            band = {"color": COLORS[0], "alpha": 0.2, "linewidth": 0, "label": "95% interval"}
            ax.fill_between(model["ages"], *model["interval"], **band)
        ax.plot(model["ages"], model["default"], "--", color="0.5", label="Default profile")
        for number, year in enumerate(age["not_covered"]):
            label = None if number else "Not in the survey"
            ax.axvspan(year - 0.5, year + 0.5, color="0.9", linewidth=0, zorder=0, label=label)
    else:
        ax.plot(age["ages"], age["fitted"], color=COLORS[0], linewidth=2, label="Smoothed")
    ax.set(xlabel="Age, in years", title="Age profile of income", ylim=(0, None))
    ax.legend(frameon=False, ncols=3, loc="lower center")


def _expected_sums(chain: MarkovChain, lags: int) -> Array:
    """What `Pairs.sums` would give for one pair at each lag, on average."""
    x, y = np.meshgrid(np.log(chain.labor), np.log(chain.labor), indexing="ij")
    terms = np.array([np.ones_like(x), x, y, x**2, y**2, *((y - x) ** power for power in (2, 3, 4))])
    joint = np.diag(chain.shares)
    sums = []
    for _ in range(lags):
        joint = joint @ chain.transition
        sums.append(np.tensordot(terms, joint))
    return np.array(sums)


def _moments(sums: Array) -> Array:
    """From sums of shape (..., lags, 8), as `Pairs.sums` has them, to `MOMENTS` of shape (..., 4, lags)."""
    with np.errstate(all="ignore"):
        _, x, y, xx, yy, second, third, fourth = np.moveaxis(sums / sums[..., :1], -1, 0)
        correlation = ((xx + yy - second) / 2 - x * y) / np.sqrt((xx - x**2) * (yy - y**2))
        mean = y - x
        variance = second - mean**2
        skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
        moments = np.stack([correlation, np.sqrt(variance), skewness, kurtosis], axis=-2)
    return np.where(np.isfinite(moments), moments, np.nan)
