"""The two moves of max-affine fitting: refit the planes to their cells, and split the worst cells.

A plane's cell is the points at which it is lowest. A row of `planes` is its slopes, then its intercept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ham_agents.heads.planes import heights, lowest
from ham_env.checks import Array
from ham_env.jit import kernel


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

    def assign(self, planes: Array) -> tuple[Array, Array]:
        """Each point's residual and its plane."""
        values, owners = lowest(self.inputs, planes)
        return self.y - values, owners

    def moments(self, residuals: Array, owners: Array, count: int) -> tuple[Array, Array, Array, Array]:
        """Each point's offset from its cell's centre; each cell's mean of the inputs and the residuals, its
        scatter matrix, and its offsets' product with the residuals."""
        mass = np.bincount(owners, self.weights, count) + 1e-300
        means = (
            np.array([np.bincount(owners, self.weights * row, count) for row in (*self.inputs, residuals)])
            / mass
        )
        offsets = self.inputs - means[:-1].take(owners, axis=1)
        spread, pull = np.zeros((count, len(offsets), len(offsets))), np.zeros((count, len(offsets)))
        _add_moments(offsets, self.weights, residuals, owners, spread, pull)
        return offsets, means.T, spread, pull

    def least_squares(self, residuals: Array, owners: Array, planes: Array) -> Array:
        """Each plane, refitted to the points that it owns."""
        _, means, spread, pull = self.moments(residuals, owners, len(planes))
        tilt = _solve_in_box(spread, pull, self.least - planes[:, :-1], self.most - planes[:, :-1])
        lift = means[:, -1] - (tilt * means[:, :-1]).sum(axis=1)
        return np.column_stack([np.clip(planes[:, :-1] + tilt, self.least, self.most), planes[:, -1] + lift])


def refine(cells: Cells, planes: Array, passes: int) -> Array:
    """Gauss-Newton steps that never raise the loss. Planes that own no point are dropped."""
    residuals, owners = cells.assign(planes)
    for _ in range(passes):
        step = cells.least_squares(residuals, owners, planes) - planes
        errors = cells.weights * residuals**2
        for _ in range(5):
            trial_residuals, trial_owners = cells.assign(planes + step)
            harm = cells.weights * trial_residuals**2 - errors
            if harm.sum() < 0:
                break
            # Most planes moved well. Only those that spoiled their new cells are reined in.
            guilty = np.bincount(trial_owners, harm, len(planes)) > 0
            step[guilty] *= 0.25
            step[~guilty] *= 0.9
        else:
            break
        planes, residuals, owners = planes + step, trial_residuals, trial_owners
        if -harm.sum() < 1e-4 * errors.sum():
            break
    return np.asarray(planes[np.bincount(owners, minlength=len(planes)) > 0])


def split(cells: Cells, planes: Array, count: int) -> Array:
    """Replace up to `count` planes by two each, where that lowers the loss most.

    Two cuts through each cell's centre are tried: across the direction in which its residuals bend down
    most, and along a contour of its plane.
    """
    residuals, owners = cells.assign(planes)
    offsets, _, spread, pull = cells.moments(residuals, owners, len(planes))
    bend = np.zeros_like(spread)
    _add_moments(offsets, cells.weights * residuals, residuals, owners, bend, pull)
    variances, axes = np.linalg.eigh(spread)
    whiten = axes / np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-100))[:, None, :]
    sharpest = whiten @ np.linalg.eigh(whiten.transpose(0, 2, 1) @ bend @ whiten)[1][:, :, :1]

    gains, children = [], []
    for normals in (sharpest[:, :, 0], planes[:, :-1]):
        halves = 2 * owners + ((offsets * normals.T[:, owners]).sum(axis=0) > 0)
        pairs = cells.least_squares(residuals, halves, np.repeat(planes, 2, axis=0))
        gain = np.zeros(len(planes))
        _add_gains(cells.inputs, cells.y, cells.weights, residuals, owners, pairs, gain, np.empty((2, 512)))
        smaller = np.bincount(halves, minlength=len(pairs)).reshape(-1, 2).min(axis=1)
        gains.append(np.where(smaller > len(cells.inputs), gain, 0.0))
        children.append(pairs.reshape(len(planes), 2, -1))
    cut, gain = np.argmax(gains, axis=0), np.max(gains, axis=0)
    worthy = np.flatnonzero(gain > 1e-24 * (cells.weights @ cells.y**2))
    chosen = worthy[np.argsort(-gain[worthy])[: max(count, 0)]]
    return np.vstack([np.delete(planes, chosen, axis=0), *np.array(children)[cut[chosen], chosen]])


def _solve_in_box(matrix: Array, right: Array, least: Array, most: Array) -> Array:
    """Solve each cell's normal equations, pinning unknowns that leave their limits and solving for the rest.

    An unknown that the points leave undetermined stays at 0.
    """
    identity = np.eye(right.shape[1])
    matrix = matrix * (1 + 1e-12 * identity) + 1e-30 * identity
    x = np.linalg.solve(matrix, right[..., None])[..., 0]
    pinned = np.zeros(x.shape, bool)
    while (outside := ~pinned & ((x < least) | (x > most))).any():
        pinned |= outside
        system = np.where(pinned[:, :, None], identity, matrix)
        x = np.linalg.solve(system, np.where(pinned, np.clip(x, least, most), right)[..., None])[..., 0]
    return np.asarray(x)


@kernel
def _add_moments(
    offsets: Array, weights: Array, residuals: Array, owners: Array, spread: Array, pull: Array
) -> None:
    for i in range(len(owners)):
        for a in range(len(offsets)):
            weighted = weights[i] * offsets[a, i]
            pull[owners[i], a] += weighted * residuals[i]
            for b in range(len(offsets)):
                spread[owners[i], a, b] += weighted * offsets[b, i]


@kernel
def _add_gains(
    inputs: Array,
    y: Array,
    weights: Array,
    residuals: Array,
    owners: Array,
    pairs: Array,
    gains: Array,
    work: Array,
) -> None:
    """By how much the loss falls if plane k gives way to its pair, counting the harm to other cells."""
    for start in range(0, len(y), work.shape[1]):
        size = min(work.shape[1], len(y) - start)
        for k in range(len(gains)):
            heights(inputs, start, size, pairs[2 * k], work[0])
            heights(inputs, start, size, pairs[2 * k + 1], work[1])
            for j in range(size):
                i = start + j
                residual = y[i] - (work[0, j] if work[0, j] < work[1, j] else work[1, j])
                if residual > residuals[i] or owners[i] == k:
                    gains[k] += weights[i] * (residuals[i] ** 2 - residual**2)
