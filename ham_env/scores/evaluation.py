"""`evaluate`: a policy's score against the optimum, at the environment's prices."""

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
from ham_env.economy.policies import Policy, UniformPolicy
from ham_env.economy.states import spread_on
from ham_env.envs.translation import HistoryPolicy, needs_history, translated
from ham_env.household.best_response import Household
from ham_env.market import long_run
from ham_env.market.exact import cap_note, optimum_of
from ham_env.market.forward import Distribution
from ham_env.market.grid_policy import GridPolicy, totals_of
from ham_env.market.history import BURN_IN, live_through, stratified_history
from ham_env.market.lifetime import Lifetime
from ham_env.market.population import make_population
from ham_env.scores.episodes import CrossSection, discount_weights
from ham_env.scores.regret import affordable_points, regret_by_simulation, regret_on_grid, scoring_grid
from ham_env.unwrap import view_of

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
        return (
            f"Score(consumption_loss={percent(self.consumption_loss, self.standard_error)}, "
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
            ax.plot(value, 0, "o", color=plotting.COLORS[0])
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
    """What every score in an economy is measured against.

    Attributes:
        optimum: The optimal policy.
        life: Its lives from the reset distribution.
        uniform_regret: The uniform policy's, or NaN if it is infinite.
        cap_note: Why the optimum owes its shape to `max_assets`, if it does.
    """

    optimum: Household
    life: Lifetime
    uniform_regret: float
    cap_note: str | None

    def figures(self, regret: float, error: float) -> tuple[float, float, float]:
        """A policy's value, its consumption loss and that loss's standard error, from those of its regret."""
        loss = -self.life.equivalent(-regret)
        value = self.life.value - regret + self.optimum.offset
        return value, loss, -self.life.equivalent(-regret - error) - loss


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
    economy = view.economy
    households = simulated_households(policy, households)
    reference = reference_for(policy, economy)
    with translated(policy, view, history=True) as bare:
        regret, error, totals = _regret(bare, reference.optimum, households, checks.seed(seed))
        gap = _capital_gap(economy, bare, totals)
    value, loss, loss_error = reference.figures(regret, error)
    return Score(value, loss, 100 * (1 - regret / reference.uniform_regret), gap, loss_error)


def percent(share: float, error: float | None) -> str:
    """A share as a percentage, with its standard error if it has one."""
    return f"{100 * share:.3g}%" + (f" ± {100 * error:.2g}%" if error else "")


def simulated_households(policy: Policy, households: int | None) -> int:
    """The checked argument, or its default, which is lower where episodes must be run one at a time."""
    if households is None:
        return 100 if needs_history(policy) else HOUSEHOLDS
    return checks.integer("households", households, 2, 1_000_000)


def optimal_lifetime(optimum: Household, start: Array) -> Lifetime:
    """The optimal lives of a population, whose mass has shape (states, the optimum's asset nodes)."""
    choices = GridPolicy.optimal(optimum.problem, optimum.step)
    return Lifetime.of(choices, long_run.occupancy(choices.operator())(start))


def check_scorable(economy: Economy) -> None:
    """Raise if the economy has no single discount, or if no policy has a meaningful value in it."""
    economy.check_one_discount("score")
    if (
        _steepness_at_zero(economy) > (20 if economy.AGGREGATE_SHOCKS else 9.9)
        and economy.poorest < 1e-9 * economy.task.unit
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


def reference_for(policy: Policy, economy: Economy) -> Reference:
    """The economy's reference, with warnings if the policy is for other prices or `max_assets` binds."""
    economy.task.check_policy(policy)
    reference = reference_of(economy)
    if reference.cap_note:
        warnings.warn(reference.cap_note, stacklevel=3)
    return reference


@lru_cache(maxsize=8)
def reference_of(economy: Economy) -> Reference:
    """The optimal and the uniform policy's figures, which are computed once for each economy."""
    check_scorable(economy)
    optimum = optimum_of(economy)
    budget = economy.budget
    start = Distribution.at_reset(economy.states, optimum.grid).mass
    if budget.assets > 1:  # reset portfolios are not the best ones, and so are worth less than their total
        draws = np.random.default_rng(0).random((budget.assets, 400_000))
        totals = equivalent_total(budget, np.column_stack(uniform_holdings(budget, draws)), optimum.grid)
        wealth = spread_on(optimum.grid, totals, np.full(len(totals), 1 / len(totals)))
        start = np.outer(economy.states.shares, wealth)
    uniform_regret = math.nan
    if not _uniform_policy_diverges(economy):
        uniform_regret = _regret(UniformPolicy(), optimum, 500 if economy.AGGREGATE_SHOCKS else 4000, 0)[0]
    return Reference(optimum, optimal_lifetime(optimum, start), uniform_regret, cap_note(optimum))


def _steepness_at_zero(economy: Economy) -> float:
    """The factor by which marginal utility rises when a tiny consumption falls tenfold. For log, it is 10."""
    nearly_nothing, little = economy.utility.marginal(economy.task.unit * np.array([1e-6, 1e-5]))
    return float(nearly_nothing / little)


def _uniform_policy_diverges(economy: Economy) -> bool:
    """Whether utility falls as fast as -1 / consumption or -1 / leisure, whose integrals are infinite."""
    if max_hours := economy.budget.max_hours:
        hours = max_hours * (1 - np.array([1e-6, 1e-5, 1e-4]))
        nearer, further = np.diff(economy.period_utility.level(np.full(3, economy.task.unit), hours))
        if nearer > 9.9 * further > 0:
            return True
    return _steepness_at_zero(economy) > 99.9


def _regret(policy: Any, optimum: Household, households: int, seed: int) -> tuple[float, float, Totals]:
    """The policy's regret, its standard error, and the assets and labour of its stationary population."""
    economy = optimum.economy
    task = optimum.task
    has_memory = isinstance(policy, HistoryPolicy) or getattr(policy, "stateful", False)
    if task.budget.assets == 1 and not economy.AGGREGATE_SHOCKS and not has_memory:
        grid = scoring_grid(economy, affordable_points(policy, economy, len(optimum.grid)))
        start = Distribution.at_reset(economy.states, grid).mass

        def stationary_sums(choices: GridPolicy, regret: Array) -> Array:
            return choices.sums(long_run.stationary(choices.operator(), start), taxes=False)

        occupancy, error, sums = regret_on_grid(policy, optimum, grid, stationary_sums)
        return occupancy.total_regret, error, totals_of(sums.sum(axis=0).mean(axis=0))

    def supply(section: CrossSection, weight: float, regret: Array) -> Array:
        """The savings, the labour and the number of the living."""
        observations, choice = task.decode(section.observations, section.actions)
        labor = task.budget.efficiency(task.entries(observations).T) * choice.hours
        return np.asarray(np.array([choice.total, labor, section.alive]) @ section.alive)

    regret, error, supplies = regret_by_simulation(policy, optimum, households, seed, supply)
    periods = np.arange(len(discount_weights(task)))
    growth = economy.demography.population_factor
    # One cohort's ages stand for a population, whose older cohorts were born smaller. Where nobody dies, the
    # population is stationary by the second half.
    counted = growth ** -periods.astype(float) if task.states.lifespan else periods >= len(periods) // 2
    savings, labor, people = np.resize(counted, len(supplies)) @ np.array(supplies)
    # Savings, bequests included, are the capital of next period's larger population.
    return regret, error, Totals(np.array([savings / growth / people]), labor / people)


def _capital_gap(economy: Economy, policy: Policy | HistoryPolicy, totals: Totals) -> float:
    """`Score.capital_gap`, from the stationary population's totals or, with aggregate shocks, a history."""
    if isinstance(economy, CycleEconomy):
        if isinstance(policy, HistoryPolicy):
            return math.nan
        start = make_population(economy).distribution
        try:
            history = live_through(economy, policy, start, stratified_history(economy))
        except ValueError:  # its capital runs out
            return -1.0
        return float(history.capital.mean() / history.forecast[BURN_IN:].mean() - 1)
    aggregates = economy.aggregates._replace(capital=economy.aggregates.capital.sum(keepdims=True))
    if not economy.chooses_hours:  # its exact value, without a simulation's noise
        totals = totals._replace(labor=economy.labor)
    with np.errstate(divide="ignore", invalid="ignore"), contextlib.suppress(ValueError):
        return float(economy.market.residuals(aggregates, totals, economy.borrowing_limit)[0])
    return math.nan  # bonds that nobody may issue
