"""A policy's regret from any state on, R = V* - V, which solves its own Bellman equation

    R(s) = E[V*(s) - Q*(s, a) + discount * R(s')].

R is small and smooth where V is large and curved, so a grid or a simulation adds far less error to it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from ham_env.checks import Array
from ham_env.economy.budget import columns
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.cycle.states import Cycle, CycleProcess
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, choices, household_types
from ham_env.economy.states import StateTable, bracket
from ham_env.envs.stochastic import SampledPolicy
from ham_env.household.best_response import Household
from ham_env.market import long_run
from ham_env.market.forward import Distribution, ForwardOperator
from ham_env.market.simulation import Households
from ham_env.scores.evaluation import REPLICATIONS, scoring_grid
from ham_env.scores.rollouts import Step, discount_weights, rollout, standard_error, step_regret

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
        return cls(observations, mass / mass.sum(), regret, float(mass.sum()))

    @property
    def total_regret(self) -> float:
        """V* - V at the reset distribution, by the performance difference lemma."""
        return self.periods * float(self.weights @ self.regret)

    def sample(self, size: int) -> Array:
        """Observations at evenly spaced quantiles of the weights: a systematic sample."""
        return self.observations[np.searchsorted(np.cumsum(self.weights), (np.arange(size) + 0.5) / size)]

    def __repr__(self) -> str:
        return f"Occupancy({len(self.weights):,} states, periods={self.periods:.4g})"


class GridRegret:
    """With one asset, by policy evaluation on a grid. A policy that draws its own noise is replicated."""

    def __init__(self, policy: Policy, optimum: Household, points: int) -> None:
        self._optimum, self._states = optimum, states_on_grid(optimum.economy)
        self._grid, self._types = scoring_grid(optimum.economy, points), household_types(policy)
        start = Distribution.at_reset(self._states, self._grid)
        nodes, replications = start.states, REPLICATIONS if isinstance(policy, SampledPolicy) else 1
        shape = (len(self._types), replications, *start.mass.shape)
        flows, masses, self._continuation = np.empty((3, *shape))
        for kind, replication in np.ndindex(shape[:2]):
            flow, savings, probabilities = self._choices(self._types[kind][1], nodes)
            operator = ForwardOperator(self._grid, self._states, savings, probabilities)
            flows[kind, replication] = flow = flow.reshape(start.mass.shape)
            masses[kind, replication] = self._types[kind][0] * _discounted_mass(operator, start.mass)
            self._continuation[kind, replication] = self._states.discounted @ long_run.present_value(
                operator, flow
            )
        # Averaging before multiplying: within one replication, the two factors' errors are correlated.
        mass, lost = masses.mean(axis=1).sum(axis=0), (masses.mean(axis=1) * flows.mean(axis=1)).sum(axis=0)
        visited = mass.ravel() > 0
        self.occupancy = Occupancy.of(
            nodes[visited], mass.ravel()[visited], lost.ravel()[visited] / mass.ravel()[visited]
        )
        self.error = float(standard_error((masses * flows).sum(axis=(0, 2, 3))))

    def estimates(self, observations: Array, actions: Array | None) -> Array:
        """V* - V or, given the actions, Q* - Q. There is a row for each replication."""
        total = np.zeros((self._continuation.shape[1], len(observations)))
        for (share, kind), replications in zip(self._types, self._continuation, strict=True):
            for row, continuation in zip(total, replications, strict=True):
                if actions is None:
                    flow, savings, probabilities = self._choices(kind, observations)
                else:
                    savings = self._optimum.task.actions.choice(observations, actions).savings
                    flow, probabilities = np.zeros(len(savings)), np.ones(savings.shape)
                later = self._interpolate(continuation, observations, savings)
                row += share * (flow + (probabilities * later).sum(axis=1))
        return total

    def _choices(self, policy: Policy, observations: Array) -> list[Array]:
        """Each row's mean regret in this period, and its possible savings with their probabilities."""
        optimum, blocks = self._optimum, []
        for block in np.array_split(observations, len(observations) // (_BLOCK // 4) + 1):
            choice, probabilities = choices(policy, optimum.task, block)
            regret = optimum.maximum(block)[:, None] - optimum.q(block, choice.savings, choice.hours)
            blocks.append(((probabilities * regret).sum(axis=1), choice.total, probabilities))
        return [np.concatenate(each) for each in zip(*blocks, strict=True)]

    def _interpolate(self, table: Array, observations: Array, savings: Array) -> Array:
        node, above = bracket(self._grid, savings)
        total = np.zeros(savings.shape)
        for state, weight in self._states.states.interpolation_weights(observations[:, 1:]):
            low, high = table[state[:, None], node], table[state[:, None], node + 1]
            total += weight[:, None] * (low + above * (high - low))
        return total


class SimulatedRegret:
    """With several assets, from `households` episodes for the occupancy, and `rollouts` from each query."""

    def __init__(self, policy: Policy, optimum: Household, households: int, rollouts: int, seed: int) -> None:
        self._policy, self._optimum, self._rollouts, self._seed = policy, optimum, rollouts, seed
        self._weights = discount_weights(optimum.task)
        # All rows of a batch may share one draw of a policy's own noise, so only batches are independent.
        self._sampled = isinstance(policy, SampledPolicy)
        draws, steps = np.random.default_rng(seed), list[Step]()
        for _ in range(REPLICATIONS if self._sampled else 1):
            steps += rollout(policy, Households(optimum.economy, households, draws), len(self._weights))
        shape = (-1, len(self._weights), households)
        regret = np.reshape([step_regret(optimum, step) for step in steps], shape)
        mass = np.reshape([step.alive for step in steps], shape) * self._weights[:, None]
        lives = (mass * regret).sum(axis=1)
        observations = np.concatenate([step.observations for step in steps])
        self.occupancy = Occupancy.of(observations, mass.ravel() / lives.size, regret.ravel())
        self.error = float(standard_error(lives.mean(axis=1) if self._sampled else lives[0]))

    def estimates(self, observations: Array, actions: Array | None) -> Array:
        """V* - V or, given the actions, Q* - Q. There is a row for each rollout."""
        draws, size = np.random.default_rng(self._seed), len(observations)
        together = 1 if self._sampled else max(_BLOCK // size, 1)
        batches = []
        for first in range(0, self._rollouts, together):
            rows = np.tile(np.arange(size), min(together, self._rollouts - first))
            households = Households(self._optimum.economy, len(rows), draws)
            holdings, entries = np.hsplit(observations[rows], [self._optimum.task.budget.assets])
            households.holdings = list(columns(holdings))
            households.state = self._optimum.economy.income.state(entries)
            if actions is not None:
                households.step(np.clip(actions[rows], -1.0, 1.0))
            weights = self._weights * (1 if actions is None else self._optimum.task.discount)
            steps = zip(weights, rollout(self._policy, households, len(weights)), strict=True)
            batches.append(sum(weight * step_regret(self._optimum, step) for weight, step in steps))
        return np.concatenate(batches).reshape(-1, size)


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
        step = self._logs[1] - self._logs[0]
        distance = np.clip(log_capital, self._logs[0], self._logs[-1]) - self._logs[:, None]
        return np.asarray(np.maximum(1 - np.abs(distance) / step, 0.0))

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        node, above = bracket(self._logs, np.log(entries[:, 2]))
        below = self.index_of(entries) * self.nodes + node
        return [(below, 1 - above), (below + 1, above)]

    @cached_property
    def _logs(self) -> Array:
        return np.asarray(self.span[0] + self.span[1] * np.linspace(-1, 1, self.nodes))


def _discounted_mass(operator: ForwardOperator, start: Array) -> Array:
    """As `long_run.occupancy`, but never by elimination, which the states of a cycle are too many for."""
    if operator.states.cohorts:
        return long_run.occupancy(operator)(start)
    discount, total, mass = operator.states.discount[0], np.zeros_like(start), start
    while True:
        total += mass
        expected, mass = discount * mass, discount * operator.forward(mass)
        if not np.abs(mass - expected).sum() > 1e-8 * (1 - discount):
            return np.asarray(total + mass / (1 - discount))
