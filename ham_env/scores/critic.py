"""An algorithm's critic in units of reward, and the policy that is greedy on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.policies import to_numpy

Critic = Callable[[Array, Array], Array]

_BATCH = 4096  # rows in a call of `predict_value`
_STARTS, _SWEEPS, _SWEEPS_WITH_SEVERAL_ENTRIES = 32, 10, 16


def critic_of(algorithm: Any, economy: Economy) -> Critic | None:
    """Its `predict_value`, with any reward scaler undone. None if it has no critic, like BC."""
    task = economy.task
    if not callable(getattr(algorithm, "predict_value", None)):
        return None
    try:
        _call(
            algorithm,
            task.observe(np.zeros((2, task.budget.assets)), np.zeros(2, int)),
            np.zeros((2, task.action_size)),
        )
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
    states = replace(economy.states, discount=economy.states.discount * gamma / task.discount)
    cohorts = (replace(each, discount=each.discount * gamma / task.discount) for each in states.cohorts)
    constants = np.zeros(len(states))
    if shift:
        constants += replace(states, cohorts=tuple(cohorts)).present_value(np.full(len(states), shift))

    def critic(observations: Array, actions: Array) -> Array:
        batches = (slice(first, first + _BATCH) for first in range(0, len(actions), _BATCH))
        values = np.concatenate([_call(algorithm, observations[rows], actions[rows]) for rows in batches])
        if not task.states.lifespan:
            return np.asarray(scale * values + constants[0])
        return np.asarray(scale * values + constants[task.states.index_of(task.entries(observations))])

    return critic


def greedy_actions(critic: Critic, observations: Array, own: Array) -> Array:
    """The actions that maximise the critic over the whole box.

    A compass search starts from the best of the algorithm's `own` action and a fixed set that covers the box.
    """
    rows, size = own.shape
    starts = np.concatenate([own[None], np.repeat(_covering(size)[:, None], rows, axis=1)])
    values = critic(np.tile(observations, (len(starts), 1)), starts.reshape(-1, size)).reshape(-1, rows)
    best, value = starts[values.argmax(axis=0), np.arange(rows)], values.max(axis=0)
    step, twice = np.full(best.shape, 1 / _STARTS if size == 1 else 0.125), np.tile(observations, (2, 1))
    for _ in range(_SWEEPS if size == 1 else _SWEEPS_WITH_SEVERAL_ENTRIES):
        for entry in range(size):
            trials = np.stack([best, best])
            trials[..., entry] = np.clip(best[:, entry] + np.outer([-1, 1], step[:, entry]), -1.0, 1.0)
            values = critic(twice, trials.reshape(-1, size)).reshape(2, rows)
            better = values.max(axis=0) > value
            best[better] = trials[values.argmax(axis=0), np.arange(rows)][better]
            value = np.maximum(value, values.max(axis=0))
            step[~better, entry] /= 2
    return np.asarray(best)


def _covering(size: int) -> Array:
    """Evenly spaced actions or, with several entries, Roberts' (2018) low-discrepancy sequence."""
    if size == 1:
        return np.linspace(-1, 1, _STARTS + 1)[:, None]
    root = max(np.roots([1, *[0] * (size - 1), -1, -1]).real)  # of x^(size + 1) = x + 1
    return np.asarray(
        2 * ((0.5 + np.outer(np.arange(2 * _STARTS), root ** -np.arange(1.0, size + 1))) % 1) - 1
    )


def _call(algorithm: Any, observations: Array, actions: Array) -> Array:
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
    shift, one = np.ravel(scaler.reverse_transform_numpy(np.array([[0.0], [1.0]]))).tolist()
    probes = np.array([[-1e6], [-1.0], [0.5], [1e6]])
    if not np.allclose(
        shift + (one - shift) * scaler.transform_numpy(probes), probes, rtol=1e-4, atol=1e-4 * abs(shift)
    ):
        warnings.warn(
            f"{type(scaler).__name__} is not affine, and cannot be undone in Q. Part of the critic's error "
            "may be the change to its rewards",
            stacklevel=4,
        )
    return shift, one - shift
