"""The disutility of work, true or fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array


@dataclass(frozen=True, eq=False)
class Toil:
    """The disutility of hours. Its log slope is linear in log hours, between `nodes` and beyond both ends."""

    nodes: Array
    log_marginal: Array

    @classmethod
    def isoelastic(cls, frisch: float, weight: float) -> Toil:
        """weight * h^(1 + 1/frisch) / (1 + 1/frisch)"""
        return cls(np.array([0.0, 1.0]), math.log(weight) + np.array([0.0, 1 / frisch]))

    def __call__(self, hours: Any) -> Any:
        x = np.log(np.maximum(hours, 1e-300))
        piece = self._piece(self.nodes, x)
        rise = np.exp(x + self._log_marginal(piece, x)) / (1 + self._slopes.take(piece))
        return self._constants.take(piece) + rise

    def marginal(self, hours: Any) -> Array:
        x = np.log(np.maximum(hours, 1e-300))
        return np.asarray(np.exp(self._log_marginal(self._piece(self.nodes, x), x)))

    def hours_at(self, marginal: Array) -> Array:
        """The inverse of `marginal`."""
        y = np.log(np.maximum(marginal, 1e-300))
        piece = self._piece(self.log_marginal, y)
        x = self.nodes.take(piece) + (y - self.log_marginal.take(piece)) / self._slopes.take(piece)
        return np.where(marginal > 0, np.exp(np.minimum(x, 600.0)), 0.0)

    def _piece(self, edges: Array, points: Array) -> Array:
        return np.asarray(np.searchsorted(edges[1:-1], points))

    def _log_marginal(self, piece: Array, x: Array) -> Array:
        return np.asarray(
            self.log_marginal.take(piece) + self._slopes.take(piece) * (x - self.nodes.take(piece))
        )

    @cached_property
    def _slopes(self) -> Array:
        return np.asarray(np.diff(self.log_marginal) / np.diff(self.nodes))

    @cached_property
    def _constants(self) -> Array:
        """They join the pieces, and make no work cost nothing."""
        jumps = np.exp(self.nodes + self.log_marginal)[1:-1] * np.diff(1 / (1 + self._slopes))
        return np.append(0.0, -np.cumsum(jumps))
