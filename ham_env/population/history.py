"""Ψ over the cycle: a histogram that lives through bad and good times, and the law that fits it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.cycle.states import JOBS
from ham_env.economy.policies import Policy, choices, household_types
from ham_env.jit import kernel
from ham_env.population.histogram import Distribution
from ham_env.population.motion import Rows, lotteries

PERIODS, BURN_IN = 10_000, 1000
_NODES = 17  # of capital, at which the policy is read
_CALM = 3e-4  # a spread of log capital too small to show a slope. The law then takes a rough one


@dataclass(frozen=True)
class History:
    """The `times` at each date, and the `capital` used then, which has one date more.

    `distribution` is the population's mean over the dates.
    """

    economy: CycleEconomy
    times: Array
    capital: Array
    distribution: Distribution

    @cached_property
    def law(self) -> Array:
        """Φ: the regression of log capital on its past, in bad times and in good."""
        law, logs, rough = np.array(self.economy.z), np.log(self.capital), self.economy.rough_law()[1]
        for times in np.unique(self.times):
            today, tomorrow = logs[:-1][self.times == times], logs[1:][self.times == times]
            spread = today - today.mean()
            slope = (np.mean(spread * tomorrow) + _CALM**2 * rough) / (spread.var() + _CALM**2)
            law[2 * times : 2 * times + 2] = tomorrow.mean() - slope * today.mean(), slope
        return law

    @cached_property
    def forecast(self) -> Array:
        """Capital by the economy's law alone, from the first date on, as in Den Haan's (2010) test."""
        logs = np.full(len(self.capital), math.log(self.capital[0]))
        _run_law(np.array(self.economy.z), self.times, logs)
        return np.asarray(np.exp(logs))

    @cached_property
    def prices(self) -> dict[str, float]:
        """Their means."""
        budget = self.economy.budget
        wage, rate = (float(each.mean()) for each in budget.prices(self.times, self.capital[:-1]))
        labor, capital = float(np.take(budget.hired, self.times).mean()), float(self.capital[:-1].mean())
        return {
            "wage": wage,
            "rent": rate + budget.depreciation[0],
            "interest_rate": rate,
            "capital": capital,
            "labor": labor,
        }

    def fit(self) -> dict[str, float]:
        """The economy's law, and how much of next period's log capital it explains."""
        figures: dict[str, float] = {}
        logs = np.log(self.capital)
        for times, name in enumerate(("bad", "good")):
            intercept, slope = self.economy.z[2 * times : 2 * times + 2]
            today, tomorrow = logs[:-1][self.times == times], logs[1:][self.times == times]
            missed = np.mean((tomorrow - intercept - slope * today) ** 2)
            explained = float(1 - missed / tomorrow.var()) if tomorrow.std() > _CALM else math.nan
            figures |= {
                f"intercept_{name}": intercept,
                f"slope_{name}": slope,
                f"r_squared_{name}": explained,
            }
        return figures

    def moments(self) -> dict[str, float]:
        """Standard deviations over the mean, and correlations with output, of the unfiltered series."""
        budget, capital = self.economy.budget, self.capital[:-1]
        output, investment = (
            budget.output(self.times, capital),
            self.capital[1:] - (1 - budget.depreciation[0]) * capital,
        )
        series = {"consumption": output - investment, "investment": investment, "capital": capital}
        figures = {"output": float(output.mean()), "capital_to_output": float(capital.mean() / output.mean())}
        figures |= {
            f"{name}_sd": float(each.std() / each.mean())
            for name, each in {"output": output, **series}.items()
        }
        pairs = {f"{name}_output_correlation": (each, output) for name, each in series.items()}
        pairs["output_autocorrelation"] = output[1:], output[:-1]
        moves = figures["output_sd"] > _CALM
        return figures | {
            name: float(np.corrcoef(*pair)[0, 1]) if moves else math.nan for name, pair in pairs.items()
        }


def typical_times(economy: CycleEconomy, periods: int = PERIODS) -> Array:
    """Spells in random order, whose lengths are quantiles. Luck then barely moves the means of a history."""
    stay = np.clip(_persistence(economy), 1e-9, 1 - 1e-4)
    count = max(round(periods / (1 / (1 - stay)).sum()), 50)
    rng, quantiles = np.random.default_rng(0), (np.arange(count) + 0.5) / count
    lengths = [rng.permutation(np.ceil(np.log(quantiles) / math.log(each))) for each in stay]
    times = np.repeat(np.tile([0, 1], count), np.ravel(lengths, order="F").astype(np.intp))
    return np.append(times[-BURN_IN:], times)


def random_times(economy: CycleEconomy, periods: int, rng: np.random.Generator) -> Array:
    lengths = rng.geometric(np.clip(1 - _persistence(economy), 1e-6, 1), (periods, 2)).ravel()
    spells = int(np.searchsorted(np.cumsum(lengths), periods)) + 1
    return np.repeat(np.arange(spells) % 2, lengths[:spells])[:periods]


def _persistence(economy: CycleEconomy) -> Array:
    chain = economy.income.coarse
    flows = ((chain.shares[:, None] + 1e-12) * chain.transition).reshape(2, 2, 2, 2).sum(axis=(1, 3))
    return np.asarray(np.diag(flows) / flows.sum(axis=1))


def live_through(
    economy: CycleEconomy, policy: Policy, start: Distribution, times: Array, skip: int = BURN_IN
) -> History:
    """The history after its first `skip` dates. Households face the prices of the capital that they hold."""
    grid, chain, kinds = start.assets, economy.income.coarse, household_types(policy)
    jobs = chain.transition.reshape(2, 2, 2, 2) + 1e-12 * chain.shares.reshape(2, 2)
    jobs = np.ascontiguousarray((jobs / jobs.sum(axis=3, keepdims=True)).transpose(0, 2, 1, 3))
    middle, reach = economy.income.states.span
    first = np.outer(chain.shares.reshape(2, 2)[times[0]], start.wealth)
    while True:
        mass = np.array([share * first / first.sum() for share, _ in kinds])
        nodes, capital, total = (
            middle + reach * np.linspace(-1, 1, _NODES),
            np.zeros(len(times) + 1),
            np.zeros((4, len(grid))),
        )
        if _simulate(
            _read(economy, kinds, grid, nodes),
            jobs,
            grid,
            nodes,
            times,
            skip,
            mass,
            np.empty_like(mass),
            capital,
            total,
        ):
            break
        reach *= 2  # capital left the range in which the policy was read
        if reach > 16:
            raise ValueError("the firm needs capital above 0, but under this policy it runs out")
    mean = Distribution(grid, JOBS, total / total.sum(), chain.states)
    return History(economy, times[skip:], capital[skip:], mean)


def _read(economy: CycleEconomy, kinds: Sequence[tuple[float, Policy]], grid: Array, nodes: Array) -> Rows:
    """Where savings fall, by times, capital, kind of household, job and assets."""
    times, node, job, assets = (
        each.ravel() for each in np.meshgrid([0, 1], nodes, [0, 1], grid, indexing="ij")
    )
    observations = np.column_stack([assets, *economy.income.states.entries(2 * times + job, node)])
    found = [choices(kind, economy.task, observations) for _, kind in kinds]
    savings, chances = (
        np.stack([each.reshape(2 * len(nodes), 2 * len(grid), -1) for each in table], axis=1).reshape(
            len(kinds) * len(assets), -1
        )
        for table in zip(*((choice.total, chances) for choice, chances in found), strict=True)
    )
    return lotteries(grid, savings, chances)


@kernel
def _simulate(
    rows: Rows,
    jobs: Array,
    grid: Array,
    nodes: Array,
    times: Array,
    skip: int,
    mass: Array,
    saved: Array,
    capital: Array,
    total: Array,
) -> bool:
    """Move `mass` through the times, and write its capital and its sum. False if capital leaves `nodes`."""
    starts, lower, chances = rows
    held, flat, size = mass.ravel(), saved.ravel(), mass.size
    for t in range(len(times) + 1):
        for kind in range(len(mass)):
            capital[t] += np.dot(mass[kind, 0], grid) + np.dot(mass[kind, 1], grid)
        if t == len(times):
            break
        where = (np.log(capital[t]) - nodes[0]) / (nodes[1] - nodes[0])
        if not 0 <= where < len(nodes) - 1:
            return False
        flat[:] = 0.0
        for side in range(2):  # households save as at one of the two nearest nodes of capital
            first, weight = (
                np.uint32((times[t] * len(nodes) + int(where) + side) * size),
                abs(1 - side - where % 1),
            )
            own = starts[first : first + size + 1]
            for row in range(size):
                share = weight * held[row]
                for k in range(own[row], own[row + 1]):
                    flat[np.uint32(lower[k] - first)] += chances[k, 0] * share
                    flat[np.uint32(lower[k] - first + 1)] += chances[k, 1] * share
        moves = jobs[times[t], times[min(t + 1, len(times) - 1)]]
        for kind in range(len(mass)):
            for job in range(2):
                jobless, employed, now, summed = (
                    moves[0, job],
                    moves[1, job],
                    mass[kind, job],
                    total[2 * times[t] + job],
                )
                for j in range(len(grid)):
                    summed[j] += now[j] * (t >= skip)
                    now[j] = jobless * saved[kind, 0, j] + employed * saved[kind, 1, j] + 1e-200
    return True


@kernel
def _run_law(law: Array, times: Array, logs: Array) -> None:
    for t in range(len(times)):
        logs[t + 1] = law[2 * times[t]] + law[2 * times[t] + 1] * logs[t]


def den_haan(history: History, policy: Policy) -> History:
    """The same population, through new shocks that played no part in fitting the law."""
    times = random_times(history.economy, BURN_IN + PERIODS, np.random.default_rng(1))
    return live_through(history.economy, policy, history.distribution, times)
