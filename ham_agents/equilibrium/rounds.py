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
from ham_env.population.clearing import COARSE_POINTS, Supply, clear_market
from ham_env.population.population import make_population, started_at
from ham_env.population.price_search import search_for

_LEAST_SUPPLY = 0.02  # over demand. A population in debt has no logarithm.


def stepwise(source: Source, settings: Settings, search: Iteration) -> Iterator[Round]:
    """As in the paper: each round's policy holds at that round's prices, and moves them one step."""
    economy, paper = source.economy, settings.update == "paper"
    x, top = _start(economy, settings)
    population = make_population(economy.at(x), top, settings.seed)
    periods = settings.periods if paper else None

    def excess(at: Economy) -> Array:
        supply = population.capital * at.income.chain.mean / population.labor
        return np.asarray(np.log(np.maximum(1 + at.gaps(supply), _LEAST_SUPPLY)))

    if paper:  # π⁰ is uniform
        population.move(economy.at(x), UniformPolicy(), periods)
        x = economy.step_toward(x, x + excess(economy.at(x)))
    for seed in _seeds(settings):
        policy, model = source.learn(x, seed)  # Q ← CFQI(D) under z = Φ(x), π ← its regularized policy
        population.move(model, acting(policy), periods)  # Ψ
        search.observe(x, excess(model))
        yield Round(economy.at(x), population.capital, population.distribution, policy, model)
        if search.is_done():
            return
        x = economy.step_toward(x, search.propose())


def pooled(source: Source, settings: Settings) -> Iterator[Round]:
    """A utility of spending holds at all prices. So each round clears the market of all the data so far."""
    economy, regularizer = source.economy, settings.regularizer
    assert settings.cfqi is not None
    x, search, outcome = _start(economy, settings)[0], search_for(economy), None
    seeds = _seeds(settings)[: None if source.fresh else 1]
    for number, seed in enumerate(seeds, 1):
        model = source.estimate(x, seed, final=number == len(seeds))  # log under z = Φ(x), and fit
        if number == len(seeds):
            outcome = clear_market(model.at(x), regularizer)
        else:
            grid = outcome.policy.grid if number > 2 and outcome else model.at(x).task.grid(COARSE_POINTS)
            supply = Supply(model, grid, regularizer, outcome, tolerance=1e-3)
            try:  # the first round shows the start, and a later one with few data may have no root
                outcome = supply.clear(search) if number > 1 else supply.at(_start(model, settings)[0])
            except (ConvergenceError, ValueError):
                outcome, search = supply.at(x), search_for(economy)
        x = economy.market.point(np.array(outcome.z[1:]))
        policy = CFQI(replace(settings.cfqi, seed=seed), outcome.policy)
        nominal = economy.under(outcome.z)
        yield Round(
            nominal,
            outcome.supply,
            outcome.distribution,
            policy,
            outcome.economy,
            determinate=outcome.determinate,
        )


def _start(economy: Economy, settings: Settings) -> tuple[Array, float | None]:
    """The first point, moved if need be to where households can live, and the top of the first population."""
    x, top = economy.market.point(np.array(economy.z[1:])), None
    if settings.start_capital is not None:
        x, top = started_at(economy, settings.start_capital)
    return economy.step_toward(search_for(economy).point, x), top


def _seeds(settings: Settings) -> list[int]:
    return list(np.random.SeedSequence(settings.seed).generate_state(settings.rounds).tolist())
