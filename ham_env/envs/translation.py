"""A policy made for a wrapped environment, turned into a policy of the economy itself."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.policies import Policy, RandomPolicy, count_outside, outside_note, raw_actions
from ham_env.envs import access
from ham_env.envs.stochastic import HistoryPolicy, SampledPolicy, classify, needs_history
from ham_env.unwrap import Transform, View


@contextlib.contextmanager
def translated(policy: Policy, view: View, probe: bool = True) -> Iterator[Policy]:
    """The policy as it acts on the unwrapped environment. On exit, it warns if actions had to be clipped.

    Args:
        policy: It acts from outside the wrappers.
        view: The economy and its wrappers.
        probe: Call the policy first to see whether it draws its own noise. If so, it comes back as a
            `SampledPolicy`, so that one draw is never taken for its action.
    """
    if needs_history(policy):
        raise ValueError(
            "the policy needs its history, so only evaluate can take it. Here a policy must depend on the "
            "current observation alone"
        )
    access.note("rollout")
    effective = [each.name for each in view.transforms if each.has_effect]
    if effective and isinstance(getattr(policy, "z", None), tuple):
        _warn(
            f"the policy was made for the unwrapped environment, but acts through {effective[0]}. Pass "
            "env.unwrapped"
        )
    if hasattr(policy, "get_vec_normalize_env"):
        view = _with_training_wrappers(policy, view)
    adapter = _Adapter(view)
    if isinstance(policy, RandomPolicy):
        yield _WrappedRandomPolicy(policy.for_task(view.economy.task), adapter) if view.transforms else policy
    else:
        act = partial(adapter.call, policy)
        probe = probe and not _is_our_greedy_policy(policy)
        kind = classify(partial(_Adapter(view).call, policy), view.economy) if probe else "deterministic"
        if kind == "stateful":
            _warn(
                "the policy's actions depend on its earlier calls, or on a row's position in the batch. Its "
                "state is never reset here, so the result may differ from that of separate episodes"
            )
        yield act if kind == "deterministic" else SampledPolicy(act, stateful=kind == "stateful")
    if adapter.outside:
        _warn(outside_note("the policy's actions", adapter.outside / adapter.actions))


@contextlib.contextmanager
def with_history(policy: Any, view: View) -> Iterator[HistoryPolicy]:
    """The same, for a policy with `reset()` and `predict(observation, reward)`."""
    if view.rewards:
        raise ValueError(
            f"the policy reads its rewards, and {view.rewards[0]} cannot be applied to them here. Pass the "
            "environment without it, and let the policy transform them itself"
        )
    access.note("rollout")
    adapter = _Adapter(view)

    def act(observations: Array, reward: float) -> Array:
        def batch_of_one(seen: Array) -> Any:
            return [policy.predict(seen[0], reward)]

        return adapter.call(batch_of_one, observations.astype(np.float32))

    yield HistoryPolicy(policy.reset, act)
    if adapter.outside:
        _warn(outside_note("the policy's actions", adapter.outside / adapter.actions))


def _is_our_greedy_policy(policy: Policy) -> bool:
    """Our learners' and solvers' own `predict` is deterministic, and can be slow to probe."""
    module = str(getattr(getattr(policy, "predict", None), "__module__", ""))
    return module.startswith(("ham_env.", "ham_agents.")) and not getattr(policy, "stochastic", False)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _with_training_wrappers(model: Any, view: View) -> View:
    """A Stable-Baselines3 model remembers something of the wrappers that it was trained behind."""
    if not any(each.name == "VecNormalize" for each in view.transforms):
        if (normalizer := model.get_vec_normalize_env()) is not None:
            view = replace(
                view,
                transforms=(Transform("VecNormalize", False, normalizer.normalize_obs), *view.transforms),
            )
        elif hasattr(model, "rollout_buffer") and model._last_original_obs is not None:
            _warn(
                "the model was trained under VecNormalize, but gets raw observations. Unless norm_obs was "
                "False, pass VecNormalize.load(path, venv) as the environment"
            )
    box = model.action_space
    rescaled = (
        hasattr(box, "low") and np.isfinite(box.low).all() and (box.low.min(), box.high.max()) != (-1, 1)
    )
    if rescaled and not any(each.name == "RescaleAction" for each in view.transforms):
        _warn(f"the model was trained on the actions {box}. Pass the environment with its RescaleAction")
    return view


class _Adapter:
    """Carries batches through the wrappers, and counts the actions that arrive outside the box."""

    def __init__(self, view: View) -> None:
        self._view, self.actions, self.outside = view, 0, 0

    def call(self, policy: Policy, observations: Array) -> Array:
        return self.to_env(raw_actions(policy, self._view.economy.task, self.to_policy(observations)))

    def to_policy(self, observations: Array) -> Array:
        return self._view.transform_observations(observations)

    def to_env(self, actions: Array) -> Array:
        rows = self._view.transform_actions(actions.reshape(-1, actions.shape[-1]))
        self.actions += len(rows)
        self.outside += count_outside(rows)
        return np.asarray(np.clip(rows, -1.0, 1.0)).reshape(actions.shape)


class _WrappedRandomPolicy(RandomPolicy):
    def __init__(self, policy: RandomPolicy, adapter: _Adapter) -> None:
        self._policy, self._adapter = policy, adapter

    def sample(self, observations: Array, draws: Draws) -> Array:
        return self._adapter.to_env(self._policy.sample(self._adapter.to_policy(observations), draws))

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        actions, probabilities = self._policy.action_distribution(self._adapter.to_policy(observations))
        return self._adapter.to_env(actions), probabilities

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        return _WrappedRandomPolicy(self._policy.for_households(households, draws), self._adapter)

    def types(self) -> list[tuple[float, RandomPolicy]]:
        return [(share, _WrappedRandomPolicy(kind, self._adapter)) for share, kind in self._policy.types()]
