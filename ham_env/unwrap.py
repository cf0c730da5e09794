"""An environment seen through its wrappers.

Scores, data and populations come from the economy itself, never from `step`. So each wrapper must be known
to change nothing, or be applied here, or be refused.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy, economy_of
from ham_env.envs import access, common
from ham_env.envs import known_wrappers as known
from ham_env.envs.household import HouseholdEnv
from ham_env.envs.vector import HouseholdVectorEnv

_REMEDY = (
    "Pass the environment without it, such as env.unwrapped, and move the wrapper's transformation into "
    "the policy"
)


@dataclass(frozen=True)
class Transform:
    """What a wrapper does to a batch of actions (if `of_actions`) or of observations."""

    name: str
    of_actions: bool
    apply: Callable[[Array], Array]

    @property
    def has_effect(self) -> bool:
        """The environment clips actions anyway, and its observations are flat."""
        return self.name not in ("ClipAction", "FlattenObservation")


@dataclass(frozen=True)
class View:
    """An environment's economy, and what its wrappers do.

    Attributes:
        economy: That of the unwrapped environment.
        time_limits: Of every `TimeLimit` and vector environment.
        transforms: Of observations and actions, from the outermost wrapper inward.
        rewards: The names of the wrappers that change rewards.
    """

    economy: Economy
    time_limits: tuple[int, ...] = ()
    transforms: tuple[Transform, ...] = ()
    rewards: tuple[str, ...] = ()

    def require_bare(self, user: str) -> None:
        """Raise if a wrapper changes observations, actions or rewards. `user` names the caller."""
        if effective := [each.name for each in self.transforms if each.has_effect] + list(self.rewards):
            raise ValueError(
                f"{user} uses the unwrapped environment, and cannot apply {effective[0]}. {_REMEDY}"
            )

    def transform_observations(self, observations: Array) -> Array:
        """The economy's observations, as a policy outside the wrappers gets them."""
        for each in reversed(self.transforms):
            observations = observations if each.of_actions else each.apply(observations)
        return observations

    def transform_actions(self, actions: Array) -> Array:
        """Such a policy's actions, as the economy gets them."""
        for each in self.transforms:
            actions = each.apply(actions) if each.of_actions else actions
        return actions


def bare_economy(env: Any, user: str) -> Economy:
    """The economy of an environment that no wrapper alters. `user` names who asks, for the refusal."""
    view = view_of(env)
    view.require_bare(user)
    return view.economy


def unwrapped_economy(env: Any, user: str) -> Economy:
    """The economy, for a solver named `user`, with a warning if wrappers are being ignored."""
    if user != "CFQI":  # it takes only the task, which every learner may know
        access.note("solve")
    try:
        return bare_economy(env, user)
    except ValueError as error:
        economy = economy_of(env)
        warnings.warn(f"{user} ignores the environment's wrappers: {error}", stacklevel=3)
        return economy


def view_of(env: Any) -> View:
    """The view of an `Economy`, a single or vector environment, or a Stable-Baselines3 `VecEnv`."""
    kind = known.kind_of(f"{type(env).__module__}:{type(env).__name__}")
    if kind in known.LOCAL_COPIES:
        return _common_view([view_of(each) for each in env.envs], type(env).__name__)
    if kind in known.REMOTE_COPIES:
        return _common_view(_remote_views(getattr(env, "env_method", None) or env.call), type(env).__name__)
    fields = getattr(env, "__dict__", {})
    if "venv" in fields or isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return _add_wrapper(env, kind, view_of(fields.get("venv") or env.env))
    for ours in (HouseholdEnv, HouseholdVectorEnv):
        if isinstance(env, ours) and (type(env).step, type(env).reset) != (ours.step, ours.reset):
            raise ValueError(
                f"{type(env).__name__} has its own step or reset, which would be bypassed. Describe the "
                "change as an economy, or pass a plain environment"
            )
    economy, limit = economy_of(env), fields.get("max_episode_steps", -1)
    return View(economy, (limit,) if limit > 0 else ())


def _add_wrapper(wrapper: Any, kind: str, inner: View) -> View:
    name = type(wrapper).__name__
    if kind in known.PASS_THROUGH:
        for field, value in vars(wrapper).items():  # `env.discount = 0.9` lands on the outermost wrapper
            if refusal := common.fixed_parameter(inner.economy, field, value):
                raise ValueError(f"{field} was set on the wrapper {name}, where it has no effect: {refusal}")
        limits = (wrapper._max_episode_steps,) if name == "TimeLimit" else ()
        return replace(inner, time_limits=(*inner.time_limits, *limits))
    if kind in known.REWARDS:
        return replace(inner, rewards=(name, *inner.rewards))
    if kind == known.VEC_NORMALIZE:
        apply = wrapper.normalize_obs
    elif kind in known.ACTIONS | known.OBSERVATIONS:
        apply = _batch_form(getattr(wrapper, "wrapper", wrapper))  # a vector wrapper may hold a single one
    else:
        raise ValueError(
            f"the wrapper {name} would be bypassed, because it is not a supported wrapper. {_REMEDY}"
        )
    return replace(inner, transforms=(Transform(name, kind in known.ACTIONS, apply), *inner.transforms))


def _batch_form(wrapper: Any) -> Callable[[Array], Array]:
    name = type(wrapper).__name__
    if name == "NormalizeObservation":
        if wrapper.update_running_mean:
            raise ValueError(
                "NormalizeObservation still updates its statistics, so a policy behind it has no fixed "
                "score. Freeze them first: set update_running_mean = False on that wrapper"
            )
        mean, scale = wrapper.obs_rms.mean, np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        return lambda batch: np.asarray((batch - mean) / scale, np.float32)
    if name in ("FlattenObservation", "ReshapeObservation", "DtypeObservation"):
        space = wrapper.observation_space
        return lambda batch: batch.reshape(len(batch), *space.shape).astype(space.dtype)
    return lambda batch: np.asarray(wrapper.func(batch))


def _remote_views(call: Callable[..., Sequence[Any]]) -> list[View]:
    """Copies in other processes. Their wrappers are rebuilt here from their specs."""
    stateless = (known.PASS_THROUGH | known.REWARDS | known.ACTIONS | known.OBSERVATIONS) - known.STATEFUL
    # Names first: asking a copy for what it cannot pickle would end its process.
    for name in re.findall(r"<(\w+)(?=<)", "".join(call("__str__"))):
        if name != "HouseholdEnv" and not any(kind.endswith(f":{name}") for kind in stateless):
            raise ValueError(f"{name} is in another process, and would be bypassed. {_REMEDY}")
    views = []
    for spec, economy in zip(*(call("get_wrapper_attr", name) for name in ("spec", "economy")), strict=True):
        if spec is None:
            raise ValueError("environments in other processes must come from gym.make, or be passed singly")
        env: Any = HouseholdEnv(economy)
        for wrapper in spec.additional_wrappers:
            kind = known.kind_of(wrapper.entry_point)
            if kind not in stateless:
                raise ValueError(f"{wrapper.name} is in another process, and would be bypassed. {_REMEDY}")
            if kind not in known.PASS_THROUGH:
                env = getattr(gym.wrappers, wrapper.name)(env, **wrapper.kwargs)
        limit = spec.max_episode_steps
        views.append(replace(view_of(env), time_limits=(limit,) if limit else ()))
    return views


def _common_view(views: Sequence[View], holder: str) -> View:
    first, task = views[0], views[0].economy.task
    observations = np.outer([0.0, 1.0, 2.0], np.ones(task.observation_size, np.float32))
    actions = np.outer([-0.5, 0.25, 0.5], np.ones(task.action_size))
    for view in views[1:]:
        if not common.same_economy(view.economy, first.economy):
            raise ValueError(f"the environments in this {holder} have different economies. Pass one of them")
        if not (
            np.array_equal(
                view.transform_observations(observations), first.transform_observations(observations)
            )
            and np.array_equal(view.transform_actions(actions), first.transform_actions(actions))
        ):
            names = ", ".join(sorted({each.name for each in (*first.transforms, *view.transforms)}))
            raise ValueError(f"the environments in this {holder} differ in {names}. Pass one of them")
    return replace(
        first,
        time_limits=tuple(limit for view in views for limit in view.time_limits),
        rewards=tuple(name for view in views for name in view.rewards),
    )
