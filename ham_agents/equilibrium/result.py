"""What ConcaveHAM returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_agents.equilibrium.search import Iteration
from ham_env.population.outcome import Outcome


@dataclass(frozen=True, repr=False)
class Round(Outcome):
    """One round: its prices, the `policy` learned under them, and the population that followed it."""

    policy: Any


@dataclass(frozen=True, repr=False)
class LearnedEquilibrium(Round):
    """The last round's prices and policy, with the population averaged over the rounds near them.

    Attributes:
        rounds: Every round.
        standard_errors: Of `wage`, `rent`, `interest_rate` and `capital`, from the scatter between rounds.
            They measure sampling noise, not the learner's bias.
        trouble: Why the run has not converged, or None.
    """

    rounds: list[Round]
    standard_errors: dict[str, float]
    trouble: str | None

    @property
    def converged(self) -> bool:
        return self.trouble is None

    @property
    def standard_error(self) -> float:
        """Of `capital`."""
        return self.standard_errors["capital"]

    @classmethod
    def conclude(cls, rounds: Sequence[Round], search: Iteration) -> LearnedEquilibrium:
        last, weights, errors = rounds[-1], search.weights(), search.errors()
        mass = np.tensordot(weights, [each.distribution.mass for each in rounds], 1)
        nudged = [
            replace(last, economy=last.economy.at_intensity(search.points[-1] + h))
            for h in 1e-7 * np.eye(len(last.supply))
        ]
        standard_errors = {}
        for name in ("wage", "rent", "interest_rate", "capital"):
            gradient = [(getattr(other, name) - getattr(last, name)) / 1e-7 for other in nudged]
            standard_errors[name] = float(np.linalg.norm(errors @ gradient))
        return cls(
            economy=last.economy,
            supply=weights @ [each.supply for each in rounds],
            distribution=replace(last.distribution, mass=mass),
            policy=last.policy,
            rounds=list(rounds),
            standard_errors=standard_errors,
            trouble=search.trouble(),
        )
