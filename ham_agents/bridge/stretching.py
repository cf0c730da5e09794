"""Scalers that give a small network more resolution where it needs it. Importing this imports d3rlpy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from d3rlpy import preprocessing

from ham_env.checks import Array

_LINEAR_SHARE = 0.02  # of an entry's size, below which its transform is nearly linear
_MOST_LEVELS = 100  # an entry with no more distinct values is discrete
_EDGE = 0.99  # keeps the ends of the box finite


@dataclass
class LogObservationScaler(preprocessing.StandardObservationScaler):  # type: ignore[misc]
    """Standardises `asinh(x / unit)`, which is like a log but allows zero and negative values.

    Discrete entries, such as age, have a unit of 0 and are only standardised.
    """

    units: list[float] | None = None

    def fit_with_transition_picker(self, episodes: Sequence[Any], transition_picker: Any) -> None:
        seen = np.concatenate([episode.observations[: episode.transition_count] for episode in episodes])
        continuous = [len(np.unique(entry)) > _MOST_LEVELS for entry in seen.T]
        self.units = (_LINEAR_SHARE * np.quantile(np.abs(seen), 0.99, axis=0) * continuous).tolist()
        logs = self._log(torch.tensor(seen, dtype=torch.float64)).numpy()
        self.mean, self.std = logs.mean(axis=0), logs.std(axis=0)

    def transform(self, x: torch.Tensor) -> Any:
        return super().transform(self._log(x))

    def reverse_transform(self, x: torch.Tensor) -> Any:
        return self._exp(super().reverse_transform(x))

    def transform_numpy(self, x: Array) -> Any:
        return super().transform_numpy(self._log(torch.tensor(x)).numpy())

    def reverse_transform_numpy(self, x: Array) -> Any:
        return self._exp(torch.tensor(super().reverse_transform_numpy(x))).numpy()

    def _log(self, x: torch.Tensor) -> torch.Tensor:
        units = x.new_tensor(self.units)
        return torch.where(units > 0, torch.asinh(x / units), x)

    def _exp(self, x: torch.Tensor) -> torch.Tensor:
        units = x.new_tensor(self.units)
        return torch.where(units > 0, units * torch.sinh(x), x)

    @staticmethod
    def get_type() -> str:
        return "log"


@dataclass
class AtanhActionScaler(preprocessing.ActionScaler):  # type: ignore[misc]
    """Maps [-1, 1] onto itself, and stretches its ends. Saving 98% or 99% of cash then look far apart."""

    def fit_with_transition_picker(self, episodes: Sequence[Any], transition_picker: Any) -> None:
        pass

    def fit_with_trajectory_slicer(self, episodes: Sequence[Any], trajectory_slicer: Any) -> None:
        pass

    def fit_with_env(self, env: Any) -> None:
        pass

    def transform(self, x: torch.Tensor) -> torch.Tensor:
        return torch.atanh(_EDGE * x.clamp(-1, 1)) / math.atanh(_EDGE)

    def reverse_transform(self, x: torch.Tensor) -> torch.Tensor:
        return (torch.tanh(math.atanh(_EDGE) * x) / _EDGE).clamp(-1, 1)

    def transform_numpy(self, x: Array) -> Any:
        return self.transform(torch.tensor(x)).numpy()

    def reverse_transform_numpy(self, x: Array) -> Any:
        return self.reverse_transform(torch.tensor(x)).numpy()

    @staticmethod
    def get_type() -> str:
        return "atanh"

    @property
    def built(self) -> bool:
        return True


preprocessing.register_observation_scaler(LogObservationScaler)
preprocessing.register_action_scaler(AtanhActionScaler)
