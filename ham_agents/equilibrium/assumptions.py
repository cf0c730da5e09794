"""What the model-based estimate assumes about a log's shocks, and tests of it on the log.

It assumes that rows are independent draws, that shocks are exogenous and first-order Markov, that continuous
labour stays within its range, and that job losses keep unemployment at the economy's rates. In a life cycle,
labour has one chain at all ages, and survival depends on age alone. Rows that repeat a draw are counted once.
A log that rejects any of the rest has no equilibrium in this economy.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc, xlogy

from ham_agents.equilibrium.dependence import (
    Shock,
    cross_table,
    episodes,
    independent_rows,
    row_hash,
    without_multiples,
)
from ham_agents.sample import Sample
from ham_env.checks import Array
from ham_env.economy.ages import Ages
from ham_env.economy.economy import Economy

SIGNIFICANCE = 1e-6  # a rejection fails the run, so a correct log must almost never be rejected
SMALLEST_EFFECT = 5e-4  # χ² a row. A huge log is not rejected for a dependence that changes nothing
SMALLEST_UNEMPLOYMENT_ERROR = 1e-3
AGGREGATE_STATES = ("bad", "good")
OWN_HISTORIES = (
    "no rows of the dataset were found to share a date, so the intervals assume that every row has its own "
    "aggregate shock"
)


@dataclass
class LogReview:
    """What a log shows about the assumptions.

    Attributes:
        rows: One row for each draw of a household's own shock.
        dates: Where rows share aggregate shocks, the transition counts of the aggregate state, by date.
        newborns: In a life cycle, how many rows start at birth in each state of labour.
        assumptions: How the rows were counted, where that needs saying.
        warnings: Those of the `assumptions` that a user may not expect.
        rejection: The first assumption that the log rejects, if any.
    """

    rows: Array
    dates: Array | None = None
    newborns: Array | None = None
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rejection: str | None = None

    def state(self, assumption: str, warn: bool = True) -> None:
        self.assumptions.append(assumption)
        self.warnings += [assumption] * warn


def review_log(sample: Sample, economy: Economy, simulated: bool) -> LogReview:
    """`simulated` says that the log names the behaviour that `collect` ran, as hand-made logs do not."""
    task, choice = sample.task, sample.choice
    order, episode = episodes(sample.observations, sample.next_observations)
    observations = sample.observations[order]
    before, after = task.entries(observations), task.entries(sample.next_observations[order])
    assets = observations[:, : task.budget.assets].sum(axis=1)
    resources = np.maximum(choice.total + choice.spending - task.budget.min_assets, 1e-300)
    covariates = {"assets": assets, "the share of cash that is spent": (choice.spending / resources)[order]}
    covariates |= {"hours": choice.hours[order]} if task.budget.max_hours else {}
    covariates |= {"capital": before[:, 2]} if economy.AGGREGATE_SHOCKS else {}

    own, direction = _own_shock(sample, economy, before, after)
    died, key = sample.terminals[order], row_hash(observations, choice.savings[order], choice.hours[order])
    if task.states.lifespan:  # one draw settles both survival and labour
        fate = Shock(task.states.index_of(before), np.where(died, 0, 1 + own.outcome))
        rows = independent_rows(fate, key, episode)
    else:
        rows = independent_rows(own, key, episode)
    review = LogReview(np.sort(order[rows]))
    if len(rows) < len(order):
        review.state(
            "rows of the dataset repeat each other's shocks, as when it has duplicate rows or its episodes "
            f"share a seed. Only {len(rows):,} of its {len(order):,} transitions count as independent"
        )
    rejections = list(_labor_outside_range(sample))
    if task.states.lifespan:
        age = before[:, 1].astype(np.intp)
        rejections += _mortality(
            Shock(age, died.astype(np.intp)), covariates | {"labour": before[:, 0]}, rows
        )
        covariates["age"] = age
        review.newborns = np.bincount(own.condition[rows][(age[rows] == 0) & (assets[rows] == 0)])
    rejections += _dependence(
        "labour", Shock(own.condition, direction), covariates, episode, rows[~died[rows]]
    )
    if economy.AGGREGATE_SHOCKS:
        aggregate = Shock(own.condition // 4, own.condition % 2)
        _count_dates(review, aggregate, before[:, 2], after[:, 2], episode, simulated)
        rejections[:0] = _job_losses(own[rows], economy)
        if review.dates is None:
            covariates["the household's own job"] = before[:, 0]
            rejections += _dependence("the aggregate state", aggregate, covariates, episode, rows)
    review.rejection = next(iter(rejections), None)
    return review


def _own_shock(sample: Sample, economy: Economy, before: Array, after: Array) -> tuple[Shock, Array]:
    """The household's own shock, and a summary of its outcome in at most four classes."""
    if sample.task.continuous:  # the decile of labour, and the quartile of its innovation
        today, tomorrow = np.log(before[:, 0]), np.log(after[:, 0])
        centred = today - today.mean()
        innovation = _classes(tomorrow - centred @ tomorrow / (centred @ centred + 1e-300) * today, 4)
        return Shock(_classes(today, 10), innovation), innovation
    state, next_state = (sample.task.states.coarse.index_of(entries) for entries in (before, after))
    if isinstance(ages := sample.task.states, Ages):
        state, next_state = state % ages.base.size, next_state % ages.base.size
    if economy.AGGREGATE_SHOCKS:  # tomorrow's job, given today's aggregate state and job and tomorrow's state
        return Shock(2 * state + next_state // 2, next_state % 2), next_state % 2 - state % 2 + 1
    return Shock(state, next_state), np.sign(next_state - state) + 1


def _count_dates(
    review: LogReview, aggregate: Shock, capital: Array, next_capital: Array, episode: Array, simulated: bool
) -> None:
    """Rows of one date have the same aggregate state, capital and next capital."""
    key = row_hash(capital, next_capital)
    dates = independent_rows(aggregate, key, episode, clustered=True)
    if len(dates) == len(key):  # a balanced panel shows in the counts, even where capital hides its dates
        dates = without_multiples(row_hash(aggregate.condition, aggregate.outcome))
    if len(dates) < len(key):
        pairs = 2 * aggregate.condition[dates] + aggregate.outcome[dates]
        review.dates = np.bincount(pairs, minlength=4).reshape(2, 2).astype(float)
        review.state(
            f"the dataset's {len(key):,} rows share their aggregate shocks. The estimate and its intervals "
            f"count each date's shock once, and {len(dates):,} distinct dates were found"
        )
    elif (distinct := len(np.unique(key))) < len(key) / 10:
        review.state(
            f"aggregate capital takes only {distinct:,} values, which are too few to identify dates. "
            f"{OWN_HISTORIES.capitalize()}"
        )
    else:
        review.state(OWN_HISTORIES, warn=not simulated)


def _job_losses(jobs: Shock, economy: Economy) -> Iterator[str]:
    """A likelihood ratio test of u' = u P(stay unemployed) + (1 - u) P(lose a job), for each (s, s')."""
    rates = [economy.arguments[f"unemployment_{name}"] for name in AGGREGATE_STATES]
    counts = np.bincount(2 * jobs.condition + jobs.outcome, minlength=16).reshape(2, 2, 2, 2)
    for today, tomorrow in np.ndindex(2, 2):
        table, rate, next_rate = counts[today, :, tomorrow], rates[today], rates[tomorrow]
        if not table[1].any():
            continue
        frequencies = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
        stay, lose = frequencies[:, 0]
        implied = rate * stay + (1 - rate) * lose
        # Every pair of probabilities that keeps unemployment at its rates.
        stays = np.linspace(0, 1, 20_001)
        loses = (next_rate - rate * stays) / (1 - rate)
        jobless = np.column_stack([stays, loses])[(loses > -1e-12) & (loses < 1 + 1e-12)].clip(0, 1)
        restricted = (xlogy(table[:, 0], jobless) + xlogy(table[:, 1], 1 - jobless)).sum(axis=1)
        statistic = 2 * (xlogy(table, frequencies).sum() - restricted.max(initial=-np.inf))
        if abs(implied - next_rate) > SMALLEST_UNEMPLOYMENT_ERROR and chdtrc(1, statistic) < SIGNIFICANCE:
            yield (
                "the dataset's job losses do not fit the unemployment rates: from "
                f"{AGGREGATE_STATES[today]} to {AGGREGATE_STATES[tomorrow]} times, {lose:.1%} of the "
                f"employed lose their job and {stay:.1%} of the unemployed stay unemployed, which takes "
                f"unemployment from {rate:.1%} to {implied:.1%}, not to {next_rate:.1%}. Check "
                "unemployment_bad and unemployment_good in the dataset's arguments"
            )


def _labor_outside_range(sample: Sample) -> Iterator[str]:
    """The solvers' chain ends at the range's ends, so it would cut such risk off."""
    if sample.task.continuous:
        (low, high), labor = sample.task.labor, sample.task.entries(sample.next_observations)[:, 0]
        if (share := np.mean((labor < 0.98 * low) | (labor > 1.02 * high))) > 0.002:
            yield (
                f"{share:.1%} of the dataset's labour lies outside the economy's range, {low:.4g} to "
                f"{high:.4g}. Check income_sd and income_persistence in the dataset's arguments, which set "
                "that range"
            )


def _mortality(death: Shock, covariates: Mapping[str, Array], rows: Array) -> Iterator[str]:
    for covariate, values in covariates.items():
        if _predicts(_classes(values[rows], 3), death[rows]):
            yield (
                f"the dataset's deaths depend on {covariate}, but the economy's survival depends on age alone"
            )


def _dependence(
    name: str, shock: Shock, covariates: Mapping[str, Array], episode: Array, rows: Array
) -> Iterator[str]:
    """Tests that nothing but the current state predicts the shock."""
    for covariate, values in covariates.items():
        if _predicts(_classes(values[rows], 3), shock[rows]):
            yield (
                f"the dataset's transitions of {name} depend on {covariate}, but the economy's shocks are "
                "exogenous: they depend on the current state alone"
            )
    later = rows[(rows > 0) & (episode[rows] == episode[rows - 1])]
    if len(later) and _predicts(shock.outcome[later - 1], shock[later]):
        yield (
            f"the dataset's transitions of {name} depend on the previous period's, but the economy's shocks "
            "are a first-order Markov chain in the observed state"
        )


def _predicts(classes: Array, shock: Shock) -> bool:
    """A χ² test of independence between the classes and the outcome, given the condition."""
    width = classes.max() + 1
    counts = cross_table(shock.condition * width + classes, shock.outcome)
    counts = np.pad(counts, [(0, -len(counts) % width), (0, 0)]).reshape(-1, width, counts.shape[1])
    by_class, by_outcome = counts.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)
    expected = np.maximum(by_class * by_outcome / np.maximum(by_class.sum(axis=1, keepdims=True), 1), 1e-300)
    freedom = np.prod(
        [np.maximum((each > 0).sum(axis=(1, 2)) - 1, 0) for each in (by_class, by_outcome)], 0
    ).sum()
    # Sparse cells inflate Pearson's statistic and the likelihood ratio in different ways.
    statistic = min(((counts - expected) ** 2 / expected).sum(), 2 * xlogy(counts, counts / expected).sum())
    return bool(
        statistic - freedom > SMALLEST_EFFECT * len(classes) and chdtrc(freedom, statistic) < SIGNIFICANCE
    )


def _classes(values: Array, count: int) -> Array:
    """The index of each value's quantile group. Equal values share a group."""
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.searchsorted(np.where(edges < values.max(), edges, np.nextafter(edges, -np.inf)), values)
