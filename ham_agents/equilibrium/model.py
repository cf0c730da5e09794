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
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean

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
from ham_env.data.transitions import Transitions
from ham_env.data.validation import ShockReview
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
    """It keeps every dataset that it is given, since neither the utility nor the shocks depend on prices.

    `review` says what a user's log showed about the estimate's assumptions. A simulator's rows meet them.
    """

    def __init__(self, economy: Economy) -> None:
        self.economy = economy
        self.review: ShockReview | None = None
        self.lives: Lives | None = None
        self._transitions: list[tuple[float, LaborTransitions]] = []  # each dataset's, with its log wage
        self._rewards: Rewards | None = None
        self._fit: FittedUtility | None = None
        self._chain: ChainEstimate | None = None

    @classmethod
    def from_log(cls, economy: Economy, data: Transitions) -> ModelEstimator:
        """From a log of unknown origin, in which each draw of a shock counts once."""
        estimator, sample = cls(economy), read_sample(data, None)
        estimator.review = review = ShockReview(
            economy,
            sample.observations,
            sample.choice,
            sample.next_observations,
            sample.terminals,
            simulated=data.behavior != "unknown",
        )
        rewards = Rewards.of(sample, MAX_REWARDS)
        rewards = rewards.distinct() if len(review.rows) < len(data) else rewards
        estimator._pool(sample, review.rows, rewards)
        return estimator

    def add(self, data: Transitions) -> None:
        """Independent rows from the simulator."""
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
        assert self._rewards is not None
        fitted = len(self._fit.logged.spending) if self._fit else 0
        if len(self._rewards.spending) > (fitted if final else 4 * fitted):
            self._fit = FittedUtility(self._rewards, self._task)
        degree, spread = self.fit.homogeneity(self.fit.utility)
        if final and self.economy.market.growth and not spread < MOST_INHOMOGENEITY:
            raise ValueError(
                "growth needs a utility that is homogeneous in consumption, but the fitted utility's "
                f"degree of homogeneity varies by {spread:.2g} around {degree:.2g}. If the rewards are "
                "noisy, collect more transitions"
            )
        self._homogeneous = bool(self.economy.market.growth) or spread < MOST_INHOMOGENEITY
        return self._with(
            self.fit.utility, self.chain.estimate(), self.lives.survival if self.lives else None
        )

    def draw(self, rng: np.random.Generator) -> Economy:
        """An economy from the posterior of the utility, the transition matrix and survival."""
        utility, shocks = self.fit.draw(rng), self.chain.draw(rng)
        return self._with(utility, shocks, self.lives.draw(rng) if self.lives else None)

    def covers(self, wage: float) -> bool:
        """Whether the transitions were logged near enough to this wage to hold at it."""
        logged = self.chain.log_wages
        return not self.economy.shocks.follows_wage or abs(math.log(wage) - fmean(logged)) < 2 * WAGE_STEP

    @property
    def fit(self) -> FittedUtility:
        assert self._fit is not None
        return self._fit

    @property
    def chain(self) -> ChainEstimate:
        self._chain = self._chain or self._count()
        return self._chain

    def _pool(self, sample: Sample, rows: Array | slice, rewards: Rewards) -> None:
        self._task, self._chain, lives = sample.task, None, Lives.of(sample, rows)
        self._transitions.append((math.log(sample.task.budget.wage), labor_transitions(sample, rows)))
        self.lives = self.lives + lives if self.lives and lives else lives
        if self._rewards is None:
            self._rewards = rewards
        elif len(self._rewards.spending) < MAX_REWARDS:
            self._rewards += rewards

    def _count(self) -> ChainEstimate:
        shocks, datasets = self.economy.shocks, self._transitions
        groups = [datasets]
        if shocks.follows_wage:  # only rounds near the latest wage count, as a lower half and a higher one
            near = [each for each in datasets if abs(each[0] - datasets[-1][0]) < 4 * WAGE_STEP]
            near.sort(key=lambda each: each[0])
            groups = [half for half in (near[: len(near) // 2], near[len(near) // 2 :]) if half]
        log_wages = tuple(float(np.mean([wage for wage, _ in group])) for group in groups)
        counts = [sum((each for _, each in group[1:]), group[0][1]).counted() for group in groups]
        if self.review and self.review.dates is not None:
            counts = [PanelCounts(each.levels, each.counts, self.review.dates) for each in counts]
        return ChainEstimate(datasets[0][1].states, counts, log_wages, shocks.start)

    def _with(self, utility: PeriodUtility, shocks: Shocks, survival: Array | None) -> Economy:
        economy, ages = self.economy, self.economy.demography
        degree = self.fit.homogeneity(utility)[0] if self._homogeneous else None
        preferences = GivenUtility.beside(economy.preferences, utility, economy.unit, degree)
        if isinstance(ages, LifeCycle) and survival is not None:
            ages = replace(ages, survival=tuple(survival))
        return replace(economy, preferences=preferences, shocks=shocks, demography=ages)


@dataclass(frozen=True)
class ChainEstimate:
    """Transition counts at each of `log_wages`. `shares` weighs the permanent types, if the user gave any."""

    states: States
    groups: list[TransitionCounts]
    log_wages: tuple[float, ...]
    shares: Array | None

    def estimate(self) -> EstimatedShocks:
        """The frequencies or, if their stationary distribution is not determined, the posterior mean."""
        if self._determined:
            return self._shocks([group.transition for group in self.groups])
        return self._shocks([group.with_prior(self._allowed) for group in self.groups])

    def draw(self, rng: np.random.Generator) -> EstimatedShocks:
        return self._shocks([group.draw(self._allowed, rng) for group in self.groups])

    def unidentified(self, one_log: bool) -> tuple[str, bool] | None:
        """What the transitions leave unidentified, if anything, and whether the equilibrium depends on it.

        `one_log` is stricter, because a log cannot be asked for more rows.
        """
        counts, levels = self._pooled.counts, self.states.levels
        left, entered = counts.any(axis=1), counts.any(axis=0)
        if not left.all():
            message = (
                f"no logged transition starts at labor {shown(levels[~left])}: that state was never left"
            )
            return message, bool((entered & ~left).any() or left.mean() <= 0.5)
        if self.shares is not None and self._determined:
            return None
        absorbing = min(self._types, key=len)
        if self._determined and 2 * len(absorbing) > len(levels):
            return None
        smoothed = Chain(levels, self._pooled.with_prior(self._allowed), self.shares).shares
        message = (
            f"the state at labor {shown(levels[absorbing])} was never left in {counts[absorbing].sum():,.0f} "
            f"logged transitions, so the data cannot tell whether it is permanent"
        )
        return message, bool(one_log or not self._determined or smoothed[absorbing].sum() < 0.99)

    def _shocks(self, tables: list[Array]) -> EstimatedShocks:
        return EstimatedShocks(self.states, tuple(tables), self.log_wages, shares=self.shares)

    @cached_property
    def _pooled(self) -> TransitionCounts:
        return TransitionCounts(self.states.levels, np.sum([group.counts for group in self.groups], axis=0))

    @cached_property
    def _types(self) -> list[Array]:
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
    log_wages: tuple[float, ...] = ()
    shares: Array | None = field(default=None, kw_only=True)

    def process(self, wage: float) -> Process:
        if len(self.tables) == 1:
            return self._chains[0]
        low, high = self.log_wages
        # A line through the two, which flattens where they are too close to show a slope, and far from both.
        offset = np.clip(math.log(wage) - (low + high) / 2, -3 * WAGE_STEP, 3 * WAGE_STEP)
        weight = 0.5 + offset * (high - low) / ((high - low) ** 2 + (WAGE_STEP / 4) ** 2)
        lower, higher = (table / table.sum(axis=1, keepdims=True) for table in self.tables)
        return self._chain(np.maximum(lower + weight * (higher - lower), (lower + higher) / 4))

    @cached_property
    def _chains(self) -> list[Chain]:
        return [self._chain(table) for table in self.tables]

    def _chain(self, table: Array) -> Chain:
        return Chain(self.states.levels, table, self.shares, self.states)
