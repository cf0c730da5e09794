"""A smooth function of two inputs whose values span many orders of magnitude, fitted with its uncertainty.

The model is y = level + link(f(x, t)). f is a tensor product of cubic B-splines with difference penalties
(Eilers and Marx, 2003), whose weights are chosen by marginal likelihood (Wood and Fasiolo, 2017). The link
is an increasing function, chosen from a family of powers, exponentials and logarithms so that f is simple.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, NdBSpline, bisplev
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.special import expit, exprel

from ham_agents.model_based.power_spline import line_search, standard_errors
from ham_env.checks import Array

_FEWEST_ROWS = 50
_MOST_ROWS = 30_000
_MOST_LINK_ROWS = 4000  # to choose the link
_KNOT_STEP = 0.3
_MOST_CELLS = (34, 22)  # between knots, in x and in t
_ORDERS = (2, 3)  # of the penalised differences, in x and in t
_RESOLUTION = 1e-6  # of the inputs. No fit counts as more precise than this


@dataclass(frozen=True)
class Link:
    """link(f) = scale (exp(growth z) - 1) / growth, where z = log(1 + bend f) / bend. Either may be 0."""

    scale: float
    growth: float
    bend: float

    def __call__(self, f: Array) -> Array:
        z = self._inner(f)
        return np.asarray(self.scale * z * exprel(self.growth * z))

    def slope(self, f: Array) -> Array:
        return np.asarray(self.scale * np.exp((self.growth - self.bend) * self._inner(f)))

    def inverse(self, y: Array) -> Array:
        z = _log1p_over(self.growth, y / self.scale)
        return np.asarray(z * exprel(np.minimum(self.bend * z, 100.0)))

    def _inner(self, f: Array) -> Array:
        limit = 200 / (abs(self.growth) + abs(self.bend) + 1e-100)  # so that nothing overflows
        return np.asarray(np.clip(_log1p_over(self.bend, f), -limit, limit))


def _log1p_over(rate: float, values: Array) -> Array:
    """log(1 + rate * values) / rate, and its limit where the rate is 0."""
    return np.log1p(np.maximum(rate * values, 1e-15 - 1)) / rate if rate else values


@dataclass(frozen=True, eq=False)
class Surface:
    """level + link(f(x, t)), where f is a cubic spline with evenly spaced knots and these `coefficients`.

    `box` has a row for each input, with its two ends. Beyond them, f is continued along its tangent.
    """

    box: Array
    coefficients: Array
    level: float
    link: Link

    def __call__(self, x: Array, t: Array) -> Array:
        points = np.column_stack([x, t])
        inside = np.clip(points, *self.box.T)
        f = self._spline(inside)
        rows = (points != inside).any(axis=1)
        for orders in ((1, 0), (0, 1), (1, 1)):
            f[rows] += self._spline(inside[rows], nu=orders) * np.prod(
                (points - inside)[rows] ** orders, axis=1
            )
        return self.level + self.link(f)

    def gradient(self, x: Array, t: Array) -> Array:
        """The two partial derivatives on a grid inside the box, of shape (2, len(x), len(t))."""
        spline = *self._spline.t, self.coefficients.ravel(), 3, 3
        f, *slopes = (bisplev(x, t, spline, *orders) for orders in ((0, 0), (1, 0), (0, 1)))
        return np.asarray(self.link.slope(f) * slopes)

    @cached_property
    def _spline(self) -> NdBSpline:
        return NdBSpline(tuple(map(_knots, self.box, self.coefficients.shape)), self.coefficients, 3)


class TensorSpline:
    """The fit of y to two inputs: its `surface`, and draws from its posterior.

    The inputs should be on a scale, such as that of logarithms, on which y bends over steps of 1.
    """

    def __init__(self, x: Array, t: Array, y: Array) -> None:
        points = np.array([x, t])
        if len(y) < _FEWEST_ROWS or (widths := np.ptp(points, axis=1)).min() < 1e-3:
            raise ValueError(f"the {len(y):,} rows are too few, or vary too little, to show a surface")
        box = np.quantile(points, [0, 1], axis=1).T
        cells = np.clip(np.ceil(widths / _KNOT_STEP), 6, _MOST_CELLS).astype(int)
        # Where there are too many rows, those in the most crowded cells are left out.
        cell = ((points.T - box[:, 0]) / widths * cells).astype(int) @ [100, 1]
        order = np.argsort(np.random.default_rng(0).random(len(y)) * np.bincount(cell)[cell])
        few, rows = order[:_MOST_LINK_ROWS], order[:_MOST_ROWS]
        level, link = _choose_link(_Basis(points[:, few], box, (cells + 7) // 2), x[few], y[few])
        basis = _Basis(points[:, rows], box, cells + 3)
        theta, self._precision_root = _regress(basis, link, y[rows] - level)
        self.surface = Surface(box, theta[:-1].reshape(basis.shape), level + theta[-1], link)

    def draw(self, rng: np.random.Generator) -> Surface:
        root = self._precision_root
        surface = self.surface
        error = solve_triangular(root, rng.normal(size=len(root)), check_finite=False)
        coefficients = surface.coefficients + error[:-1].reshape(surface.coefficients.shape)
        return replace(surface, coefficients=coefficients, level=surface.level + error[-1])


def _knots(ends: Array, splines: int) -> Array:
    """Evenly spaced knots for so many cubic B-splines between two ends."""
    low, high = ends
    return np.pad(np.linspace(low, high, splines - 2), 3, "reflect", reflect_type="odd")


class _Basis:
    """Products of B-splines, `shape[0]` in x and `shape[1]` in t, at `points` of shape (2, n).

    Attributes:
        matrix: Their values, sparse and of shape (n, products).
        penalties: The roughness penalty along each input, of shape (2, products, products).
        eigenvalues: Those of the two penalties, which share their eigenvectors, of shape (2, products).
    """

    def __init__(self, points: Array, box: Array, shape: Array) -> None:
        self.shape = rows, columns = shape
        self._steps = np.ptp(box, axis=1) / (shape - 3)
        in_x, in_t = map(BSpline.design_matrix, points, map(_knots, box, shape), (3, 3))
        self.matrix = in_x[:, np.arange(rows).repeat(columns)] * in_t[:, np.tile(np.arange(columns), rows)]
        in_x, in_t = (each @ each.T for each in map(np.diff, map(np.eye, shape), _ORDERS))
        self.penalties = np.array([np.kron(in_x, np.eye(columns)), np.kron(np.eye(rows), in_t)])
        self.eigenvalues = np.reshape(np.meshgrid(*map(np.linalg.eigvalsh, (in_x, in_t))), (2, -1))
        self.eigenvalues[self.eigenvalues < 1e-10] = 0.0
        gram = (self.matrix.T @ self.matrix).toarray() + 1e-4 * self.penalties.sum(axis=0)
        self._factor = cho_factor(gram + 1e-10 * np.eye(len(gram)))

    def smooth(self, values: Array) -> Array:
        """The coefficients of a plain least squares fit to these values at the points."""
        return np.asarray(cho_solve(self._factor, values @ self.matrix, check_finite=False))

    def steepness(self, coefficients: Array) -> Array:
        """About the length of the spline's gradient, at each point."""
        gradient = np.gradient(coefficients.reshape(self.shape), *self._steps)
        return np.asarray(self.matrix @ np.hypot(*gradient).ravel())


def _choose_link(basis: _Basis, x: Array, y: Array) -> tuple[float, Link]:
    """The level and the link under which a coarse spline leaves the least residuals, in geometric mean."""
    level = float(np.median(y))
    scale = float(np.ptp(np.quantile(y, [0.4, 0.6])) / (np.ptp(np.quantile(x, [0.4, 0.6])) + 1e-3))
    y = y - level
    if not (scale > 0 and y.min() < 0 < y.max()):
        raise ValueError("most of the values are equal")

    def link_at(point: Sequence[float]) -> Link:
        """The link at a point of the search. Its asymptote always lies beyond the values."""
        growth = -scale * (expit(-point[0]) / y.max() + expit(point[0]) / y.min())
        return Link(scale, float(growth), float(point[1]))

    def loss(point: Sequence[float]) -> float:
        link = link_at(point)
        f = link.inverse(y)
        residuals = (f - basis.matrix @ basis.smooth(f)) * link.slope(f)
        return float(np.mean(np.log(np.abs(residuals) + 1e-12 * scale)))

    asymptotes = np.arange(-21.0, 22, 1.5)
    unbent, *bent = (min(((each, bend) for each in asymptotes), key=loss) for bend in (0, 0.25, 0.5, 1, 2))
    start = min(unbent, *bent, key=loss)
    options = {"initial_simplex": start + np.array([[0, 0], [1, 0], [0, 0.2]]), "maxfev": 120}
    best = minimize(loss, start, method="Nelder-Mead", bounds=[(-25, 25), (0, 10)], options=options)
    # A power or an exponential extrapolates best, so a bend must halve the residuals.
    return level, link_at(best.x if best.fun < loss(unbent) - 0.7 else unbent)


def _regress(basis: _Basis, link: Link, y: Array) -> tuple[Array, Array]:
    """The coefficients and then the level, and the upper Cholesky factor of their posterior precision.

    It takes Gauss-Newton steps, and estimates the noise and the penalties' weights afresh at each.
    """
    theta = np.append(basis.smooth(link.inverse(y)), 0.0)
    smoothing = np.ones(2)

    def residuals_at(theta: Array) -> Array:
        return np.asarray(y - theta[-1] - link(basis.matrix @ theta[:-1]))

    def loss(theta: Array) -> float:
        """Under the latest step's weights and penalty."""
        return float(np.sum((weights * residuals_at(theta)) ** 2) + theta @ penalty @ theta)

    for iteration in range(30):
        residuals = residuals_at(theta)
        slope = link.slope(basis.matrix @ theta[:-1])
        # Noise may be added to y, or to the inputs.
        steepness = slope * basis.steepness(theta[:-1]) + 1e-100
        kinds = np.array([np.ones(len(y)), steepness])
        groups = np.array_split(np.argsort(steepness), 8)
        weights = 1 / standard_errors(residuals, kinds, _RESOLUTION * steepness, groups, 5)
        design = sparse.hstack([basis.matrix * (weights * slope)[:, None], weights[:, None]], "csr")
        precision = (design.T @ design).toarray()
        for _ in range(3 if iteration < 4 else 1):
            penalty = np.pad(np.tensordot(smoothing, basis.penalties, 1), (0, 1))
            # Where the link is nearly a line, the level is nearly the spline's constant. It needs a prior,
            # which is tight while the first, rough, spline would pay any price in fit to lower its penalty.
            penalty[-1, -1] = ((1000 if iteration < 4 else 10) / link.scale) ** 2
            total = precision + penalty
            total[np.diag_indices_from(total)] *= 1 + 1e-12
            total[-1, -1] *= 1 + 1e-8
            root = cholesky(total, check_finite=False)
            step = cho_solve((root, False), design.T @ (weights * residuals) - penalty @ theta)
            before = smoothing
            smoothing = _smoothing(basis, smoothing, root, (theta + step)[:-1])

        theta, gain = line_search(loss, theta, step)
        settled = np.abs(np.log(smoothing / before)).max() < 0.2
        if iteration > 3 and settled and gain < 2e-3 * len(y):
            break
    return theta, root


def _smoothing(basis: _Basis, weights: Array, root: Array, coefficients: Array) -> Array:
    """The Fellner-Schall update of the two penalties' weights."""
    covariance = cho_solve((root, False), np.eye(len(root)), check_finite=False)[:-1, :-1]
    prior = basis.eigenvalues @ (1 / (weights @ basis.eigenvalues + 1e-300))
    freedom = np.maximum(prior - np.tensordot(basis.penalties, covariance, 2), 1e-3 / weights)
    roughness = np.maximum(basis.penalties @ coefficients @ coefficients, 1e-30)
    return np.asarray(np.clip(weights * np.clip(freedom / roughness, 1e-3, 1e3), 1e-6, 1e11))
