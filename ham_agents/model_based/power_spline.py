"""A smooth, increasing, concave or convex function of one positive input, fitted with its uncertainty.

The log of its slope is a line in `log(x + shift)` plus a penalized spline. The line alone is a shifted power
function, which sets how the fit extrapolates. The spline adds what curvature the data show, with a penalty
that is chosen by marginal likelihood. Working on the slope's log lets y span many orders of magnitude.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import exprel

from ham_env.checks import Array

LEAST_CURVATURE = 1e-3  # so that the slope has an inverse
_KNOTS = 64
_BIN_WIDTH = 0.025  # in logs, unless that would give fewer than `_FEWEST_BINS`
_FEWEST_BINS = 300
_RESOLUTION = 1e-7  # of x, which often comes from float32
_LEAST_Q = 0.02  # the shift is at most about 50 times the middle x
_THINNING = 1e-7  # about the error that dropping nodes may bring to the log of the slope
_UNPENALIZED = 4  # the parameters without a penalty: the top value, the line's two, and the shift


@dataclass(frozen=True)
class Curve:
    """The log of the slope at each of `nodes = log(x + shift)`, and the value `top` at the last node."""

    nodes: Array
    log_slope: Array
    shift: float
    top: float

    def shaped(self, convex: bool) -> Curve:
        """The nearest curve whose slope only falls or, if it is to be convex, only rises."""
        tilt = LEAST_CURVATURE * self.nodes * (-1 if convex else 1)
        return replace(self, log_slope=isotonic_regression(self.log_slope + tilt, increasing=convex).x - tilt)

    def thinned(self) -> Curve:
        """The curve with no more nodes than its curvature needs, which makes it quick to read."""
        curvature = np.abs(np.diff(np.gradient(self.log_slope, self.nodes))) * np.diff(self.nodes)
        marks = np.cumsum(np.sqrt(curvature / _THINNING)) // 1
        keep = np.r_[True, np.diff(marks) > 0, True]
        return replace(self, nodes=self.nodes[keep], log_slope=self.log_slope[keep])


class PowerSpline:
    """The fit of y to x. It raises `ValueError` if y does not rise with x.

    Points are averaged in narrow bins of x. The parameters are `theta = [top, level, decay, q, *spline]`. At
    the middle bin, the log slope is `level`, it falls at the rate `decay`, and `q = 1 / (x + shift)`. In
    these terms the line turns smoothly into an exponential function as the shift grows.

    Attributes:
        curve: The estimate.
        shape_violation: By how much the log of the slope goes the wrong way, beyond its noise. It is 0 for
            data that are concave, or convex, as asked.
    """

    def __init__(self, x: Array, y: Array, convex: bool = False) -> None:
        self._convex = convex
        base = y[x.argmax()]  # y is fitted relative to this, which keeps the digits of its differences
        level, power, shift = _first_guess(x, y - base)
        self._bin(x, y, base, min(shift, np.quantile(x, 0.02)))
        self._middle = self._x[len(self._x) // 2]
        q = 1 / (self._middle + shift)
        line = [self._y[-1], level + power * np.log(q), power * q, max(q, _LEAST_Q / self._middle)]
        theta = np.pad(line, (0, self._spline.shape[1]))
        for _ in range(60):  # Gauss-Newton, with the noise and the penalty estimated afresh at each step
            theta, root, gain = self._improve(theta)
            if gain < 0.5:
                break
        curve = self._curve(theta)
        self.curve = replace(curve, top=curve.top + base).shaped(convex)
        # Times a standard normal vector, this draws the error in the log slope.
        root = self._slope_jacobian(theta) @ root
        error = np.hypot.reduce(root, axis=1)
        self._covariance_root = root / np.maximum(error, 1)[:, None]  # the linearisation is local
        falling = -curve.log_slope if convex else curve.log_slope
        self.shape_violation = np.max(falling - 3 * error - np.minimum.accumulate(falling + 3 * error))

    def draw(self, rng: np.random.Generator) -> Curve:
        """A draw from the posterior. Beyond the data, its curvature is off by about a third."""
        nodes = self.curve.nodes
        heights = self.curve.log_slope + self._covariance_root @ rng.normal(
            size=self._covariance_root.shape[1]
        )
        below, above = 0.1 * np.gradient(heights, nodes)[[0, -1]] * rng.lognormal(0, 0.3, 2)
        nodes = np.r_[nodes[0] - 0.1, nodes, nodes[-1] + 0.1]
        heights = np.r_[heights[0] - below, heights, heights[-1] + above]
        return replace(self.curve, nodes=nodes, log_slope=heights).shaped(self._convex)

    def _bin(self, x: Array, y: Array, base: float, shift: float) -> None:
        """Set each bin's count, mean and variance of x, mean of y less `base`, and rounding error in y."""
        logs = np.log(x + shift)
        index = ((logs - logs.min()) / min(_BIN_WIDTH, np.ptp(logs) / _FEWEST_BINS)).astype(int)
        _, index, count = np.unique(index, return_inverse=True, return_counts=True)
        if len(count) < 8:
            raise ValueError(f"it takes only {len(count)} values, which are too few to show a curve")
        mean, level = (np.bincount(index, values) / count for values in (x, y - base))
        variance = np.bincount(index, (x - mean[index]) ** 2) / count
        some = y[:: len(y) // 5000 + 1]
        with np.errstate(over="ignore"):
            digits = np.finfo(np.float32 if (some == some.astype(np.float32)).all() else float).eps
        rounding = digits * (np.abs(level + base) + np.abs(level)) + np.diff(np.unique(some)).min() / 3
        # Where y has stopped rising, as far as its digits show, there is no slope to see.
        seen = max(np.flatnonzero(np.abs(level - level[-1]) > 2 * rounding).max(initial=0) + 2, 8)
        bins = np.array([count, mean, variance, level, rounding])[:, :seen]
        self._count, self._x, self._variance, self._y, self._rounding = bins
        self._spline = _spline_basis(np.log(self._x + shift))

    def _curve(self, theta: Array) -> Curve:
        top, level, decay, q = theta[:_UNPENALIZED].tolist()
        shift = max(1 / q - self._middle, 0.0)
        nodes = np.log(self._x + shift)
        log_slope = level - decay * (nodes + np.log(q)) / q + self._spline @ theta[_UNPENALIZED:]
        return Curve(nodes, np.clip(log_slope, -650, 650), shift, top)

    def _slope_jacobian(self, theta: Array) -> Array:
        """The derivatives of the log slope in theta, of shape (bins, parameters)."""
        decay, q = theta[2:4]
        offset = self._x - self._middle
        run = np.log1p(q * offset) / q
        in_q = decay * (run - offset / (1 + q * offset)) / q
        return np.column_stack([np.zeros_like(run), np.ones_like(run), -run, in_q, self._spline])

    def _residuals(self, theta: Array) -> tuple[Array, Array]:
        """Each bin's residual, and the curve's rise from each bin to the next."""
        curve = self._curve(theta)
        height = curve.nodes + curve.log_slope
        rises = np.exp(height[1:]) * np.diff(curve.nodes) * exprel(-np.diff(height))
        second_derivative = np.exp(curve.log_slope - curve.nodes) * np.gradient(curve.log_slope, curve.nodes)
        # A bin's mean lies under the curve, by Jensen's inequality.
        return self._y - curve.top + _sums_from_top(rises) - second_derivative * self._variance / 2, rises

    def _improve(self, theta: Array) -> tuple[Array, Array, float]:
        """One step. Returns the new parameters, a root of their covariance, and the fall in chi-square."""
        curve = self._curve(theta)
        residuals, rises = self._residuals(theta)
        # Noise may be added to y, be added to x, or be a share of x.
        log_sizes = np.array([np.zeros_like(residuals), curve.log_slope, curve.log_slope + curve.nodes])
        sizes = np.exp(log_sizes)
        floor = np.hypot(self._rounding, _RESOLUTION * sizes[2])
        stretches = np.array_split(np.arange(len(residuals)), np.clip(len(residuals) // 12, 1, 12))
        weights = 1 / standard_errors(residuals, sizes / np.sqrt(self._count), floor, stretches, 12)

        slopes = self._slope_jacobian(theta)
        centre = 0.5 + np.tanh(np.diff(log_sizes[2]) / 6)[:, None] / 2  # about, of each rise within its piece
        jacobian = -_sums_from_top(rises[:, None] * (slopes[:-1] + centre * np.diff(slopes, axis=0)))
        jacobian[:, 0] = 1.0
        design, target = weights[:, None] * jacobian, weights * residuals
        step, root, penalty, noise = _ridge(design, target, theta)
        q = theta[3]
        highest = 1 / (self._middle + max(curve.shift / 10 - 1e-3 * self._x[0], 0.0))
        allowed = np.clip(step[3], max(q / 5, _LEAST_Q / self._middle) - q, highest - q)
        if allowed != step[3]:  # the shift stops at its bound, and the rest adapt
            target -= allowed * design[:, 3]
            design[:, 3] = 0.0
            step, root, penalty, noise = _ridge(design, target, theta)
            step[3] = allowed

        def loss(point: Array) -> Any:
            spline = point[_UNPENALIZED:]
            return np.sum((weights * self._residuals(point)[0]) ** 2) + penalty * spline @ spline

        theta, gain = line_search(loss, theta, step)
        return theta, root, gain / noise


def line_search(loss: Callable[[Array], float], start: Array, step: Array) -> tuple[Array, float]:
    """The first point at 1, 1/2, 1/4, ... of a step from `start` that lowers the loss, and by how much."""
    before = loss(start)
    with np.errstate(all="ignore"):
        for length in 0.5 ** np.arange(14):
            if (gain := before - loss(start + length * step)) > 0:
                return start + length * step, gain
    return start, 0.0


def standard_errors(residuals: Array, kinds: Array, floor: Array, groups: list[Array], steps: int) -> Array:
    """The standard error of each of n residuals, as a sum of several kinds of noise of unknown size.

    Args:
        residuals: Of shape (n,).
        kinds: Of shape (kinds, n): each kind's standard deviation, up to a factor that is estimated.
        floor: The error that each residual has in any case.
        groups: Sets of rows. Each kind starts as large as the group that it fits most tightly allows.
        steps: Of maximum likelihood, with tails like those of Student's t.
    """
    kinds = kinds + 1e-290
    with np.errstate(over="ignore"):
        ratios = np.abs(residuals) / kinds
    kinds *= 1.5 * np.min([np.median(ratios[:, rows], axis=1) for rows in groups], axis=0)[:, None]
    for _ in range(steps):
        noise = np.hypot.reduce([floor, *kinds])
        shares = (kinds / noise) ** 2
        squares = np.minimum(np.abs(residuals / noise), 1e6) ** 2
        kinds *= np.sqrt(shares @ (9 * squares / (8 + squares)) / (shares.sum(axis=1) + 1e-300))[:, None]
    return np.asarray(np.hypot.reduce([floor, *kinds, residuals / 4]))  # so no outlier decides the fit


def _first_guess(x: Array, y: Array) -> tuple[float, float, float]:
    """`level`, `power` and `shift` such that log(dy/dx) is near `level - power * log(x + shift)`.

    It fits that line to the chords between the means of a few groups, where they rise beyond their noise.
    """
    order = np.argsort(x)
    x, y = x[order], y[order]
    if len(x) < 20 or x[-1] < (1 + 1e-4) * x[0]:
        raise ValueError(f"its {len(x):,} rows are too few, or vary too little, to fit a curve")
    noise = 0.636 * np.median(np.abs(np.diff(y, 2)))
    for groups in (40, 12, 4):
        edges = np.append(np.geomspace(x[0], x[-1], groups + 1)[:-1], np.quantile(x, [0.25, 0.5, 0.75]))
        starts = np.unique(np.searchsorted(x, edges))
        count = np.diff(starts, append=len(x))
        middle, height = np.add.reduceat([x, y], starts, axis=1) / count
        rise = np.diff(height)
        error = noise * np.sqrt(1 / count[1:] + 1 / count[:-1])
        clear = np.flatnonzero(rise > 3 * error)
        if len(clear) >= 6:
            break
    if len(clear) < max(2, np.sum(rise < -3 * error)):
        raise ValueError("they do not rise with it by more than their noise")
    chords = np.log(rise[clear] / np.diff(middle)[clear])
    weights = 1 / np.hypot(error[clear] / rise[clear], 0.05)

    def line(shift: float) -> tuple[float, float, float, float]:
        """The sum of squared errors at this shift, and then the guess."""
        logs = np.log((middle[clear] + shift) * (middle[clear + 1] + shift)) / 2
        slope, level = np.polyfit(logs, chords, 1, w=weights)
        return np.sum((weights * (level + slope * logs - chords)) ** 2), level, -slope, shift

    shifts = np.geomspace(x[0], 3 * middle[clear[-1] + 1], 40 if len(clear) > 2 else 0)
    return min(map(line, [0.0, *shifts]))[1:]


def _sums_from_top(rises: Array) -> Array:
    """How far each bin is below the last, from the rises between bins, which run along the first axis."""
    return np.cumsum(np.insert(rises[::-1], 0, 0.0, axis=0), axis=0)[::-1]


def _spline_basis(nodes: Array) -> Array:
    """Columns whose second derivatives are hat functions, and whose value and slope are 0 at the middle node.

    Its shape is (nodes, knots). Standard normal weights make the slope a random walk.
    """
    knots = np.quantile(nodes, np.linspace(0, 1, np.clip(len(nodes) // 5, 2, _KNOTS)))
    hats = np.column_stack([np.interp(nodes, knots, one) for one in np.eye(len(knots))])
    slopes = np.cumsum(hats * np.gradient(nodes)[:, None], axis=0)[:-1] / np.sqrt(np.gradient(knots))
    heights = -_sums_from_top((slopes - slopes[len(nodes) // 2]) * np.diff(nodes)[:, None])
    return np.asarray(heights - heights[len(nodes) // 2])


def _ridge(design: Array, target: Array, theta: Array) -> tuple[Array, Array, float, float]:
    """A Gauss-Newton step, a root of its covariance, the likeliest penalty, and the residual variance."""
    spline = theta[_UNPENALIZED:]
    free = np.linalg.qr(design[:, :_UNPENALIZED])[0]
    # The spline's columns and its target, less what the parameters without a penalty explain of them.
    rest = np.column_stack([design[:, _UNPENALIZED:], target + design[:, _UNPENALIZED:] @ spline])
    rest -= free @ (free.T @ rest)
    left, values, _ = np.linalg.svd(rest[:, :-1], full_matrices=False)
    along = left.T @ rest[:, -1]
    freedom = len(target) - _UNPENALIZED
    penalties = 10.0 ** np.arange(-7, 14, 0.25)
    kept = 1 / (1 + values**2 / penalties[:, None])
    # Noise never counts as far below its floor.
    squares = np.sum((rest[:, -1] - left @ along) ** 2) + kept @ along**2 + 1e-3 * freedom
    # The spline is used only with a Bayes factor of about 7 over the line alone.
    best = np.argmin(freedom * np.log(squares) - np.log(kept).sum(axis=1) + 4 * (penalties < penalties[-1]))
    noise = squares[best] / freedom

    prior = np.sqrt(penalties[best]) * np.eye(len(theta))[_UNPENALIZED:]
    stacked = np.vstack([design, prior])
    scale = np.linalg.norm(stacked, axis=0)
    scale[scale == 0] = np.inf  # a parameter that is held at its bound
    inverse = np.linalg.pinv(stacked / scale, 1e-13) / scale[:, None]
    return inverse @ np.append(target, -prior @ theta), np.sqrt(noise) * inverse, penalties[best], noise
