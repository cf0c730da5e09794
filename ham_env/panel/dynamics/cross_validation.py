"""Two-fold cross-validation over households, to choose between the two models of income dynamics."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.panel.dynamics.groups import IncomeGroups
from ham_env.panel.dynamics.hidden import HiddenDynamics
from ham_env.panel.dynamics.pairs import row_weights

_FOLDS, _BATCHES = 2, 20
_UNIFORM_WEIGHT = (
    1e-3  # each forecast is mixed with a uniform distribution, so that one outlier cannot decide
)


def log_score_difference(hidden: HiddenDynamics, groups: IncomeGroups) -> tuple[float, float]:
    """The hidden model's log score minus the first-order chain's, and the standard error of the difference.

    Each is fitted to half of the households, and forecasts the bin of one income from the bin of an earlier
    one in the other half, and then the halves swap. The score is the mean log predictive probability.
    """
    panel = hidden.panel
    # Only households that are seen twice are assigned, so that both folds have some.
    batch = np.full(panel.households, -1)
    repeated = np.flatnonzero(np.bincount(panel.household) > 1)
    batch[repeated] = np.random.default_rng(0).permutation(len(repeated)) % _BATCHES
    differences, sizes = [], []
    for fold in range(_FOLDS):
        training = (batch % _FOLDS != fold).astype(float)
        difference = _log_forecasts(hidden.tables(training)) - _log_forecasts(
            _chain_tables(hidden, groups, training)
        )
        for each in range(fold, min(_BATCHES, len(repeated)), _FOLDS):
            seen = hidden.pairs.tables(
                hidden.position, hidden.bins.count, row_weights(panel, 1.0 * (batch == each))
            )
            differences.append(np.vdot(seen, difference))
            sizes.append(seen.sum())
    mean = np.sum(differences) / np.sum(sizes)
    return float(mean), float(np.linalg.norm(differences - mean * np.array(sizes)) / np.sum(sizes))


def _chain_tables(hidden: HiddenDynamics, groups: IncomeGroups, household_weights: Array) -> Array:
    """The probability of each pair of bins under the chain, with the panel's incomes in each group."""
    flows, weight = groups.count(household_weights)[1], row_weights(hidden.panel, household_weights)
    flows = flows + 1e-9 * flows.sum()  # half of the households may never leave some group
    transition = flows / flows.sum(axis=1, keepdims=True)
    count, bins = len(flows), hidden.bins.count + 1
    cell, upper = groups.group * bins + hidden.position.astype(int), weight * (hidden.position % 1)
    joint = np.bincount(cell, weight - upper, count * bins) + np.bincount(cell + 1, upper, count * bins)
    joint = joint.reshape(count, bins)[:, :-1] + 1e-12
    emission = joint / joint.sum(axis=1, keepdims=True)
    return np.array(
        [joint.T @ np.linalg.matrix_power(transition, lag) @ emission for lag in hidden.pairs.lags]
    )


def _log_forecasts(tables: Array) -> Array:
    forecasts = (tables + 1e-100) / (tables + 1e-100).sum(axis=2, keepdims=True)
    return np.asarray(np.log((1 - _UNIFORM_WEIGHT) * forecasts + _UNIFORM_WEIGHT / tables.shape[2]))
