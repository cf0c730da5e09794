"""Simulated episodes, period by period."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy
from ham_env.economy.task import Task
from ham_env.envs.translation import HistoryPolicy
from ham_env.market.simulation import Households


class CrossSection(NamedTuple):
    """One period of many episodes, with a row for each. The rows of the dead mean nothing."""

    observations: Array
    actions: Array
    alive: Array


def discount_weights(task: Task) -> Array:
    """γᵗ for each simulated period. If nobody dies, the last period stands for all later ones."""
    periods = task.states.lifespan or max(100, math.ceil(math.log(0.003, task.discount)))
    weights = task.discount ** np.arange(float(periods))
    if not task.states.lifespan:
        weights[-1] /= 1 - task.discount
    return weights


def episodes(
    policy: Policy | HistoryPolicy, economy: Economy, size: int, draws: Draws, periods: int
) -> Iterator[CrossSection]:
    """`size` episodes from the reset distribution. A policy that needs its history lives them one by one."""
    if not isinstance(policy, HistoryPolicy):
        return rollout(policy, Households(economy, size, draws), periods)
    lives = [list(_episode(policy, Households(economy, 1, draws), periods)) for _ in range(size)]
    return map(stacked, zip(*lives, strict=True))


def rollout(policy: Policy, households: Households, periods: int) -> Iterator[CrossSection]:
    """These households' next periods, all stepped together."""
    policy = households.adopt(policy)
    for _ in range(periods):
        section = CrossSection(households.observations(), households.choose(policy), households.alive)
        households.step(section.actions)
        yield section


def stacked(sections: Iterable[CrossSection]) -> CrossSection:
    """The rows of several cross-sections, one after another."""
    return CrossSection(*map(np.concatenate, zip(*sections, strict=True)))


def _episode(policy: HistoryPolicy, household: Households, periods: int) -> Iterator[CrossSection]:
    """One household's episode. After its death, the policy is no longer called."""
    policy.reset()
    reward = 0.0
    for _ in range(periods):
        observations = household.observations()
        if household.alive[0]:
            actions = policy.act(observations, reward).astype(np.float32)
        yield CrossSection(observations, actions, household.alive)
        reward = float(household.step(actions)[0])
