"""Flat arrays of transitions to and from the episodes of d3rlpy and Minari."""

from __future__ import annotations

import contextlib
import io
import json
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.envs import known_wrappers

_COARSEST = 1e-3  # float32's step, as a share of the rewards' spread, past which a learner is misled


def import_d3rlpy() -> Any:
    """d3rlpy, without the notice that its import prints."""
    with contextlib.redirect_stderr(io.StringIO()):
        return checks.require("d3rlpy", "d3rlpy")


@contextlib.contextmanager
def quiet_d3rlpy() -> Iterator[Any]:
    """d3rlpy, with the log that it prints to standard output discarded."""
    with contextlib.redirect_stdout(io.StringIO()):
        yield import_d3rlpy()


def episode_ends(rows: Mapping[str, Array]) -> Array:
    """Whether each row is marked as an episode's last, or the next row does not go on from it."""
    ends: Array = rows["terminals"] | rows["timeouts"]
    ends[:-1] |= (rows["next_observations"][:-1] != rows["observations"][1:]).any(axis=1)
    ends[-1] = True
    return ends


def _episodes(rows: Mapping[str, Array]) -> Iterator[tuple[slice, Array]]:
    """Each episode's rows and its observations, the final one included."""
    start = 0
    for stop in (np.flatnonzero(episode_ends(rows)) + 1).tolist():
        final = rows["next_observations"][stop - 1 : stop]
        yield slice(start, stop), np.concatenate([rows["observations"][start:stop], final])
        start = stop


def _single_precision(rewards: Array) -> Array:
    """Rewards as d3rlpy holds them."""
    remedy = (
        "Shift and scale them first, which changes no optimal policy: data.rewards = (r - r.mean()) / r.std()"
    )
    row = np.abs(rewards).argmax()
    if abs(rewards[row]) > np.finfo(np.float32).max:
        raise ValueError(
            f"the reward {rewards[row]:.3g} in row {row} is too large for d3rlpy's float32. {remedy}"
        )
    low, middle, high = np.percentile(rewards, [25, 50, 75])
    spread, step = (high - low) or np.ptp(rewards), float(np.spacing(np.float32(abs(middle))))
    if 0 < _COARSEST * spread < step:
        warnings.warn(
            f"d3rlpy's float32 flattens these rewards: they differ by about {spread:.2g}, and are rounded to "
            f"steps of {step:.2g}. {remedy}",
            stacklevel=4,
        )
    return rewards.astype(np.float32)


def to_d3rlpy(rows: Mapping[str, Array]) -> Any:
    rewards = _single_precision(rows["rewards"])[:, None]
    with quiet_d3rlpy() as d3rlpy:
        episodes = []
        for part, observations in _episodes(rows):
            # d3rlpy drops a truncated episode's last row, so the final observation gets a row of its own.
            terminated = bool(rows["terminals"][part.stop - 1])
            index = [*range(part.start, part.stop), *([] if terminated else [part.stop - 1])]
            earned = rewards[index]
            earned[part.stop - part.start :] = 0  # that row counts in the episode's return
            episodes.append(
                d3rlpy.dataset.Episode(observations[: len(index)], rows["actions"][index], earned, terminated)
            )
        return d3rlpy.dataset.ReplayBuffer(
            d3rlpy.dataset.InfiniteBuffer(),
            episodes=episodes,
            action_space=d3rlpy.ActionSpace.CONTINUOUS,  # or a first action of -1.0 would make it discrete
            action_size=rows["actions"].shape[1],
        )


def from_d3rlpy(buffer: Any) -> dict[str, Array]:
    """The transitions of a `ReplayBuffer`. A terminal row has no next observation, so it is left out."""
    episodes = [episode for episode in buffer.episodes if len(episode.observations) > 1]
    if not episodes:
        raise ValueError("the ReplayBuffer has no transition with a next observation")
    return {
        "observations": np.concatenate([e.observations[:-1] for e in episodes]),
        "actions": np.concatenate([e.actions[:-1] for e in episodes]),
        "rewards": np.concatenate([e.rewards[:-1] for e in episodes]).ravel(),
        "next_observations": np.concatenate([e.observations[1:] for e in episodes]),
    }


def to_minari(rows: Mapping[str, Array], header: Mapping[str, Any], env: Any, dataset_id: str) -> Any:
    minari = checks.require("minari", "minari")
    checks.require("PIL", "minari")
    if not re.fullmatch(r"([\w-][\w/-]*[\w-]/)?[\w-]+-v\d+", dataset_id):
        raise ValueError(f"a Minari id must look like namespace/name-v0, got {checks.shown(dataset_id)}")
    folder = minari.storage.get_dataset_path(dataset_id)
    if folder.exists():
        raise FileExistsError(f"the Minari dataset {dataset_id} exists. Remove it with minari.delete_dataset")
    if len(rows["timeouts"]) > 1 and rows["timeouts"].all():
        raise ValueError("Minari suits trajectories, but these transitions are independent. Use save instead")
    buffers = []
    for part, observations in _episodes(rows):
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
        dataset.storage.update_metadata({"concave_ham_seed": json.dumps(header["seed"])})
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # what is left would block the next try
        raise
    return dataset


def from_minari(dataset: Any) -> dict[str, Any]:
    """The fields of `Transitions`. The environment's spec is read, never run."""
    if isinstance(dataset, str):
        dataset = checks.require("minari", "minari").load_dataset(dataset)
    spec, metadata = dataset.env_spec, dataset.storage.metadata
    if spec is None:
        raise ValueError(f"the Minari dataset {dataset.id} does not record its environment")
    env_id, arguments = _logged_economy(spec, dataset.id)
    episodes = list(dataset.iterate_episodes())
    if not episodes:
        raise ValueError(f"the Minari dataset {dataset.id} has no episodes")
    return {
        "observations": np.concatenate([e.observations[:-1] for e in episodes]),
        "actions": np.concatenate([e.actions for e in episodes]),
        "rewards": np.concatenate([e.rewards for e in episodes]),
        "next_observations": np.concatenate([e.observations[1:] for e in episodes]),
        "terminals": np.concatenate([e.terminations for e in episodes]),
        "timeouts": np.concatenate([e.truncations for e in episodes]),
        "env_id": env_id,
        "arguments": arguments,
        "seed": json.loads(metadata.get("concave_ham_seed", "null")),
        "behavior": metadata.get("algorithm_name", "unknown"),
        "horizon": spec.max_episode_steps or max(len(e.rewards) for e in episodes),
    }


def _logged_economy(spec: Any, name: str) -> tuple[str, dict[str, Any]]:
    """The id and the arguments that were in force, after the spec's wrappers."""
    arguments = {k: v for k, v in spec.kwargs.items() if k != "render_mode"}
    env_id, changers = arguments.pop("economy", spec.id), []
    for wrapper in spec.additional_wrappers:
        kind = known_wrappers.kind_of(wrapper.entry_point)
        if kind in known_wrappers.MARKET and (capital := (wrapper.kwargs or {}).get("capital")) is not None:
            from ham_env.envs.household import HouseholdEnv
            from ham_env.population.wrapper import EquilibriumWrapper

            arguments["z"] = EquilibriumWrapper(HouseholdEnv(env_id, **arguments), capital).z
        elif kind not in known_wrappers.HARMLESS:
            changers.append(wrapper.name)
    if changers:
        warnings.warn(
            f"the Minari dataset {name} was logged through {', '.join(changers)}, so its rows may not be the "
            f"observations, actions and rewards of {checks.shown(env_id)}. They are loaded as they are",
            stacklevel=4,
        )
    return env_id, arguments
