"""Many independent households, stepped together."""

from __future__ import annotations

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import HORIZON, Economy
from ham_env.envs import common

MAX_HOUSEHOLDS = 20_000_000
_BLOCK = 8192  # households stepped at a time, so that their temporary arrays stay in the cache


class HouseholdVectorEnv(common.PlainSpec, gym.vector.VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `HouseholdEnv`. The step after a truncation is a reset, with reward 0."""

    metadata = dict(common.METADATA)  # noqa: RUF012
    if hasattr(gym.vector, "AutoresetMode"):  # Gymnasium 1.1 and later
        metadata["autoreset_mode"] = gym.vector.AutoresetMode.NEXT_STEP

    def __init__(
        self,
        num_envs: int = 1,
        economy: str | Economy = "Aiyagari-v0",
        max_episode_steps: int = HORIZON,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        self.economy = common.economy_for(economy, arguments)
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_HOUSEHOLDS // self.economy.budget.assets)
        self.max_episode_steps = checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)
        self.render_mode = common.check_render_mode(render_mode)
        self.single_observation_space = common.observation_space(self.economy)
        self.single_action_space = common.action_space(self.economy)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._blocks = [slice(first, first + _BLOCK) for first in range(0, self.num_envs, _BLOCK)]
        self._households: dict[int, tuple[list[Array], Array, Array]] = {}  # by each block's first row
        self._steps = 0
        self._history: deque[Array] = deque(maxlen=HORIZON)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=None if seed is None else checks.seed(seed))
        holdings, state = common.start(self.economy, self.np_random, self.num_envs, options)
        observations = np.empty((self.num_envs, self.economy.task.observation_size), np.float32)
        for block in self._blocks:
            self._enter(block, [held[block] for held in holdings], state[block], observations)
        self._steps = 0
        self._history.clear()
        self._remember(observations)
        return observations, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._households:
            raise gym.error.ResetNeeded("call reset before step")
        size, economy, choice = self.num_envs, self.economy, np.asarray(actions)
        if choice.dtype.kind != "f":
            choice = choice.astype(float)
        if choice.shape != self.action_space.shape:
            raise ValueError(f"actions must have shape {self.action_space.shape}, got shape {choice.shape}")
        info = {"clipped": np.zeros(size, bool), "_clipped": np.ones(size, bool)}
        if not (choice.min() >= -1.0 and choice.max() <= 1.0):
            checks.finite("actions", choice)
            info["clipped"], choice = (np.abs(choice) > 1.0).any(axis=1), np.clip(choice, -1.0, 1.0)
        if self._steps == self.max_episode_steps:
            return self.reset()[0], np.zeros(size), np.zeros(size, bool), np.zeros(size, bool), {}

        observations, rewards = np.empty((size, economy.task.observation_size), np.float32), np.empty(size)
        for block in self._blocks:
            holdings, state, labor = self._households[block.start]
            cash = economy.budget.cash(holdings, labor)
            total, holdings = economy.budget.savings(cash, choice[block].T.astype(float, copy=False))
            rewards[block] = economy.utility(cash - total)
            self._enter(
                block, holdings, economy.income.step(state, self.np_random.random(len(state))), observations
            )
        self._steps += 1
        self._remember(observations)
        truncated = np.full(size, self._steps == self.max_episode_steps)
        return observations, rewards, np.zeros(size, bool), truncated, info

    def render(self) -> Any:
        if not self.render_mode:
            return None
        paths = np.stack(self._history, axis=1).tolist()
        return tuple(common.picture(self.economy, path) for path in paths)

    def _enter(self, block: slice, holdings: list[Array], state: Array, observations: Array) -> None:
        entries = self.economy.income.show(state)
        self._households[block.start] = holdings, state, entries[0]
        for k, column in enumerate([*holdings, *entries]):
            observations[block, k] = column

    def _remember(self, observations: Array) -> None:
        if self.render_mode:
            self._history.append(observations.copy())
