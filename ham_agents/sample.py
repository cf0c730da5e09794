"""Transitions as a learner needs them: checked, and with a household's actions decoded to choices."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.exports import rows_of
from ham_env.data.transitions import Transitions
from ham_env.data.validation import read_rows
from ham_env.economy.actions import Choice
from ham_env.economy.observed_prices import budget_terms
from ham_env.economy.task import Task, same_z


@dataclass(frozen=True)
class Sample:
    """A household's log in float64, with a row for each transition, and what a learner may know of it.

    Where `terminals` marks a death, the next observation holds the bequest and the state at death.
    """

    task: Task
    observations: Array
    choice: Choice
    rewards: Array
    next_observations: Array
    terminals: Array


def read_sample(dataset: Any, built: Task | None, gamma: float | None = None) -> Sample:
    """From `Transitions`, a `MinariDataset` or a d3rlpy `ReplayBuffer`.

    `built` is the task that `build_with_env` gave, if it was called. A `ReplayBuffer` needs one. `gamma`
    replaces its discount.
    """
    if built is None and hasattr(dataset, "iterate_episodes"):
        dataset = Transitions.from_minari(dataset)
    if isinstance(dataset, Transitions):
        dataset.check()
        task = _agreed_task(dataset.task, built)
        rows = vars(dataset)
        if dataset.terminals.any() and not task.states.lifespan:
            raise ValueError(
                f"row {dataset.terminals.argmax()} is terminal, but households never terminate. "
                "Mark the end of an episode in timeouts"
            )
    else:
        rows = rows_of(dataset)
        if built is None:
            raise ValueError(
                "a ReplayBuffer does not record the budget constraint. Call build_with_env first"
            )
        task = built
        task.observations(rows["observations"])  # checks their shape
        if not task.states.lifespan:  # then a terminal row is only one that lacks its next observation
            rows = {name: values[~rows["terminals"]] for name, values in rows.items()}
    if gamma not in (None, task.discount):
        warnings.warn(
            f"the learner's gamma is {gamma}, but households discount at {task.discount}", stacklevel=7
        )
        task = replace(task, discount=checks.number("a household's gamma", gamma, 0, 1, "()"))
    observations, choice, following = read_rows(task, rows)
    rewards = checks.array("rewards", rows["rewards"], 1)
    return Sample(task, observations, choice, rewards, following, rows["terminals"])


def checked_rows(dataset: Any) -> dict[str, Array]:
    """Any dataset's transitions as finite float64 arrays, with its actions left as they are."""
    rows = vars(dataset) if isinstance(dataset, Transitions) else rows_of(dataset)
    axes = {"observations": 2, "actions": 2, "rewards": 1, "next_observations": 2}
    return rows | {name: checks.array(name, rows[name], count) for name, count in axes.items()}


def action_bounds(dataset: Any) -> Array:
    """The lowest and the highest action: of a Minari dataset's space, or else of those that were logged."""
    if hasattr(dataset, "action_space"):
        return box_bounds(dataset, "action")
    return np.quantile(checked_rows(dataset)["actions"], [0, 1], axis=0)


def box_bounds(env: Any, name: str) -> Array:
    """The lowest and the highest "action" or "observation" of an environment, single or vector."""
    space = getattr(env, f"single_{name}_space", getattr(env, f"{name}_space"))
    if type(space).__name__ != "Box" or len(space.shape) != 1:  # by name, since d3rlpy also takes Gym's
        raise ValueError(
            f"CFQI needs {name}s that are vectors in a Box, not discrete {name}s or images, got {space}"
        )
    return np.array([space.low, space.high], float)


def require_every_state(sample: Sample, every_age: bool = True) -> None:
    """Raise if the sample has no row in some state of labour or, with `every_age`, at some age of one."""
    states = sample.task.states.coarse
    counts = np.bincount(states.index_of(sample.task.entries(sample.observations)), minlength=states.size)
    if states.lifespan and not every_age:
        counts = counts.reshape(states.lifespan, -1).sum(axis=0)
    if not counts.all():
        raise ValueError(
            f"the dataset has no samples at the labor level {states.levels[counts.argmin()]:g}, so nothing "
            f"can be learned there. Collect more transitions"
        )


def _agreed_task(logged: Task, built: Task | None) -> Task:
    """The log's task at the environment's temperature. Raises if their budgets or discounts differ."""
    if built is None:
        return logged
    ours, theirs = ({**budget_terms(task.budget), "discount": task.discount} for task in (logged, built))
    if logged.observe_prices:  # each row is then decoded at its own prices
        del ours["z"]
    for name, value in ours.items():
        if not (same_z(value, theirs[name]) if name == "z" else value == theirs.get(name)):
            raise ValueError(
                f"the data and the environment disagree: the data was logged with {name}={value}, "
                f"but build_with_env gave {name}={theirs.get(name)}"
            )
    return replace(logged, temperature=built.temperature)
