"""The model-based estimate of one household's problem, at the prices of its log."""

from __future__ import annotations

import numpy as np

from ham_agents.model_based.spending import FittedUtility, Rewards, greedy_choices
from ham_agents.model_based.survival import Lives
from ham_agents.model_based.transition_matrix import labor_transitions
from ham_agents.sample import Sample
from ham_env.economy.ages import LifeCycleBudget, LifeCycleProcess
from ham_env.economy.chain import Chain
from ham_env.economy.regularized import QFunction
from ham_env.market.population import long_run_of


class HouseholdModel:
    """The utility's `fit`, and the `states` with their estimated transitions and survival.

    `notes` are the warnings that the data call for.
    """

    def __init__(self, sample: Sample) -> None:
        task, transitions, lives = sample.task, labor_transitions(sample), Lives.of(sample)
        counts = transitions.counted()
        if not (left := counts.counts.any(axis=1)).all():
            raise ValueError(
                f"the dataset has no samples at the labor level {counts.levels[left.argmin()]:g}, so nothing "
                "can be learned there. Collect more transitions"
            )
        self.fit = FittedUtility(Rewards.of(sample), task)
        self.notes = list(filter(None, [self.fit.misspecification(), lives.note() if lives else None]))
        chain = Chain(counts.levels, counts.transition, np.ones(len(counts.levels)), transitions.states)
        discount = np.array([task.discount])
        if lives is None:
            self.states, self._population = task.table(counts.transition), chain.table(discount)
            return
        assert isinstance(task.budget, LifeCycleBudget)
        alive = np.cumprod(np.append(1.0, lives.survival[:-1]))
        profile = np.array(task.budget.age_profile)
        process = LifeCycleProcess(chain, chain.shares, profile, lives.survival, alive / alive.sum(), 1.0)
        self.states = self._population = process.table(discount)

    def share_outside_data(self, q: QFunction) -> float:
        """Of the long-run population that acts on Q."""
        population = long_run_of(q, self._population)
        spending, hours = greedy_choices(q, population.observations(q.task.budget))
        return self.fit.range.share_outside(spending, population.mass, hours)
