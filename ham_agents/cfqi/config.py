"""CFQI's settings, and the heads that they ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ham_agents.cfqi.shocks import CURVE_ANCHORS
from ham_agents.heads.base import Head
from ham_agents.heads.registry import HEADS, head_class
from ham_env import checks
from ham_env.economy.regularized import REGULARIZERS
from ham_env.economy.task import Task

if TYPE_CHECKING:
    from ham_agents.cfqi.learner import CFQI


@checks.suggests_names
@dataclass(frozen=True)
class CFQIConfig:
    """Concave Fitted Q-Iteration. From Q⁰ = 0, it repeats

        Qˡ = argmin over concave f of Σ (f(s, a) - r - γ max over Γ(s') of Qˡ⁻¹(s', ·))².

    Args:
        head: The function class: "max_affine", "icnn" or "convex".
        backup: "sampled" is the regression above. "factored" writes Q = r + γ W, fits r once, and fits W to
            the mean over all logged labour shocks.
        planes: K for the max-affine head, or "paper" for ⌈M^(d/(d+4))⌉. By default the reward gets 128 planes
            for each asset, and the sampled backup, whose targets are noisy, the paper's number.
        iterations: The most iterations, τ. By default, enough to reach `tolerance`.
        tolerance: Iteration stops once the error left is at most this share of Q's spread, or γ^τ is.
        regularizer: "entropy" or "quadratic", for `sample_action`.
        stay_in_support: Keep savings within the convex hull of the logged ones.
        device: Where the ICNN head trains.
        evaluate_every: Iterations between calls of `fit`'s evaluators.
        seed: For the heads and for `sample_action`.
    """

    head: str = "max_affine"
    backup: str = "factored"
    planes: int | str | None = None
    iterations: int | None = None
    tolerance: float = 1e-2
    regularizer: str = "entropy"
    stay_in_support: bool = True
    device: str = "cpu"
    evaluate_every: int = 25
    seed: int = 0

    def __post_init__(self) -> None:
        checks.choice("head", self.head, HEADS)
        checks.choice("backup", self.backup, ("factored", "sampled"))
        checks.choice("regularizer", self.regularizer, REGULARIZERS)
        plain: dict[str, Any] = {
            "tolerance": checks.number("tolerance", self.tolerance, 0, 1, "()"),
            "stay_in_support": checks.flag("stay_in_support", self.stay_in_support),
            "evaluate_every": checks.integer("evaluate_every", self.evaluate_every, 1, 10**6),
            "device": str(self.device),
            "seed": checks.seed(self.seed),
        }
        if self.planes not in (None, "paper"):
            plain["planes"] = checks.integer('planes, unless it is "paper",', self.planes, 1, 4096)
        if self.iterations is not None:
            plain["iterations"] = checks.integer("iterations", self.iterations, 1, 10**6)
        vars(self).update(plain)

    def create(self) -> CFQI:
        from ham_agents.cfqi.learner import CFQI

        return CFQI(self)

    def train(self, dataset: Any, seed: int) -> CFQI:
        """A learner with this seed, fitted to the dataset."""
        learner = replace(self, seed=seed).create()
        learner.fit(dataset)
        return learner

    def require_extras(self) -> None:
        """Raise now, not in the middle of a run, if the head needs a package that is missing."""
        head_class(self.head)

    def present_head(self, task: Task, samples: int) -> Head:
        """A head of assets, continuous labour and savings: for the reward, or for all of the sampled Q."""
        assets, sampled = task.budget.assets, self.backup == "sampled"
        planes = self.planes or ("paper" if sampled else 128 * assets)
        if planes == "paper":
            inputs = 2 * assets + 1  # the paper's d counts labour, discrete or not
            planes = min(math.ceil(samples ** (inputs / (inputs + 4)) - 1e-9), 4096)
        return self._head(planes, increasing=[assets] if task.continuous else [], warm_start=sampled)

    def future_head(self, task: Task) -> Head:
        """A head of continuous labour and savings, for the continuation value."""
        curve = task.budget.assets == 1 and not task.continuous
        return self._head(
            CURVE_ANCHORS if curve else 96, increasing=[0] if task.continuous else [], warm_start=True
        )

    def _head(self, planes: int | str, **settings: Any) -> Head:
        own: dict[str, dict[str, Any]] = {
            "max_affine": {"planes": planes},
            "icnn": {"device": self.device, "warm_steps": 2},
            "convex": {"subsample": True, "tolerance": 1e-3},
        }
        head: Head = head_class(self.head)(**own[self.head], **settings, seed=self.seed)
        return head
