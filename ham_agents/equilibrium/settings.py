"""ConcaveHAM's settings, apart from the class that `create` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from ham_agents.bridge.training import is_d3rlpy_config, train
from ham_agents.cfqi.learner import CFQIConfig
from ham_env import checks
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import Policy

MAX_SAMPLES = 20_000_000


class D3rlpyConfig(Protocol):
    gamma: float

    def create(self) -> object: ...


Learner = CFQIConfig | D3rlpyConfig | Callable[[Transitions, int], Policy]


@dataclass(frozen=True)
class Settings:
    learner: Learner = field(default_factory=lambda: CFQIConfig(reward="spending"))
    samples: int = 10_000
    rounds: int = 15
    update: str = "secant"
    periods: int = 1
    start_capital: float | None = None
    learner_steps: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        learner = self.learner
        known = isinstance(learner, CFQIConfig) or is_d3rlpy_config(learner)
        if not (known or callable(learner)) or isinstance(learner, type):
            raise ValueError(
                f"learner must be a CFQIConfig, a d3rlpy config or a function, got {checks.shown(learner)}"
            )
        checks.choice("update", self.update, ("secant", "paper"))
        if self.start_capital is not None:
            checks.number("start_capital", self.start_capital, 0, ends="(]")
        vars(self).update(
            samples=checks.integer("samples", self.samples, 100, MAX_SAMPLES),
            rounds=checks.integer("rounds", self.rounds, 1, 1000),
            periods=checks.integer("periods", self.periods, 1, 100_000),
            learner_steps=checks.integer("learner_steps", self.learner_steps, 1, 10**9),
            seed=checks.seed(self.seed),
        )

    @property
    def cfqi(self) -> CFQIConfig | None:
        return self.learner if isinstance(self.learner, CFQIConfig) else None

    @property
    def learns_spending(self) -> bool:
        return self.cfqi is not None and self.cfqi.reward == "spending"

    @property
    def regularizer(self) -> str:
        return self.cfqi.regularizer if self.cfqi else "entropy"

    def train(self, data: Transitions, seed: int) -> Policy:
        """The learner's policy, from one dataset."""
        if isinstance(self.learner, CFQIConfig):
            return self.learner.train(data, seed)
        if callable(self.learner):
            return self.learner(data, seed)
        policy: Policy = train(self.learner, data, seed, self.learner_steps)
        return policy
