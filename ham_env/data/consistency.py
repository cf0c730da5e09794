"""Whether logged rows obey the budget set, up to their rounding, and if not, why not."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ham_env.checks import Array
from ham_env.data.rounding import DISTINCT, float32_error, rounding_error
from ham_env.economy.actions import Actions, Choice
from ham_env.economy.budget import Budget
from ham_env.economy.task import Task

_EXACT = 1e-5  # of a row's cash: what float32 alone explains
_SLACK = 1e-4  # of the largest cash: what a z printed to five digits explains
_MOST = 0.9  # the share of rows that a cause must explain. A shift cannot explain an episode's ends
_COARSE = 0.05  # of typical earnings


def reconcile(
    task: Task, observations: Array, actions: Array, following: Array
) -> tuple[Array, Choice, Array]:
    """Check that each action leads to the next assets under the task's budget set, and undo rounding.

    Returns the observations, the choices and the next observations. If the rows do not fit, the `ValueError`
    names the likeliest cause, such as shifted arrays or other prices.
    """
    budget, assets = task.budget, task.budget.assets
    logged = task.observations(observations)
    following = _restore_labor(task, task.observations(following), logged)
    observations, choice = task.decode(_restore_labor(task, logged, logged), actions)
    savings = choice.savings
    scale = np.abs(budget.cash_of(observations)) - budget.min_assets + task.unit
    if (np.abs(savings - following[:, :assets]) <= _EXACT * scale[:, None]).all():
        return observations, choice, following

    rows = _Rows(budget, observations, np.asarray(actions, float), following)
    held_error, saved_error = _errors(observations[:, :assets]), _errors(rows.saved)
    action_error = _action_error(task, rows, held_error)
    slack = _SLACK * min(scale.max(), budget.max_assets - budget.min_assets)
    tolerance = 1.05 * (action_error + saved_error) + slack
    residual = np.abs(rows.residual())
    misfit = (residual > tolerance).any()
    if misfit or (residual.max() > slack and _other_prices_fit_better(rows)):
        row = int((residual / tolerance).max(axis=1).argmax())
        raise ValueError(
            f"the data does not fit the budget set at z={budget.z}: in row {row} the action saves "
            f"{_short(savings[row])}, but the next assets are {_short(rows.saved[row])}. "
            f"{_cause(rows, logged, tolerance) if misfit else _another_z(rows.repriced())}"
        )

    if (
        error := np.median(np.maximum(held_error, np.minimum(action_error, saved_error)))
    ) > _COARSE * task.unit:
        warnings.warn(
            f"the data is rounded coarsely: assets are known only to ±{error:.2g}, and earnings are about "
            f"{task.unit:.2g}. A policy learned from it will be inaccurate",
            stacklevel=4,
        )
    observations, following = _within_limits(budget, observations), _within_limits(budget, following)
    cash, affordable = Actions(budget).cash_after_work(observations, rows.actions), rows.actions.copy()
    from_assets = (saved_error.sum(axis=1) < action_error.sum(axis=1))[:, None]
    affordable[:, :assets] = np.where(
        from_assets, Actions(budget).encode(cash, following[:, :assets]), rows.actions[:, :assets]
    )
    return observations, Actions(budget).choice(observations, affordable), following


@dataclass(frozen=True)
class _Rows:
    budget: Budget
    observations: Array
    actions: Array
    next_observations: Array

    @property
    def saved(self) -> Array:
        return self.next_observations[:, : self.budget.assets]

    @property
    def cash(self) -> Array:
        return Actions(self.budget).cash_after_work(self.observations, self.actions)

    def residual(self) -> Array:
        return np.asarray(self.saved - Actions(self.budget).decode(self.cash, self.actions))

    def ceilings(self) -> tuple[Array, Array]:
        """The rows that save enough to show the most that they could have saved, and that amount."""
        low, share = self.budget.min_assets, (np.clip(self.actions[:, 0], -1, 1) + 1) / 2
        informative = np.flatnonzero(share > 0.2)
        return informative, low + (self.saved[informative].sum(axis=1) - low) / share[informative]

    def repriced(self) -> _Rows:
        """The rows under the z that fits them best. Cash is linear in z."""
        budget, z, (informative, ceiling) = self.budget, np.array(self.budget.z), self.ceilings()
        free = ceiling < 0.98 * budget.max_assets
        if free.sum() < 4 * len(z):
            return self
        rows, steps = (
            (self.observations[informative[free]], self.actions[informative[free]]),
            np.where(z == 0, 0.01, z),
        )
        cash = Actions(budget).cash_after_work(*rows)
        slopes = [
            Actions(replace(budget, z=tuple(z + step))).cash_after_work(*rows) - cash
            for step in np.diag(steps)
        ]
        change = np.linalg.lstsq(np.transpose(slopes), ceiling[free] - cash, rcond=None)[0]
        return replace(self, budget=replace(budget, z=tuple((z + steps * change).tolist())))


def _other_prices_fit_better(rows: _Rows) -> bool:
    """Actions on a grid pass for rounded. But rounding scatters, where other prices shift every row alike."""
    varied = len(np.unique(rows.actions[:, 0])) >= DISTINCT
    return varied and bool(np.abs(rows.repriced().residual()).mean() < 0.3 * np.abs(rows.residual()).mean())


def _another_z(repriced: _Rows) -> str:
    return f"It was logged under another z, about {_short(np.array(repriced.budget.z))}"


def _errors(table: Array, coarsest: float = 0.0) -> Array:
    return np.column_stack([rounding_error(column, coarsest) for column in table.T])


def _action_error(task: Task, rows: _Rows, held_error: Array) -> Array:
    """How far rounding may have moved the savings that the action stands for."""
    budget, cash, held = rows.budget, rows.cash, rows.observations[:, : task.budget.assets]
    cash_error = held_error @ np.array(budget.returns)
    if task.continuous:
        cash_error += budget.z[0] * rounding_error(task.entries(rows.observations)[:, 0])
    all_rounded = (held_error > 4 * float32_error(held)).any()
    steps = _errors(rows.actions, 0.01 if all_rounded else 0.0)
    savings = Actions(budget).decode(cash, rows.actions)
    error = np.zeros_like(savings)
    perturbations = [(cash_error, 0 * steps), *((0 * cash, steps * one) for one in np.eye(steps.shape[1]))]
    for by_cash, by_action in perturbations:
        perturbed = {sign: replace(rows, actions=rows.actions + sign * by_action) for sign in (-1, 1)}
        moved = [
            Actions(budget).decode(each.cash + sign * by_cash, each.actions)
            for sign, each in perturbed.items()
        ]
        error += np.abs(np.array(moved) - savings).max(axis=0)
    return error


def _restore_labor(task: Task, observations: Array, logged: Array) -> Array:
    """The observations, with rounded labour back on its exact levels or within its range."""
    entries, levels = task.entries(observations), task.states.levels
    labor = entries[:, 0]
    if task.continuous:
        nearest = np.clip(labor, levels[0], levels[-1])
    elif "state" in task.states.names:
        nearest = levels[
            np.clip(entries[:, task.states.names.index("state")], 0, len(levels) - 1).astype(int)
        ]
    else:
        levels = np.unique(levels)
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, labor)]
    off = np.abs(labor - nearest)
    invalid = off > _EXACT * levels.max()
    if invalid.any():
        invalid = off > rounding_error(labor, 0.1 * levels.max()) + _EXACT * levels.max()
    if invalid.any():
        if task.continuous and not _rescaling(logged):
            return observations  # a learner can use labour beyond the range
        allowed = f"lie in {_short(levels[[0, -1]])}" if task.continuous else f"be one of {_short(levels)}"
        row = invalid.argmax()
        raise ValueError(
            f"labor must {allowed}, got {labor[row]:g} in row {row}. {_rescaling(logged)}".strip()
        )
    restored = observations.copy()
    restored[:, task.budget.assets] = nearest
    return restored


def _within_limits(budget: Budget, observations: Array) -> Array:
    held = np.clip(observations[:, : budget.assets], budget.min_assets, budget.max_assets)
    return np.hstack([held, observations[:, budget.assets :]])


def _rescaling(observations: Array) -> str:
    held = observations[:, 0]
    if abs(held.mean()) < 0.5 and 0.6 < held.std() < 1.5 and observations[:, -1].min() < 0:
        return "The observations look standardised, to mean 0 and variance 1. Pass the raw ones"
    if -1.001 <= observations.min() <= 0.05 and 0.9 < held.max() <= observations.max() <= 1.001:
        return "The observations look rescaled to a unit range. Pass the raw ones"
    return ""


def _cause(rows: _Rows, logged: Array, tolerance: Array) -> str:
    def fitting(candidate: _Rows) -> float:
        return float((np.abs(candidate.residual()) <= tolerance).all(axis=1).mean())

    before = fitting(rows)
    for cause, corrected in _candidate_causes(rows):
        if fitting(corrected) > max(_MOST if "shifted" not in cause else 0.6, (1 + before) / 2):
            return cause
    if before >= 0.5:
        return (
            f"Only {round((1 - before) * len(logged)):,} of {len(logged):,} rows do not fit. If they cross "
            "a reset, drop the step that follows an episode's end in a vector environment"
        )
    return _rescaling(logged) or (
        "This is not explained by shifted rows, rescaled actions or other prices. Check that the data "
        "comes from this economy, through no wrapper, and under one z"
    )


def _candidate_causes(rows: _Rows) -> Iterator[tuple[str, _Rows]]:
    """Common mistakes, each with the rows as they would be without it."""
    budget, cash, actions, saved = rows.budget, rows.cash, rows.actions, rows.saved
    held, box = (
        rows.observations[:, : budget.assets],
        "must be in the box [-1, 1], as the environment takes them",
    )
    corrected = replace(
        rows, next_observations=Actions(budget).decode(cash, actions)
    )  # for causes that need no trial
    if np.array_equal(held, saved):
        yield "next_observations is a copy of observations", corrected
    if np.allclose(actions[:, : budget.assets], saved, rtol=0.01, atol=0.01 * np.abs(saved).mean()):
        yield f"The actions are savings in levels, but {box}", corrected
    if actions.shape[1] == 1:
        spent = replace(rows, actions=Actions(budget).encode(cash, cash[:, None] - actions))
        yield f"The actions are spending in levels, but {box}", spent
    yield f"The actions are shares from 0 to 1, but {box}", replace(rows, actions=2 * actions - 1)
    swapped = _Rows(budget, rows.next_observations, actions, rows.observations)
    yield "observations and next_observations are swapped", swapped
    for lag in (1, -1, 2, -2):
        for name in ("actions", "next_observations", "observations"):
            shifted = replace(rows, **{name: np.roll(getattr(rows, name), lag, axis=0)})
            yield f"The rows are shifted: {name} in row t belongs to the other arrays' row t{lag:+d}", shifted
    if len(ceilings := rows.ceilings()[1]):
        cap = float(np.median(ceilings[ceilings >= ceilings.max() - 0.005 * abs(ceilings.max())]))
        capped = replace(rows, budget=replace(budget, max_assets=cap))
        yield f"It was logged under another max_assets, of about {cap:.4g} or more", capped
    repriced = rows.repriced()
    yield _rescaling(rows.observations) or _another_z(repriced), repriced  # another unit is like another wage
    if actions.std(axis=0).all() and actions.shape == saved.shape:
        implied = Actions(budget).encode(cash, saved)
        standard = (actions - actions.mean(axis=0)) / actions.std(axis=0)
        rescaled = replace(rows, actions=implied.mean(axis=0) + standard * implied.std(axis=0))
        yield f"The actions are standardised or rescaled, but {box}", rescaled


def _short(values: Array) -> str:
    return f"[{', '.join(f'{value:.5g}' for value in values)}]"
