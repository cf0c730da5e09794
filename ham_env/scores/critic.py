"""An algorithm's critic in units of reward, and the policy that is greedy on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.policies import to_numpy

Critic = Callable[[Array, Array], Array]  # from batches of observations and actions to their values

_BATCH = 4096  # rows in a call of `predict_value`


def critic_of(algorithm: Any, economy: Economy) -> Critic | None:
    """Its `predict_value`, with any reward scaler undone. None if it has no critic, like BC."""
    task = economy.task
    if not callable(getattr(algorithm, "predict_value", None)):
        return None
    try:
        some = task.observe(np.zeros((2, task.budget.assets)), np.zeros(2, int))
        _call(algorithm, some, np.zeros((2, task.action_size)))
    except NotImplementedError:
        return None
    gamma = getattr(algorithm, "gamma", task.discount)
    if not math.isclose(gamma, task.discount, rel_tol=1e-6):
        warnings.warn(
            f"the critic's gamma is {gamma:g}, but the exact Q discounts at {task.discount:g}, so part of "
            "its error is that difference",
            stacklevel=3,
        )
    shift, scale = _reward_units(getattr(algorithm, "reward_scaler", None))
    # A constant in the reward adds that constant, times the discounted number of periods left, to Q.
    constants = np.zeros(len(economy.states))
    if shift:
        constants = economy.income.table(np.array([gamma])).present_value(constants + shift)

    def critic(observations: Array, actions: Array) -> Array:
        batches = (slice(first, first + _BATCH) for first in range(0, len(actions), _BATCH))
        values = np.concatenate([_call(algorithm, observations[rows], actions[rows]) for rows in batches])
        state = task.states.index_of(task.entries(observations)) if task.states.lifespan else 0
        return np.asarray(scale * values + constants[state])

    return critic


def greedy_actions(critic: Critic, observations: Array, actor_actions: Array) -> Array:
    """The actions that maximise the critic over the whole box, with shape (observations, entries).

    A compass search starts from the best of the actor's action and a fixed set that covers the box.
    """
    rows, size = actor_actions.shape

    def best_of(candidates: Array) -> tuple[Array, Array]:
        """Each row's best action and its value, among candidates of shape (candidates, rows, entries)."""
        values = critic(np.tile(observations, (len(candidates), 1)), candidates.reshape(-1, size))
        values = values.reshape(-1, rows)
        return candidates[values.argmax(axis=0), np.arange(rows)], values.max(axis=0)

    if size == 1:
        covering, first_step, sweeps = np.linspace(-1, 1, 33)[:, None], 1 / 32, 10
    else:
        from scipy.stats import qmc  # which is slow to import

        covering, first_step, sweeps = 2 * qmc.Halton(size, scramble=False).random(64) - 1, 1 / 8, 16
    best, value = best_of(np.stack(np.broadcast_arrays(actor_actions, *covering)))
    steps = np.full((size, rows, 1), first_step)
    for _ in range(sweeps):
        for step, direction in zip(steps, np.eye(size), strict=True):
            trial, trial_value = best_of(np.clip([best - step * direction, best + step * direction], -1, 1))
            better = trial_value > value
            best[better] = trial[better]
            value[better] = trial_value[better]
            step[~better] /= 2
    return best


def _call(algorithm: Any, observations: Array, actions: Array) -> Array:
    """The algorithm's `predict_value`, as one finite number for each row."""
    answer = algorithm.predict_value(observations.astype(np.float32), actions.astype(np.float32))
    values = np.asarray(to_numpy(answer), float)
    if values.shape not in ((len(actions),), (len(actions), 1)):
        raise ValueError(
            f"predict_value must return one value for each of {len(actions)} rows, got shape {values.shape}"
        )
    checks.finite("the critic's values", values)
    return values.ravel()


def _reward_units(scaler: Any) -> tuple[float, float]:
    """The true reward is `shift + scale * r`, where r is the reward that d3rlpy trained on."""
    if scaler is None:
        return 0.0, 1.0
    if hasattr(scaler, "without_clipping"):  # the baselines' own, which is affine but for far outliers
        scaler = scaler.without_clipping()
    shift, at_one = scaler.reverse_transform_numpy(np.array([[0.0], [1.0]])).ravel().tolist()
    scale = at_one - shift
    probes = np.array([[-1e6], [-1.0], [0.5], [1e6]])
    if not np.allclose(shift + scale * scaler.transform_numpy(probes), probes, 1e-4, 1e-4 * abs(shift)):
        warnings.warn(
            f"{type(scaler).__name__} is not affine, and cannot be undone in Q. Part of the critic's error "
            "may be the change to its rewards",
            stacklevel=4,
        )
    return shift, scale
