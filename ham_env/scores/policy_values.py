"""Any policy's own Q-function, value function and discounted occupancy."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from ham_env import checks, plotting
from ham_env.checks import Array
from ham_env.economy.policies import Policy, RandomPolicy, UniformPolicy, act, one_or_many
from ham_env.envs.stochastic import SampledPolicy
from ham_env.envs.translation import translated
from ham_env.market.exact import optimum_of
from ham_env.scores.evaluation import Reference, affordable_points, reference_of
from ham_env.scores.policy_regret import GridRegret, SimulatedRegret, states_on_grid
from ham_env.scores.rollouts import standard_error
from ham_env.unwrap import view_of

_CHOICES = 6_000_000  # a random policy's grid is thinned to this many in all
_CYCLE_POINTS = 600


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
    households, seed = checks.integer("households", households, 2, 100_000), checks.seed(seed)
    rollouts = checks.integer("rollouts", rollouts, 2, 1_000_000)
    view.economy.task.check_policy(policy)
    reference = reference_of(view.economy)
    if reference.note:
        warnings.warn(reference.note, stacklevel=2)
    if isinstance(policy, UniformPolicy) and math.isnan(reference.uniform_regret):
        raise ValueError(
            "the uniform policy has no finite value here, because utility falls too fast as consumption or "
            "leisure nears 0. Keep its actions away from the edges of the box, or set home_production"
        )
    if grid_points is not None:
        reference = reference._replace(optimum=optimum_of(view.economy, grid_points))
    with translated(policy, view) as bare:
        return PolicyValues(bare, reference, grid_points, households, rollouts, seed)


class PolicyValues:
    """What `solve_policy` returns. It keeps the policy, and calls it again for `predict` and `value`.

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
        if isinstance(policy, SampledPolicy) and policy.stateful:
            raise ValueError(
                "the policy's actions depend on its earlier calls, or on a row's position in the batch, so "
                "it has no Q-function. evaluate can score it"
            )
        optimum, life = reference.optimum, reference.life
        self._policy, self._optimum, self.task = policy, optimum, optimum.task
        self.stochastic = isinstance(policy, RandomPolicy)
        self.exact = self.task.budget.assets == 1 and not isinstance(policy, SampledPolicy)
        self._regret: GridRegret | SimulatedRegret
        if self.task.budget.assets > 1:
            self._regret = SimulatedRegret(policy, optimum, households, rollouts, seed)
        else:
            most = _CYCLE_POINTS if optimum.economy.AGGREGATE_SHOCKS else len(optimum.grid)
            states = len(states_on_grid(optimum.economy))
            points = points or affordable_points(policy, self.task, _CHOICES // states, most)
            self._regret = GridRegret(policy, optimum, points)
        self.occupancy = self._regret.occupancy
        regret = self.occupancy.total_regret
        self.value_at_reset = life.value - regret + optimum.offset
        self.consumption_loss = -life.equivalent(-regret)
        self.loss_standard_error = -life.equivalent(-regret - self._regret.error) - self.consumption_loss

    @one_or_many
    def predict(self, observations: Array) -> Array:
        """The policy's actions. Those of a random policy are sampled."""
        return act(self._policy, self.task, self.task.observations(observations)).astype(np.float32)

    @one_or_many
    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q: the expected return of taking these actions, and following the policy afterwards."""
        regret = self._estimates(observations, actions).mean(axis=0)
        return np.asarray(self._optimum.predict_value(observations, actions) - regret)

    @one_or_many
    def value(self, observations: Array) -> Array:
        """V: the expected return of following the policy from these observations."""
        return np.asarray(self._optimum.value(observations) - self._estimates(observations).mean(axis=0))

    @one_or_many
    def standard_error(self, observations: Array, actions: Array | None = None) -> Array:
        """Of `predict_value` or, with no actions, of `value`."""
        return standard_error(self._estimates(observations, actions))

    def _estimates(self, observations: Array, actions: Array | None = None) -> Array:
        observations = self.task.observations(observations)
        if actions is not None:
            self.task.decode(observations, actions)  # checks them
            actions = np.asarray(actions, float)
        return self._regret.estimates(observations, actions) if len(observations) else np.zeros((1, 0))

    def to_frame(self) -> Any:
        """A pandas `DataFrame` of the occupancy: each state's entries, `weight` and `regret`."""
        occupancy, assets = self.occupancy, self.task.budget.assets
        holdings = ["assets"] if assets == 1 else [f"asset_{k + 1}" for k in range(assets)]
        frame = checks.require("pandas", "pandas").DataFrame(
            occupancy.observations, columns=[*holdings, *self.task.states.names]
        )
        return frame.assign(weight=occupancy.weights, regret=occupancy.regret)

    def plot(self) -> Any:
        """A Matplotlib figure of V and V* at the states that the policy visits, and of its occupancy."""
        figure, (left, right) = plotting.panels(1, 2, sharex=True)
        assets, occupancy = self.task.budget.assets, self.occupancy
        seen = occupancy.sample(300)
        for index, (name, value) in enumerate((("Optimum", self._optimum.value), ("Policy", self.value))):
            look = plotting.series(index) | {"markersize": 2, "linestyle": "none", "label": name}
            left.plot(seen[:, :assets].sum(axis=1), value(seen), **look)
        left.set(title="Value at visited states", xlabel="Assets", ylabel="V")
        left.legend(frameon=False, markerscale=3)
        totals = occupancy.observations[:, :assets].sum(axis=1)
        order = np.argsort(totals)
        right.plot(totals[order], 100 * np.cumsum(occupancy.weights[order]), color=plotting.COLORS[1])
        right.set(title="Discounted occupancy", xlabel="Assets", ylabel="Cumulative share (%)")
        return figure

    def __repr__(self) -> str:
        error = f" ± {100 * self.loss_standard_error:.2g}%" if self.loss_standard_error else ""
        return (
            f"PolicyValues(value_at_reset={self.value_at_reset:.5g}, "
            f"consumption_loss={100 * self.consumption_loss:.3g}%{error})"
        )
