"""The model-based estimate: an economy whose utility is fitted and whose transition matrix is counted.

    ModelEstimator    pools datasets, and puts the estimates in place of the economy's true parts
    ChainEstimate     the transition matrix, draws from its posterior, and what the data leave unidentified
    EstimatedShocks   one such matrix, as a part of an economy

Of the true economy this reads only what a learner may know: its `task`, its market and its government,
whether shocks follow the wage, and what no transition can show: the shares of permanent types, the growth of
births, and any `newborn_shares` that the user stated. Survival is estimated, like the transition matrix.
"""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from statistics import fmean
from typing import Any

import numpy as np

from ham_agents.model_based.spending import FittedUtility, Rewards
from ham_agents.model_based.survival import Lives
from ham_agents.model_based.transition_matrix import (
    LaborTransitions,
    PanelCounts,
    TransitionCounts,
    labor_transitions,
)
from ham_agents.sample import Sample, read_sample
from ham_env.checks import Array, shown
from ham_env.data.shock_review import ShockReview
from ham_env.data.transitions import Transitions
from ham_env.economy.chain import Chain, Process, permanent_types
from ham_env.economy.demography import LifeCycle
from ham_env.economy.economy import Economy
from ham_env.economy.preferences import GivenUtility
from ham_env.economy.shocks import Shocks
from ham_env.economy.states import States
from ham_env.economy.utility import PeriodUtility

WAGE_STEP = 0.01  # where shocks follow the wage, rounds log this far below and above it, to show the slope
MAX_REWARDS = 2_000_000  # more would cost memory, and add no precision
MOST_INHOMOGENEITY = 0.1  # by which a fitted utility's degree may vary, and still allow balanced growth


class ModelEstimator:
    """Pools every dataset that it is given, since neither the utility nor the shocks depend on prices.

    Attributes:
        economy: The one whose utility, shocks and survival are replaced by estimates.
        review: What a user's log showed about the estimate's assumptions. A simulator's rows meet them.
        lives: In a life cycle, the deaths and survivals at each age.
        fit: The utility, once `estimate` has been called.
    """

    review: ShockReview | None = None
    lives: Lives | None = None
    fit: FittedUtility

    def __init__(self, economy: Economy) -> None:
        self.economy = economy
        self._transitions: list[tuple[float, LaborTransitions]] = []  # each dataset's, with its log wage
        self._fitted_rows = -1

    @classmethod
    def from_log(cls, economy: Economy, data: Transitions) -> ModelEstimator:
        """From a log of unknown origin, in which each draw of a shock counts once."""
        estimator = cls(economy)
        sample = read_sample(data, None)
        estimator.review = review = ShockReview(
            economy,
            sample.observations,
            sample.choice,
            sample.next_observations,
            sample.terminals,
            simulated=data.behavior != "unknown",
        )
        rewards = Rewards.of(sample, MAX_REWARDS)
        estimator._pool(sample, review.rows, rewards.distinct() if len(review.rows) < len(data) else rewards)
        return estimator

    def add(self, data: Transitions) -> None:
        """Pool independent rows from the simulator."""
        sample = read_sample(data, None)
        self._pool(sample, slice(None), Rewards.of(sample, MAX_REWARDS))

    def applied_to(self, economy: Economy) -> ModelEstimator:
        """The same estimates, for another economy with the same utility and shocks."""
        self.estimate()
        other = copy.copy(self)
        other.economy = economy
        return other

    def estimate(self, final: bool = True) -> Economy:
        """The estimated economy. Until `final`, the utility is refitted only when the rewards quadruple."""
        if len(self._rewards) > (1 if final else 4) * self._fitted_rows:
            self.fit = FittedUtility(self._rewards, self._task)
            self._fitted_rows = len(self._rewards)
        degree, spread = self.fit.homogeneity(self.fit.utility)
        if final and self.economy.market.growth and not spread < MOST_INHOMOGENEITY:
            raise ValueError(
                "growth needs a utility that is homogeneous in consumption, but the fitted utility's "
                f"degree of homogeneity varies by {spread:.2g} around {degree:.2g}. If the rewards are "
                "noisy, collect more transitions"
            )
        self._homogeneous = bool(self.economy.market.growth) or spread < MOST_INHOMOGENEITY
        return self._economy_with(self.fit.utility, self.chain.estimate(), self.lives and self.lives.survival)

    def draw(self, rng: np.random.Generator) -> Economy:
        """An economy from the posterior of the utility, the transition matrix and survival."""
        return self._economy_with(
            self.fit.draw(rng), self.chain.draw(rng), self.lives and self.lives.draw(rng)
        )

    def covers(self, wage: float) -> bool:
        """Whether the transitions were logged near enough to this wage to hold at it."""
        logged = self.chain.log_wages
        return not self.economy.shocks.follows_wage or abs(math.log(wage) - fmean(logged)) < 2 * WAGE_STEP

    @cached_property
    def chain(self) -> ChainEstimate:
        """The transition counts of all the data so far."""
        datasets = self._transitions
        groups = [datasets]
        if self.economy.shocks.follows_wage:  # rounds near the latest wage, as a lower half and a higher one
            near = [each for each in datasets if abs(each[0] - datasets[-1][0]) < 4 * WAGE_STEP]
            near.sort(key=lambda each: each[0])
            groups = [half for half in (near[: len(near) // 2], near[len(near) // 2 :]) if half]
        log_wages = tuple(fmean(wage for wage, _ in group) for group in groups)
        counts = [reduce(operator.add, (each for _, each in group)).counted() for group in groups]
        if self.review and self.review.dates is not None:
            counts = [PanelCounts(each.levels, each.counts, self.review.dates) for each in counts]
        return ChainEstimate(datasets[0][1].states, counts, log_wages, self.economy.shocks.start)

    def _pool(self, sample: Sample, rows: Array | slice, rewards: Rewards) -> None:
        """Add these rewards, and the shocks and deaths in these rows of the sample."""
        if not self._transitions:
            self._rewards = rewards
        elif len(self._rewards) < MAX_REWARDS:
            self._rewards += rewards
        self._task = sample.task
        self._transitions.append((math.log(sample.task.budget.wage), labor_transitions(sample, rows)))
        vars(self).pop("chain", None)  # so that it is counted again
        lives = Lives.of(sample, rows)
        self.lives = self.lives + lives if self.lives and lives else lives

    def _economy_with(self, utility: PeriodUtility, shocks: Shocks, survival: Any) -> Economy:
        """The economy with these parts in place of its own. `survival` is None without a life cycle."""
        economy = self.economy
        degree = self.fit.homogeneity(utility)[0] if self._homogeneous else None
        preferences = GivenUtility.replacing(economy.preferences, utility, economy.unit, degree)
        ages = economy.demography
        if isinstance(ages, LifeCycle):
            ages = replace(ages, survival=tuple(survival))
        return replace(economy, preferences=preferences, shocks=shocks, demography=ages)


@dataclass(frozen=True)
class ChainEstimate:
    """Transition counts between `states`, in one group for each of `log_wages`.

    There are two groups only where shocks follow the wage. `shares` weighs any permanent types.
    """

    states: States
    groups: list[TransitionCounts]
    log_wages: tuple[float, ...]
    shares: Array | None

    def estimate(self) -> EstimatedShocks:
        """The frequencies or, if their stationary distribution is not determined, the posterior mean."""
        return self._shocks(
            each.transition if self._determined else each.with_prior(self._allowed) for each in self.groups
        )

    def draw(self, rng: np.random.Generator) -> EstimatedShocks:
        """Shocks from the posterior."""
        return self._shocks(each.draw(self._allowed, rng) for each in self.groups)

    def unidentified(self, one_log: bool) -> tuple[str, bool] | None:
        """What the transitions leave unidentified, if anything, and whether the equilibrium depends on it.

        `one_log` is stricter, because a log cannot be asked for more rows.
        """
        counts = self._pooled.counts
        levels = self.states.levels
        left, entered = counts.any(axis=1), counts.any(axis=0)
        if not left.all():
            message = (
                f"no logged transition starts at labor {shown(levels[~left])}: that state was never left"
            )
            return message, bool((entered & ~left).any() or left.mean() <= 0.5)
        absorbing = min(self._types, key=len)
        if self._determined and (self.shares is not None or 2 * len(absorbing) > len(levels)):
            return None
        smoothed = Chain(levels, self._pooled.with_prior(self._allowed), self.shares).shares
        message = (
            f"the state at labor {shown(levels[absorbing])} was never left in {counts[absorbing].sum():,.0f} "
            f"logged transitions, so the data cannot tell whether it is permanent"
        )
        return message, bool(one_log or not self._determined or smoothed[absorbing].sum() < 0.99)

    def _shocks(self, tables: Iterable[Array]) -> EstimatedShocks:
        return EstimatedShocks(self.states, tuple(tables), self.log_wages, shares=self.shares)

    @cached_property
    def _pooled(self) -> TransitionCounts:
        return TransitionCounts(self.states.levels, np.sum([group.counts for group in self.groups], axis=0))

    @cached_property
    def _types(self) -> list[Array]:
        """The sets of states that no logged transition leaves."""
        return permanent_types(self._pooled.transition)

    @cached_property
    def _determined(self) -> bool:
        """Whether the frequencies, with any `shares`, give one stationary distribution in which some work."""
        employed = self.states.levels[np.concatenate(self._types)].any()
        if self.shares is None:
            return bool(employed) and len(self._types) == 1
        # The known shares are even within each true type, so uneven ones show that types were confused.
        return bool(employed) and all(np.ptp(self.shares[each]) == 0 for each in self._types)

    @cached_property
    def _allowed(self) -> Array:
        """The transitions that may be possible though never seen: all, except out of a permanent type."""
        allowed = np.ones(self._pooled.counts.shape, bool)
        for each in self._types if self.shares is not None and len(self._types) > 1 else ():
            allowed[each] = np.isin(np.arange(len(allowed)), each)
        return allowed


@dataclass(frozen=True, eq=False)
class EstimatedShocks(Shocks):
    """One transition matrix or, where shocks follow the wage, two: at a lower and at a higher log wage."""

    states: States
    tables: tuple[Array, ...]
    log_wages: tuple[float, ...]
    shares: Array | None = field(default=None, kw_only=True)

    def process(self, wage: float) -> Process:
        if len(self.tables) == 1:
            return self._only_chain
        low, high = self.log_wages
        # A line through the two, which flattens where they are too close to show a slope, and far from both.
        offset = np.clip(math.log(wage) - (low + high) / 2, -3 * WAGE_STEP, 3 * WAGE_STEP)
        weight = 0.5 + offset * (high - low) / ((high - low) ** 2 + (WAGE_STEP / 4) ** 2)
        lower, higher = (table / table.sum(axis=1, keepdims=True) for table in self.tables)
        return self._chain(np.maximum(lower + weight * (higher - lower), (lower + higher) / 4))

    @cached_property
    def _only_chain(self) -> Chain:
        return self._chain(self.tables[0])

    def _chain(self, table: Array) -> Chain:
        return Chain(self.states.levels, table, self.shares, self.states)
