"""The three measures of DOPE (Fu et al., 2021), for one estimator on one set of policies."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import rankdata

from ham_env.checks import Array

MEASURES = ("error", "rank_correlation", "regret")


def measures(estimates: Array, values: Array) -> dict[str, float]:
    """The mean absolute error, Spearman's rank correlation, and regret@1.

    Regret@1 is the best value less that of the policy with the highest estimate. Policies that tie for that
    are averaged, so that their order cannot help. If all tie, the correlation is NaN.
    """
    x, y = (rankdata(each) - (len(each) + 1) / 2 for each in (estimates, values))
    spread = math.sqrt((x @ x) * (y @ y))
    return {
        "error": float(np.abs(estimates - values).mean()),
        "rank_correlation": float(x @ y / spread) if spread else math.nan,
        "regret": float((values.max() - values[estimates == estimates.max()]).mean()),
    }
