"""Simulated episodes, and the exact regret of each of their steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy
from ham_env.economy.task import Task
from ham_env.envs.stochastic import HistoryPolicy
from ham_env.household.best_response import Household
from ham_env.market.simulation import Households


class Step(NamedTuple):
    """One period of many episodes. The rows of the dead mean nothing."""

    observations: Array
    actions: Array
    alive: Array


def discount_weights(task: Task) -> Array:
    """γᵗ for each simulated period. If nobody dies, the last period stands for all later ones."""
    if task.states.lifespan:
        return task.discount ** np.arange(task.states.lifespan + 0.0)
    weights = task.discount ** np.arange(max(100, math.ceil(math.log(0.003) / math.log(task.discount))) + 0.0)
    weights[-1] /= 1 - task.discount
    return weights


def rollout(policy: Policy, households: Households, periods: int) -> Iterator[Step]:
    """All the households' episodes at once."""
    policy = households.adopt(policy)
    for _ in range(periods):
        step = Step(households.observations(), households.choose(policy), households.alive)
        households.step(step.actions)
        yield step


def episodes(
    policy: Policy | HistoryPolicy, economy: Economy, size: int, draws: Draws, periods: int
) -> Iterator[Step]:
    """`size` episodes from the reset distribution: one at a time, if the policy needs its history."""
    if not isinstance(policy, HistoryPolicy):
        return rollout(policy, Households(economy, size, draws), periods)
    lives = [list(_episode(policy, Households(economy, 1, draws), periods)) for _ in range(size)]
    return (Step(*map(np.concatenate, zip(*period, strict=True))) for period in zip(*lives, strict=True))


def _episode(policy: HistoryPolicy, household: Households, periods: int) -> Iterator[Step]:
    """One household's episode. After its death, the policy is no longer called."""
    policy.reset()
    reward = 0.0
    for _ in range(periods):
        observations = household.observations()
        if household.alive[0]:
            actions = policy.act(observations, reward).astype(np.float32)
        yield Step(observations, actions, household.alive)
        reward = float(household.step(actions)[0])


def step_regret(optimum: Household, step: Step) -> Array:
    """V*(s) - Q*(s, a), which is minus the optimal advantage. It is 0 for the dead."""
    observations, choice = optimum.task.decode(step.observations, step.actions)
    q = optimum.q(observations, choice.savings[:, None], choice.hours[:, None])[:, 0]
    return np.asarray(step.alive * (optimum.maximum(observations) - q))


def standard_error(estimates: Array) -> Array:
    """Of the mean of independent estimates along the first axis. It is 0 if there is only one."""
    count = len(estimates)
    return np.asarray(estimates.std(axis=0, ddof=min(count - 1, 1)) / math.sqrt(count))
