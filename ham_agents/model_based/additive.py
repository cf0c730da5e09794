"""One term of `y = f(x) + g(t)`, found with no model of the other, by differencing (Yatchew, 1997)."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from ham_env.checks import Array

_MOST_ROWS, _KNOTS, _NEIGHBOURS = 20_000, 12, 4


def second_term(x: Array, t: Array, y: Array) -> Array:
    """g at each row, up to a constant, as a cubic spline.

    Among neighbours in x, f is about a parabola. A combination of their rows that cancels every parabola
    leaves only g and noise.
    """
    if len(np.unique(t)) < 8:
        raise ValueError(f"it takes only {len(np.unique(t))} values, which are too few to show a curve")
    inner = np.unique(np.quantile(t, np.linspace(0, 1, min(_KNOTS, len(t) // 30 + 2))))
    knots, rows = np.pad(inner, 3, mode="edge"), np.argsort(x)
    groups = rows[: len(rows) // _NEIGHBOURS * _NEIGHBOURS].reshape(-1, _NEIGHBOURS)
    groups = groups[:: len(rows) // _MOST_ROWS + 1]
    offsets = x[groups] - x[groups].mean(axis=1, keepdims=True)
    offsets /= np.abs(offsets).max(axis=1, keepdims=True) + 1e-300
    contrast = np.linalg.qr(offsets[..., None] ** np.arange(_NEIGHBOURS - 1), mode="complete")[0][..., -1]

    basis = BSpline.design_matrix(t[groups].ravel(), knots, 3).toarray().reshape(*groups.shape, -1)
    design, target = np.einsum("gn,gnk->gk", contrast, basis), (contrast * y[groups]).sum(axis=1)
    residuals = target
    for _ in range(12):  # reweighted, since f is no parabola where it is steep and rows are few
        weights = 1 / np.hypot(residuals, 2 * np.median(np.abs(residuals)) + 1e-300)
        weights /= weights.max()
        coefficients = np.linalg.lstsq(weights[:, None] * design, weights * target, rcond=1e-10)[0]
        residuals = target - design @ coefficients
    return np.asarray(BSpline(knots, coefficients, 3)(t))
