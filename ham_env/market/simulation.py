"""Households that follow a policy, without the Gymnasium interface."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import columns
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, RandomPolicy, act
from ham_env.economy.start import start, uniform_start


class Households:
    """`size` households from the reset distribution. Every random number is a uniform one from `draws`.

    If `uniform`, they are uniform over all states instead. `alive` marks those who have not died. The dead
    are stepped like the rest and earn no reward, and their other rows mean nothing.
    """

    def __init__(self, economy: Economy, size: int, draws: Draws, uniform: bool = False) -> None:
        self.economy = economy
        self.size = size
        self.draws = draws
        self.holdings, self.state = (uniform_start if uniform else start)(economy, draws, size)
        self.alive = np.ones(size, bool)

    def observations(self) -> Array:
        """A row for each household, in float64."""
        return np.column_stack([*self.holdings, *self.economy.income.entries_of(self.state)])

    def adopt(self, policy: Policy) -> Policy:
        """The policy, with each household's lifelong traits drawn."""
        return policy.for_households(self.size, self.draws) if isinstance(policy, RandomPolicy) else policy

    def choose(self, policy: Policy) -> Array:
        """Actions rounded to float32, so that what is logged is what happened."""
        return act(policy, self.economy.task, self.observations(), self.draws).astype(np.float32)

    def step(self, actions: Array) -> Array:
        """Take the actions, and return the rewards."""
        income = self.economy.income
        rewards, self.holdings = self.economy.period.live(
            self.holdings, income.entries_of(self.state), columns(actions)
        )
        draws = self.draws.random(self.size)
        rewards = np.where(self.alive, rewards, 0.0)
        self.alive = self.alive & np.logical_not(income.dies(self.state, draws))
        self.state = income.step(self.state, draws)
        return np.asarray(rewards)
