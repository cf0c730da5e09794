"""A learned equilibrium beside the exact one, or the exact one alone: the numbers that commands report."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ham_agents.equilibrium.result import LearnedEquilibrium
from ham_agents.workflows.output import Table
from ham_env.checks import ConvergenceError
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.exact import solve_equilibrium
from ham_env.market.statistics import EulerTest


@dataclass(frozen=True)
class Extras:
    """What a source of data adds to the report: keys of the JSON, tables, and plots by name."""

    keys: Mapping[str, Any] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    plots: Mapping[str, Callable[[], Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Comparison:
    """
    Attributes:
        settings: How the equilibrium was found, as `result.json` records it.
        true_model_known: The data came from a simulator, so Euler errors are measured under its model.
    """

    learned: LearnedEquilibrium | None
    exact: Equilibrium | None
    settings: dict[str, Any]
    true_model_known: bool = False
    extras: Extras = field(default_factory=Extras)

    @classmethod
    def with_exact(cls, learned: LearnedEquilibrium, settings: dict[str, Any], **more: Any) -> Comparison:
        """Beside the exact equilibrium of the economy that the user described, at the same parameters."""
        try:
            exact = solve_equilibrium(learned.economy, regularizer=learned.regularizer)
        except (ConvergenceError, ValueError) as error:
            exact = None
            warnings.warn(f"there is no exact equilibrium to compare with: {error}", stacklevel=2)
        return cls(learned, exact, settings, **more)

    @property
    def equilibria(self) -> dict[str, LearnedEquilibrium | Equilibrium]:
        return {each.method: each for each in (self.learned, self.exact) if each}

    @property
    def main(self) -> LearnedEquilibrium | Equilibrium:
        """The command's answer: the learned equilibrium, if there is one."""
        return next(iter(self.equilibria.values()))

    @cached_property
    def statistics(self) -> dict[str, dict[str, Any]]:
        """The prices and statistics of each of `equilibria`."""
        found = {name: summary(each) for name, each in self.equilibria.items()}
        if self.true_model_known and (learned := self.learned):
            test = EulerTest.of(learned.model.task, learned.distribution, learned.policy)
            found[learned.method] |= test.summary(learned.economy)
        return found

    @property
    def main_statistics(self) -> dict[str, Any]:
        return next(iter(self.statistics.values()))

    @cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The learner's, widened to include Euler errors that were measured under the true model."""
        shown, intervals = self.main_statistics, self.learned.intervals if self.learned else {}
        return {
            key: (min(low, shown.get(key, low)), max(high, shown.get(key, high)))
            for key, (low, high) in intervals.items()
        }


def summary(result: LearnedEquilibrium | Equilibrium) -> dict[str, Any]:
    """An equilibrium's keys in JSON."""
    found: dict[str, Any] = result.prices | {"converged": result.converged, "z": result.z} | result.statistics
    if result.history:
        found["law_of_motion"] = np.reshape(result.z, (2, 2)).tolist()
    if means := result.by_age:
        found["by_age"] = {name: values.tolist() for name, values in means.items()}
    return found
