"""How the market condition moves between rounds, and whether it has settled.

Prices follow from x, the log of capital per worker. Each round sees the excess y = log(supply / demand) at
one x, with sampling noise. The equilibrium is the root of y.
"""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from ham_env.checks import Array

CLEARED = 1e-4  # an excess that counts as none, where rounds have no noise
FALSE_ALARM = 0.001  # how often the test for drift may fail a run that has settled
LONGEST_STEP = 0.7  # capital at most doubles or halves in a round
SHORTEST_FIRST_STEP = 0.05  # long enough to measure the slope through the noise
FIRST_SLOPE = 4.0  # a guess at -dy/dx, until rounds measure it. Demand alone gives 1, and supply adds more
FAR = 0.8  # an excess beyond this, supply double or half of demand, says little but its sign
MEDIAN_SIZE = 2 / 3  # of a normal error, in standard deviations
STEEP, MOST_NOISE = 10, 0.5  # a steep economy's -dy/dx, and the most noise that a gentler one has
CLIFF_WIDTH = 0.003  # within this of the cliff, supply is about a line in x. Further out, in log distance
FOOT = 0.05  # this far from the cliff lies the equilibrium of an economy with ordinary risk


class Iteration:
    """The paper's update: the firm prices whatever capital the households supplied."""

    def __init__(self) -> None:
        self.points: list[Array] = []
        self.excesses: list[Array] = []

    def observe(self, x: Array, y: Array) -> None:
        self.points.append(x)
        self.excesses.append(y)

    def propose(self) -> Array:
        return np.asarray(self.points[-1] + self.excesses[-1])

    def is_done(self) -> bool:
        """Whether further rounds would add nothing. With noise, they always add precision."""
        return False

    def weights(self) -> Array:
        """How much each round's population counts in the result."""
        return np.append(np.zeros(len(self.points) - 1), 1.0)

    def errors(self) -> Array:
        """Rows whose outer products sum to the covariance of the last point."""
        later = _later(self.points)
        return np.asarray((later - later.mean(axis=0)) / np.sqrt(len(later) - 1 or np.nan))

    def trouble(self) -> str | None:
        """Why the run has not converged, if it has not."""
        if len(self.points) < 8:
            return f"{len(self.points)} rounds are too few to tell drift from noise"
        return _drift_or_cycle(_later(self.excesses))


class Secant(Iteration):
    """The root of a line fitted through all the rounds so far, which averages out their noise.

    Plain iteration overshoots, because supply is several times steeper than demand. Rounds far from the root
    count for less, since y bends. `slack` is how far x may still be moving in a run that has converged, and
    0 means that rounds have no noise. `cliff` is the x at which the interest rate offsets discounting. Supply
    can be almost vertical there, so a search that is still far looks there first, and bisects more finely.
    """

    def __init__(self, slack: float, cliff: float) -> None:
        super().__init__()
        self.slack, self.cliff = slack, cliff

    def propose(self) -> Array:
        last, weights = self.points[-1], self.weights()
        step = weights @ (self.points - np.linalg.solve(self._slope(), np.transpose(self.excesses)).T) - last
        length = np.abs(step).max() + 1e-300
        step *= np.clip(length, SHORTEST_FIRST_STEP if len(self.points) == 1 else 0.0, LONGEST_STEP) / length
        return np.array([self._safeguarded(last[0] + step[0])] if len(last) == 1 else last + step)

    def is_done(self) -> bool:
        return self.slack == 0 and self.trouble() is None

    def weights(self) -> Array:
        precision = self._precision()
        return np.asarray(precision / precision.sum())

    def errors(self) -> Array:
        weights, slope = self.weights(), self._slope()
        roots = self.points - np.linalg.solve(slope, np.transpose(self.excesses)).T
        freedom = 1 - 2 * weights @ weights  # the line took two rounds' worth
        if self.slack == 0 or freedom <= 0:
            return np.full_like(roots, 0.0 if self.slack == 0 else np.nan)
        return np.asarray(weights[:, None] * (roots - weights @ roots) / np.sqrt(freedom))

    def trouble(self) -> str | None:
        if self.slack == 0:
            gap = np.abs(self.excesses[-1]).max()
            return None if gap < CLEARED else f"supply still misses demand by {np.expm1(gap):.2%}"
        if len(self.points) < 4:
            return f"{len(self.points)} rounds are too few to tell drift from noise"
        recent = [*self.points[-max(2, len(self.points) // 4) :], self.propose()]
        if (movement := np.ptp(recent, axis=0).max()) > self.slack:
            return f"capital still moved by {np.expm1(movement):.1%} over the last rounds"
        return _drift_or_cycle(_later(self.excesses))

    def _precision(self) -> Array:
        """One over each round's squared error: its noise, and the bend that a line misses, about y²."""
        size = np.abs(self.excesses).max(axis=1)
        noise = np.median(_later(list(size))) / MEDIAN_SIZE if self.slack else 0.0
        # Early rounds are far, not noisy. Real noise is at most the slack times the slope of a steep economy.
        return np.asarray(1 / (min(noise, max(MOST_NOISE, STEEP * self.slack)) ** 2 + size**4 + 1e-30))

    def _slope(self) -> Array:
        """dy/dx by weighted least squares, pulled toward a multiple of the identity where rounds are few."""
        precision, weights = self._precision(), self.weights()
        x, y = (rows - weights @ rows for rows in (np.array(self.points), np.array(self.excesses)))
        spread, product = (x.T * precision) @ x, (y.T * precision) @ x
        identity = np.eye(len(spread))
        if np.trace(spread) < 1e-20:
            return -FIRST_SLOPE * identity
        # A slope that noise made too flat would throw the search far away. Demand alone gives 1.
        fall, doubt = -np.trace(product), FIRST_SLOPE**-2
        common = max(fall / np.trace(spread), (fall + doubt * FIRST_SLOPE) / (np.trace(spread) + doubt), 1.0)
        # With several assets, each entry is believed to be within half of that slope, until rounds say more.
        pull = (common / 2) ** -2 + 1e-9 * np.trace(spread)
        slope = (product - pull * common * identity) @ np.linalg.inv(spread + pull * identity)
        usable = len(slope) > 1 and np.linalg.eigvalsh(slope + slope.T).max() < -1
        return np.asarray(slope if usable else -common * identity)

    def _safeguarded(self, x: float) -> float:
        """With one asset, keep to the bracket in which the excess changes sign."""
        points, excesses = np.ravel(self.points), np.ravel(self.excesses)
        low, high = points[excesses > 0].max(initial=-np.inf), points[excesses < 0].min(initial=np.inf)
        blur = self.slack / 3  # one standard error: noise can move the ends, or swap them
        far = abs(excesses[-1]) > max(FAR, STEEP * self.slack / MEDIAN_SIZE)
        if np.isfinite(low) and np.isfinite(high):
            inside = min(low, high) - blur < x < max(low, high) + blur
            return x if inside and not far else self._middle(low, high)
        # Still far and without a bracket: try the foot of the cliff, and never leap past the cliff itself.
        if far and low < self.cliff + 0.8 * FOOT and self.cliff + 1.2 * FOOT < high:
            return self.cliff + FOOT
        if far and x < self.cliff < high - CLIFF_WIDTH:
            return self.cliff
        ahead = np.clip(excesses[-1] / FIRST_SLOPE, -LONGEST_STEP, LONGEST_STEP)
        return x if low - blur < x < high + blur else float((high if np.isinf(low) else low) + ahead)

    def _middle(self, low: float, high: float) -> float:
        """Halfway in the log of the distance from the cliff."""
        distances = (np.array([low, high]) - self.cliff) / CLIFF_WIDTH
        return float(self.cliff + CLIFF_WIDTH * np.sinh(np.arcsinh(distances).mean()))


def _later(rounds: list[Array]) -> Array:
    return np.array(rounds[len(rounds) // 2 :])


def _drift_or_cycle(excesses: Array) -> str | None:
    """At rest, excesses are noise around 0. An F-test asks whether each predicts the next instead."""
    freedom = len(excesses) - 3
    for series in excesses.T if freedom > 0 else ():
        before, after = np.column_stack([np.ones(len(series) - 1), series[:-1]]), series[1:]
        coefficients = np.linalg.lstsq(before, after, rcond=None)[0]
        noise = ((after - before @ coefficients) ** 2).sum() / freedom + 1e-8
        if (
            fdtrc(2, freedom, ((before @ coefficients) ** 2).sum() / 2 / noise)
            < FALSE_ALARM / excesses.shape[1]
        ):
            cycles = (series[1:] * series[:-1]).sum() < 0
            return f"the later rounds {'cycle' if cycles else 'drift'} by more than their sampling noise"
    return None
