"""Which states and actions a dataset covers."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ham_env.checks import Array
from ham_env.economy.economy import Economy

RADIUS = 0.05  # of each coordinate's range


def coordinates(economy: Economy, observations: Array, actions: Array | None = None) -> Array:
    """Each entry's position in its range, from 0 to 1, in the spacing of the solvers' grids.

    So assets count in logs, as policies change with them, and levels of labour by their rank.
    """
    grids = [economy.task.grid(200)] * economy.budget.assets
    grids += [np.unique(column) for column in economy.states.columns.values()]
    positions = [
        np.interp(entry, grid, np.linspace(0, 1, len(grid)))
        for entry, grid in zip(observations.T, grids, strict=True)
    ]
    return np.column_stack(positions if actions is None else [*positions, (actions + 1) / 2])


def share_uncovered(points: Array, logged: Array) -> float:
    """The share of the points that no logged row is within `RADIUS` of, in every coordinate."""
    tree = KDTree(logged, balanced_tree=False, compact_nodes=False)
    return float(np.isinf(tree.query(points, p=np.inf, distance_upper_bound=RADIUS)[0]).mean())
