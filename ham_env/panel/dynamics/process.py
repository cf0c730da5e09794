"""Discretisation: from fitted histograms to a chain with few states, which is quick to solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.panel.dynamics.markov import MarkovChain, stationary_distribution, variance

_TAIL_MASS = 0.002  # the share of households in a tail that one level can stand for
_NEGLIGIBLE = 0.05  # a component with a smaller share of variance is not worth tripling the states
_MAX_STATES = 100  # beyond these there are two types, not three. Types hardly move prices.


class Discrete(NamedTuple):
    values: Array
    probabilities: Array


@dataclass(frozen=True, eq=False)
class IncomeProcess:
    """Log income is a type plus a level plus a shock, kept within `bounds`."""

    types: Discrete
    levels: Discrete
    transition: Array
    shocks: Discrete
    bounds: tuple[float, float]

    @classmethod
    def of(
        cls,
        types: Discrete,
        levels: Array,
        transition: Array,
        shocks: Discrete,
        binning_error: Array,
        bounds: tuple[float, float],
    ) -> IncomeProcess:
        """`binning_error` has the cumulants of the error that the bins added to `shocks`."""
        kept, transition = _merge_tails(levels, transition)
        kept = kept._replace(values=kept.values + types.probabilities @ types.values)
        # Shocks that take the mean household to the floor, such as a year without pay, get their own point.
        to_floor = shocks.values + kept.probabilities @ kept.values <= bounds[0]
        to_floor &= shocks.values < -1
        to_floor &= shocks.probabilities[to_floor].sum() > _TAIL_MASS
        usual = Discrete(
            shocks.values[~to_floor], shocks.probabilities[~to_floor] / shocks.probabilities[~to_floor].sum()
        )
        growth = kept.probabilities @ (transition * np.subtract.outer(kept.values, kept.values) ** 2).sum(
            axis=1
        )
        corrected = _cumulants(usual) - binning_error
        if corrected[0] < binning_error[0]:  # the bins are too coarse to show its skewness and kurtosis
            corrected[1:] = 0
        values, probabilities = _three_points(corrected, _NEGLIGIBLE * growth / 2)
        values = values + usual.probabilities @ usual.values
        if to_floor.any():
            share = shocks.probabilities[to_floor].sum()
            depths = np.maximum(shocks.values[to_floor], bounds[0] - kept.values[-1])  # the floor binds below
            values = np.append(shocks.probabilities[to_floor] @ depths / share, values)
            probabilities = np.append(share, probabilities * (1 - share))
        permanent = _three_points(_cumulants(types), _NEGLIGIBLE * variance(*kept))
        if len(permanent.values) * len(kept.values) * len(values) > _MAX_STATES and len(permanent.values) > 1:
            permanent = _two_points(_cumulants(types))
        return cls(permanent, kept, transition, Discrete(values, probabilities), bounds)

    def without_error(self, share: float) -> IncomeProcess:
        """With this share of the shock's variance set aside."""
        if share == 0:
            return self
        values, probabilities = self.shocks
        mean = probabilities @ values
        if share == 1:
            return replace(self, shocks=Discrete(np.array([mean]), np.ones(1)))
        return replace(self, shocks=Discrete(mean + np.sqrt(1 - share) * (values - mean), probabilities))

    def chain(self) -> MarkovChain:
        """States in order of type, then level, then shock."""
        logs = np.add.outer(np.add.outer(self.types.values, self.levels.values), self.shocks.values)
        labor = np.exp(np.clip(logs, *self.bounds)).ravel()
        shares = np.kron(
            np.kron(self.types.probabilities, self.levels.probabilities), self.shocks.probabilities
        )
        redraw = np.tile(self.shocks.probabilities, (len(self.shocks.probabilities), 1))
        transition = np.kron(np.eye(len(self.types.values)), np.kron(self.transition, redraw))
        return MarkovChain(labor / (shares @ labor), transition, shares)


def _merge_tails(levels: Array, transition: Array) -> tuple[Discrete, Array]:
    """The rarest levels at each end join their neighbour, at their mean."""
    shares = np.maximum(stationary_distribution(transition), 1e-300)
    low, high = np.searchsorted(np.cumsum(shares), [_TAIL_MASS, 1 - _TAIL_MASS])
    merge = np.eye(high - low + 1)[np.clip(np.arange(len(levels)), low, high) - low]
    flows = merge.T @ (shares[:, None] * transition) @ merge
    merged = shares @ merge
    return Discrete((shares * levels) @ merge / merged, merged), flows / flows.sum(axis=1, keepdims=True)


def _cumulants(points: Discrete) -> Array:
    """The second, third and fourth. Those of a sum of independent draws add up."""
    deviations = points.values - points.probabilities @ points.values
    second, third, fourth = (points.probabilities @ deviations**power for power in (2, 3, 4))
    return np.array([second, third, fourth - 3 * second**2])


def _two_points(cumulants: Array) -> Discrete:
    """With a mean of zero, and this variance and skewness."""
    second, third, _ = cumulants
    middle = third / (2 * second)
    low, high = middle + np.array([-1, 1]) * np.sqrt(second + middle**2)
    return Discrete(np.array([low, high]), np.array([high, -low]) / (high - low))


def _three_points(cumulants: Array, least: float) -> Discrete:
    """Zero and a point on each side, with this variance, skewness and kurtosis. Or zero alone."""
    second, third, fourth = cumulants
    if second <= max(least, 1e-10):
        return Discrete(np.zeros(1), np.ones(1))
    skewness = third / second**1.5
    # No distribution has a kurtosis below its squared skewness plus 1, but a noisy estimate can.
    kurtosis = max(3 + fourth / second**2, skewness**2 + 1.1)
    half_range = np.sqrt(kurtosis - 0.75 * skewness**2)
    low, high = skewness / 2 - half_range, skewness / 2 + half_range
    ends = np.array([-1 / low, 1 / high]) / (high - low)
    return Discrete(np.sqrt(second) * np.array([low, 0, high]), np.array([ends[0], 1 - ends.sum(), ends[1]]))
