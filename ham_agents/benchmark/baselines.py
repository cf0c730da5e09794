"""d3rlpy's algorithms, set up fairly for these economies, a neural model, and the best constant action."""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import ham_env
from ham_agents.benchmark.overrides import overridden
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions

BASELINES = {
    "bc": "BCConfig",
    "td3": "TD3Config",
    "sac": "SACConfig",
    "td3+bc": "TD3PlusBCConfig",
    "rebrac": "ReBRACConfig",
    "iql": "IQLConfig",
    "cql": "CQLConfig",
    "awac": "AWACConfig",
}
SHARED = "shared"  # the one setting for all tiers
WINNERS = Path(__file__).with_name("winners.json")  # written by benchmarks/tune_baselines.py

# Each holds for every algorithm that has it.
_COMMON = {
    "batch_size": 256,
    "tau": 0.02,
    "target_smoothing_sigma": 0.05,  # d3rlpy's 0.2 often takes a good action to no consumption at all
    "expectile": 0.9,
    "initial_temperature": 0.01,
}
# The search sets the temperature and the penalty, so neither is learned.
_OWN: dict[str, dict[str, Any]] = {
    "sac": {"temp_learning_rate": 0.0},
    "cql": {"temp_learning_rate": 0.0, "alpha_learning_rate": 0.0, "n_action_samples": 2},
    "rebrac": {"critic_encoder_factory.use_layer_norm": True},
}


@functools.cache
def winners() -> dict[str, dict[str, dict[str, Any]]]:
    """The best settings that the search found: by algorithm, and by tier, "family/tier" or `SHARED`."""
    return dict(json.loads(WINNERS.read_text()))


def baseline_config(name: str, settings: Mapping[str, Any]) -> Any:
    """A baseline with small networks, and scaled observations and rewards. Training sets the discount."""
    d3rlpy = import_d3rlpy()
    from ham_agents.bridge.adam import FusedAdamFactory
    from ham_agents.bridge.scalers import RobustObservationScaler, RobustRewardScaler

    kind = getattr(d3rlpy.algos, BASELINES[name])
    fields: dict[str, Any] = {"observation_scaler": RobustObservationScaler()}
    if name != "bc":
        fields["reward_scaler"] = RobustRewardScaler()
    for field in dataclasses.fields(kind):
        if field.name.endswith("encoder_factory"):
            fields[field.name] = d3rlpy.models.VectorEncoderFactory([64, 64])
        elif field.name.endswith("optim_factory"):
            fields[field.name] = FusedAdamFactory()
        elif field.name in _COMMON:
            fields[field.name] = _COMMON[field.name]
    return overridden(kind(**fields), _OWN.get(name, {}) | dict(settings))


def neural_model(data: Transitions, seed: int, model_steps: int = 2000, planning_steps: int = 1200) -> Any:
    """A policy planned in a neural model of the data. Only this call imports PyTorch."""
    from ham_agents.benchmark.neural_model import train

    model_steps = checks.integer("model_steps", model_steps, 1, 10**9)
    return train(data, seed, model_steps, checks.integer("planning_steps", planning_steps, 1, 10**9))


def best_constant(data: Transitions, seed: int) -> Any:
    """The best action that ignores the state. It is no learner: it optimises the exact score."""
    from scipy.optimize import minimize, minimize_scalar

    env, assets = data.make_env(), data.actions.shape[1]

    def constant(action: Any) -> Any:
        def policy(observations: Array) -> Array:
            return np.tile(action, (len(observations), 1))

        return policy

    def loss(action: Any) -> float:
        return ham_env.evaluate(constant(action), env, households=100, seed=1).consumption_loss

    if assets == 1:
        return constant(minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-3}).x)
    start = np.append(0.7, np.zeros(assets - 1))
    return constant(
        minimize(loss, start, bounds=[(-0.999, 0.999)] * assets, options={"eps": 1e-3, "maxiter": 20}).x
    )
