"""The units in which raw heads see money and rewards, so that no fit depends on the user's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_agents.sample import Sample
from ham_env.economy.states import typical_level


@dataclass(frozen=True)
class Units:
    """Heads see assets over `money`, labour over `labor`, and `(r - base) / reward`."""

    money: float = 1.0
    labor: float = 1.0
    reward: float = 1.0
    base: float = 0.0

    @classmethod
    def of(cls, sample: Sample) -> Units:
        """Data whose numbers are of order 1 already is left as it is."""
        task, some = sample.task, slice(0, None, len(sample.rewards) // 10_000 + 1)
        spending, rewards = sample.choice.spending[some], sample.rewards[some]
        order = np.argsort(spending)
        once, twice = np.interp([task.unit, 2 * task.unit], spending[order], rewards[order])
        scale = float(abs(twice - once) or rewards.std() or 1.0)
        if 1 / 4 < task.unit < 4 and 1e-4 < scale < 1e3:
            return cls()
        return cls(task.unit, typical_level(task.states.levels), scale, float(sample.rewards.max()))
