"""d3rlpy's fitted Q evaluation (FQE), for a policy that is not one of d3rlpy's."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ham_agents.ope.start import start_observations
from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import Policy, act

STEPS = 3000
_AVERAGED = 0.2  # the last share of the iterations, whose estimates are averaged


def fqe(
    dataset: Transitions,
    policy: Policy,
    seed: int = 0,
    steps: int = STEPS,
    learning_rate: float = 1e-2,
    batch_size: int = 256,
    hidden_units: Sequence[int] = (64, 64),
    iterations: int = 200,
) -> float:
    """Fitted Q evaluation (Le et al., 2019), by d3rlpy's network and update. It repeats the regression

        Q(s, a) ← r + γ Q(s', π(s')),

    and returns the mean of Q(s, π(s)) over the reset distribution. It is told the discount and nothing else.

    Args:
        dataset: Any rows.
        policy: A stochastic one is sampled.
        seed: For the network, the batches and the policy's noise.
        steps: Gradient steps in all.
        learning_rate: Adam's first. It falls to 0 along a cosine.
        batch_size: Rows in a step.
        hidden_units: The widths of the layers.
        iterations: Updates of the target network, each of which looks one period further ahead.
    """
    steps, batch_size = (
        checks.integer("steps", steps, 1, 10**9),
        checks.integer("batch_size", batch_size, 1, 10**6),
    )
    interval = max(steps // checks.integer("iterations", iterations, 1, 10**6), 1)
    d3rlpy, task, rng = import_d3rlpy(), dataset.task, np.random.default_rng(seed)
    if (ahead := steps // interval) < (needed := task.states.lifespan or 3 / (1 - task.discount)):
        message = f"FQE looks {ahead} periods ahead, and needs about {needed:.0f}. Raise steps or iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    import torch

    from ham_agents.bridge.adam import FusedAdamFactory

    if isinstance(hidden_units, str) or not isinstance(hidden_units, Sequence) or not hidden_units:
        raise ValueError(f"hidden_units must be a list, such as [256,256], got {checks.shown(hidden_units)}")
    config = d3rlpy.ope.FQEConfig(
        gamma=task.discount,
        learning_rate=checks.number("learning_rate", learning_rate, 0, math.inf, "()"),
        optim_factory=FusedAdamFactory(
            lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=steps)
        ),
        encoder_factory=d3rlpy.models.VectorEncoderFactory(
            [checks.integer("hidden_units", units, 1, 100_000) for units in hidden_units]
        ),
        target_update_interval=interval,
    )
    # d3rlpy would hand the policy scaled observations, so each batch brings the policy's actions with it.
    batch: Any = None
    target = SimpleNamespace(predict_best_action=lambda _: batch.next_actions)
    d3rlpy.seed(seed % 2**32)
    learner = d3rlpy.ope.FQE(SimpleNamespace(impl=target), config)
    learner.create_impl((task.observation_size,), task.action_size)

    def tensor(values: Array) -> Any:
        return torch.as_tensor(values, dtype=torch.float32)

    scaled, starts = _Scaled(dataset), start_observations(dataset, 1024)
    rows = {name: tensor(values) for name, values in scaled.rows(dataset).items()}
    ones, estimates = torch.ones(batch_size, 1), []
    for first in range(0, steps, interval):
        picked = rng.integers(len(dataset), size=(min(interval, steps - first), batch_size))
        following = act(policy, task, dataset.next_observations[picked.ravel()], rng)
        batches = {name: values[picked] for name, values in rows.items()}
        batches["next_actions"] = tensor(scaled.actions(following)).reshape(*picked.shape, -1)
        for step in range(len(picked)):
            own = {name: values[step] for name, values in batches.items()}
            batch = d3rlpy.torch_utility.TorchMiniBatch(
                **own, returns_to_go=ones, intervals=ones, device="cpu"
            )
            learner.impl.update(batch, first + step + 1)
        if first + interval > (1 - _AVERAGED) * steps:
            actions = scaled.actions(act(policy, task, starts, rng))
            estimates.append(learner.predict_value(scaled.observations(starts), actions).mean())
    return scaled.value(float(np.mean(estimates)))


class _Scaled:
    """Standardised inputs, and rewards in units that keep Q near 1, with far outliers clipped."""

    def __init__(self, dataset: Transitions) -> None:
        from ham_agents.bridge.scalers import fences

        self._observations, self._actions = (
            (values.mean(axis=0), np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0))
            for values in (dataset.observations, dataset.actions)
        )
        bounds = fences(dataset.rewards, 2.0)
        self._rewards = np.clip(dataset.rewards, bounds[0], bounds[1]) if bounds else dataset.rewards
        task = dataset.task
        # Where lives end, a shift in the rewards is worth an unknown amount.
        self._shift = 0.0 if task.states.lifespan else float(self._rewards.mean())
        self._offset = self._shift and self._shift / (1 - task.discount)
        self._unit = 10 * math.sqrt(np.mean((self._rewards - self._shift) ** 2)) or 1.0

    def rows(self, dataset: Transitions) -> dict[str, Array]:
        return {
            "observations": self.observations(dataset.observations),
            "actions": self.actions(dataset.actions),
            "rewards": (self._rewards[:, None] - self._shift) / self._unit,
            "next_observations": self.observations(dataset.next_observations),
            "terminals": dataset.terminals[:, None],
        }

    def observations(self, values: Array) -> Array:
        return np.asarray((values - self._observations[0]) / self._observations[1], np.float32)

    def actions(self, values: Array) -> Array:
        return np.asarray((values - self._actions[0]) / self._actions[1], np.float32)

    def value(self, scaled: float) -> float:
        """In units of reward."""
        return scaled * self._unit + self._offset
