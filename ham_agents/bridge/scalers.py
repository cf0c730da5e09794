"""Standardisation that a few far outliers cannot spoil. Importing this imports d3rlpy.

Utility is unbounded below in some economies, so one nearly starving household can hold almost all of the
rewards' variance. These scalers clip such values before they standardise. On data without any, they are
d3rlpy's standard scalers, bit for bit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from d3rlpy import preprocessing

from ham_env.checks import Array

Picker = Callable[[Any, int], Any]
Bounds = list[list[float]] | None  # the lower and the upper of each column

# How far a value may lie outside the middle 98%, in widths of that range. Observations get more room,
# because an episode may start far richer than households ever become.
_REWARD_REACH, _OBSERVATION_REACH = 2.0, 10.0


def fences(values: Array, reach: float, tail: float = 0.0) -> Bounds:
    """The lower and upper bounds at which to clip each column, or None if no value lies beyond them."""
    low = np.quantile(values, 0.01, axis=0, method="higher")
    high = np.quantile(values, 0.99, axis=0, method="lower")
    room = np.where(high > low, reach * (high - low), np.inf)  # a rare level of a constant is no outlier
    largest = np.finfo(np.float32).max
    low, high = np.maximum(low - room, np.quantile(values, tail, axis=0)), high + room
    low = np.where(values.min(axis=0) < low, low, -largest)
    high = np.where(values.max(axis=0) > high, high, largest)
    bounds = np.array([low, high], np.float32)
    return bounds.tolist() if (np.abs(bounds) < largest).any() else None


def _clipped(x: Any, bounds: Bounds) -> Any:
    if bounds is None:
        return x
    if isinstance(x, torch.Tensor):
        return x.clamp(*torch.tensor(bounds, dtype=x.dtype, device=x.device))
    return np.clip(x, *np.array(bounds, np.float32))


def _logged(episodes: Sequence[Any], name: str) -> Array:
    return np.concatenate([getattr(episode, f"{name}s")[: episode.transition_count] for episode in episodes])


def _clipping(picker: Picker, name: str, bounds: Bounds) -> Picker:
    """A picker that clips one field of each transition."""

    def clipping(episode: Any, index: int) -> Any:
        row = picker(episode, index)
        return replace(row, **{name: _clipped(getattr(row, name), bounds)})

    return picker if bounds is None else clipping


@dataclass
class RobustRewardScaler(preprocessing.StandardRewardScaler):  # type: ignore[misc]
    """Clips far outliers, and then standardises.

    Attributes:
        bounds: Found when it is fitted. None if nothing is clipped.
        tail: A share of the lowest rewards that is clipped too, outliers or not.
    """

    bounds: Bounds = None
    tail: float = 0.0

    def fit_with_transition_picker(self, episodes: Sequence[Any], transition_picker: Picker) -> None:
        self.bounds = fences(_logged(episodes, "reward"), _REWARD_REACH, self.tail)
        super().fit_with_transition_picker(episodes, _clipping(transition_picker, "reward", self.bounds))

    def transform(self, x: Any) -> Any:
        return super().transform(_clipped(x, self.bounds))

    def transform_numpy(self, x: Array) -> Any:
        return super().transform_numpy(_clipped(x, self.bounds))

    def without_clipping(self) -> RobustRewardScaler:
        """The affine map that all other rewards go through, which `diagnose` undoes."""
        return replace(self, bounds=None)

    @staticmethod
    def get_type() -> str:
        return "robust"


@dataclass
class RobustObservationScaler(preprocessing.StandardObservationScaler):  # type: ignore[misc]
    """The same for each entry of the observation."""

    bounds: Bounds = None

    def fit_with_transition_picker(self, episodes: Sequence[Any], transition_picker: Picker) -> None:
        self.bounds = fences(_logged(episodes, "observation"), _OBSERVATION_REACH)
        super().fit_with_transition_picker(episodes, _clipping(transition_picker, "observation", self.bounds))

    def transform(self, x: Any) -> Any:
        return super().transform(_clipped(x, self.bounds))

    def transform_numpy(self, x: Array) -> Any:
        return super().transform_numpy(_clipped(x, self.bounds))

    @staticmethod
    def get_type() -> str:
        return "robust"


preprocessing.register_reward_scaler(RobustRewardScaler)
preprocessing.register_observation_scaler(RobustObservationScaler)
