"""The model-based estimate: a policy's exact value in the model that the data suggest."""

from __future__ import annotations

import warnings

import numpy as np

from ham_agents.model_based.learner import HouseholdModel
from ham_agents.ope.start import start_observations
from ham_agents.sample import read_sample
from ham_env.checks import Array
from ham_env.data.transitions import Transitions
from ham_env.economy.actions import Choice
from ham_env.economy.ages import Ages
from ham_env.economy.policies import Policy, choices
from ham_env.economy.states import Levels, bracket
from ham_env.market import long_run
from ham_env.market.forward import ForwardOperator

_NODES = 20_000  # of the grid, in all states together
_POINTS = (150, 600)  # the fewest and the most asset levels
_latest: dict[str, HouseholdModel] = {}  # one dataset's model serves all its policies


def model_based(dataset: Transitions, policy: Policy, seed: int = 0) -> float:
    """The policy's value under the utility, transition matrix and survival that are estimated from the rows.

    Like `ModelBasedConfig`, it is told the budget set, that rewards are a concave function of
    spending and hours, and that shocks do not depend on actions. It draws no random numbers.
    """
    return float(ModelValues(dataset, policy).value(start_observations(dataset)).mean())


class ModelValues:
    """A policy's Q and V in the estimated model, by policy evaluation on a grid of assets."""

    def __init__(self, dataset: Transitions, policy: Policy) -> None:
        task = dataset.task
        if task.budget.assets > 1 or not isinstance(task.states, Levels | Ages):
            raise ValueError(
                "the model-based estimate of a policy's value needs one asset, finitely many levels of "
                "labour, and no aggregate shocks"
            )
        model = _model_of(dataset)
        states = model.states
        self._task = task
        self._policy = policy
        self._utility = model.fit.utility
        self._grid = grid = task.grid(int(np.clip(_NODES // len(states), *_POINTS)))
        nodes = task.observe(np.tile(grid, len(states)), np.arange(len(states)).repeat(len(grid)))
        choice, probabilities = choices(policy, task, nodes)
        rewards = (probabilities * self._utility(choice.spending, choice.hours)).sum(axis=1)
        operator = ForwardOperator(grid, states, choice.total, probabilities)
        values = long_run.present_value(operator, rewards.reshape(operator.shape))
        self._continuation = states.discounted @ values  # by state and savings

    def value(self, observations: Array) -> Array:
        """V, at a batch of observations."""
        observations = self._task.observations(observations)
        choice, probabilities = choices(self._policy, self._task, observations)
        return np.asarray((probabilities * self._q(observations, choice)).sum(axis=1))

    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q, at a batch of observations and actions."""
        choice = self._task.actions.choice(observations[:, None], actions[:, None])
        return self._q(self._task.observations(observations), choice)[:, 0]

    def _q(self, observations: Array, choice: Choice) -> Array:
        """Q of shape (observations, choices): the utility, plus the interpolated value of the savings."""
        state = self._task.states.index_of(self._task.entries(observations))[:, None]
        node, above = bracket(self._grid, choice.total)
        low = self._continuation[state, node]
        high = self._continuation[state, node + 1]
        return np.asarray(self._utility(choice.spending, choice.hours) + low + above * (high - low))


def _model_of(dataset: Transitions) -> HouseholdModel:
    """The model that is estimated from the rows. Its warnings are given at every call."""
    key = f"{dataset.fingerprint()} {dataset.env_id} {dataset.arguments}"
    if (model := _latest.get(key)) is None:
        model = HouseholdModel(read_sample(dataset, None))
        _latest.clear()
        _latest[key] = model
    for note in model.notes:
        warnings.warn(note, stacklevel=4)
    return model
