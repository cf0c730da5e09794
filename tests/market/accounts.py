"""An equilibrium's national accounts, added up from households' choices without the solver's own sums."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ham_env.economy.policies import choices


def reference(name):
    """One of the economies in tests/reference, whose README says where the figures come from."""
    return json.loads((Path(__file__).parent.parent / "reference" / f"{name}.json").read_text())


def make(**arguments):
    """With the values that those files leave out."""
    defaults = {"home_production": 0, "temperature": 0, "risk_aversion": 2, "discount": 0.96}
    return gym.make("Aiyagari-v0", **defaults | arguments)


def assert_matches(result, figures):
    assert result.interest_rate == pytest.approx(figures["interest_rate"], abs=3e-5)
    assert [result.capital, result.labor, result.statistics["hours"]] == pytest.approx(
        [figures["capital"], figures["labor"], figures["hours"]], rel=4e-4
    )
    assert result.statistics["wealth_gini"] == pytest.approx(figures["wealth_gini"], abs=1e-3)


def parameters(result):
    """As they were given, and with the instrument at its value."""
    parts, figures = result.economy.parts.values(), result.statistics
    given = {name: getattr(part, name) for part in parts for name in part.parameters()}
    return given, given | {name: figures[name] for name in given.keys() & figures.keys()}


def assert_accounts_close(result, tolerance=1e-4):
    """The markets for assets and goods, and the government's budget, as shares of output."""
    economy, figures, r, wage = result.economy, result.statistics, result.interest_rate, result.wage
    given, rate = parameters(result)
    states, mass = result.distribution.states, result.distribution.mass.ravel()
    choice, _ = choices(result.policy, economy.task, states)
    hours = choice.hours[:, 0] if economy.chooses_hours else 1.0
    profile = np.take(given["age_profile"], states[:, 2].astype(int)) if "age_profile" in given else 1.0
    earnings, consumption = wage * states[:, 1] * profile * hours, mass @ choice.spending[:, 0]
    mean, assets = mass @ earnings, mass @ states[:, 0] + figures.get("bequests", 0.0)
    trend = (1 + given.get("growth", 0.0)) * (1 + given.get("population_growth", 0.0))

    capital, output, investment = result.capital, mean, 0.0
    if capital:
        share = given["capital_share"]
        output = given["productivity"] * capital**share * (mean / wage) ** (1 - share)
        investment = (trend - 1 + given["depreciation"]) * capital
    debt, p, payroll_tax = (
        given["debt_to_output"] * output,
        given["progressivity"],
        figures.get("payroll_tax", 0),
    )
    kept = (1 - rate["labor_tax"] - payroll_tax) * mean**p * (mass @ earnings ** (1 - p))
    revenue = (1 - payroll_tax) * mean - kept
    revenue += rate["capital_tax"] * r * assets + rate["consumption_tax"] * consumption
    residuals = {
        "assets": (assets - capital - debt) * output / max(capital, output),
        "goods": consumption + investment + figures["spending"] - output,
        "budget": figures["spending"] + figures["transfer"] + (1 + r - trend) * debt - revenue,
    }
    shares = {name: residual / output for name, residual in residuals.items()}
    assert shares == pytest.approx(dict.fromkeys(shares, 0.0), abs=tolerance), shares
    if given["balance"] != "spending":
        assert figures["spending"] / output == pytest.approx(given["spending_to_output"], abs=tolerance)
    if given["balance"] != "transfer":
        assert figures["transfer"] / output == pytest.approx(given["transfer_to_output"], abs=tolerance)


def assert_households_optimise(result, tolerance=1e-3):
    """The mean errors, in logs, in the manual's first-order conditions for savings and hours."""
    economy, (_, rate), mass = result.economy, parameters(result), result.distribution.mass.ravel()
    mu, share, growth = rate["risk_aversion"], rate["consumption_share"], rate.get("growth", 0.0)
    nodes, types = len(result.distribution.assets), rate["discount_types"]

    def chosen(observations):
        choice, _ = choices(result.policy, economy.task, observations)
        c, h = choice.spending[:, 0] + rate["home_production"], choice.hours[:, 0]
        leisure = (1 - h) ** ((1 - share) * (1 - mu)) if share < 1 else 1.0
        return c, h, choice.total[:, 0], share * c ** (share * (1 - mu) - 1) * leisure

    held = np.flatnonzero(mass > 1e-9)
    every, mass, state = result.distribution.states, mass[held], held // nodes
    observations, (c, h, savings, marginal) = every[held], chosen(every[held])
    age = observations[:, 2].astype(int) if "survival" in rate else 0 * state
    survival, levels = np.take(rate.get("survival", [1.0]), age), len(economy.states)
    levels //= len(rate.get("survival", [1.0]))
    kind = state % levels * types // levels
    discount = rate["discount"] + rate["discount_spread"] * (2 * kind / max(types - 1, 1) - 1)
    expected, transition = 0.0, getattr(economy.income, "chain", economy.income).transition
    for level in range(levels):
        following = every[((age + 1) * levels + level) * nodes % len(every)]
        following[:, 0] = savings
        expected += transition[state % levels, level] * chosen(following)[3]
    gross = (1 + (1 - rate["capital_tax"]) * result.interest_rate) * (1 + growth) ** (share * (1 - mu) - 1)
    free = (savings > 1e-6 * result.wage * result.labor - economy.borrowing_limit) & (survival > 0)
    ratio = (discount * survival * gross * expected / marginal)[free]
    errors = {"savings": mass[free] @ np.abs(np.log(ratio)) / mu}
    if economy.chooses_hours:
        hourly = result.wage * observations[:, 1] * np.take(rate.get("age_profile", [1.0]), age)
        free = (h > 1e-4) & (h < 0.999 * economy.budget.max_hours) & (hourly > 0)
        c, h, hourly, marginal, p = c[free], h[free], hourly[free], marginal[free], rate["progressivity"]
        kept = (1 - rate["labor_tax"] - result.statistics.get("payroll_tax", 0)) * (1 - p)
        net = kept * (result.wage * result.labor / (hourly * h)) ** p * hourly / (1 + rate["consumption_tax"])
        if share < 1:
            reservation = (1 - share) / share * c / (1 - h)
        else:
            reservation = rate["work_disutility"] * h ** (1 / rate["frisch"]) / marginal
        errors["hours"] = mass[free] @ np.abs(np.log(net / reservation))
    assert max(errors.values()) < tolerance, errors


def assert_goods_add_up(result, depreciation, trend=1.0):
    """At every date of a path."""
    path = result.path
    investment = trend * path["capital"][1:] - (1 - depreciation) * path["capital"][:-1]
    used = (path["consumption"] + path["spending"])[:-1] + investment
    np.testing.assert_allclose(used, path["output"][:-1], rtol=2e-4)


def assert_path_accounts_close(result, tolerance=1e-5):
    """The goods market and the government's budget at every date of a path, as shares of output.

    Only savings and hours come from the solver. Incomes, taxes and consumption follow the manual's equations.
    """
    given, _ = parameters(result.before)
    path, errors = result.path, []
    dates = list(result.populations())
    for t, (policy, mass) in enumerate(dates[:-1]):
        now = given | {name: values[t] for name, values in (result.parameters | path).items()}
        columns = {name: column[:, None] for name, column in policy.problem.states.columns.items()}
        age = columns.get("age", 0 * columns["labor"]).astype(int)
        working, wage, r = age < now.get("working_years", 1), now.get("wage", 1.0), now["interest_rate"]
        efficiency = columns["labor"] * np.take(now.get("age_profile", [1.0]), age)
        earnings = wage * efficiency * policy.mean(policy.hours)
        assets, savings = policy.problem.assets + now.get("bequests", 0.0), policy.savings[..., 0]
        mean, p, payroll_tax = np.sum(mass * earnings), now["progressivity"], now.get("payroll_tax", 0.0)
        kept = (1 - now["labor_tax"] - payroll_tax) * mean**p * earnings ** (1 - p)
        state = np.unique(columns["labor"], return_inverse=True)[1].reshape(-1, 1)
        benefit = 0.0 if now["benefits"] is None else wage * np.take(now["benefits"], state) * working
        income = kept + benefit + now["transfer"] + now.get("pension", 0.0) * ~working
        growth = 1 + now.get("growth", 0.0)
        wealth = (1 + (1 - now["capital_tax"]) * r) * assets
        consumption = np.sum(mass * (wealth + income - growth * savings)) / (1 + now["consumption_tax"])

        trend, saved = growth * (1 + now.get("population_growth", 0.0)), growth * np.sum(mass * savings)
        capital, borrowed = np.sum(mass * assets) - now["debt"], trend * path["debt"][t + 1]
        output, investment = mean, 0.0
        if "capital" in path:
            share = now["capital_share"]
            output = now["productivity"] * capital**share * (mean / wage) ** (1 - share)
            investment = saved - borrowed - (1 - now["depreciation"]) * capital
        revenue = (1 - payroll_tax) * mean - np.sum(mass * (kept + benefit - now["capital_tax"] * r * assets))
        revenue += now["consumption_tax"] * consumption
        goods = consumption + investment + now["spending"] - output
        budget = now["spending"] + now["transfer"] + (1 + r) * now["debt"] - revenue - borrowed
        errors.append([goods / output, budget / output])
    assert np.abs(errors).max() < tolerance, np.abs(errors).max(axis=0)
