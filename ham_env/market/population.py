"""The paper's Ψ: what a population does under a policy.

Each kind of population has a `distribution`, its `totals`, and its `capital` of each kind, and `move` updates
them. `make_population` picks the kind that suits an economy.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Firm, Totals
from ham_env.economy.policies import Policy, household_types
from ham_env.economy.regularized import QFunction, RegularizedPolicy
from ham_env.economy.states import StateTable, bracket
from ham_env.market.forward import Distribution, ForwardOperator, grid_points
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.history import BURN_IN, History, live_through, random_history, stratified_history
from ham_env.market.long_run import stationary
from ham_env.market.simulation import Households
from ham_env.market.statistics import Table, behavior

MOST_ROWS = 20_000_000  # of a simulated panel, which then takes about 4 GB
_BLOCK = 20_000  # households whose noisy choices are held in memory at once


class GridPopulation:
    """A histogram, for one asset."""

    def __init__(self, economy: Economy, top: float) -> None:
        grid = economy.task.grid(min(grid_points(economy.states), 800))
        self._start = self.distribution = Distribution.uniform(grid, economy.states, top)
        self.capital = self._start.wealth @ grid[:, None]
        self.totals = Totals(self.capital, economy.labor)

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Move for some periods or, with `None`, to the stationary distribution."""
        mass: Any = 0.0
        sums: Any = 0.0
        for share, type_policy in household_types(policy):
            choices = GridPolicy.of(economy, self._start.assets, type_policy)
            operator = choices.operator()
            part = stationary(operator, self._start.mass) if periods is None else self.distribution.mass
            for _ in range(periods or 0):
                part = operator.forward(part)
            mass += share * part
            sums += share * choices.sums(part, taxes=True)
        self.distribution = replace(self.distribution, mass=mass)
        self.totals = totals_of(sums)
        self.capital = self.totals.assets


class SimulatedPopulation:
    """Simulated households, for several assets. The long run is a mean over `AVERAGED` periods."""

    SIZE = 1000
    BURN_IN = AVERAGED = 50

    def __init__(self, economy: Economy, top: float, seed: int) -> None:
        self._households = households = Households(economy, self.SIZE, np.random.default_rng(seed))
        households.holdings = [held * top / economy.budget.max_assets for held in households.holdings]
        self._record(economy, households.observations(), economy.labor, 0.0)

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Move for some periods or, with `None`, to the long run."""
        task, households = economy.task, self._households
        households.economy = economy
        policy = households.adopt(policy)
        latest: deque[Any] = deque(maxlen=1 if periods else self.AVERAGED)
        for _ in range(periods or self.BURN_IN + self.AVERAGED):
            before = households.observations()
            actions = households.choose(policy)
            choice = task.actions.choice(before, actions)
            entries = task.entries(before).T
            hours = np.average(choice.hours, weights=entries[0] + 1e-300)
            taxes = np.mean(task.budget.taxes(before.T, entries, choice.hours, choice.spending))
            households.step(actions)
            latest.append((households.observations(), hours, taxes))
        seen, hours, taxes = zip(*latest, strict=True)
        observations = np.concatenate(seen)
        labor = task.entries(observations)[:, 0].mean() * np.mean(hours)
        self._record(economy, observations, float(labor), float(np.mean(taxes)))

    def _record(self, economy: Economy, observations: Array, labor: float, taxes: float) -> None:
        grid = economy.task.grid(400)
        holdings, entries = np.hsplit(observations, [economy.budget.assets])
        self.capital = holdings.mean(axis=0)
        self.totals = Totals(self.capital, labor, taxes)
        node, above = bracket(grid, holdings.sum(axis=1))
        mass = np.zeros((len(economy.states), len(grid)))
        for state, weight in economy.task.states.interpolation_weights(entries):
            np.add.at(mass, (state, [node, node + 1]), weight * [1 - above, above])
        self.distribution = Distribution.over(economy.states, grid, mass / len(node))


class CyclePopulation:
    """A histogram that lives through aggregate shocks. `totals.assets` is the law that fits its capital."""

    def __init__(self, economy: CycleEconomy, top: float | None, seed: int) -> None:
        grid = economy.task.grid(400)
        top = top or _top_holding(economy, math.exp(economy.income.states.span[0]))
        self.distribution = Distribution.uniform(grid, economy.income.chain, top)
        self.capital = self.distribution.wealth @ grid[:, None]
        self.totals = Totals(np.array(economy.z), float(np.mean(economy.budget.hired)))
        self.history: History | None = None
        self._rng = np.random.default_rng(seed)

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Move through so many new shocks. One could show no law, so 1 and `None` use the solvers' shocks."""
        assert isinstance(economy, CycleEconomy)
        if periods in (None, 1):
            aggregate = stratified_history(economy)
        else:
            periods = checks.integer("periods, to fit a law,", periods, 100, 100_000)
            aggregate = random_history(economy, BURN_IN + periods, self._rng)
        self.history = history = live_through(economy, policy, self.distribution, aggregate)
        self.distribution = history.distribution
        self.totals = Totals(history.law, history.prices["labor"])
        self.capital = np.array([history.prices["capital"]])


def _top_holding(economy: Economy, capital: float) -> float:
    """The top of the uniform distribution of assets whose mean is this capital, or else the cap."""
    return min(2 * capital + economy.borrowing_limit, economy.budget.max_assets)


def started_at(economy: Economy, capital: float) -> tuple[Array, float]:
    """The market's point x for this capital, and the top of a uniform population that holds it."""
    budget = economy.budget
    if not isinstance(economy.market, Firm):
        raise ValueError(f"{economy.id} has no capital to start from. Set z instead")
    capital = checks.number("start capital", capital, 0, budget.max_assets, "(]")
    x = np.log(economy.market.mix(capital / economy.labor, budget.assets))
    return x, _top_holding(economy, capital)


def make_population(
    economy: Economy, top: float | None = None, seed: int = 0
) -> GridPopulation | SimulatedPopulation | CyclePopulation:
    """Households whose total assets are uniform up to `top`: by default, the reset distribution."""
    if isinstance(economy, CycleEconomy):
        return CyclePopulation(economy, top, seed)
    top = economy.budget.max_assets if top is None else top
    if economy.budget.assets == 1:
        return GridPopulation(economy, top)
    return SimulatedPopulation(economy, top, seed)


def simulate_panel(
    economy: Economy, start: Distribution, policy: Policy, households: int, periods: int, seed: int
) -> Table:
    """A row for each household and period, in order of `id` and `time`, with the columns of `behavior`.

    Those who die leave the panel, and newborns with new ids keep it growing at the population's rate.
    """
    households = checks.integer("households", households, 1, MOST_ROWS)
    periods = checks.integer("periods", periods, 1, MOST_ROWS)
    with np.errstate(over="ignore"):
        growth = economy.demography.population_factor ** np.arange(periods + 1)
        sizes = np.round(households * growth).clip(1)
    checks.number("the panel's rows, households times periods,", sizes[:-1].sum(), 1, MOST_ROWS)
    rng = np.random.default_rng(checks.seed(seed))
    states, chain = economy.states, economy.income.chain
    cells = rng.choice(start.mass.size, households, p=start.mass.ravel() / start.mass.sum())
    state, node = np.divmod(cells, len(start.assets))
    assets = start.assets[node]
    ids = np.arange(households)
    next_id = households
    tables = []
    for time, next_size in enumerate(sizes[1:]):
        savings = np.empty(len(ids))
        for rows in np.array_split(np.arange(len(ids)), len(ids) // _BLOCK + 1):
            columns, probabilities = behavior(economy, policy, assets[rows], state[rows])
            drawn = rng.multinomial(1, probabilities) > 0
            table = {name: each[drawn] for name, each in columns.items()}
            tables.append({"id": ids[rows], "time": np.full(len(rows), time)} | table)
            savings[rows] = table["savings"]
        # Labour follows the solvers' chain. In a life cycle, the states come age by age.
        alive = np.broadcast_to(np.logical_not(economy.income.dies(state, rng.random(len(ids)))), len(ids))
        labor = state % len(chain.levels)
        state = state - labor + chain.step(labor, rng.random(len(ids)))
        if states.cohorts:
            state += len(chain.levels)
        births = max(int(next_size) - alive.sum(), 0)
        state = np.append(state[alive], rng.choice(len(states), births, p=states.starting_shares))
        assets = np.append(savings[alive], np.full(births, start.assets[0]))
        ids = np.append(ids[alive], next_id + np.arange(births))
        next_id += births
    order = np.argsort(np.concatenate([table["id"] for table in tables]), kind="stable")
    return {name: np.concatenate([table[name] for table in tables])[order] for name in tables[0]}


def long_run_of(q: QFunction, states: StateTable) -> Distribution:
    """Roughly, the stationary population that acts on Q: greedily, if there are several assets.

    Over a cycle, capital is held at its middle.
    """
    task = q.task
    grid = task.grid(150)
    start = Distribution.uniform(grid, states, grid[75])
    policy = RegularizedPolicy(q, task.temperature if task.budget.assets == 1 else 0.0)
    savings, probabilities = policy.savings_distribution(start.observations(task.budget))
    operator = ForwardOperator(grid, states, savings.sum(axis=-1), probabilities)
    return replace(start, mass=stationary(operator, start.mass, 1e-4))
