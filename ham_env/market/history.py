"""Ψ over the cycle: a histogram that lives through bad and good times, and the law that fits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.policies import Policy, choices, household_types
from ham_env.jit import kernel
from ham_env.market.forward import Distribution, Lotteries, cap_note, lotteries, near_cap, scatter

PERIODS = 10_000
BURN_IN = 1000
_NODES = 17  # the levels of aggregate capital at which a policy is read
_CALM = 3e-4  # a spread of log capital too small to show a slope. The law then takes a rough one


@dataclass(frozen=True)
class History:
    """A population's simulated path through aggregate shocks.

    Attributes:
        aggregate: The aggregate state at each date: 0 in bad times and 1 in good.
        capital: The capital used at each date, and at one more.
        distribution: The population's mean over the dates.
        at_cap: The share of households at the cap, at the dates of `capital`.
        marked: The share at each date that the `mark` of `live_through` picked.
    """

    economy: CycleEconomy
    aggregate: Array
    capital: Array
    distribution: Distribution
    at_cap: Array
    marked: Array

    @property
    def cap_note(self) -> str | None:
        """A warning if `max_assets` binds at any date."""
        date = self.at_cap.argmax()
        return cap_note(
            self.distribution.assets, self.at_cap[date], self.capital[date], " at the peak of the cycle"
        )

    def statistics(self, policy: Policy) -> dict[str, float]:
        """The economy's law of motion, its R² and errors, and the moments of the cycle."""
        found = {}
        for state, name in enumerate(("bad", "good")):
            intercept, slope = self.economy.z[2 * state : 2 * state + 2]
            today, tomorrow = self._log_capital(state)
            unexplained = np.mean((tomorrow - intercept - slope * today) ** 2)
            found[f"intercept_{name}"] = intercept
            found[f"slope_{name}"] = slope
            varies = tomorrow.std() > _CALM
            found[f"r_squared_{name}"] = 1 - unexplained / tomorrow.var() if varies else math.nan
        test = den_haan(self, policy)
        errors = abs(np.log(test.forecast / test.capital))
        return found | {"den_haan_max": errors.max(), "den_haan_mean": errors.mean()} | self._moments()

    @cached_property
    def law(self) -> Array:
        """Φ: the intercept and the slope of log capital on its lag, in bad times and then in good."""
        law = np.reshape(self.economy.z, (2, 2))  # a state that never occurs keeps its law
        rough_slope = self.economy.rough_law()[1]
        for state in np.unique(self.aggregate):
            today, tomorrow = self._log_capital(state)
            spread = today - today.mean()
            slope = (np.mean(spread * tomorrow) + _CALM**2 * rough_slope) / (spread.var() + _CALM**2)
            law[state] = tomorrow.mean() - slope * today.mean(), slope
        return law.ravel()

    @cached_property
    def forecast(self) -> Array:
        """Capital by the economy's law alone, from the first date on, as in Den Haan's (2010) test."""
        logs = [math.log(self.capital[0])]
        law = self.economy.z[:2], self.economy.z[2:]
        for state in self.aggregate.tolist():
            intercept, slope = law[state]
            logs.append(intercept + slope * logs[-1])
        return np.exp(logs)

    @cached_property
    def prices(self) -> dict[str, float]:
        """Prices, capital and labour, as means over the dates."""
        budget, capital = self.economy.budget, self.capital[:-1]
        wage, rate = budget.prices(self.aggregate, capital)
        series = {
            "wage": wage,
            "rent": rate + budget.depreciation[0],
            "interest_rate": rate,
            "capital": capital,
            "labor": np.take(budget.hired, self.aggregate),
        }
        return {name: float(each.mean()) for name, each in series.items()}

    def _log_capital(self, state: int) -> Array:
        """Two rows: log capital at the dates with this aggregate state, and at the dates after them."""
        return np.log([self.capital[:-1], self.capital[1:]])[:, self.aggregate == state]

    def _moments(self) -> dict[str, float]:
        """Standard deviations over the mean, and correlations with output, of the unfiltered series."""
        budget, capital = self.economy.budget, self.capital[:-1]
        output = budget.output(self.aggregate, capital)
        investment = self.capital[1:] - (1 - budget.depreciation[0]) * capital
        series = {"consumption": output - investment, "investment": investment, "capital": capital}
        found = {"output": output.mean(), "capital_to_output": capital.mean() / output.mean()}
        found |= {
            f"{name}_sd": each.std() / each.mean() for name, each in {"output": output, **series}.items()
        }
        pairs = {f"{name}_output_correlation": (each, output) for name, each in series.items()}
        pairs["output_autocorrelation"] = output[1:], output[:-1]
        for name, pair in pairs.items():
            found[name] = np.corrcoef(pair)[0, 1] if found["output_sd"] > _CALM else math.nan
        return found


def stratified_history(economy: CycleEconomy, periods: int = PERIODS) -> Array:
    """The aggregate state at each date, for about so many periods after a burn-in.

    The spells' lengths are quantiles of their distribution, in random order, so luck barely moves the means.
    """
    stay = np.clip(_persistence(economy), 1e-9, 1 - 1e-4)
    count = max(round(periods / (1 / (1 - stay)).sum()), 50)
    rng = np.random.default_rng(0)
    quantiles = (np.arange(count) + 0.5) / count
    lengths = [rng.permutation(np.ceil(np.log(quantiles) / math.log(each))) for each in stay]
    aggregate = np.repeat([0, 1] * count, np.ravel(lengths, order="F").astype(np.intp))
    return np.append(aggregate[-BURN_IN:], aggregate)


def random_history(economy: CycleEconomy, periods: int, rng: np.random.Generator) -> Array:
    """The aggregate state at each date, drawn from its Markov chain."""
    lengths = rng.geometric(np.clip(1 - _persistence(economy), 1e-6, 1), (periods, 2)).ravel()
    return np.searchsorted(np.cumsum(lengths), np.arange(periods), side="right") % 2


def _persistence(economy: CycleEconomy) -> Array:
    """The probabilities that bad times and good times continue."""
    chain = economy.income.chain
    flows = ((chain.shares[:, None] + 1e-12) * chain.transition).reshape(2, 2, 2, 2).sum(axis=(1, 3))
    return np.asarray(np.diag(flows) / flows.sum(axis=1))


def den_haan(history: History, policy: Policy) -> History:
    """The same population, through new shocks that played no part in fitting the law."""
    aggregate = random_history(history.economy, BURN_IN + PERIODS, np.random.default_rng(1))
    return live_through(history.economy, policy, history.distribution, aggregate)


def live_through(
    economy: CycleEconomy,
    policy: Policy,
    start: Distribution,
    aggregate: Array,
    skip: int = BURN_IN,
    mark: Callable[[Array], Array] | None = None,
) -> History:
    """Move a population through these aggregate states, and return all but the first `skip` dates.

    Households face the prices of the capital that they hold. `mark` takes observations, and picks the
    households whose share is wanted at every date.
    """
    grid, chain = start.assets, economy.income.chain
    shares = chain.shares.reshape(2, 2)  # by aggregate state and job
    # The moves between jobs, by today's aggregate state, today's job, tomorrow's state and tomorrow's job.
    jobs = chain.transition.reshape(2, 2, 2, 2) + 1e-12 * shares
    jobs /= jobs.sum(axis=3, keepdims=True)
    type_shares, policies = zip(*household_types(policy), strict=True)
    first = np.multiply.outer(type_shares, np.outer(shares[aggregate[0]], start.wealth))
    weights = np.array([grid, near_cap(grid)])
    middle, reach = economy.income.states.span
    while reach <= 16:
        nodes = middle + reach * np.linspace(-1, 1, _NODES)
        state, node, job, assets = np.reshape(
            np.meshgrid([0, 1], nodes, [0, 1], grid, indexing="ij"), (4, -1)
        )
        entries = economy.income.states.entries((2 * state + job).astype(int), node)
        observations = np.column_stack([assets, *entries])
        table = _lotteries(economy, policies, grid, observations)
        marks = np.reshape(1.0 * mark(observations), (-1, 2, len(grid))) if mark else np.zeros((0, 0, 0))
        series = np.zeros((len(aggregate) + 1, 3))
        total = np.zeros((4, len(grid)))
        if _simulate(table, jobs, weights, marks, nodes, aggregate, skip, first / first.sum(), series, total):
            mean = Distribution.over(chain, grid, total / total.sum())
            capital, at_cap, marked = series[skip:].T
            return History(economy, aggregate[skip:], capital, mean, at_cap, marked[:-1])
        reach *= 2  # capital left the range in which the policy was read
    raise ValueError("the firm needs capital above 0, but under this policy it runs out")


def _lotteries(
    economy: CycleEconomy, policies: Sequence[Policy], grid: Array, observations: Array
) -> Lotteries:
    """Where savings fall, by aggregate state, node of capital, type of household, job and assets."""
    chosen = [choices(policy, economy.task, observations) for policy in policies]
    tables = np.array([(choice.total, probabilities) for choice, probabilities in chosen])
    tables = tables.reshape(len(policies), 2, 2 * _NODES, 2 * len(grid), -1)
    return lotteries(grid, *np.moveaxis(tables, 0, 2))


@kernel
def _simulate(
    table: Lotteries,
    jobs: Array,
    weights: Array,
    marks: Array,
    nodes: Array,
    aggregate: Array,
    skip: int,
    mass: Array,
    series: Array,
    total: Array,
) -> bool:
    """Take the forward step at each date. Returns False if log capital leaves `nodes`.

    `mass` has shape (types, jobs, assets). Each row of `series` gets a date's sums of the mass under the two
    `weights`, of which the first gives capital, and under `marks`. `total` sums the mass after `skip` dates.
    """
    held = mass.reshape(-1, mass.shape[2])
    saved = np.empty_like(held)
    for t in range(len(series)):
        for k in range(len(held)):
            series[t, 0] += held[k] @ weights[0]
            series[t, 1] += held[k] @ weights[1]
        if t == len(aggregate):
            break
        place = (np.log(series[t, 0]) - nodes[0]) / (nodes[1] - nodes[0])
        if not 0 <= place < len(nodes) - 1:
            return False
        today, tomorrow = aggregate[t], aggregate[min(t + 1, len(aggregate) - 1)]
        saved[:] = 0.0
        for side in range(2):  # households save as at one of the two nearest nodes of capital
            node = today * len(nodes) + int(place) + side
            share = abs(1 - side - place % 1)
            scatter(table, node * mass.size, share, held, saved)
            for k in range(len(held) if len(marks) else 0):
                series[t, 2] += share * (held[k] @ marks[node, k % 2])
        for k in range(len(held)):
            row = held[k]
            job = k % 2
            from_jobless, from_employed = jobs[today, 0, tomorrow, job], jobs[today, 1, tomorrow, job]
            jobless, employed = saved[k - job], saved[k - job + 1]
            summed = total[2 * today + job]
            for j in range(len(row)):
                summed[j] += row[j] * (t >= skip)
                # The tiny constant keeps out subnormal numbers, which are slow.
                row[j] = from_jobless * jobless[j] + from_employed * employed[j] + 1e-200
    return True
