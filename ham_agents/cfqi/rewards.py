"""Fitting the rewards, and telling their noise from a shape that is not concave."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ham_env.checks import Array

# Shares of the rewards' variance: of noise that calls for a fit of the mean, and of a misfit that is clear.
NOISY, NOT_CONCAVE = 1e-4, 2e-3


def fit_reward(make_head: Callable[[bool], Any], inputs: Array, rewards: Array, base: float) -> Any:
    """A concave fit to `rewards - base`. `make_head` is told whether they are noisy.

    Precise rewards are best fitted in relative terms, and with a loss that lets a few rows go. For noisy ones
    that is biased and wasteful, so if the residuals turn out to be noise, the mean is fitted instead.
    """
    head = make_head(False)
    weights = reward_weights(rewards, ordinary=1) * (1.0 if head.kinked else _fading(rewards))
    fitted = head.fit(inputs, rewards - base, weights).value(inputs) + base
    noise, misfit = _residual_variance(inputs, rewards, fitted)
    if noise > max(NOISY, 10 * misfit):
        # Errors stay relative only where a head's own, about 1% of the shortfall, would exceed the noise.
        levels = expected(rewards, fitted)
        weights = reward_weights(levels, ordinary=np.sqrt(noise / NOISY)) * _fading(levels)
        of_mean = make_head(True).fit(inputs, rewards - base, weights)
        means = of_mean.value(inputs) + base
        if sum(_residual_variance(inputs, rewards, means)) < 2 * noise:  # or there were too few rows to tell
            head, fitted = of_mean, means
    if misfit > 0:
        check_concave(inputs, rewards, fitted, NOT_CONCAVE)
    return head


def check_concave(inputs: Array, rewards: Array, fitted: Array, allowed: float) -> None:
    """Warn if a concave fit clearly misses more than the `allowed` share of the rewards' variance."""
    if (misfit := _residual_variance(inputs, rewards, fitted)[1]) > allowed:
        warnings.warn(
            f"the rewards do not seem concave: beyond any noise, a concave fit misses {min(misfit, 1):.1%} "
            "of their variance. CFQI assumes that they are, so the policy may be inaccurate",
            stacklevel=9,
        )


def reward_weights(rewards: Array, ordinary: float) -> Array:
    """Weights that make the error relative for rewards far below the best, and leave the others alone.

    Utility can be unbounded below, and then a few rows that spend almost nothing would decide a plain fit.
    "Far" is more than `ordinary` times the median shortfall.
    """
    shortfall = rewards.max() - rewards
    usual = max(ordinary * np.median(shortfall), 1e-6 * abs(rewards.max()))  # above rounding error
    return np.asarray((usual / np.maximum(shortfall, usual)) ** 2) if usual > 0 else np.ones(len(rewards))


def expected(rewards: Array, fitted: Array) -> Array:
    """The rewards by which to weigh rows. Weights that followed the noise would bias the mean.

    So they are the fitted ones, except at the very bottom, where a fit may not follow a dive.
    """
    return np.where(fitted < np.quantile(fitted, 0.02), np.minimum(rewards, fitted), fitted)


def _fading(rewards: Array) -> Array:
    """Weights that fade to 0 over the lowest two-hundredth of the rewards.

    Where a reward dives, a few rows have such leverage that they would stall a smooth fit of all others.
    """
    rank = np.searchsorted(np.sort(rewards), rewards, side="right")
    return np.asarray(np.minimum(200 * rank / len(rewards), 1.0) ** 2)


def _residual_variance(inputs: Array, rewards: Array, fitted: Array) -> tuple[float, float]:
    """The variance of the residuals that is noise, and that which is clearly not, over the rewards' own.

    Noise is independent from row to row, whereas a misfit is shared with a row's nearest neighbours.
    """
    some = np.random.default_rng(0).permutation(len(rewards))[:5000]
    levels = expected(rewards, fitted)
    roots = np.sqrt(reward_weights(levels, ordinary=1) * _fading(levels))[some]
    inputs, rewards = inputs[some], rewards[some]
    residuals = roots * (rewards - fitted[some])
    residuals = np.clip(residuals, *np.quantile(residuals, [0.05, 0.95]))  # any fit misses a few at the edge
    variance = np.mean((roots * (rewards - np.average(rewards, weights=roots**2))) ** 2)
    if np.mean(residuals**2) <= NOISY * variance + 1e-20 * np.mean(rewards**2) or len(some) < 10:
        return 0.0, 0.0
    scaled = inputs / (inputs.std(axis=0) + 1e-300)
    neighbours = KDTree(scaled).query(scaled, 6, eps=1.0)[1][:, 1:]
    shared = residuals * residuals[neighbours].mean(axis=1)
    noise = np.mean(residuals**2) - shared.mean()
    misfit = shared.mean() - 4 * shared.std() / np.sqrt(len(some))
    return float(noise / variance), float(misfit / max(variance - noise, 0.01 * variance))
