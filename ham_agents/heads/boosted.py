"""A concave fit that builds on an earlier one, whose targets had less noise."""

from __future__ import annotations

import numpy as np

from ham_agents.heads.smooth import SmoothHead
from ham_env.checks import Array

SIGNIFICANT = 4.0  # the share moves only if its estimate is off by so many standard errors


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
        """Fit `second`, and adjust the share. The first call must have the targets that `first` had."""
        self._fits += 1
        rest = y - self.share * self._values
        if self._fits == 1:  # `first` has left only noise, so `second` starts as a constant
            rest[:] = rest.mean()
        self.second.fit(X, rest, sample_weight)
        if not 2 < self._fits < 12 and self._fits % 8:  # the share settles early, and the test takes time
            return
        slope, error = self.second.coefficient(self._values, X, rest, sample_weight)
        share = float(np.clip(self.share + slope - error, max(self.share - 0.25, 0.0), 1.0))
        # Once the share is known to be below 1, every estimate counts.
        if (self.share < 1 or -slope > SIGNIFICANT * error) and abs(share - self.share) > 0.02:
            self.share = share
            self.first.output = share * self._output
            self.second.fit(X, y - share * self._values, sample_weight)
