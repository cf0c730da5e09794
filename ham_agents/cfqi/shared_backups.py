"""The backups of `backups.py`, for a Q-function whose head is shared by all states."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ham_agents.cfqi.backups import Level, check_fit, reward_weights
from ham_agents.cfqi.feasible import Supports
from ham_agents.cfqi.iteration import Step, fitted_iteration
from ham_agents.cfqi.shared_q import SharedQ, context
from ham_agents.cfqi.support import logged_supports
from ham_agents.heads.smooth import SmoothHead
from ham_agents.heads.splines import ConcaveSplines
from ham_agents.model_based.survival import Lives
from ham_agents.model_based.transition_matrix import labor_transitions, sample_expectation
from ham_agents.sample import Sample
from ham_env.checks import Array

FADED_ONE_IN = 200  # rewards, from the lowest, whose weights fade
FIRST_STEPS = 40  # in the first fit of a head that every iteration refits
GRID_POINTS = 200  # of a spline
HELD_BACKUPS = 8  # at the last maximiser, between one maximisation and the next
ROWS_FOR_A_SUPPORT = 500  # a state with fewer pools its rows with other such states


def shared_iteration(
    sample: Sample,
    make_head: Callable[..., SmoothHead],
    sampled: bool,
    stay_in_support: bool,
    tolerance: float,
) -> Iterator[Step]:
    task, choice = sample.task, sample.choice
    head = make_head(context=context(task, sample.observations[:1]).shape[1])
    q = SharedQ(task, [head], None, *_supports(sample, stay_in_support))
    inputs, base = q.inputs(sample.observations, choice.hours, choice.savings), float(sample.rewards.max())
    rewards = sample.rewards - base
    weights = reward_weights(sample.rewards, ordinary=1) * _fading(rewards)
    check_fit(head.fit(inputs, rewards, weights), inputs, rewards, weights)
    refitted = partial(make_head, head.context, steps=FIRST_STEPS, attempts=1, warm_start=True)
    if sampled:
        q.present.append(refitted(noisy=True, units=2))  # a small head fits less of the noise
        return fitted_iteration(SharedSampledBackup(q, sample, inputs, base), tolerance)
    if lives := Lives.of(sample):
        return backward_induction(q, sample, lives, base)
    if task.budget.assets == 1:
        return fitted_iteration(SplineBackup(q, sample, base), tolerance)
    return fitted_iteration(HeadBackup(q, sample, base, refitted()), tolerance)


class SharedSampledBackup:
    """The paper's: fit all of Q to r + γ V(s'), one target a logged transition.

    Q is the sum of two heads of the same inputs. The first is Q¹, the fit to the rewards, and stays as it is.
    Only the second is refitted, so the noise of the sampled next states cannot spoil what has no noise.
    """

    def __init__(self, q: SharedQ, sample: Sample, inputs: Array, base: float) -> None:
        self.q, self.next_states, self.unit = q, q.states(sample.next_observations), 1.0
        self._inputs, self._rewards, self._level = inputs, sample.rewards - base, Level(sample, base)
        # The first head's errors are large only where rewards dive, and such rows get little weight.
        self._weights, self._first = reward_weights(sample.rewards, ordinary=30), q.present[0].value(inputs)

    def regress(self, values: Array) -> Array:
        targets, self.q.offset = self._level.centred(self._rewards, values, self._weights)
        rest, weights = targets - self._first, self._weights
        errors = rest - self.q.present[1].fit(self._inputs, rest, weights).value(self._inputs)
        if (
            weights @ errors**2
            > 2 * weights @ (rest - rest.mean()) ** 2 + 1e-20 * weights @ targets**2 + 1e-20
        ):
            warnings.warn(
                "the head fits its targets worse than a constant: the policy may be inaccurate", stacklevel=6
            )
        return targets


class SplineBackup:
    """The factored backup with one asset, where W is a concave function of one input in each state.

    Its targets lie on a grid and have no noise, so the least-squares fit interpolates them. That costs far
    less than a maximum, so each maximiser serves several backups: modified policy iteration.
    """

    def __init__(self, q: SharedQ, sample: Sample, base: float) -> None:
        task = q.task
        self._grid, self._base, self.unit = task.grid(GRID_POINTS), base, 1.0
        self._transition = (
            task.discount * task.table(labor_transitions(sample).counted().transition).transition
        )
        self._states = np.repeat(np.arange(len(self._transition)), GRID_POINTS)
        holdings = np.tile(self._grid, len(self._transition))
        self.q, self.next_states = q, q.states(task.observe(holdings, self._states))

    def regress(self, values: Array) -> Array:
        if self.next_states.best is not None:
            rewards = values - self._continuation()
            for _ in range(HELD_BACKUPS):
                self._fit(values)
                values = rewards + self._continuation()
        return self._fit(values)

    def _fit(self, values: Array) -> Array:
        targets = self._transition @ values.reshape(-1, GRID_POINTS)
        level = float(targets[:, GRID_POINTS // 2].mean())
        self.q.future = ConcaveSplines.through(self._grid, targets - level)
        self.q.offset = (level + self._base) / (1 - self.q.task.discount)
        return np.asarray(targets - level)

    def _continuation(self) -> Array:
        assert isinstance(self.q.future, ConcaveSplines)
        return self.q.future.expand(self._states, self.next_states.savings[:, 0])[0]


class HeadBackup:
    """The factored backup with several assets, where W is a second head."""

    def __init__(self, q: SharedQ, sample: Sample, base: float, head: SmoothHead) -> None:
        task, self._expectation = q.task, sample_expectation(sample, head.seed)
        self.q, self.next_states = q, q.states(self._expectation.next_observations)
        q.future, self._head, self._base, self.unit = head, head, base, 1.0
        # Continuous labour is among the points already. Finite states each have all the points.
        seen, assets = self._expectation.next_observations, task.budget.assets
        self._inputs = (
            self._expectation.points
            if task.continuous
            else np.hstack([context(task, seen), seen[:, :assets]])
        )

    def regress(self, values: Array) -> Array:
        targets = self.q.task.discount * self._expectation.mean(values).ravel()
        level = float(np.median(targets))
        self._head.fit(self._inputs, targets - level, reward_weights(targets - level, ordinary=3))
        self.q.offset = (level + self._base) / (1 - self.q.task.discount)
        return np.asarray(targets - level)


def backward_induction(q: SharedQ, sample: Sample, lives: Lives, base: float) -> Iterator[Step]:
    """The factored backup in a life cycle. Each iteration settles one age, from the last to the first.

    Labour's transitions are pooled over the survivors of all ages, and death ends all rewards.
    """
    if note := lives.note():
        warnings.warn(note, stacklevel=5)
    task, transition = q.task, labor_transitions(sample).counted().transition
    grid, size, ages = task.grid(GRID_POINTS), len(transition), len(lives.survival)
    zero = ConcaveSplines.through(grid, np.zeros((ages * size, GRID_POINTS)))
    slopes, last = zero.slopes, zero.last
    q.future, q.offset = zero, base
    for age in range(ages - 1, 0, -1):
        own = np.arange(age * size, (age + 1) * size)
        states = q.states(task.observe(np.tile(grid, size), np.repeat(own, GRID_POINTS)))
        values = q.maximum(states).reshape(size, -1) + base
        targets = task.discount * lives.survival[age - 1] * transition @ values
        fitted = ConcaveSplines.through(grid, targets)
        slopes[own - size], last[own - size] = fitted.slopes, fitted.last
        q.future = ConcaveSplines(zero.knots, slopes, last)
        yield Step(q, float(np.abs(targets).max()), converged=age == 1)


def _fading(rewards: Array) -> Array:
    """Weights that fade to 0 at the lowest reward.

    Where a reward dives, a few rows have such leverage that they would stall the fit of all others.
    """
    rank = np.searchsorted(np.sort(rewards), rewards, side="right")
    return np.asarray(np.minimum(FADED_ONE_IN * rank / len(rewards), 1.0) ** 2)


def _supports(sample: Sample, stay_in_support: bool) -> tuple[list[Supports], Array]:
    """The supports, and which of them each piece keeps to.

    The hull of a few rows would be too narrow, so rare states pool theirs: those that can work, and the rest.
    """
    task, states = sample.task, sample.task.states.coarse
    if not stay_in_support:
        return [(None, None)], np.zeros(states.size, np.intp)
    pieces, every = states.index_of(task.entries(sample.observations)), np.arange(states.size)
    idle = task.budget.efficiency(states.entries_of(every)) == 0
    groups = np.where(np.bincount(pieces, minlength=states.size) >= ROWS_FOR_A_SUPPORT, every, -1 - idle)
    support_of = np.unique(groups, return_inverse=True)[1]
    rows = [np.flatnonzero(support_of[pieces] == label) for label in range(support_of.max() + 1)]
    return [logged_supports(sample, own if len(own) else np.arange(len(pieces))) for own in rows], support_of
