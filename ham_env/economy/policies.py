"""What counts as a policy, and how the library calls one."""

from __future__ import annotations

import inspect
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.income import Draws

_nodes, _weights = np.polynomial.legendre.leggauss(48)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2  # Gauss-Legendre on [0, 1]


class RandomPolicy:
    """A random policy that also gives its action distribution, so that solvers can integrate it.

    A subclass defines `sample` and `action_distribution` or, if households differ for life,
    `for_households` and `types`.
    """

    def sample(self, observations: Array, draws: Draws) -> Array:
        """One action for each observation."""
        return self.for_households(len(observations), draws).sample(observations, draws)

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        """With one asset: actions, of shape (n, nodes, 1), and their probabilities, of shape (n, nodes)."""
        parts = [(share, *kind.action_distribution(observations)) for share, kind in self.types()]
        return np.hstack([actions for _, actions, _ in parts]), np.hstack(
            [share * p for share, _, p in parts]
        )

    def predict(self, observations: Array) -> Array:
        return self.sample(np.asarray(observations), self._rng).astype(np.float32)

    def for_households(self, households: int, draws: Draws) -> RandomPolicy:
        """The policy of this many households, one a row, each with the traits that it keeps for life."""
        return self

    def types(self) -> list[tuple[float, RandomPolicy]]:
        """The kinds of household that make up the population, and their shares."""
        return [(1.0, self)]

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng()


class UniformPolicy(RandomPolicy):
    """The paper's π⁰: uniform on the budget set."""

    def sample(self, observations: Array, draws: Draws) -> Array:
        return np.asarray(2 * draws.random((len(observations), observations.shape[1] - 1)) - 1)

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        rows = len(observations)
        return np.tile(2 * NODES - 1, (rows, 1))[..., None], np.tile(WEIGHTS, (rows, 1))


def act(policy: Any, observations: Array, draws: Draws | None = None) -> Array:
    """The policy's actions, checked and clipped to the box. Our random policies use `draws`, if given."""
    if isinstance(policy, RandomPolicy) and draws is not None:
        return policy.sample(observations, draws)
    function = getattr(policy, "predict", policy)
    if not callable(function):
        raise ValueError(f"a policy must be a function or have a predict method, got {checks.shown(policy)}")
    batch = observations.astype(np.float32)
    # Stable-Baselines3 explores unless told not to, and returns its hidden state too.
    answer = function(batch, deterministic=True) if _takes_deterministic(function) else function(batch)
    actions = np.asarray(answer[0] if isinstance(answer, tuple) else answer, dtype=float)
    shape = (len(batch), batch.shape[1] - 1)
    if actions.shape != shape:
        raise ValueError(f"the policy must return actions of shape {shape}, got shape {actions.shape}")
    checks.finite("the policy's actions", actions)
    return np.asarray(np.clip(actions, -1.0, 1.0))


def action_distribution(policy: Any, observations: Array) -> tuple[Array, Array]:
    """The actions that a policy may take and their probabilities. Most policies have just one."""
    if isinstance(policy, RandomPolicy):
        return policy.action_distribution(observations)
    return act(policy, observations)[:, None, :], np.ones((len(observations), 1))


def _takes_deterministic(function: Any) -> bool:
    try:
        return "deterministic" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
