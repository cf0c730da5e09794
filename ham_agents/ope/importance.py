"""Estimators that reweight the logged episodes: weighted importance sampling, and its doubly robust form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr, softmax
from scipy.stats import ks_2samp

from ham_agents.ope.model import ModelValues
from ham_agents.ope.start import start_observations
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.exports import episode_ends
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import Policy, RandomPolicy, act

_TAIL = 0.02  # the most weight that the discount may leave beyond a whole episode


def wis(
    dataset: Transitions, policy: Policy, seed: int = 0, bandwidth: float = 0.03, min_ratio: float = 0.5
) -> float:
    """Per-decision weighted importance sampling, over the logged episodes i:

        Σₜ γᵗ Σᵢ wᵢₜ rᵢₜ,    where wᵢₜ ∝ Π over u ≤ t of π(aᵢᵤ | sᵢᵤ) / μ(aᵢᵤ | sᵢᵤ), and Σᵢ wᵢₜ = 1.

    Args:
        dataset: Whole episodes from the reset distribution, with `action_log_probs` for μ.
        policy: A deterministic one, or a stochastic one with `action_log_probs`.
        seed: Not used.
        bandwidth: A deterministic policy has no density, so it gets Gaussian noise of this size.
        min_ratio: A floor on each step's ratio. It adds bias, but keeps more episodes in the mean.
    """
    return float(_weights(dataset, policy, bandwidth, min_ratio) @ dataset.rewards)


def doubly_robust(
    dataset: Transitions, policy: Policy, seed: int = 0, bandwidth: float = 0.3, min_ratio: float = 0.5
) -> float:
    """The model-based estimate, plus its Bellman residuals under the weights of `wis`:

        mean of V(s₀) + Σₜ γᵗ Σᵢ wᵢₜ (rᵢₜ + γ V(sᵢ,ₜ₊₁) - Q(sᵢₜ, aᵢₜ)).

    Q and V are those of `model_based`, and the arguments are those of `wis`.
    """
    weights = _weights(dataset, policy, bandwidth, min_ratio)
    model = ModelValues(dataset, policy)
    blocks = np.array_split(dataset.next_observations, len(dataset) // 20_000 + 1)  # which bounds the memory
    later = ~dataset.terminals * np.concatenate(list(map(model.value, blocks)))
    targets = dataset.rewards + dataset.task.discount * later
    residuals = targets - model.predict_value(dataset.observations, dataset.actions)
    return float(model.value(start_observations(dataset)).mean() + weights @ residuals)


def _weights(dataset: Transitions, policy: Policy, bandwidth: float, min_ratio: float) -> Array:
    """Each row's γᵗ wᵢₜ. The dead keep their last weight, and an episode that was cut short drops out."""
    bandwidth = checks.number("bandwidth", bandwidth, 0, ends="()")
    min_ratio = checks.number("min_ratio", min_ratio, 0, 1, "(]")
    try:
        behavior = dataset.action_log_probs()
    except ValueError as error:
        raise ValueError(f"importance sampling needs the data's action probabilities: {error}") from error
    last = np.flatnonzero(episode_ends(vars(dataset)))
    lengths = np.diff(last, prepend=-1)
    if problem := _why_not_whole(dataset, last, lengths):
        raise ValueError(
            f"importance sampling needs whole episodes from the reset distribution, and {problem}"
        )
    steps = np.arange(lengths.max())
    logged = steps < lengths[:, None]  # of shape (episodes, steps)
    ratios = np.zeros(logged.shape)
    ratios[logged] = np.maximum(_log_density(policy, dataset, bandwidth) - behavior, math.log(min_ratio))
    counted = logged | dataset.terminals[last, None]
    weights = softmax(np.where(counted, ratios.cumsum(axis=1), -np.inf), axis=0)
    return np.asarray((dataset.task.discount**steps * weights)[logged])


def _why_not_whole(dataset: Transitions, last: Array, lengths: Array) -> str | None:
    """What shows that the episodes with these last rows and lengths are only parts, if anything does.

    A whole episode starts at a reset. It ends in death, or at a time limit beyond which the discount leaves
    almost no weight. A log may stop in the middle of its last one, and a few joined logs each do.
    """
    if dataset.behavior == "uniform":
        return "the uniform tier has independent rows"
    needed = math.log(_TAIL) / math.log(dataset.task.discount or _TAIL)
    alive = ~dataset.terminals[last]
    short = alive & (lengths < needed)
    if short.all() or short[:-1].sum() > 0.1 * len(last):
        return (
            f"{short.sum()} of these {len(last)} are cut off, after at most {lengths[short].max()} of the "
            f"{math.ceil(needed)} steps that the discount calls for"
        )
    starts = dataset.observations[last + 1 - lengths]
    resets = start_observations(dataset)
    # An episode with a length of its own has lost rows. One that the next resumes was cut from a longer walk.
    irregular = (np.bincount(lengths)[lengths] == 1) & (lengths != dataset.horizon)
    resumed = (dataset.next_observations[last[:-1]] == starts[1:]).all(axis=1)
    if (
        (alive[:-1] & (irregular[:-1] | resumed)).sum() > 0.1 * len(last)
        or ((starts != resets[0]) & (np.ptp(resets, axis=0) == 0)).any()  # such as an age other than 0
        or ks_2samp(starts, resets, method="asymp").pvalue.min() < 1e-5
    ):
        return "some of these do not start at birth or at a reset"
    return None


def _log_density(policy: Any, dataset: Transitions, bandwidth: float) -> Array:
    """The log density of each action under the policy. Noise that leaves the box counts as its edge."""
    if getattr(policy, "stochastic", isinstance(policy, RandomPolicy)):
        if not hasattr(policy, "action_log_probs"):
            raise ValueError("importance sampling needs a stochastic policy's action_log_probs")
        return np.asarray(policy.action_log_probs(dataset.observations, dataset.actions))
    actions = dataset.actions
    distance = (actions - act(policy, dataset.task, dataset.observations)) / bandwidth
    inside = -(distance**2) / 2 - math.log(bandwidth * math.sqrt(2 * math.pi))
    return np.asarray(np.where(abs(actions) < 1, inside, log_ndtr(-np.sign(actions) * distance)).sum(axis=1))
