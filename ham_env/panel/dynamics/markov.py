"""The Markov chain that an estimate hands to the economy, and how hidden dynamics become one.

The fitted histograms are reduced to few states, so that the economy is quick to solve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ham_env.checks import Array
from ham_env.panel.data import variance

_TAIL_MASS = 0.002  # the share of households in a tail that one level can stand for
_NEGLIGIBLE = 0.05  # a component with a smaller share of variance is not worth tripling the states
_MAX_STATES = 100  # beyond these there are two types, not three. Types hardly move prices.


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """An income process with finitely many states.

    Attributes:
        labor: The labour level of each state, with a mean of 1.
        transition: The probability of each state next period (column), given this period's (row).
        shares: The stationary distribution. With permanent types, `transition` alone does not determine it.
    """

    labor: Array
    transition: Array
    shares: Array


def stationary_distribution(transition: Array) -> Array:
    """The long-run share of each state of an irreducible chain."""
    count = len(transition)
    return np.asarray(np.linalg.solve(np.eye(count) - transition.T + 1, np.ones(count)))


class Discrete(NamedTuple):
    """A distribution on finitely many values."""

    values: Array
    probabilities: Array

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.values)

    def cumulants(self) -> Array:
        """The second, third and fourth cumulants. Those of a sum of independent draws add up."""
        second, third, fourth = (
            self.probabilities @ (self.values - self.mean) ** power for power in (2, 3, 4)
        )
        return np.array([second, third, fourth - 3 * second**2])


@dataclass(frozen=True, eq=False)
class IncomeProcess:
    """Log income as a permanent type, plus a persistent level, plus a transitory shock.

    Attributes:
        levels: The level's values, with its stationary distribution.
        transition: The level's transition matrix.
        bounds: The panel's lowest and highest log income, within which the sum is kept.
    """

    types: Discrete
    levels: Discrete
    transition: Array
    shocks: Discrete
    bounds: tuple[float, float]

    @classmethod
    def of(
        cls,
        types: Discrete,
        grid: Array,
        transition: Array,
        shocks: Discrete,
        binning_error: Array,
        bounds: tuple[float, float],
    ) -> IncomeProcess:
        """Reduce fitted histograms of types and shocks, and a transition matrix on `grid`, to few points.

        `binning_error` has the cumulants of the error that the bins added to `shocks`.
        """
        levels, transition = _merge_tails(grid + types.mean, transition)
        # Shocks that take the mean household to the floor, such as a year without pay, get their own point.
        to_floor = (shocks.values + levels.mean <= bounds[0]) & (shocks.values < -1)
        floor_share = shocks.probabilities[to_floor].sum()
        to_floor &= floor_share > _TAIL_MASS
        weights = shocks.probabilities[~to_floor]
        usual = Discrete(shocks.values[~to_floor], weights / weights.sum())
        cumulants = usual.cumulants() - binning_error
        if cumulants[0] < binning_error[0]:  # the bins are too coarse to show its skewness and kurtosis
            cumulants[1:] = 0
        squared_jumps = np.subtract.outer(levels.values, levels.values) ** 2
        growth_variance = levels.probabilities @ (transition * squared_jumps).sum(axis=1)
        values, probabilities = _three_points(cumulants, _NEGLIGIBLE * growth_variance / 2)
        values = values + usual.mean
        if to_floor.any():
            depths = np.maximum(
                shocks.values[to_floor], bounds[0] - levels.values[-1]
            )  # the floor binds below
            values = np.append(shocks.probabilities[to_floor] @ depths / floor_share, values)
            probabilities = np.append(floor_share, probabilities * (1 - floor_share))

        permanent = _three_points(types.cumulants(), _NEGLIGIBLE * variance(*levels))
        if len(permanent.values) == 3 and 3 * len(transition) * len(values) > _MAX_STATES:
            permanent = _two_points(types.cumulants())
        return cls(permanent, levels, transition, Discrete(values, probabilities), bounds)

    def without_error(self, share: float) -> IncomeProcess:
        """The process without this share of the shock's variance, which is taken as measurement error."""
        values, probabilities = self.shocks
        values = self.shocks.mean + np.sqrt(1 - share) * (values - self.shocks.mean)
        return replace(
            self, shocks=Discrete(values, probabilities) if share < 1 else Discrete(values[:1], np.ones(1))
        )

    def chain(self) -> MarkovChain:
        """The process as one chain, whose states are in order of type, then level, then shock."""
        logs = np.add.outer(np.add.outer(self.types.values, self.levels.values), self.shocks.values)
        labor = np.exp(np.clip(logs, *self.bounds)).ravel()
        shares = np.kron(
            np.kron(self.types.probabilities, self.levels.probabilities), self.shocks.probabilities
        )
        redraw = np.tile(self.shocks.probabilities, (len(self.shocks.values), 1))
        transition = np.kron(np.eye(len(self.types.values)), np.kron(self.transition, redraw))
        return MarkovChain(labor / (shares @ labor), transition, shares)


def _merge_tails(levels: Array, transition: Array) -> tuple[Discrete, Array]:
    """The levels and their transition matrix, once the rarest at each end are merged at their mean."""
    shares = np.maximum(stationary_distribution(transition), 1e-300)
    low, high = np.searchsorted(np.cumsum(shares), [_TAIL_MASS, 1 - _TAIL_MASS])
    merge = np.eye(high - low + 1)[np.clip(np.arange(len(levels)), low, high) - low]
    flows = merge.T @ (shares[:, None] * transition) @ merge
    merged = shares @ merge
    return Discrete((shares * levels) @ merge / merged, merged), flows / flows.sum(axis=1, keepdims=True)


def _two_points(cumulants: Array) -> Discrete:
    """Two points with a mean of zero, and the variance and skewness of these cumulants."""
    second, third, _ = cumulants
    middle = third / (2 * second)
    low, high = middle + np.array([-1, 1]) * np.sqrt(second + middle**2)
    return Discrete(np.array([low, high]), np.array([high, -low]) / (high - low))


def _three_points(cumulants: Array, least: float) -> Discrete:
    """Zero and a point on each side, with these cumulants. Zero alone, if the variance is below `least`."""
    second, third, fourth = cumulants
    if second <= max(least, 1e-10):
        return Discrete(np.zeros(1), np.ones(1))
    skewness = third / second**1.5
    # No distribution has a kurtosis below its squared skewness plus 1, but a noisy estimate can.
    kurtosis = max(3 + fourth / second**2, skewness**2 + 1.1)
    half_range = np.sqrt(kurtosis - 0.75 * skewness**2)
    low = skewness / 2 - half_range
    high = skewness / 2 + half_range
    ends = np.array([-1 / low, 1 / high]) / (high - low)
    return Discrete(np.sqrt(second) * np.array([low, 0, high]), np.array([ends[0], 1 - ends.sum(), ends[1]]))
