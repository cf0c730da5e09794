"""Pooled labour shocks, for the factored backup.

Savings become next period's assets, and labour moves whatever the household does. So a move n → n' that was
logged at one choice of savings is a valid sample at every other, and the continuation value can be fitted
at points of our choosing, the anchors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ham_agents.cfqi.moves import moves_in
from ham_agents.cfqi.sample import Sample
from ham_env.checks import Array
from ham_env.economy.budget import split
from ham_env.economy.task import Task

CURVE_ANCHORS = 400
CLOUD_ANCHORS = 1000


@dataclass(frozen=True)
class Shocks:
    """`mean` takes values at the `successors` to each piece's mean over the shocks, at the `anchors`."""

    anchors: Array
    successors: Array
    mean: Callable[[Array], Array]


def pool_shocks(sample: Sample, seed: int) -> Shocks:
    task, moves = sample.task, moves_in(sample)
    if task.continuous:
        return _pool_nearby(task, moves.table[:, 0], moves.table[:, 1], seed)
    return pool_counts(task, moves.table, seed)


def pool_counts(task: Task, counts: Array, seed: int) -> Shocks:
    """From the number of logged moves between each pair of labour levels."""
    frequencies = counts / counts.sum(axis=1, keepdims=True)
    if task.budget.assets == 1:
        anchors = task.grid(CURVE_ANCHORS)[:, None]
    else:
        anchors = _scatter(task, _even_draws(task.budget.assets, seed))
    successors = task.observe_coarse(
        np.tile(anchors, (len(counts), 1)), np.repeat(np.arange(len(counts)), len(anchors))
    )
    return Shocks(anchors, successors, lambda values: frequencies @ values.reshape(len(counts), -1))


def _pool_nearby(task: Task, labor: Array, next_labor: Array, seed: int) -> Shocks:
    """Continuous labour: each anchor borrows the moves of the households whose labour was nearest its own."""
    order = np.argsort(labor)
    labor, next_labor = labor[order], next_labor[order]
    draws = _even_draws(task.budget.assets + 1, seed)
    savings, levels = _scatter(task, draws[1:]), np.quantile(labor, draws[0])
    near = min(len(labor), max(30, round(len(labor) ** 0.8)))
    first = np.clip(np.searchsorted(labor, levels) - near // 2, 0, len(labor) - near)
    stride = near // 10_000 + 1
    windows = [slice(start, start + near, stride) for start in first]
    rules = [
        _summarize(labor[rows], next_labor[rows], level) for rows, level in zip(windows, levels, strict=True)
    ]
    nodes, weights = np.array(rules).transpose(1, 0, 2)
    nodes = np.clip(nodes, task.labor[0], task.labor[-1])
    successors = np.column_stack([np.repeat(savings, nodes.shape[1], axis=0), nodes.ravel()])
    return Shocks(
        np.column_stack([levels, savings]),
        successors,
        lambda values: (weights * values.reshape(weights.shape)).sum(axis=1)[None],
    )


def _summarize(labor: Array, next_labor: Array, level: float) -> tuple[Array, Array]:
    """Two weighted points with the moves' mean, variance and skewness, had all begun at `level`."""
    gap = labor - labor.mean()
    slope = gap @ next_labor / (gap @ gap + 1e-300)  # or the neighbours' own spread would count as risk
    moved = next_labor - slope * (labor - level)
    centred = moved - moved.mean()
    variance = centred @ centred / len(moved) + 1e-18 * level**2
    lean = centred**2 @ centred / len(moved) / (2 * variance)
    nodes = lean + np.sqrt(variance + lean**2) * np.array([-1.0, 1.0])
    return moved.mean() + nodes, np.array([nodes[1], -nodes[0]]) / (nodes[1] - nodes[0])


def _even_draws(size: int, seed: int) -> Array:
    """A Latin hypercube, one row a coordinate."""
    cells = np.tile((np.arange(CLOUD_ANCHORS) + 0.5) / CLOUD_ANCHORS, (size, 1))
    return np.random.default_rng(seed).permuted(cells, axis=1)


def _scatter(task: Task, draws: Array) -> Array:
    """Savings whose total is dense near the borrowing limit, and whose split is uniform."""
    totals = task.grid(CLOUD_ANCHORS)[(np.sqrt(draws[0]) * CLOUD_ANCHORS).astype(int)]
    return np.column_stack(split(totals, draws[1:]))
