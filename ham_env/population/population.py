"""The paper's Ψ: what a population does under a policy.

One asset uses a histogram, and several a simulation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Choice
from ham_env.economy.chain import Chain
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Firm
from ham_env.economy.policies import Policy, choices, household_types
from ham_env.economy.regularized import QFunction, RegularizedPolicy
from ham_env.economy.states import spread_on
from ham_env.population.histogram import Distribution, grid_points
from ham_env.population.history import BURN_IN, live_through, random_times, typical_times
from ham_env.population.motion import Motion
from ham_env.population.simulation import Households


class GridPopulation:
    def __init__(self, economy: Economy, top: float, points: int) -> None:
        self._start = Distribution.uniform(economy.task.grid(points), economy.income.chain, top)
        self.distribution = self._start
        self.labor = economy.labor

    @property
    def capital(self) -> Array:
        return np.array([self.distribution.wealth @ self.distribution.assets])

    supply = capital

    def choices(self, economy: Economy, policy: Policy) -> tuple[Choice, Array, Motion]:
        """What the policy may choose at each node, with what probabilities, and where that leads."""
        choice, probabilities = choices(policy, economy.task, self.distribution.states)
        motion = Motion(self.distribution.assets, economy.income.chain, choice.total, probabilities)
        return choice, probabilities, motion

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Move for some periods or, with `None`, to the stationary distribution."""
        mass, self.labor = np.zeros_like(self.distribution.mass), 0.0
        for share, kind in household_types(policy):
            choice, probabilities, motion = self.choices(economy, kind)
            part = motion.long_run(self._start.mass) if periods is None else self.distribution.mass
            for _ in range(periods or 0):
                part = motion.forward(part)
            mass += share * part
            self.labor += share * self.labor_of(part, choice, probabilities)
        self.distribution = replace(self.distribution, mass=mass)

    def labor_of(self, mass: Array, choice: Choice, probabilities: Array) -> float:
        return float((mass * self._start.labor[:, None]).ravel() @ (choice.hours * probabilities).sum(axis=1))


class SimulatedPopulation:
    """Simulated households. In the long run, aggregates are averages over `AVERAGED` periods."""

    SIZE, BURN_IN, AVERAGED = 1000, 50, 50

    def __init__(self, economy: Economy, top: float, seed: int) -> None:
        self._households = Households(economy, self.SIZE, np.random.default_rng(seed))
        self._households.holdings = [h * top / economy.budget.max_assets for h in self._households.holdings]
        self.labor = economy.labor
        self._record(economy, self._households.observations())

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        households = self._households
        households.economy = economy
        policy = households.adopt(policy)
        seen: list[Array] = []
        hours = []
        for _ in range(periods or self.BURN_IN + self.AVERAGED):
            actions, before = households.choose(policy), households.observations()
            weights = economy.task.entries(before)[:, 0] + 1e-300
            hours.append(np.average(economy.budget.choice(before, actions).hours, weights=weights))
            households.step(actions)
            seen = [*seen[1 - self.AVERAGED :], households.observations()]
        states = seen[-1] if periods else np.concatenate(seen)
        self._record(economy, states)
        self.labor = float(
            economy.task.entries(states)[:, 0].mean() * np.mean(hours[-(1 if periods else self.AVERAGED) :])
        )

    def _record(self, economy: Economy, states: Array) -> None:
        chain, grid = economy.income.chain, economy.task.grid(400)
        holdings, entries = np.hsplit(states, [economy.budget.assets])
        self.capital = self.supply = holdings.mean(axis=0)
        total, sides = holdings.sum(axis=1), economy.task.states.lean(entries)
        shares = (sum((state == i) * weight for state, weight in sides) for i in range(len(chain.levels)))
        mass = [spread_on(grid, total, np.asarray(share) / len(total)) for share in shares]
        self.distribution = Distribution(grid, chain.levels, np.array(mass))


class CyclePopulation:
    """A histogram that lives through bad and good times.

    What it supplies is the law that fits its capital.
    """

    def __init__(self, economy: CycleEconomy, top: float | None, seed: int) -> None:
        chain, middle = economy.income.coarse, math.exp(economy.income.states.span[0])
        self.distribution = Distribution.uniform(
            economy.task.grid(400),
            chain,
            top or min(2 * middle - economy.budget.min_assets, economy.budget.max_assets),
        )
        self.capital = np.array([self.distribution.wealth @ self.distribution.assets])
        self.labor, self.supply = float(np.mean(economy.budget.hired)), np.array(economy.z)
        self._rng = np.random.default_rng(seed)

    def move(self, economy: Economy, policy: Policy, periods: int | None) -> None:
        """Through so many new shocks.

        One period could show no law, so 1 and None stand for the solvers' history.
        """
        assert isinstance(economy, CycleEconomy)
        if periods in (None, 1):
            times = typical_times(economy)
        else:
            times = random_times(
                economy, BURN_IN + checks.integer("periods, to fit a law,", periods, 100, 100_000), self._rng
            )
        history = live_through(economy, policy, self.distribution, times)
        self.distribution, self.supply = history.distribution, history.law
        self.capital, self.labor = np.array([history.prices["capital"]]), history.prices["labor"]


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
        return GridPopulation(economy, top, min(grid_points(len(economy.income.chain.levels)), 800))
    return SimulatedPopulation(economy, top, seed)


def long_run_of(q: QFunction, chain: Chain) -> Distribution:
    """Roughly, the stationary population that acts on Q: greedily, if there are several assets.

    Over a cycle, capital is held at its middle.
    """
    task, grid = q.task, q.task.grid(150)
    start = Distribution.uniform(grid, chain, grid[len(grid) // 2])
    policy = RegularizedPolicy(q, task.temperature if task.budget.assets == 1 else 0.0)
    savings, probabilities = policy.savings_distribution(start.observations(task.budget))
    return replace(
        start, mass=Motion(grid, chain, savings.sum(axis=-1), probabilities).long_run(start.mass, 1e-4)
    )
