"""The two regressions that CFQI can repeat. Each turns values at next states into a refitted Q-function.

Both fit their targets less a constant. The constant changes no choice, and `CFQI` adds it back in closed
form, so that heads need not chase a level that drifts for hundreds of iterations.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_agents.heads.max_affine import MaxAffine
from ham_agents.q_function import LearnedQ
from ham_agents.sample import Sample
from ham_agents.shocks import Shocks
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
        head.fit(inputs, sample.rewards[rows], reward_weights(sample.rewards[rows], ordinary=1))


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
    usual = ordinary * np.median(shortfall)
    return np.asarray((usual / np.maximum(shortfall, usual)) ** 2) if usual > 0 else np.ones(len(rewards))
