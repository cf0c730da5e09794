"""Transitions to and from Minari datasets. Reading one never runs or imports anything that it names."""

from __future__ import annotations

import json
import re
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ham_env import checks, unwrap
from ham_env.checks import Array, ConvergenceError
from ham_env.data.exports import episode_ends, episodes, minari_rows
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy, economy_of
from ham_env.economy.policies import Policy, UniformPolicy
from ham_env.envs import common
from ham_env.envs.equilibrium import EquilibriumWrapper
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
    ends = episode_ends(rows)
    buffers = [
        minari.data_collector.EpisodeBuffer(
            observations=observations,
            actions=rows["actions"][steps],
            rewards=rows["rewards"][steps],
            terminations=rows["terminals"][steps],
            truncations=ends[steps] & ~rows["terminals"][steps],
        )
        for steps, observations in episodes(rows)
    ]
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
    """The policy's mean undiscounted return. A very long episode is extended at its later mean reward."""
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
    if isinstance(dataset, str):
        name, chosen = dataset, None
        folder = Path(minari.storage.get_dataset_path(name), "data")
    else:
        name, chosen = dataset.id, dataset.episode_indices
        folder = Path(dataset.storage.data_path)
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no local Minari dataset {checks.shown(name)} in {folder.parent}")
    try:
        return _read(folder, name, chosen)
    except ValueError as error:
        raise ValueError(f"cannot load the Minari dataset {name}: {error}") from error
    except (OSError, KeyError, TypeError, AttributeError, AssertionError) as error:
        raise ValueError(f"cannot load the Minari dataset {name}: it is damaged ({error!r})") from error


def _read(folder: Path, name: str, episode_indices: Array | None) -> dict[str, Any]:
    """The fields of `Transitions`, from these episodes of a dataset's folder. The spec is read as JSON."""
    import h5py
    from minari import MinariDataset

    # Private, since Minari's public loader runs the stored spec's entry point if a space is missing.
    from minari.dataset._storages import get_minari_storage

    metadata = json.loads((folder / "metadata.json").read_bytes())
    if metadata.get("env_spec") is None:
        raise ValueError("it does not record its environment")
    spec = json.loads(metadata["env_spec"])
    economy = _logged_economy(spec, name)
    if metadata["data_format"] == "hdf5":
        with h5py.File(folder / "main_data.hdf5", "r") as file:
            require_self_contained(file)
    storage = get_minari_storage(metadata["data_format"])(
        folder, common.observation_space(economy), common.action_space(economy)
    )
    logged = list(MinariDataset(storage, episode_indices).iterate_episodes())
    return minari_rows(logged) | {
        "env_id": economy.id,
        "arguments": economy.arguments,
        "seed": json.loads(metadata.get("concave_ham_seed", "null")),
        "behavior": metadata.get("algorithm_name", "unknown"),
        "horizon": spec.get("max_episode_steps") or economy.task.states.lifespan or max(map(len, logged)),
    }


def _logged_economy(spec: Mapping[str, Any], name: str) -> Economy:
    """The economy that was in force, after the spec's wrappers. Warns of those that may change rows."""
    arguments = {k: v for k, v in (spec.get("kwargs") or {}).items() if k != "render_mode"}
    env_id = arguments.pop("economy", spec["id"])
    unknown = []
    if spec["entry_point"] != "ham_env.envs.household:HouseholdEnv":
        unknown.append(checks.shown(spec["entry_point"]))
    for wrapper in spec.get("additional_wrappers") or ():
        kind = unwrap.kind_of(wrapper["entry_point"])
        capital = (wrapper["kwargs"] or {}).get("capital")
        if kind == "EquilibriumWrapper" and capital is not None:
            arguments["z"] = EquilibriumWrapper(HouseholdEnv(env_id, **arguments), capital).z
        elif kind not in unwrap.PASS_THROUGH:
            unknown.append(wrapper["name"])
    economy = make_economy(env_id, arguments)  # a foreign environment gets this error, and no warning
    if unknown:
        warnings.warn(
            f"the Minari dataset {name} was logged through {', '.join(unknown)}, so its rows may not be the "
            f"observations, actions and rewards of {checks.shown(env_id)}. They are loaded as they are",
            stacklevel=5,
        )
    return economy
