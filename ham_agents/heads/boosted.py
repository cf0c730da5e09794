"""A concave fit that builds on an earlier one, whose targets had less noise."""

from __future__ import annotations

import numpy as np

from ham_agents.heads.smooth import SmoothHead
from ham_env.checks import Array

SIGNIFICANT = 4.0  # standard errors


class Boosted:
    """f = share * first + second, where `first` is fitted already, and each `fit` refits only `second`.

    Noise in the new targets then cannot spoil the shape that `first` has learned. But targets can be concave
    although what `first` leaves of them is not. So the share, which starts at 1, falls as far as the
    residuals clearly call for. It is kept in the scale of `first`, so that f is the sum of the two heads.

    Args:
        first: The fitted head.
        second: A head with `noisy=True` and `warm_start=True`.
        X: The inputs of every fit.
    """

    def __init__(self, first: SmoothHead, second: SmoothHead, X: Array) -> None:
        self.first = first
        self.second = second
        self.share = 1.0
        self._output = first.output
        self._values = first.value(X)
        self._fits = 0

    def fit(self, X: Array, y: Array, sample_weight: Array) -> None:
        """Fit `second`. The first targets must be those of `first`, which leave it nothing to learn."""
        rest = (y - self.share * self._values) * (self._fits > 0)
        self.second.fit(X, rest + np.mean(y - self._values) * (self._fits == 0), sample_weight)
        self._fits += 1
        if not 2 < self._fits < 12 and self._fits % 8:  # the shape settles early, and the test is not free
            return
        slope, error = self.second.slope_on(self._values, X, rest, sample_weight)
        share = float(np.clip(self.share + slope, max(self.share - 0.25, 0.0), 1.0))
        if abs(slope) > SIGNIFICANT * error and abs(share - self.share) > 0.02:
            self.share = share
            self.first.output = share * self._output
            self.second.fit(X, y - share * self._values, sample_weight)
