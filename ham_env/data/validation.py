"""The checks of a log's rows, in the order in which they run. `shock_review.py` tests its shocks.

    Run by             Check                    What must hold                                     If not
    `Transitions`      `check_deaths`           Survivors grow a period older, and the dead do not   error
    any learner        `_warn_of_lost_deaths`   A life cycle's log has deaths                        warning
    (`read_rows`)      `reconcile`              Each action leads to the next assets, up to rounding error

`rows` is always a log's arrays, by D4RL's names.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.data.exports import episode_ends
from ham_env.economy.actions import Actions, Choice
from ham_env.economy.budget import Budget
from ham_env.economy.task import Task

_FLOAT32_ERROR = 1e-5  # of a row's cash: what float32 alone explains
_PRICE_ERROR = 1e-4  # of the largest cash: what a z printed to five digits explains
_COARSE_ROUNDING = 0.05  # of typical earnings
_FEWEST_VALUES = 8  # fewer distinct values than this may be round by nature, as a constant action is


def read_rows(task: Task, rows: Mapping[str, Array]) -> tuple[Array, Choice, Array]:
    """A log's observations, choices and next observations for a learner: checked, and in float64."""
    check_deaths(task, rows)
    _warn_of_lost_deaths(task, rows)
    return reconcile(task, rows["observations"], rows["actions"], with_final_observations(task, rows))


# Deaths


def with_final_observations(task: Task, rows: Mapping[str, Array]) -> Array:
    """The next observations, with the environment's own after a death: the bequest, and the last state.

    Other libraries store a placeholder there, such as zeros, NaN or the next episode's first observation.
    """
    following, died = rows["next_observations"].copy(), rows["terminals"]
    if died.any():
        last, choice = task.decode(rows["observations"][died], rows["actions"][died])
        following[died] = np.hstack([choice.savings, last[:, task.budget.assets :]])
    return following


def check_deaths(task: Task, rows: Mapping[str, Array]) -> None:
    """Raise if `terminals` contradicts the ages of a life cycle."""
    if not task.states.lifespan:
        return
    died = rows["terminals"]
    age, next_age = _ages(task, rows["observations"]), _ages(task, rows["next_observations"])
    if (age != np.rint(age)).any():  # rescaled for some learner. Those who need the raw ages refuse them
        return
    last, older = age == task.states.lifespan - 1, next_age == age + 1
    lives_on = died & older & ~last
    # A placeholder may show the next age by chance, but then it does not show the savings too.
    assets = rows["next_observations"][lives_on, 0], with_final_observations(task, rows)[lives_on, 0]
    faults = {
        "is not terminal, but nobody outlives the last age. Mark a death in terminals": last & ~died,
        "is not terminal, but the household is not one period older after it. Mark a death in terminals, and "
        "drop the step that follows an episode's end in a vector environment": ~died & ~older,
        "is terminal, but the household lives on to the next age. Mark a truncation in timeouts. After a "
        "death, the next observation keeps the age": lives_on & np.allclose(*assets, 0.01, 0.01 * task.unit),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(f"row {row}, from age {age[row]:g} to {next_age[row]:g}, {fault}")


def _warn_of_lost_deaths(task: Task, rows: Mapping[str, Array]) -> None:
    """A death that is marked as a timeout can leave no other trace: d3rlpy drops that row."""
    if not task.states.lifespan:
        return
    died, ends = rows["terminals"], episode_ends(rows)
    age = _ages(task, rows["observations"])
    # A time limit and the end of the log explain episodes that stop at two ages.
    unexplained = not died.any() or (not ends.all() and len(np.unique(age[ends & ~died])) > 2)
    if unexplained and not died[age < task.states.lifespan - 1].any():
        warnings.warn(
            "no row of the dataset is a death before the last age, so households are taken to survive until "
            "then. If deaths are marked as timeouts, mark them as terminals",
            stacklevel=5,
        )


def _ages(task: Task, observations: Array) -> Array:
    return task.entries(observations)[:, task.states.names.index("age")]


# The budget constraint


class _Rows(NamedTuple):
    """Logged rows, with the budget that they should obey."""

    budget: Budget
    observations: Array
    actions: Array
    next_observations: Array

    def gap(self) -> Array:
        """The next assets less the savings that each action stands for, of shape (n, assets)."""
        savings = Actions(self.budget).choice(self.observations, self.actions).savings
        return np.asarray(self.next_observations[:, : self.budget.assets] - savings)


def reconcile(
    task: Task, observations: Array, actions: Array, next_observations: Array
) -> tuple[Array, Choice, Array]:
    """Check that each action leads to the next assets under the task's budget, and undo any rounding.

    Returns the observations, the choices and the next observations. If the rows do not fit, the `ValueError`
    names the likeliest cause, such as shifted arrays or other prices.
    """
    budget, assets = task.budget, task.budget.assets
    hint = _rescaling_hint(task.observations(observations))
    observations, following = (_restore_labor(task, each, hint) for each in (observations, next_observations))
    choice = task.decode(observations, actions)[1]
    saved = following[:, :assets]
    gap = np.abs(saved - choice.savings)
    scale = np.abs(budget.cash_of(observations)) - budget.min_assets + task.unit
    if (gap <= _FLOAT32_ERROR * scale[:, None]).all():
        return observations, choice, following

    rows = _Rows(budget, observations, np.array(actions, float), following)
    held_error, saved_error = _rounding_errors(observations[:, :assets]), _rounding_errors(saved)
    action_error = _savings_error(task, rows, held_error)
    slack = _PRICE_ERROR * min(scale.max(), budget.max_assets - budget.min_assets)
    tolerance = 1.05 * (action_error + saved_error) + slack
    if gap.max() > slack:
        refitted, other_budget = _refit_budget(rows, tolerance)
        misfit = (gap > tolerance).any()
        # Actions on a grid pass for rounded. But rounding scatters, where other prices shift all rows alike.
        varied = len(np.unique(rows.actions[:, 0])) >= _FEWEST_VALUES
        if misfit or (varied and np.abs(refitted.gap()).mean() < 0.3 * gap.mean()):
            row = (gap / tolerance).max(axis=1).argmax()
            cause = _likely_cause(rows, {other_budget: refitted}, tolerance) if misfit else other_budget
            raise ValueError(
                f"the data does not fit the budget set at z={budget.z}: in row {row} the action saves "
                f"{_short(choice.savings[row])}, but the next assets are {_short(saved[row])}. "
                f"{hint or cause}"
            )

    error = np.median(np.maximum(held_error, np.minimum(action_error, saved_error)))
    if error > _COARSE_ROUNDING * task.unit:
        warnings.warn(
            f"the data is rounded coarsely: assets are known only to ±{error:.2g}, and earnings are about "
            f"{task.unit:.2g}. A policy learned from it will be inaccurate",
            stacklevel=5,
        )
    for holdings in (observations[:, :assets], saved):
        holdings.clip(budget.min_assets, budget.max_assets, out=holdings)
    # Savings come from the action or from the next assets, whichever is more precise.
    from_assets = saved_error.sum(axis=1) < action_error.sum(axis=1)
    cash = task.actions.cash_after_work(observations, rows.actions)
    rows.actions[from_assets, :assets] = task.actions.encode(cash, saved)[from_assets]
    return observations, task.actions.choice(observations, rows.actions), following


def _restore_labor(task: Task, observations: Array, hint: str) -> Array:
    """A float64 copy of the observations, with rounded labour back on its exact levels or in its range."""
    observations, levels = task.observations(observations).copy(), np.unique(task.states.levels)
    labor = observations[:, task.budget.assets]
    if task.continuous:
        nearest = np.clip(labor, levels[0], levels[-1])
    else:
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, labor)]
    allowed = _rounding_error(labor, 0.1 * levels[-1]) + _FLOAT32_ERROR * levels[-1]
    invalid = np.abs(labor - nearest) > allowed
    if not invalid.any():
        labor[:] = nearest
    elif hint or not task.continuous:  # a learner can use continuous labour beyond its range
        row = invalid.argmax()
        rule = f"lie in {_short(levels[[0, -1]])}" if task.continuous else f"be one of {_short(levels)}"
        raise ValueError(f"labor must {rule}, got {labor[row]:g} in row {row}. {hint}".strip())
    return observations


def _rounding_error(column: Array, coarsest: float = 0.0) -> Array:
    """The most that each value may be off, if it was rounded to a step, to some digits or to float16.

    A column of few distinct values counts as rounded only to steps up to `coarsest`.
    """
    seen = np.unique(column[:: len(column) // 2000 + 1])
    if len(seen) >= _FEWEST_VALUES:
        coarsest = np.ptp(seen) / _FEWEST_VALUES
    values = np.append(seen, column)
    magnitude = np.maximum(np.abs(values), 1e-30)
    # Each way of rounding is a step at every value. The coarsest one that the values lie on is taken.
    leading = 10.0 ** np.floor(np.log10(magnitude) + 1e-6)
    varying = [2 ** (np.floor(np.log2(magnitude)) - 10), *(leading / 10**digits for digits in range(1, 6))]
    top = 10.0 ** math.floor(math.log10(coarsest + 1e-300))
    fixed = [top * lead / 10**power for power in range(8) for lead in (5, 2.5, 2, 1)]
    error = np.zeros(len(values))
    for step in varying + [each for each in fixed if each <= coarsest]:
        steps = np.broadcast_to(step, values.shape)[: len(seen)]
        if (np.abs(seen - steps * np.round(seen / steps)) <= 2 * _float32_error(seen)).all():
            error = np.maximum(error, np.minimum(step, coarsest) / 2)
    return np.asarray(error[len(seen) :] + _float32_error(column))


def _rounding_errors(table: Array, coarsest: float = 0.0) -> Array:
    return np.column_stack([_rounding_error(column, coarsest) for column in table.T])


def _float32_error(values: Array) -> Array:
    return np.asarray(np.spacing(np.abs(values).astype(np.float32)))


def _savings_error(task: Task, rows: _Rows, held_error: Array) -> Array:
    """How far rounding may have moved the savings that each action stands for, of shape (n, assets)."""
    # If assets were rounded, even a constant action may have been.
    rounded = (held_error > 4 * _float32_error(rows.observations[:, : task.budget.assets])).any()
    errors = {
        "observations": _rounding_errors(rows.observations[:, : task.budget.assets + task.continuous]),
        "actions": _rounding_errors(rows.actions, 0.01 * rounded),
    }
    gap = rows.gap()
    total = np.zeros_like(gap)
    for name, table in errors.items():
        values = getattr(rows, name)
        for error, column in zip(table.T, np.eye(values.shape[1]), strict=False):
            moved = (rows._replace(**{name: values + np.outer(error, sign * column)}) for sign in (-1, 1))
            total += np.max([np.abs(each.gap() - gap) for each in moved], axis=0)
    return total


def _refit_budget(rows: _Rows, tolerance: Array) -> tuple[_Rows, str]:
    """The rows under the `max_assets` and the `z` that fit them best, and a sentence that gives those."""
    from scipy.optimize import least_squares

    def under(terms: Array) -> _Rows:
        return rows._replace(budget=replace(rows.budget, max_assets=terms[0], z=tuple(terms[1:])))

    start = [rows.next_observations[:, : rows.budget.assets].sum(axis=1).max(), *rows.budget.z]
    terms = least_squares(lambda terms: np.ravel(under(terms).gap() / tolerance), start, x_scale="jac").x
    if np.allclose(terms[1:], rows.budget.z, rtol=1e-3):
        return under(terms), f"It was logged under another max_assets, of about {terms[0]:.4g} or more"
    return under(terms), f"It was logged under another z, about {_short(terms[1:])}"


def _likely_cause(rows: _Rows, corrections: dict[str, _Rows], tolerance: Array) -> str:
    """The common mistake that best explains why rows do not fit. `corrections` has rows without one."""
    budget, observations, actions, following = rows
    if np.array_equal(observations, following):
        return "next_observations is a copy of observations"

    def share_fitting(candidate: _Rows) -> float:
        return float((np.abs(candidate.gap()) <= tolerance).all(axis=1).mean())

    corrections["observations and next_observations are swapped"] = _Rows(
        budget, following, actions, observations
    )
    for lag in (1, -1, 2, -2):
        for name in rows._fields[1:]:
            cause = f"The rows are shifted: {name} in row t belongs to the other arrays' row t{lag:+d}"
            corrections[cause] = rows._replace(**{name: np.roll(getattr(rows, name), lag, axis=0)})
    fitting = share_fitting(rows)
    best = max(corrections, key=lambda cause: share_fitting(corrections[cause]))
    if share_fitting(corrections[best]) > max(0.6, (1 + fitting) / 2):  # no shift explains an episode's ends
        return best
    if fitting >= 0.5:
        return (
            f"Only {round((1 - fitting) * len(actions)):,} of {len(actions):,} rows do not fit. If they "
            "cross a reset, drop the step that follows an episode's end in a vector environment"
        )
    cash, saved = Actions(budget).cash_after_work(observations, actions), following[:, : budget.assets]
    meanings = {
        "savings in levels": saved[:, 0],
        "spending in levels": cash - saved.sum(axis=1),
        "standardised or rescaled, as to shares from 0 to 1": Actions(budget).encode(cash, saved)[:, 0],
    }
    for meaning, values in meanings.items():
        if np.ptp(actions[:, 0]) * np.ptp(values) and np.corrcoef(actions[:, 0], values)[0, 1] > 0.999:
            return f"The actions are {meaning}, but must be in the box [-1, 1], as the environment takes them"
    return (
        "This is not explained by shifted rows, rescaled actions or other prices. Check that the data "
        "comes from this economy, through no wrapper, and under one z"
    )


def _rescaling_hint(observations: Array) -> str:
    """What to add to an error, if the observations look as if a scaler had changed them."""
    held = observations[:, 0]
    if abs(held.mean()) < 0.5 and 0.6 < held.std() < 1.5 and observations[:, -1].min() < 0:
        return "The observations look standardised, to mean 0 and variance 1. Pass the raw ones"
    if -1.001 <= observations.min() <= 0.05 and 0.9 < held.max() <= observations.max() <= 1.001:
        return "The observations look rescaled to a unit range. Pass the raw ones"
    return ""


def _short(values: Array) -> str:
    return f"[{', '.join(f'{value:.5g}' for value in values)}]"
