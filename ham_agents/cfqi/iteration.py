"""Algorithm 2 of Xu et al. (2023): the Bellman backup, repeated until it converges."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ham_agents.cfqi.backups import Backup
from ham_agents.cfqi.q_function import FittedQ
from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.states import StateTable
from ham_env.economy.task import Task
from ham_env.economy.utility import PeriodUtility
from ham_env.household.backward import Problem, iterate
from ham_env.household.best_response import EulerQ
from ham_env.market.forward import grid_points


@dataclass(frozen=True)
class Step:
    """Qˡ, how far the backup moved it, and whether the error that is left is within the tolerance.

    `converged` judges that by the last change. `contracted` says that γˡ alone is below the tolerance.
    """

    q: FittedQ | EulerQ
    change: float
    converged: bool
    contracted: bool = False


def fitted_iteration(backup: Backup, tolerance: float) -> Iterator[Step]:
    q, discount = backup.q, backup.q.task.discount
    # By then γ^τ of the first error remains or, in a life cycle, none.
    contracted = q.task.states.lifespan or math.ceil(math.log(tolerance) / math.log(discount))
    values = np.zeros(len(backup.next_states.feasible.rows))  # Q⁰ = 0
    previous: Array | float = np.inf
    for iteration in range(1, 10**6 + 1):
        targets = backup.regress(values)  # Qˡ ← LSE(F, D, TQˡ⁻¹)
        values = q.maximum(backup.next_states)

        change, previous = float(np.abs(targets - previous).max()), targets
        converged = change <= tolerance * (1 - discount) * np.median(np.abs(targets))
        yield Step(
            q, backup.unit * change, bool(converged) and not q.task.states.lifespan, iteration >= contracted
        )


def euler_iteration(
    task: Task, utility: PeriodUtility, states: StateTable, tolerance: float
) -> Iterator[Step]:
    """With an estimated utility and transition matrix, the exact solver's step is the backup."""
    grid = task.grid(grid_points(states))
    for step, error in iterate(Problem(Period(task.budget, utility), states, grid)):
        q = EulerQ(task, utility, states, grid, step.c_endogenous)
        yield Step(q, error * (1 - task.discount), error < 1e-6 * tolerance)  # these steps are cheap
