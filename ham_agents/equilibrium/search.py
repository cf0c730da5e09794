"""How the market condition moves between rounds, and whether it has converged.

Prices follow from x, the log of capital per worker. Each round sees the excess y = log(supply / demand) at
one x, with sampling noise. The equilibrium is the root of y.
"""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from ham_env.checks import Array

CLEARING_TOLERANCE = 1e-4  # an excess that counts as none, where rounds have no noise
SIGNIFICANCE = 0.001  # how often the test for drift may fail a run that has converged
LONGEST_STEP = 0.7  # capital at most doubles or halves in a round
SHORTEST_FIRST_STEP = 0.05  # long enough to measure the slope through the noise
FIRST_SLOPE = 4.0  # a guess at -dy/dx, until rounds measure it. Demand alone gives 1, and supply adds more
FAR = 0.8  # an excess beyond this, supply double or half of demand, says little but its sign
MEDIAN_SIZE = 2 / 3  # of a normal error, in standard deviations
STEEP, MOST_NOISE = 10, 0.5  # a steep economy's -dy/dx, and the most noise that a gentler one has
# Asset supply has an asymptote where the interest rate equals the rate of time preference.
LINEAR_RANGE = 0.003  # within this of it, supply is about linear in x. Further out, in the log distance
USUAL_DISTANCE = 0.05  # from it to the equilibrium of an economy with ordinary risk


class Iteration:
    """The rounds so far, under plain iteration: the firm prices whatever capital households supplied.

    Attributes:
        points: Each round's x, with an entry for each asset.
        excesses: Each round's y, likewise.
    """

    def __init__(self) -> None:
        self.points: list[Array] = []
        self.excesses: list[Array] = []

    def observe(self, x: Array, y: Array) -> None:
        self.points.append(x)
        self.excesses.append(y)

    def propose(self) -> Array:
        """The next x."""
        return np.asarray(self.points[-1] + self.excesses[-1])

    def is_done(self) -> bool:
        """Whether further rounds would add nothing. With noise, they always add precision."""
        return False

    def weights(self) -> Array:
        """How much each round's population counts in the result."""
        return np.append(np.zeros(len(self.points) - 1), 1.0)

    def errors(self) -> Array:
        """Rows whose outer products sum to the covariance of the last point."""
        later = _second_half(self.points)
        return np.asarray((later - later.mean(axis=0)) / np.sqrt(len(later) - 1 or 1))

    def trouble(self) -> str | None:
        """Why the run has not converged, if it has not."""
        if len(self.points) < 8:
            return f"{len(self.points)} rounds are too few to test for convergence"
        return _drift_or_cycle(_second_half(self.excesses))


class Secant(Iteration):
    """The root of a line fitted through all the rounds so far, which averages out their noise.

    Plain iteration overshoots, because supply is several times steeper than demand. Rounds far from the root
    count for less, since y is not linear.

    Args:
        tolerance: How far x may still move in a run that has converged. 0 means that rounds have no noise.
        asymptote: The x at which the interest rate equals the rate of time preference. Supply can be almost
            vertical there, so a search that is still far looks there first, and bisects more finely.
    """

    def __init__(self, tolerance: float, asymptote: float) -> None:
        super().__init__()
        self.tolerance, self.asymptote = tolerance, asymptote

    def propose(self) -> Array:
        last = self.points[-1]
        step = self.weights() @ self._roots() - last
        length = np.abs(step).max() + 1e-300
        step *= np.clip(length, SHORTEST_FIRST_STEP if len(self.points) == 1 else 0.0, LONGEST_STEP) / length
        return np.array([self._safeguarded(last[0] + step[0])] if len(last) == 1 else last + step)

    def is_done(self) -> bool:
        return self.tolerance == 0 and self.trouble() is None

    def weights(self) -> Array:
        precision = self._precision()
        return np.asarray(precision / precision.sum())

    def errors(self) -> Array:
        weights, roots = self.weights(), self._roots()
        freedom = 1 - 2 * weights @ weights  # the line uses two degrees of freedom
        if self.tolerance == 0 or freedom <= 0:
            return 0 * roots
        return np.asarray(weights[:, None] * (roots - weights @ roots) / np.sqrt(freedom))

    def trouble(self) -> str | None:
        if self.tolerance == 0:
            residual = np.abs(self.excesses[-1]).max()
            return (
                f"supply still differs from demand by {residual:.2%}"
                if residual > CLEARING_TOLERANCE
                else None
            )
        if len(self.points) < 4:
            return f"{len(self.points)} rounds are too few to test for convergence"
        recent = [*self.points[-max(2, len(self.points) // 4) :], self.propose()]
        if (movement := np.ptp(recent, axis=0).max()) > self.tolerance:
            return f"capital still moved by {np.expm1(movement):.1%} over the last rounds"
        return _drift_or_cycle(_second_half(self.excesses))

    def _roots(self) -> Array:
        """Where the fitted slope would take each round's excess to 0, of shape (rounds, entries)."""
        return np.asarray(self.points - np.linalg.solve(self._slope(), np.transpose(self.excesses)).T)

    def _moments(self) -> tuple[Array, Array]:
        """Σ x xᵀ and Σ y xᵀ over the rounds, centred, and weighted by their precision."""
        weights = self.weights()
        x, y = (rows - weights @ rows for rows in (np.array(self.points), np.array(self.excesses)))
        weighted = self._precision()[:, None] * x
        return x.T @ weighted, y.T @ weighted

    def _precision(self) -> Array:
        """One over each round's squared error: its noise, and the curvature that a line omits, about y²."""
        size = np.abs(self.excesses).max(axis=1)
        noise = np.median(_second_half(list(size))) / MEDIAN_SIZE if self.tolerance else 0.0
        # Early rounds are far, not noisy. Real noise is at most `tolerance` times a steep slope.
        return np.asarray(1 / (min(noise, max(MOST_NOISE, STEEP * self.tolerance)) ** 2 + size**4 + 1e-30))

    def _slope(self) -> Array:
        """dy/dx by weighted least squares, shrunk toward a multiple of the identity where rounds are few."""
        gram, cross = self._moments()
        identity = np.eye(len(gram))
        spread, decline = np.trace(gram), -np.trace(cross)
        # A slope that noise made too flat would throw the search far away. Demand alone gives 1.
        with_prior = (decline + 1 / FIRST_SLOPE) / (spread + FIRST_SLOPE**-2)
        common = max(decline / (spread + 1e-20), with_prior, 1.0)
        # With several assets, each entry is believed to be within half of that slope, until rounds say more.
        ridge = (common / 2) ** -2 + 1e-9 * spread
        slope = (cross - ridge * common * identity) @ np.linalg.inv(gram + ridge * identity)
        usable = len(slope) > 1 and np.linalg.eigvalsh(slope + slope.T).max() < -1
        return np.asarray(slope if usable else -common * identity)

    def _safeguarded(self, x: float) -> float:
        """With one asset: the proposed x, or a safer one in the bracket where the excess changes sign."""
        points, excesses = np.ravel(self.points), np.ravel(self.excesses)
        low, high = points[excesses > 0].max(initial=-np.inf), points[excesses < 0].min(initial=np.inf)
        margin = self.tolerance / 3  # one standard error: noise can move the ends, or swap them
        far = abs(excesses[-1]) > max(FAR, STEEP * self.tolerance / MEDIAN_SIZE)
        if np.isfinite(low) and np.isfinite(high):
            inside = min(low, high) - margin < x < max(low, high) + margin
            return x if inside and not far else self._middle(low, high)
        # Still far and without a bracket: try the usual distance, and never step past the asymptote.
        if (
            far
            and low < self.asymptote + 0.8 * USUAL_DISTANCE
            and self.asymptote + 1.2 * USUAL_DISTANCE < high
        ):
            return self.asymptote + USUAL_DISTANCE
        if far and x < self.asymptote < high - LINEAR_RANGE:
            return self.asymptote
        ahead = np.clip(excesses[-1] / FIRST_SLOPE, -LONGEST_STEP, LONGEST_STEP)
        return x if low - margin < x < high + margin else float((high if np.isinf(low) else low) + ahead)

    def _middle(self, low: float, high: float) -> float:
        """The x halfway between two others, in the log of the distance from the asymptote."""
        distances = (np.array([low, high]) - self.asymptote) / LINEAR_RANGE
        return float(self.asymptote + LINEAR_RANGE * np.sinh(np.arcsinh(distances).mean()))


class LawSecant(Secant):
    """`Secant` for a law of motion, whose residuals are far steeper in its level than in its other entries.

    A multiple of the identity is then a poor slope, so the first rounds probe each entry in turn.
    """

    def propose(self) -> Array:
        x = super().propose()
        return np.asarray(x + SHORTEST_FIRST_STEP * (np.arange(len(x)) == len(self.points) - 1))

    def _slope(self) -> Array:
        gram, cross = self._moments()
        ridge = 0.1 * np.eye(len(gram))  # toward a slope of -2 in each entry, give or take 3
        slope = (cross - 2 * ridge) @ np.linalg.inv(gram + ridge)
        usable = len(self.points) > len(gram) and np.linalg.eigvals(slope).real.max() < -0.3
        return np.asarray(slope if usable else super()._slope())


def _second_half(rounds: list[Array]) -> Array:
    return np.array(rounds[len(rounds) // 2 :])


def _drift_or_cycle(excesses: Array) -> str | None:
    """At a fixed point, excesses are white noise. An F-test asks whether each predicts the next instead."""
    freedom = len(excesses) - 3
    for series in excesses.T if freedom > 0 else ():
        before, after = series[:-1], series[1:]
        design = np.vander(before, 2)
        predicted = design @ np.linalg.pinv(design) @ after
        noise = np.sum((after - predicted) ** 2) / freedom + 1e-8
        if fdtrc(2, freedom, predicted @ predicted / 2 / noise) < SIGNIFICANCE / excesses.shape[1]:
            return f"the later rounds {'cycle' if before @ after < 0 else 'drift'} by more than their noise"
    return None
