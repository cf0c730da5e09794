"""Algorithm 1 of Xu et al. (2023): log data, learn a policy, move the population, and move the prices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ham_agents.cfqi.learner import CFQI
from ham_agents.equilibrium.result import Round
from ham_agents.equilibrium.search import Iteration
from ham_agents.equilibrium.settings import Settings
from ham_agents.equilibrium.sources import Source
from ham_env.checks import Array, ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.economy.policies import UniformPolicy, acting
from ham_env.market.clearing import clear_market, solver_for
from ham_env.market.population import CyclePopulation, make_population, started_at
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver

_LEAST_SUPPLY = 0.02  # over demand. A population in debt has no logarithm.


def price_iteration(source: Source, settings: Settings, search: Iteration) -> Iterator[Round]:
    """As in the paper: each round's policy holds at that round's prices, and moves them one step."""
    economy, top = _start(source.economy, settings)
    x, paper = economy.x, settings.update == "paper"
    population = make_population(economy, top, settings.seed)
    periods = settings.periods if paper else None

    def excess_supply(at: Economy) -> tuple[Economy, Array]:
        """The economy whose other aggregates follow the population's, and the log of supply over demand."""
        excess = at.market.residuals(at.aggregates, population.totals, at.borrowing_limit)
        return at.following(population.totals), np.asarray(np.log(np.maximum(1 + excess, _LEAST_SUPPLY)))

    if paper:  # π⁰ is uniform
        population.move(economy.at(x), UniformPolicy(), periods)
        economy, excess = excess_supply(economy.at(x))
        x = economy.step_toward(x, x + excess)
    for seed in _seeds(settings):
        # Q ← CFQI(D) under z = Φ(x), and π ← its regularized policy
        policy, model = source.learn(economy.at(x), seed)
        population.move(model, acting(policy), periods)  # Ψ
        model, excess = excess_supply(model)
        economy = economy.facing(model)
        search.observe(x, excess)
        history = population.history if isinstance(population, CyclePopulation) else None
        yield Round(
            economy, population.totals.assets, population.distribution, policy, model, history=history
        )
        if search.is_done():
            return
        x = economy.step_toward(x, search.propose())


def model_based(source: Source, settings: Settings) -> Iterator[Round]:
    """The model-based estimate. Each round logs data, and solves the model that all the data so far estimate.

    Rounds can be pooled because the utility of spending and the shocks are the same at all prices.
    """
    economy, regularizer = source.economy, settings.regularizer
    assert settings.cfqi is not None
    solver, outcome = solver_for(economy, regularizer), None
    economy = _start(economy, settings)[0]
    seeds = _seeds(settings)[: None if source.fresh else 1]
    for number, seed in enumerate(seeds, 1):
        model = source.estimate(economy, seed, final=number == len(seeds)).facing(economy)
        if number == len(seeds):
            outcome = clear_market(model, regularizer)
        else:
            grid = outcome.distribution.assets if number > 2 and outcome else model.task.grid(COARSE_POINTS)
            try:
                if number == 1:  # it shows the start
                    outcome = solver.respond(_start(model, settings)[0], grid, 1e-3)
                else:
                    outcome = solver.solve(solver.start(model) if number == 2 else model, grid, 1e-3)
            except (ConvergenceError, ValueError):  # an estimate from few data may have no equilibrium
                solver = solver_for(economy, regularizer)
                outcome = solver.respond(model, grid, 1e-3)
        economy, policy = (
            economy.facing(outcome.economy),
            CFQI(replace(settings.cfqi, seed=seed), outcome.policy),
        )
        yield Round(
            economy,
            outcome.supply,
            outcome.distribution,
            policy,
            outcome.economy,
            determinate=outcome.determinate,
            history=outcome.history,
            other_equilibria=outcome.other_equilibria,
        )


def _start(economy: Economy, settings: Settings) -> tuple[Economy, float | None]:
    """The economy at first prices with which households can live, and the top of the first population."""
    x, top = economy.x, None
    if settings.start_capital is not None:
        x, top = started_at(economy, settings.start_capital)
    first = SteadyStateSolver.first_prices(economy)
    return first.at(first.step_toward(first.x, x)), top


def _seeds(settings: Settings) -> list[int]:
    return list(np.random.SeedSequence(settings.seed).generate_state(settings.rounds).tolist())
