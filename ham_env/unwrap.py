"""An environment seen through its wrappers.

Solvers, scores and data compute from the economy itself, and never call `step`. So each wrapper must be known
to change nothing, or be applied by `envs/translation.py`, or be refused. `view_of` sorts them.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from ham_env import access, checks
from ham_env.economy.economy import Economy, economy_of
from ham_env.economy.task import same_z

# Wrappers by the names that `kind_of` gives. These leave observations, actions and rewards as they are.
PASS_THROUGH = {
    "Wrapper",
    "VectorWrapper",
    "TimeLimit",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "Autoreset",
    "DictInfoToList",
    "RecordEpisodeStatistics",
    "RenderCollection",
    "RecordVideo",
    "HumanRendering",
    "AddWhiteNoise",
    "ObstructView",
    "Monitor",
    "VecMonitor",
    "VecCheckNan",
    "VecVideoRecorder",
    "DataCollector",
    "EquilibriumWrapper",
    "VectorEquilibriumWrapper",
}
# These have no effect on their own, since the environment clips actions and its observations are flat.
HARMLESS = {"ClipAction", "FlattenObservation"}
# Fixed maps of one action or observation. TransformAction and TransformObservation are not among them,
# since their functions may draw noise, remember the past or read the environment.
TRANSFORMS = {
    "RescaleAction",
    "RescaleObservation",
    "NormalizeObservation",
    "DtypeObservation",
    "ReshapeObservation",
    "VecNormalize",
}
# A policy never sees these, and a score is always in the household's own utility.
REWARDS = {"TransformReward", "ClipReward", "NormalizeReward", "VectorizeTransformReward"}
_KNOWN = PASS_THROUGH | HARMLESS | TRANSFORMS | REWARDS

_REMEDY = (
    "Pass the environment without it, such as env.unwrapped, and move the wrapper's transformation into "
    "the policy"
)


@dataclass(frozen=True)
class View:
    """An environment's economy, and the wrappers around it that matter.

    Attributes:
        economy: That of the unwrapped environment.
        time_limits: Of every `TimeLimit` and vector environment.
        wrappers: Those that act on observations, actions or rewards, from the outermost inward.
    """

    economy: Economy
    time_limits: tuple[int, ...] = ()
    wrappers: tuple[Any, ...] = ()

    def names(self, kinds: set[str]) -> list[str]:
        """The names of its wrappers that are of these kinds."""
        return [name for wrapper in self.wrappers if (name := type(wrapper).__name__) in kinds]

    def require_bare(self, user: str) -> None:
        """Raise if a wrapper changes observations, actions or rewards. `user` names the caller."""
        if names := self.names(TRANSFORMS | REWARDS):
            raise ValueError(f"{user} uses the unwrapped environment, and cannot apply {names[0]}. {_REMEDY}")


def view_of(env: Any) -> View:
    """The view of an `Economy`, a single or vector environment, or a Stable-Baselines3 `VecEnv`."""
    kind = kind_of(f"{type(env).__module__}:{type(env).__name__}")
    if kind in ("SyncVectorEnv", "DummyVecEnv"):
        return _common_view(env.envs, kind)
    if kind in ("AsyncVectorEnv", "SubprocVecEnv"):
        return _common_view(_local_copies(env.call if kind == "AsyncVectorEnv" else env.env_method), kind)
    if hasattr(env, "venv"):
        return _add_wrapper(view_of(env.venv), env, kind)
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return _add_wrapper(view_of(env.env), env, kind)
    economy = economy_of(env)
    if env is not economy and not all(
        method.__module__.startswith("ham_env.") for method in (env.step, env.reset)
    ):
        raise ValueError(
            f"{type(env).__name__} has its own step or reset, which would be bypassed. Describe the change "
            "as an economy, or pass a plain environment"
        )
    limit = getattr(env, "max_episode_steps", -1)
    return View(economy, (limit,) if limit > 0 else ())


def bare_economy(env: Any, user: str) -> Economy:
    """The economy of an environment that no wrapper alters. `user` names the caller, for the refusal."""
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


def kind_of(entry_point: str) -> str:
    """The class's name from `module:Class` if a known library defines it, and otherwise the whole string.

    So a library may move its classes between modules, and a subclass, which may do anything, is not known.
    """
    known = entry_point.startswith(("gymnasium.", "stable_baselines3.", "minari.", "ham_env."))
    return entry_point.rpartition(":")[2] if known else entry_point


def same_economy(one: Economy, other: Economy) -> bool:
    """Whether two economies differ at most in how their arguments were written.

    A default may be left out or spelled out, one number may stand for a list of equal ones, and `z` may
    differ by rounding.
    """
    if not same_z(one.z, other.z):
        return False
    other = other.under(one.z)
    # Budget sets that are written differently are the same if they make the same budget.
    return one == other or (one == replace(other, budget_set=one.budget_set) and one.budget == other.budget)


def parameter_refusal(economy: Economy, name: str, value: Any) -> str | None:
    """Why setting this attribute would not do what it seems to, if it names a parameter of the economy."""
    if (
        name.startswith("_")
        or name not in economy.parameters
        or np.array_equal(value, economy.arguments.get(name, ()))
    ):
        return None
    remedy = f'gym.make("{economy.id}", {name}={checks.shown(value)})'
    remedy += ", or set z on an EquilibriumWrapper" if name == "z" else ""
    return f"{name} is fixed once an environment is made. Make another with {remedy}"


def _add_wrapper(inner: View, wrapper: Any, kind: str) -> View:
    """The view through one more wrapper."""
    if kind not in _KNOWN:
        raise ValueError(f"the wrapper {kind} would be bypassed, because it is not supported. {_REMEDY}")
    if kind == "NormalizeObservation" and wrapper.update_running_mean:
        raise ValueError(
            "NormalizeObservation still updates its statistics, so a policy behind it has no fixed score. "
            "Freeze them first: set update_running_mean = False on that wrapper"
        )
    if kind not in PASS_THROUGH:
        return replace(inner, wrappers=(wrapper, *inner.wrappers))
    for name, value in vars(wrapper).items():  # `env.discount = 0.9` lands on the outermost wrapper
        if refusal := parameter_refusal(inner.economy, name, value):
            raise ValueError(f"{name} was set on the wrapper {kind}, where it has no effect: {refusal}")
    if kind == "TimeLimit":
        # A private field, since the only public record of the limit is a spec, which may be None.
        return replace(inner, time_limits=(*inner.time_limits, wrapper._max_episode_steps))
    return inner


def _local_copies(call: Callable[..., Sequence[Any]]) -> list[Any]:
    """Environments like those in other processes, made from their specs. `call` calls a method of each."""
    # Names first, from `<TimeLimit<HouseholdEnv<id>>>`: a spec that cannot be pickled would end its process.
    for description in call("__str__"):
        for name in description.split("<")[1:-1]:
            if name not in {"HouseholdEnv"} | _KNOWN - {"NormalizeObservation", "TransformReward"}:
                raise ValueError(f"{name} is in another process, and would be bypassed. {_REMEDY}")
    copies = []
    for spec, economy in zip(
        call("get_wrapper_attr", "spec"), call("get_wrapper_attr", "economy"), strict=True
    ):
        if spec is None:
            raise ValueError("environments in other processes must come from gym.make, or be passed singly")
        wrappers = [
            each for each in spec.additional_wrappers if kind_of(each.entry_point) not in PASS_THROUGH
        ]
        copies.append(gym.make(replace(spec, kwargs={"economy": economy}, additional_wrappers=wrappers)))
    return copies


def _common_view(envs: Sequence[Any], holder: str) -> View:
    """The view that all the sub-environments of a vector environment share."""
    first, *others = views = [view_of(env) for env in envs]
    for view in others:
        if not same_economy(view.economy, first.economy):
            raise ValueError(f"the environments in this {holder} have different economies. Pass one of them")
        if _settings(view) != _settings(first):
            raise ValueError(
                f"the environments in this {holder} differ in their wrappers, {first.names(_KNOWN)} and "
                f"{view.names(_KNOWN)}, or in those wrappers' settings. Pass one of them"
            )
    return replace(first, time_limits=tuple(limit for view in views for limit in view.time_limits))


def _settings(view: View) -> list[tuple[Any, ...]]:
    """What determines each wrapper's map: its class, its spaces and any running statistics."""
    return [
        (type(each), each.observation_space, each.action_space, getattr(each, "obs_rms", None))
        for each in view.wrappers
    ]
