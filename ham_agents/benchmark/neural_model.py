"""A general model-based rival, which is told only the discount. Importing this imports PyTorch.

It regresses the reward, the next observation and termination on the observation and the action, and tests
which of the outcomes depend on the action. Those that do not are resampled from similar logged rows. It
then runs fitted value iteration in that model, from the logged states. An actor finds the maximum, within
the range of actions that were logged in similar states.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from ham_env.checks import Array
from ham_env.data.transitions import Transitions

_BATCH = 256
_WIDTH = 64
_NEIGHBOURS = 100
_LEARNING_RATE = 1e-2
_TARGET_RATE = 0.2
_VALUE_UNIT = 10.0  # of the critic's output, in interquartile ranges of the reward
_LEAST_EFFECT = 1.5  # an outcome depends on the action if a neighbour's action raises its error this much


class Network(nn.Module):
    """Two hidden layers on features of the input: each entry standardised, and again with its ends stretched.

    Args:
        logged: Inputs of shape (rows, entries), which set the features' scale and range.
        outputs: How many.
    """

    def __init__(self, logged: Tensor, outputs: int) -> None:
        super().__init__()
        self.low, self.high = logged.aminmax(dim=0)
        self.mean = logged.mean(dim=0)
        self.spread = _nonzero(logged.std(dim=0, correction=0))
        self.middle = (self.low + self.high) / 2
        self.radius = _nonzero(self.high - self.low) / 2
        self.layers = nn.Sequential(
            nn.Linear(2 * logged.shape[1], _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, outputs),
        )

    def features(self, x: Tensor) -> Tensor:
        x = x.clamp(self.low, self.high)
        return torch.cat([(x - self.mean) / self.spread, _stretched((x - self.middle) / self.radius) / 2], 1)

    def forward(self, x: Tensor) -> Any:
        return self.layers(self.features(x))


class Model:
    """The reward and the other outcomes of a step: the change in the observation, and termination.

    Every argument but `steps` has shape (rows, entries). The last outcome is termination.

    Attributes:
        weights: How often each row is sampled. Rare states get more, or the networks would ignore them.
        trusted: For each row, the least and the most of each entry of the action in the nearest states.
    """

    def __init__(
        self, states: Tensor, actions: Tensor, rewards: Tensor, outcomes: Tensor, steps: int
    ) -> None:
        distances, nearest = _nearest(states)
        self.weights = distances[:, -1] + distances[:, -1].median()
        self.trusted = actions[nearest].aminmax(dim=1)
        self._states = states
        self._outcomes = outcomes
        # The inverse hyperbolic sine keeps a few very low rewards from deciding the fit.
        self._fit(torch.cat([states, actions], 1), torch.cat([rewards.asinh(), outcomes], 1), steps)
        self._residuals = outcomes - self._predict(states, actions)[:, 1:]
        swapped = outcomes - self._predict(states, actions[nearest[:, -1]])[:, 1:]
        self._controlled = (swapped**2).mean(dim=0) > _LEAST_EFFECT * (self._residuals**2).mean(dim=0)
        exogenous = ~self._controlled[:-1]
        # For each row, the rows from which its exogenous outcomes are resampled.
        self._donors = _nearest(states[:, exogenous])[1] if exogenous.any() else nearest

    def step(self, rows: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The reward, the next observation and the chance of going on, from these rows' states."""
        states = self._states[rows]
        donors = self._donors[rows, torch.randint(self._donors.shape[1], rows.shape)]
        predicted = self._predict(states, actions)
        outcome = (predicted[:, 1:] + self._residuals[rows]).where(self._controlled, self._outcomes[donors])
        return predicted[:, :1].sinh(), states + outcome[:, :-1], 1 - outcome[:, -1:].clamp(0, 1)

    def _fit(self, inputs: Tensor, targets: Tensor, steps: int) -> None:
        self._mean = targets.mean(dim=0)
        self._spread = targets.std(dim=0, correction=0)
        self._network = Network(inputs, targets.shape[1])
        features = self._network.features(inputs)
        targets = (targets - self._mean) / _nonzero(self._spread)
        for rows, descend in _batches(self.weights, steps, self._network):
            # A Gaussian likelihood with a variance for each output, so that noisy outputs weigh little.
            variances = ((self._network.layers(features[rows]) - targets[rows]) ** 2).mean(dim=0)
            descend(((variances + 1e-4).log() * (self._spread > 0)).sum())
        self._network.requires_grad_(False)

    def _predict(self, states: Tensor, actions: Tensor) -> Tensor:
        return self._mean.addcmul(self._spread, self._network(torch.cat([states, actions], 1)))


def train(data: Transitions, seed: int, model_steps: int, planning_steps: int) -> Callable[[Array], Array]:
    """The policy. Of the economy, only the discount is read."""
    torch.manual_seed(seed)
    discount = data.task.discount
    low, median, high = np.percentile(data.rewards, [25, 50, 75])
    scaled_rewards = np.clip((data.rewards - median) / (high - low or 1.0), -1e30, 1e30)
    states, actions, next_states, terminals, rewards = (
        torch.tensor(array).float().reshape(len(array), -1)
        for array in (data.observations, data.actions, data.next_observations, data.terminals, scaled_rewards)
    )
    model = Model(states, actions, rewards, torch.cat([next_states - states, terminals], 1), model_steps)
    actor = Network(states, actions.shape[1])  # its output is a stretched action
    critic = Network(states, 1)
    target = copy.deepcopy(critic).requires_grad_(False)
    features = actor.features(states)
    least, most = map(_stretched, model.trusted)

    for rows, descend in _batches(model.weights, planning_steps, actor, critic):
        wanted = actor.layers(features[rows])
        allowed = wanted.clamp(least[rows], most[rows])
        reward, next_state, alive = model.step(rows, _squashed(allowed))
        backup = reward + discount * alive * _VALUE_UNIT * target(next_state)
        error = nn.functional.mse_loss(critic.layers(features[rows]), backup.detach() / _VALUE_UNIT)
        descend(error - backup.mean() + (wanted - allowed).abs().sum(dim=1).mean())
        for old, new in zip(target.parameters(), critic.parameters(), strict=True):
            old.lerp_(new.detach(), _TARGET_RATE)

    bounds = least.amin(dim=0), most.amax(dim=0)
    actor.requires_grad_(False)
    return lambda observations: _squashed(actor(torch.tensor(observations).float()).clamp(*bounds)).numpy()


def _nearest(entries: Tensor) -> tuple[Tensor, Tensor]:
    """The distances and indices of each row's nearest rows. Noise breaks ties differently for each row."""
    points = entries / _nonzero(entries.std(dim=0, correction=0)) + 1e-3 * torch.randn(entries.shape)
    ranks = list(range(1, min(_NEIGHBOURS, len(points)) + 1))
    distances, indices = KDTree(points.numpy()).query(points.numpy(), ranks)
    return torch.from_numpy(distances), torch.from_numpy(indices)


def _batches(
    weights: Tensor, steps: int, *networks: nn.Module
) -> Iterator[tuple[Tensor, Callable[[Tensor], None]]]:
    """Each batch's rows, and a function that takes one step of Adam, whose rate falls linearly to 0."""
    optimizer = torch.optim.Adam(nn.ModuleList(networks).parameters(), betas=(0.9, 0.99), fused=True)
    cumulative = (weights + 1e-12).cumsum(dim=0)

    def descend(loss: Tensor) -> None:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    for step in range(steps):
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        yield torch.searchsorted(cumulative, cumulative[-1] * torch.rand(_BATCH)), descend


def _stretched(x: Tensor) -> Tensor:
    """From [-1, 1] to a longer range, with more room at its ends."""
    return torch.atanh(0.99 * x.clamp(-1, 1))


def _squashed(x: Tensor) -> Tensor:
    """The inverse of `_stretched`."""
    return (torch.tanh(x) / 0.99).clamp(-1, 1)


def _nonzero(spread: Tensor) -> Tensor:
    """A spread that is safe to divide by."""
    return torch.where(spread > 0, spread, 1.0)
