"""Policies that draw their own noise or need their history, and how they are recognised."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.economy.chain import Draws
from ham_env.economy.economy import Economy
from ham_env.economy.policies import RandomPolicy
from ham_env.economy.start import uniform_start

Act = Callable[[Array], Array]

SAMPLES = 64  # actions drawn at each state, in place of the policy's unknown distribution
_PROBE_ROWS, _PROBE_CALLS = 500, 128
_ROUNDING = 1e-4  # actions that differ by less count as the same


class SampledPolicy(RandomPolicy):
    """A stochastic policy that can only be called. Its action distribution is a sample of its actions.

    Args:
        act: From a batch of observations to a batch of actions.
        stateful: Its actions also depend on its earlier calls, or on a row's position in the batch.
    """

    def __init__(self, act: Act, stateful: bool) -> None:
        self._act, self.stateful = act, stateful

    def sample(self, observations: Array, draws: Draws) -> Array:
        return self._act(observations.astype(np.float32))

    def action_distribution(self, observations: Array) -> tuple[Array, Array]:
        # A call for each sample, since a policy may draw one number for its whole batch.
        actions = [self._act(observations.astype(np.float32)) for _ in range(SAMPLES)]
        return np.stack(actions, axis=1), np.full((len(observations), SAMPLES), 1 / SAMPLES)


class HistoryPolicy(NamedTuple):
    """A policy that remembers its episode. `act` takes a batch of one observation, and the last reward."""

    reset: Callable[[], object]
    act: Callable[[Array, float], Array]


def needs_history(policy: Any) -> bool:
    """Whether it has `reset()` and `predict(observation, reward)`, like d3rlpy's stateful transformers."""
    if hasattr(policy, "as_stateful_wrapper"):
        raise ValueError(
            f"{type(policy).__name__} needs a target return. Pass its as_stateful_wrapper(target_return)"
        )
    if not callable(getattr(policy, "reset", None)):
        return False
    try:
        return list(inspect.signature(policy.predict).parameters)[1:2] == ["reward"]
    except (AttributeError, TypeError, ValueError):
        return False


def classify(act: Act, economy: Economy) -> str:
    """Whether a policy is "deterministic", "stochastic" or "stateful", judged by calling it repeatedly."""
    observations = _probe_observations(economy)

    def call(rows: slice = slice(None)) -> Array:
        return np.array(act(observations[rows].copy()))  # a policy may write to either array

    first = call()
    if _same(first, call()):
        reverse = slice(None, None, -1)
        by_position = not _same(first[reverse], call(reverse))
        # Rare exploration, decided once for a whole batch, shows only over many calls.
        few = slice(4)
        reference = call(few)
        if all(_same(reference, call(few)) for _ in range(_PROBE_CALLS)):
            return "stateful" if by_position else "deterministic"
    actions = np.array([call() for _ in range(_PROBE_CALLS)])
    noise = actions - actions.mean(axis=0)
    # Four standard errors of the autocorrelation, if all rows share their noise.
    correlated = abs(np.sum(noise[1:] * noise[:-1])) > 4 / _PROBE_CALLS**0.5 * np.sum(noise**2)
    return "stateful" if correlated and np.abs(noise).max() > _ROUNDING else "stochastic"


def _same(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max() <= _ROUNDING)


def _probe_observations(economy: Economy) -> Array:
    """States of all kinds, moved toward the borrowing limit, near which most households live."""
    rng, limit = np.random.default_rng(0), economy.budget.min_assets
    holdings, state = uniform_start(economy, rng, _PROBE_ROWS)
    scale = np.linspace(0, 1, _PROBE_ROWS) ** 2
    rng.shuffle(scale)
    holdings = [limit + scale * (held - limit) for held in holdings]
    return np.column_stack([*holdings, *economy.income.entries_of(state)]).astype(np.float32)
