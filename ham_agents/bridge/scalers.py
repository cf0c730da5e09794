"""Scalers that we add to d3rlpy's. Importing this imports d3rlpy, and registers them.

Utility is unbounded below in some economies, so one nearly starving household can hold almost all of the
rewards' variance. The `robust` scalers clip such values before they standardise. On data without any, they
are d3rlpy's standard scalers, bit for bit. `log` and `atanh` give a small network more resolution where the
policy bends: at low assets, and at the ends of the action box.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from d3rlpy import preprocessing
from d3rlpy.dataset import BasicTransitionPicker

from ham_agents.bridge.training import all_transitions
from ham_env.checks import Array

Bounds = list[list[float]] | None  # the lower and the upper bound of each column


def fences(values: Array, reach: float = 2.0, tail: float = 0.0) -> Bounds:
    """The bounds at which to clip each column of `values`, or None if no value lies beyond them.

    Args:
        values: Of shape (rows, columns).
        reach: How far a value may lie outside the middle 98%, in widths of that range.
        tail: A share of the lowest values that is clipped too, outliers or not.
    """
    low = np.quantile(values, 0.01, axis=0, method="higher")
    high = np.quantile(values, 0.99, axis=0, method="lower")
    room = np.where(high > low, reach * (high - low), np.inf)  # a rare level of a constant is no outlier
    bounds = np.array([np.maximum(low - room, np.quantile(values, tail, axis=0)), high + room])
    crossed = np.array([values < bounds[0], values > bounds[1]]).any(axis=1)
    bounds = np.where(crossed.T, bounds.T, [-3e38, 3e38]).T  # finite, since d3rlpy saves them as JSON
    return bounds.astype(np.float32).tolist() if crossed.any() else None


class _TransformedFirst:
    """Put before one of d3rlpy's standard scalers, it transforms the values before they are standardised.

    A subclass defines `_fit(batch)`, given all transitions, and may replace the clipping of `_transformed`.
    """

    bounds: Bounds
    _fit: Any

    def fit_with_transition_picker(self, episodes: Sequence[Any], transition_picker: Any) -> None:
        self._fit(all_transitions(episodes, transition_picker))

    def fit_with_trajectory_slicer(self, episodes: Sequence[Any], trajectory_slicer: Any) -> None:
        self.fit_with_transition_picker(episodes, BasicTransitionPicker())

    def transform(self, x: torch.Tensor) -> Any:
        return super().transform(self._transformed(x))  # type: ignore[misc]

    def transform_numpy(self, x: Array) -> Any:
        return super().transform_numpy(self._transformed_numpy(x))  # type: ignore[misc]

    def _transformed(self, x: torch.Tensor) -> torch.Tensor:
        return x.clamp(*x.new_tensor(self.bounds)) if self.bounds else x

    def _transformed_numpy(self, x: Array) -> Array:
        return self._transformed(torch.tensor(x)).numpy()

    def _fit_moments(self, values: Array) -> None:
        values = self._transformed_numpy(values)
        self.mean = values.mean(axis=0)
        self.std = values.std(axis=0)


@dataclass
class RobustRewardScaler(_TransformedFirst, preprocessing.StandardRewardScaler):  # type: ignore[misc]
    """Clips far outliers among the rewards, and then standardises.

    Attributes:
        bounds: Found when it is fitted. None if nothing is clipped.
        tail: A share of the lowest rewards that is clipped too, outliers or not.
    """

    bounds: Bounds = None
    tail: float = 0.0

    def _fit(self, batch: Any) -> None:
        self.bounds = fences(batch.rewards, tail=self.tail)
        rewards = self._transformed_numpy(batch.rewards)
        self.mean = float(rewards.mean())
        self.std = float(rewards.std())

    def without_clipping(self) -> RobustRewardScaler:
        """The affine map that all other rewards go through, which `diagnose` undoes."""
        return replace(self, bounds=None)

    @staticmethod
    def get_type() -> str:
        return "robust"


@dataclass
class RobustObservationScaler(_TransformedFirst, preprocessing.StandardObservationScaler):  # type: ignore[misc]
    """Clips far outliers in each entry of the observation, and then standardises."""

    bounds: Bounds = None

    def _fit(self, batch: Any) -> None:
        # More room than for rewards, since an episode may start far richer than households ever become.
        self.bounds = fences(batch.observations, reach=10.0)
        self._fit_moments(batch.observations.astype(float))

    @staticmethod
    def get_type() -> str:
        return "robust"


@dataclass
class LogObservationScaler(_TransformedFirst, preprocessing.StandardObservationScaler):  # type: ignore[misc]
    """Standardises `asinh(x / unit)`, which is like a log but allows zero and negative values.

    Attributes:
        units: For each entry, 2% of the 99th percentile of its size. A discrete entry, such as age, has at
            most 100 distinct values. Its unit is 0, and it is only standardised.
    """

    units: list[float] | None = None

    def _fit(self, batch: Any) -> None:
        continuous = [len(np.unique(entry)) > 100 for entry in batch.observations.T]
        self.units = (0.02 * np.quantile(abs(batch.observations), 0.99, axis=0) * continuous).tolist()
        self._fit_moments(batch.observations.astype(float))

    def reverse_transform(self, x: torch.Tensor) -> Any:
        return self._restored(super().reverse_transform(x))

    def reverse_transform_numpy(self, x: Array) -> Any:
        return self._restored(torch.tensor(super().reverse_transform_numpy(x))).numpy()

    def _transformed(self, x: torch.Tensor) -> torch.Tensor:
        units = x.new_tensor(self.units)
        return (x / units).asinh().where(units > 0, x)

    def _restored(self, x: torch.Tensor) -> torch.Tensor:
        units = x.new_tensor(self.units)
        return (units * x.sinh()).where(units > 0, x)

    @staticmethod
    def get_type() -> str:
        return "log"


@dataclass
class AtanhActionScaler(preprocessing.ActionScaler):  # type: ignore[misc]
    """Maps [-1, 1] onto itself, and stretches its ends. Saving 98% or 99% of cash then look far apart."""

    built = True

    def fit_with_env(self, *_: Any) -> None:
        """There is nothing to fit."""

    fit_with_transition_picker = fit_with_trajectory_slicer = fit_with_env

    def transform(self, x: torch.Tensor) -> torch.Tensor:
        return (0.99 * x.clamp(-1, 1)).atanh() / math.atanh(0.99)  # 0.99 keeps the ends finite

    def reverse_transform(self, x: torch.Tensor) -> torch.Tensor:
        return ((math.atanh(0.99) * x).tanh() / 0.99).clamp(-1, 1)

    def transform_numpy(self, x: Array) -> Any:
        return self.transform(torch.tensor(x)).numpy()

    def reverse_transform_numpy(self, x: Array) -> Any:
        return self.reverse_transform(torch.tensor(x)).numpy()

    @staticmethod
    def get_type() -> str:
        return "atanh"


preprocessing.register_reward_scaler(RobustRewardScaler)
preprocessing.register_observation_scaler(RobustObservationScaler)
preprocessing.register_observation_scaler(LogObservationScaler)
preprocessing.register_action_scaler(AtanhActionScaler)
