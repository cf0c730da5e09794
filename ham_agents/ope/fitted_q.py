"""d3rlpy's fitted Q evaluation (FQE), for a policy that is not one of d3rlpy's."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ham_agents.benchmark.overrides import layer_widths
from ham_agents.ope.start import start_observations
from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import Policy, act

STEPS = 3000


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
    d3rlpy = import_d3rlpy()
    import torch

    from ham_agents.bridge.adam import FusedAdamFactory
    from ham_agents.bridge.scalers import fences

    task = dataset.task
    steps = checks.integer("steps", steps, 1, 10**9)
    batch_size = checks.integer("batch_size", batch_size, 1, 10**6)
    interval = max(steps // checks.integer("iterations", iterations, 1, 10**6), 1)
    if (ahead := steps // interval) < (needed := task.states.lifespan or 3 / (1 - task.discount)):
        message = f"FQE looks {ahead} periods ahead, and needs about {needed:.0f}. Raise steps or iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    config = d3rlpy.ope.FQEConfig(
        gamma=task.discount,
        learning_rate=checks.number("learning_rate", learning_rate, 0, ends="()"),
        optim_factory=FusedAdamFactory(
            lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(steps)
        ),
        encoder_factory=d3rlpy.models.VectorEncoderFactory(layer_widths(hidden_units)),
        target_update_interval=interval,
    )
    # d3rlpy would hand the policy scaled observations, so each batch brings the policy's actions with it.
    batch: Any = None
    target = SimpleNamespace(predict_best_action=lambda _: batch.next_actions)
    d3rlpy.seed(seed % 2**32)
    learner = d3rlpy.ope.FQE(SimpleNamespace(impl=target), config)
    learner.create_impl((task.observation_size,), task.action_size)

    # Rewards are clipped, and put in units that keep Q near 1. Where lives end they are not shifted, since a
    # shift would be worth an unknown amount.
    rewards = np.clip(dataset.rewards, *fences(dataset.rewards) or (-np.inf, np.inf))
    shift = 0.0 if task.states.lifespan else rewards.mean()
    unit = 10 * np.sqrt(np.mean((rewards - shift) ** 2)) or 1.0
    scale_observations = _standardizer(dataset.observations)
    scale_actions = _standardizer(dataset.actions)
    rows = {
        "observations": scale_observations(dataset.observations),
        "actions": scale_actions(dataset.actions),
        "rewards": (rewards[:, None] - shift) / unit,
        "next_observations": scale_observations(dataset.next_observations),
        "terminals": dataset.terminals[:, None],
    }
    rng = np.random.default_rng(seed)
    starts = start_observations(dataset, 1024)
    ones = torch.ones(batch_size, 1)
    estimates = []
    for first in range(0, steps, interval):  # one iteration, with a fixed target network
        picked = rng.integers(len(dataset), size=min(interval, steps - first) * batch_size)
        columns = {name: values[picked] for name, values in rows.items()}
        columns["next_actions"] = scale_actions(act(policy, task, dataset.next_observations[picked], rng))
        batches = (torch.tensor(values).float().split(batch_size) for values in columns.values())
        for step, tensors in enumerate(zip(*batches, strict=True), first + 1):
            batch = d3rlpy.torch_utility.TorchMiniBatch(
                **dict(zip(columns, tensors, strict=True)), returns_to_go=ones, intervals=ones, device="cpu"
            )
            learner.impl.update(batch, step)
        if first + interval > 0.8 * steps:  # the last fifth of the iterations are averaged
            actions = scale_actions(act(policy, task, starts, rng))
            estimates.append(learner.predict_value(scale_observations(starts), actions).mean())
    return float(float(np.mean(estimates)) * unit + (shift and shift / (1 - task.discount)))


def _standardizer(logged: Array) -> Callable[[Array], Array]:
    """The map that gives each logged column a mean of 0 and, unless it is constant, a deviation of 1."""
    mean = logged.mean(axis=0)
    deviation = np.where(np.ptp(logged, axis=0) > 0, logged.std(axis=0), 1.0)
    return lambda values: np.float32((values - mean) / deviation)  # type: ignore[return-value]
