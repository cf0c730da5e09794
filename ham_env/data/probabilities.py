"""The probabilities with which a tier's behaviour policy took the logged actions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import log_expit

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.behaviors import TIERS, MediumExpert, TablePolicy, behavior_policy
from ham_env.data.exports import episode_ends
from ham_env.economy.actions import Actions
from ham_env.economy.budget import columns
from ham_env.economy.economy import Economy

_ROUNDING = 1e-6  # of an action's entry. It is several times that of float32
_IMPOSSIBLE = -1e4  # stands for the log of 0 in sums


def action_log_probs(behavior: str, economy: Economy, rows: Mapping[str, Array]) -> Array:
    """See `Transitions.action_log_probs`."""
    if behavior == "rule-of-thumb":
        raise ValueError("rule-of-thumb households act deterministically, so their actions have no density")
    if behavior not in TIERS:
        raise ValueError(
            f"action probabilities are known only for one of the tiers, and the behavior is "
            f"{checks.shown(behavior)}"
        )
    observations, actions = rows["observations"].astype(float), rows["actions"].astype(float)
    policy = behavior_policy(behavior, economy)
    if isinstance(policy, TablePolicy):
        logs = _log_density(policy, observations, actions)
    elif isinstance(policy, MediumExpert):
        medium, expert = (
            _log_density(each, observations, actions) for each in (policy.medium, policy.expert)
        )
        odds = _sum_of_earlier_rows(expert - medium, episode_ends(rows))  # Bayes' rule, from even odds
        logs = np.logaddexp(log_expit(odds) + expert, log_expit(-odds) + medium)
    else:
        logs = np.full(len(actions), -math.log(2) * actions.shape[1])
    if (impossible := logs < _IMPOSSIBLE / 2).any():
        raise ValueError(
            f"the {behavior} policy never takes the action of row {impossible.argmax()}. Was it changed?"
        )
    return logs


def _log_density(policy: TablePolicy, observations: Array, actions: Array) -> Array:
    """Hours are drawn first, then total savings given hours, and then the split given the total."""
    budget, decoder = policy.budget, Actions(policy.budget)
    if budget.max_hours and budget.min_assets < 0:
        raise ValueError("action probabilities are not available if households both borrow and choose hours")

    def noise_below(level: Array, planned: Array) -> Array:
        """The probability that planned * exp(noise) is at most the level."""
        log_ratio = np.log(np.maximum(level, 1e-300)) - np.log(np.maximum(planned, 1e-200))
        return np.asarray(np.clip(0.5 + log_ratio / (2 * policy.noise), 0.0, 1.0))

    cash = decoder.cash_after_work(observations, actions)
    expenditure = budget.price * policy.planned("spending", observations) * math.exp(policy.bias)
    density = _censored_density(
        lambda entry: 1 - noise_below(cash - decoder.savings(cash, [entry])[0], expenditure), actions[:, 0]
    )
    if budget.max_hours:
        planned = policy.planned("hours", observations) / budget.max_hours
        if policy.endowment:
            planned = planned * (budget.efficiency(columns(observations)[budget.assets :]) > 0)

        def noisy(share: Array) -> Array:
            """What the noise multiplies: hours, or their ratio to leisure."""
            return np.asarray(share / np.maximum(1 - share, 1e-100)) if policy.endowment else share

        density *= _censored_density(
            lambda entry: noise_below(noisy((entry + 1) / 2), noisy(planned)), actions[:, -1]
        )
    if budget.assets > 1:
        # The random part is uniform on a smaller simplex, and uniform shares are uniform entries.
        choice = decoder.choice(observations, actions)
        table = np.transpose(
            [np.interp(choice.total, policy.table["total"], row) for row in policy.table["portfolio"]]
        )
        least = ((1 - policy.portfolio_noise) * table - 1e-4) * choice.total[:, None]
        split = (choice.savings >= least).all(axis=1) * (2 * policy.portfolio_noise) ** (1 - budget.assets)
        density *= np.where(choice.total > 0, split, 1.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(np.log(density), _IMPOSSIBLE))


def _censored_density(cdf: Callable[[Array], Array], entry: Array) -> Array:
    """The density of an entry inside (-1, 1), and at either end the probability of being clipped to it."""
    low, high = entry - _ROUNDING, entry + _ROUNDING
    mass = np.where(high >= 1, 1.0, cdf(high)) - np.where(low <= -1, 0.0, cdf(low))
    return np.asarray(np.where((low <= -1) | (high >= 1), mass, mass / (2 * _ROUNDING)))


def _sum_of_earlier_rows(values: Array, ends: Array) -> Array:
    """For each row, the sum over the earlier rows of its episode."""
    before = np.cumsum(values) - values
    firsts = np.flatnonzero(np.append(True, ends[:-1]))
    return np.asarray(before - np.repeat(before[firsts], np.diff(firsts, append=len(values))))
