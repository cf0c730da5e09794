"""`solve_policy`: any policy's own Q-function, value function and discounted occupancy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ham_env import checks, plotting
from ham_env.checks import Array
from ham_env.economy.policies import Policy, RandomPolicy, UniformPolicy, act, household_types, one_or_many
from ham_env.economy.states import bracket
from ham_env.envs.translation import SampledPolicy, translated
from ham_env.market import long_run
from ham_env.market.exact import optimum_of
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.simulation import Households
from ham_env.scores.episodes import CrossSection, discount_weights, rollout
from ham_env.scores.evaluation import Reference, percent, reference_for
from ham_env.scores.regret import (
    Occupancy,
    affordable_points,
    one_step_regret,
    regret_by_simulation,
    regret_on_grid,
    scoring_grid,
    section_regret,
    standard_error,
    states_on_grid,
)
from ham_env.unwrap import view_of

_CHOICES = 6_000_000  # a random policy's grid is thinned to this many in all
_CYCLE_POINTS = 600  # asset nodes under aggregate shocks, where there are many more states
_BLOCK = 20_000  # episodes at a time, which bounds the memory


def solve_policy(
    policy: Policy,
    env: Any,
    *,
    grid_points: int | None = None,
    households: int = 500,
    rollouts: int = 64,
    seed: int = 0,
) -> PolicyValues:
    """A policy's own Q-function, value function and discounted occupancy. They solve

        Q(s, a) = u(s, a) + discount * E V(s'),    V(s) = E Q(s, a) over the policy's actions.

    With one asset they are computed on a grid, for deterministic and random policies. With several assets
    they are simulated. A policy that draws its own noise is sampled. Both of those have standard errors.
    A behaviour policy whose parameters vary between episodes gets the mean over its types.

    Values are interpolated between 49 levels of continuous labour, or 65 of aggregate capital, so a policy
    that jumps or is steep in those gets a larger error. `evaluate` simulates aggregate shocks, so there the
    two losses differ by about its standard error. `UniformPolicy` is refused where its value is minus
    infinity, as in `Aiyagari1994-v0`. Any other policy that comes arbitrarily close to zero consumption there
    gets a very low value that is not accurate.

    Args:
        policy: Whatever `evaluate` takes, if it depends only on the current observation.
        env: A single or vector environment. The policy acts from outside its wrappers, but the result's
            observations and actions are those of the unwrapped environment.
        grid_points: With one asset, the number of its levels. By default, as in `solve_household`, or fewer
            for a random policy with many states and actions.
        households: With several assets, the episodes that estimate the occupancy and the loss.
        rollouts: With several assets, the episodes from each observation whose value is asked for.
        seed: For those simulations.

    Example:
        >>> values = solve_policy(lambda seen: np.full((len(seen), 1), 0.7), gym.make("Aiyagari-v0"))
        >>> values.predict_value([4.0, 1.0], [0.5]), values.value([4.0, 1.0])
    """
    view = view_of(env)
    households = checks.integer("households", households, 2, 100_000)
    rollouts = checks.integer("rollouts", rollouts, 2, 1_000_000)
    reference = reference_for(policy, view.economy)
    if isinstance(policy, UniformPolicy) and math.isnan(reference.uniform_regret):
        raise ValueError(
            "the uniform policy has no finite value here, because utility falls too fast as consumption or "
            "leisure nears 0. Keep its actions away from the edges of the box, or set home_production"
        )
    if grid_points is not None:
        reference = reference._replace(optimum=optimum_of(view.economy, grid_points))
    with translated(policy, view) as bare:
        return PolicyValues(bare, reference, grid_points, households, rollouts, checks.seed(seed))


class PolicyValues:
    """What `solve_policy` returns. It keeps the policy, and calls it again for `predict` and `value`.

    So solve again after training the policy further.

    Attributes:
        occupancy: The discounted distribution of the states that the policy visits. It has `observations`,
            their `weights`, and the policy's one-step `regret` at each.
        value_at_reset: The mean of V over the reset distribution.
        consumption_loss, loss_standard_error: As in `Score`.
        exact: Whether nothing is sampled, so that every standard error is 0.
    """

    def __init__(
        self,
        policy: Policy,
        reference: Reference,
        points: int | None = None,
        households: int = 500,
        rollouts: int = 64,
        seed: int = 0,
    ) -> None:
        if getattr(policy, "stateful", False):
            raise ValueError(
                "the policy's actions depend on its earlier calls, or on a row's position in the batch, so "
                "it has no Q-function. evaluate can score it"
            )
        self._policy = policy
        self._optimum = optimum = reference.optimum
        self._rollouts = rollouts
        self._seed = seed
        self.task = optimum.task
        self.stochastic = isinstance(policy, RandomPolicy)
        self.exact = self.task.budget.assets == 1 and not isinstance(policy, SampledPolicy)
        economy = optimum.economy
        if self.task.budget.assets > 1:
            _, error, rows = regret_by_simulation(policy, optimum, households, seed, _occupied_rows)
            self.occupancy = Occupancy.of(*map(np.concatenate, zip(*rows, strict=True)))
        else:
            most = _CYCLE_POINTS if economy.AGGREGATE_SHOCKS else len(optimum.grid)
            self._grid = scoring_grid(economy, points or affordable_points(policy, economy, most, _CHOICES))
            self._states = states_on_grid(economy).states
            self.occupancy, error, self._continuation = regret_on_grid(
                policy, optimum, self._grid, _continuation
            )
        figures = reference.figures(self.occupancy.total_regret, error)
        self.value_at_reset, self.consumption_loss, self.loss_standard_error = figures

    @one_or_many
    def predict(self, observations: Array) -> Array:
        """The policy's actions. Those of a random policy are sampled."""
        return act(self._policy, self.task, self.task.observations(observations)).astype(np.float32)

    @one_or_many
    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q: the expected return of taking these actions, and following the policy afterwards."""
        regret = self._regrets(observations, actions).mean(axis=0)
        return np.asarray(self._optimum.predict_value(observations, actions) - regret)

    @one_or_many
    def value(self, observations: Array) -> Array:
        """V: the expected return of following the policy from these observations."""
        return np.asarray(self._optimum.value(observations) - self._regrets(observations).mean(axis=0))

    @one_or_many
    def standard_error(self, observations: Array, actions: Array | None = None) -> Array:
        """Of `predict_value` or, with no actions, of `value`."""
        return standard_error(self._regrets(observations, actions))

    def to_frame(self) -> Any:
        """A pandas `DataFrame` of the occupancy: each state's entries, `weight` and `regret`."""
        occupancy = self.occupancy
        assets = self.task.budget.assets
        holdings = ["assets"] if assets == 1 else [f"asset_{k + 1}" for k in range(assets)]
        frame = checks.require("pandas", "pandas").DataFrame(
            occupancy.observations, columns=[*holdings, *self.task.states.names]
        )
        return frame.assign(weight=occupancy.weights, regret=occupancy.regret)

    def plot(self) -> Any:
        """A Matplotlib figure of V and V* at the states that the policy visits, and of its occupancy."""
        figure, (left, right) = plotting.panels(1, 2, sharex=True)
        occupancy = self.occupancy
        assets = self.task.budget.assets
        seen = occupancy.sample(300)
        wealth = seen[:, :assets].sum(axis=1)
        left.scatter(wealth, self._optimum.value(seen), 4, plotting.COLORS[0], label="Optimum")
        left.scatter(wealth, self.value(seen), 4, plotting.COLORS[1], label="Policy")
        left.set(title="Value at visited states", xlabel="Assets", ylabel="V")
        left.legend(frameon=False, markerscale=3)
        right.ecdf(
            occupancy.observations[:, :assets].sum(axis=1), occupancy.weights, color=plotting.COLORS[1]
        )
        right.set(title="Discounted occupancy", xlabel="Assets", ylabel="Cumulative share")
        return figure

    def __repr__(self) -> str:
        return (
            f"PolicyValues(value_at_reset={self.value_at_reset:.5g}, "
            f"consumption_loss={percent(self.consumption_loss, self.loss_standard_error)})"
        )

    def _regrets(self, observations: Array, actions: Array | None = None) -> Array:
        """V* - V or, given the actions, Q* - Q, with shape (independent estimates, observations)."""
        observations = self.task.observations(observations)
        if (z := self.task.states.prices) and not np.allclose(observations[:, -len(z) :], z, rtol=1e-5):
            raise ValueError(f"these values are for z={z}, but the observations show other prices")
        if actions is not None:
            self.task.decode(observations, actions)  # checks them
            actions = np.clip(actions, -1.0, 1.0)
        if not len(observations):
            return np.zeros((1, 0))
        estimate = self._simulated_regrets if self.task.budget.assets > 1 else self._interpolated_regrets
        return estimate(observations, actions)

    def _interpolated_regrets(self, observations: Array, actions: Array | None) -> Array:
        """With one asset: this period's regret, plus the later ones, interpolated from the grid."""
        total = np.zeros((self._continuation.shape[1], len(observations)))
        for (share, policy), tables in zip(household_types(self._policy), self._continuation, strict=True):
            for estimate, table in zip(total, tables, strict=True):
                if actions is None:
                    regret, savings, _, probabilities = one_step_regret(policy, self._optimum, observations)
                    estimate += share * regret
                else:
                    savings = self.task.actions.choice(observations, actions).savings
                    probabilities = np.ones(1)
                node, above = bracket(self._grid, savings)
                for state, weight in self._states.interpolation_weights(observations[:, 1:]):
                    low, high = table[state[:, None], [node, node + 1]]
                    estimate += weight * (probabilities * (low + above * (high - low))).sum(axis=1)
        return total

    def _simulated_regrets(self, observations: Array, actions: Array | None) -> Array:
        """With several assets: the regret of `rollouts` episodes from each observation."""
        economy = self._optimum.economy
        draws = np.random.default_rng(self._seed)
        size = len(observations)
        weights = discount_weights(self.task) * (1 if actions is None else self.task.discount)
        # All rows of a batch may share one draw of a policy's own noise, so each rollout then runs alone.
        together = 1 if isinstance(self._policy, SampledPolicy) else max(_BLOCK // size, 1)
        batches = []
        for first in range(0, self._rollouts, together):
            rows = np.tile(np.arange(size), min(together, self._rollouts - first))
            households = Households(economy, len(rows), draws)
            households.holdings = list(observations[rows, : self.task.budget.assets].T)
            households.state = economy.income.state(self.task.entries(observations[rows]))
            if actions is not None:
                households.step(actions[rows])
            periods = zip(weights, rollout(self._policy, households, len(weights)), strict=True)
            batches.append(sum(weight * section_regret(self._optimum, each) for weight, each in periods))
        return np.concatenate(batches).reshape(-1, size)


def _continuation(choices: GridPolicy, regret: Array) -> Array:
    """The discounted regret of all later periods, by this period's state and the node that is saved."""
    return np.asarray(choices.problem.states.discounted @ long_run.present_value(choices.operator(), regret))


def _occupied_rows(section: CrossSection, weight: float, regret: Array) -> tuple[Array, Array, Array]:
    """One period's part of the arguments of `Occupancy.of`."""
    return section.observations, weight * section.alive, regret
