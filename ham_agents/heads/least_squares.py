"""Levenberg-Marquardt with geodesic acceleration (Transtrum and Sethna, 2012), for the smooth heads.

Their losses have long curved valleys, along which plain Gauss-Newton steps must stay short.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ham_env.checks import Array

FIRST_DAMPING = 1e-2
_PROBE = 0.1  # the share of a step at which its curvature is measured
_SHAPE_DAMPING = 0.05  # over that of a small weight
_QUADRATIC_SHARE = 0.95  # of the rows, in Huber's loss
_LEAST_GAIN = 0.15  # the share of the loss that a new term must remove


class Outer(Protocol):
    def outer(self, sums: Array, shape: Array) -> Array: ...

    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]: ...


class Tail(NamedTuple):
    """A scale for targets that is linear within `width` of the `top`, and logarithmic far below it."""

    top: float
    width: float

    @classmethod
    def of(cls, y: Array) -> Tail:
        return cls(y.max(), max(float(np.median(y.max() - y)), 1e-6 * np.ptp(y), 1e-100))

    def __call__(self, y: Array) -> Array:
        return np.asarray(np.arcsinh((y - self.top) / self.width))

    def slope(self, y: Array) -> Array:
        return np.asarray(1 / np.hypot(y - self.top, self.width))


class LeastSquares:
    """Fit `model.outer(weights @ design, shape)` to `y`. A row stands for `counts` rows of the data.

    With a `tail`, the targets are taken to be precise. Residuals are measured on its scale, so that a fit
    that is wrong by orders of magnitude can recover, and the loss is Huber's. Without one, they are noisy
    and their mean is wanted: the loss is the plain square, with a ridge penalty that scales with the noise.
    """

    def __init__(
        self, model: Outer, design: Array, y: Array, importance: Array, counts: Array, tail: Tail | None
    ) -> None:
        self.model, self.design, self.tail = model, design, tail
        self.y, self.shares = tail(y) if tail else y, counts / counts.sum()
        self.roots = np.sqrt(importance) / (tail.slope(y) if tail else 1.0)

    def errors(self, weights: Array, shape: Array) -> Array:
        """The size of each row's weighted residual."""
        return np.asarray(self.roots * np.abs(self._residuals(np.append(weights, shape), weights.size)))

    def descend(
        self, weights: Array, shape: Array, damping: float, steps: int, enough: float = 0.0
    ) -> tuple[Array, Array, float]:
        """The parameters and the damping after so many steps, or one that gained less than `enough`."""
        point, size = np.append(weights, shape), weights.size
        for _ in range(steps):
            weights = point[:size].reshape(weights.shape)
            jacobian, residuals, factors, _ = self._linearise(weights, point[size:])
            ridge = np.zeros(len(point))
            ridge[:size] = 0.0 if self.tail else residuals @ residuals / len(residuals)
            curvature, descent = jacobian @ jacobian.T + np.diag(ridge), jacobian @ residuals - ridge * point
            loss = residuals @ residuals + ridge @ point**2
            # A unit with large weights may move them in proportion.
            scale = np.full(len(point), _SHAPE_DAMPING)
            scale[:size] = np.repeat(1 / (1 + (weights**2).sum(axis=1)), len(self.design))
            scale *= 1.0 if self.tail else max(loss, 1.0)  # or no damping could tame a fit that is far off
            for _ in range(30):
                factor, failed = lapack.dpotrf(curvature + np.diag(damping * scale), lower=True)
                if not failed:
                    step = lapack.dpotrs(factor, descent, lower=True)[0]
                    with np.errstate(all="ignore"):  # a wild trial is rejected
                        probed = factors * self._residuals(point + _PROBE * step, size)
                        bend = ((probed - residuals) / _PROBE + step @ jacobian) / _PROBE
                        correction = lapack.dpotrs(factor, jacobian @ bend, lower=True)[0]
                        if scale @ correction**2 < 0.5 * scale @ step**2:
                            trial = point + step + correction
                            left = np.sum((factors * self._residuals(trial, size)) ** 2) + ridge @ trial**2
                            if left < loss:
                                break
                damping *= 2
            else:
                break
            point, damping = trial, max(damping / 3, 1e-15)
            if left > (1 - enough) * loss:
                break
        return point[:size].reshape(weights.shape), point[size:], min(damping, FIRST_DAMPING)

    def useful(self, weights: Array, shape: Array, candidates: Array) -> Array:
        """Which further rows of the design, two at most, would cut the loss far more than by chance."""
        jacobian, residuals, _, deltas = self._linearise(weights, shape)
        curvature, loss, units = jacobian @ jacobian.T, residuals @ residuals, len(deltas)
        ridge = 1e-3 * loss + 1e-13 * np.trace(curvature) + 1e-300
        factor = np.linalg.cholesky(curvature + ridge * np.eye(len(curvature)))
        basis = solve_triangular(factor, jacobian, lower=True, check_finite=False)
        explained, gains = basis @ residuals, np.empty(len(candidates))
        for index, candidate in enumerate(candidates):
            added = deltas * candidate
            overlap, own = added @ basis.T, added @ added.T
            descent = added @ residuals - overlap @ explained
            own += (ridge + 1e-12 * np.trace(own)) * np.eye(units) - overlap @ overlap.T
            gains[index] = descent @ np.linalg.solve(own, descent)
        share = max((20 + 4 * units) / len(residuals), _LEAST_GAIN if self.tail else 0.0)
        least = max(0.7 * gains.max(), share * (loss - explained @ explained))
        return np.argsort(-gains)[: min(2, np.count_nonzero(gains > least))]

    def slope_on(self, extra: Array, weights: Array, shape: Array) -> tuple[float, float]:
        """The residuals' slope on what the model cannot absorb of `extra`, and its standard error."""
        jacobian, residuals, factors, _ = self._linearise(weights, shape)
        column, noise = factors * extra, residuals @ residuals / len(residuals) + 1e-100
        curvature = jacobian @ jacobian.T
        curvature += (noise + 1e-13 * np.trace(curvature)) * np.eye(len(curvature))
        rest = column - np.linalg.solve(curvature, jacobian @ column) @ jacobian
        precision = abs(rest @ column) + 1e-100
        return float(rest @ residuals / precision), float(np.sqrt(noise / precision))

    def sensitivities(self, weights: Array, shape: Array) -> tuple[Array, Array]:
        """The units' sums, and the fit's derivatives in them over the norm of the residuals."""
        _, residuals, _, deltas = self._linearise(weights, shape)
        return weights @ self.design, deltas / (np.linalg.norm(residuals) + 1e-100)

    def _residuals(self, point: Array, size: int) -> Array:
        value = self.model.outer(point[:size].reshape(-1, len(self.design)) @ self.design, point[size:])
        return np.asarray(self.y - (self.tail(value) if self.tail else value))

    def _linearise(self, weights: Array, shape: Array) -> tuple[Array, Array, Array, Array]:
        """The Jacobian, with a row a parameter, and the residuals. Both are multiplied by each row's factor,
        which is returned third. Last come the derivatives in the units' sums.
        """
        value, deltas, in_shape = self.model.outer_gradients(weights @ self.design, shape)
        factors = rates = self.roots * np.sqrt(self.shares)
        if self.tail:
            value, slope = self.tail(value), self.tail.slope(value)
            errors = self.roots * np.abs(self.y - value) + 1e-300
            large = np.partition(errors, rank := int(len(errors) * _QUADRATIC_SHARE))[rank]
            factors = factors * np.sqrt(np.minimum(large / errors, 1.0))
            rates = factors * slope
        deltas, jacobian = deltas * rates, np.empty((weights.size + len(shape), len(value)))
        np.multiply(deltas[:, None], self.design, out=jacobian[: weights.size].reshape(*weights.shape, -1))
        np.multiply(in_shape, rates, out=jacobian[weights.size :])
        return jacobian, factors * (self.y - value), factors, deltas
