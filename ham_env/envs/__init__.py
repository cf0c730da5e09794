"""The Gymnasium environments, and the population that `EquilibriumWrapper` holds."""

from __future__ import annotations

import gymnasium as gym

from ham_env.economy.parameters import DEFAULTS, HORIZON


def register() -> None:
    for env_id in DEFAULTS:
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="ham_env.envs.household:HouseholdEnv",
                vector_entry_point="ham_env.envs.vector:HouseholdVectorEnv",
                max_episode_steps=HORIZON,
                kwargs={"economy": env_id},
            )
