import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq

import ham_env
from ham_agents import CFQIConfig
from ham_env.economy import DiscreteAR1, Firm, Preferences

EXAMPLES = Path(__file__).parents[2] / "examples"
ID = "own_economy:ExponentialCES-v0"


def independent_rate():
    """Time iteration and a histogram in plain NumPy, with the example's formulas differentiated by hand."""
    labor, chain = ham_env.tauchen(5, 0.4, 0.6)
    grid, power = 60 * np.linspace(0, 1, 700) ** 2, 1 - 1 / 0.7
    mean_labor = np.linalg.matrix_power(chain, 500)[0] @ labor

    def excess(k):
        y = (0.36 * k**power + 0.64) ** (1 / power)
        gross, wage = 0.92 + 0.36 * (y / k) ** (1 - power), 0.64 * y ** (1 - power)
        cash = gross * grid + wage * labor[:, None]
        savings = 0 * cash
        for _ in range(500):
            wanted = -np.log(0.96 * gross * chain @ np.exp(-1.5 * (cash - savings))) / 1.5
            savings = np.minimum(
                [np.interp(m, grid + c, grid) for m, c in zip(cash, wanted, strict=True)], cash
            )
        below = np.minimum(np.searchsorted(grid, savings, "right") - 1, 698)
        up, mass = (savings - grid[below]) / np.diff(grid)[below], np.full(cash.shape, 1 / cash.size)
        for _ in range(1000):
            rows = zip(below, up, mass, strict=True)
            mass = chain.T @ [
                np.bincount(j, m * (1 - w), 700) + np.bincount(j + 1, m * w, 700) for j, w, m in rows
            ]
        return mass.sum(axis=0) @ grid - k * mean_labor, gross - 1

    return excess(brentq(lambda k: excess(k)[0], 3.2, 3.8, xtol=1e-5))[1]


@pytest.mark.slow
def test_both_commands_agree_with_an_independent_calculation(ham):
    rate = independent_rate()
    assert json.loads(ham("exact", "--env", ID, "--json").out)["interest_rate"] == pytest.approx(
        rate, abs=3e-5
    )
    learned = json.loads(ham("solve", "--env", ID, "--json").out)
    assert learned["env"] == ID and abs(learned["interest_rate"] - rate) < 5e-4


def test_it_steps_logs_and_scores():
    env = gym.make(ID, caution=2.0)
    assert gym.make_vec(ID, 3).reset(seed=0)[0].shape == (3, 2)
    learner = CFQIConfig(reward="spending").train(ham_env.collect(env, 10_000, seed=0), 0)
    assert 0 <= ham_env.evaluate(learner, env).consumption_loss < 1e-4


def test_a_stored_file_names_its_module_and_does_not_import_it(python):
    ham_env.collect(gym.make(ID), 100, seed=0).save("data.h5")
    shutil.copy(EXAMPLES / "own_economy.py", ".")
    load = "import ham_env; print(len(ham_env.load_dataset('data.h5')))"
    assert "'own_economy': import that first" in python("-c", load, status=1).stderr
    assert python("-c", f"import own_economy; {load}").stdout == "100\n"


@dataclass(frozen=True)
class Gambler(Preferences):
    def u(self, spending):
        return spending**2

    def marginal(self, spending):
        return 2 * spending


@dataclass(frozen=True)
class Careless(Preferences):
    def u(self, spending):
        return np.sqrt(spending)

    def marginal(self, spending):
        return 1 / np.sqrt(spending)


@dataclass(frozen=True)
class Shrinking(Firm):
    def output(self, capital, labor):
        return capital.sum() ** 0.3 * labor**0.3


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"preferences": Gambler()}, "Gambler.u must be concave"),
        ({"preferences": Careless()}, "Careless.marginal must be the derivative"),
        ({"market": Shrinking()}, "Shrinking.output must have constant returns"),
    ],
)
def test_a_part_that_breaks_an_assumption_is_named(part, message):
    ham_env.register("Broken-v0", **{"preferences": ham_env.economy.CRRA(), "shocks": DiscreteAR1(), **part})
    with pytest.raises(ValueError, match=message):
        gym.make("Broken-v0")


def test_parameters_reach_the_help(ham):
    assert "Absolute risk aversion" in ham("parameters", "--env", ID).out
