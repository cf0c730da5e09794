"""Concave, increasing functions on the whole line. Each returns its value and its first two derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch

import numpy as np

from ham_env import elementary
from ham_env.checks import Array
from ham_env.elementary import log
from ham_env.jit import kernel

Activation = Callable[[Array], tuple[Array, Array, Array]]
STEEPEST = 100.0  # the exponent beyond which `exponential` goes on as a line, so that it stays finite
LINEAR_BELOW = -30.0  # where log softplus(t) is t, to rounding error

# The export to TorchScript registers its own forms of `exp` and `soft_log`, which run compiled kernels.
exp = singledispatch(elementary.exp)


@singledispatch
def soft_log(t: Array) -> tuple[Array, Array, Array]:
    """log softplus(t): log t well above 0, and t well below."""
    inside = np.maximum(t, LINEAR_BELOW).ravel()
    small = exp(-np.minimum(np.abs(inside), 60.0))
    softplus = log(1 + small)
    slope, curvature = np.empty((2, t.size))
    _finish_softplus(inside, small, softplus, slope, curvature)
    value = log(softplus).reshape(t.shape) + (t - inside.reshape(t.shape))
    return value, slope.reshape(t.shape), curvature.reshape(t.shape)


@kernel
def _finish_softplus(t: Array, small: Array, softplus: Array, slope: Array, curvature: Array) -> None:
    """Turn `softplus` from log(1 + small) into softplus(t), and write the two derivatives of its log.

    `small` is exp(-|t|). The digits that were lost in adding it to 1 are put back.
    """
    for i in range(len(t)):
        total = 1 + small[i]
        share = 1 / total
        softplus[i] += max(t[i], 0.0) + (small[i] - (total - 1)) * share
        ratio = share / softplus[i]
        slope[i] = ratio * (1.0 if t[i] > 0 else small[i])
        curvature[i] = min(ratio * small[i] * share - slope[i] * slope[i], 0.0)


def power_hinge(t: Array, power: Array) -> tuple[Array, Array, Array]:
    """-softplus(-t)^power, for a power of 1 or more."""
    logs, rise, bend = soft_log(-t)
    height = exp(np.clip(power * logs, -200.0, 200.0))
    slope = height * power
    return -height, slope * rise, -slope * (power * rise**2 + bend)


def exponential(t: Array) -> tuple[Array, Array, Array]:
    """-exp(-t). Applied to p times `soft_log`, it gives the power -softplus(t)^-p."""
    inside = np.maximum(t, -STEEPEST)
    slope = exp(-np.minimum(inside, 200.0))
    return slope * (t - inside - 1), slope, -slope * (t > -STEEPEST)


def identity(t: Array) -> tuple[Array, Array, Array]:
    """t itself."""
    return t, np.ones(1), np.zeros(1)
