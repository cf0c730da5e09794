"""Any policy, behind any supported wrappers, as a policy of the economy itself.

`translated` is the entry point. It yields a function if the policy is deterministic, a `RandomPolicy` if it
is not, and a `HistoryPolicy` if it remembers its episode.
"""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.wrappers import FlattenObservation, ReshapeObservation

from ham_env import access
from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, RandomPolicy, count_outside, outside_note, raw_actions
from ham_env.economy.start import uniform_start
from ham_env.unwrap import REWARDS, TRANSFORMS, View

SAMPLES = 64  # actions drawn at each state, in place of a policy's unknown distribution
_PROBE_ROWS = 500
_PROBE_CALLS = 128
_ROUNDING = 1e-4  # actions that differ by less count as the same

_warn = partial(warnings.warn, stacklevel=4)


@dataclass
class SampledPolicy(RandomPolicy):
    """A stochastic policy that can only be called. Its action distribution is a sample of its actions.

    Attributes:
        act: From a batch of observations to a batch of actions.
        stateful: Its actions also depend on its earlier calls, or on a row's position in the batch.
    """

    act: Callable[[Array], Array]
    stateful: bool

    def sample(self, observations: Array, draws: Draws | None = None) -> Array:
        return self.act(observations.astype(np.float32))

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        # A call for each sample, since a policy may draw one number for its whole batch.
        actions = [self.sample(observations) for _ in range(SAMPLES)]
        return np.stack(actions, axis=1), np.full((len(observations), SAMPLES), 1 / SAMPLES)


class HistoryPolicy(NamedTuple):
    """A policy that remembers its episode. `act` takes a batch of one observation, and the last reward."""

    reset: Callable[[], object]
    act: Callable[[Array, float], Array]


@contextlib.contextmanager
def translated(policy: Any, view: View, probe: bool = True, history: bool = False) -> Iterator[Any]:
    """The policy as it acts on the unwrapped environment. On exit, it warns if actions had to be clipped.

    Args:
        policy: It acts from outside the wrappers.
        view: The economy and its wrappers.
        probe: Call the policy first to see whether it draws its own noise. If so, it comes back as a
            `SampledPolicy`, so that one draw is never taken for its action.
        history: Accept a policy that needs its history, which comes back as a `HistoryPolicy`.
    """
    access.note("rollout")
    if (names := view.names(TRANSFORMS)) and isinstance(getattr(policy, "z", None), tuple):
        _warn(
            f"the policy was made for the unwrapped environment, but acts through {names[0]}. "
            "Pass env.unwrapped"
        )
    if hasattr(policy, "get_vec_normalize_env"):
        view = _with_training_wrappers(policy, view)
    adapter = _Adapter(view)
    if needs_history(policy):
        if not history:
            raise ValueError(
                "the policy needs its history, so only evaluate and exploitability can take it. Here a "
                "policy must depend on the current observation alone"
            )
        if names := view.names(REWARDS):
            raise ValueError(
                f"the policy reads its rewards, and {names[0]} cannot be applied to them here. Pass the "
                "environment without it, and let the policy transform them itself"
            )

        def act(observations: Array, reward: float) -> Array:
            def predict(batch: Array) -> Any:
                return [policy.predict(batch[0], reward)]

            return adapter.call(predict, observations.astype(np.float32))

        yield HistoryPolicy(policy.reset, act)
    elif isinstance(policy, RandomPolicy):
        yield _WrappedRandomPolicy(policy.for_task(view.economy.task), adapter) if view.wrappers else policy
    else:
        # Our learners' and solvers' own `predict` is deterministic, and can be slow to probe.
        module = str(getattr(getattr(policy, "predict", None), "__module__", ""))
        ours = module.startswith(("ham_env.", "ham_agents.")) and not getattr(policy, "stochastic", False)
        # Another adapter for the probe, whose actions should not count toward the warning.
        kind = _classify(partial(_Adapter(view).call, policy), view.economy) if probe and not ours else None
        if kind == "stateful":
            _warn(
                "the policy's actions depend on its earlier calls, or on a row's position in the batch. Its "
                "state is never reset here, so the result may differ from that of separate episodes"
            )
        call = partial(adapter.call, policy)
        yield SampledPolicy(call, kind == "stateful") if kind else call
    if adapter.outside:
        _warn(outside_note("the policy's actions", adapter.outside / adapter.actions))


def needs_history(policy: Any) -> bool:
    """Whether it has `reset()` and `predict(observation, reward)`, like d3rlpy's stateful transformers."""
    if hasattr(policy, "as_stateful_wrapper"):
        raise ValueError(
            f"{type(policy).__name__} needs a target return. Pass its as_stateful_wrapper(target_return)"
        )
    try:
        return callable(policy.reset) and list(inspect.signature(policy.predict).parameters)[1:2] == [
            "reward"
        ]
    except (AttributeError, TypeError, ValueError):
        return False


def _classify(act: Callable[[Array], Array], economy: Economy) -> str | None:
    """Whether repeated calls show a policy to be "stochastic" or "stateful". None if it is deterministic."""
    # States of all kinds, moved toward the borrowing limit, near which most households live.
    rng = np.random.default_rng(0)
    limit = economy.budget.min_assets
    holdings, state = uniform_start(economy, rng, _PROBE_ROWS)
    holdings_near_limit = limit + rng.random(_PROBE_ROWS) ** 2 * np.subtract(holdings, limit)
    observations = np.column_stack([*holdings_near_limit, *economy.income.entries_of(state)])

    def call(rows: Array) -> Array:
        return np.array(act(rows.astype(np.float32)))  # copies, since a policy may write to either array

    same = partial(np.allclose, rtol=0, atol=_ROUNDING)
    first = call(observations)
    # Rare exploration, decided once for a whole batch, shows only over many calls.
    repeated = (call(observations[:4]) for _ in range(_PROBE_CALLS))
    if same(first, call(observations)) and same(next(repeated), list(repeated)):
        return None if same(first[::-1], call(observations[::-1])) else "stateful"
    actions = np.array([call(observations) for _ in range(_PROBE_CALLS)])
    noise = actions - actions.mean(axis=0)
    # Four standard errors of the autocorrelation, if all rows share their noise.
    correlated = abs(np.sum(noise[1:] * noise[:-1])) > 4 / _PROBE_CALLS**0.5 * np.sum(noise**2)
    return "stateful" if correlated and not same(noise, 0) else "stochastic"


def _with_training_wrappers(model: Any, view: View) -> View:
    """The view with any `VecNormalize` that a Stable-Baselines3 model holds. Warns of missing wrappers."""
    if not view.names({"VecNormalize"}):
        if normalizer := model.get_vec_normalize_env():
            view = replace(view, wrappers=(normalizer, *view.wrappers))
        # A private field, since a saved model has no public record of having been trained under VecNormalize.
        elif hasattr(model, "rollout_buffer") and model._last_original_obs is not None:
            _warn(
                "the model was trained under VecNormalize, but gets raw observations. Unless norm_obs was "
                "False, pass VecNormalize.load(path, venv) as the environment"
            )
    box = model.action_space
    rescaled = hasattr(box, "low") and box.is_bounded() and (box.low.min(), box.high.max()) != (-1, 1)
    if rescaled and not view.names({"RescaleAction"}):
        _warn(f"the model was trained on the actions {box}. Pass the environment with its RescaleAction")
    return view


class _Adapter:
    """Carries batches through the wrappers, and counts the actions that arrive outside the box."""

    def __init__(self, view: View) -> None:
        self._task = view.economy.task
        # A vector wrapper may hold the single wrapper that it applies to each row.
        self._wrappers = [getattr(each, "wrapper", each) for each in view.wrappers]
        self.actions = self.outside = 0

    def call(self, policy: Policy, observations: Array) -> Array:
        """The policy's actions at the economy's observations, as the economy gets them."""
        return self.to_env(raw_actions(policy, self._task, self.to_policy(observations)))

    def to_policy(self, observations: Array) -> Array:
        """The economy's observations, as a policy outside the wrappers gets them."""
        for wrapper in reversed(self._wrappers):
            if isinstance(wrapper, FlattenObservation | ReshapeObservation):  # their methods take no batch
                observations = observations.reshape(-1, *wrapper.observation_space.shape or ())
                continue
            for method in ("observation", "observations", "normalize_obs"):
                if hasattr(wrapper, method):
                    observations = getattr(wrapper, method)(observations)
        return observations

    def to_env(self, actions: Array) -> Array:
        """Such a policy's actions, whose last axis is one action, as the economy gets them."""
        rows = actions.reshape(-1, actions.shape[-1])
        for wrapper in self._wrappers:
            if hasattr(wrapper, "action"):
                rows = wrapper.action(rows)
        self.actions += len(rows)
        self.outside += count_outside(rows)
        return np.asarray(rows.clip(-1.0, 1.0).reshape(actions.shape))


@dataclass
class _WrappedRandomPolicy(RandomPolicy):
    """A `RandomPolicy` that acts from outside the wrappers."""

    policy: RandomPolicy
    adapter: _Adapter

    def sample(self, observations: Array, draws: Draws) -> Array:
        return self.adapter.to_env(self.policy.sample(self.adapter.to_policy(observations), draws))

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        actions, probabilities = self.policy.action_distribution(self.adapter.to_policy(observations))
        return self.adapter.to_env(actions), probabilities

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        return replace(self, policy=self.policy.for_households(households, draws))

    def types(self) -> list[tuple[float, RandomPolicy]]:
        return [(share, replace(self, policy=policy)) for share, policy in self.policy.types()]
