"""Flat arrays of transitions to and from episodes, as d3rlpy and Minari hold them.

`rows` is always a log's arrays, by D4RL's names.
"""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array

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


def episodes(rows: Mapping[str, Array]) -> Iterator[tuple[Array, Array]]:
    """Each episode's `steps` row numbers, and its `steps + 1` observations, the final one included."""
    stops = np.flatnonzero(episode_ends(rows)) + 1
    for steps in np.split(np.arange(stops[-1]), stops[:-1]):
        yield steps, np.vstack([rows["observations"][steps], rows["next_observations"][steps[-1]]])


def _single_precision(rewards: Array) -> Array:
    """The rewards in float32, as d3rlpy holds them. Raises if they overflow, and warns if they blur."""
    remedy = (
        "Shift and scale them first, which changes no optimal policy: data.rewards = (r - r.mean()) / r.std()"
    )
    row = np.abs(rewards).argmax()
    if abs(rewards[row]) > np.finfo(np.float32).max:
        raise ValueError(
            f"the reward {rewards[row]:.3g} in row {row} is too large for d3rlpy's float32. {remedy}"
        )
    low, middle, high = np.percentile(rewards, [25, 50, 75])
    spread = (high - low) or np.ptp(rewards)
    step = float(np.spacing(np.float32(abs(middle))))
    if 0 < _COARSEST * spread < step:
        warnings.warn(
            "d3rlpy's float32 loses the differences between these rewards: they differ by about "
            f"{spread:.2g}, and are rounded to steps of {step:.2g}. {remedy}",
            stacklevel=4,
        )
    return rewards.astype(np.float32)


def to_d3rlpy(rows: Mapping[str, Array]) -> Any:
    """A continuous-action `ReplayBuffer` that holds every transition."""
    rewards = _single_precision(rows["rewards"])[:, None]
    with quiet_d3rlpy() as d3rlpy:
        converted = []
        for steps, observations in episodes(rows):
            # d3rlpy drops a truncated episode's last row, so the final observation gets a row of its own.
            terminated = bool(rows["terminals"][steps[-1]])
            padded = steps if terminated else np.append(steps, steps[-1])
            earned = rewards[padded]
            earned[len(steps) :] = 0  # or that row would count in the episode's return
            converted.append(
                d3rlpy.dataset.Episode(
                    observations[: len(padded)], rows["actions"][padded], earned, terminated
                )
            )
        return d3rlpy.dataset.ReplayBuffer(
            d3rlpy.dataset.InfiniteBuffer(),
            episodes=converted,
            action_space=d3rlpy.ActionSpace.CONTINUOUS,  # or a first action of -1.0 would make it discrete
            action_size=rows["actions"].shape[1],
        )


def rows_of(dataset: Any) -> dict[str, Array]:
    """The transitions of a d3rlpy `ReplayBuffer` or a `MinariDataset`, whose actions must be continuous.

    Nothing follows a terminal row, so its own observation stands as the next one.
    """
    if hasattr(dataset, "iterate_episodes"):
        rows = minari_rows(dataset.iterate_episodes())
        declared = not hasattr(dataset.action_space, "low")
    elif hasattr(dataset, "episodes"):
        rows = _join(_episode_rows(each, each.transition_count, each.terminated) for each in dataset.episodes)
        declared = dataset.dataset_info.action_space.name == "DISCRETE"
    else:
        raise ValueError(
            "the dataset must be Transitions, a d3rlpy ReplayBuffer or a MinariDataset, "
            f"got {checks.shown(dataset)}"
        )
    if declared and not (rows["actions"] % 1).any():  # d3rlpy guesses from the first episode alone
        raise ValueError("the dataset's actions are discrete, but they must be continuous, in a Box")
    rows["next_observations"][rows["terminals"]] = rows["observations"][rows["terminals"]]
    return rows


def minari_rows(logged: Iterable[Any]) -> dict[str, Array]:
    """The transitions of Minari's episodes, each of which holds its final observation."""
    return _join(_episode_rows(each, len(each.rewards), each.terminations[-1]) for each in logged)


def _episode_rows(episode: Any, length: int, terminated: bool) -> dict[str, Array]:
    """The first `length` steps of an episode of d3rlpy's or Minari's."""
    observations = episode.observations
    steps = np.arange(length)
    if getattr(observations, "ndim", None) != 2 or not hasattr(episode.actions, "ndim"):
        raise ValueError(
            "the dataset's observations and actions must be vectors, not images, tuples or dicts"
        )
    last = steps == length - 1
    return {
        "observations": observations[steps],
        "actions": episode.actions[steps],
        "rewards": episode.rewards[steps].ravel(),
        "next_observations": observations.take(steps + 1, axis=0, mode="clip"),
        "terminals": last & bool(terminated),
        "timeouts": last & (not terminated),
    }


def _join(episodes: Iterable[dict[str, Array]]) -> dict[str, Array]:
    parts = [part for part in episodes if len(part["rewards"])]
    if not parts:
        raise ValueError("the dataset has no transition with a next observation")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
