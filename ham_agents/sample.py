"""Transitions as a learner needs them: checked, and with actions decoded to choices."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.consistency import reconcile
from ham_env.data.deaths import check_deaths, with_final_observations
from ham_env.data.exports import from_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.actions import Choice
from ham_env.economy.task import Task, same_z


@dataclass(frozen=True)
class Sample:
    """Where `terminals` marks a death, the next observation holds the bequest and the state at death."""

    task: Task
    observations: Array
    choice: Choice
    rewards: Array
    next_observations: Array
    terminals: Array


def read_sample(dataset: Any, built: Task | None) -> Sample:
    """From `Transitions`, or from a d3rlpy `ReplayBuffer` and the task of `build_with_env`."""
    if isinstance(dataset, Transitions):
        dataset.check()
        if dataset.terminals.any() and not dataset.task.states.lifespan:
            raise ValueError(
                f"row {dataset.terminals.argmax()} is terminal, but households never terminate. "
                "Mark the end of an episode in timeouts"
            )
        task, rows = _agree(dataset.task, built), vars(dataset)
    elif not hasattr(dataset, "episodes"):
        raise ValueError(
            f"the dataset must be Transitions or a d3rlpy ReplayBuffer, got {checks.shown(dataset)}"
        )
    elif built is None:
        raise ValueError("a ReplayBuffer does not record the budget constraint. Call build_with_env first")
    else:
        task, rows = built, from_d3rlpy(dataset, deaths=bool(built.states.lifespan))
        check_deaths(task, rows | {"observations": task.observations(rows["observations"])})

    observations, choice, following = reconcile(
        task, rows["observations"], rows["actions"], with_final_observations(task, rows)
    )
    rewards = checks.array("rewards", rows["rewards"], 1)
    return Sample(task, observations, choice, rewards, following, rows["terminals"])


def require_every_state(sample: Sample, every_age: bool = True) -> None:
    states = sample.task.states.coarse
    counts = np.bincount(states.index_of(sample.task.entries(sample.observations)), minlength=states.size)
    if states.lifespan and not every_age:
        counts = counts.reshape(states.lifespan, -1).sum(axis=0)
    if not counts.all():
        raise ValueError(
            f"the dataset has no samples at the labor level {states.levels[counts.argmin()]:g}, so nothing "
            f"can be learned there. Collect more transitions"
        )


def _agree(logged: Task, built: Task | None) -> Task:
    if built is None:
        return logged
    ours, theirs = ({**asdict(task.budget), "discount": task.discount} for task in (logged, built))
    for name, value in ours.items():
        if not (same_z(value, theirs[name]) if name == "z" else value == theirs.get(name)):
            raise ValueError(
                f"the data and the environment disagree: the data was logged with {name}={value}, "
                f"but build_with_env gave {name}={theirs.get(name)}"
            )
    return replace(logged, temperature=built.temperature)
