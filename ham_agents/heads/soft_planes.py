"""A soft minimum of planes, under a Box-Cox transform.

The shape parameters are, in order: log ρ, log λ, the log of the size, the level, and a flag that is not
learned. If the flag is 1, `soft_log` comes before the soft minimum, which gives the power mean.
"""

from __future__ import annotations

import numpy as np

from ham_agents.heads.activations import Activation, exp, exponential, identity, soft_log
from ham_agents.heads.smooth import SmoothHead
from ham_env.checks import Array

LEAST_POWER = 1e-5  # at a smaller λ, rounding would spoil the quotient


class SoftMaxAffine(SmoothHead):
    """A soft minimum of planes pₖ = aₖ(c) · x + bₖ(c), with a context c, under a Box-Cox transform:

        f = level + size (1 - m^-λ) / λ,    m = softplus(-log(mean of exp(-ρ pₖ)) / ρ).

    The sharpness ρ and the power λ > 0 are learned. As ρ grows, the soft minimum becomes `MaxAffine`'s.
    The fit also tries another soft minimum, the power mean m = (mean of softplus(pₖ)^-ρ)^(-1/ρ), and keeps
    the better. A few rounded planes follow a function that curves in several directions better than hundreds
    of sharp ones. `units` is the number of planes. The settings are those of `SmoothHead`.

    Example::

        X = np.random.default_rng(0).uniform(1, 5, (500, 2))
        head = SoftMaxAffine(context=1).fit(X, -1 / (X[:, 0] * X[:, 1]))
        head.predict([[2.0, 3.0]])  # about -1 / 6
    """

    kind = "soft_max_affine"
    STEPS = 200
    ATTEMPTS = 1
    STARTS = 2

    def initial(self, trend: Array, start: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Planes scattered around the trend. The odd starts use the power mean."""
        inputs = len(trend) - 1
        log_first = start % 2
        planes = self.units or inputs + 4
        weights = rng.normal(size=(planes, inputs + 1)) / np.sqrt(inputs)
        if log_first:
            weights[:, 0] = 5.0
            weights[0] = 0.0
        weights += np.linspace(10, 0 if log_first else 10, planes)[:, None] * trend
        return weights, np.append(np.log([2.0 if log_first else 0.3, 0.5, 3.0]), [-3.0, log_first])

    def outer(self, sums: Array, shape: Array) -> Array:
        before, after = _activations(shape)
        least = _soft_minimum(before(sums)[0], np.exp(shape[0]))[0]
        return _box_cox(after(least)[0], shape)[0]

    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]:
        before, after = _activations(shape)
        heights, rises, _ = before(sums)
        least, shares = _soft_minimum(heights, np.exp(shape[0]))
        log, rise, _ = after(least)
        value, slope, _, in_power = _box_cox(log, shape)
        in_sharpness = slope * rise * (np.einsum("un,un->n", shares, heights) - least)
        in_shape = np.array([in_sharpness, in_power, value - shape[3], np.ones_like(log), np.zeros_like(log)])
        return value, slope * rise * shares * rises, in_shape

    def outer_expansion(self, sums: Array, slopes: Array) -> tuple[Array, Array, Array]:
        before, after = _activations(self.shape)
        sharpness = np.exp(self.shape[0])
        heights, rises, bends = before(sums)
        least, shares = _soft_minimum(heights, sharpness)
        log, rise, bend = after(least)
        value, slope, curvature, _ = _box_cox(log, self.shape)
        # By the chain rule, these become derivatives in the soft minimum.
        curvature = curvature * rise**2 + slope * bend
        slope = slope * rise
        # Its gradient is the mean of the planes' gradients, weighted by their shares.
        mean = np.einsum("dun,un->dn", slopes, shares * rises)
        second = np.einsum("aun,bun->abn", slopes * (shares * (bends - sharpness * rises**2)), slopes)
        return value, slope * mean, (curvature + sharpness * slope) * mean[:, None] * mean + slope * second


def _activations(shape: Array) -> tuple[Activation, Activation]:
    """The activation of each plane, and that of their soft minimum."""
    return (soft_log, identity) if shape[4] else (identity, soft_log)


def _soft_minimum(heights: Array, sharpness: float) -> tuple[Array, Array]:
    """-log(mean of exp(-ρ heights)) / ρ, and each plane's share in it."""
    least = heights.min(axis=0)
    terms = exp(np.maximum(sharpness * (least - heights), -100.0))
    total = terms.sum(axis=0)
    return least - np.log(total / len(heights)) / sharpness, terms / total


def _box_cox(log: Array, shape: Array) -> tuple[Array, Array, Array, Array]:
    """level + size (1 - m^-λ) / λ from `log` = log m, two derivatives in log m, and one in log λ."""
    power = LEAST_POWER + np.exp(shape[1])
    size = np.exp(shape[2])
    value, slope, bend = exponential(power * log)
    value = size * (1 + value) / power
    slope = size * slope
    return shape[3] + value, slope, size * power * bend, (slope * log - value) * (1 - LEAST_POWER / power)
