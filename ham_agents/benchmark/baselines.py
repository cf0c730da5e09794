"""CFQI's rivals: d3rlpy's algorithms with settings for these economies, a neural model, and simple rules."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import ham_env
from ham_agents.benchmark.overrides import overridden
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.budget import columns
from ham_env.economy.task import Task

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

# Departures from d3rlpy's defaults, for every algorithm that has the field.
_COMMON = {
    "batch_size": 256,
    "tau": 0.02,
    "target_smoothing_sigma": 0.05,  # d3rlpy's 0.2 often takes a good action to no consumption at all
    "expectile": 0.9,
    "initial_temperature": 0.01,
}
# The search sets the temperature and the penalty, so neither is learned.
_BY_ALGORITHM: dict[str, dict[str, Any]] = {
    "sac": {"temp_learning_rate": 0.0},
    "cql": {"temp_learning_rate": 0.0, "alpha_learning_rate": 0.0, "n_action_samples": 2},
    "rebrac": {"critic_encoder_factory.use_layer_norm": True},
}


@functools.cache
def winners() -> dict[str, dict[str, dict[str, Any]]]:
    """The best settings that the search found: by algorithm, and by tier, "family/tier" or `SHARED`."""
    return json.loads(WINNERS.read_text())  # type: ignore[no-any-return]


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
    return overridden(kind(**fields), _BY_ALGORITHM.get(name, {}) | dict(settings))


def neural_model(data: Transitions, seed: int, model_steps: int = 2000, planning_steps: int = 1200) -> Any:
    """A policy planned in a neural model of the data. Only this call imports PyTorch."""
    from ham_agents.benchmark.neural_model import train

    model_steps = checks.integer("model_steps", model_steps, 1, 10**9)
    return train(data, seed, model_steps, checks.integer("planning_steps", planning_steps, 1, 10**9))


def best_constant(data: Transitions, seed: int) -> Any:
    """The best action that ignores the state. It is no learner: it optimises the exact score."""
    from scipy.optimize import minimize, minimize_scalar

    env = data.make_env()
    size = data.actions.shape[1]

    def constant(action: Any) -> Any:
        return lambda observations: np.tile(action, (len(observations), 1))

    def loss(action: Any) -> float:
        score = ham_env.exploitability if data.task.observe_prices and size == 1 else ham_env.evaluate
        # Any warning would be about an action that was only tried.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ham_env.ConvergenceError):
            return score(constant(action), env, households=100, seed=1).consumption_loss
        return 1.0  # no prices clear its market

    if size == 1:
        return constant(minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-3}).x)
    start = 0.7 * np.eye(size)[0]
    return constant(
        minimize(loss, start, bounds=[(-0.999, 0.999)] * size, options={"eps": 1e-3, "maxiter": 20}).x
    )


def permanent_income(data: Transitions, seed: int) -> Callable[[Array], Array]:
    """The permanent-income rule of Friedman and of Modigliani and Brumberg, which reads no rewards.

    It spends the annuity value of cash and of expected income y, over the k periods that may remain:

        spending = (cash + Σ_{k≥1} γᵏ yₖ) / Σ_{k≥0} γᵏ.

    For an infinite life, that is (1 - γ) cash + γ y. Income is what a household without assets would receive,
    averaged over the logged next states. In a life cycle it depends on age, and early death is ignored.
    Workers work the mean logged hours, and savings are split equally among the assets. The rule is told the
    budget set and the discount γ, and has no parameter to tune.
    """
    task = data.task
    budget = task.budget
    lifespan = task.states.lifespan
    logged, choice = task.decode(data.observations, data.actions)
    working = budget.efficiency(columns(task.entries(logged))) > 0
    hours = float(choice.hours[working].mean()) if working.any() else 0.0

    following = task.entries(data.next_observations).astype(float)

    def income(entries: Array) -> Array:
        return _cash(task, np.pad(entries, [(0, 0), (budget.assets, 0)]), hours)[0]

    # `future` is the present value of later income, and `periods` that of 1 a period. Both are by age.
    if lifespan:
        ages = np.arange(lifespan)
        by_age = np.tile(following.mean(axis=0), (lifespan, 1))
        by_age[:, 1] = ages
        weights = np.triu(task.discount ** abs(ages - ages[:, None]), 1)
        future = weights @ income(by_age)
        periods = 1 + weights.sum(axis=1)
    else:
        periods = np.array([1 / (1 - task.discount)])
        future = (periods - 1) * income(following).mean()

    def policy(observations: Array) -> Array:
        observations = task.observations(observations)
        cash, worked = _cash(task, observations, hours)
        age = np.rint(task.entries(observations)[:, 1]).astype(int) if lifespan else 0
        savings = np.maximum(cash - (cash + future[age]) / periods[age], budget.min_assets)
        return task.actions.action(
            observations, np.outer(savings / budget.assets, np.ones(budget.assets)), worked
        )

    return policy


def _cash(task: Task, observations: Array, hours: float) -> tuple[Array, Array]:
    """Cash on hand and hours, if those who can earn something work these hours."""
    budget = task.budget
    state = columns(observations)
    entries = state[budget.assets :]
    cash = budget.cash_of(observations)
    worked = hours * (budget.efficiency(entries) > 0)
    return cash - budget.leisure(state, entries, worked) if budget.max_hours else cash, worked
