"""The paper's Ψ: what a population does under a policy.

One asset uses a histogram, and several a simulation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Firm, Totals
from ham_env.economy.policies import Policy, household_types
from ham_env.economy.regularized import QFunction, RegularizedPolicy
from ham_env.economy.states import StateTable, spread_on
from ham_env.market.forward import Distribution, ForwardOperator, grid_points
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.history import BURN_IN, History, live_through, random_history, stratified_history
from ham_env.market.long_run import stationary
from ham_env.market.simulation import Households


class GridPopulation:
    def __init__(self, economy: Economy, top: float, points: int) -> None:
        self._start = self.distribution = Distribution.uniform(economy.task.grid(points), economy.states, top)
        self.totals = Totals(self.distribution.wealth @ self._start.assets[:, None], economy.labor)

    @property
    def capital(self) -> Array:
        return self.totals.assets

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Move for some periods or, with `None`, to the stationary distribution."""
        mass, sums = np.zeros_like(self.distribution.mass), np.zeros(4)
        for share, kind in household_types(policy):
            choices = GridPolicy.of(economy, self._start.assets, kind)
            operator = choices.operator()
            part = stationary(operator, self._start.mass) if periods is None else self.distribution.mass
            for _ in range(periods or 0):
                part = operator.forward(part)
            mass, sums = mass + share * part, sums + share * choices.sums(part, taxes=True)
        self.distribution, self.totals = replace(self.distribution, mass=mass), totals_of(sums)


class SimulatedPopulation:
    """Simulated households. In the long run, aggregates are averages over `AVERAGED` periods."""

    SIZE, BURN_IN, AVERAGED = 1000, 50, 50

    def __init__(self, economy: Economy, top: float, seed: int) -> None:
        self._households = Households(economy, self.SIZE, np.random.default_rng(seed))
        self._households.holdings = [h * top / economy.budget.max_assets for h in self._households.holdings]
        self._record(economy, self._households.observations(), economy.labor, 0.0)

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        households, kept = self._households, 1 if periods else self.AVERAGED
        households.economy = economy
        policy = households.adopt(policy)
        seen: list[Array] = []
        hours, taxes = [], []
        for _ in range(periods or self.BURN_IN + self.AVERAGED):
            actions, before = households.choose(policy), households.observations()
            choice, entries = economy.task.actions.choice(before, actions), economy.task.entries(before).T
            hours.append(np.average(choice.hours, weights=entries[0] + 1e-300))
            taxes.append(np.mean(economy.budget.taxes(before.T, entries, choice.hours, choice.spending)))
            households.step(actions)
            seen = [*seen, households.observations()][-kept:]
        states = np.concatenate(seen)
        labor = economy.task.entries(states)[:, 0].mean() * np.mean(hours[-kept:])
        self._record(economy, states, float(labor), float(np.mean(taxes[-kept:])))

    def _record(self, economy: Economy, states: Array, labor: float, taxes: float) -> None:
        chain, grid = economy.income.chain, economy.task.grid(400)
        holdings, entries = np.hsplit(states, [economy.budget.assets])
        self.capital = holdings.mean(axis=0)
        self.totals = Totals(self.capital, labor, taxes)
        total, sides = holdings.sum(axis=1), economy.task.states.interpolation_weights(entries)
        shares = (sum((state == i) * weight for state, weight in sides) for i in range(len(chain.levels)))
        mass = [spread_on(grid, total, np.asarray(share) / len(total)) for share in shares]
        self.distribution = Distribution(grid, chain.levels, np.array(mass))


class CyclePopulation:
    """A histogram that lives through bad and good times.

    What it supplies is the law that fits its capital.
    """

    def __init__(self, economy: CycleEconomy, top: float | None, seed: int) -> None:
        chain, middle = economy.income.chain, math.exp(economy.income.states.span[0])
        self.distribution = Distribution.uniform(
            economy.task.grid(400),
            chain,
            top or min(2 * middle - economy.budget.min_assets, economy.budget.max_assets),
        )
        self.capital = np.array([self.distribution.wealth @ self.distribution.assets])
        self.totals = Totals(np.array(economy.z), float(np.mean(economy.budget.hired)))
        self.history: History | None = None
        self._rng = np.random.default_rng(seed)

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Through so many new shocks.

        One period could show no law, so 1 and None stand for the solvers' history.
        """
        assert isinstance(economy, CycleEconomy)
        if periods in (None, 1):
            aggregate = stratified_history(economy)
        else:
            aggregate = random_history(
                economy, BURN_IN + checks.integer("periods, to fit a law,", periods, 100, 100_000), self._rng
            )
        self.history = history = live_through(economy, policy, self.distribution, aggregate)
        self.distribution, self.totals = history.distribution, Totals(history.law, history.prices["labor"])
        self.capital = np.array([history.prices["capital"]])


def started_at(economy: Economy, capital: float) -> tuple[Array, float]:
    """The market's point x for this capital, and the top of a uniform population that holds it."""
    budget = economy.budget
    if not isinstance(economy.market, Firm):
        raise ValueError(f"{economy.id} has no capital to start from. Set z instead")
    capital = checks.number("start capital", capital, 0, budget.max_assets, "(]")
    x = np.log(economy.market.mix(capital / economy.labor, budget.assets))
    return x, min(2 * capital - budget.min_assets, budget.max_assets)


def make_population(
    economy: Economy, top: float | None = None, seed: int = 0
) -> GridPopulation | SimulatedPopulation | CyclePopulation:
    """Households whose total assets are uniform up to `top`: by default, the reset distribution."""
    if isinstance(economy, CycleEconomy):
        return CyclePopulation(economy, top, seed)
    top = economy.budget.max_assets if top is None else top
    if economy.budget.assets == 1:
        return GridPopulation(economy, top, min(grid_points(economy.states), 800))
    return SimulatedPopulation(economy, top, seed)


def long_run_of(q: QFunction, states: StateTable) -> Distribution:
    """Roughly, the stationary population that acts on Q: greedily, if there are several assets.

    Over a cycle, capital is held at its middle.
    """
    task, grid = q.task, q.task.grid(150)
    start = Distribution.uniform(grid, states, grid[len(grid) // 2])
    policy = RegularizedPolicy(q, task.temperature if task.budget.assets == 1 else 0.0)
    savings, probabilities = policy.savings_distribution(start.observations(task.budget))
    operator = ForwardOperator(grid, states, savings.sum(axis=-1), probabilities)
    return replace(start, mass=stationary(operator, start.mass, 1e-4))
