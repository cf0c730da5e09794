"""An offline dataset, with the economy that it was logged in."""

from __future__ import annotations

import copy
import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data import exports, minari_io
from ham_env.data.behaviors import action_log_probs
from ham_env.data.validation import check_deaths, with_final_observations
from ham_env.economy.catalog import full_id, make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.policies import count_outside, outside_note
from ham_env.economy.task import Task
from ham_env.envs.common import DEFAULT_LIMIT, default_horizon
from ham_env.files import PathLike, read_container, write_container
from ham_env.unwrap import same_economy

DTYPES: dict[str, Any] = {
    "observations": np.float32,
    "actions": np.float32,
    "rewards": np.float64,  # at high risk aversion float32 would flatten the utility of the rich
    "next_observations": np.float32,
    "terminals": np.bool_,
    "timeouts": np.bool_,
}
_HEADER = ("env_id", "arguments", "seed", "behavior", "horizon")


def row_shapes(task: Task) -> dict[str, tuple[int, ...]]:
    """The shape of one row of each array."""
    seen = (task.observation_size,)
    return dict.fromkeys(DTYPES, ()) | {
        "observations": seen,
        "next_observations": seen,
        "actions": (task.action_size,),
    }


@dataclass(eq=False, repr=False)
class Transitions:
    """An offline dataset: rows `(s, a, r, s')` under D4RL's names, with the economy that they come from.

    An episode's rows are consecutive, and its last is terminal or a timeout. `data[rows]` picks rows, and
    `a + b` joins two datasets of one economy.

    Attributes:
        observations: float32, of shape (n, observation size).
        actions: float32 in [-1, 1], of shape (n, action size).
        rewards: float64, of shape (n,).
        next_observations: Like `observations`. After a death it holds the bequest and the state at death.
            Any placeholder that is given there, such as zeros or NaN, is replaced by those.
        terminals: Whether the household died after a row. Only those of a life cycle do.
        timeouts: Whether a row's episode was truncated after it. A death is never a timeout.
        env_id: The environment's id.
        arguments: Every argument of that environment, with the `z` at which the rows were logged.
        seed: The seed of `collect`, if known.
        behavior: The name of the behaviour policy.
        horizon: The environment's time limit. By default 200 or, in a life cycle, the number of ages.

    Example:
        >>> data = load_dataset("aiyagari/medium-10k-v0")
        >>> train, test = data.split(0.8)
        >>> buffer = train.to_d3rlpy()
    """

    observations: Array
    actions: Array
    rewards: Array
    next_observations: Array
    terminals: Array
    timeouts: Array
    env_id: str
    arguments: dict[str, Any]
    seed: int | None = None
    behavior: str = "unknown"
    horizon: int = DEFAULT_LIMIT

    def __post_init__(self) -> None:
        economy = self._economy()
        self.env_id = economy.id
        self.arguments = economy.arguments
        self.seed = None if self.seed is None else checks.seed(self.seed)
        horizon = default_horizon(economy) if self.horizon is DEFAULT_LIMIT else self.horizon
        self.horizon = checks.integer("horizon", horizon, 1, 2**62)
        for name, dtype in DTYPES.items():
            setattr(self, name, np.asarray(getattr(self, name), dtype=dtype))
        self.check()
        if economy.task.states.lifespan:  # Gymnasium sets both flags for a death at the time limit
            self.timeouts = self.timeouts & ~self.terminals
        if outside := count_outside(self.actions):
            warnings.warn(outside_note("the dataset's actions", outside / len(self)), stacklevel=3)

    def check(self) -> None:
        """Raise if an array has the wrong shape or holds NaN or infinity, or if a death is mismarked.

        It also replaces any placeholder that follows a death.
        """
        task, rows = self.task, self._arrays()
        if not self.rewards.size:
            raise ValueError("the dataset has no transitions")
        for name, values in rows.items():
            shape = (self.rewards.size, *row_shapes(task)[name])
            if values.shape != shape:
                raise ValueError(f"{name} must have shape {shape}, got {values.shape}")
        for name in ("observations", "actions", "rewards"):
            checks.finite(name, rows[name])
        check_deaths(task, rows)
        if task.states.lifespan:
            final = with_final_observations(task, rows)
            # The environment's own differ from these by rounding, and are kept, so that rows never change.
            kept = np.isclose(self.next_observations, final, 1e-4, 1e-5 * task.unit).all(
                axis=1, keepdims=True
            )
            self.next_observations = np.where(kept, self.next_observations, final)
        checks.finite("next_observations", self.next_observations)

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, rows: Any) -> Transitions:
        """A copy of the rows that an index, a slice, a list or a mask picks. Each cut ends an episode."""
        picked = np.atleast_1d(np.arange(len(self))[rows]) if not isinstance(rows, str | tuple) else None
        if picked is None or picked.ndim != 1:
            raise TypeError(
                f"pick rows with a slice, indices or a mask, got {checks.shown(rows)}. The arrays are "
                "attributes, such as data.rewards"
            )
        arrays: dict[str, Any] = {name: values[picked] for name, values in self._arrays().items()}
        cut = np.diff(picked, append=-1) != 1
        arrays["timeouts"] |= cut & ~arrays["terminals"]
        return replace(self, **arrays)

    def __iter__(self) -> NoReturn:
        raise TypeError("Transitions is not iterable. Loop over its arrays, such as data.observations")

    def __add__(self, other: Transitions) -> Transitions:
        return self.concatenate([self, other]) if isinstance(other, Transitions) else NotImplemented

    def __radd__(self, start: int) -> Transitions:
        """For `sum`, which starts from 0."""
        return self[:] if isinstance(start, int) and start == 0 else NotImplemented

    @classmethod
    def concatenate(cls, parts: Iterable[Transitions]) -> Transitions:
        """The rows of datasets from one economy, in order.

        They must share their `z` too, unless they have `observe_prices`. Each row then shows its own prices,
        and the result's `z` is the first dataset's.
        """
        parts = list(parts)
        if not parts or not all(isinstance(part, Transitions) for part in parts):
            raise ValueError(f"concatenate takes a list of Transitions, got {checks.shown(parts)}")
        first = parts[0]
        for part in parts[1:]:
            first._require_same_economy(part)
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in DTYPES
        }
        last_rows = np.cumsum([len(part) for part in parts]) - 1
        arrays["timeouts"][last_rows] |= ~arrays["terminals"][last_rows]
        return replace(
            first,
            **arrays,
            seed=first.seed if all(part.seed == first.seed for part in parts) else None,
            behavior="+".join(dict.fromkeys(name for part in parts for name in part.behavior.split("+"))),
            horizon=max(part.horizon for part in parts),
        )

    def split(
        self, share: float = 0.8, *, seed: int | None = 0, whole_episodes: bool = True
    ) -> tuple[Transitions, Transitions]:
        """Two random parts, each with its rows in their original order.

        Args:
            share: About this share of the rows goes to the first part.
            seed: The same seed gives the same parts.
            whole_episodes: Keep each episode in one part.
        """
        share = checks.number("share", share, 0, 1, "()")
        whole = checks.flag("whole_episodes", whole_episodes)
        ends = exports.episode_ends(self._arrays()) if whole else np.ones(len(self), bool)
        lengths = np.diff(np.flatnonzero(ends), prepend=-1)
        if len(lengths) < 2:
            raise ValueError(
                "one episode cannot be split and kept whole. Set whole_episodes=False, or slice it"
                if len(self) > 1
                else "one transition cannot be split"
            )
        order = np.random.default_rng(checks.seed(seed)).permutation(len(lengths))
        count = 1 + np.abs(np.cumsum(lengths[order])[:-1] - share * len(self)).argmin()
        chosen = np.zeros(len(lengths), bool)
        chosen[order[:count]] = True
        return self[np.repeat(chosen, lengths)], self[np.repeat(~chosen, lengths)]

    def __repr__(self) -> str:
        return f"Transitions({len(self):,} rows of {self.env_id}, behavior={self.behavior!r}, z={self.z})"

    @property
    def z(self) -> tuple[float, ...]:
        """The market condition at which the rows were logged: the wage and rents, or the law of motion.

        With `observe_prices`, rows may have been logged at others too, which end their observations.
        """
        return tuple(self.arguments["z"])

    @property
    def task(self) -> Task:
        """What a learner may know: the spaces, the discount, the temperature and the budget set."""
        return self._economy().task

    def make_env(self) -> gym.Env[Array, Array]:
        """The environment in which the rows were logged.

        It is the true simulator, so the benchmark marks an algorithm that steps or solves it.
        """
        whole_lives = self.horizon >= (self.task.states.lifespan or np.inf)
        return gym.make(
            self.env_id, max_episode_steps=None if whole_lives else self.horizon, **self.arguments
        )

    def action_log_probs(self) -> Array:
        """The log density of each logged action under the behaviour policy, for importance sampling.

        It is known for every tier but "rule-of-thumb". The density is on the box of actions. An entry that
        was clipped to -1 or 1 contributes its probability instead. In "medium-expert", the two policies
        are weighted by their posterior probabilities, given the episode's earlier rows.
        """
        return action_log_probs(self.behavior, self._economy(), self._arrays())

    def fingerprint(self) -> str:
        """A hash of the rows, as they are stored."""
        digest = hashlib.sha256()
        for values in self._arrays().values():
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()[:16]

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write an HDF5 file atomically. An existing file is replaced only with `overwrite`."""
        self.check()
        write_container(path, "dataset", self._header(), self._arrays(), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Transitions:
        """Read a file that `save` wrote. A damaged or foreign file raises `ValueError`."""
        with read_container(path, "dataset") as (header, arrays):
            return cls(*(arrays[name] for name in DTYPES), *(header[name] for name in _HEADER))  # type: ignore[arg-type]

    def to_d3rlpy(self) -> Any:
        """A d3rlpy `ReplayBuffer` that holds every transition."""
        return exports.to_d3rlpy(self._arrays())

    def to_minari(self, dataset_id: str) -> Any:
        """Store the episodes as a local Minari dataset, and return it.

        Its reference scores, for `minari.get_normalized_score`, are the mean undiscounted returns of the
        uniform and the optimal policy.

        Args:
            dataset_id: Such as "ham/medium-v0".
        """
        self.check()
        return minari_io.to_minari(self._arrays(), self._header(), self.make_env(), dataset_id)

    @classmethod
    def from_minari(cls, dataset: Any) -> Transitions:
        """The transitions of a Minari dataset, or of the local one with this id."""
        return cls(**minari_io.from_minari(dataset))

    def _require_same_economy(self, other: Transitions) -> None:
        if self.task.observe_prices and self.env_id == other.env_id and len(self.z) == len(other.z):
            other = copy.copy(other)
            other.arguments = other.arguments | {"z": self.arguments["z"]}
        if same_economy(self._economy(), other._economy()):
            return
        one, two = ({"env_id": data.env_id, **data.arguments} for data in (self, other))
        name = next(name for name in one | two if one.get(name) != two.get(name))
        raise ValueError(
            f"different economies cannot be joined: one dataset has {name}={checks.shown(one.get(name))}, "
            f"and another {name}={checks.shown(two.get(name))}"
        )

    def _economy(self) -> Economy:
        return make_economy(self.env_id, self.arguments)

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in DTYPES}

    def _header(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _HEADER} | {"env_id": full_id(self.env_id)}
