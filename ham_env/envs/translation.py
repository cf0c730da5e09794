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
from ham_env.economy.policies import Policy, RandomPolicy, ask, count_outside, outside_note
from ham_env.envs import access
from ham_env.envs.stochastic import SampledPolicy, classify
from ham_env.envs.wrappers import Map, View


@contextlib.contextmanager
def translated(policy: Policy, view: View, probe: bool = True) -> Iterator[Policy]:
    """The policy as it acts on the unwrapped environment. On exit, it warns if actions had to be clipped.

    Args:
        policy: It acts from outside the wrappers.
        view: The economy and its wrappers.
        probe: Call the policy first to see whether it draws its own noise. If so, it comes back as a
            `SampledPolicy`, so that one draw is never taken for its action.
    """
    access.note("rollout")
    changers = [each.name for each in view.maps if each.matters]
    if changers and isinstance(getattr(policy, "z", None), tuple):
        _warn(f"the policy was made for the bare economy, but acts through {changers[0]}. Pass env.unwrapped")
    if hasattr(policy, "get_vec_normalize_env"):
        view = _as_trained(policy, view)
    passage = _Passage(view)
    if isinstance(policy, RandomPolicy):
        yield _RandomThrough(policy.for_task(view.economy.task), passage) if view.maps else policy
    else:
        act = partial(passage.call, policy)
        probe = probe and not _is_our_greedy_policy(policy)
        kind = classify(partial(_Passage(view).call, policy), view.economy) if probe else "deterministic"
        if kind == "stateful":
            _warn(
                "the policy's actions depend on its earlier calls, or on a row's position in the batch. Its "
                "state is never reset here, so the result may differ from that of separate episodes"
            )
        yield act if kind == "deterministic" else SampledPolicy(act, stateful=kind == "stateful")
    if passage.outside:
        _warn(outside_note("the policy's actions", passage.outside / passage.actions))


def _is_our_greedy_policy(policy: Policy) -> bool:
    """Our learners' and solvers' own `predict` is deterministic, and can be slow to probe."""
    module = str(getattr(getattr(policy, "predict", None), "__module__", ""))
    return module.startswith(("ham_env.", "ham_agents."))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _as_trained(model: Any, view: View) -> View:
    """A Stable-Baselines3 model remembers something of the wrappers that it was trained behind."""
    if not any(each.name == "VecNormalize" for each in view.maps):
        if (normalizer := model.get_vec_normalize_env()) is not None:
            view = replace(view, maps=(Map("VecNormalize", False, normalizer.normalize_obs), *view.maps))
        elif hasattr(model, "rollout_buffer") and model._last_original_obs is not None:
            _warn(
                "the model was trained under VecNormalize, but gets raw observations. Unless norm_obs was "
                "False, pass VecNormalize.load(path, venv) as the environment"
            )
    box = model.action_space
    rescaled = (
        hasattr(box, "low") and np.isfinite(box.low).all() and (box.low.min(), box.high.max()) != (-1, 1)
    )
    if rescaled and not any(each.name == "RescaleAction" for each in view.maps):
        _warn(f"the model was trained on the actions {box}. Pass the environment with its RescaleAction")
    return view


class _Passage:
    """Carries batches through the wrappers, and counts the actions that arrive outside the box."""

    def __init__(self, view: View) -> None:
        self._view, self.actions, self.outside = view, 0, 0

    def call(self, policy: Policy, observations: Array) -> Array:
        return self.inward(ask(policy, self._view.economy.task, self.outward(observations)))

    def outward(self, observations: Array) -> Array:
        return self._view.observed(observations)

    def inward(self, actions: Array) -> Array:
        rows = self._view.enacted(actions.reshape(-1, actions.shape[-1]))
        self.actions += len(rows)
        self.outside += count_outside(rows)
        return np.asarray(np.clip(rows, -1.0, 1.0)).reshape(actions.shape)


class _RandomThrough(RandomPolicy):
    def __init__(self, policy: RandomPolicy, passage: _Passage) -> None:
        self._policy, self._passage = policy, passage

    def sample(self, observations: Array, draws: Draws) -> Array:
        return self._passage.inward(self._policy.sample(self._passage.outward(observations), draws))

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        actions, probabilities = self._policy.action_distribution(self._passage.outward(observations))
        return self._passage.inward(actions), probabilities

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        return _RandomThrough(self._policy.for_households(households, draws), self._passage)

    def types(self) -> list[tuple[float, RandomPolicy]]:
        return [(share, _RandomThrough(kind, self._passage)) for share, kind in self._policy.types()]
