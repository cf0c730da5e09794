"""The loss of the smooth heads, and the steps that lower it.

The steps are Levenberg-Marquardt's, with geodesic acceleration (Transtrum and Sethna, 2012), because the loss
has long curved valleys, along which plain Gauss-Newton steps must stay short.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ham_env.checks import Array

FIRST_DAMPING = 1e-2
_PROBE = 0.1  # the share of a step at which its curvature is measured
_SHAPE_DAMPING = 0.05  # the damping of a shape parameter, relative to that of a small weight
_QUADRATIC_SHARE = 0.95  # the share of the rows that lie in the quadratic part of Huber's loss
_LEAST_GAIN = 0.15  # the share of the loss that a new term must remove, when targets have no noise


class Model(Protocol):
    """The part of a `SmoothHead` that is fitted here."""

    weights: Array
    shape: Array
    damping: float

    def outer(self, sums: Array, shape: Array) -> Array: ...

    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]: ...


class Tail:
    """A scale for the targets `y` that is linear near the largest, and logarithmic far below it."""

    def __init__(self, y: Array) -> None:
        self.top = y.max()
        self.width = max(np.median(self.top - y), 1e-6 * np.ptp(y), 1e-100)

    def __call__(self, y: Array) -> Array:
        return np.asarray(np.arcsinh((y - self.top) / self.width))

    def slope(self, y: Array) -> Array:
        return np.asarray(1 / np.hypot(y - self.top, self.width))


class LeastSquares:
    """The fit of `model.outer(model.weights @ design, model.shape)` to `y`, on some rows of the data.

    With a `tail`, the targets are taken to be precise. Residuals are measured on its scale, so that a fit
    that is wrong by orders of magnitude can recover, and the loss is Huber's. Without one, they are noisy
    and their mean is wanted: the loss is the plain square, with a ridge penalty that scales with the noise.

    Args:
        model: The head. `descend` changes its parameters.
        design: The value of each term in each row, of shape (terms, rows).
        y: The standardised targets.
        sample_weight: Each row's weight in the loss.
        counts: How many rows of the whole data each row stands for.
        tail: The scale of the residuals, or None.
    """

    def __init__(
        self, model: Model, design: Array, y: Array, sample_weight: Array, counts: Array, tail: Tail | None
    ) -> None:
        self.model = model
        self.design = design
        self.tail = tail
        self.y = tail(y) if tail else y
        self.shares = counts / counts.sum()
        # Dividing by the tail's slope puts a small residual back in the units of y.
        self.roots = np.sqrt(sample_weight) / (tail.slope(y) if tail else 1.0)

    def errors(self) -> Array:
        """The size of each row's weighted residual."""
        return np.asarray(self.roots * np.abs(self._residuals(self.model.weights, self.model.shape)))

    def descend(self, steps: int, least_gain: float = 0.0) -> None:
        """Take up to so many steps. Stop after one that removes less than `least_gain` of the loss."""
        for _ in range(steps):
            if self._step() > 1 - least_gain:
                break
        self.model.damping = min(self.model.damping, FIRST_DAMPING)

    def _step(self) -> float:
        """Raise the damping until a step lowers the loss, and take that step.

        Returns the new loss over the old, or infinity if no step was found.
        """
        model = self.model
        point = np.append(model.weights, model.shape)
        size = model.weights.size
        jacobian, residuals, factors, _ = self.linearise()
        ridge = np.zeros(len(point))
        ridge[:size] = 0.0 if self.tail else residuals @ residuals / len(residuals)
        curvature = jacobian @ jacobian.T + np.diag(ridge)
        descent = jacobian @ residuals - ridge * point
        loss = residuals @ residuals + ridge @ point**2
        # Each parameter's share of the damping. A unit with large weights may move them in proportion.
        metric = np.full(len(point), _SHAPE_DAMPING)
        metric[:size] = np.repeat(1 / (1 + (model.weights**2).sum(axis=1)), len(self.design))
        metric *= 1.0 if self.tail else max(loss, 1.0)  # or no damping could tame a fit that is far off
        for _ in range(30):
            cholesky, failed = lapack.dpotrf(curvature + np.diag(model.damping * metric), lower=True)
            if not failed:
                step = lapack.dpotrs(cholesky, descent, lower=True)[0]
                with np.errstate(all="ignore"):  # a wild trial is rejected
                    # The acceleration corrects for the residuals' second derivative along the step.
                    probed = factors * self._residuals(*self._split(point + _PROBE * step))
                    bend = ((probed - residuals) / _PROBE + step @ jacobian) / _PROBE
                    acceleration = lapack.dpotrs(cholesky, jacobian @ bend, lower=True)[0]
                    if metric @ acceleration**2 < 0.5 * metric @ step**2:
                        trial = point + step + acceleration
                        new_loss = (
                            np.sum((factors * self._residuals(*self._split(trial))) ** 2) + ridge @ trial**2
                        )
                        if new_loss < loss:
                            model.weights, model.shape = self._split(trial)
                            model.damping = max(model.damping / 3, 1e-15)
                            return float(new_loss / loss)
            model.damping *= 2
        return np.inf

    def useful_terms(self, candidates: Array) -> Array:
        """The indices of at most two `candidates`, new rows for the design, that would cut the loss most.

        This is a score test: a term's gain is what the linearised model predicts when each unit gets a
        weight on it, and all other parameters adjust. The gain must be far more than chance would give.
        """
        jacobian, residuals, _, deltas = self.linearise()
        curvature = jacobian @ jacobian.T
        loss = residuals @ residuals
        ridge = 1e-3 * loss + 1e-13 * np.trace(curvature) + 1e-300
        cholesky = np.linalg.cholesky(curvature + ridge * np.eye(len(curvature)))
        basis = solve_triangular(cholesky, jacobian, lower=True, check_finite=False)  # nearly orthonormal
        explained = basis @ residuals
        gains = np.empty(len(candidates))
        for index, candidate in enumerate(candidates):
            added = deltas * candidate  # the Jacobian in the new weights
            overlap = added @ basis.T
            descent = added @ residuals - overlap @ explained
            gram = added @ added.T
            gram += (ridge + 1e-12 * np.trace(gram)) * np.eye(len(gram)) - overlap @ overlap.T
            gains[index] = descent @ np.linalg.solve(gram, descent)
        share = max((20 + 4 * len(deltas)) / len(residuals), _LEAST_GAIN if self.tail else 0.0)
        threshold = max(0.7 * gains.max(), share * (loss - explained @ explained))
        return np.argsort(-gains)[: min(2, np.count_nonzero(gains > threshold))]

    def coefficient(self, regressor: Array) -> tuple[float, float]:
        """The coefficient that `regressor` would get if added to the fit, and its standard error.

        It is the slope of the residuals on the part of `regressor` that the parameters cannot imitate.
        """
        jacobian, residuals, factors, _ = self.linearise()
        column = factors * regressor
        noise = residuals @ residuals / len(residuals) + 1e-100
        curvature = jacobian @ jacobian.T
        curvature += (noise + 1e-13 * np.trace(curvature)) * np.eye(len(curvature))
        orthogonal = column - np.linalg.solve(curvature, jacobian @ column) @ jacobian
        precision = abs(orthogonal @ column) + 1e-100
        return orthogonal @ residuals / precision, np.sqrt(noise / precision)

    def linearise(self) -> tuple[Array, Array, Array, Array]:
        """The weighted linear regression that approximates the problem at the model's parameters.

        Returns:
            jacobian: The fit's derivatives, of shape (parameters, rows). The weights come before the shape.
            residuals: Of shape (rows,).
            factors: The square root of each row's weight, by which the other three have been multiplied.
            deltas: The fit's derivatives in the units' sums, of shape (units, rows).
        """
        weights, shape = self.model.weights, self.model.shape
        value, deltas, in_shape = self.model.outer_gradients(weights @ self.design, shape)
        factors = chain_rule = self.roots * np.sqrt(self.shares)
        if self.tail:
            slope = self.tail.slope(value)
            value = self.tail(value)
            # Huber's loss, by reweighting the rows with the largest errors.
            errors = self.roots * np.abs(self.y - value) + 1e-300
            rank = int(len(errors) * _QUADRATIC_SHARE)
            factors = factors * np.sqrt(np.minimum(np.partition(errors, rank)[rank] / errors, 1.0))
            chain_rule = factors * slope
        deltas = deltas * chain_rule
        jacobian = np.empty((weights.size + len(shape), len(value)))
        np.multiply(deltas[:, None], self.design, out=jacobian[: weights.size].reshape(*weights.shape, -1))
        np.multiply(in_shape, chain_rule, out=jacobian[weights.size :])
        return jacobian, factors * (self.y - value), factors, deltas

    def _residuals(self, weights: Array, shape: Array) -> Array:
        value = self.model.outer(weights @ self.design, shape)
        return np.asarray(self.y - (self.tail(value) if self.tail else value))

    def _split(self, point: Array) -> tuple[Array, Array]:
        """The weights and the shape parameters in a vector of all parameters."""
        size = self.model.weights.size
        return point[:size].reshape(-1, len(self.design)), point[size:]
