"""Hooks that fail, and economies that have no answer or would not fit in memory."""

import math
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.economy import CRRA, DiscreteAR1, Firm, Government, LeisurePreferences, OneAsset, Preferences


def make(role, base, **hooks):
    part = dataclass(frozen=True)(type("Mine", (base,), hooks | {"__module__": __name__}))()
    parts = {"preferences": CRRA(), "shocks": DiscreteAR1(), "budget_set": OneAsset(max_assets=100)}
    ham_env.register("Mine-v0", **parts | {role: part})
    return gym.make("Mine-v0")


@pytest.mark.parametrize(
    ("role", "base", "hooks", "message"),
    [
        (
            "government",
            Government,
            {"tax": lambda _, y, i: max(y - 1, 0)},
            "tax failed on y from.*np.maximum",
        ),
        ("government", Government, {"tax": lambda _, y, i: None}, "tax failed on .*return"),
        ("government", Government, {"tax": lambda _, y: 0.1 * y}, "tax failed on .*arguments"),
        (
            "government",
            Government,
            {"tax": lambda _, y, i: 0.2 * np.max(y - 1, 0)},
            "tax must tax each household",
        ),
        (
            "preferences",
            Preferences,
            {"u": lambda _, c: math.log(c), "marginal": lambda _, c: 1 / c},
            "u failed on c from",
        ),
        (
            "preferences",
            Preferences,
            {"u": lambda _, c: np.log(c), "marginal": lambda _, c: None},
            "marginal failed",
        ),
        (
            "preferences",
            LeisurePreferences,
            {"u": lambda _, c, h: np.log(c) - (h if h < 1 else h * h)},
            "u failed",
        ),
        ("market", Firm, {"output": lambda _, capital, labor: None}, "output failed on capital"),
        ("shocks", DiscreteAR1, {"process": lambda _, wage: None}, "process must return"),
        (
            "preferences",
            Preferences,
            {"u": lambda _, c: -((c - 130) ** 2), "marginal": lambda _, c: 2 * (130 - c)},
            "u must be increasing.* spending 1[23].* to 256.*lower max_assets",
        ),
    ],
)
def test_a_failing_hook_is_named(role, base, hooks, message):
    with pytest.raises(ValueError, match=f"Mine.{message}"):
        make(role, base, **hooks)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_power_of_income_gives_no_warning_where_the_search_tries_negative_rates():
    make("government", Government, tax=lambda _, y, i: y + i - 0.9 * (y + i) ** 0.85)
    env = gym.make("Mine-v0", risk_aversion=5, income_persistence=0.9)
    assert ham_env.solve_equilibrium(env, grid_points=150).interest_rate > 0


@pytest.mark.parametrize("no_income", [{"age_profile": [0, 1, 0]}, {"labor": [0, 1]}])
def test_newborns_with_nothing_to_spend_are_refused(no_income):
    life = {"age_profile": [1, 1, 0], "survival": [1, 1, 0], "working_years": 2} | no_income
    with pytest.raises(ValueError, match="a newborn with no income"):
        gym.make("LifeCycle-v0", **life)
    for help_ in ({"home_production": 0.1}, {"survival": [1, 0.9, 0]}, {"labor_tax": 0.1}):
        assert gym.make("LifeCycle-v0", **life | help_).unwrapped.economy.poorest >= 0


def test_a_tiny_income_is_not_refused():
    assert gym.make("Aiyagari-v0", labor=[1e-12, 1], home_production=0).unwrapped.economy.poorest > 0


def test_an_economy_that_would_not_fit_in_memory_is_refused():
    months = {"age_profile": [1] * 1000 + [0] * 980, "survival": [0.999] * 1979 + [0], "working_years": 1000}

    def chain(states):
        return {"labor": np.linspace(1, 2, states), "transition": np.full((states, states), 1 / states)}

    with pytest.raises(ValueError, match="400 income states, times 1,980 ages"):
        gym.make("LifeCycle-v0", **months, **chain(400))
    with pytest.raises(ValueError, match="discount_types"):
        gym.make("Aiyagari-v0", **chain(400), discount_types=25, discount_spread=0.01)
    with pytest.raises(ValueError, match="Lower grid_points"):
        ham_env.solve_household(gym.make("LifeCycle-v0", **months, **chain(30)))
