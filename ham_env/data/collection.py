"""Logging transitions: the paper's independent sample, or trajectories under a policy."""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.behaviors import TIERS, behavior_policy
from ham_env.data.transitions import Transitions
from ham_env.economy.budget import columns
from ham_env.economy.economy import HORIZON, Economy
from ham_env.envs.translation import translated
from ham_env.envs.wrappers import view_of
from ham_env.population.simulation import Households

_BLOCK = 65_536  # independent rows made at a time, to stay in the cache. Released datasets depend on it.


class RawDraws:
    """Uniform numbers straight from PCG64's bits, whose stream NumPy keeps the same in every version."""

    def __init__(self, seed: int) -> None:
        self._bits = np.random.PCG64(seed)

    def random(self, size: Any) -> Array:
        """Uniform numbers in [0, 1), of this shape."""
        return np.asarray((self._bits.random_raw(size) >> np.uint64(11)) * 2.0**-53)


def max_rows(economy: Economy) -> int:
    """The most transitions that `collect` logs in this economy."""
    return 100_000_000 // economy.task.observation_size


def collect(env: Any, size: int, behavior: Any = "uniform", seed: int | None = None) -> Transitions:
    """Log transitions under the environment's current `z`, without changing the environment's state.

    Args:
        env: A single or vector environment, with no wrapper that would change the rows.
        size: The number of transitions.
        behavior: "uniform" draws independent states and actions, as the paper does. "random", "medium",
            "expert", "medium-expert", "rule-of-thumb" or any policy gives trajectories from the reset
            distribution, as long as the environment's time limit.
        seed: By default one is drawn, and recorded in the result.

    Example:
        >>> data = collect(gym.make("Aiyagari-v0"), 10_000, "medium", seed=0)
        >>> data.observations.shape
        (10000, 2)
    """
    view = view_of(env)
    view.require_bare("collect")
    economy, horizon = view.economy, min(view.time_limits, default=HORIZON)
    size, seed = checks.integer("size", size, 1, max_rows(economy)), checks.seed(seed)
    named = isinstance(behavior, str)
    name = checks.choice("behavior", behavior, TIERS) if named else type(behavior).__name__
    policy = behavior_policy(name, economy) if named else behavior
    economy.task.check_policy(policy)

    seen_size, action_size, draws = economy.task.observation_size, economy.task.action_size, RawDraws(seed)
    steps = 1 if name == "uniform" else min(horizon, size)
    episodes = -(-size // steps)
    before, after = (np.empty((episodes, steps, seen_size), np.float32) for _ in range(2))
    actions, rewards = np.empty((episodes, steps, action_size), np.float32), np.empty((episodes, steps))
    with translated(policy, view, probe=False) as bare:
        for first in range(0, episodes, _BLOCK):
            block, count = slice(first, first + _BLOCK), min(_BLOCK, episodes - first)
            households = (
                _uniform_households(economy, count, draws)
                if name == "uniform"
                else Households(economy, count, draws)
            )
            adopted, seen = households.adopt(bare), households.observations()
            for step in range(steps):
                before[block, step] = seen
                actions[block, step] = households.choose(adopted)
                rewards[block, step] = households.step(actions[block, step])
                after[block, step] = seen = households.observations()

    timeouts = np.zeros(size, bool)
    timeouts[steps - 1 :: steps] = timeouts[-1] = True
    return Transitions(
        observations=before.reshape(-1, seen_size)[:size],
        actions=actions.reshape(-1, action_size)[:size],
        rewards=rewards.ravel()[:size],
        next_observations=after.reshape(-1, seen_size)[:size],
        terminals=np.zeros(size, bool),
        timeouts=timeouts,
        env_id=economy.id,
        arguments=economy.arguments,
        seed=seed,
        behavior=name,
        horizon=horizon,
    )


def _uniform_households(economy: Economy, size: int, draws: RawDraws) -> Households:
    """Households uniform over the states, labour included, with assets that float32 holds exactly."""
    households = Households(economy, size, draws)
    households.holdings = list(columns(np.column_stack(households.holdings).astype(np.float32)))
    households.state = economy.income.spread(draws.random(size))
    return households
