"""Transitions to and from Minari datasets. Reading one never runs or imports anything that it names."""

from __future__ import annotations

import importlib
import json
import re
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array, ConvergenceError
from ham_env.data.exports import episodes
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy, economy_of
from ham_env.economy.policies import Policy, UniformPolicy
from ham_env.envs import common, known_wrappers
from ham_env.envs.household import HouseholdEnv
from ham_env.files import require_self_contained

_REFERENCE_EPISODES, _REFERENCE_STEPS = 1000, 1000


def to_minari(rows: Mapping[str, Array], header: Mapping[str, Any], env: Any, dataset_id: str) -> Any:
    """Store the rows as a local Minari dataset, with `env`'s spec and reference scores, and return it."""
    minari = checks.require("minari", "minari")
    checks.require("PIL", "minari")
    if not re.fullmatch(r"([\w-][\w/-]*[\w-]/)?[\w-]+-v\d+", dataset_id):
        raise ValueError(f"a Minari id must look like namespace/name-v0, got {checks.shown(dataset_id)}")
    folder = minari.storage.get_dataset_path(dataset_id)
    if folder.exists():
        raise FileExistsError(f"the Minari dataset {dataset_id} exists. Remove it with minari.delete_dataset")
    if len(rows["timeouts"]) > 1 and (rows["timeouts"] | rows["terminals"]).all():
        raise ValueError(
            "Minari stores trajectories, but these transitions are independent. Use save() instead"
        )
    buffers = []
    for part, observations in episodes(rows):
        truncations = rows["timeouts"][part].copy()
        truncations[-1] = not rows["terminals"][part][-1]
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                observations=observations,
                actions=rows["actions"][part],
                rewards=rows["rewards"][part],
                terminations=rows["terminals"][part],
                truncations=truncations,
            )
        )
    references = _reference_scores(economy_of(env), header["horizon"])
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`.*` is set to None")  # the author's name and address
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                env=env,
                algorithm_name=header["behavior"],
                description="From concave-ham.",
            )
        dataset.storage.update_metadata({"concave_ham_seed": json.dumps(header["seed"]), **references})
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # what is left would block the next try
        raise
    return dataset


def _reference_scores(economy: Economy, horizon: int) -> dict[str, float]:
    """What `minari.get_normalized_score` maps to 0 and 1: the uniform and the optimal policy's returns."""
    from ham_env.market.exact import optimum_of

    try:
        optimum = optimum_of(economy)
    except (ValueError, ConvergenceError) as error:
        warnings.warn(f"the Minari dataset gets no reference scores: {error}", stacklevel=4)
        return {}
    return {
        "ref_min_score": _mean_return(UniformPolicy(), economy, horizon),
        "ref_max_score": _mean_return(optimum, economy, horizon),
        "num_episodes_average_score": _REFERENCE_EPISODES,
    }


def _mean_return(policy: Policy, economy: Economy, horizon: int) -> float:
    """Undiscounted, as in Minari. A very long episode is extended at the mean of its later rewards."""
    from ham_env.market.simulation import Households

    households = Households(economy, _REFERENCE_EPISODES, np.random.default_rng(0))
    lifespan = economy.task.states.lifespan
    horizon = min(horizon, lifespan or horizon)
    steps = min(horizon, lifespan or _REFERENCE_STEPS)
    rewards = np.array([households.step(households.choose(policy)).mean() for _ in range(steps)])
    return float(rewards.sum() + (horizon - steps) * rewards[steps // 2 :].mean())


def from_minari(dataset: Any) -> dict[str, Any]:
    """The fields of `Transitions`, from a `MinariDataset` or the id of a local one."""
    minari = checks.require("minari", "minari")
    if not isinstance(dataset, str | minari.MinariDataset):
        raise ValueError(f"from_minari takes a MinariDataset or its id, got {checks.shown(dataset)}")
    name = dataset if isinstance(dataset, str) else dataset.id
    folder = (
        Path(minari.storage.get_dataset_path(name), "data")
        if isinstance(dataset, str)
        else Path(dataset.storage.data_path)
    )
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no local Minari dataset {checks.shown(name)} in {folder.parent}")
    try:
        return _read(folder, name, None if isinstance(dataset, str) else dataset.episode_indices)
    except ValueError as error:
        raise ValueError(f"cannot load the Minari dataset {name}: {error}") from error
    except (OSError, KeyError, TypeError, AttributeError, AssertionError) as error:
        raise ValueError(f"cannot load the Minari dataset {name}: it is damaged ({error!r})") from error


def _read(folder: Path, name: str, episode_indices: Array | None) -> dict[str, Any]:
    """Minari's own loader would call `gym.make` on the stored spec if a space were missing.

    So the spec is read here as plain JSON, and the storage is opened with the economy's own spaces.
    """
    metadata = json.loads((folder / "metadata.json").read_bytes())
    if metadata.get("env_spec") is None:
        raise ValueError("it does not record its environment")
    spec = json.loads(metadata["env_spec"])
    env_id, arguments = _logged_economy(spec, name)
    economy = make_economy(env_id, arguments)
    storage = _storage_class(metadata["data_format"], folder)(
        folder, common.observation_space(economy), common.action_space(economy)
    )
    minari = checks.require("minari", "minari")
    logged = list(minari.MinariDataset(storage, episode_indices).iterate_episodes())
    if not logged:
        raise ValueError("it has no episodes")
    return {
        "observations": np.concatenate([e.observations[:-1] for e in logged]),
        "actions": np.concatenate([e.actions for e in logged]),
        "rewards": np.concatenate([e.rewards for e in logged]),
        "next_observations": np.concatenate([e.observations[1:] for e in logged]),
        "terminals": np.concatenate([e.terminations for e in logged]),
        "timeouts": np.concatenate([e.truncations for e in logged]),
        "env_id": env_id,
        "arguments": arguments,
        "seed": json.loads(metadata.get("concave_ham_seed", "null")),
        "behavior": metadata.get("algorithm_name", "unknown"),
        "horizon": spec.get("max_episode_steps")
        or economy.task.states.lifespan
        or max(len(e.rewards) for e in logged),
    }


def _storage_class(data_format: str, folder: Path) -> Callable[..., Any]:
    if checks.choice("data_format", data_format, ("hdf5", "arrow", "parquet")) == "hdf5":
        import h5py

        with h5py.File(folder / "main_data.hdf5", "r") as file:
            require_self_contained(file)
    storages = importlib.import_module("minari.dataset._storages")
    storage: Callable[..., Any] = storages.get_minari_storage(data_format)
    return storage


def _logged_economy(spec: Mapping[str, Any], name: str) -> tuple[str, dict[str, Any]]:
    """The id and the arguments that were in force, after the spec's wrappers."""
    arguments = {k: v for k, v in (spec.get("kwargs") or {}).items() if k != "render_mode"}
    env_id, unknown = arguments.pop("economy", spec["id"]), []
    if spec["entry_point"] != "ham_env.envs.household:HouseholdEnv":
        unknown.append(checks.shown(spec["entry_point"]))
    for wrapper in spec.get("additional_wrappers") or ():
        kind, capital = (
            known_wrappers.kind_of(wrapper["entry_point"]),
            (wrapper["kwargs"] or {}).get("capital"),
        )
        if kind in known_wrappers.MARKET and capital is not None:
            from ham_env.envs.equilibrium import EquilibriumWrapper

            arguments["z"] = EquilibriumWrapper(HouseholdEnv(env_id, **arguments), capital).z
        elif kind not in known_wrappers.PASS_THROUGH:
            unknown.append(wrapper["name"])
    make_economy(env_id, arguments)  # a foreign environment gets this error, and no warning
    if unknown:
        warnings.warn(
            f"the Minari dataset {name} was logged through {', '.join(unknown)}, so its rows may not be the "
            f"observations, actions and rewards of {checks.shown(env_id)}. They are loaded as they are",
            stacklevel=5,
        )
    return env_id, arguments
