"""From fitted histograms to a chain with few states, since a solve's cost grows with them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.panel.dynamics.markov import MarkovChain, stationary_distribution, variance

_RARE = 0.002  # the share of households in a tail that one level can stand for
_SLIGHT = 0.05  # Shocks or types that add a smaller share of variance are not worth tripling the states.
_STATES = 100  # beyond these there are two types, not three. Types hardly move prices.


class Points(NamedTuple):
    values: Array
    chances: Array


@dataclass(frozen=True, eq=False)
class Process:
    """Log income is a type plus a level plus a shock, kept within `bounds`."""

    types: Points
    levels: Points
    transition: Array
    shocks: Points
    bounds: tuple[float, float]

    @classmethod
    def of(
        cls,
        types: Points,
        levels: Array,
        transition: Array,
        shocks: Points,
        blur: Array,
        bounds: tuple[float, float],
    ) -> Process:
        """`blur` holds the cumulants of the noise that the bins added to every income, and so to `shocks`."""
        kept, transition = _merge_tails(levels, transition)
        kept = kept._replace(values=kept.values + types.chances @ types.values)
        # A fall that takes the mean household to the floor, such as a year with no income, keeps a point.
        fall = shocks.values + kept.chances @ kept.values <= bounds[0]
        fall &= shocks.values < -1
        fall &= shocks.chances[fall].sum() > _RARE
        usual = Points(shocks.values[~fall], shocks.chances[~fall] / shocks.chances[~fall].sum())
        growth = kept.chances @ (transition * np.subtract.outer(kept.values, kept.values) ** 2).sum(axis=1)
        sharp = _cumulants(usual) - blur
        if sharp[0] < blur[0]:  # The bins hide the shape of so small a shock, and would feign rare disasters.
            sharp[1:] = 0
        values, chances = _three_points(sharp, _SLIGHT * growth / 2)
        values = values + usual.chances @ usual.values
        if fall.any():
            share = shocks.chances[fall].sum()
            depths = np.maximum(shocks.values[fall], bounds[0] - kept.values[-1])  # deeper is all the same
            values = np.append(shocks.chances[fall] @ depths / share, values)
            chances = np.append(share, chances * (1 - share))
        permanent = _three_points(_cumulants(types), _SLIGHT * variance(*kept))
        if len(permanent.values) * len(kept.values) * len(values) > _STATES and len(permanent.values) > 1:
            permanent = _two_points(_cumulants(types))
        return cls(permanent, kept, transition, Points(values, chances), bounds)

    def without_error(self, share: float) -> Process:
        """With this share of the shock's variance set aside."""
        if share == 0:
            return self
        values, chances = self.shocks
        mean = chances @ values
        if share == 1:
            return replace(self, shocks=Points(np.array([mean]), np.ones(1)))
        return replace(self, shocks=Points(mean + np.sqrt(1 - share) * (values - mean), chances))

    def chain(self) -> MarkovChain:
        """States in order of type, then level, then shock."""
        logs = np.add.outer(np.add.outer(self.types.values, self.levels.values), self.shocks.values)
        labor = np.exp(np.clip(logs, *self.bounds)).ravel()
        shares = np.kron(np.kron(self.types.chances, self.levels.chances), self.shocks.chances)
        redraw = np.tile(self.shocks.chances, (len(self.shocks.chances), 1))
        transition = np.kron(np.eye(len(self.types.values)), np.kron(self.transition, redraw))
        return MarkovChain(labor / (shares @ labor), transition, shares)


def _merge_tails(levels: Array, transition: Array) -> tuple[Points, Array]:
    """The rarest levels at each end join their neighbour, at their mean."""
    shares = np.maximum(stationary_distribution(transition), 1e-300)
    low, high = np.searchsorted(np.cumsum(shares), [_RARE, 1 - _RARE])
    merge = np.eye(high - low + 1)[np.clip(np.arange(len(levels)), low, high) - low]
    flows = merge.T @ (shares[:, None] * transition) @ merge
    merged = shares @ merge
    return Points((shares * levels) @ merge / merged, merged), flows / flows.sum(axis=1, keepdims=True)


def _cumulants(points: Points) -> Array:
    """The second, third and fourth. Those of a sum of independent draws add up."""
    gaps = points.values - points.chances @ points.values
    second, third, fourth = (points.chances @ gaps**power for power in (2, 3, 4))
    return np.array([second, third, fourth - 3 * second**2])


def _two_points(cumulants: Array) -> Points:
    """With a mean of zero, and this variance and skewness."""
    second, third, _ = cumulants
    middle = third / (2 * second)
    low, high = middle + np.array([-1, 1]) * np.sqrt(second + middle**2)
    return Points(np.array([low, high]), np.array([high, -low]) / (high - low))


def _three_points(cumulants: Array, least: float) -> Points:
    """Zero and a point on each side, with this variance, skewness and kurtosis. Or zero alone."""
    second, third, fourth = cumulants
    if second <= max(least, 1e-10):
        return Points(np.zeros(1), np.ones(1))
    skewness = third / second**1.5
    # No distribution has a kurtosis below its squared skewness plus 1, but a noisy estimate can.
    kurtosis = max(3 + fourth / second**2, skewness**2 + 1.1)
    half_range = np.sqrt(kurtosis - 0.75 * skewness**2)
    low, high = skewness / 2 - half_range, skewness / 2 + half_range
    ends = np.array([-1 / low, 1 / high]) / (high - low)
    return Points(np.sqrt(second) * np.array([low, 0, high]), np.array([ends[0], 1 - ends.sum(), ends[1]]))
