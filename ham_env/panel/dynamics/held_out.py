"""Which dynamics better predict the later incomes of households that they were not fitted to."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.panel.dynamics.groups import IncomeGroups
from ham_env.panel.dynamics.hidden import HiddenDynamics
from ham_env.panel.dynamics.pairs import row_weights

_FOLDS, _BATCHES = 2, 20
_DOUBT = 1e-3  # of each forecast is spread over all bins, so that one freak move cannot decide


def advantage(hidden: HiddenDynamics, groups: IncomeGroups) -> tuple[float, float]:
    """The hidden model's lead over the first-order chain, and its standard error.

    Each is fitted to half of the households, and forecasts the bin of one income from the bin of an earlier
    one in the other half, and then the halves swap. The score is the mean log chance given to what happened.
    """
    panel = hidden.panel
    # Only households with a move are dealt, so that both halves have some.
    batch = np.full(panel.households, -1)
    moving = np.flatnonzero(np.bincount(panel.household) > 1)
    batch[moving] = np.random.default_rng(0).permutation(len(moving)) % _BATCHES
    leads, sizes = [], []
    for fold in range(_FOLDS):
        fitted = (batch % _FOLDS != fold).astype(float)
        lead = _log_forecasts(hidden.tables(fitted)) - _log_forecasts(_chain_tables(hidden, groups, fitted))
        for each in range(fold, min(_BATCHES, len(moving)), _FOLDS):
            seen = hidden.pairs.tables(
                hidden.position, hidden.bins.count, row_weights(panel, 1.0 * (batch == each))
            )
            leads.append(np.vdot(seen, lead))
            sizes.append(seen.sum())
    mean = np.sum(leads) / np.sum(sizes)
    return float(mean), float(np.linalg.norm(leads - mean * np.array(sizes)) / np.sum(sizes))


def _chain_tables(hidden: HiddenDynamics, groups: IncomeGroups, household_weights: Array) -> Array:
    """The chance of each pair of bins under the chain, with each group's incomes spread as in the panel."""
    flows, weight = groups.count(household_weights)[1], row_weights(hidden.panel, household_weights)
    flows = flows + 1e-9 * flows.sum()  # half of the households may never leave some group
    transition = flows / flows.sum(axis=1, keepdims=True)
    count, bins = len(flows), hidden.bins.count + 1
    cell, upper = groups.group * bins + hidden.position.astype(int), weight * (hidden.position % 1)
    inside = np.bincount(cell, weight - upper, count * bins) + np.bincount(cell + 1, upper, count * bins)
    inside = inside.reshape(count, bins)[:, :-1] + 1e-12
    spread = inside / inside.sum(axis=1, keepdims=True)
    return np.array(
        [inside.T @ np.linalg.matrix_power(transition, lag) @ spread for lag in hidden.pairs.lags]
    )


def _log_forecasts(tables: Array) -> Array:
    forecasts = (tables + 1e-100) / (tables + 1e-100).sum(axis=2, keepdims=True)
    return np.asarray(np.log((1 - _DOUBT) * forecasts + _DOUBT / tables.shape[2]))
