"""Scores of a policy against the optimum.

A policy falls short of V* by the discounted sum of V*(s) - Q*(s, a) along its own paths. That regret is
what is computed here: it is small and smooth where values are large, so a grid or a simulation barely
disturbs it.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.economy.parameters import Economy, economy_of, make_economy
from ham_env.economy.policies import UniformPolicy
from ham_env.exact.household import Household, solve_household
from ham_env.population.population import GridPopulation, household_types
from ham_env.population.simulation import Households


@dataclass(frozen=True)
class Score:
    """
    Attributes:
        value: Expected discounted utility from the reset distribution.
        consumption_loss: The share of consumption that the optimal policy could give up and be as well off.
        normalized: 0 for the uniform policy and 100 for the optimum. NaN where the uniform policy's value
            is minus infinity: without home production, at risk aversion 2 or more.
        capital_gap: The stationary capital of households that use the policy over the firm's demand, less 1.
        standard_error: Of `consumption_loss`. It is 0 with one asset, where nothing is simulated.
    """

    value: float
    consumption_loss: float
    normalized: float
    capital_gap: float
    standard_error: float


def evaluate(policy: Any, env: Any, *, households: int = 500, seed: int = 0) -> Score:
    """Score a policy: a function from observations to actions, or an object with such a `predict`.

    With one asset this solves the policy's Bellman equation. With several it simulates `households`.
    """
    economy = economy_of(env)
    households, seed = checks.integer("households", households, 2, 1_000_000), checks.seed(seed)
    economy.task.check_policy(policy)
    optimum, best, uniform_regret = _yardstick(economy.id, json.dumps(economy.arguments))
    regret, error, capital = _regret(policy, optimum, households, seed)
    loss = economy.utility.consumption_loss(regret, best, economy.discount)
    return Score(
        value=best - regret,
        consumption_loss=loss,
        normalized=100 * (1 - regret / uniform_regret),
        capital_gap=capital / float(economy.demand.sum()) - 1,
        standard_error=economy.utility.consumption_loss(regret + error, best, economy.discount) - loss,
    )


@lru_cache(maxsize=8)
def _yardstick(env_id: str, arguments: str) -> tuple[Household, float, float]:
    """The optimal policy, its mean value, and the uniform policy's regret."""
    economy = make_economy(env_id, json.loads(arguments))
    optimum = solve_household(economy)
    if economy.budget.assets == 1:
        start = GridPopulation(economy, economy.budget.max_assets, len(optimum.grid)).distribution
        best = start.mass.ravel() @ optimum.value(start.states)
    else:
        best = optimum.value(Households(economy, 400_000, np.random.default_rng(0)).observations()).mean()
    starves = economy.utility.home_production == 0 and economy.utility.risk_aversion >= 2
    return optimum, float(best), math.nan if starves else _regret(UniformPolicy(), optimum, 4000, 0)[0]


def _regret(policy: Any, optimum: Household, households: int, seed: int) -> tuple[float, float, float]:
    """Mean regret, its standard error, and the stationary capital."""
    if optimum.task.budget.assets > 1:
        return _simulated_regret(policy, optimum, households, seed)
    economy: Economy = optimum.economy
    population = GridPopulation(economy, economy.budget.max_assets, len(optimum.grid))
    start = population.distribution
    best = optimum.value(start.states)
    regret = capital = 0.0
    for share, kind in household_types(policy):
        savings, probabilities, motion = population.choices(economy, kind)
        flow = best - (optimum.q(start.states, savings) * probabilities).sum(axis=1)
        total = motion.discounted_sum(flow.reshape(start.mass.shape), economy.discount)
        regret += share * float((start.mass * total).sum())
        capital += share * float(motion.long_run(start.mass).sum(axis=0) @ start.assets)
    return regret, 0.0, capital


def _simulated_regret(policy: Any, optimum: Household, size: int, seed: int) -> tuple[float, float, float]:
    discount = optimum.task.discount
    periods = max(100, math.ceil(math.log(0.003) / math.log(discount)))
    households = Households(optimum.economy, size, np.random.default_rng(seed))
    policy = households.adopt(policy)
    regret, capital = np.zeros(size), []
    for period in range(periods):
        observations, actions = households.observations(), households.choose(policy)
        flow = optimum.value(observations) - optimum.predict_value(observations, actions)
        regret += discount**period * flow
        capital.append(observations[:, :-1].sum(axis=1).mean())
        households.step(actions)
    regret += discount**periods / (1 - discount) * flow  # by now the population is stationary
    error = regret.std(ddof=1) / math.sqrt(size)
    return float(regret.mean()), float(error), float(np.mean(capital[periods // 2 :]))
