"""Least squares over the minima of K planes, by adaptive partitioning.

A plane's cell is the set of points at which it is lowest. The fit alternates two steps: `_refine` refits
each plane to its cell, and `_split` cuts the worst cells in two. With d inputs, an array of `planes` has
shape (K, d + 1): a row holds a plane's slopes, and then its intercept.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ham_agents.heads.planes import Planes, heights, lowest
from ham_env import checks
from ham_env.checks import Array
from ham_env.jit import kernel

MAX_PLANES = 4096
_POINTS_A_PLANE = 100  # enough to place a plane; all the points then polish it


class MaxAffine(Planes):
    """The minimum of at most K affine functions: the paper's max-affine class, negated so as to be concave.

        f(x) = min over k ≤ K of (aₖ · x + bₖ)

    Planes are added by splitting the cells that fit worst. Between splits, points are assigned to their
    lowest plane and the planes are refitted, with a line search on the true loss.

    Args:
        planes: K, or `"paper"` for ⌈M^(d/(d+4))⌉ with M points in d dimensions. Fewer are used when cells
            run out of points or of error.
        settings: Those of every `Head`.

    Example::

        X = np.random.default_rng(0).uniform(1, 5, (200, 2))
        head = MaxAffine(planes=32, increasing=[0, 1]).fit(X, np.log(X).sum(axis=1))
        head.predict([[2.0, 3.0]])  # about log 6
    """

    kind = "max_affine"

    def __init__(self, planes: int | str = 128, **settings: Any) -> None:
        super().__init__(**settings)
        self.planes = "paper" if planes == "paper" else checks.integer("planes", planes, 1, MAX_PLANES)
        self._cold_loss = 0.0  # at the last fit from scratch
        self._grown = 0  # the number of planes that the last attempt to add some reached

    def budget(self, points: int, inputs: int) -> int:
        """K, the most planes that a fit to so many points and inputs may use."""
        if isinstance(self.planes, int):
            return self.planes
        return min(math.ceil(points ** (inputs / (inputs + 4)) - 1e-9), MAX_PLANES)

    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        budget = self.budget(*X.shape)
        y = np.clip(y, self._floor, self._ceiling)
        if self._interpolate(X, y, budget):
            return
        data = _Data(np.ascontiguousarray(X.T), y, weights, *self._slope_limits(X.shape[1]))
        fit = self._warm_fit(data, budget) if warm else None
        # Old cells can trap the planes when the target changes shape. A loss that has crept up shows it.
        if fit is None or fit.loss > 1.2 * self._cold_loss:
            cold = _refine(data, self._grow(data, budget), 8)
            fit = cold if fit is None or cold.loss < fit.loss else fit
            self._cold_loss = fit.loss
            self._grown = len(fit.planes)
        self._store(X, fit.planes[:, :-1], fit.planes[:, -1])

    def _warm_fit(self, data: _Data, budget: int) -> _Fit:
        """The last fit, moved to the new data: first as a whole, then plane by plane."""
        # `_store` added a flat plane at the ceiling. It is left out, unless there is no other.
        fitted = self.slopes.any(axis=1) | (self.intercepts != self._ceiling)
        fit = data.assign(np.column_stack([self.slopes, self.intercepts])[fitted | ~fitted.any()][:budget])
        # One plane is fitted to all the residuals and added to every plane, whose slopes must stay in limits.
        slopes = fit.planes[:, :-1]
        bounded = data._replace(least=data.least - slopes.min(axis=0), most=data.most - slopes.max(axis=0))
        shift = bounded.refit(0 * fit.planes[:1], fit.residuals, 0 * fit.cells)
        fit = _refine(data, fit.planes + shift, 1)
        if len(fit.planes) < 0.9 * min(self._grown, budget):  # many cells have emptied
            fit = _refine(data, _split(data, fit, budget - len(fit.planes)), 2)
            self._grown = len(fit.planes)
        return fit

    def _grow(self, data: _Data, budget: int) -> Array:
        """Planes for a sample of the data. It starts with one, and each round adds about half as many."""
        size = len(data.y)
        rng = np.random.default_rng(self.seed)
        rows = rng.choice(size, min(size, budget * _POINTS_A_PLANE), replace=False)
        data = data._replace(
            inputs=data.inputs.take(rows, axis=1), y=data.y[rows], weights=data.weights[rows]
        )
        flat = np.append(np.zeros(len(data.inputs)), data.y.mean())
        fit = _refine(data, flat[None], 1)
        stalls = 0
        while stalls < 3 and (count := len(fit.planes)) < budget:
            fit = _refine(data, _split(data, fit, min(count // 2 + 1, budget - count)), 3)
            stalls += len(fit.planes) <= count
        return fit.planes


class _Fit(NamedTuple):
    planes: Array
    residuals: Array  # (n,)
    cells: Array  # (n,): the index of each point's lowest plane
    loss: float  # the weighted mean squared residual


class _Data(NamedTuple):
    inputs: Array  # (d, n)
    y: Array
    weights: Array
    least: Array  # (d,): the limits on the slopes
    most: Array

    def assign(self, planes: Array) -> _Fit:
        """Give each point to its lowest plane."""
        values, cells = lowest(self.inputs, planes)
        residuals = self.y - values
        return _Fit(planes, residuals, cells, float(self.weights @ residuals**2) / len(values))

    def moments(self, residuals: Array, cells: Array, count: int) -> tuple[Array, Array]:
        """The `means` and, stacked, the `normal` and `curvature` of `_add_moments`, for `count` cells."""
        d = len(self.inputs)
        means = np.zeros((count, d + 1))
        products = np.zeros((2, count, d, d + 1))
        _add_moments(self.inputs, residuals, self.weights, cells, np.zeros(count), means, *products)
        return means, products

    def refit(self, planes: Array, residuals: Array, cells: Array) -> Array:
        """Each plane, plus a least-squares fit to the residuals in its cell."""
        means, (normal, work) = self.moments(residuals, cells, len(planes))  # the curvature is not needed
        refitted = planes.copy()
        _add_solutions(refitted, means, normal, self.least, self.most, work[0], np.zeros(means.shape, bool))
        return refitted


def _refine(data: _Data, planes: Array, passes: int) -> _Fit:
    """Up to `passes` Gauss-Newton steps, which never raise the loss. Planes with empty cells are dropped."""
    fit = data.assign(planes)
    for _ in range(passes):
        step = data.refit(fit.planes, fit.residuals, fit.cells) - fit.planes
        for _ in range(5):
            trial = data.assign(fit.planes + step)
            if trial.loss < fit.loss:
                break
            # Backtrack, most of all for the planes that raised their new cells' loss.
            added_loss = data.weights * (trial.residuals**2 - fit.residuals**2)
            step *= np.where(np.bincount(trial.cells, added_loss, len(step)) > 0, 0.25, 0.9)[:, None]
        else:
            break
        gain = 1 - trial.loss / fit.loss
        fit = trial
        if gain < 1e-4:
            break
    used = np.bincount(fit.cells, minlength=len(planes)) > 0
    return fit._replace(planes=fit.planes[used], cells=(np.cumsum(used) - 1)[fit.cells])


def _split(data: _Data, fit: _Fit, count: int) -> Array:
    """The planes, with up to `count` of them replaced by two each, where that lowers the loss most.

    Two cuts through each cell's centre are tried: across the direction in which its residuals curve down
    most, and along a contour of its plane.
    """
    planes, residuals, cells, _ = fit
    means, products = data.moments(residuals, cells, len(planes))
    scatter, curvature = products[..., :-1]
    variances, axes = np.linalg.eigh(scatter, "U")
    whiten = axes / np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-100))[:, None]
    directions = np.linalg.eigh(whiten.transpose(0, 2, 1) @ curvature @ whiten)[1]
    sharpest = (whiten @ directions[:, :, :1])[:, :, 0]
    across = ((data.inputs - means.T[:-1].take(cells, axis=1)) * sharpest.T.take(cells, axis=1)).sum(axis=0)

    # This centre ignores the weights, or a cell whose weights span many orders would be split unevenly.
    height = data.y - residuals
    middle = np.bincount(cells, height) / np.bincount(cells)

    gains = np.zeros((2, len(planes)))  # by cut and cell
    children = []
    for gain, side in zip(gains, (across > 0, height > middle[cells]), strict=True):
        halves = 2 * cells + side
        pairs = data.refit(np.repeat(planes, 2, axis=0), residuals, halves).reshape(len(planes), 2, -1)
        _add_gains(
            data.inputs, data.y, data.weights, residuals, cells, pairs, gain, *np.empty((2, len(cells)))
        )
        smaller_half = np.bincount(halves, minlength=2 * len(planes)).reshape(-1, 2).min(axis=1)
        gain[smaller_half <= len(data.inputs)] = 0.0  # too few points to place a plane
        children.append(pairs)
    best_cut = gains.argmax(axis=0)
    gain = gains.max(axis=0)
    useful = np.flatnonzero(gain > 1e-24 * (data.weights @ data.y**2))
    chosen = useful[np.argsort(-gain[useful])[:count]]
    return np.vstack([np.delete(planes, chosen, axis=0), *np.array(children)[best_cut[chosen], chosen]])


# The kernels write into arrays that their callers allocate, which keeps their first compilation short.


@kernel
def _add_moments(
    inputs: Array,
    residuals: Array,
    weights: Array,
    cells: Array,
    mass: Array,
    means: Array,
    normal: Array,
    curvature: Array,
) -> None:
    """Fill the last four arrays, which start at 0, with the weighted moments of each cell.

    `mass` is a cell's total weight, and `means`, of shape (cells, d + 1), its mean inputs and residual. Let u
    be a point's inputs less those means, and r its residual. `normal`, of shape (cells, d, d + 1), gets the
    normal equations [Σ u uᵀ | Σ u r]. `curvature` has the same shape, and gets Σ r u uᵀ in its first columns.

    It takes two passes, because cells are thin and far from the origin, where raw moments would cancel.
    """
    d = len(inputs)
    for i, k in enumerate(cells):
        mass[k] += weights[i]
        means[k, d] += weights[i] * residuals[i]
        for a in range(d):
            means[k, a] += weights[i] * inputs[a, i]
    for k in range(len(mass)):
        for a in range(d + 1):
            means[k, a] /= mass[k] + 1e-300
    for i, k in enumerate(cells):
        for a in range(d):
            weighted = weights[i] * (inputs[a, i] - means[k, a])
            normal[k, a, d] += weighted * residuals[i]
            for b in range(d):
                product = weighted * (inputs[b, i] - means[k, b])
                normal[k, a, b] += product
                curvature[k, a, b] += product * residuals[i]


@kernel
def _add_solutions(
    planes: Array, means: Array, normal: Array, least: Array, most: Array, system: Array, held: Array
) -> None:
    """Add to each plane the solution of its cell's `normal` equations.

    A slope that would leave its limits is held at the limit, and the others are solved for again. `held`
    starts as False for every plane and slope, and `system` is work space for one cell's equations.
    """
    d = len(least)
    for k, plane in enumerate(planes):
        equations = normal[k]
        for a in range(d):  # a small ridge leaves a slope as it is if the points do not determine it
            equations[a, a] = equations[a, a] * (1 + 1e-12) + 1e-30
        again = True
        while again:
            for a in range(d):
                for b in range(d + 1):
                    system[a, b] = equations[a, b]
            for a in range(d):  # Gauss-Jordan: positive definite, so it needs no pivoting
                for b in range(d):
                    factor = 0.0 if b == a else system[b, a] / system[a, a]
                    for c in range(d + 1):
                        system[b, c] -= factor * system[a, c]
            again = False
            for a in range(d):
                slope = plane[a] + system[a, d] / system[a, a]
                allowed = min(max(slope, least[a]), most[a])
                if allowed != slope and not held[k, a]:  # equation a now says that the slope is `allowed`
                    for b in range(d):
                        equations[a, b] = a == b
                    equations[a, d] = allowed - plane[a]
                    held[k, a] = again = True
        plane[d] += means[k, d]
        for a in range(d):
            change = system[a, d] / system[a, a]
            plane[a] += change
            plane[d] -= change * means[k, a]


@kernel
def _add_gains(
    inputs: Array,
    y: Array,
    weights: Array,
    residuals: Array,
    cells: Array,
    pairs: Array,
    gains: Array,
    first: Array,
    second: Array,
) -> None:
    """Add to `gains[k]` the fall in the sum of squares if the two planes `pairs[k]` replace plane k.

    That counts the points of other cells at which the pair is lower. `first` and `second` are work space.
    """
    for k in range(len(gains)):
        heights(inputs, 0, pairs[k, 0], first)
        heights(inputs, 0, pairs[k, 1], second)
        for i in range(len(y)):
            after = y[i] - min(first[i], second[i])
            if after > residuals[i] or cells[i] == k:
                gains[k] += weights[i] * (residuals[i] ** 2 - after**2)
