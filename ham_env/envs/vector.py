"""Many independent households, stepped together."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from ham_env import access, checks
from ham_env.checks import Array
from ham_env.economy.economy import HORIZON, Economy
from ham_env.economy.start import start
from ham_env.envs import common

MAX_HOUSEHOLDS = 20_000_000
_BLOCK = 8192  # households stepped at a time, so that their temporary arrays stay in the cache

_AUTORESET_MODE: Any = getattr(gym.vector, "AutoresetMode", None)  # Gymnasium 1.1 and later have it


class _Streams(NamedTuple):
    """A generator for each household, which draws what a single environment with its seed would."""

    generators: Array

    def random(self, size: Any) -> Array:
        """Uniform numbers of this shape, whose last axis runs over the households."""
        return np.transpose([generator.random(np.atleast_1d(size)[:-1]) for generator in self.generators])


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

    Attributes:
        columns: The households' observations in float64, with shape (entries, num_envs).

    Example:
        >>> envs = gym.make_vec("Aiyagari-v0", num_envs=1000)
        >>> observations, _ = envs.reset(seed=0)
    """

    metadata = common.METADATA | ({"autoreset_mode": _AUTORESET_MODE.NEXT_STEP} if _AUTORESET_MODE else {})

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
        mode = getattr(autoreset_mode, "value", autoreset_mode) or "NextStep"
        self._autoreset = checks.choice("autoreset_mode", mode, ("NextStep", "SameStep", "Disabled"))
        if _AUTORESET_MODE:
            self.metadata = self.metadata | {"autoreset_mode": _AUTORESET_MODE(mode)}
        elif mode != "NextStep":
            raise ValueError(f"autoreset_mode {mode!r} needs Gymnasium 1.1 or later, got {gym.__version__}")
        self.render_mode = common.check_render_mode(render_mode)
        self.single_observation_space = common.observation_space(self.economy)
        self.single_action_space = common.action_space(self.economy)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self.columns = np.zeros((self.economy.task.observation_size, self.num_envs))
        self._state: Any = None  # each household's, in the income process
        self._generators: Any = None  # one for each household, after a list of seeds
        self._steps = np.zeros(self.num_envs, int)  # since each household's last reset
        self._ended = np.zeros(self.num_envs, bool)  # those who wait for a reset
        self._frames: deque[Array] = deque(maxlen=HORIZON - 1)  # earlier steps' `columns`, for rendering

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset all households, or those in `options["reset_mask"]`. Other options are `HouseholdEnv`'s."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {checks.shown(mask)}")
        if self._state is None and not mask.all():
            raise gym.error.ResetNeeded("reset every household before you use reset_mask")
        rows = np.flatnonzero(mask)
        if seed is not None:
            self._seed(seed, rows)
        if len(rows):
            draws = self.np_random if self._generators is None else _Streams(self._generators[rows])
            holdings, state = start(self.economy, draws, len(rows), options)
            if self._state is None:
                self._state = state
            self._place(rows, holdings, state)
            self._steps[rows] = 0
            self._ended[rows] = False
        return self.observations(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Step every household, and reset those whose episodes end as `autoreset_mode` says."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset before step")
        access.note("step")
        size = self.num_envs
        income = self.economy.income
        actions, clipped = self._checked(actions)
        rewards = np.zeros(size)
        terminated = np.zeros(size, bool)
        waiting = self._ended.copy()
        waiting_count = np.count_nonzero(waiting)
        if waiting_count and self._autoreset == "Disabled":
            raise gym.error.ResetNeeded(
                "autoreset is disabled, so reset the terminated or truncated households before the next "
                'step: reset(options={"reset_mask": terminated | truncated})'
            )
        if waiting_count == size and not income.states.lifespan:  # the time limit has ended every episode
            return self.reset()[0], rewards, terminated, terminated.copy(), {}

        if self._generators is None:
            draws = self.np_random.random(size)
        else:  # a single environment draws no shock in the step that resets it
            draws = np.zeros(size)
            draws[~waiting] = _Streams(self._generators[~waiting]).random(size)
        terminated[:] = income.dies(self._state, draws)
        np.add(self._steps, 1, out=self._steps)  # in place, since setting an attribute is slow
        if self.render_mode:
            self._frames.append(self.columns.copy())
        assets = self.economy.budget.assets
        for first in range(0, size, _BLOCK):
            block = slice(first, first + _BLOCK)
            columns = self.columns[:, block]
            rewards[block], holdings = self.economy.period.live(
                columns[:assets], columns[assets:], actions[block].T
            )
            self._place(block, holdings, income.step(self._state[block], draws[block]))
        if waiting_count:
            self.reset(options={"reset_mask": waiting})
            rewards[waiting] = terminated[waiting] = False
        truncated = self._steps == self.max_episode_steps
        np.logical_or(terminated, truncated, out=self._ended)
        info = _clipped_info(clipped, ~waiting)
        if self._autoreset == "SameStep" and self._ended.any():
            info = self._reset_in_same_step(clipped)
        return self.observations(), rewards, terminated, truncated, info

    def observations(self) -> Array:
        """A new array of the households' current observations."""
        observations = np.empty(self.columns.shape[::-1], np.float32)
        for entry in range(len(self.columns)):  # several times as fast as copying the transpose
            observations[:, entry] = self.columns[entry]
        return observations

    def render(self) -> Any:
        """An RGB image for each household, or None without a `render_mode`."""
        if not self.render_mode:
            return None
        frames = np.transpose([*self._frames, self.columns], (2, 0, 1))  # by household, step and entry
        paths = zip(frames, self._steps, strict=True)
        return tuple(common.render_history(self.economy, path[-1 - steps :]) for path, steps in paths)

    def _seed(self, seed: Any, rows: Array) -> None:
        """Seed the one generator or, from a list, those of these households. None leaves one running."""
        if np.ndim(seed) == 0:
            super().reset(seed=checks.seed(seed))
            self._generators = None
            return
        if len(seed) != self.num_envs:
            raise ValueError(f"a list of seeds must have {self.num_envs} entries, got {len(seed)}")
        if self._generators is None:
            self._generators = np.array(self.np_random.spawn(self.num_envs))
        for row in rows:
            if seed[row] is not None:
                self._generators[row] = np.random.default_rng(checks.seed(seed[row]))

    def _checked(self, actions: Any) -> tuple[Array, Array]:
        """The actions inside the box, and which of them had to be clipped."""
        actions = np.asarray(actions, float)
        if actions.shape != self.action_space.shape:
            raise ValueError(f"actions must have shape {self.action_space.shape}, got shape {actions.shape}")
        if actions.min() >= -1.0 and actions.max() <= 1.0:
            return actions, np.zeros(self.num_envs, bool)
        checks.finite("actions", actions)
        return actions.clip(-1.0, 1.0), (np.abs(actions) > 1.0).any(axis=1)

    def _place(self, rows: slice | Array, holdings: list[Array], state: Array) -> None:
        """Give these households their holdings and income states."""
        self._state[rows] = state
        for entry, column in enumerate([*holdings, *self.economy.income.entries_of(state)]):
            self.columns[entry, rows] = column

    def _reset_in_same_step(self, clipped: Array) -> dict[str, Any]:
        """Reset those whose episodes ended, and return the info as `SyncVectorEnv` lays it out."""
        ended = self._ended.copy()
        final = np.full(self.num_envs, None, object)
        observations = self.observations()
        for row in np.flatnonzero(ended):
            final[row] = observations[row]
        self.reset(options={"reset_mask": ended})
        return ({} if ended.all() else _clipped_info(clipped, ~ended)) | {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": _clipped_info(clipped, ended),
            "_final_info": ended.copy(),
        }


def _clipped_info(clipped: Array, reporting: Array) -> dict[str, Any]:
    """The info of the households that `reporting` marks. Gymnasium stores that mask under `_clipped`."""
    return {"clipped": clipped & reporting, "_clipped": reporting}
