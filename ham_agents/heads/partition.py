"""The two moves of max-affine fitting: refit the planes to their cells, and split the worst cells.

A plane's cell is the points at which it is lowest. A row of `planes` is its slopes, then its intercept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ham_agents.heads.cell_kernels import add_gains, add_moments, refit
from ham_agents.heads.planes import lowest
from ham_env.checks import Array


class Fit(NamedTuple):
    """Planes, each point's residual and plane, and the weighted mean squared residual."""

    planes: Array
    residuals: Array
    owners: Array
    loss: float


class Cells(NamedTuple):
    """The data, with one column of `inputs` a point, and the limits on the slopes."""

    inputs: Array
    y: Array
    weights: Array
    least: Array
    most: Array

    def take(self, rows: Array) -> Cells:
        inputs = np.ascontiguousarray(self.inputs[:, rows])
        return self._replace(inputs=inputs, y=self.y[rows], weights=self.weights[rows])

    def assign(self, planes: Array) -> Fit:
        values, owners = lowest(self.inputs, planes)
        residuals = self.y - values
        return Fit(planes, residuals, owners, float(self.weights @ residuals**2) / len(values))

    def moments(self, residuals: Array, owners: Array, count: int) -> tuple[Array, Array, Array]:
        """For each cell: the mean and the scatter matrix of `[inputs, residual]`, and the inputs' scatter
        weighted by the residuals."""
        width = len(self.inputs) + 1
        means, (scatter, bend) = np.zeros((count, width)), np.zeros((2, count, width, width))
        add_moments(
            self.inputs,
            residuals,
            self.weights,
            owners,
            np.zeros(count),
            means,
            scatter,
            bend,
            np.empty(width),
        )
        return means, scatter, bend

    def least_squares(self, residuals: Array, owners: Array, planes: Array) -> Array:
        """Each plane, refitted to the points that it owns."""
        means, scatter, _ = self.moments(residuals, owners, len(planes))
        refitted = planes.copy()
        refit(
            refitted,
            means,
            scatter,
            self.least,
            self.most,
            np.empty_like(scatter[0]),
            np.empty(len(self.least)),
        )
        return refitted


def refine(cells: Cells, fit: Fit, passes: int) -> Fit:
    """Gauss-Newton steps that never raise the loss. Planes that own no point are dropped."""
    for _ in range(passes):
        step = cells.least_squares(fit.residuals, fit.owners, fit.planes) - fit.planes
        for _ in range(5):
            trial = cells.assign(fit.planes + step)
            if trial.loss < fit.loss:
                break
            # Most planes moved well. Those that spoiled their new cells are reined in hardest.
            harm = np.bincount(
                trial.owners, cells.weights * (trial.residuals**2 - fit.residuals**2), len(step)
            )
            step *= np.where(harm > 0, 0.25, 0.9)[:, None]
        else:
            break
        fit, gain = trial, 1 - trial.loss / fit.loss
        if gain < 1e-4:
            break
    used = np.bincount(fit.owners, minlength=len(fit.planes)) > 0
    return (
        fit if used.all() else fit._replace(planes=fit.planes[used], owners=(np.cumsum(used) - 1)[fit.owners])
    )


def split(cells: Cells, fit: Fit, count: int) -> Fit:
    """Replace up to `count` planes by two each, where that lowers the loss most.

    Two cuts through each cell's centre are tried: across the direction in which its residuals bend down
    most, and along a contour of its plane.
    """
    planes, residuals, owners, _ = fit
    means, scatter, bend = cells.moments(residuals, owners, len(planes))
    variances, axes = np.linalg.eigh(scatter[:, :-1, :-1], "U")
    whiten = axes / np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-100))[:, None, :]
    sharpest = whiten @ np.linalg.eigh(whiten.transpose(0, 2, 1) @ bend[:, :-1, :-1] @ whiten)[1][:, :, :1]

    across = (
        (cells.inputs - means.T[:-1].take(owners, axis=1)) * sharpest[:, :, 0].T.take(owners, axis=1)
    ).sum(axis=0)
    # This centre ignores the weights, or a cell whose weights span many orders would only be nibbled at.
    height = cells.y - residuals
    middle = np.bincount(owners, height, len(planes)) / np.maximum(
        np.bincount(owners, minlength=len(planes)), 1
    )
    gains, children = np.zeros((2, len(planes))), []
    for gain, side in zip(gains, (across > 0, height > middle[owners]), strict=True):
        halves = 2 * owners + side
        pairs = cells.least_squares(residuals, halves, np.repeat(planes, 2, axis=0))
        add_gains(cells.inputs, cells.y, cells.weights, residuals, owners, pairs, gain, np.empty((2, 512)))
        gain[np.bincount(halves, minlength=len(pairs)).reshape(-1, 2).min(axis=1) <= len(cells.inputs)] = 0.0
        children.append(pairs.reshape(len(planes), 2, -1))
    cut, gain = gains.argmax(axis=0), gains.max(axis=0)
    worthy = np.flatnonzero(gain > 1e-24 * (cells.weights @ cells.y**2))
    chosen = worthy[np.argsort(-gain[worthy])[:count]]
    return cells.assign(
        np.vstack([np.delete(planes, chosen, axis=0), *np.array(children)[cut[chosen], chosen]])
    )
