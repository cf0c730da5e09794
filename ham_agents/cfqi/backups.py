"""The two regressions that CFQI can repeat. Each turns values at next states into a refitted Q-function.

Both fit their targets less a constant. The constant changes no choice, and `CFQI` adds it back in closed
form, so that heads need not chase a level that drifts for hundreds of iterations.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ham_agents.cfqi.q_function import LearnedQ
from ham_agents.cfqi.sample import Sample
from ham_agents.cfqi.shocks import Shocks
from ham_agents.heads.max_affine import MaxAffine
from ham_env.checks import Array


class SampledBackup:
    """The paper's: fit all of Q to r + γ V(s'), one target a logged transition."""

    def __init__(self, q: LearnedQ, sample: Sample) -> None:
        self.q, self.sample = q, sample
        self.next_states = q.states(sample.next_observations)
        self._designs = designs(q, sample)
        self._weights = reward_weights(sample.rewards, ordinary=30)
        # The paper's classes are L-Lipschitz. Without that, noise at the edge of the data becomes a cliff.
        rewards = (MaxAffine(16).fit(inputs, sample.rewards[rows]) for _, rows, inputs in self._designs)
        steepest = max(float(np.abs(reward.slopes).max()) for reward in rewards)
        for head, _, _ in self._designs:
            head.lipschitz = steepest or None

    def regress(self, values: Array) -> tuple[Array, float]:
        """Refit Q. Returns the centred targets, and the constant that was taken off."""
        targets = self.sample.rewards + self.q.task.discount * values
        level = float(self._weights @ targets / self._weights.sum())
        for head, rows, inputs in self._designs:
            head.fit(inputs, targets[rows] - level, self._weights[rows])
        return targets - level, level


class FactoredBackup:
    """Q = r + γ W. The reward is fitted once. Each iteration fits only W, to V's mean over all shocks."""

    def __init__(self, q: LearnedQ, shocks: Shocks) -> None:
        self.q, self.shocks = q, shocks
        self.next_states = q.states(shocks.successors)

    def regress(self, values: Array) -> tuple[Array, float]:
        targets = self.q.task.discount * self.shocks.mean(values)
        level = float(targets[:, targets.shape[1] // 2].mean())
        for piece, target in zip(self.q.pieces, targets - level, strict=True):
            piece.future.fit(self.shocks.anchors, target)
        return targets - level, level


def fit_rewards(q: LearnedQ, sample: Sample) -> None:
    for head, rows, inputs in designs(q, sample):
        rewards = sample.rewards[rows]
        weights = reward_weights(rewards, ordinary=1)
        head.fit(inputs, rewards, weights)
        some = slice(0, None, len(rows) // 10_000 + 1)
        missed = weights[some] @ (rewards[some] - head.value(inputs[some])) ** 2
        spread = weights[some] @ (rewards[some] - np.average(rewards, weights=weights)) ** 2
        if missed > 0.2 * spread + 1e-24 * len(rows):
            message = (
                f"a concave fit misses {missed / spread:.0%} of the rewards' variance: distrust the policy"
            )
            warnings.warn(message, stacklevel=5)


def designs(q: LearnedQ, sample: Sample) -> list[tuple[Any, Array, Array]]:
    """Each piece's `present` head, its rows, and its inputs there."""
    groups = q.split(sample.observations)
    return [
        (piece.present, rows, np.hstack([context, sample.savings[rows]])) for piece, rows, context in groups
    ]


def reward_weights(rewards: Array, ordinary: float) -> Array:
    """Weights that make the error relative for rewards far below the best, and leave the others alone.

    Utility can be unbounded below, and then a few near-starving samples would decide a plain fit.
    "Far" is more than `ordinary` times the median shortfall.
    """
    shortfall = rewards.max() - rewards
    usual = max(ordinary * np.median(shortfall), 1e-6 * abs(rewards.max()))  # above rounding error
    return np.asarray((usual / np.maximum(shortfall, usual)) ** 2) if usual > 0 else np.ones(len(rewards))
