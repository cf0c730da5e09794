"""Every check of a log, in the order in which they run.

    Run by             Check                    What must hold                                     If not
    `Transitions`      `check_deaths`           Survivors grow a period older, and the dead do not   error
    any learner        `_warn_of_lost_deaths`   A life cycle's log has deaths                        warning
    (`read_rows`)      `reconcile`              Each action leads to the next assets, up to rounding error
    an equilibrium     `repeats.py`             Rows are independent draws of the shocks             dropped
    (`ShockReview`)    `_job_losses`            Job losses keep unemployment at its rates            rejection
                       `_labor_range`           Continuous labour stays within its range             rejection
                       `_dependence`            Shocks and deaths depend on the current state alone  rejection

A log with a rejection has no equilibrium in its economy. `rows` is always a log's arrays, by D4RL's names.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from ham_env.checks import Array
from ham_env.data.exports import episode_ends
from ham_env.data.repeats import (
    Shock,
    cross_table,
    find_episodes,
    independent_rows,
    row_hash,
    without_multiples,
)
from ham_env.economy.actions import Actions, Choice
from ham_env.economy.ages import Ages
from ham_env.economy.budget import Budget
from ham_env.economy.economy import Economy
from ham_env.economy.task import Task

_FLOAT32_ERROR = 1e-5  # of a row's cash: what float32 alone explains
_PRICE_ERROR = 1e-4  # of the largest cash: what a z printed to five digits explains
_COARSE_ROUNDING = 0.05  # of typical earnings
_FEWEST_VALUES = 8  # fewer distinct values than this may be round by nature, as a constant action is
_SIGNIFICANCE = 1e-6  # a rejection fails the run, so a correct log must almost never be rejected
_SMALLEST_EFFECT = 5e-4  # χ² a row. A huge log is not rejected for a dependence that changes nothing
_AGGREGATE_STATES = ("bad", "good")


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


# The shocks


class ShockReview:
    """What a log shows about its shocks, which an equilibrium needs to be exogenous and first-order Markov.

    Args:
        economy: The log's. Only its task and any unemployment rates are read.
        observations: As `read_rows` returns them, like `choice` and `next_observations`.
        died: The log's `terminals`.
        simulated: The log names the behaviour that `collect` ran, so each row has its own aggregate shock.

    Attributes:
        rows: The indices of one row for each draw of a household's own shock.
        dates: Where rows share aggregate shocks, the (2, 2) transition counts of the aggregate state by date.
        newborns: In a life cycle, how many rows start at birth in each state of labour.
        assumptions: How the rows were counted, where that needs saying.
        warnings: Those of the `assumptions` that a user may not expect.
        rejection: The first assumption that the log rejects, if any.
    """

    dates: Array | None = None
    newborns: Array | None = None

    def __init__(
        self,
        economy: Economy,
        observations: Array,
        choice: Choice,
        next_observations: Array,
        died: Array,
        simulated: bool,
    ) -> None:
        task = economy.task
        order, self._episode = find_episodes(observations, next_observations)
        before, after = task.entries(observations[order]), task.entries(next_observations[order])
        died = died[order]
        assets = observations[order, : task.budget.assets].sum(axis=1)
        resources = np.maximum(choice.total + choice.spending - task.budget.min_assets, 1e-300)
        covariates = {
            "assets": assets,
            "the share of cash that is spent": (choice.spending / resources)[order],
            "hours": choice.hours[order],
        }
        labor, direction = _labor_shock(economy, before, after)
        drawn = labor
        if task.states.lifespan:  # one draw settles both survival and labour
            drawn = Shock(task.states.index_of(before), np.where(died, 0, 1 + labor.outcome))
        key = row_hash(observations, choice.savings, choice.hours)[order]
        rows = independent_rows(drawn, key, self._episode)
        self.rows = np.sort(order[rows])
        self.warnings: list[str] = []
        self.assumptions: list[str] = []
        if len(rows) < len(order):
            self._assume(
                "rows of the dataset repeat each other's shocks, as when it has duplicate rows or its "
                f"episodes share a seed. Only {len(rows):,} of its {len(order):,} transitions are independent"
            )

        rejections = list(_labor_range(task, after[:, 0]))
        if task.states.lifespan:
            age = before[:, 1].astype(int)
            self.newborns = np.bincount(labor.condition[rows][(age[rows] == 0) & (assets[rows] == 0)])
            death = Shock(age, died.astype(int))
            rejections += self._dependence("deaths", death, covariates | {"labour": before[:, 0]}, rows)
            covariates["age"] = age
        if economy.AGGREGATE_SHOCKS:
            covariates["capital"] = before[:, 2]
            aggregate = Shock(labor.condition // 4, labor.condition % 2)
            self._count_dates(aggregate, row_hash(before[:, 2], after[:, 2]), simulated)
            rejections += _job_losses(labor[rows], economy)
            if self.dates is None:
                with_job = covariates | {"the household's own job": before[:, 0]}
                rejections += self._dependence(
                    "transitions of the aggregate state", aggregate, with_job, rows
                )
        change = Shock(labor.condition, direction)
        rejections += self._dependence("transitions of labour", change, covariates, rows[~died[rows]])
        self.rejection = next(iter(rejections), None)

    def _assume(self, assumption: str, warn: bool = True) -> None:
        self.assumptions.append(assumption)
        if warn:
            self.warnings.append(assumption)

    def _count_dates(self, aggregate: Shock, key: Array, simulated: bool) -> None:
        """Count each date's aggregate shock once. Rows of one date have one `key`: capital, now and next."""
        dates = independent_rows(aggregate, key, self._episode)
        if len(dates) == len(key):  # a balanced panel shows in the counts, even where capital hides its dates
            dates = without_multiples(row_hash(aggregate.condition, aggregate.outcome))
        assumed = "so the intervals assume that every row has its own aggregate shock"
        if len(dates) < len(key):
            pairs = 2 * aggregate.condition[dates] + aggregate.outcome[dates]
            self.dates = np.bincount(pairs, minlength=4).reshape(2, 2).astype(float)
            self._assume(
                f"the dataset's {len(key):,} rows share their aggregate shocks. The estimate and its "
                f"intervals count each date's shock once, and {len(dates):,} distinct dates were found"
            )
        elif len(np.unique(key)) < len(key) / 10:
            self._assume(f"the values of aggregate capital are too few to identify dates, {assumed}")
        else:
            self._assume(f"no rows of the dataset were found to share a date, {assumed}", warn=not simulated)

    def _dependence(
        self, name: str, shock: Shock, covariates: Mapping[str, Array], rows: Array
    ) -> Iterator[str]:
        """A rejection for each covariate that predicts the shock in these rows, or if its past does."""
        later = rows[(rows > 0) & (self._episode[rows] == self._episode[rows - 1])]
        tests = {what: (_quantile_groups(values[rows], 3), rows) for what, values in covariates.items()}
        tests["the previous period's"] = shock.outcome[later - 1], later
        for what, (groups, tested) in tests.items():
            if len(tested) and _predicts(groups, shock[tested]):
                yield (
                    f"the dataset's {name} depend on {what}, but in the economy they are exogenous, and "
                    "depend on the current state alone"
                )


def _labor_shock(economy: Economy, before: Array, after: Array) -> tuple[Shock, Array]:
    """The shock to labour between these entries of observations, and its outcome in at most four classes."""
    states = economy.task.states
    if economy.task.continuous:  # the decile of labour, and the quartile of its innovation
        today, tomorrow = np.log(before[:, 0]), np.log(after[:, 0])
        centred = today - today.mean()
        innovation = _quantile_groups(tomorrow - centred @ tomorrow / (centred @ centred + 1e-300) * today, 4)
        return Shock(_quantile_groups(today, 10), innovation), innovation
    state, next_state = states.coarse.index_of(before), states.coarse.index_of(after)
    if isinstance(states, Ages):
        state, next_state = state % states.base.size, next_state % states.base.size
    if economy.AGGREGATE_SHOCKS:  # tomorrow's job, given today's aggregate state and job and tomorrow's state
        return Shock(2 * state + next_state // 2, next_state % 2), next_state % 2
    return Shock(state, next_state), np.sign(next_state - state) + 1


def _job_losses(jobs: Shock, economy: Economy) -> Iterator[str]:
    """A test of u' = u P(stay unemployed) + (1 - u) P(lose a job), for each pair of aggregate states."""
    rates = [economy.arguments[f"unemployment_{name}"] for name in _AGGREGATE_STATES]
    counts = np.bincount(2 * jobs.condition + jobs.outcome, minlength=16).reshape(2, 2, 2, 2)
    for today, tomorrow in np.ndindex(2, 2):
        rate, table = rates[today], counts[today, :, tomorrow]  # by job, now and next
        unemployed, employed = sizes = np.maximum(table.sum(axis=1), 1)
        stay, lose = table[:, 0] / sizes
        implied = rate * stay + (1 - rate) * lose
        gap = abs(implied - rates[tomorrow])
        variance = rate**2 / 4 / unemployed + (lose + gap) / employed  # at most, if the rates are right
        if gap > 1e-3 and chdtrc(1, gap**2 / variance) < _SIGNIFICANCE:
            yield (
                f"the dataset's job losses do not fit the unemployment rates: from "
                f"{_AGGREGATE_STATES[today]} to {_AGGREGATE_STATES[tomorrow]} times, they take unemployment "
                f"from {rate:.1%} to {implied:.1%}, not to {rates[tomorrow]:.1%}. Check unemployment_bad "
                "and unemployment_good in the dataset's arguments"
            )


def _labor_range(task: Task, labor: Array) -> Iterator[str]:
    """A rejection if continuous labour lies outside the solvers' grid, which would understate risk."""
    low, high = task.labor[0], task.labor[-1]
    share = np.mean((labor < 0.98 * low) | (labor > 1.02 * high))
    if task.continuous and share > 0.002:
        yield (
            f"{share:.1%} of the dataset's labour lies outside the economy's range, {low:.4g} to {high:.4g}. "
            "Check income_sd and income_persistence in the dataset's arguments, which set that range"
        )


def _predicts(groups: Array, shock: Shock) -> bool:
    """A χ² test of independence between each row's group and its outcome, given the condition."""
    counts = cross_table(shock.condition, groups, shock.outcome)
    by_group, by_outcome = counts.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)
    expected = by_group * by_outcome / np.maximum(by_group.sum(axis=1, keepdims=True), 1) + 1e-300
    heights, widths = (np.maximum(np.count_nonzero(each, axis=(1, 2)), 1) for each in (by_group, by_outcome))
    freedom = (heights - 1) @ (widths - 1)
    # Sparse cells inflate Pearson's statistic and the likelihood ratio in different ways.
    statistic = min(((counts - expected) ** 2 / expected).sum(), 2 * xlogy(counts, counts / expected).sum())
    large = statistic - freedom > _SMALLEST_EFFECT * len(groups)
    return bool(large and chdtrc(freedom, statistic) < _SIGNIFICANCE)


def _quantile_groups(values: Array, count: int) -> Array:
    """The index of each value's quantile group. Equal values share a group."""
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.searchsorted(np.where(edges < values.max(), edges, np.nextafter(edges, -np.inf)), values)
