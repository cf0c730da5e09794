"""A smooth, increasing, concave or convex function of one positive input, fitted with its uncertainty.

The log of its slope is a line in `log(x + shift)` plus a penalized spline. The line alone is a shifted power
function, which sets how the fit extrapolates. The spline adds what curvature the data show, with a penalty
that is chosen by marginal likelihood. Working on the slope's log lets y span many orders of magnitude.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import exprel

from ham_agents.model_based.bins import Bins, first_guess, noise_in
from ham_env.checks import Array

KNOTS = 64
LEAST_CURVATURE = 1e-3  # so that the slope has an inverse
_LEAST_Q = 0.02  # the shift is at most about 50 times the middle x
_THINNING = 1e-7  # about the error that it may bring to the log of the slope
_UNPENALIZED = 4  # the parameters without a penalty: the top value, the line's two, and the shift


@dataclass(frozen=True)
class Curve:
    """The log of the slope at each of `nodes = log(x + shift)`, and the value at the last."""

    nodes: Array
    log_slope: Array
    shift: float
    top: float

    def shaped(self, convex: bool) -> Curve:
        """The nearest curve whose slope only falls, or only rises."""
        tilt = LEAST_CURVATURE * self.nodes * (-1 if convex else 1)
        return replace(self, log_slope=isotonic_regression(self.log_slope + tilt, increasing=convex).x - tilt)

    def thinned(self) -> Curve:
        """With no more nodes than its curvature needs, which makes it quick to read."""
        widths = np.diff(self.nodes)
        curvature = np.abs(np.diff(np.diff(self.log_slope) / widths)) * (widths[1:] + widths[:-1]) / 2
        marks = np.floor(np.cumsum(np.sqrt(curvature / _THINNING)))
        keep = np.concatenate([[True], np.diff(marks, prepend=0.0) > 0, [True]])
        return replace(self, nodes=self.nodes[keep], log_slope=self.log_slope[keep])


@dataclass(frozen=True)
class PowerSpline:
    """A fitted `curve` and its uncertainty.

    Attributes:
        covariance_root: Times a standard normal vector, it draws the error in `curve.log_slope`.
        shape_violation: By how much the log of the slope goes the wrong way, beyond its noise. It is 0 for
            data that are concave, or convex, as asked.
    """

    curve: Curve
    covariance_root: Array
    shape_violation: float
    convex: bool

    @classmethod
    def fit(cls, x: Array, y: Array, convex: bool = False) -> PowerSpline:
        """Raises `ValueError` if y does not rise with x."""
        level, power, shift = first_guess(x, y)
        model = _Model(Bins.of(x, y, shift))
        theta = model.start(level, power, shift)
        for _ in range(60):  # Gauss-Newton, with the noise and the penalty estimated afresh at each step
            theta, root, gain = model.improve(theta)
            if gain < 0.5:
                break
        curve = model.curve(theta)
        covariance_root = model.slope_jacobian(theta) @ root
        size = np.hypot.reduce(covariance_root, axis=1)
        covariance_root, margin = (
            covariance_root / np.maximum(size, 1)[:, None],
            3 * size,
        )  # the linearisation is local
        falling = -curve.log_slope if convex else curve.log_slope
        shape_violation = max(float((falling - margin - np.minimum.accumulate(falling + margin)).max()), 0.0)
        return cls(
            replace(curve, top=curve.top + model.bins.base).shaped(convex),
            covariance_root,
            shape_violation,
            convex,
        )

    def draw(self, rng: np.random.Generator) -> Curve:
        """A draw from the posterior. Beyond the data, its curvature is off by about a third."""
        nodes = self.curve.nodes
        g = self.curve.log_slope + self.covariance_root @ rng.normal(size=self.covariance_root.shape[1])
        below, above = (np.diff(g) / np.diff(nodes))[[0, -1]] * np.exp(rng.normal(0, 0.3, 2))
        nodes = np.concatenate([[nodes[0] - 0.1], nodes, [nodes[-1] + 0.1]])
        g = np.concatenate([[g[0] - 0.1 * below], g, [g[-1] + 0.1 * above]])
        return replace(self.curve, nodes=nodes, log_slope=g).shaped(self.convex)


class _Model:
    """The bins' mean y, given `theta = [top, level, decay, q, *spline]`.

    At the middle bin, the log slope is `level`, it falls at the rate `decay`, and `q = 1 / (x + shift)`. In
    these terms the line turns smoothly into an exponential function as the shift grows.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins, self.spline, self.middle = bins, _spline_basis(bins.logs), float(bins.x[len(bins.x) // 2])

    def start(self, level: float, power: float, shift: float) -> Array:
        q = max(1 / (self.middle + shift), _LEAST_Q / self.middle)
        line = [level - power * np.log(self.middle + shift), power / (self.middle + shift), q]
        return np.concatenate([self.bins.y[-1:], line, np.zeros(self.spline.shape[1])])

    def curve(self, theta: Array) -> Curve:
        top, level, decay, q = theta[:_UNPENALIZED].tolist()
        shift = max(1 / q - self.middle, 0.0)
        nodes = np.log(self.bins.x + shift)
        log_slope = level - decay * (nodes + np.log(q)) / q + self.spline @ theta[_UNPENALIZED:]
        return Curve(nodes, np.clip(log_slope, -650, 650), shift, top)

    def slope_jacobian(self, theta: Array) -> Array:
        decay, q, curve = theta[2], theta[3], self.curve(theta)
        run = (curve.nodes + np.log(q)) / q
        by_q = decay * (run - (self.bins.x - self.middle) / (self.bins.x + curve.shift) / q) / q
        return np.column_stack([0 * run, 0 * run + 1, -run, by_q, self.spline])

    def residuals(self, theta: Array) -> tuple[Array, Array]:
        """With the increment from each node to the next."""
        curve, bins = self.curve(theta), self.bins
        height = curve.nodes + curve.log_slope
        increments = np.exp(height[1:]) * np.diff(curve.nodes) * exprel(-np.diff(height))
        second = np.exp(curve.log_slope - curve.nodes) * np.gradient(curve.log_slope, curve.nodes)
        # A bin's mean lies under the curve, by Jensen's inequality.
        return bins.y - curve.top + _sums_from_top(increments) - second * bins.variance / 2, increments

    def improve(self, theta: Array) -> tuple[Array, Array, float]:
        """One step. Returns the new parameters, a root of their covariance, and the fall in chi-square."""
        curve, (residuals, increments) = self.curve(theta), self.residuals(theta)
        weights = 1 / noise_in(self.bins, residuals, np.exp(curve.log_slope), np.exp(curve.nodes))
        growth, slopes = np.diff(curve.nodes + curve.log_slope), self.slope_jacobian(theta)
        later = 0.5 + np.tanh(growth / 6) / 2  # about where in its piece each increment is centred
        jacobian = -_sums_from_top(
            increments[:, None] * (slopes[:-1] + later[:, None] * np.diff(slopes, axis=0))
        )
        jacobian[:, 0] = 1.0
        design, target = weights[:, None] * jacobian, weights * residuals
        step, root, penalty, noise = _ridge(design, target, theta[_UNPENALIZED:])
        lowest = max(theta[3] / 5, _LEAST_Q / self.middle)
        highest = 1 / (self.middle + max(curve.shift / 10 - 1e-3 * self.bins.x[0], 0.0))
        if not lowest <= theta[3] + step[3] <= highest:  # the shift stops at its bound, and the rest adapt
            move = np.clip(theta[3] + step[3], lowest, highest) - theta[3]
            target, design[:, 3] = target - move * design[:, 3], 0.0
            step, root, penalty, noise = _ridge(design, target, theta[_UNPENALIZED:])
            step[3] = move

        def loss(point: Array) -> float:
            with np.errstate(all="ignore"):
                weighted = weights * self.residuals(point)[0]
                return float(weighted @ weighted + penalty * point[_UNPENALIZED:] @ point[_UNPENALIZED:])

        before = loss(theta)
        for length in 0.5 ** np.arange(14):
            if (after := loss(theta + length * step)) < before:
                return theta + length * step, root, (before - after) / noise
        return theta, root, 0.0


def _sums_from_top(increments: Array) -> Array:
    return np.concatenate([np.cumsum(increments[::-1], axis=0)[::-1], 0 * increments[:1]])


def _spline_basis(nodes: Array) -> Array:
    """Columns whose second derivatives are hat functions. Standard normal weights give a random walk."""
    knots = np.quantile(nodes, np.linspace(0, 1, min(KNOTS, max(len(nodes) // 5, 2))))
    hats = np.column_stack([np.interp(nodes, knots, one) for one in np.eye(len(knots))])
    hats *= np.gradient(nodes)[:, None] / np.sqrt(np.gradient(knots))
    slopes = np.cumsum(hats, axis=0)[:-1]
    heights = np.cumsum((slopes - slopes[len(nodes) // 2]) * np.diff(nodes)[:, None], axis=0)
    heights = np.vstack([0 * heights[0], heights])
    return np.asarray(heights - heights[len(nodes) // 2])


def _ridge(design: Array, target: Array, spline: Array) -> tuple[Array, Array, float, float]:
    """The step, a root of its covariance, the most likely roughness penalty, and the residual variance."""
    free, penalized = design[:, :_UNPENALIZED], design[:, _UNPENALIZED:]
    size = np.linalg.norm(free, axis=0) + 1e-300
    inverse = np.linalg.pinv(free / size, rcond=1e-13) / size[:, None]
    target = target + penalized @ spline
    rest, unexplained = penalized - free @ (inverse @ penalized), target - free @ (inverse @ target)
    left, values, right = np.linalg.svd(rest, full_matrices=False)
    along, freedom = left.T @ unexplained, len(target) - _UNPENALIZED
    beyond = np.sum((unexplained - left @ along) ** 2)

    penalties = 10.0 ** np.arange(-7, 14, 0.25)
    kept = 1 / (1 + values**2 / penalties[:, None])
    squares = beyond + kept @ along**2 + 1e-3 * freedom  # noise never counts as far below its floor
    # The spline is used only with a Bayes factor of about 7 over the line alone.
    deviance = freedom * np.log(squares) - np.log(kept).sum(axis=1) + 4 * (penalties < penalties[-1])
    best = deviance.argmin()
    penalty, noise = float(penalties[best]), float(squares[best] / freedom)

    new = right.T @ (values * along / (values**2 + penalty))
    spline_root = right.T / np.sqrt(values**2 + penalty)
    free_root = np.linalg.qr(inverse.T)[1].T
    root = np.block(
        [[free_root, -inverse @ penalized @ spline_root], [np.zeros((len(new), _UNPENALIZED)), spline_root]]
    )
    return (
        np.append(inverse @ (target - penalized @ new), new - spline),
        np.sqrt(noise) * root,
        penalty,
        noise,
    )
