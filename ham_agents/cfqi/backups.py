"""The two regressions that CFQI can repeat. Each turns values at next states into a refitted Q-function.

Both fit their targets less a constant. The constant changes no choice, and is added back in closed
form, so that heads need not track a level that drifts for hundreds of iterations.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Protocol, cast

import numpy as np

from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.q_function import FittedQ, LearnedQ, Piece, StateBatch
from ham_agents.cfqi.support import logged_supports
from ham_agents.cfqi.units import Units
from ham_agents.heads.base import Head
from ham_agents.heads.max_affine import MaxAffine
from ham_agents.model_based.transition_matrix import Expectation, chain_expectation, sample_expectation
from ham_agents.sample import Sample
from ham_env.checks import Array
from ham_env.economy.task import Task
from ham_env.economy.utility import Power, Utility


class Backup(Protocol):
    """Values and targets are in multiples of `unit`."""

    next_states: StateBatch
    unit: float

    @property
    def q(self) -> FittedQ: ...

    def regress(self, values: Array) -> Array:
        """Refit Q and its offset, given V at `next_states`. Returns the centred targets."""


class Settings(Protocol):
    """What the backups read of a `CFQIConfig`."""

    @property
    def backup(self) -> str: ...

    @property
    def stay_in_support(self) -> bool: ...

    @property
    def seed(self) -> int: ...

    def present_head(self, task: Task, samples: int) -> Head: ...

    def future_head(self, task: Task) -> Head: ...


def raw_backup(sample: Sample, config: Settings) -> Backup:
    task, units, sampled = sample.task, Units.of(sample), config.backup == "sampled"
    sample = replace(sample, rewards=(sample.rewards - units.base) / units.reward)
    q = LearnedQ(task, units=units)
    for _ in range(task.states.size):
        q.pieces.append(
            Piece(
                config.present_head(task, len(sample.rewards)), None if sampled else config.future_head(task)
            )
        )
    if config.stay_in_support:
        for piece, rows, _ in q.split(sample.observations):
            piece.support, piece.hours_support = logged_supports(sample, rows)
    if sampled:
        return SampledBackup(q, sample)
    fit_rewards(q, sample)
    return FactoredBackup(q, sample_expectation(sample, config.seed))


def known_backup(task: Task, utility: Utility, counts: Array, config: Settings) -> Backup:
    """When the user supplies the utility, only the continuation value is learned."""
    if task.budget.price != 1 or task.budget.schedule or task.budget.growth:
        raise ValueError('CFQI accepts a known utility only under flat income taxes. Use reward="spending"')
    if not isinstance(utility, Power):
        raise ValueError('CFQI accepts a known utility only if it is CRRA. Use reward="spending"')
    q = LearnedQ(
        task,
        [Piece(KnownReward(utility, task.budget, labor), config.future_head(task)) for labor in task.labor],
    )
    return FactoredBackup(q, chain_expectation(task, counts, config.seed))


class Level:
    """The constant that the sampled backup takes off its targets. Rewards are `base + unit * rewards`."""

    def __init__(self, sample: Sample, base: float, unit: float = 1.0) -> None:
        self._task, self._alive, self._base, self._unit = sample.task, ~sample.terminals, base, unit
        self._level = 0.0

    def centred(self, rewards: Array, values: Array, weights: Array) -> tuple[Array, float]:
        """The targets less their mean, and Q's offset."""
        discount, mortal = self._task.discount, self._task.states.lifespan
        if mortal:  # the dead get no constant, so it must be carried from one iteration to the next
            rewards, values = rewards + self._base / self._unit, self._alive * (values + self._level)
        targets = rewards + discount * values
        self._level = float(weights @ targets / weights.sum())
        level = self._unit * self._level
        return targets - self._level, level if mortal else (level + self._base) / (1 - discount)


class SampledBackup:
    """The paper's: fit all of Q to r + γ V(s'), one target a logged transition."""

    def __init__(self, q: LearnedQ, sample: Sample) -> None:
        self.q, self.sample, self.unit = q, sample, q.units.reward
        self._level = Level(sample, q.units.base, self.unit)
        self.next_states = q.states(sample.next_observations)
        self._designs = designs(q, sample)
        self._weights = reward_weights(sample.rewards, ordinary=30)
        # The paper's classes are L-Lipschitz. Without that, noise at the edge of the data gives huge slopes.
        rewards = (MaxAffine(16).fit(inputs, sample.rewards[rows]) for _, rows, inputs in self._designs)
        steepest = max(float(np.abs(reward.slopes).max()) for reward in rewards)
        for head, _, _ in self._designs:
            head.lipschitz = steepest or None

    def regress(self, values: Array) -> Array:
        targets, self.q.offset = self._level.centred(self.sample.rewards, values, self._weights)
        for head, rows, inputs in self._designs:
            head.fit(inputs, targets[rows], self._weights[rows])
        return targets


class FactoredBackup:
    """Q = r + γ W. The reward is fitted once. Each iteration fits only W, to V's mean over all shocks."""

    def __init__(self, q: LearnedQ, expectation: Expectation) -> None:
        self.q, self.expectation, self.unit = q, expectation, q.units.reward
        self.next_states = q.states(expectation.next_observations)
        self._points = expectation.points / np.repeat(
            [q.units.labor, q.units.money], [q.task.states.inputs, q.task.budget.assets]
        )

    def regress(self, values: Array) -> Array:
        targets = self.q.task.discount * self.expectation.mean(values)
        level = float(targets[:, targets.shape[1] // 2].mean())
        for piece, target in zip(self.q.pieces, targets - level, strict=True):
            assert piece.future is not None
            piece.future.fit(self._points, target)
        self.q.offset = (self.unit * level + self.q.units.base) / (1 - self.q.task.discount)
        return targets - level


def fit_rewards(q: LearnedQ, sample: Sample) -> None:
    for head, rows, inputs in designs(q, sample):
        rewards = sample.rewards[rows]
        weights = reward_weights(rewards, ordinary=1)
        check_fit(head.fit(inputs, rewards, weights), inputs, rewards, weights)


def check_fit(head: Head, inputs: Array, rewards: Array, weights: Array) -> None:
    some = slice(0, None, len(rewards) // 10_000 + 1)
    unexplained = weights[some] @ (rewards[some] - head.value(inputs[some])) ** 2
    variation = weights[some] @ (rewards[some] - np.average(rewards, weights=weights)) ** 2
    if unexplained > 0.2 * variation + 1e-24 * len(rewards):
        share = min(unexplained / variation, 1.0)
        message = f"a concave fit misses {share:.0%} of the rewards' variance: the policy may be inaccurate"
        warnings.warn(message, stacklevel=5)


def designs(q: LearnedQ, sample: Sample) -> list[tuple[Head, Array, Array]]:
    """Each piece's `present` head, its rows, and its inputs there."""
    groups = q.split(sample.observations)
    return [
        (
            cast(Head, piece.present),
            rows,
            np.hstack(
                [
                    q.with_hours(context, sample.choice.hours[rows]),
                    sample.choice.savings[rows] / q.units.money,
                ]
            ),
        )
        for piece, rows, context in groups
    ]


def reward_weights(rewards: Array, ordinary: float) -> Array:
    """Weights that make the error relative for rewards far below the best, and leave the others alone.

    Utility can be unbounded below, and then a few samples that spend almost nothing would decide a plain fit.
    "Far" is more than `ordinary` times the median shortfall.
    """
    shortfall = rewards.max() - rewards
    usual = max(ordinary * np.median(shortfall), 1e-6 * abs(rewards.max()))  # above rounding error
    return np.asarray((usual / np.maximum(shortfall, usual)) ** 2) if usual > 0 else np.ones(len(rewards))
