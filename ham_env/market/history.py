"""Ψ over the cycle: a histogram that lives through bad and good times, and the law that fits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.cycle.states import JOBS
from ham_env.economy.policies import Policy, choices, household_types
from ham_env.jit import kernel
from ham_env.market.forward import Distribution, Lotteries, cap_note, lotteries, near_cap, scatter

PERIODS, BURN_IN = 10_000, 1000
_NODES = 17  # of capital, at which the policy is read
_CALM = 3e-4  # a spread of log capital too small to show a slope. The law then takes a rough one


@dataclass(frozen=True)
class History:
    """The `aggregate` state at each date, 0 or 1, and the `capital` used then, which has one date more.

    `distribution` is the population's mean over the dates, and `at_cap` its share at the cap at each.
    `marked` is the share at each date that `live_through`'s `mark` picked.
    """

    economy: CycleEconomy
    aggregate: Array
    capital: Array
    distribution: Distribution
    at_cap: Array
    marked: Array

    @property
    def cap_note(self) -> str | None:
        date = self.at_cap.argmax()
        return cap_note(
            self.distribution.assets, self.at_cap[date], self.capital[date], " at the peak of the cycle"
        )

    def statistics(self, policy: Policy) -> dict[str, float]:
        test = den_haan(self, policy)
        errors = np.abs(np.log(test.forecast / test.capital))
        return (
            self.fit()
            | {"den_haan_max": float(errors.max()), "den_haan_mean": float(errors.mean())}
            | self.moments()
        )

    @cached_property
    def law(self) -> Array:
        """Φ: the regression of log capital on its past, in bad times and in good."""
        law, logs, rough = np.array(self.economy.z), np.log(self.capital), self.economy.rough_law()[1]
        for aggregate in np.unique(self.aggregate):
            today, tomorrow = logs[:-1][self.aggregate == aggregate], logs[1:][self.aggregate == aggregate]
            spread = today - today.mean()
            slope = (np.mean(spread * tomorrow) + _CALM**2 * rough) / (spread.var() + _CALM**2)
            law[2 * aggregate : 2 * aggregate + 2] = tomorrow.mean() - slope * today.mean(), slope
        return law

    @cached_property
    def forecast(self) -> Array:
        """Capital by the economy's law alone, from the first date on, as in Den Haan's (2010) test."""
        logs = np.full(len(self.capital), math.log(self.capital[0]))
        _run_law(np.array(self.economy.z), self.aggregate, logs)
        return np.asarray(np.exp(logs))

    @cached_property
    def prices(self) -> dict[str, float]:
        """Their means."""
        budget = self.economy.budget
        wage, rate = (float(each.mean()) for each in budget.prices(self.aggregate, self.capital[:-1]))
        labor, capital = float(np.take(budget.hired, self.aggregate).mean()), float(self.capital[:-1].mean())
        return {
            "wage": wage,
            "rent": rate + budget.depreciation[0],
            "interest_rate": rate,
            "capital": capital,
            "labor": labor,
        }

    def fit(self) -> dict[str, float]:
        """The economy's law, and how much of next period's log capital it explains."""
        found: dict[str, float] = {}
        logs = np.log(self.capital)
        for aggregate, name in enumerate(("bad", "good")):
            intercept, slope = self.economy.z[2 * aggregate : 2 * aggregate + 2]
            today, tomorrow = logs[:-1][self.aggregate == aggregate], logs[1:][self.aggregate == aggregate]
            residual = np.mean((tomorrow - intercept - slope * today) ** 2)
            explained = float(1 - residual / tomorrow.var()) if tomorrow.std() > _CALM else math.nan
            found |= {
                f"intercept_{name}": intercept,
                f"slope_{name}": slope,
                f"r_squared_{name}": explained,
            }
        return found

    def moments(self) -> dict[str, float]:
        """Standard deviations over the mean, and correlations with output, of the unfiltered series."""
        budget, capital = self.economy.budget, self.capital[:-1]
        output, investment = (
            budget.output(self.aggregate, capital),
            self.capital[1:] - (1 - budget.depreciation[0]) * capital,
        )
        series = {"consumption": output - investment, "investment": investment, "capital": capital}
        found = {"output": float(output.mean()), "capital_to_output": float(capital.mean() / output.mean())}
        found |= {
            f"{name}_sd": float(each.std() / each.mean())
            for name, each in {"output": output, **series}.items()
        }
        pairs = {f"{name}_output_correlation": (each, output) for name, each in series.items()}
        pairs["output_autocorrelation"] = output[1:], output[:-1]
        varies = found["output_sd"] > _CALM
        return found | {
            name: float(np.corrcoef(*pair)[0, 1]) if varies else math.nan for name, pair in pairs.items()
        }


def stratified_history(economy: CycleEconomy, periods: int = PERIODS) -> Array:
    """Spells in random order, whose lengths are quantiles. Luck then barely moves the means of a history."""
    stay = np.clip(_persistence(economy), 1e-9, 1 - 1e-4)
    count = max(round(periods / (1 / (1 - stay)).sum()), 50)
    rng, quantiles = np.random.default_rng(0), (np.arange(count) + 0.5) / count
    lengths = [rng.permutation(np.ceil(np.log(quantiles) / math.log(each))) for each in stay]
    aggregate = np.repeat(np.tile([0, 1], count), np.ravel(lengths, order="F").astype(np.intp))
    return np.append(aggregate[-BURN_IN:], aggregate)


def random_history(economy: CycleEconomy, periods: int, rng: np.random.Generator) -> Array:
    lengths = rng.geometric(np.clip(1 - _persistence(economy), 1e-6, 1), (periods, 2)).ravel()
    spells = int(np.searchsorted(np.cumsum(lengths), periods)) + 1
    return np.repeat(np.arange(spells) % 2, lengths[:spells])[:periods]


def _persistence(economy: CycleEconomy) -> Array:
    chain = economy.income.chain
    flows = ((chain.shares[:, None] + 1e-12) * chain.transition).reshape(2, 2, 2, 2).sum(axis=(1, 3))
    return np.asarray(np.diag(flows) / flows.sum(axis=1))


def live_through(
    economy: CycleEconomy,
    policy: Policy,
    start: Distribution,
    aggregate: Array,
    skip: int = BURN_IN,
    mark: Callable[[Array], Array] | None = None,
) -> History:
    """The history after its first `skip` dates. Households face the prices of the capital that they hold.

    `mark` takes observations, and picks the households whose share is wanted at every date.
    """
    grid, chain, kinds = start.assets, economy.income.chain, household_types(policy)
    jobs = chain.transition.reshape(2, 2, 2, 2) + 1e-12 * chain.shares.reshape(2, 2)
    jobs = np.ascontiguousarray((jobs / jobs.sum(axis=3, keepdims=True)).transpose(0, 2, 1, 3))
    middle, reach = economy.income.states.span
    first = np.outer(chain.shares.reshape(2, 2)[aggregate[0]], start.wealth)
    while True:
        mass = np.array([share * first / first.sum() for share, _ in kinds])
        nodes, total = middle + reach * np.linspace(-1, 1, _NODES), np.zeros((4, len(grid)))
        series, weights = np.zeros((len(aggregate) + 1, 3)), np.array([grid, near_cap(grid)])
        observations = _observations(economy, grid, nodes)
        found = _read(economy, kinds, grid, observations)
        marks = mark(observations).astype(float).reshape(-1, 2, len(grid)) if mark else np.zeros((0, 0, 0))
        if _simulate(
            found, jobs, weights, marks, nodes, aggregate, skip, mass, np.empty_like(mass), series, total
        ):
            break
        reach *= 2  # capital left the range in which the policy was read
        if reach > 16:
            raise ValueError("the firm needs capital above 0, but under this policy it runs out")
    mean = Distribution(grid, JOBS, total / total.sum(), chain.states)
    return History(economy, aggregate[skip:], series[skip:, 0], mean, series[skip:, 1], series[skip:-1, 2])


def _observations(economy: CycleEconomy, grid: Array, nodes: Array) -> Array:
    """By times, capital, job and assets."""
    aggregate, node, job, assets = (
        each.ravel() for each in np.meshgrid([0, 1], nodes, [0, 1], grid, indexing="ij")
    )
    return np.column_stack([assets, *economy.income.states.entries(2 * aggregate + job, node)])


def _read(
    economy: CycleEconomy, kinds: Sequence[tuple[float, Policy]], grid: Array, observations: Array
) -> Lotteries:
    """Where savings fall, by times, capital, kind of household, job and assets."""
    found = [choices(kind, economy.task, observations) for _, kind in kinds]
    savings, probabilities = (
        np.stack([each.reshape(2 * _NODES, 2 * len(grid), -1) for each in table], axis=1).reshape(
            len(kinds) * len(observations), -1
        )
        for table in zip(*((choice.total, probabilities) for choice, probabilities in found), strict=True)
    )
    return lotteries(grid, savings, probabilities)


@kernel
def _simulate(
    rows: Lotteries,
    jobs: Array,
    weights: Array,
    marks: Array,
    nodes: Array,
    aggregate: Array,
    skip: int,
    mass: Array,
    saved: Array,
    series: Array,
    total: Array,
) -> bool:
    """The forward step at each date. It writes the mass's `weights` sums, of which capital is the first.

    False if capital leaves `nodes`.
    """
    rows_held, rows_saved = mass.reshape(-1, mass.shape[2]), saved.reshape(-1, mass.shape[2])
    for t in range(len(aggregate) + 1):
        for row in range(len(rows_held)):
            series[t, 0] += np.dot(rows_held[row], weights[0])
            series[t, 1] += np.dot(rows_held[row], weights[1])
        if t == len(aggregate):
            break
        where = (np.log(series[t, 0]) - nodes[0]) / (nodes[1] - nodes[0])
        if not 0 <= where < len(nodes) - 1:
            return False
        rows_saved[:] = 0.0
        for side in range(2):  # households save as at one of the two nearest nodes of capital
            node, share = aggregate[t] * len(nodes) + int(where) + side, abs(1 - side - where % 1)
            scatter(rows, node * mass.size, share, rows_held, rows_saved)
            for row in range(len(rows_held) if len(marks) else 0):
                series[t, 2] += share * np.dot(rows_held[row], marks[node, row % 2])
        transition = jobs[aggregate[t], aggregate[min(t + 1, len(aggregate) - 1)]]
        for kind in range(len(mass)):
            for job in range(2):
                jobless, employed, now, summed = (
                    transition[0, job],
                    transition[1, job],
                    mass[kind, job],
                    total[2 * aggregate[t] + job],
                )
                for j in range(len(now)):
                    summed[j] += now[j] * (t >= skip)
                    now[j] = jobless * saved[kind, 0, j] + employed * saved[kind, 1, j] + 1e-200
    return True


@kernel
def _run_law(law: Array, aggregate: Array, logs: Array) -> None:
    for t in range(len(aggregate)):
        logs[t + 1] = law[2 * aggregate[t]] + law[2 * aggregate[t] + 1] * logs[t]


def den_haan(history: History, policy: Policy) -> History:
    """The same population, through new shocks that played no part in fitting the law."""
    aggregate = random_history(history.economy, BURN_IN + PERIODS, np.random.default_rng(1))
    return live_through(history.economy, policy, history.distribution, aggregate)
