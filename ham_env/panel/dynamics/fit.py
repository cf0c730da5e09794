"""The moments of log income in the data beside those in a chain, by lag."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.panel.dynamics.markov import MarkovChain
from ham_env.panel.dynamics.pairs import Pairs, jackknife, row_weights

_YEARS, _MOST_LAGS = 10, 60
_NOISE = 3.0  # standard errors, since a dozen moments are compared at once


class Moment(NamedTuple):
    title: str
    in_view: tuple[float, ...]  # values that a figure of it should span
    # A gap below the larger of these is too small to matter, however many rows make it certain.
    slight: float = 0.0
    slight_share: float = 0.0


MOMENTS = {
    "autocorrelations": Moment("Autocorrelation", (0, 1), slight=0.02),
    "growth_spread": Moment("Spread of growth", (0,), slight_share=0.05),
    "growth_skewness": Moment("Skewness of growth", (-0.5, 0.5), slight=0.25),
    "growth_kurtosis": Moment("Kurtosis of growth", (1, 4), slight_share=0.25),
}


@dataclass(frozen=True, eq=False)
class Fit:
    """Each array has a row for each of `MOMENTS`, and a column for each lag from 1.

    Growth is the change in log income over the lag, and its spread is its standard deviation. The data has
    NaN where no household is seen that many periods apart.
    """

    data: Array
    standard_error: Array
    model: Array

    @classmethod
    def of(cls, pairs: Pairs, shocks: MarkovChain) -> Fit:
        panel = pairs.panel
        longest = min(pairs.lags[-1], max(_YEARS, round(_YEARS * panel.periods_per_year)), _MOST_LAGS)
        lags = np.arange(1, longest + 1)
        sums = Pairs(panel, lags).sums(row_weights(panel, None))
        errors = np.linalg.norm(jackknife(_moments, sums), axis=0)
        return cls(_moments(sums.sum(axis=0)), errors, _moments(_expected_sums(shocks, len(lags))))

    @property
    def misses(self) -> Array:
        """Where the model is further from the data than the data's noise explains."""
        slight = np.array([[each.slight, each.slight_share] for each in MOMENTS.values()])
        least = np.maximum(slight[:, :1], slight[:, 1:] * np.abs(self.data))
        return np.asarray(np.abs(self.model - self.data) > np.maximum(_NOISE * self.standard_error, least))

    def to_dict(self) -> dict[str, dict[str, list[float | bool | None]]]:
        columns = {"data": self.data, "standard_error": self.standard_error, "model": self.model}
        columns["differs"] = self.misses
        return {
            key: {
                name: [x if np.isfinite(x) else None for x in values[row].tolist()]
                for name, values in columns.items()
            }
            for row, key in enumerate(MOMENTS)
        }

    def describe_misses(self) -> list[str]:
        """The worst lag of each moment that misses. Of growth, only that over the shortest lag is judged."""
        gaps = np.where(self.misses, np.abs(self.model - self.data), 0)
        gaps[1:, np.isfinite(self.data[1]).argmax() + 1 :] = 0
        return [
            f"{moment.title.lower()} at lag {lag + 1} is {self.model[row, lag]:.3f} against "
            f"{self.data[row, lag]:.3f} in the data (standard error {self.standard_error[row, lag]:.2g})"
            for row, (moment, lag) in enumerate(zip(MOMENTS.values(), gaps.argmax(axis=1), strict=True))
            if gaps[row, lag]
        ]


def _expected_sums(shocks: MarkovChain, lags: int) -> Array:
    """What `Pairs.sums` would give for one pair at each lag, on average."""
    x, y = np.meshgrid(np.log(shocks.labor), np.log(shocks.labor), indexing="ij")
    terms = np.array([np.ones_like(x), x, y, x**2, y**2, *((y - x) ** power for power in (2, 3, 4))])
    joint, sums = np.diag(shocks.shares), []
    for _ in range(lags):
        joint = joint @ shocks.transition
        sums.append(np.tensordot(terms, joint))
    return np.array(sums)


def _moments(sums: Array) -> Array:
    with np.errstate(all="ignore"):
        _, x, y, xx, yy, second, third, fourth = np.moveaxis(sums / sums[..., :1], -1, 0)
        correlation = ((xx + yy - second) / 2 - x * y) / np.sqrt((xx - x**2) * (yy - y**2))
        mean = y - x
        variance = second - mean**2
        skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
        moments = np.stack([correlation, np.sqrt(variance), skewness, kurtosis], axis=-2)
    return np.where(np.isfinite(moments), moments, np.nan)
