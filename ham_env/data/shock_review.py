"""The tests of a log's shocks that an equilibrium needs, in the order in which they run.

    Check            What must hold                                        If not
    `repeats.py`     Rows are independent draws of the shocks              dropped
    `_job_losses`    Job losses keep unemployment at its rates             rejection
    `_labor_range`   Continuous labour stays within its range              rejection
    `_dependence`    Shocks and deaths depend on the current state alone   rejection

A log with a rejection has no equilibrium in its economy.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc, xlogy

from ham_env.checks import Array
from ham_env.data.repeats import (
    Shock,
    cross_table,
    find_episodes,
    independent_rows,
    row_hash,
    without_multiples,
)
from ham_env.economy.actions import Choice
from ham_env.economy.ages import Ages
from ham_env.economy.economy import Economy
from ham_env.economy.task import Task

_SIGNIFICANCE = 1e-6  # a rejection fails the run, so a correct log must almost never be rejected
_SMALLEST_EFFECT = 5e-4  # χ² a row. A huge log is not rejected for a dependence that changes nothing
_AGGREGATE_STATES = ("bad", "good")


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
