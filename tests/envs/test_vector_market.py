"""The market whose population is the households of a vector environment."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env

DEBT = {"spending_to_output": 0.2, "debt_to_output": 0.6, "capital_tax": 0.2, "balance": "labor_tax"}


def market_of(name="Aiyagari-v0", size=100, **arguments):
    return ham_env.VectorEquilibriumWrapper(gym.make_vec(name, size, **arguments))


@pytest.mark.parametrize("observe_prices", [False, True])
def test_each_step_pays_the_prices_for_the_households_own_supply(observe_prices):
    market, actions = market_of(observe_prices=observe_prices), np.full((100, 1), 0.6)
    seen, _ = market.reset(seed=0)
    for _ in range(205):
        capital, labor = seen[:, :2].mean(axis=0, dtype=float)
        wage, rent = 0.64 * (capital / labor) ** 0.36, 0.36 * (capital / labor) ** -0.64
        assert (market.capital, market.labor, *market.z) == pytest.approx((capital, labor, wage, rent))
        assert market.observation_space.contains(seen) and seen.shape[1] == 2 + 2 * observe_prices
        np.testing.assert_allclose(seen[:, 2:], np.tile(market.z, (100, observe_prices)), rtol=1e-6)
        cash = wage * seen[:, 1] + (0.92 + rent) * seen[:, 0]
        seen, _, terminated, truncated, _ = market.step(actions)
        np.testing.assert_allclose(seen[:, 0], 0.8 * np.minimum(cash, 20), rtol=1e-5)
        assert not (terminated | truncated).any()


@pytest.mark.parametrize(
    ("name", "arguments", "action"),
    [
        ("AiyagariHours-v0", DEBT, [0.7, 0.1]),
        ("Aiyagari1994-v0", {"capital_tax": 0.3, "progressivity": 0.1, "observe_prices": True}, [0.6]),
        ("Aiyagari-v0", {"job_loss_elasticity": 1}, [0.6]),
    ],
)
def test_it_settles_at_the_prices_that_clear_the_stationary_market(name, arguments, action):
    market, prices = market_of(name, 2000, **arguments), []
    market.reset(seed=0, options={"assets": 5})
    for _ in range(200):
        market.step(np.tile(action, (2000, 1)))
        prices.append([*market.z, market.capital])
    exact = ham_env.exploitability(lambda seen: np.tile(action, (len(seen), 1)), gym.make(name, **arguments))
    assert np.mean(prices[60:], axis=0) == pytest.approx([*exact.z, exact.capital], rel=0.015)


def test_capitals_error_falls_with_the_root_of_the_population():
    exact = 5 / 6 * (0.5 / 0.54) ** (1 / 0.64)  # at which half of cash on hand is the same capital again

    def error(size):
        market, capital = market_of(size=size), []
        market.reset(seed=size)
        for _ in range(800):
            market.step(np.zeros((size, 1)))
            capital.append(market.capital)
        return np.sqrt(np.mean((np.array(capital[50:]) - exact) ** 2))

    assert error(25) / error(2500) == pytest.approx(10, rel=0.3)


def test_several_assets_each_get_their_rent():
    market = market_of("MultiAsset-v0", assets=2)
    market.reset(seed=0)
    seen = market.step(np.zeros((100, 2)))[0].mean(axis=0)
    assert market.z[1] * seen[0] / (market.z[2] * seen[1]) == pytest.approx(2**1.5, rel=1e-5)


def test_a_seed_repeats_a_run_and_a_score_takes_the_current_prices():
    market, runs = market_of("AiyagariHours-v0", **DEBT), []
    for _ in range(2):
        market.reset(seed=3)
        runs.append([market.step(np.full((100, 2), 0.5))[1].sum() for _ in range(5)])
    assert runs[0] == runs[1]
    assert ham_env.collect(market, 5).z == gym.make_vec(market.spec).economy.z == market.z


def test_what_has_no_such_market_is_refused(env):
    for make, message in (
        (lambda: ham_env.EquilibriumWrapper(gym.make_vec("Aiyagari-v0", 2)), "use VectorEquilibriumWrapper"),
        (lambda: ham_env.VectorEquilibriumWrapper(env), "use EquilibriumWrapper"),
        (lambda: market_of(size=2, vectorization_mode="sync"), "default vectorization_mode"),
        *(
            (lambda name=name: market_of(name), name)
            for name in ("Huggett-v0", "LifeCycle-v0", "KrusellSmith-v0")
        ),
        (lambda: market_of().reset(options={"assets": 0}), "needs capital above 0"),
        (
            lambda: market_of("Aiyagari1994-v0", borrowing_limit=2).reset(options={"assets": 0.05}),
            "natural limit",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            make()
