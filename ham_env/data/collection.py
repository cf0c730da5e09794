"""Logging transitions: the paper's independent sample, or trajectories under a policy."""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.behaviors import TIERS, behavior_policy
from ham_env.data.transitions import DTYPES, Transitions, row_shapes
from ham_env.economy.budget import columns
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy
from ham_env.envs.common import default_horizon
from ham_env.envs.translation import translated
from ham_env.market.simulation import Households
from ham_env.unwrap import view_of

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
            distribution, until death or the environment's time limit. An unfinished last episode is kept.
            A policy may return a PyTorch tensor. A `torch.nn.Module` gets a tensor of its own dtype and
            device, and is in evaluation mode during the call.
        seed: By default one is drawn, and recorded in the result.

    Example:
        >>> data = collect(gym.make("Aiyagari-v0"), 10_000, "medium", seed=0)
        >>> data.observations.shape
        (10000, 2)
    """
    view = view_of(env)
    view.require_bare("collect")
    economy = view.economy
    horizon = min(view.time_limits, default=default_horizon(economy))
    size = checks.integer("size", size, 1, max_rows(economy))
    seed = checks.seed(seed)
    named = isinstance(behavior, str)
    name = checks.choice("behavior", behavior, TIERS) if named else type(behavior).__name__
    policy = behavior_policy(name, economy) if named else behavior
    economy.task.check_policy(policy)

    steps = 1 if name == "uniform" else min(horizon, size, economy.task.states.lifespan or size)
    shapes = row_shapes(economy.task)
    # With room for the last episode to run past the end.
    rows = {key: np.zeros((size + steps - 1, *shapes[key]), dtype) for key, dtype in DTYPES.items()}
    draws = RawDraws(seed)
    logged = 0
    with translated(policy, view, probe=False) as bare:
        while logged < size:
            count = min(_BLOCK, -(-(size - logged) // steps))
            households = Households(economy, count, draws, uniform=name == "uniform")
            if name == "uniform":  # assets that float32 holds exactly
                households.holdings = list(columns(np.column_stack(households.holdings).astype(np.float32)))
            block = {key: values[logged : logged + count * steps] for key, values in rows.items()}
            logged += _log_episodes(households, bare, block)

    arrays: dict[str, Any] = {key: values[:size] for key, values in rows.items()}
    arrays["timeouts"][-1] = not arrays["terminals"][-1]
    return Transitions(
        **arrays, env_id=economy.id, arguments=economy.arguments, seed=seed, behavior=name, horizon=horizon
    )


def _log_episodes(households: Households, policy: Policy, block: dict[str, Array]) -> int:
    """Write one episode of each household at the start of the block, and return the number of rows."""
    # Views of shape (households, steps, ...)
    table = {key: values.reshape(households.size, -1, *values.shape[1:]) for key, values in block.items()}
    lived = np.zeros_like(table["terminals"])
    policy = households.adopt(policy)
    seen = households.observations()
    for step in range(lived.size // households.size):
        lived[:, step] = households.alive
        table["observations"][:, step] = seen
        table["actions"][:, step] = actions = households.choose(policy)
        table["rewards"][:, step] = households.step(actions)
        table["next_observations"][:, step] = seen = households.observations()
        table["terminals"][:, step] = ~households.alive
        if not households.alive.any():
            break
    table["timeouts"][:, :-1] = False
    table["timeouts"][:, -1] = households.alive
    count = int(np.count_nonzero(lived))
    if count < lived.size:  # close the gaps that deaths left
        for values in block.values():
            values[:count] = values[lived.ravel()]
    return count
