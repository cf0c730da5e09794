"""Learning a utility of consumption and hours that is not separable, beside a government."""

import pickle
from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.interpolate import NdBSpline

import ham_agents
import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_agents.equilibrium.model import ModelEstimator
from ham_agents.model_based.tensor_spline import Link, Surface
from ham_env.economy import CRRA, Government, LeisurePreferences, MarkovLabor, OneAsset

LABOR = {"labor": (0.4, 1.0, 2.0), "transition": ((0.8, 0.2, 0), (0.1, 0.8, 0.1), (0, 0.2, 0.8))}
COBB_DOUGLAS = LABOR | {"consumption_share": 0.4, "risk_aversion": 2, "home_production": 0, "temperature": 0}
GOVERNMENT = {
    "spending_to_output": 0.2,
    "debt_to_output": 0.5,
    "consumption_tax": 0.05,
    "progressivity": 0.1,
    "growth": 0.02,
    "balance": "labor_tax",
}


@dataclass(frozen=True)
class Ghh(LeisurePreferences):
    """Greenwood, Hercowitz and Huffman's. It is not defined at every choice, and max_hours binds."""

    def u(self, consumption, hours):
        net = consumption + 0.3 - hours**2 / 2
        return np.where(net > 0, -1 / net, np.nan)


ham_env.register(
    "LearnedGhh-v0",
    preferences=Ghh(discount=0.95),
    budget_set=OneAsset(max_assets=60.0, depreciation=0.08),
    shocks=MarkovLabor(**LABOR),
    z=(1.27, 0.106),
)


def rate(economy):
    return ham_env.solve_equilibrium(economy, grid_points=100).interest_rate


def with_fitted_utility(env, data):
    """The true shocks are kept, so that only the utility can be wrong."""
    estimator = ModelEstimator.from_log(env.unwrapped.economy, data)
    model = estimator.estimate()
    assert estimator.fit.misspecification() is None
    return replace(model, shocks=env.unwrapped.economy.shocks)


def test_ghh_households_save_as_if_hours_were_fixed_and_their_cost_paid_in_goods():
    env = gym.make("LearnedGhh-v0")
    model = with_fitted_utility(env, ham_env.collect(env, 3000, seed=0))
    wage, labor = env.unwrapped.z[0], np.array(LABOR["labor"])
    hours = np.minimum(wage * labor, 2)
    net = (wage * labor * hours - hours**2 / 2 + 0.3) / wage
    arguments = {"labor": net, "consumption_share": 1, "max_assets": 60, "z": env.unwrapped.z}
    fixed = gym.make("Aiyagari-v0", discount=0.95, depreciation=0.08, **COBB_DOUGLAS | arguments)
    assets, state = np.repeat([0.0, 1.0, 10.0], 3), np.tile(np.arange(3), 3)
    right = ham_env.solve_household(fixed).best_savings(np.column_stack([assets, net[state]]))
    for q in map(ham_env.solve_household, (model, env)):
        np.testing.assert_allclose(q.best_savings(np.column_stack([assets, labor[state]])), right, atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "within"),
    [
        ({"max_hours": 0.4}, 2e-5),
        ({"labor": (0, 1, 2), "home_production": 0.1}, 3e-4),
        pytest.param({"labor": (2e4, 5e4, 1e5), "max_assets": 3e6}, 2e-5, marks=pytest.mark.slow),
        pytest.param({"risk_aversion": 0.5}, 2e-5, marks=pytest.mark.slow),
    ],
)
def test_the_fitted_surface_gives_the_true_rate(arguments, within):
    env = gym.make("Aiyagari-v0", **COBB_DOUGLAS | {"max_assets": 60} | arguments)
    model = with_fitted_utility(env, ham_env.collect(env, 10_000, seed=0))
    assert rate(model) == pytest.approx(rate(env), abs=within)


@pytest.mark.slow
def test_noisy_rewards_are_fitted_to_within_their_noise():
    env = gym.make("Aiyagari-v0", **COBB_DOUGLAS, max_assets=60)
    data = ham_env.collect(env, 20_000, seed=0)
    noisy = replace(data, rewards=data.rewards + np.random.default_rng(0).normal(0, 0.1, len(data)))
    model, choice = with_fitted_utility(env, noisy), data.task.decode(data.observations, data.actions)[1]
    assert np.median(np.abs(model.period_utility(choice.spending, choice.hours) - data.rewards)) < 0.01
    assert rate(model) == pytest.approx(rate(env), abs=3e-3)


def test_a_fitted_surface_is_stored_exactly():
    data = ham_env.collect(gym.make("Aiyagari-v0", **COBB_DOUGLAS, **GOVERNMENT), 500, seed=0)
    learner, seen = CFQIConfig(reward="spending").train(data, 0), data.observations
    learner.save("policy.h5")
    loaded = pickle.loads(pickle.dumps(ham_agents.load("policy.h5")))
    np.testing.assert_array_equal(loaded.predict(seen), learner.predict(seen))
    np.testing.assert_array_equal(*(each.predict_value(seen, data.actions) for each in (loaded, learner)))


def test_the_surface_is_scipys_spline_and_then_its_tangent():
    rng, box = np.random.default_rng(0), np.array([[-1.0, 2.0], [0.0, 4.0]])
    surface = Surface(box, rng.normal(size=(9, 7)), 0.0, Link(1.0, 0.0, 0.0))
    spline = NdBSpline((np.arange(-3, 10) / 2 - 1, np.arange(-3.0, 8)), surface.coefficients, 3)
    points = np.column_stack([rng.uniform(-2, 3, 100), rng.uniform(0, 4, 100)])
    inside = np.clip(points, *box.T)
    right = spline(inside) + (points - inside)[:, 0] * spline(inside, nu=(1, 0))
    np.testing.assert_allclose(surface(*points.T.copy()), right, atol=1e-12)


@pytest.mark.slow
def test_a_government_and_its_reform_are_learned_from_a_log_whatever_its_header_says():
    env = gym.make("Aiyagari-v0", **COBB_DOUGLAS, **GOVERNMENT, max_assets=40)
    data = ham_env.collect(env, 50_000, seed=0)
    lies = {"consumption_share": 0.7, "risk_aversion": 5, "transition": [[0.25, 0.5, 0.25]] * 3}
    result = ConcaveHAMConfig().create().fit(replace(data, arguments=data.arguments | lies))
    found, exact = (ham_env.solve_transition(each, {"debt_to_output": 1.0}) for each in (result, env))
    assert result.converged
    error = abs(result.interest_rate - exact.before.interest_rate)
    assert error < 4 * result.standard_errors["interest_rate"] < 2e-3
    low, high = found.intervals["welfare_gain"]
    assert abs(found.welfare.gain - exact.welfare.gain) < high - low < 1e-3


@pytest.mark.slow
def test_the_simulator_needs_no_pytorch(python):
    run = "import sys; sys.modules['torch'] = None; from ham_agents.cli import main; main()"
    words = "solve", "--temperature", 0, "--set", "consumption_share=0.4", "--rounds", 3, "--samples", 2000
    assert "Model-based" in python("-c", run, *words).stdout


@dataclass(frozen=True)
class QuadraticTax(Government):
    def tax(self, earnings, interest):
        return 0.1 * earnings + 0.04 * earnings**2 + 0.2 * interest


def test_a_policy_is_learned_and_stored_under_a_tax_of_ones_own():
    ham_env.register(
        "LearnedOwnTax-v0",
        preferences=CRRA(risk_aversion=2, consumption_share=0.4),
        shocks=MarkovLabor(**LABOR),
        government=QuadraticTax(),
    )
    env = gym.make("LearnedOwnTax-v0")
    data = ham_env.collect(env, 5000, seed=0)
    CFQIConfig(reward="spending").train(data, 0).save("policy.h5")
    assert -1e-6 < ham_env.evaluate(ham_agents.load("policy.h5"), env).consumption_loss < 2e-4
