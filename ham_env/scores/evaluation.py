"""Scores of a policy against the optimum.

By the performance difference lemma, a policy falls short of V* by the discounted sum of V*(s) - Q*(s, a)
along its own trajectories. That regret is what is computed here: it is small and smooth where values are
large, so a grid or a simulation adds little error to it.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ham_env import checks, plotting
from ham_env.checks import Array
from ham_env.economy.actions import uniform_holdings
from ham_env.economy.budget import equivalent_total
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Totals
from ham_env.economy.policies import Policy, RandomPolicy, UniformPolicy, action_distribution, household_types
from ham_env.economy.states import spread_on
from ham_env.economy.task import Task
from ham_env.envs.stochastic import HistoryPolicy, SampledPolicy, needs_history
from ham_env.envs.translation import translated, with_history
from ham_env.household.best_response import Household
from ham_env.market import long_run
from ham_env.market.exact import cap_note, optimum_of
from ham_env.market.forward import Distribution
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.history import BURN_IN, live_through, stratified_history
from ham_env.market.lifetime import Lifetime
from ham_env.market.population import make_population
from ham_env.scores.rollouts import discount_weights, episodes, standard_error, step_regret
from ham_env.unwrap import view_of

REPLICATIONS = 12  # independent estimates for a policy that draws its own noise
CHOICES, _MIN_POINTS = 1_500_000, 60  # a random policy's grid is thinned to this many choices in all
HOUSEHOLDS = 500  # who are simulated by default


@dataclass(frozen=True)
class Score:
    """How a policy compares with the optimal one. `evaluate` returns it.

    Attributes:
        value: Expected discounted utility from the reset distribution, which in a life cycle is birth.
        consumption_loss: The share λ such that the optimal policy, with all its consumption scaled by 1 - λ,
            has that value.
        normalized: 0 for the uniform policy and 100 for the optimum. NaN where the uniform policy's value
            is minus infinity, as it is without home production at risk aversion 2 or more.
        capital_gap: (A - B) / K - 1, where A is the stationary mean assets under the policy, B government
            debt and K the firm's demand. For bonds, (A - B) / (borrowing limit + B). With aggregate shocks,
            K is mean capital under the law of motion, and a policy that needs its history gets NaN.
        standard_error: Of `consumption_loss`. It is 0 where nothing is sampled.
    """

    value: float
    consumption_loss: float
    normalized: float
    capital_gap: float
    standard_error: float

    def __repr__(self) -> str:
        error = f" ± {100 * self.standard_error:.2g}%" if self.standard_error else ""
        return (
            f"Score(consumption_loss={100 * self.consumption_loss:.3g}%{error}, "
            f"normalized={self.normalized:.5g}, value={self.value:.5g}, capital_gap={self.capital_gap:.3g})"
        )

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with one row, and a column for each attribute."""
        return checks.require("pandas", "pandas").DataFrame([asdict(self)])

    def plot(self) -> Any:
        """A Matplotlib figure of the consumption loss, the normalized score and the capital gap."""
        figure, axes = plotting.panels(3, 1, 6.0, 1.2)
        panels = (
            ("Consumption loss", 100 * self.consumption_loss, "%", {0: "optimum"}),
            ("Normalized score", self.normalized, "", {0: "uniform policy", 100: "optimum"}),
            ("Capital gap", 100 * self.capital_gap, "%", {0: "market clears"}),
        )
        for ax, (name, value, unit, references) in zip(axes, panels, strict=True):
            ax.set_title(f"{name}: {f'{value:.4g}{unit}' if math.isfinite(value) else 'n/a'}", loc="left")
            ax.plot(value, 0, **plotting.series(0) | {"markersize": 7})
            for position, label in references.items():
                ax.axvline(position, color="0.5", linewidth=1)
                ax.annotate(label, (position, 0.6), ha="center", fontsize=8, backgroundcolor="white")
            ax.set(yticks=[], ylim=(-1, 1.2))
            ax.spines["left"].set_visible(False)
            ax.margins(x=0.12)
        if self.standard_error:
            axes[0].errorbar(100 * self.consumption_loss, 0, xerr=200 * self.standard_error, capsize=3)
            axes[0].set_title("± 2 standard errors", loc="right", fontsize=8)
        return figure


class Reference(NamedTuple):
    """What every score in an economy is measured against: the optimal and the uniform policy."""

    optimum: Household
    life: Lifetime
    uniform_regret: float
    note: str | None


def evaluate(policy: Policy, env: Any, *, households: int | None = None, seed: int = 0) -> Score:
    """Score a policy against the exact optimum, by its regret

        V* - V = E[Σ γᵗ (V*(sₜ) - Q*(sₜ, aₜ))],

    where s₀ comes from the reset distribution and the actions from the policy, and the sum ends at death.
    With one asset, the expectation is computed on a grid. With several, or with aggregate shocks, it is
    simulated. A policy that draws its own noise is called many times at each state, and gets its expected
    loss with a standard error. A policy that needs its history is simulated, one episode at a time.

    Args:
        policy: A function from a batch of observations to a batch of actions, an object with such a
            `predict`, or a `torch.nn.Module`. One that needs its history has `reset()` and
            `predict(observation, reward)`, like d3rlpy's `as_stateful_wrapper` of a Decision Transformer.
        env: A single or vector environment. The policy acts from outside its wrappers.
        households: How many to simulate, where the score is simulated. By default 500, or 100 for a policy
            that needs its history.
        seed: For that simulation. It does not seed the policy's own noise.

    Example:
        >>> score = evaluate(lambda seen: np.full((len(seen), 1), 0.7), gym.make("Aiyagari-v0"))
        >>> f"{score.consumption_loss:.2%}"
        '1.91%'
    """
    view = view_of(env)
    economy, history = view.economy, needs_history(policy)
    households = simulated_households(policy, households)
    seed = checks.seed(seed)
    economy.task.check_policy(policy)
    reference = reference_of(economy)
    if reference.note:
        warnings.warn(reference.note, stacklevel=2)
    with with_history(policy, view) if history else translated(policy, view) as bare:
        regret, error, capital, labor = _regret(bare, reference.optimum, households, seed)
        if not isinstance(economy, CycleEconomy):
            gap = _capital_gap(economy, capital, labor)
        else:
            gap = math.nan if isinstance(bare, HistoryPolicy) else _cycle_capital_gap(economy, bare)
    loss = -reference.life.equivalent(-regret)
    return Score(
        value=reference.life.value - regret + reference.optimum.offset,
        consumption_loss=loss,
        normalized=100 * (1 - regret / reference.uniform_regret),
        capital_gap=gap,
        standard_error=-reference.life.equivalent(-regret - error) - loss,
    )


def simulated_households(policy: Policy, households: int | None) -> int:
    """The checked argument, or its default, which is lower where episodes must be run one at a time."""
    if households is None:
        return 100 if needs_history(policy) else HOUSEHOLDS
    return checks.integer("households", households, 2, 1_000_000)


def optimal_lifetime(optimum: Household, start: Array) -> Lifetime:
    """The optimal lives of a population, whose mass has shape (states, the optimum's asset nodes)."""
    choices = GridPolicy.optimal(optimum.problem, optimum.step)
    return Lifetime.of(choices, long_run.occupancy(choices.operator())(start))


def _cycle_capital_gap(economy: CycleEconomy, policy: Policy) -> float:
    start = make_population(economy).distribution
    try:
        history = live_through(economy, policy, start, stratified_history(economy))
    except ValueError:  # its capital runs out
        return -1.0
    return float(history.capital.mean() / history.forecast[BURN_IN:].mean() - 1)


def _capital_gap(economy: Economy, capital: float, labor: float) -> float:
    demand = economy.aggregates.capital.sum(keepdims=True)
    aggregates = economy.aggregates._replace(capital=demand)
    totals = Totals(np.array([capital]), labor if economy.chooses_hours else economy.labor)
    with np.errstate(divide="ignore", invalid="ignore"), contextlib.suppress(ValueError):
        return float(economy.market.residuals(aggregates, totals, economy.borrowing_limit)[0])
    return math.nan  # bonds that nobody may issue


def check_scorable(economy: Economy) -> None:
    """Raise if the economy has no single discount, or if no policy has a meaningful value in it."""
    economy.check_one_discount("score")
    unit = economy.task.unit
    nearly_nothing, little = economy.utility.marginal(unit * np.array([1e-6, 1e-5]))
    if (
        nearly_nothing / little > (20 if economy.AGGREGATE_SHOCKS else 9.9)
        and economy.poorest < 1e-9 * unit
        and not economy.states.cohorts
    ):
        remedy = (
            "Set a benefit above 0"
            if economy.AGGREGATE_SHOCKS
            else "borrowing_limit is at the natural limit: lower it a little"
        )
        raise ValueError(
            "some households start with nothing to spend, and their very negative utility dominates every "
            f"policy's value, so none can be scored. {remedy}"
        )


@lru_cache(maxsize=8)
def reference_of(economy: Economy) -> Reference:
    check_scorable(economy)
    optimum, budget, unit = optimum_of(economy), economy.budget, economy.task.unit
    # The integral of a utility that falls as fast as -1 / c is infinite.
    nearly_nothing, little = economy.utility.marginal(unit * np.array([1e-6, 1e-5]))
    uniform_diverges = nearly_nothing / little > 99.9
    if budget.max_hours:  # and so is that of one which falls as fast as -1 / leisure
        levels = economy.period_utility.level(
            np.full(3, unit), budget.max_hours * (1 - np.array([1e-6, 1e-5, 1e-4]))
        )
        uniform_diverges |= levels[1] - levels[0] > 9.9 * (levels[2] - levels[1]) > 0
    start = Distribution.at_reset(economy.states, optimum.grid)
    if budget.assets > 1:  # reset portfolios are not the best ones, and so are worth less than their total
        holdings = np.column_stack(
            uniform_holdings(budget, np.random.default_rng(0).random((budget.assets, 400_000)))
        )
        totals = equivalent_total(budget, holdings, optimum.grid)
        wealth = spread_on(optimum.grid, totals, np.full(len(totals), 1 / len(totals)))
        start = Distribution.over(economy.states, optimum.grid, np.outer(economy.states.shares, wealth))
    uniform_regret = (
        math.nan
        if uniform_diverges
        else _regret(UniformPolicy(), optimum, 500 if economy.AGGREGATE_SHOCKS else 4000, 0)[0]
    )
    return Reference(optimum, optimal_lifetime(optimum, start.mass), uniform_regret, cap_note(optimum))


def _regret(
    policy: Policy | HistoryPolicy, optimum: Household, households: int, seed: int
) -> tuple[float, ...]:
    """Mean regret, its standard error, and the stationary capital and labour."""
    if isinstance(policy, HistoryPolicy):
        return _simulated_regret(policy, optimum, households, seed)
    sampled = isinstance(policy, SampledPolicy)
    stateful = isinstance(policy, SampledPolicy) and policy.stateful
    if optimum.economy.budget.assets == 1 and not optimum.economy.AGGREGATE_SHOCKS and not stateful:
        return _grid_regret(policy, optimum, REPLICATIONS if sampled else 1)
    if not sampled:
        return _simulated_regret(policy, optimum, households, seed)
    # All rows of a batch may share one draw of the noise, so only whole simulations are independent.
    seeds = np.random.SeedSequence(seed).generate_state(REPLICATIONS).tolist()
    regret, _, capital, labor = np.transpose(
        [_simulated_regret(policy, optimum, households, s) for s in seeds]
    )
    return float(regret.mean()), float(standard_error(regret)), float(capital.mean()), float(labor.mean())


def _grid_regret(policy: Policy, optimum: Household, replications: int) -> tuple[float, ...]:
    """By exact policy evaluation on the asset grid: the discounted occupancy times each state's regret."""
    economy, budget = optimum.economy, CHOICES // len(optimum.states)
    grid = scoring_grid(economy, affordable_points(policy, economy.task, budget, len(optimum.grid)))
    start = Distribution.at_reset(economy.states, grid)
    best = optimum.maximum(start.states)
    regret = error = capital = labor = 0.0
    for share, kind in household_types(policy):
        flows, occupancies = np.empty((2, replications, len(best)))
        for flow, occupancy in zip(flows, occupancies, strict=True):
            choices = GridPolicy.of(economy, grid, kind)
            operator, shape = choices.operator(), (len(best), -1)
            q = optimum.q(start.states, choices.savings.reshape(*shape, 1), choices.hours.reshape(shape))
            flow[:] = best - choices.mean(q.reshape(choices.savings.shape)).ravel()
            occupancy[:] = long_run.occupancy(operator)(start.mass).ravel()
            totals = totals_of(choices.sums(long_run.stationary(operator, start.mass), taxes=False))
            capital += share * float(totals.assets[0]) / replications
            labor += share * totals.labor / replications
        # Averaging before multiplying: within one replication, the two factors' errors are correlated.
        regret += share * float(occupancies.mean(axis=0) @ flows.mean(axis=0))
        error += share * float(standard_error((occupancies * flows).sum(axis=1)))
    return regret, error, capital, labor


def affordable_points(policy: Policy, task: Task, choices: int, most: int) -> int:
    """Asset nodes for about this many choices in a state. A policy's noise hides that of a coarser grid."""
    if not isinstance(policy, RandomPolicy):
        return most
    one = task.observe(task.grid(2)[:1], np.zeros(1, int))
    actions = action_distribution(policy.types()[0][1], task, one)[1].size
    return min(max(choices // actions, _MIN_POINTS), most)


def scoring_grid(economy: Economy, points: int) -> Array:
    """The solvers' asset grid, with more nodes next to the borrowing limit if some have no income there."""
    grid = economy.task.grid(points)
    if economy.poorest < 1e-9 * economy.task.unit and not economy.AGGREGATE_SHOCKS:
        # The first node's regret is then huge, so small savings must not be rounded down to it.
        grid = np.insert(grid, 1, grid[0] + (grid[1] - grid[0]) * 0.6 ** np.arange(36, 0, -1))
    return grid


def _simulated_regret(
    policy: Policy | HistoryPolicy, optimum: Household, size: int, seed: int
) -> tuple[float, ...]:
    economy, task, draws = optimum.economy, optimum.task, np.random.default_rng(seed)
    weights = discount_weights(task)
    steps = episodes(policy, economy, size, draws, len(weights))
    regret, supplied = np.zeros(size), []
    for weight, step in zip(weights, steps, strict=True):
        regret += weight * step_regret(optimum, step)
        observations, choice = task.decode(step.observations, step.actions)
        labor = task.budget.efficiency(task.entries(observations).T) * choice.hours
        supplied.append([choice.total @ step.alive, labor @ step.alive, step.alive.sum()])
    if task.states.lifespan:  # one cohort's ages stand for the population. Older cohorts were born smaller
        growth = economy.demography.population_factor
        totals = growth ** -np.arange(len(weights) + 0.0) @ supplied
        totals[0] /= growth  # savings, bequests included, are the capital of next period's population
    else:  # by now the population is stationary
        totals = np.sum(supplied[len(weights) // 2 :], axis=0)
    capital, labor = (totals[:2] / totals[2]).tolist()
    return float(regret.mean()), float(standard_error(regret)), capital, labor
