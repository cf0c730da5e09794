"""The regressions that CFQI can repeat: the paper's sampled backup, and a household's factored one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ham_agents.cfqi.household import HouseholdProblem
from ham_agents.cfqi.iteration import Backup
from ham_agents.cfqi.q_function import FittedQ
from ham_agents.cfqi.rewards import reward_weights
from ham_agents.heads.by_state import ConcaveSplines, SplinesByState
from ham_env.checks import Array
from ham_env.economy.actions import split
from ham_env.economy.task import Task

# Levels of savings at which the continuation value is fitted: by splines, by the paper's heads of one input,
# and by a head of several. Continuous labour has many states, which share `SCATTERED_ROWS`.
SPLINE_POINTS, GRID_POINTS, SCATTERED_POINTS = 200, 400, 1000
SCATTERED_ROWS = 8000


@dataclass(frozen=True)
class Log:
    """Logged transitions in a problem's terms. `inputs` are the heads', at each state and its choice."""

    inputs: Array
    rewards: Array
    next_observations: Array
    terminals: Array
    mortal: bool  # whether episodes can terminate

    @cached_property
    def base(self) -> float | None:
        """As in `Backup`. Without it, rewards that differ only in their last digits would lose those."""
        return None if self.mortal else float(self.rewards.max())

    @cached_property
    def reward_size(self) -> float:
        """A typical difference between two rewards."""
        return float(np.median(self.rewards.max() - self.rewards) or np.ptp(self.rewards) or 1.0)


def sampled_backup(q: FittedQ, log: Log, head: Any, rewards: Array, levels: Array) -> Backup:
    """The paper's: fit the head to r + γ V(s'), one target for each logged transition.

    `rewards` are the part of r that is left to this head. Rows whose reward `levels` dive count for less.
    """

    def expectation(values: Array) -> Array:
        # A smooth head can dive just outside the data, and a few such next states would ruin the next fit.
        if len(q.present) > 1 and values.any():
            logged = q.value_at(log.inputs)
            values = np.maximum(values, logged.min() - np.ptp(logged) / 4)
        return values * ~log.terminals

    regress = partial(head.fit, log.inputs, sample_weight=reward_weights(levels, ordinary=30))
    return Backup(rewards, q.states(log.next_observations), expectation, regress, log.base)


def spline_backups(
    q: FittedQ, problem: HouseholdProblem, transition: Array, survival: Array | None, base: float | None
) -> Iterator[Backup]:
    """The factored backup with one asset, where W is a concave function of savings in each state.

    Q = r + W, and W(n, savings) = γ E[V(savings, n') | n]. Labour is exogenous, so every logged shock serves
    at every level of savings. These targets have no noise, so splines interpolate them.

    A life cycle has one backup for each age, from the last to the first. Death ends all rewards.
    """
    task, grid = problem.task, problem.task.grid(SPLINE_POINTS)
    everywhere = np.arange(len(task.states.levels))
    zero = ConcaveSplines.through(grid, np.outer(everywhere, 0 * grid))
    q.future = future = SplinesByState(zero, problem.neighbours)

    def backup(states: Array, next_states: Array, matrix: Array) -> Backup:
        ahead = q.states(task.observe(np.tile(grid, len(states)), np.repeat(next_states, len(grid))))
        return Backup(0.0, ahead, partial(_mean, matrix), partial(future.fit, grid, states=states), base)

    if survival is None:
        stationary = backup(everywhere, everywhere, task.table(transition).transition)
        return itertools.repeat(replace(stationary, policy_sweeps=8))
    ages = everywhere.reshape(len(survival), -1)
    return (
        backup(ages[age], ages[(age + 1) % len(ages)], survival[age] * transition)
        for age in reversed(range(len(ages)))
    )


def head_backups(
    q: FittedQ,
    task: Task,
    transition: Array,
    head: Any,
    base: float | None,
    logged: Any = None,
    seed: int = 0,
) -> Iterator[Backup]:
    """The factored backup, where W is a head. Any observed prices come from the `logged` observations.

    Every state has the same points, so the mean over next states is a product with the transition matrix.
    """
    if task.states.lifespan:
        raise ValueError(
            'in a life cycle, the factored backup needs the "icnn" or "max_affine" head, without planes or '
            'observe_prices. Use backup="sampled"'
        )
    size, rng = len(transition), np.random.default_rng(seed)
    count = min(SCATTERED_POINTS, SCATTERED_ROWS // size)
    if task.budget.assets == 1 and not task.observe_prices:
        savings = task.grid(min(GRID_POINTS, count))[:, None]
    else:  # a Latin hypercube. The total is dense near the borrowing limit, and its split is uniform
        draws = rng.permuted(np.tile((np.arange(count) + 0.5) / count, (task.budget.assets, 1)), axis=1)
        power = 0.5 if task.budget.assets > 1 else 1.0  # with several assets, larger totals need more splits
        totals = task.grid(count)[(draws[0] ** power * count).astype(int)]
        savings = np.column_stack(split(totals, draws[1:]))
    points = task.observe_coarse(np.tile(savings, (size, 1)), np.repeat(np.arange(size), len(savings)))
    if task.observe_prices:  # they stay as they are, and may lie anywhere between two that were logged
        one, other = logged[rng.integers(len(logged), size=(2, count)), -len(task.budget.z) :]
        points[:, -len(task.budget.z) :] = np.tile(one + rng.random((count, 1)) * (other - one), (size, 1))

    q.future, ahead = head, q.states(points)
    inputs = ahead.inputs  # the context and the assets, which were last period's savings

    def regress(targets: Array) -> None:
        # The paper's planes interpolate these targets. A smooth head must not be decided by those that dive.
        flat = targets.ravel()
        head.fit(inputs, flat, np.ones(len(flat)) if hasattr(head, "pieces") else reward_weights(flat, 3))

    return itertools.repeat(Backup(0.0, ahead, partial(_mean, transition), regress, base))


def _mean(transition: Array, values: Array) -> Array:
    """E[V(savings, n') | n], with a row for each n, from V at the same points in one state after another."""
    return np.asarray(transition @ values.reshape(len(transition), -1))
