"""d3rlpy's algorithms, set up fairly for these economies, and the best constant action."""

from __future__ import annotations

from typing import Any

import numpy as np

import ham_env
from ham_env.checks import Array
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions

HIDDEN_UNITS = (64, 64)
BATCH_SIZE = 256
TARGET_RATE = 0.02

# Each algorithm's config, its most telling setting, and the values tried for that: d3rlpy's, then two more.
SEARCH: dict[str, tuple[str, str, tuple[float, ...]]] = {
    "bc": ("BCConfig", "batch_size", (100, 256, 1024)),
    "td3": ("TD3Config", "target_smoothing_sigma", (0.2, 0.05, 0.01)),
    "td3+bc": ("TD3PlusBCConfig", "alpha", (2.5, 25.0, 250.0)),
    "iql": ("IQLConfig", "weight_temp", (3.0, 10.0, 30.0)),
    "cql": ("CQLConfig", "conservative_weight", (5.0, 0.5, 0.05)),
    "awac": ("AWACConfig", "lam", (1.0, 0.1, 0.03)),
}
LEARNING_RATES = (1e-3, 3e-3)

# The winners of benchmarks/tune_baselines.py: the learning rate, and the setting above.
TUNED: dict[str, tuple[float, float]] = {
    "bc": (3e-3, 100),
    "td3": (1e-3, 0.05),
    "td3+bc": (3e-3, 2.5),
    "iql": (1e-3, 10.0),
    "cql": (3e-3, 0.5),
    "awac": (1e-3, 1.0),
}


def d3rlpy_config(name: str, learning_rate: float, setting: float) -> Any:
    """A baseline with scaled observations and rewards. Training gives it the true discount."""
    d3rlpy = import_d3rlpy()
    config, knob, _ = SEARCH[name]
    encoder = d3rlpy.models.VectorEncoderFactory(list(HIDDEN_UNITS))
    fields = {
        "batch_size": BATCH_SIZE,
        "observation_scaler": d3rlpy.preprocessing.StandardObservationScaler(),
    }
    if name == "bc":
        fields |= {"learning_rate": learning_rate, "encoder_factory": encoder}
    else:
        fields |= {"reward_scaler": d3rlpy.preprocessing.StandardRewardScaler(), "tau": TARGET_RATE}
        for network in ("actor", "critic"):
            fields |= {f"{network}_learning_rate": learning_rate, f"{network}_encoder_factory": encoder}
    if name == "iql":
        fields |= {"value_encoder_factory": encoder, "expectile": 0.9}
    if name == "cql":  # a fixed penalty, and an entropy bonus that can fade within the step budget
        fields |= {"alpha_learning_rate": 0.0, "temp_learning_rate": learning_rate, "n_action_samples": 4}
    return getattr(d3rlpy.algos, config)(**fields | {knob: setting})


def best_constant(data: Transitions, seed: int) -> Any:
    """The best action that ignores the state. It is a yardstick, not a learner: it reads the exact score."""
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
