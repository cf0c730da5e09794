"""The terminal rows of a life cycle's data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ham_env.checks import Array
from ham_env.economy.task import Task


def check_deaths(task: Task, rows: Mapping[str, Array]) -> None:
    """Raise if `terminals` contradicts the ages: survivors grow one period older, and the dead do not."""
    if not task.states.lifespan:
        return
    column, died = task.budget.assets + task.states.names.index("age"), rows["terminals"]
    age, next_age = rows["observations"][:, column], rows["next_observations"][:, column]
    if (age != np.rint(age)).any():  # rescaled for some learner. Those who need the raw ages refuse them
        return
    last, older = age == task.states.lifespan - 1, next_age == age + 1
    faults = {
        "is not terminal, but nobody outlives the last age. Mark a death in terminals": last & ~died,
        "is not terminal, but the household is not one period older after it. Mark a death in terminals, and "
        "drop the step that follows an episode's end in a vector environment": ~died & ~older,
        "is terminal, but the household lives on to the next age. Mark a truncation in timeouts. After a "
        "death, the next observation keeps the age": died & older & ~last,
    }
    for fault, wrong in faults.items():
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(f"row {row}, from age {age[row]:g} to {next_age[row]:g}, {fault}")


def with_final_observations(task: Task, rows: Mapping[str, Array]) -> Array:
    """The next observations, with the environment's own in terminal rows: the bequest, and the last state.

    Other libraries store none there, or zeros, or the next episode's first.
    """
    following, died = rows["next_observations"], rows["terminals"]
    if not died.any():
        return following
    last, choice = task.decode(rows["observations"][died], rows["actions"][died])
    following = following.copy()
    following[died] = np.hstack([choice.savings, task.entries(last)])
    return following
