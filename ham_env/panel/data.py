"""The arrays of a cleaned panel, which the readers produce and the estimators take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.panel.age_profile import AgeProfile


@dataclass(frozen=True, eq=False, repr=False)
class PanelData:
    """`Panel` documents the fields, and adds the methods that need the estimators."""

    income: Array
    household: Array
    period: Array
    weight: Array
    moves: Array
    households: int
    report: dict[str, Any]
    time: Array
    periods_per_year: float
    age_profile: AgeProfile | None = None

    def __post_init__(self) -> None:
        for values in (self.income, self.household, self.period, self.weight, self.moves, self.time):
            values.flags.writeable = False

    @cached_property
    def logs(self) -> Array:
        logs = np.asarray(np.log(self.income))
        logs.flags.writeable = False
        return logs
