"""The Concave Heterogeneous Agent Model of Xu et al. (2023). `price_iteration` is their Algorithm 1."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.equilibrium.diagnostics import conclude
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.equilibrium.search import LONGEST_STEP, Iteration, LawSecant, Secant
from ham_agents.equilibrium.sources import Fixed, Settings, Simulator, Source
from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.data.transitions import Transitions
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, UniformPolicy
from ham_env.envs.equilibrium import EquilibriumWrapper
from ham_env.envs.household import HouseholdEnv
from ham_env.market.calibration import Calibrated, Calibration, Pairs, Statistics
from ham_env.market.clearing import clear_market, solver_for
from ham_env.market.population import started_at
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.market.unknowns import time_preference
from ham_env.unwrap import unwrapped_economy

_LEAST_SUPPLY = 0.02  # over demand. The assets of a population in debt have no logarithm

Callback = Callable[[Round], None]


@checks.suggests_names
@dataclass(frozen=True)
class ConcaveHAMConfig(Settings):
    """The settings of `ConcaveHAM`, which finds an equilibrium z = Φ(Ψ(z, π)) from logged transitions.

    z is the market condition, π the households' policy under it, Ψ the wealth distribution that π leads to,
    and Φ the prices that the market then sets. The default `learner` gives a model-based estimate.
    `ConcaveHAMConfig(CFQIConfig())` runs fitted Q-iteration with a concave head in every round.

    Args:
        learner: A `ModelBasedConfig`, a `CFQIConfig`, a continuous-action d3rlpy config, or a function
            `train(dataset, seed)`. The first, which is the default, pools every round's data. Others see
            the latest. A policy that adds no noise to its choices finds the equilibrium at temperature 0.
        samples: The number of transitions in each round, M.
        rounds: The number of price updates, T.
        update: "secant" finds the root of stationary excess supply. "paper" starts from the uniform policy,
            moves the population `periods` periods a round, and sets z ← Φ(Ψ(z, π)), which is
            `EquilibriumWrapper.update`.
        periods: For the paper's update.
        start_capital: Where the search starts. By default, at the environment's `z`.
        learner_steps: Gradient steps a round, for a d3rlpy learner.
        seed: The same seed gives the same result.
    """

    @classmethod
    def paper(
        cls, head: str = "max_affine", regularizer: str = "entropy", **settings: Any
    ) -> ConcaveHAMConfig:
        """Algorithms 1 and 2 of Xu et al. (2023) as written.

        Args:
            head: "max_affine", "icnn" or "convex".
            regularizer: "entropy" or "quadratic".
            settings: Any of the config's own, except `learner` and `update`.
        """
        learner = CFQIConfig(head, "sampled", planes="paper", regularizer=regularizer, stay_in_support=False)
        return cls(learner, update="paper", **settings)

    def create(self) -> ConcaveHAM:
        """A solver with these settings."""
        return ConcaveHAM(self)


class ConcaveHAM:
    """Learns an equilibrium from data, without the true utility or income process.

    Its default is a model-based estimate, not fitted Q-iteration. It fits the utility u of spending to the
    rewards, counts the transition matrix P of labour, and solves the economy whose households have

        V(b, n) = max over b' of u(cash(b, n) - b') + γ Σ P(n' | n) V(b', n').

    No head is trained. With any other learner it is Algorithm 1 of Xu et al. (2023): each round logs data
    under z, learns a policy from them, updates the wealth distribution, and moves z. The model-based estimate
    then only checks the answer. Intervals come from solving economies drawn from the posterior of u and P.

    Args:
        config: Its settings. `ConcaveHAMConfig.create` passes them.

    Example::

        result = ConcaveHAMConfig().create().fit(ham_env.load_dataset("aiyagari/uniform-10k-v0"))
        result.interest_rate, result.intervals["interest_rate"], result.converged
    """

    def __init__(self, config: ConcaveHAMConfig) -> None:
        self.config = config

    def fit(
        self,
        env: Any,
        callback: Callback | None = None,
        *,
        economy: Mapping[str, Any] | None = None,
        calibrate: Pairs | None = None,
    ) -> LearnedEquilibrium:
        """Learn the equilibrium from an environment, which is left as it is, or from `Transitions` alone.

        Warns if the answer cannot be trusted, or if `max_assets` binds.

        A fixed dataset needs the model-based estimate, unless it has `observe_prices`. Any learner is then
        trained once, and its policy moves a population by the logged shocks until the market clears. The run
        warns if that happens outside the logged prices.

        Args:
            env: An environment, in which each round logs new data, or a fixed dataset.
            callback: Called with each round's result.
            economy: Parameters that differ from those of the environment or the dataset, such as a tax.
            calibrate: Parameters to calibrate, as in `{"discount": ("capital_to_output", 3)}`.
        """
        if isinstance(env, Transitions):
            return self.run(Fixed.from_log(env, self.config, economy or {}), callback, calibrate)
        source = Simulator(unwrapped_economy(env, "ConcaveHAM").replace(**economy or {}), self.config)
        return self.run(source, callback, calibrate)

    def run(
        self, source: Source, callback: Callback | None = None, calibrate: Pairs | None = None
    ) -> LearnedEquilibrium:
        """`fit`, for any source of data."""
        calibrated = self._calibrate(source, calibrate) if calibrate else None
        source = source.changed(calibrated.values) if calibrated else source
        search = _search(source, self.config)
        rounds = []
        for each in (
            price_iteration(source, self.config, search) if search else model_based(source, self.config)
        ):
            rounds.append(replace(each, true_model=source.true_model))
            if callback:
                callback(rounds[-1])
        result = conclude(rounds, search, source, calibrated)
        if not result.converged:
            warnings.warn(f"ConcaveHAM did not converge: {result.trouble}", ConvergenceWarning, stacklevel=3)
        for note in result.notes(self.config.regularizer) + source.notes(result.z):
            warnings.warn(note, stacklevel=3)
        return result

    def _calibrate(self, source: Source, pairs: Pairs) -> Calibrated:
        """Calibrate the economy that the data estimate. Every trial has one seed, and so the same noise."""

        def statistics(values: Statistics) -> Statistics:
            *_, last = model_based(source.changed(values), self.config)
            return calibration.statistics(last)

        calibration = Calibration(source.economy, pairs)
        return calibration.linearized(statistics, calibration.search(statistics))


def price_iteration(source: Source, settings: Settings, search: Iteration) -> Iterator[Round]:
    """Algorithm 1. Each round learns a policy at its prices, moves the population, and moves the prices.

    `x` is the market's coordinates of the prices: with a firm, the log of capital per worker.
    """
    economy = _first_prices(source.economy, settings)
    capital = settings.start_capital and min(economy.aggregates.capital.sum(), economy.budget.max_assets)
    env = HouseholdEnv(economy)
    market = EquilibriumWrapper(env, capital, settings.seed)
    paper = settings.update == "paper"
    x = economy.x
    if paper:  # π⁰ is uniform
        x = economy.step_toward(x, _paper_update(market, UniformPolicy(), settings.periods))
        economy = economy.following(market.population.totals)
    for seed in settings.seeds():
        policy, model = source.learn(economy.at(x), seed)  # Q ← CFQI(D), and π ← its regularized policy
        env.economy = model
        if paper:
            goal = _paper_update(market, policy, settings.periods)  # z ← Φ(Ψ(z, π))
        else:
            market.aggregate(policy, periods=None)  # Ψ, for the secant's step
        totals = market.population.totals
        excess = model.market.residuals(model.aggregates, totals, model.borrowing_limit)
        search.observe(x, np.log(np.maximum(1 + excess, _LEAST_SUPPLY)))
        model = model.following(totals)
        economy = economy.facing(model)
        history = getattr(market.population, "history", None)
        yield Round(
            economy,
            totals.assets,
            market.distribution,
            policy,
            model,
            regularizer=settings.regularizer,
            history=history,
        )
        if search.is_done():
            return
        x = economy.step_toward(x, goal if paper else search.propose())


def _paper_update(market: EquilibriumWrapper, policy: Policy, periods: int) -> Array:
    """The x of Φ(Ψ(z, π)). If households supply too little to live at such prices, capital halves."""
    x, before = market.economy.x, market.population.totals
    try:
        market.update(policy, periods)
    except ValueError:
        if market.population.totals is before:  # the fault is the policy's, and not the prices'
            raise
        return x - LONGEST_STEP
    return market.economy.x


def model_based(source: Source, settings: Settings) -> Iterator[Round]:
    """The model-based estimate. Each round logs data, and solves the model that all the data so far estimate.

    Rounds can be pooled because the utility of spending and the shocks are the same at all prices. All but
    the last are solved roughly, since they only set the prices at which the next data are logged.
    """
    economy = _first_prices(source.economy, settings)
    solver = solver_for(economy, settings.regularizer)
    grid = economy.task.grid(COARSE_POINTS)
    seeds = settings.seeds()[: None if source.fresh else 1]
    for number, seed in enumerate(seeds, 1):
        model = source.estimate(economy, seed, final=number == len(seeds))
        if number == len(seeds):
            outcome = clear_market(model, settings.regularizer)
        else:
            try:
                if number == 1:  # it shows the start
                    outcome = solver.respond(_first_prices(model, settings), grid, 1e-3)
                else:
                    outcome = solver.solve(solver.start(model) if number == 2 else model, grid, 1e-3)
            except (ConvergenceError, ValueError):  # an estimate from few data may have no equilibrium
                solver = solver_for(economy, settings.regularizer)
                outcome = solver.respond(model, grid, 1e-3)
        economy = economy.facing(outcome.economy)
        yield Round(
            economy,
            outcome.supply,
            outcome.distribution,
            settings.learner_with(outcome.policy, seed),
            outcome.economy,
            regularizer=settings.regularizer,
            determinate=outcome.determinate,
            history=outcome.history,
            other_equilibria=outcome.other_equilibria,
        )


def _first_prices(economy: Economy, settings: Settings) -> Economy:
    """The economy at the prices where the search starts, or the nearest at which households can live."""
    x = started_at(economy, settings.start_capital)[0] if settings.start_capital else economy.x
    bearable = SteadyStateSolver.first_prices(economy)
    return bearable.at(bearable.step_toward(bearable.x, x))


def _search(source: Source, settings: Settings) -> Iteration | None:
    """How prices move between rounds. None where the estimated economy can be solved outright."""
    economy, paper = source.economy, settings.update == "paper"
    solvable = settings.learns_spending and not paper
    if economy.preferences.discount_types > 1 and not solvable:
        raise ValueError(
            "discount_types needs the model-based estimate: other learners assume one discount factor"
        )
    if solvable and not economy.needs_simulation:
        return None
    # Sampling noise alone moves a converged search by a small multiple of 1 / √M.
    noisy = source.fresh or economy.needs_simulation
    tolerance = max(3 / math.sqrt(settings.samples), 0.02) if noisy else 0.0
    if economy.AGGREGATE_SHOCKS:
        if paper or not (
            isinstance(settings.learner, CFQIConfig) and settings.learner.shares_head(economy.task)
        ):
            raise ValueError(
                f'{economy.id} needs the default update, and reward="spending" or the "icnn" or "max_affine" '
                "head without planes: its capital is too sensitive to the errors of other learners"
            )
        return LawSecant(tolerance, 0.0)
    if paper:
        return Iteration()
    asymptote = time_preference(economy, economy.aggregates.instrument)
    return Secant(tolerance, float(np.logaddexp.reduce(economy.x)) if asymptote is None else asymptote)
