"""What an economist reads off an equilibrium. Shares and rates are fractions."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import best_portfolio
from ham_env.economy.economy import Economy
from ham_env.economy.policies import Policy, choices
from ham_env.market.euler_errors import EulerTest
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.histogram import Distribution, share_below
from ham_env.market.outcome import Outcome


def statistics(outcome: Outcome, policy: Policy, regularizer: str = "entropy") -> dict[str, float]:
    errors = EulerTest.of(outcome.model.task, outcome.distribution, policy).summary(outcome.model)
    return describe(outcome, policy, regularizer) | outcome.residuals | errors


def describe(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, float]:
    """The statistics that describe the economy, and not how well it was solved."""
    economy, distribution = outcome.model, outcome.distribution
    policy = _acting(economy, policy, regularizer)
    found = outcome.history.statistics(policy) if outcome.history else economy.statistics()
    if "capital" in outcome.prices or found["debt"] > 0:  # otherwise assets add up to 0, and have no shares
        found |= wealth_inequality(distribution)
    if economy.borrowing_limit or "capital" not in outcome.prices:
        found["share_in_debt"] = share_below(0.0, distribution.assets, distribution.wealth) * bool(
            economy.borrowing_limit
        )
    found |= {"share_at_borrowing_limit": float(distribution.wealth[0]), "share_at_cap": outcome.share_at_cap}
    return found | _choice_statistics(economy, distribution, policy)


def means_by_age(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, Array]:
    economy, distribution = outcome.model, outcome.distribution
    chosen = GridPolicy.of(economy, distribution.assets, _acting(economy, policy, regularizer))
    ages, weights = economy.states.columns["age"].astype(int), chosen.weights(distribution.mass)
    population = np.bincount(ages, weights.sum(axis=(1, 2)))
    values = {
        "assets": distribution.assets[:, None],
        "consumption": chosen.spending + economy.utility.home_production,
        "hours": chosen.hours,
        "earnings": chosen.earnings,
    }
    return {"age": np.arange(len(population)), "population": population} | {
        name: np.bincount(ages, (weights * each).sum(axis=(1, 2))) / population
        for name, each in values.items()
    }


def wealth_inequality(distribution: Distribution) -> dict[str, float]:
    people, wealth = lorenz_curve(distribution)
    fifths = np.diff(np.interp(np.linspace(0, 1, 6), people, wealth))
    return {
        "wealth_gini": float(gini(distribution.assets, distribution.wealth)),
        "top_1_share": float(1 - np.interp(0.99, people, wealth)),
        "top_10_share": float(1 - np.interp(0.9, people, wealth)),
        "bottom_50_share": float(np.interp(0.5, people, wealth)),
    } | {f"wealth_fifth_{k}": share for k, share in enumerate(fifths.tolist(), 1)}


def gini(values: Array, mass: Array) -> Array:
    """Of a histogram whose values rise, or of one in each row."""
    held = np.cumsum(mass * values, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(1 - (mass * (2 * held - mass * values)).sum(axis=-1) / held[..., -1])


def lorenz_curve(distribution: Distribution) -> tuple[Array, Array]:
    """The poorest shares of households, and their shares of all wealth."""
    held = np.cumsum(distribution.wealth * distribution.assets)
    return np.append(0.0, np.cumsum(distribution.wealth)), np.append(0.0, held / (held[-1] or np.nan))


def _acting(economy: Economy, policy: Policy, regularizer: str) -> Policy:
    """With its noise, wherever that can be integrated."""
    if economy.budget.assets == 1 and hasattr(policy, "regularized_policy"):
        policy = policy.regularized_policy(regularizer=regularizer)
    return policy


def _choice_statistics(economy: Economy, distribution: Distribution, policy: Policy) -> dict[str, float]:
    """The marginal propensity to consume is out of a windfall of 1% of mean earnings."""
    task, budget = economy.task, economy.budget
    state, node = np.nonzero(distribution.mass > min(1e-8, 1e-5 / distribution.mass.size))
    mass = distribution.mass[state, node] / distribution.mass[state, node].sum()
    windfall = min(0.01 * budget.wage * economy.labor, np.ptp(distribution.assets))
    assets = np.minimum(distribution.assets[node], budget.max_assets - windfall)
    poorer, richer = (
        task.observe_coarse(best_portfolio(budget, assets + more), state) for more in (0.0, windfall)
    )
    (choice, probabilities), (later, others) = choices(policy, task, poorer), choices(policy, task, richer)
    spent = (later.spending * others).sum(axis=1) - (choice.spending * probabilities).sum(axis=1)
    weights = mass[:, None] * probabilities
    earnings = budget.earnings(task.entries(poorer).T[..., None], choice.hours)

    def inequality(values: Array) -> float:
        order = np.argsort(values, axis=None)
        return float(gini(values.take(order), weights.take(order)))

    return {
        "hours": float(np.vdot(weights, choice.hours)) if budget.max_hours else 1.0,
        "mean_mpc": float(mass @ (budget.price * spent / (budget.cash_of(richer) - budget.cash_of(poorer)))),
        "consumption_gini": inequality(choice.spending + economy.utility.home_production),
        "earnings_gini": inequality(earnings),
    }
