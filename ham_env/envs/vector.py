"""Many independent households, stepped together."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import HORIZON, Economy
from ham_env.economy.start import start
from ham_env.envs import access, common
from ham_env.envs.seeds import Streams

MAX_HOUSEHOLDS = 20_000_000
_BLOCK = 8192  # households stepped at a time, so that their temporary arrays stay in the cache

_NEXT_STEP, _SAME_STEP, _DISABLED = "NextStep", "SameStep", "Disabled"  # the values of AutoresetMode


@dataclass(slots=True)
class _ElapsedSteps:
    """Steps since the reset: one number for all, or `per_env` once episodes have ended at different times.

    `ended` marks the households that then wait for a reset.
    """

    steps: int = 0
    per_env: Array | None = None
    ended: Array | None = None

    def separate(self, size: int, limit: int) -> tuple[Array, Array]:
        """`per_env` and `ended`, which are kept from now on."""
        if self.per_env is None or self.ended is None:
            self.per_env, self.ended = np.full(size, self.steps), np.full(size, self.steps == limit)
        return self.per_env, self.ended


class HouseholdVectorEnv(common.HoldsEconomy, gym.vector.VectorEnv[Array, Array, Array]):
    """`num_envs` independent copies of `HouseholdEnv`, stepped with array operations.

    `reset` takes one seed, or a list with one for each household, which is slower.
    `options={"reset_mask": mask}` resets only the households that the mask marks.

    Args:
        num_envs: The number of households.
        economy: An environment id. Further keyword arguments are its parameters.
        max_episode_steps: The time limit, or -1 for none. By default 200, and none in a life cycle.
        render_mode: None or "rgb_array".
        autoreset_mode: A `gymnasium.vector.AutoresetMode` or its value. By default, the step after an
            episode's end is a reset, with reward 0. `SAME_STEP` resets at once, and puts the last observation
            in `info["final_obs"]`. `DISABLED` leaves the reset to the caller.

    Example:
        >>> envs = gym.make_vec("Aiyagari-v0", num_envs=1000)
        >>> observations, _ = envs.reset(seed=0)
    """

    metadata = dict(common.METADATA)  # noqa: RUF012
    if hasattr(gym.vector, "AutoresetMode"):  # Gymnasium 1.1 and later
        metadata["autoreset_mode"] = gym.vector.AutoresetMode.NEXT_STEP

    def __init__(
        self,
        num_envs: int = 1,
        economy: str | Economy = "Aiyagari-v0",
        max_episode_steps: int | None = common.DEFAULT_LIMIT,
        render_mode: str | None = None,
        autoreset_mode: Any = None,
        **arguments: Any,
    ) -> None:
        self.economy = common.economy_for(economy, arguments)
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_HOUSEHOLDS // self.economy.budget.assets)
        limit = max_episode_steps
        if limit is None or limit is common.DEFAULT_LIMIT:
            limit = -1 if self.economy.income.states.lifespan else HORIZON
        self.max_episode_steps = (
            -1 if limit == -1 else checks.integer("max_episode_steps, unless it is -1,", limit, 1, 2**62)
        )
        self._autoreset = _autoreset_name(autoreset_mode)
        if hasattr(gym.vector, "AutoresetMode"):
            self.metadata = {**self.metadata, "autoreset_mode": gym.vector.AutoresetMode(self._autoreset)}
        self.render_mode = common.check_render_mode(render_mode)
        self.single_observation_space = common.observation_space(self.economy)
        self.single_action_space = common.action_space(self.economy)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._blocks = [slice(first, first + _BLOCK) for first in range(0, self.num_envs, _BLOCK)]
        self._households: dict[int, tuple[list[Array], Array, list[Array]]] = {}  # by each block's first row
        self._elapsed = _ElapsedSteps()
        self._streams: Streams | None = None
        self._history: deque[Array] = deque(maxlen=HORIZON)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset all households, or those in `options["reset_mask"]`. Other options are `HouseholdEnv`'s."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {checks.shown(mask)}")
        self._seed(seed, mask)
        if not mask.all():
            observations = self._reset_some(mask, options)
            if self._history:
                self._history[-1] = observations.copy()
            return observations, {}
        holdings, state = start(self.economy, self._streams or self.np_random, self.num_envs, options)
        observations = np.empty((self.num_envs, self.economy.task.observation_size), np.float32)
        for block in self._blocks:
            self._set_state(block, [held[block] for held in holdings], state[block], observations)
        self._elapsed = _ElapsedSteps()
        self._history.clear()
        self._record_frame(observations)
        return observations, {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Step every household, and reset those whose episodes end as `autoreset_mode` says."""
        if not self._households:
            raise gym.error.ResetNeeded("call reset before step")
        access.note("step")
        size, economy, choice = self.num_envs, self.economy, np.asarray(actions)
        if choice.dtype.kind != "f":
            choice = choice.astype(float)
        if choice.shape != self.action_space.shape:
            raise ValueError(f"actions must have shape {self.action_space.shape}, got shape {choice.shape}")
        info = {"clipped": np.zeros(size, bool), "_clipped": np.ones(size, bool)}
        if not (choice.min() >= -1.0 and choice.max() <= 1.0):
            checks.finite("actions", choice)
            info["clipped"], choice = (np.abs(choice) > 1.0).any(axis=1), np.clip(choice, -1.0, 1.0)
        elapsed, limit = self._elapsed, self.max_episode_steps
        over = np.zeros(size, bool) if elapsed.ended is None else elapsed.ended.copy()
        all_truncated = elapsed.per_env is None and elapsed.steps == limit
        if self._autoreset == _DISABLED and (all_truncated or over.any()):
            raise gym.error.ResetNeeded(
                "autoreset is disabled, so reset the terminated or truncated households before the next "
                'step: reset(options={"reset_mask": terminated | truncated})'
            )
        if all_truncated:
            return self.reset()[0], np.zeros(size), np.zeros(size, bool), np.zeros(size, bool), {}

        observations, rewards = np.empty((size, economy.task.observation_size), np.float32), np.empty(size)
        income, terminated = economy.income, np.zeros(size, bool)
        own_draws = self._streams.step(over) if self._streams else None
        for block in self._blocks:
            holdings, state, entries = self._households[block.start]
            rewards[block], holdings = economy.period.live(
                holdings, entries, choice[block].T.astype(float, copy=False)
            )
            draws = self.np_random.random(len(state)) if own_draws is None else own_draws[block]
            terminated[block] = income.dies(state, draws)
            self._set_state(block, holdings, income.step(state, draws), observations)
        if elapsed.per_env is None and not income.states.lifespan:
            elapsed.steps += 1
            ended = truncated = np.full(size, elapsed.steps == limit)
        else:
            steps, _ = elapsed.separate(size, limit)
            steps += 1
            if over.any():
                observations, rewards[over], terminated[over] = self._reset_some(over, {}), 0.0, False
                info = {"clipped": info["clipped"] & ~over, "_clipped": ~over}
            truncated = steps == limit
            ended = terminated | truncated
            elapsed.ended = ended.copy()
        self._record_frame(observations)
        if self._autoreset == _SAME_STEP and ended.any():
            info = _final_info(observations, info, ended)
            observations = self.reset(options={"reset_mask": ended})[0]
        return observations, rewards, terminated, truncated, info

    def render(self) -> Any:
        """An RGB image for each household, or None without a `render_mode`."""
        if not self.render_mode:
            return None
        paths = np.stack(self._history, axis=1).tolist()
        if self._elapsed.per_env is not None:
            paths = [
                path[-1 - age :] for path, age in zip(paths, self._elapsed.per_env.tolist(), strict=True)
            ]
        return tuple(common.render_history(self.economy, path) for path in paths)

    def _seed(self, seed: Any, mask: Array) -> None:
        if np.ndim(seed) == 0:
            if seed is not None:
                super().reset(seed=checks.seed(seed))
                self._streams = None
            return
        if len(seed) != self.num_envs:
            raise ValueError(f"a list of seeds must have {self.num_envs} entries, got {len(seed)}")
        self._streams = self._streams or Streams(self.np_random.spawn(self.num_envs))
        self._streams.reseed(seed, np.flatnonzero(mask))

    def _reset_some(self, mask: Array, options: dict[str, Any]) -> Array:
        """Reset some households, and return everyone's observations."""
        if not self._households:
            raise gym.error.ResetNeeded("reset every household before you use reset_mask")
        observations = np.empty((self.num_envs, self.economy.task.observation_size), np.float32)
        for block in self._blocks:
            holdings, state, _ = self._households[block.start]
            if len(rows := np.flatnonzero(mask[block])):
                draws = self._streams[block.start + rows] if self._streams else self.np_random
                fresh, fresh_state = start(self.economy, draws, len(rows), options)
                for column, new in zip([*holdings, state], [*fresh, fresh_state], strict=True):
                    column[rows] = new
            self._set_state(block, holdings, state, observations)
        steps, ended = self._elapsed.separate(self.num_envs, self.max_episode_steps)
        steps[mask], ended[mask] = 0, False
        return observations

    def _set_state(self, block: slice, holdings: list[Array], state: Array, observations: Array) -> None:
        entries = self.economy.income.entries_of(state)
        self._households[block.start] = holdings, state, entries
        for k, column in enumerate([*holdings, *entries]):
            observations[block, k] = column

    def _record_frame(self, observations: Array) -> None:
        if self.render_mode:
            self._history.append(observations.copy())


def _autoreset_name(mode: Any) -> str:
    name = _NEXT_STEP if mode is None else getattr(mode, "value", mode)
    checks.choice("autoreset_mode", name, (_NEXT_STEP, _SAME_STEP, _DISABLED))
    if name != _NEXT_STEP and not hasattr(gym.vector, "AutoresetMode"):
        raise ValueError(f"autoreset_mode {name!r} needs Gymnasium 1.1 or later, got {gym.__version__}")
    return str(name)


def _final_info(observations: Array, info: dict[str, Any], ended: Array) -> dict[str, Any]:
    """The info of a step in which some households are reset, as Gymnasium's `SyncVectorEnv` lays it out."""
    final = np.full(len(ended), None, object)
    for row in np.flatnonzero(ended):
        final[row] = observations[row]
    running = {} if ended.all() else {"clipped": info["clipped"] & ~ended, "_clipped": ~ended}
    return {
        **running,
        "final_obs": final,
        "_final_obs": ended.copy(),
        "final_info": {"clipped": info["clipped"] & ended, "_clipped": ended.copy()},
        "_final_info": ended.copy(),
    }
