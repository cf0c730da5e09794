"""A policy's regret, V* - V. By the performance difference lemma, it is

    E[Σ γᵗ (V*(sₜ) - Q*(sₜ, aₜ))]

along the policy's own trajectories. Regret is small and smooth where values are large and curved, so a grid
or a simulation adds far less error to it than to V.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ham_env.checks import Array
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.cycle.states import Cycle, CycleProcess
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, RandomPolicy, action_distribution, choices, household_types
from ham_env.economy.states import StateTable, bracket
from ham_env.envs.translation import HistoryPolicy, SampledPolicy
from ham_env.household.backward import Problem
from ham_env.household.best_response import Household
from ham_env.market import long_run
from ham_env.market.forward import Distribution
from ham_env.market.grid_policy import GridPolicy
from ham_env.scores.episodes import CrossSection, discount_weights, episodes

REPLICATIONS = 12  # independent estimates for a policy that draws its own noise
_MIN_POINTS = 60  # of a grid that is thinned for a random policy
_BLOCK = 20_000  # observations at a time, which bounds the memory
_CAPITAL_NODES = 65


@dataclass(frozen=True, repr=False, eq=False)
class Occupancy:
    """The discounted distribution of the states that a policy visits, from the reset distribution.

    Attributes:
        observations: The nodes of a grid, or simulated states.
        weights: Each one's share of the discounted time. They sum to 1.
        regret: The mean of V*(s) - Q*(s, a) over the policy's actions at each.
        periods: The expected discounted number of periods: 1 / (1 - discount), unless households die.
    """

    observations: Array
    weights: Array
    regret: Array
    periods: float

    @classmethod
    def of(cls, observations: Array, mass: Array, regret: Array) -> Occupancy:
        """From each observation's discounted mass. Those with none are left out."""
        visited = mass > 0
        return cls(observations[visited], mass[visited] / mass.sum(), regret[visited], float(mass.sum()))

    @property
    def total_regret(self) -> float:
        """V* - V at the reset distribution, by the performance difference lemma."""
        return self.periods * float(self.weights @ self.regret)

    def quantile_rows(self, size: int) -> Array:
        """The rows at evenly spaced quantiles of the weights: a systematic sample."""
        return np.searchsorted(np.cumsum(self.weights), (np.arange(size) + 0.5) / size)

    def sample(self, size: int) -> Array:
        """The observations of those rows."""
        return self.observations[self.quantile_rows(size)]

    def __repr__(self) -> str:
        return f"Occupancy({len(self.weights):,} states, periods={self.periods:.4g})"


def regret_on_grid(
    policy: Policy, optimum: Household, grid: Array, summarize: Callable[[GridPolicy, Array], Array]
) -> tuple[Occupancy, float, Array]:
    """Policy evaluation with one asset: the occupancy, the standard error of its regret, and summaries.

    Each permanent type of household is evaluated apart, and a policy that draws its own noise is replicated.
    Each time, `summarize` gets the choices and the one-step regret, of shape (states, nodes). Its results
    are stacked with shape (types, replications, ...), and multiplied by the type's share.
    """
    problem = Problem(optimum.economy.period, states_on_grid(optimum.economy), grid)
    start = Distribution.at_reset(problem.states, grid)
    nodes = start.states
    types = household_types(policy)
    shape = (len(types), REPLICATIONS if isinstance(policy, SampledPolicy) else 1)
    regrets, masses = np.empty((2, *shape, start.mass.size))
    summaries = []
    for index in np.ndindex(shape):
        share, member = types[index[0]]
        regrets[index], *chosen = one_step_regret(member, optimum, nodes)
        on_grid = GridPolicy(problem, *(each.reshape(*start.mass.shape, -1) for each in chosen))
        masses[index] = share * long_run.occupancy(on_grid.operator())(start.mass).ravel()
        summaries.append(share * summarize(on_grid, regrets[index].reshape(start.mass.shape)))
    # Averaging before multiplying: within one replication, the two factors' errors are correlated.
    by_type = masses.mean(axis=1)
    regret = np.average(regrets.mean(axis=1), axis=0, weights=by_type + 1e-100)
    error = float(standard_error((masses * regrets).sum(axis=(0, 2))))
    occupancy = Occupancy.of(nodes, by_type.sum(axis=0), regret)
    return occupancy, error, np.reshape(summaries, shape + summaries[0].shape)


def one_step_regret(policy: Policy, optimum: Household, observations: Array) -> list[Array]:
    """The mean of V*(s) - Q*(s, a) at each observation, and the policy's choices there.

    Those are its savings, its hours and their probabilities, each of shape (observations, choices).
    """
    blocks = []
    for block in np.array_split(observations, len(observations) // _BLOCK + 1):
        choice, probabilities = choices(policy, optimum.task, block)
        regret = optimum.maximum(block)[:, None] - optimum.q(block, choice.savings, choice.hours)
        blocks.append(((probabilities * regret).sum(axis=1), choice.total, choice.hours, probabilities))
    return [np.concatenate(each) for each in zip(*blocks, strict=True)]


def regret_by_simulation(
    policy: Policy | HistoryPolicy,
    optimum: Household,
    households: int,
    seed: int,
    summarize: Callable[[CrossSection, float, Array], Any],
) -> tuple[float, float, list[Any]]:
    """The mean regret of simulated episodes, its standard error, and a summary of each period.

    `summarize` gets the period's cross-section, its weight in the mean, and its one-step regrets. A policy
    that draws its own noise is replicated, and the list then holds one replication after another.
    """
    draws = np.random.default_rng(seed)
    weights = discount_weights(optimum.task)
    lives = np.zeros((REPLICATIONS if isinstance(policy, SampledPolicy) else 1, households))
    summaries = []
    for replication in lives:
        sections = episodes(policy, optimum.economy, households, draws, len(weights))
        for weight, section in zip(weights, sections, strict=True):
            regret = section_regret(optimum, section)
            replication += weight * regret
            summaries.append(summarize(section, weight / lives.size, regret))
    # All rows of a batch may share one draw of a policy's own noise, so only replications are independent.
    independent = lives.mean(axis=1) if len(lives) > 1 else lives[0]
    return float(independent.mean()), float(standard_error(independent)), summaries


def section_regret(optimum: Household, section: CrossSection) -> Array:
    """V*(s) - Q*(s, a) for each household, which is minus the optimal advantage. It is 0 for the dead."""
    observations, choice = optimum.task.decode(section.observations, section.actions)
    q = optimum.q(observations, choice.savings[:, None], choice.hours[:, None])[:, 0]
    return np.asarray(section.alive * (optimum.maximum(observations) - q))


def standard_error(estimates: Array) -> Array:
    """Of the mean of independent estimates along the first axis. It is 0 if there is only one."""
    count = len(estimates)
    return np.asarray(estimates.std(axis=0, ddof=min(count - 1, 1)) / math.sqrt(count))


def affordable_points(policy: Policy, economy: Economy, most: int, all_choices: int = 1_500_000) -> int:
    """The number of asset nodes: `most`, or fewer if a random policy would then exceed `all_choices`.

    Such a policy's noise hides that of a coarser grid.
    """
    if not isinstance(policy, RandomPolicy):
        return most
    task = economy.task
    one = task.observe(task.grid(2)[:1], np.zeros(1, int))
    actions = action_distribution(policy.types()[0][1], task, one)[1].size
    return min(max(all_choices // len(states_on_grid(economy)) // actions, _MIN_POINTS), most)


def scoring_grid(economy: Economy, points: int) -> Array:
    """The solvers' asset grid, with more nodes next to the borrowing limit if some have no income there."""
    grid = economy.task.grid(points)
    if economy.poorest < 1e-9 * economy.task.unit and not economy.AGGREGATE_SHOCKS:
        # The first node's regret is then huge, so small savings must not be rounded down to it.
        grid = np.insert(grid, 1, grid[0] + (grid[1] - grid[0]) * 0.6 ** np.arange(36, 0, -1))
    return grid


def states_on_grid(economy: Economy) -> StateTable:
    """The solvers' states or, with aggregate shocks, the same with many more levels of aggregate capital."""
    if not isinstance(economy, CycleEconomy):
        return economy.states
    cycle = economy.income.states
    process = CycleProcess(
        economy.income.chain.transition, _LinearCycle(cycle.productivity, cycle.law, _CAPITAL_NODES)
    )
    table = process.table(np.array([economy.task.discount]))
    return replace(table, transition=sparse.csr_array(table.transition))


class _LinearCycle(Cycle):
    """Linear interpolation in log capital. The solvers' polynomial suits only smooth policies."""

    def weights(self, log_capital: Array) -> Array:
        """Each node's weight in the interpolation at each point, with shape (nodes, points)."""
        return np.array([np.interp(log_capital, self._logs, node) for node in np.eye(self.nodes)])

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        node, above = bracket(self._logs, np.log(entries[:, 2]))
        below = self.index_of(entries) * self.nodes + node
        return [(below, 1 - above), (below + 1, above)]

    @cached_property
    def _logs(self) -> Array:
        """Log capital at the nodes."""
        return np.asarray(self.span[0] + self.span[1] * np.linspace(-1, 1, self.nodes))
