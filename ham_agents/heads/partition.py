"""The two steps of max-affine fitting: refit the planes to their cells, and split the worst cells.

A plane's cell is the points at which it is lowest. A row of `planes` is its slopes, then its intercept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ham_agents.heads.cell_kernels import add_gains, add_moments, refit
from ham_agents.heads.planes import lowest
from ham_env.checks import Array


class Fit(NamedTuple):
    """Planes, each point's residual and cell, and the weighted mean squared residual."""

    planes: Array
    residuals: Array
    labels: Array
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
        values, labels = lowest(self.inputs, planes)
        residuals = self.y - values
        return Fit(planes, residuals, labels, float(self.weights @ residuals**2) / len(values))

    def moments(self, residuals: Array, labels: Array, count: int) -> tuple[Array, Array, Array]:
        """For each cell: the mean and the scatter matrix of `[inputs, residual]`, and the inputs' scatter
        weighted by the residuals."""
        width = len(self.inputs) + 1
        means, (scatter, curvature) = np.zeros((count, width)), np.zeros((2, count, width, width))
        add_moments(
            self.inputs,
            residuals,
            self.weights,
            labels,
            np.zeros(count),
            means,
            scatter,
            curvature,
            np.empty(width),
        )
        return means, scatter, curvature

    def least_squares(self, residuals: Array, labels: Array, planes: Array) -> Array:
        """Each plane, refitted to the points of its cell."""
        means, scatter, _ = self.moments(residuals, labels, len(planes))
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
    """Gauss-Newton steps that never raise the loss. Planes whose cell is empty are dropped."""
    for _ in range(passes):
        step = cells.least_squares(fit.residuals, fit.labels, fit.planes) - fit.planes
        for _ in range(5):
            trial = cells.assign(fit.planes + step)
            if trial.loss < fit.loss:
                break
            # Backtrack, most of all for the planes that raised their new cells' loss.
            added_loss = np.bincount(
                trial.labels, cells.weights * (trial.residuals**2 - fit.residuals**2), len(step)
            )
            step *= np.where(added_loss > 0, 0.25, 0.9)[:, None]
        else:
            break
        fit, gain = trial, 1 - trial.loss / fit.loss
        if gain < 1e-4:
            break
    used = np.bincount(fit.labels, minlength=len(fit.planes)) > 0
    return (
        fit if used.all() else fit._replace(planes=fit.planes[used], labels=(np.cumsum(used) - 1)[fit.labels])
    )


def split(cells: Cells, fit: Fit, count: int) -> Fit:
    """Replace up to `count` planes by two each, where that lowers the loss most.

    Two cuts through each cell's centre are tried: across the direction in which its residuals curve down
    most, and along a contour of its plane.
    """
    planes, residuals, labels, _ = fit
    means, scatter, curvature = cells.moments(residuals, labels, len(planes))
    variances, axes = np.linalg.eigh(scatter[:, :-1, :-1], "U")
    whiten = axes / np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-100))[:, None, :]
    sharpest = (
        whiten @ np.linalg.eigh(whiten.transpose(0, 2, 1) @ curvature[:, :-1, :-1] @ whiten)[1][:, :, :1]
    )

    across = (
        (cells.inputs - means.T[:-1].take(labels, axis=1)) * sharpest[:, :, 0].T.take(labels, axis=1)
    ).sum(axis=0)
    # This centre ignores the weights, or a cell whose weights span many orders would be split unevenly.
    height = cells.y - residuals
    middle = np.bincount(labels, height, len(planes)) / np.maximum(
        np.bincount(labels, minlength=len(planes)), 1
    )
    gains, children = np.zeros((2, len(planes))), []
    for gain, side in zip(gains, (across > 0, height > middle[labels]), strict=True):
        halves = 2 * labels + side
        pairs = cells.least_squares(residuals, halves, np.repeat(planes, 2, axis=0))
        add_gains(cells.inputs, cells.y, cells.weights, residuals, labels, pairs, gain, np.empty((2, 512)))
        gain[np.bincount(halves, minlength=len(pairs)).reshape(-1, 2).min(axis=1) <= len(cells.inputs)] = 0.0
        children.append(pairs.reshape(len(planes), 2, -1))
    cut, gain = gains.argmax(axis=0), gains.max(axis=0)
    useful = np.flatnonzero(gain > 1e-24 * (cells.weights @ cells.y**2))
    chosen = useful[np.argsort(-gain[useful])[:count]]
    return cells.assign(
        np.vstack([np.delete(planes, chosen, axis=0), *np.array(children)[cut[chosen], chosen]])
    )
