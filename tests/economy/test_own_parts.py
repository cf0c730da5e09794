"""A user's own tax, and a user's own utility of consumption and hours."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ham_env
from ham_env.economy import CRRA, DiscreteAR1, Government, LeisurePreferences, MarkovLabor, OneAsset

ID = "own_tax_and_leisure:Brackets-v0"
LABOR, CHAIN = np.array([0.4, 1.6]), np.array([[0.85, 0.15], [0.15, 0.85]])


def tax(income):
    return 0.1 * income + 0.25 * np.maximum(income - 0.7, 0)


def utility(consumption, hours):
    return -((1 / np.maximum(consumption, 1e-9) + 1 / (1 - hours)) ** 1.5)


def brute_force(wage, rate, transfer, nodes=800):
    """Mean assets, labour and taxes, by policy iteration over a grid of savings. It uses no derivative."""
    grid = 16 * np.linspace(0, 1, nodes) ** 1.6
    assets, hourly = grid[:, None], wage * LABOR[:, None, None]

    def reward(hours):
        income = hourly * hours + rate * assets
        left = assets + income - tax(income) + transfer - grid
        return utility(left, hours) + 1e15 * np.minimum(left, 0)

    low, high = np.zeros((2, nodes, nodes)), np.full((2, nodes, nodes), 0.999)
    for _ in range(13):
        middle = (low + high) / 2
        more = reward(middle + 1e-6) > reward(middle)
        low, high = np.where(more, middle, low), np.where(more, high, middle)
    rewards, value, state = reward(middle), np.zeros((2, nodes)), np.arange(2 * nodes)
    for _ in range(15):
        best = (rewards + 0.94 * (CHAIN @ value)[:, None]).argmax(axis=2)
        column = (best + nodes * np.arange(2)[:, None]).ravel()
        saved = sparse.csr_array((np.ones(2 * nodes), (state, column)), (2 * nodes,) * 2)
        flows = saved @ sparse.kron(CHAIN, sparse.eye(nodes))
        chosen = np.take_along_axis(rewards, best[..., None], 2).ravel()
        value = spsolve((sparse.eye(2 * nodes) - 0.94 * flows).tocsc(), chosen).reshape(2, nodes)
    mass = np.full(2 * nodes, 0.5 / nodes)
    for _ in range(1000):
        mass = mass @ flows
    mass, worked = (
        mass.reshape(2, nodes),
        LABOR[:, None] * np.take_along_axis(middle, best[..., None], 2)[..., 0],
    )
    return (mass @ grid).sum(), np.vdot(mass, worked), np.vdot(mass, tax(wage * worked + rate * grid))


def test_the_equilibrium_agrees_with_brute_force():
    result = ham_env.solve_equilibrium(gym.make(ID))
    figures = result.statistics
    assets, labor, taxes = brute_force(result.wage, result.interest_rate, figures["transfer"])
    assert assets == pytest.approx(result.capital, rel=0.01)  # which is about 0.01 points of the rate
    assert labor == pytest.approx(result.labor, rel=0.002)
    assert taxes == pytest.approx(figures["transfer"] + figures["spending"], rel=0.004)


def test_logged_rewards_follow_the_two_formulas_and_files_keep_them():
    env = gym.make(ID, instrument=0.05)
    ham_env.collect(env, 300, seed=0).save("log.h5")
    log, economy = ham_env.load_dataset("log.h5"), env.unwrapped.economy
    (assets, labor), hours = log.observations.T.astype(float), (log.actions[:, 1].astype(float) + 1) / 2
    wage, rent = economy.z
    income = wage * labor * hours + (rent - 0.08) * assets
    spent = assets + income - tax(income) + economy.budget.transfer - log.next_observations[:, 0]
    enough = (spent > 0.02) & (hours < 0.99)
    assert enough.mean() > 0.5
    np.testing.assert_allclose(log.rewards[enough], utility(spent, hours)[enough], rtol=2e-3)
    assert log.make_env().unwrapped.economy.budget.transfer == economy.budget.transfer


def test_the_optimum_scores_no_loss_and_a_rule_scores_some():
    env = gym.make(ID)
    optimum = ham_env.solve_household(env)
    assert abs(ham_env.evaluate(optimum, env).consumption_loss) < 1e-5
    assert ham_env.evaluate(lambda seen: optimum.predict(seen) * 0.9, env).consumption_loss > 1e-3


@pytest.mark.slow
def test_calibration_and_a_path_keep_the_goods_market():
    start = ham_env.solve_equilibrium(
        gym.make(ID), grid_points=200, calibrate={"leisure_weight": ("hours", 1 / 3)}
    )
    assert start.statistics["hours"] == pytest.approx(1 / 3, abs=1e-4)
    path = ham_env.solve_transition(start, {"top_rate": 0.5}).path
    used = (path["consumption"] + path["spending"] - 0.92 * path["capital"])[:-1] + path["capital"][1:]
    np.testing.assert_allclose(used, path["output"][:-1], rtol=3e-4)
    assert path["capital"][-1] < 0.99 * path["capital"][0]


@dataclass(frozen=True)
class Flat(Government):
    def tax(self, earnings, interest):
        return self.labor_tax * earnings + 0.1 * interest


@dataclass(frozen=True)
class CobbDouglas(LeisurePreferences):
    def u(self, consumption, hours):
        return -((consumption**0.4 * (1 - hours) ** 0.6) ** -2) / 2


def make(preferences=None, **parts):
    preferences = preferences or CRRA(discount=0.96, risk_aversion=3)
    budget_set = OneAsset(max_assets=150)
    ham_env.register("Mine-v0", preferences=preferences, shocks=DiscreteAR1(), budget_set=budget_set, **parts)
    return gym.make("Mine-v0")


def test_own_parts_with_the_shipped_formulas_give_the_shipped_path_and_gain():
    own = make(CobbDouglas(discount=0.96, max_hours=1), government=Flat(), effective_hours=0.35)
    shipped = gym.make("Aiyagari1994-v0", consumption_share=0.4, capital_tax=0.1)
    one, other = (
        ham_env.solve_transition(env, {"labor_tax": 0.2}, grid_points=150) for env in (own, shipped)
    )
    np.testing.assert_allclose(one.path["capital"][:100], other.path["capital"][:100], rtol=2e-4)
    assert one.welfare.gain == pytest.approx(other.welfare.gain, abs=3e-5)


def test_a_lump_sum_is_levied():
    @dataclass(frozen=True)
    class LumpSum(Government):
        def tax(self, earnings, interest):
            return 0.15 + 0 * earnings

    taxed = ham_env.solve_equilibrium(make(government=LumpSum(balance="spending")), grid_points=200)
    assert taxed.statistics["spending"] == pytest.approx(0.15, rel=1e-4)
    assert taxed.interest_rate < ham_env.solve_equilibrium(make(), grid_points=200).interest_rate - 0.001


def subclass(base, **methods):
    return dataclass(frozen=True)(type("Mine", (base,), methods | {"__module__": __name__}))


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        (
            "tax",
            lambda _, y, i: 0.3 * np.minimum(y + i, 1),
            "Mine.tax must have marginal rates that do not fall",
        ),
        ("tax", lambda _, y, i: 0.2 * (y > 1), "Mine.tax must have marginal rates"),
        ("tax", lambda _, y, i: 0.5 * y**2, "Mine.tax must have marginal rates below 1"),
        ("tax", lambda _, y, i: np.where(y > 2, np.nan, 0), "Mine.tax must be finite"),
        ("levy", lambda _, y: 0.1, "Mine.levy would be ignored"),
        ("surplus", lambda *_: 0.0, "overrides Government.surplus, which is not a hook"),
    ],
)
def test_a_government_that_breaks_an_assumption_is_named(method, formula, message):
    with pytest.raises(ValueError, match=message):
        make(government=subclass(Government, **{method: formula})())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda _, c, h: c**2 - h**2, "Mine.u must be concave"),
        (lambda _, c, h: np.log(c) + h, "Mine.u must fall with hours"),
        (lambda _, c, h: np.log(c) - np.sqrt(h), "concave in consumption and hours together"),
        (lambda _, c, h: np.log(c) + np.log(1 - h), "Set max_hours to the time endowment"),
    ],
)
def test_a_utility_that_breaks_an_assumption_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        make(subclass(LeisurePreferences, u=formula)())


def test_a_budget_set_has_no_hooks():
    own = subclass(OneAsset, terms=property(lambda self: {}))
    ham_env.register("Mine-v0", preferences=CRRA(), shocks=DiscreteAR1(), budget_set=own())
    with pytest.raises(ValueError, match="not a hook"):
        gym.make("Mine-v0")


@dataclass(frozen=True)
class Indivisible(LeisurePreferences):
    def u(self, consumption, hours):
        return np.log(consumption) - 2 * hours


def test_a_utility_that_is_linear_in_hours_agrees_with_value_iteration():
    ham_env.register(
        "Indivisible-v0",
        preferences=Indivisible(discount=0.94, max_hours=1),
        budget_set=OneAsset(max_assets=16),
        shocks=MarkovLabor(labor=LABOR, transition=CHAIN),
        effective_hours=0.4,
    )
    result = ham_env.solve_equilibrium(gym.make("Indivisible-v0"))
    grid, hourly = np.linspace(0, 10, 500), result.wage * LABOR[:, None, None]
    unearned = (1 + result.interest_rate) * grid[:, None] - grid
    hours = np.clip(0.5 - unearned / hourly, 0, 1)  # where they are free, consumption is half the wage
    rewards = np.log(np.maximum(unearned + hourly * hours, 1e-300)) - 2 * hours
    value, mass = np.zeros((2, len(grid))), np.full((2, len(grid)), 0.5 / len(grid))
    for _ in range(250):
        q = rewards + 0.94 * (CHAIN @ value)[:, None]
        value = q.max(axis=2)
    best = q.argmax(axis=2)
    for _ in range(1000):
        mass = CHAIN.T @ [np.bincount(*pair, len(grid)) for pair in zip(best, mass, strict=True)]
    worked = np.take_along_axis(hours, best[..., None], 2)[..., 0]
    assert (mass @ grid).sum() == pytest.approx(result.capital, rel=0.01)
    assert np.vdot(mass, LABOR[:, None] * worked) == pytest.approx(result.labor, rel=0.003)
