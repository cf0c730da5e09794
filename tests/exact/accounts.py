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


def assert_accounts_close(result, tolerance=1e-4):
    """The markets for assets and goods, and the government's budget, as shares of output."""
    economy, figures, r, wage = result.economy, result.statistics, result.interest_rate, result.wage
    given = {name: getattr(part, name) for part in economy.parts.values() for name in part.parameters()}
    rate = given | {name: figures[name] for name in given.keys() & figures.keys()}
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


def assert_goods_add_up(result, depreciation, trend=1.0):
    """At every date of a path."""
    path = result.path
    investment = trend * path["capital"][1:] - (1 - depreciation) * path["capital"][:-1]
    used = (path["consumption"] + path["spending"])[:-1] + investment
    np.testing.assert_allclose(used, path["output"][:-1], rtol=2e-4)
