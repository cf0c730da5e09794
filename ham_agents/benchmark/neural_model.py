"""A general model-based rival, which is told only the discount. Importing this imports PyTorch.

It regresses the reward, the next observation and termination on the observation and the action, and tests
which of the outcomes depend on the action. Those that do not are resampled from similar logged rows. It
then runs fitted value iteration in that model, from the logged states. An actor finds the maximum, within
the range of actions that were logged in similar states.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from ham_env.checks import Array
from ham_env.data.transitions import Transitions

_BATCH, _WIDTH, _NEIGHBOURS = 256, 64, 100
_LEARNING_RATE, _TARGET_RATE = 1e-2, 0.2
_VALUE_UNIT = 10.0  # of the critic's output, in interquartile ranges of the reward
_LEAST_EFFECT = 1.5  # an outcome depends on the action if a neighbour's action raises its error this much


class Features(nn.Module):
    """Each entry standardised, and again with the two ends of its logged range stretched."""

    def __init__(self, logged: Tensor) -> None:
        super().__init__()
        self.low, self.high = logged.min(dim=0).values, logged.max(dim=0).values
        self.mean, self.spread = logged.mean(dim=0), _nonzero(logged.std(dim=0, correction=0))
        self.middle, self.radius = (self.low + self.high) / 2, _nonzero(self.high - self.low) / 2

    def forward(self, x: Tensor) -> Tensor:
        x = x.clamp(self.low, self.high)
        return torch.cat([(x - self.mean) / self.spread, _stretched((x - self.middle) / self.radius) / 2], 1)


class Model:
    """The reward and the other outcomes of a step: the change in the observation, and termination.

    Attributes:
        weights: How often each row is sampled. Rare states get more, or the networks would ignore them.
        trusted: For each row, the least and the most of each entry of the action in the nearest states.
    """

    def __init__(self, seen: Tensor, actions: Tensor, rewards: Tensor, outcomes: Tensor, steps: int) -> None:
        distances, nearest = _nearest(seen)
        nearby = actions[nearest]
        self.weights = distances[:, -1] + distances[:, -1].median()
        self.trusted = nearby.min(dim=1).values, nearby.max(dim=1).values
        self._seen, self._outcomes = seen, outcomes
        # The inverse hyperbolic sine keeps a few very low rewards from deciding the fit.
        self._fit(torch.cat([seen, actions], 1), torch.cat([torch.asinh(rewards), outcomes], 1), steps)
        own, swapped = (outcomes - self._predict(seen, each)[:, 1:] for each in (actions, nearby[:, -1]))
        self._residuals = own
        self._controlled = (swapped**2).mean(dim=0) > _LEAST_EFFECT * (own**2).mean(dim=0)
        exogenous = ~self._controlled[:-1]
        self._donors = _nearest(seen[:, exogenous])[1] if exogenous.any() else nearest

    def step(self, rows: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The reward, the next observation and the chance of going on, from these rows' states."""
        seen, donors = self._seen[rows], self._donors[rows, torch.randint(self._donors.shape[1], rows.shape)]
        predicted = self._predict(seen, actions)
        outcome = torch.where(
            self._controlled, predicted[:, 1:] + self._residuals[rows], self._outcomes[donors]
        )
        return torch.sinh(predicted[:, :1]), seen + outcome[:, :-1], 1 - outcome[:, -1:].clamp(0, 1)

    def _fit(self, inputs: Tensor, targets: Tensor, steps: int) -> None:
        self._mean, self._spread = targets.mean(dim=0), targets.std(dim=0, correction=0)
        self._network = _network(inputs, targets.shape[1])
        features, layers = self._network[0](inputs), self._network[1:]
        targets, varies = (targets - self._mean) / _nonzero(self._spread), self._spread > 0
        for rows, descend in _batches(self.weights, steps, layers):
            # A Gaussian likelihood with a variance for each output, so that noisy outputs weigh little.
            variances = ((layers(features[rows]) - targets[rows]) ** 2).mean(dim=0)
            descend(((variances + 1e-4).log() * varies).sum())
        self._network.requires_grad_(False)

    def _predict(self, seen: Tensor, actions: Tensor) -> Tensor:
        return torch.addcmul(self._mean, self._spread, self._network(torch.cat([seen, actions], 1)))


def train(data: Transitions, seed: int, model_steps: int, planning_steps: int) -> Callable[[Array], Array]:
    """The policy. Of the economy, only the discount is read."""
    torch.manual_seed(seed)
    discount, (low, centre, high) = data.task.discount, np.percentile(data.rewards, [25, 50, 75])
    unit = (high - low) or 1.0
    arrays = data.observations, data.actions, data.next_observations, data.terminals
    seen, actions, following, ended, rewards = (
        torch.tensor(array, dtype=torch.float32).reshape(len(data.rewards), -1)
        for array in (*arrays, np.clip((data.rewards - centre) / unit, -1e30, 1e30))
    )
    model = Model(seen, actions, rewards, torch.cat([following - seen, ended], 1), model_steps)
    actor, critic = _network(seen, actions.shape[1]), _network(seen, 1)
    target = copy.deepcopy(critic).requires_grad_(False)
    features, actor_layers, critic_layers = actor[0](seen), actor[1:], critic[1:]
    least, most = map(_stretched, model.trusted)

    for rows, descend in _batches(model.weights, planning_steps, actor_layers, critic_layers):
        wanted = actor_layers(features[rows])
        allowed = wanted.clamp(least[rows], most[rows])
        reward, arrived, alive = model.step(rows, _squashed(allowed))
        backup = reward + discount * alive * _VALUE_UNIT * target(arrived)
        error = nn.functional.mse_loss(critic_layers(features[rows]), backup.detach() / _VALUE_UNIT)
        descend(error - backup.mean() + (wanted - allowed).abs().sum(dim=1).mean())
        with torch.no_grad():
            for old, new in zip(target.parameters(), critic.parameters(), strict=True):
                old.lerp_(new, _TARGET_RATE)

    lowest, highest = least.min(dim=0).values, most.max(dim=0).values

    @torch.no_grad()
    def policy(observations: Array) -> Array:
        wanted = actor(torch.tensor(observations, dtype=torch.float32))
        return np.asarray(_squashed(wanted.clamp(lowest, highest)).numpy())

    return policy


def _nearest(entries: Tensor) -> tuple[Tensor, Tensor]:
    """The distances and indices of each row's nearest rows. Noise breaks ties differently for each row."""
    points = entries / _nonzero(entries.std(dim=0, correction=0)) + 1e-3 * torch.randn(entries.shape)
    ranks = list(range(1, min(_NEIGHBOURS, len(points)) + 1))
    distances, indices = KDTree(points.numpy()).query(points.numpy(), ranks)
    return torch.from_numpy(distances), torch.from_numpy(indices)


def _network(logged: Tensor, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(2 * logged.shape[1], _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
    return nn.Sequential(Features(logged), *hidden, nn.Linear(_WIDTH, outputs))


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
    return (torch.tanh(x) / 0.99).clamp(-1, 1)


def _nonzero(spread: Tensor) -> Tensor:
    return torch.where(spread > 0, spread, 1.0)
