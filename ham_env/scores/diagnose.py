"""An algorithm's critic, actor and data, each compared with the exact solution."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.exports import rows_of
from ham_env.data.standard import load_dataset
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.envs.common import same_economy
from ham_env.scores.coverage import coordinates, share_uncovered
from ham_env.scores.critic import Critic, critic_of, greedy_actions
from ham_env.scores.diagnosis import Diagnosis
from ham_env.scores.evaluation import reference_of
from ham_env.scores.policy_regret import Occupancy, states_on_grid
from ham_env.scores.policy_values import PolicyValues, solve_policy
from ham_env.unwrap import bare_economy

_SAMPLE, _SIMULATED_SAMPLE, _ROLLOUTS = 4000, 200, 4
_GREEDY_NODES, _GREEDY_POINTS, _GREEDY_HOUSEHOLDS = 1600, 100, 50  # each of its actions is a search
_ASSET_BINS = 24


def diagnose(algorithm: Any, env: Any, dataset: Any = None, *, seed: int = 0) -> Diagnosis:
    """Find where an algorithm's loss comes from, by comparing its critic with its own policy's exact Q.

    Args:
        algorithm: CFQI, a d3rlpy algorithm, whose scalers are undone, or any object with
            `predict(observations)` and `predict_value(observations, actions)`. A policy with no critic gets
            the measures that need none.
        env: An environment with no wrapper that changes observations, actions or rewards.
        dataset: The training data: `Transitions`, whatever `load_dataset` takes, or a d3rlpy `ReplayBuffer`.
        seed: For the sample of logged rows and, with several assets, for the simulations.

    Example:
        >>> data = load_dataset("aiyagari/medium-10k-v0")
        >>> result = diagnose(CFQIConfig().train(data, seed=0), data.make_env(), data)
        >>> print(result)
        >>> result.plot().savefig("diagnosis.png")
    """
    economy, seed = bare_economy(env, "diagnose"), checks.seed(seed)
    logged = None if dataset is None else _logged_rows(dataset, economy)
    own = solve_policy(algorithm, economy, rollouts=_ROLLOUTS, seed=seed)
    critic, optimal = critic_of(algorithm, economy), _optimal_occupancy(economy)
    size = _SAMPLE if economy.budget.assets == 1 else _SIMULATED_SAMPLE
    measures, errors, points = {}, {"consumption_loss": own.loss_standard_error}, {}
    if logged:
        seen = optimal.sample(_SAMPLE)
        best = coordinates(economy, seen, reference_of(economy).optimum.predict(seen))
        data, width = coordinates(economy, *logged), seen.shape[1]
        measures["uncovered"] = share_uncovered(best, data)
        measures["uncovered_states"] = share_uncovered(best[:, :width], data[:, :width])
        rng = np.random.default_rng([seed, 1])  # not the stream of the simulated shocks
        rows = rng.choice(len(data), min(size, len(data)), replace=False)
        seen, actions = (each[rows] for each in logged)
        points = {"Random actions": (seen, rng.uniform(-1, 1, actions.shape)), "Data": (seen, actions)}
    values = {}
    if critic:
        measures["overestimation"], errors["overestimation"], at_own_actions = _overestimation(critic, own)
        values = {name: (own.predict_value(*pair), critic(*pair)) for name, pair in points.items()}
        for name, where in (
            (("error_on_data", "Data"), ("error_off_data", "Random actions")) if logged else ()
        ):
            measures[name] = float(np.median(np.abs(np.subtract(*values[where]))))
        values["Actor's actions"] = at_own_actions
        greedy = _greedy_values(critic, own, economy, seed)
        measures["greedy_loss"], errors["greedy_loss"] = greedy.consumption_loss, greedy.loss_standard_error
    return Diagnosis(
        consumption_loss=own.consumption_loss,
        **measures,
        standard_errors=errors,
        by_state={
            name: _by_state(name, economy, own, optimal, logged[0] if logged else None)
            for name in ("assets", "age" if economy.task.states.lifespan else "labor")
        },
        values=values,
    )


def exact_evaluators(env: Any) -> dict[str, Callable[[Any, Any], float]]:
    """Evaluators for `fit`, in d3rlpy or CFQI, that log `diagnose`'s `consumption_loss` and `overestimation`.

    The second is NaN for an algorithm with no critic.

    Example::

        algorithm.fit(data.to_d3rlpy(), n_steps=4000, n_steps_per_epoch=500, evaluators=exact_evaluators(env))
    """
    bare_economy(env, "exact_evaluators")  # refuses a wrapper before training starts

    def consumption_loss(algo: Any, dataset: Any = None) -> float:
        return solve_policy(algo, env).consumption_loss

    def overestimation(algo: Any, dataset: Any = None) -> float:
        critic = critic_of(algo, bare_economy(env, "exact_evaluators"))
        return _overestimation(critic, solve_policy(algo, env, rollouts=_ROLLOUTS))[0] if critic else math.nan

    return {"consumption_loss": consumption_loss, "overestimation": overestimation}


def _overestimation(critic: Critic, own: PolicyValues) -> tuple[float, float, tuple[Array, Array]]:
    """The mean of the critic less Q over the policy's occupancy, its standard error, and a sample of both."""
    seen, weights, size = own.occupancy.observations, own.occupancy.weights, _SIMULATED_SAMPLE
    if own.task.budget.assets > 1:  # each Q takes rollouts of its own
        seen, weights = own.occupancy.sample(size), np.full(size, 1 / size)
    actions = own.predict(seen)
    exact, estimate = own.predict_value(seen, actions), critic(seen, actions)
    mean = float(weights @ (estimate - exact))
    error = float(np.linalg.norm(weights * (estimate - exact - mean))) * (own.stochastic or not own.exact)
    shown = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)
    return mean, error, (exact[shown], estimate[shown])


def _greedy_values(critic: Critic, own: PolicyValues, economy: Economy, seed: int) -> PolicyValues:
    def greedy(observations: Array) -> Array:
        return greedy_actions(critic, observations, own.predict(observations).astype(float))

    points = max(_GREEDY_NODES // len(states_on_grid(economy)), _GREEDY_POINTS)
    return PolicyValues(greedy, reference_of(economy), points, _GREEDY_HOUSEHOLDS, seed=seed)


@lru_cache(maxsize=8)
def _optimal_occupancy(economy: Economy) -> Occupancy:
    reference = reference_of(economy)
    return PolicyValues(reference.optimum, reference).occupancy


def _by_state(
    name: str, economy: Economy, own: PolicyValues, optimal: Occupancy, logged: Array | None
) -> dict[str, Array]:
    """Bins of total assets, or the levels of labour or age, with each one's loss and shares."""
    task, assets = economy.task, economy.budget.assets
    if name == "assets":
        edges = task.grid(_ASSET_BINS + 1)
        low, high = edges[:-1], edges[1:]
    else:
        low = high = np.unique(economy.states.columns[name])

    def total(observations: Array, weights: Array) -> Array:
        if name == "assets":
            entry = observations[:, :assets].sum(axis=1)
        else:
            entry = observations[:, assets + task.states.names.index(name)]
        return np.bincount(np.searchsorted((low[1:] + high[:-1]) / 2, entry), weights, len(low))

    visited = own.occupancy
    regret = total(visited.observations, visited.weights * visited.regret)
    return {
        "low": low,
        "high": high,
        "loss": own.consumption_loss * regret / (regret.sum() or 1.0),
        "policy": total(visited.observations, visited.weights),
        "optimal": total(optimal.observations, optimal.weights),
        "data": low * np.nan if logged is None else total(logged, np.full(len(logged), 1 / len(logged))),
    }


def _logged_rows(dataset: Any, economy: Economy) -> tuple[Array, Array]:
    if hasattr(dataset, "episodes"):
        rows = rows_of(dataset)
    else:
        if not isinstance(dataset, Transitions | str) and not hasattr(dataset, "__fspath__"):
            raise ValueError(
                f"dataset must be Transitions, a name, a file or a ReplayBuffer, got {checks.shown(dataset)}"
            )
        data = dataset if isinstance(dataset, Transitions) else load_dataset(dataset)
        rows = vars(data)
        if not same_economy(make_economy(data.env_id, data.arguments), economy):
            warnings.warn(
                "the dataset was logged in another economy, or at another z, than env", stacklevel=3
            )
    observations = economy.task.decode(rows["observations"], rows["actions"])[0]
    return observations, np.clip(rows["actions"].astype(float), -1.0, 1.0)
