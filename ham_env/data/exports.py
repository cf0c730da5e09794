"""Flat arrays of transitions to and from the episodes of d3rlpy."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping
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


def episodes(rows: Mapping[str, Array]) -> Iterator[tuple[slice, Array]]:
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
        for part, observations in episodes(rows):
            # d3rlpy drops a truncated episode's last row, so the final observation gets a row of its own.
            terminated = bool(rows["terminals"][part.stop - 1])
            index = [*range(part.start, part.stop), *([] if terminated else [part.stop - 1])]
            earned = rewards[index]
            earned[part.stop - part.start :] = 0  # that row counts in the episode's return
            converted.append(
                d3rlpy.dataset.Episode(observations[: len(index)], rows["actions"][index], earned, terminated)
            )
        return d3rlpy.dataset.ReplayBuffer(
            d3rlpy.dataset.InfiniteBuffer(),
            episodes=converted,
            action_space=d3rlpy.ActionSpace.CONTINUOUS,  # or a first action of -1.0 would make it discrete
            action_size=rows["actions"].shape[1],
        )


def from_d3rlpy(buffer: Any, deaths: bool = False) -> dict[str, Array]:
    """The transitions of a `ReplayBuffer`.

    A terminal row has no next observation. With `deaths` it gets its own observation as the next one, and
    otherwise it is left out.
    """
    parts = []
    for episode in buffer.episodes:
        last = len(episode.observations) - 1
        index = np.arange(last + bool(deaths and episode.terminated))
        parts.append(
            {
                "observations": episode.observations[index],
                "actions": episode.actions[index],
                "rewards": episode.rewards[index].ravel(),
                "next_observations": episode.observations[np.minimum(index + 1, last)],
                "terminals": index == last,
            }
        )
    if not any(len(part["rewards"]) for part in parts):
        raise ValueError("the ReplayBuffer has no transition with a next observation")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
