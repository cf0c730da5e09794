from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import run_benchmark
from ham_agents.benchmark.baselines import neural_model, permanent_income


def spending(data, seen):
    return data.task.decode(seen, permanent_income(data, 0)(seen))[1]


def test_the_rule_spends_the_annuity_value_of_cash_and_income():
    data = ham_env.load_dataset("aiyagari/medium-1k-v0")
    (wage, rent), seen = data.z, np.array([[0.2, 0.0], [4.0, 1.0], [15.0, 0.0]])
    cash = (1 + rent - 0.08) * seen[:, 0] + wage * seen[:, 1]
    wanted = 0.05 * cash + 0.95 * wage * data.next_observations[:, 1].mean()
    assert spending(data, seen).spending == pytest.approx(np.minimum(wanted, cash))
    blind = replace(data, rewards=np.zeros(len(data)))
    assert spending(blind, seen).spending.tolist() == spending(data, seen).spending.tolist()


def test_the_rule_retires_and_dies_with_nothing():
    data = ham_env.load_dataset("life-cycle/medium-1k-v0")
    choice = spending(data, np.array([[5.0, 1.27, 20], [5.0, 1.27, 50], [5.0, 1.27, 65]]))
    assert choice.hours[0] > 0.2 and choice.hours[1:].tolist() == [0, 0]
    assert 0 < choice.total[1] < 5 and choice.total[2] == 0


@pytest.mark.parametrize(
    ("name", "arguments"), [("Huggett-v0", {}), ("MultiAsset-v0", {"assets": 3}), ("KrusellSmith-v0", {})]
)
def test_the_rule_is_feasible_and_splits_savings_equally(name, arguments):
    data = ham_env.collect(gym.make(name, **arguments), 300, "random", seed=0)
    choice = spending(data, data.observations)
    assert (choice.spending > 0).all() and np.ptp(choice.savings, axis=1).max() < 1e-9


@pytest.mark.slow
def test_the_neural_model_plans_on_a_problem_that_is_no_economy():
    """Moving costs now and pays later, so a myopic or a cloned policy would stay put."""
    rng = np.random.default_rng(0)
    seen, actions = rng.uniform(-1, 1, (3000, 2)), rng.uniform(-1, 1, (3000, 1))
    data = SimpleNamespace(
        observations=seen,
        actions=actions,
        rewards=-(seen[:, 0] ** 2) - 0.25 * actions[:, 0] ** 2,
        next_observations=np.column_stack([seen[:, 0] + 0.5 * actions[:, 0], rng.uniform(-1, 1, 3000)]),
        terminals=np.zeros(3000, bool),
        task=SimpleNamespace(discount=0.9),
    )
    riccati = max(np.roots([0.9, -0.8, -1]))  # P = 1 + 0.9 P / (1 + 0.9 P), in the move m = action / 2
    places = np.array([[-0.5, 0.3], [0.0, -0.8], [0.4, 0.0]])
    best = -2 * places[:, :1] * 0.9 * riccati / (1 + 0.9 * riccati)
    assert neural_model(data, 0, model_steps=600, planning_steps=600)(places) == pytest.approx(best, abs=0.1)


def test_the_neural_model_survives_one_row_and_refuses_bad_steps():
    one = {"one": ham_env.load_dataset("life-cycle/medium-1k-v0")[:1]}
    assert np.isfinite(neural_model(one["one"], 0, 3, 3)(one["one"].observations)).all()
    (row,) = run_benchmark("neural-model", one, "out", seeds=1, settings={"model_steps": 0})
    assert "model_steps" in row["error"]


@pytest.mark.slow
def test_cfqi_learns_without_a_budget():
    (row,) = run_benchmark("cfqi-no-budget", "aiyagari/uniform-10k-v0", "out", seeds=1)
    assert row["consumption_loss"] < 0.019 and not row["used_simulator"]  # the best constant loses 1.9%
