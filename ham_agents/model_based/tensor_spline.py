"""A smooth function of two inputs whose values span many orders of magnitude, fitted with its uncertainty.

The model is y = level + link(f(x, t)). f is a tensor product of cubic B-splines with difference penalties
(Eilers and Marx, 2003), whose weights are chosen by marginal likelihood (Wood and Fasiolo, 2017). The link
is an increasing function, chosen from a family of powers, exponentials and logarithms so that f is simple.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.special import expit, exprel

from ham_env.checks import Array
from ham_env.jit import kernel

_FEWEST_ROWS = 50
_MOST_ROWS, _MOST_LINK_ROWS = 30_000, 4000
_KNOT_STEP, _MOST_CELLS = 0.3, (34, 22)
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
    return np.log1p(np.maximum(rate * values, 1e-15 - 1)) / rate if rate else values


@dataclass(frozen=True, eq=False)
class Surface:
    """`box` has a row for each input, with its two ends. Beyond them, f is continued along its tangent."""

    box: Array
    coefficients: Array
    level: float
    link: Link

    def __call__(self, x: Array, t: Array) -> Array:
        f = np.empty(len(x))
        _evaluate(self.box, self.coefficients, x, t, f)
        return self.level + self.link(f)

    def gradient(self, x: Array, t: Array) -> tuple[Array, Array]:
        """The two partial derivatives on a grid inside the box, with a row for each x."""
        along_x = BSpline(self._knots[0], self.coefficients, 3)
        f, f_x = (BSpline(self._knots[1], along_x(x, nu), 3, axis=1) for nu in (0, 1))
        slope = self.link.slope(f(t))
        return slope * f_x(t), slope * f(t, 1)

    @cached_property
    def _knots(self) -> tuple[Array, ...]:
        return tuple(_knots(ends, n - 3) for ends, n in zip(self.box, self.coefficients.shape, strict=True))


@kernel
def _cubic_weights(value: float, low: float, high: float, cells: int) -> tuple[int, tuple[float, ...]]:
    """The first of the four B-splines at this value, and their heights. Beyond an end, their tangents'."""
    place = (value - low) / (high - low) * cells
    cell = int(min(max(0.0, place), cells - 1.0))
    u = min(max(place - cell, 0.0), 1.0)
    v, beyond = 1 - u, (place - cell - u) / 2
    return cell, (
        v**3 / 6 - beyond * v**2,
        2 / 3 - u**2 + u**3 / 2 + beyond * u * (3 * u - 4),
        2 / 3 - v**2 + v**3 / 2 - beyond * v * (3 * v - 4),
        u**3 / 6 + beyond * u**2,
    )


@kernel
def _evaluate(box: Array, coefficients: Array, x: Array, t: Array, f: Array) -> None:
    """Many times as fast as SciPy's `NdBSpline`, since the knots are evenly spaced."""
    for n in range(len(x)):
        row, in_x = _cubic_weights(x[n], box[0, 0], box[0, 1], coefficients.shape[0] - 3)
        column, in_t = _cubic_weights(t[n], box[1, 0], box[1, 1], coefficients.shape[1] - 3)
        total = 0.0
        for i in range(4):
            for j in range(4):
                total += in_x[i] * in_t[j] * coefficients[row + i, column + j]
        f[n] = total


@dataclass(frozen=True, eq=False)
class TensorSpline:
    """A fitted `surface`, and the upper Cholesky factor of its parameters' posterior precision."""

    surface: Surface
    precision_root: Array

    @classmethod
    def fit(cls, x: Array, t: Array, y: Array) -> TensorSpline:
        """The inputs should be on a scale, such as that of logarithms, on which y bends over steps of 1."""
        if len(y) < _FEWEST_ROWS:
            raise ValueError(f"{len(y)} rows are too few to show a function of two inputs")
        points = np.column_stack([x, t])
        box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        if np.ptp(box, axis=1).min() < 1e-3 or not np.ptp(y):
            raise ValueError("one of them hardly varies, and so cannot show a curve")
        cells = np.clip(np.ceil(np.ptp(box, axis=1) / _KNOT_STEP), 6, _MOST_CELLS).astype(int)
        few, rows = (_spread_rows(points, box, cells, most) for most in (_MOST_LINK_ROWS, _MOST_ROWS))
        level, link = _choose_link(_Basis(points[few], box, (cells + 1) // 2), x[few], y[few])
        basis = _Basis(points[rows], box, cells)
        theta, root = _regress(basis, link, y[rows] - level)
        return cls(Surface(box, theta[:-1].reshape(basis.shape), level + theta[-1], link), root)

    def draw(self, rng: np.random.Generator) -> Surface:
        """A draw from the posterior."""
        root, surface = self.precision_root, self.surface
        error = solve_triangular(root, rng.normal(size=len(root)), check_finite=False)
        coefficients = surface.coefficients + error[:-1].reshape(surface.coefficients.shape)
        return replace(surface, coefficients=coefficients, level=surface.level + error[-1])


def _knots(ends: Array, cells: int) -> Array:
    knots = ends[0] + np.ptp(ends) * np.arange(-3, cells + 4) / cells
    knots[-4] = ends[1]
    return np.asarray(knots)


def _spread_rows(points: Array, box: Array, cells: Array, most: int) -> Array:
    """About `most` rows, thinned only in the cells that hold the most."""
    place = np.minimum(((points - box[:, 0]) / np.ptp(box, axis=1) * cells).astype(int), cells - 1)
    cell = place[:, 0] * cells[1] + place[:, 1]
    counts = np.bincount(cell)
    caps = np.geomspace(1, most, 200)
    cap = caps[np.minimum(counts, caps[:, None]).sum(axis=1) <= most][-1]
    return np.flatnonzero(np.random.default_rng(0).random(len(cell)) * counts[cell] < cap)


class _Basis:
    """The B-splines at some points, and the roughness penalty along each input."""

    def __init__(self, points: Array, box: Array, cells: Array) -> None:
        self.shape = rows, columns = tuple(cells + 3)
        one, other = (
            BSpline.design_matrix(values, _knots(ends, count), 3)
            for values, ends, count in zip(points.T, box, cells, strict=True)
        )
        values = one.data.reshape(-1, 4, 1) * other.data.reshape(-1, 1, 4)
        indices = one.indices.reshape(-1, 4, 1) * columns + other.indices.reshape(-1, 1, 4)
        self.matrix = sparse.csr_array(
            (values.ravel(), indices.ravel(), 16 * np.arange(len(points) + 1)), (len(points), rows * columns)
        )
        self.steps = np.ptp(box, axis=1) / cells
        self._transposed = self.matrix.T.tocsr()
        differences = [
            np.diff(np.eye(n), order, axis=0) for n, order in zip(self.shape, _ORDERS, strict=True)
        ]
        in_x, in_t = (each.T @ each for each in differences)
        self.penalties = np.array([np.kron(in_x, np.eye(columns)), np.kron(np.eye(rows), in_t)])
        self.eigenvalues = np.array(np.meshgrid(*map(np.linalg.eigvalsh, (in_x, in_t)))).reshape(2, -1)
        self.eigenvalues[self.eigenvalues < 1e-10] = 0.0

    def gram(self, weights: Array) -> Array:
        weighted = self.matrix.copy()
        weighted.data *= np.repeat(weights, 16)
        return np.asarray((self._transposed @ weighted).toarray())

    def project(self, values: Array) -> Array:
        return np.asarray(self._transposed @ values)

    def smooth(self, values: Array) -> Array:
        """The coefficients of a plain least squares fit."""
        return np.asarray(cho_solve(self._factor, self.project(values), check_finite=False))

    def steepness(self, coefficients: Array) -> Array:
        """About the length of the gradient of f, at each point."""
        return np.asarray(
            self.matrix @ np.hypot(*np.gradient(coefficients.reshape(self.shape), *self.steps)).ravel()
        )

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        gram = self.gram(np.ones(self.matrix.shape[0])) + 1e-4 * self.penalties.sum(axis=0)
        return cho_factor(gram + 1e-10 * np.eye(len(gram)))  # type: ignore[no-any-return]


def _choose_link(basis: _Basis, x: Array, y: Array) -> tuple[float, Link]:
    """The level and the link under which a coarse spline leaves the least residuals, in geometric mean."""
    level = float(np.median(y))
    scale = float(np.ptp(np.quantile(y, [0.4, 0.6])) / (np.ptp(np.quantile(x, [0.4, 0.6])) + 1e-3))
    y = y - level
    if not (scale > 0 and y.min() < 0 < y.max()):
        raise ValueError("most of the values are equal")

    def link_at(point: Array) -> Link:
        """Its asymptote lies beyond the values, above them or below."""
        growth = -scale * (expit(-point[0]) / y.max() + expit(point[0]) / y.min())
        return Link(scale, float(growth), float(point[1]))

    def loss(point: Array) -> float:
        link = link_at(point)
        f = link.inverse(y)
        residuals = (f - basis.matrix @ basis.smooth(f)) * link.slope(f)
        return float(np.mean(np.log(np.abs(residuals) + 1e-12 * scale)))

    starts = np.array(list(itertools.product(np.arange(-21.0, 22, 1.5), (0, 0.25, 0.5, 1, 2))))
    losses = np.array([loss(each) for each in starts])
    start, bounds = starts[losses.argmin()], [(-25, 25), (0, 10)]
    options = {"initial_simplex": start + np.array([[0, 0], [1, 0], [0, 0.2]]), "maxfev": 120}
    best = minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)
    # A power or an exponential extrapolates best, so a bend must halve the residuals.
    return level, link_at(best.x if best.fun < losses[::5].min() - 0.7 else starts[::5][losses[::5].argmin()])


def _regress(basis: _Basis, link: Link, y: Array) -> tuple[Array, Array]:
    """The coefficients and then the level, and a root of their precision, by Gauss-Newton steps.

    The noise and the penalties are estimated afresh at each step.
    """
    theta, smoothing = np.append(basis.smooth(link.inverse(y)), 0.0), np.ones(2)
    size = len(theta) - 1

    def residuals_at(theta: Array) -> Array:
        return np.asarray(y - theta[-1] - link(basis.matrix @ theta[:-1]))

    for iteration in range(30):
        residuals, slope = residuals_at(theta), link.slope(basis.matrix @ theta[:-1])
        weights = 1 / _noise(residuals, slope * basis.steepness(theta[:-1]))
        slope = weights * slope
        precision = np.zeros((size + 1, size + 1))
        precision[:-1, :-1] = basis.gram(slope**2)
        precision[-1] = precision[:, -1] = np.append(basis.project(slope * weights), weights @ weights)
        score = np.append(basis.project(slope * weights * residuals), weights**2 @ residuals)
        for _ in range(3 if iteration < 4 else 1):
            penalty = np.pad(np.tensordot(smoothing, basis.penalties, 1), (0, 1))
            # Where the link is nearly a line, the level is nearly the spline's constant. It needs a prior,
            # which is tight while the first, rough, spline would pay any price in fit to lower its penalty.
            penalty[-1, -1] = ((1000 if iteration < 4 else 10) / link.scale) ** 2
            total = precision + penalty
            total[np.diag_indices(size + 1)] *= 1 + np.append(np.full(size, 1e-12), 1e-8)
            root = cholesky(total, check_finite=False)
            step = cho_solve((root, False), score - penalty @ theta, check_finite=False)
            smoothing, before = _smoothing(basis, smoothing, root, (theta + step)[:-1]), smoothing

        lengths = np.append(0.0, 0.5 ** np.arange(8))
        trials = theta + lengths[:, None] * step
        with np.errstate(over="ignore"):
            losses = [np.sum((weights * residuals_at(each)) ** 2) + each @ penalty @ each for each in trials]
        theta, gain = trials[np.argmin(losses)], losses[0] - min(losses)
        if gain < 2e-3 * len(y) * (iteration > 3) and np.abs(np.log(smoothing / before)).max() < 0.2:
            break
    return theta, root


def _smoothing(basis: _Basis, weights: Array, root: Array, coefficients: Array) -> Array:
    """The Fellner-Schall update of the penalties' weights."""
    covariance = cho_solve((root, False), np.eye(len(root)), check_finite=False)[:-1, :-1]
    prior = (basis.eigenvalues / (weights @ basis.eigenvalues + 1e-300)).sum(axis=1)
    freedom = np.maximum(prior - np.tensordot(basis.penalties, covariance, 2), 1e-3 / weights)
    roughness = np.maximum(basis.penalties @ coefficients @ coefficients, 1e-30)
    return np.asarray(np.clip(weights * np.clip(freedom / roughness, 1e-3, 1e3), 1e-6, 1e11))


def _noise(residuals: Array, steepness: Array) -> Array:
    """Each row's standard error: noise that is added to y, and error in proportion to its gradient."""
    kinds = np.array([np.ones(len(residuals)), steepness + 1e-100])
    # Each kind is at most as large as the rows that it fits most tightly allow.
    groups = np.array_split(np.argsort(steepness), 8)
    kinds *= (
        1.5 * np.min([np.median(np.abs(residuals[each]) / kinds[:, each], 1) for each in groups], 0)[:, None]
    )
    floor = _RESOLUTION * steepness + 1e-100
    for _ in range(6):  # maximum likelihood, with tails like those of Student's t
        noise = np.sqrt(floor**2 + kinds[0] ** 2 + kinds[1] ** 2)
        shares, squares = (kinds / noise) ** 2, np.minimum(np.abs(residuals / noise), 1e6) ** 2
        kinds *= np.sqrt(shares @ (9 * squares / (8 + squares)) / (shares.sum(axis=1) + 1e-300))[:, None]
    return np.asarray(np.hypot(noise, residuals / 4))  # and an outlier does not decide the fit
