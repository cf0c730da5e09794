"""Algorithm 2 of Xu et al. (2023), Concave Fitted Q-Iteration.

Q⁰ = 0
for l = 1, ..., τ:
    y = r + γ max over Γ(s') of Qˡ⁻¹(s', ·)                  compute_target
    Qˡ = argmin over concave f of Σ (f(s, a) - y)²           fit_target
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ham_agents.cfqi.q_function import FittedQ, States
from ham_env.checks import Array, ConvergenceError


@dataclass(frozen=True)
class Backup:
    """The regression of one iteration. `backups.py` makes the paper's, and the factored one.

    Attributes:
        rewards: For each row of the regression, the part of its reward that no other head accounts for.
        next_states: The states at which Q is maximised.
        expectation: From V at `next_states`, each row's expected next value. It is 0 after a terminal state.
        regress: Fits the head to a target for each row.
        base: A constant that was taken off every reward, or None if episodes can terminate.
        policy_sweeps: How many more backups each greedy policy serves.
    """

    rewards: Array | float
    next_states: States
    expectation: Callable[[Array], Array]
    regress: Callable[[Array], object]
    base: float | None
    policy_sweeps: int = 0


def fitted_q_iteration(q: FittedQ, backups: Iterable[Backup]) -> Iterator[Array]:
    """Refit `q` once for each backup, and yield the targets that it was fitted to."""
    for iteration, backup in enumerate(backups):
        if iteration == 0:
            values = np.zeros(len(backup.next_states.inputs))  # Q⁰ = 0
        else:
            values = follow_greedy_policy(q, backup, q.maximum(backup.next_states))
        yield fit_target(q, backup, compute_target(q, backup, values))


def compute_target(q: FittedQ, backup: Backup, next_values: Array) -> Array:
    """The Bellman target, r + γ V(s')."""
    return backup.rewards + q.problem.discount * backup.expectation(next_values)


def fit_target(q: FittedQ, backup: Backup, targets: Array) -> Array:
    """Fit the head by concave least squares, and return the targets as it saw them.

    Where episodes never terminate, a constant in the targets changes no choice, and its present value is
    known. So it goes to Q's offset, and the head need not track a level that drifts for many iterations.
    """
    if not np.isfinite(targets).all():
        raise ConvergenceError("CFQI has diverged: its Bellman targets are no longer finite")
    if backup.base is not None:
        level = float(np.median(targets))
        q.offset = (backup.base + level) / (1 - q.problem.discount)
        targets = targets - level
    backup.regress(targets)
    return targets


def follow_greedy_policy(q: FittedQ, backup: Backup, values: Array) -> Array:
    """V at the next states, after any further backups that keep the greedy choices as they are.

    This is modified policy iteration. It pays where fitting `q.future` costs far less than a maximum.
    """
    if not (q.future and backup.policy_sweeps):
        return values
    states = backup.next_states
    future = q.future.restricted(states.inputs[:, : q.problem.context_size])
    at_greedy = partial(future, np.arange(len(values)), states.best[:, q.problem.static :], 0.0)
    rewards = values - at_greedy()[0]
    for _ in range(backup.policy_sweeps):
        fit_target(q, backup, compute_target(q, backup, values))
        values = rewards + at_greedy()[0]
    return values
