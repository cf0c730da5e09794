"""Any problem whose observations are vectors, and whose actions lie in a box."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_agents.cfqi.maximize import Box
from ham_agents.cfqi.support import MARGIN
from ham_agents.heads.by_state import HeadsByState
from ham_env.checks import Array


@dataclass(frozen=True)
class BoxProblem:
    """A `Problem` whose choices are its actions. Q is concave in them and the state outside the context.

    Attributes:
        discount: γ.
        columns: The observation's columns, in the order in which heads read them.
        context_size: How many of the first of those are context.
        bounds: The lowest and the highest action, of shape (2, action_size).
        units: A typical size of each of the heads' inputs.
        slopes: How the logged actions move with the observation, of shape (observation_size, action_size).
        band: The least and the most by which a supported action exceeds `observation @ slopes`.
    """

    discount: float
    columns: Array
    context_size: int
    bounds: Array
    units: Array
    slopes: Array
    band: Array
    static = 0

    @classmethod
    def of(
        cls,
        observations: Array,
        actions: Array,
        discount: float,
        context: Sequence[int],
        bounds: Array,
    ) -> BoxProblem:
        """The problem of these logged rows. An infinite bound becomes the logged one."""
        logged = np.array([actions.min(axis=0), actions.max(axis=0)])
        if bounds.size not in (2, logged.size):
            raise ValueError(f"the logged actions, of shape {actions.shape}, do not fit the action space")
        bounds = np.where(np.isfinite(bounds), bounds, logged)
        outside = np.abs(actions - np.clip(actions, *bounds)) > 1e-5 * (bounds[1] - bounds[0])
        if share := outside.any(axis=1).mean():
            message = f"{share:.2%} of the logged actions are outside the action space, and are clipped to it"
            warnings.warn(message, stacklevel=7)
        width = observations.shape[1]
        if max(context, default=0) >= width:
            raise ValueError(
                f"context lists column {max(context)}, but an observation has only {width} columns"
            )
        first = sorted(set(context))
        columns = np.array(list(dict.fromkeys([*first, *range(width)])))
        spread = np.hstack([observations[:, columns], actions]).std(axis=0)
        slopes = np.zeros((width, actions.shape[1]))
        return cls(discount, columns, len(first), bounds, np.where(spread, spread, 1.0), slopes, bounds)

    def near(self, observations: Array, actions: Array) -> BoxProblem:
        """The same problem, with actions kept to the narrowest band around a linear fit that holds these.

        Outside the data, a concave fit extrapolates optimistically. A linear band keeps V concave.
        """
        units = self.units[np.argsort(self.columns)]
        design = np.column_stack([observations - observations.mean(axis=0), np.ones(len(actions))]) / [
            *units,
            1,
        ]
        above, below = actions > self.bounds[0], actions < self.bounds[1]
        # An action at a bound shows only that the line lies beyond it, so it counts for almost nothing.
        weights = np.where(above & below, 1.0, 1e-3).T
        fits = [
            np.linalg.lstsq(design * w[:, None], a * w, 1e-6)[0]
            for a, w in zip(actions.T, weights, strict=True)
        ]
        slopes = np.transpose(fits)[:-1] / units[:, None]
        excess = actions - observations @ slopes
        least = np.where(below, excess, excess.max(axis=0)).min(axis=0)
        most = np.where(above, excess, least).max(axis=0)
        return replace(
            self, slopes=slopes, band=np.outer([-MARGIN, MARGIN], most - least) + np.array([least, most])
        )

    @property
    def observation_size(self) -> int:
        return len(self.columns)

    @property
    def action_size(self) -> int:
        return int(self.bounds.shape[1])

    def state_inputs(self, observations: Array) -> Array:
        return observations[:, self.columns]

    def feasible(self, observations: Array) -> Box:
        low, high = (np.clip(observations @ self.slopes + edge, *self.bounds) for edge in self.band)
        return Box(low, high, 0 * low + self.units[self.observation_size :])

    def guess(self, observations: Array, feasible: Box) -> Array:
        return np.asarray((feasible.low + feasible.high) / 2)

    def choices(self, observations: Array, actions: Array) -> Array:
        return np.clip(actions, self.bounds[0], self.bounds[1])

    def actions(self, observations: Array, choices: Array) -> Array:
        return choices

    def by_state(self, pieces: list[Any], size: float) -> HeadsByState:
        if self.context_size:
            raise ValueError('context needs head="icnn" or "max_affine", without planes')
        return HeadsByState(pieces, _only_state, np.arange(len(self.units)), self.units, size)


def _only_state(inputs: Array) -> Array:
    return np.zeros(len(inputs), np.intp)
