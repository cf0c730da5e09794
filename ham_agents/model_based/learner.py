"""The model-based estimate of one household's policy: estimate its model from a log, and solve that."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ham_agents.learner import Iteration, Learner, LearnerConfig, Metrics
from ham_agents.model_based.spending import FittedUtility, Rewards, greedy_choices
from ham_agents.model_based.survival import Lives
from ham_agents.model_based.transition_matrix import labor_transitions
from ham_agents.sample import Sample, read_sample
from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.ages import LifeCycleBudget, LifeCycleProcess
from ham_env.economy.budget import Budget
from ham_env.economy.chain import Chain
from ham_env.economy.observed_prices import budget_terms
from ham_env.economy.regularized import QFunction
from ham_env.economy.states import StateTable
from ham_env.economy.task import Task
from ham_env.economy.utility import Disutility, PeriodUtility, Separable, Utility
from ham_env.household.backward import Problem, iterate
from ham_env.household.best_response import EulerQ
from ham_env.market.forward import grid_points
from ham_env.market.population import long_run_of


@checks.suggests_names
@dataclass(frozen=True)
class ModelBasedConfig(LearnerConfig):
    """The model-based estimate of a household's policy. It is not fitted Q-iteration, and has no head.

    It fits a concave utility of spending and hours to the rewards, estimates the transition matrix from the
    logged shocks, and solves that model by the endogenous grid method. `CFQIConfig(reward="spending")` is
    another name for it.

    Args:
        iterations: The most backward steps. By default, enough to converge.
        tolerance: Iteration stops once the error left in consumption is a millionth of this.
        regularizer: "entropy" or "quadratic", for `sample_action`.
        evaluate_every: Steps between calls of `fit`'s evaluators.
        seed: For `sample_action`.

    Example::

        learner = ModelBasedConfig().create()
        learner.fit(ham_env.load_dataset("aiyagari/uniform-10k-v0"))
        learner.predict([[4.0, 1.0]])  # the action of an employed household with assets of 4
    """

    iterations: int | None = None
    tolerance: float = 1e-2
    regularizer: str = "entropy"
    evaluate_every: int = 25
    seed: int = 0
    reward = "spending"

    def create(self, device: Any = None, enable_ddp: bool = False) -> ModelBased:
        """A learner with these settings, not yet fitted. It runs on the CPU, whatever the `device`."""
        return ModelBased(self)


class ModelBased(Learner):
    """The learner of `ModelBasedConfig`, with CFQI's interface.

    The last metrics of a fit hold `share_outside_data`: the share of the stationary population that spends
    outside the logged range.
    """

    def _iterate(self, dataset: Any) -> Iterator[Iteration]:
        sample = read_sample(dataset, self._built)
        model = HouseholdModel(sample)
        for note in model.notes:
            warnings.warn(note, stacklevel=6)
        for each in self._solve(sample.task, model.fit.utility, model.states):
            yield replace(each, conclude=partial(model.coverage, each.q))

    def _iterate_known(
        self, task: Task, transition: Array, utility: Utility, toil: Disutility | None
    ) -> Iterator[Iteration]:
        return self._solve(task, Separable(utility, toil), task.table(transition))

    def _solve(self, task: Task, utility: PeriodUtility, states: StateTable) -> Iterator[Iteration]:
        """The exact solver's backward steps, on the estimated model. They are cheap, so they go far."""
        grid = task.grid(grid_points(states))
        for step, error in iterate(Problem(Period(task.budget, utility), states, grid)):
            q = EulerQ(task, utility, states, grid, step.c_endogenous)
            yield Iteration(q, error * (1 - task.discount), error < 1e-6 * self.config.tolerance)

    @property
    def q_function(self) -> Any:
        """The estimated model's Q-function, of savings in levels rather than of actions."""
        q = super().q_function
        return AtObservedPrices(q) if q.task.observe_prices else q

    def _greedy(self, observations: Array) -> Array:
        return self.regularized_policy(0.0).sample(observations, self.draws)


class AtObservedPrices:
    """A model-based Q-function for every market condition: each row is answered at the prices that it shows.

    The estimated model is solved again for each `z`. `solved` is its solution at the task's own.
    """

    def __init__(self, solved: EulerQ) -> None:
        self.solved = solved
        self.task = solved.task

    def q(self, observations: Array, *choices: Array) -> Array:
        return self._by_prices(EulerQ.q, observations, *choices)

    def predict_value(self, observations: Array, actions: Array) -> Array:
        return self._by_prices(EulerQ.predict_value, observations, actions)

    def best_savings(self, observations: Array) -> Array:
        return self._by_prices(EulerQ.best_savings, observations)

    def best_hours(self, observations: Array, savings: Array) -> Array:
        return self._by_prices(EulerQ.best_hours, observations, savings)

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        return self.solved.bounds(observations)

    def _by_prices(self, method: Callable[..., Array], observations: Array, *rest: Array) -> Array:
        """The method, called once for each `z` with that z's rows of every argument."""
        prices = observations[:, -len(self.task.budget.z) :].astype(np.float32)
        distinct, which = np.unique(prices, axis=0, return_inverse=True)
        result = method(self.solved, observations, *rest)
        for index, z in enumerate(distinct.tolist()):
            rows = which.ravel() == index
            result[rows] = method(
                _solved_at(self.solved, tuple(z)), observations[rows], *(a[rows] for a in rest)
            )
        return result


@lru_cache(maxsize=32)
def _solved_at(q: EulerQ, z: tuple[float, ...]) -> EulerQ:
    budget: Any = q.task.budget
    terms: dict[str, Any] = budget_terms(budget) | {"z": z}
    budget = budget.economy.under(z).budget if budget.economy else Budget(**terms)
    steps = iterate(Problem(Period(budget, q.utility), q.states, q.grid))
    solution = next(step for step, error in steps if error < 1e-8)
    return EulerQ(replace(q.task, budget=budget), q.utility, q.states, q.grid, solution.c_endogenous)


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

    def coverage(self, q: QFunction) -> Metrics:
        """The share of the long-run population under Q that spends outside the logged range. Much warns."""
        population = long_run_of(q, self._population)
        spending, hours = greedy_choices(q, population.observations(q.task.budget))
        share = self.fit.range.share_outside(spending, population.mass, hours)
        if note := self.fit.range.note(share):
            warnings.warn(note, stacklevel=6)
        return {"share_outside_data": share}
