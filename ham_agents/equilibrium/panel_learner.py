"""ConcaveHAM when the utility is known and an income panel supplies the shocks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ham_agents.equilibrium.concave_ham import ConcaveHAM
from ham_env.population.wrapper import EquilibriumWrapper


class PanelHAM(ConcaveHAM):
    """Its environment holds the user's preferences and the moves counted in the panel, and nothing else.

    So nothing is sampled: every round learns the continuation value from the same observed shocks that Ψ
    uses, and the search ends as soon as the market clears.
    """

    def _learn(self, market: EquilibriumWrapper, seed: int) -> Any:
        learner = replace(self.config.learner, seed=self.config.seed).create()
        learner.build_with_env(market)
        learner.fit_shocks(market.economy.income.chain.transition, market.economy.utility)
        return learner

    def _slack(self) -> float:
        return 0.0
